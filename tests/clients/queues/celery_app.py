"""Drives Celery, as its broker and its result backend, with its default settings."""

import time

from celery import Celery, chain, chord, group
from harness import PATIENCE, URL, run, until, worker

app = Celery("celery_app", broker=URL, backend=URL)


@app.task
def add(a, b):
    return a + b


@app.task
def total(numbers):
    return sum(numbers)


@app.task
def now():
    return time.time()


@app.task(bind=True)
def flaky(self):
    if self.request.retries < 2:
        raise self.retry(countdown=0.1)
    return self.request.retries


@app.task
def broken():
    raise ValueError("on purpose")


def check_tasks():
    assert add.delay(2, 3).get(PATIENCE) == 5
    assert chain(add.s(1, 1), add.s(10), add.s(100))().get(PATIENCE) == 112
    assert group(add.s(n, n) for n in range(50))().get(PATIENCE) == list(range(0, 100, 2))
    assert chord(add.s(n, 1) for n in range(20))(total.s()).get(PATIENCE) == 210
    sent = time.time()
    assert now.apply_async(countdown=1).get(PATIENCE) >= sent + 1
    assert flaky.delay().get(PATIENCE) == 2
    failed = broken.delay()
    assert repr(failed.get(PATIENCE, propagate=False)) == "ValueError('on purpose')"
    assert failed.state == "FAILURE"
    failed.forget()
    assert app.AsyncResult(failed.id).state == "PENDING"


def main():
    early, revoked = add.delay(20, 22), add.apply_async((0, 0), countdown=3600)
    add.apply_async((0, 0), countdown=3600)
    with worker("celery --app celery_app worker"):
        assert early.get(PATIENCE) == 42
        check_tasks()
        (answer,) = app.control.ping(timeout=PATIENCE, limit=1)
        assert list(answer.values()) == [{"ok": "pong"}]
        revoked.revoke()
        until("the task is revoked", lambda: revoked.state == "REVOKED")
    # The worker has put back what it held for later, and nothing else is left.
    assert app.control.purge() in (1, 2)
    assert app.backend.client.exists("unacked", "unacked_index") == 0


if __name__ == "__main__":
    run(main)
