"""Drives Dramatiq and its workers, with their default settings, and with results."""

import time

import dramatiq
from dramatiq.brokers.redis import RedisBroker
from dramatiq.results import Results
from dramatiq.results.backends import RedisBackend
from harness import PATIENCE, URL, run, until, worker

WAIT = {"block": True, "timeout": PATIENCE * 1000}

broker = RedisBroker(url=URL)
broker.add_middleware(Results(backend=RedisBackend(url=URL), store_results=True))
dramatiq.set_broker(broker)


@dramatiq.actor
def add(a, b):
    return a + b


@dramatiq.actor
def now():
    return time.time()


@dramatiq.actor(min_backoff=100)
def flaky():
    if (attempts := broker.client.incr("attempts")) < 3:
        raise ValueError("on purpose")
    return attempts


@dramatiq.actor(max_retries=0)
def broken():
    raise ValueError("on purpose")


def abandon_a_message():
    """Fetches one like a worker that then dies, and has it put back without the usual minute."""
    message = add.send(20, 22)
    assert next(RedisBroker(url=URL).consume("default")).message_id == message.message_id
    assert broker.client.llen("dramatiq:default") == 0
    eager = RedisBroker(url=URL, heartbeat_timeout=0, maintenance_chance=1_000_000)
    eager.do_qsize("default")
    assert broker.client.llen("dramatiq:default") == 1
    return message


def main():
    abandoned = abandon_a_message()
    with worker("dramatiq dramatiq_app"):
        assert abandoned.get_result(**WAIT) == 42
        sent = time.time()
        delayed, retried, dead = now.send_with_options(delay=1000), flaky.send(), broken.send()
        many = dramatiq.group(add.message(n, n) for n in range(100)).run()
        assert list(many.get_results(**WAIT)) == list(range(0, 200, 2))
        steps = add.message(1, 1) | add.message(10) | add.message(100)
        assert steps.run().get_result(**WAIT) == 112
        assert delayed.get_result(**WAIT) >= sent + 0.999
        assert retried.get_result(**WAIT) == 3
        until("all are acknowledged", lambda: broker.do_qsize("default") == 0)
    (letter,) = broker.client.hvals("dramatiq:default.XQ.msgs")
    assert dramatiq.Message.decode(letter).message_id == dead.message_id


if __name__ == "__main__":
    run(main)
