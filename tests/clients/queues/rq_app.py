"""Drives RQ and a worker with its scheduler, with their default settings."""

import time
from datetime import timedelta

import redis
from harness import PATIENCE, URL, run, until, worker
from rq import Queue, Retry, Worker, get_current_job


def add(a, b):
    return a + b


def sum_of_dependencies():
    return sum(job.return_value() for job in get_current_job().fetch_dependencies())


def now():
    return time.time()


def works_at(attempt):
    job = get_current_job()
    job.meta["attempts"] = job.meta.get("attempts", 0) + 1
    job.save_meta()
    if job.meta["attempts"] < attempt:
        raise ValueError("on purpose")
    return attempt


def result_of(job):
    until(f"{job.description} has finished", lambda: job.get_status() == "finished")
    return job.return_value()


def main():
    queue = Queue(connection=redis.Redis.from_url(URL))
    parts = [queue.enqueue("rq_app.add", n, n) for n in range(5)]
    whole = queue.enqueue("rq_app.sum_of_dependencies", depends_on=parts)
    cancelled = queue.enqueue("rq_app.add", 0, 0)
    cancelled.cancel()
    assert queue.job_ids == [job.id for job in parts]
    assert queue.deferred_job_registry.get_job_ids() == [whole.id]
    sent = time.time()
    scheduled = queue.enqueue_in(timedelta(seconds=2), "rq_app.now")
    assert queue.scheduled_job_registry.get_job_ids() == [scheduled.id]

    with worker(f"rq.cli worker --with-scheduler --url {URL}"):
        assert result_of(whole) == 20
        # RQ schedules in whole seconds.
        assert result_of(scheduled) >= int(sent) + 2
        assert result_of(queue.enqueue("rq_app.works_at", 3, retry=Retry(max=2))) == 3
        # This blocks on a stream.
        assert queue.enqueue("rq_app.add", 2, 3).latest_result(PATIENCE).return_value == 5

        failed = queue.enqueue("rq_app.works_at", 2)
        until("the job has failed", lambda: failed in queue.failed_job_registry)
        assert "ValueError: on purpose" in failed.latest_result().exc_string
        queue.failed_job_registry.requeue(failed.id)
        assert result_of(failed) == 2
        assert [result.type.name for result in failed.results()] == ["SUCCESSFUL", "FAILED"]
        (working,) = Worker.all(queue=queue)
        assert working.successful_job_count == 10

    assert Worker.count(queue=queue) == 0 and cancelled.get_status() == "canceled"
    assert queue.finished_job_registry.count == 10
    assert queue.count == queue.started_job_registry.count == queue.failed_job_registry.count == 0


if __name__ == "__main__":
    run(main)
