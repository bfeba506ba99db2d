"""Prints how many empty jobs a second RQ enqueues and finishes without forking, for bench/proxy/queues.py."""

import time

import redis
from rq import Queue, SimpleWorker
from support import URL

JOBS = 300


class Worker(SimpleWorker):
    def subscribe(self) -> None:
        """Stopping the thread that listens for commands can take a minute."""


queue = Queue(connection=redis.from_url(URL))
began = time.monotonic()
for _ in range(JOBS):
    queue.enqueue("time.time")
Worker([queue], connection=queue.connection).work(burst=True, logging_level="WARNING")
seconds = time.monotonic() - began
assert queue.finished_job_registry.count == JOBS
print(JOBS / seconds)
