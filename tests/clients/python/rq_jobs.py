"""Jobs for an RQ worker. Each counts its runs."""

from rq import get_current_job


def count_run() -> int:
    job = get_current_job()
    return job.connection.hincrby("runs", job.id)


def square(number: int) -> int:
    count_run()
    return number * number


def succeed_on_retry() -> str:
    if count_run() == 1:
        raise RuntimeError("the first attempt fails")
    return "second attempt"
