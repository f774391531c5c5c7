"""Drives redis-py, with its default settings and in both protocols, against the port given."""

import sys

import redis


def refused(call):
    try:
        call()
    except redis.ResponseError:
        return True
    return False


def double(pipeline):
    old = int(pipeline.get("n"))
    pipeline.multi()
    pipeline.set("n", 2 * old)


def check(client):
    assert client.ping() and client.flushall()
    assert client.get("missing") is None
    assert client.set("binary", bytes(range(256)), ex=1000)
    assert client.get("binary") == bytes(range(256))
    assert 900 < client.ttl("binary") <= 1000
    assert client.mset({f"key:{n}": n for n in range(100)})
    assert client.mget("key:1", "missing") == [b"1", None]
    assert len(set(client.scan_iter("key:*"))) == len(client.keys("key:*")) == 100
    assert client.delete("key:1", "missing") == 1
    assert (client.exists("key:2"), client.strlen("key:20"), client.dbsize()) == (1, 2, 100)

    pipeline = client.pipeline(transaction=False)
    assert pipeline.set("p", 1).get("p").set("p", 2).get("p").execute() == [True, b"1", True, b"2"]

    assert client.info()["loading"] == 0
    assert client.client_setname("app") and client.client_info()["name"] == "app"
    assert client.command()["get"]["arity"] == 2
    assert client.config_get("appendonly") == {"appendonly": "yes"}

    assert client.set("p", 3, nx=True) is None
    assert client.pipeline().incr("n").expire("n", 100).set("m", 1).execute() == [1, True, True]
    assert client.transaction(double, "n") == [True] and client.get("n") == b"2"
    assert client.hset("cart", mapping={"apples": 3, "pears": 1}) == 2
    assert client.hincrby("cart", "apples", 2) == 5
    assert client.hgetall("cart") == {b"apples": b"5", b"pears": b"1"}
    with client.lock("lock", timeout=100) as lock:
        assert not client.lock("lock").acquire(blocking=False)
        assert lock.extend(100) and client.ttl("lock") > 100 and lock.reacquire()
    assert not client.exists("lock")
    assert client.lpush("list", 1) == 1 and client.brpop("list")[1] == b"1"
    assert client.restore("q", 0, client.dump("p"), replace=True) and client.get("q") == b"2"
    assert refused(lambda: client.swapdb(0, 1))
    assert refused(lambda: client.set("p", bytes(17 << 20)))
    assert client.get("p") == b"2"


for options in ({}, {"protocol": 2, "db": 3}, {"protocol": 3}):
    check(redis.Redis(host="127.0.0.1", port=int(sys.argv[1]), **options))
print("all passed")
