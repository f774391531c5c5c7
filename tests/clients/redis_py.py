"""Drives redis-py, with its default settings and in both protocols, against the port given."""

import sys

import redis


def refused(call):
    try:
        call()
    except redis.ResponseError:
        return True
    return False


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

    assert refused(lambda: client.set("p", 3, nx=True))
    assert refused(lambda: client.pipeline().set("p", 3).execute())
    assert refused(lambda: client.set("p", bytes(17 << 20)))
    assert client.get("p") == b"2"


for options in ({}, {"protocol": 2, "db": 3}, {"protocol": 3}):
    check(redis.Redis(host="127.0.0.1", port=int(sys.argv[1]), **options))
print("all passed")
