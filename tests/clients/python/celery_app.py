"""An ordinary Celery application. As a program, it submits tasks and checks what comes of them."""

import os
import sys

import redis
from celery import Celery, Task, chord
from support import PATIENCE_SECONDS, URL, wait_until

app = Celery("celery_app", broker=URL, backend=os.environ.get("TEST_RESULTS_URL", URL))


@app.task
def add(left: int, right: int) -> int:
    return left + right


@app.task
def total(numbers: list[int]) -> int:
    return sum(numbers)


@app.task(bind=True)
def succeed_on_retry(task: Task) -> int:
    if task.request.retries == 0:
        raise task.retry(countdown=0)
    return task.request.retries


def run_tasks() -> None:
    results = [
        add.apply_async((number, 1), queue=queue) for number in range(5) for queue in ["celery", "mail"]
    ]
    assert [result.get(PATIENCE_SECONDS) for result in results] == [1, 1, 2, 2, 3, 3, 4, 4, 5, 5]
    assert (add.s(1, 2) | add.s(4)).delay().get(PATIENCE_SECONDS) == 7
    assert chord(add.s(number, number) for number in range(5))(total.s()).get(PATIENCE_SECONDS) == 20
    assert succeed_on_retry.delay().get(PATIENCE_SECONDS) == 1
    assert len(app.control.ping(timeout=PATIENCE_SECONDS, limit=1)) == 1


def submit_for_tomorrow() -> None:
    broker = redis.from_url(URL)
    task_id = add.apply_async((1, 1), countdown=86400).id.encode()
    wait_until(
        "the worker to take it", lambda: [task_id in held for held in broker.hvals("unacked")] == [True]
    )


if __name__ == "__main__":
    run_tasks()
    if "--and-tomorrow" in sys.argv:
        submit_for_tomorrow()
