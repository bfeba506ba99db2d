"""Enqueues RQ jobs and checks that each finishes, having run once."""

import redis
import rq_jobs
from rq import Queue, Retry
from support import URL, wait_until

connection = redis.from_url(URL)
default, mail = Queue(connection=connection), Queue("mail", connection=connection)
finished_before = default.finished_job_registry.count + mail.finished_job_registry.count

first = default.enqueue(rq_jobs.square, 2)
dependent = mail.enqueue(rq_jobs.square, 3, depends_on=first)
others = [mail.enqueue(rq_jobs.square, number) for number in [4, 5]]
retried = default.enqueue(rq_jobs.succeed_on_retry, retry=Retry(max=1))
jobs = [first, dependent, *others, retried]

wait_until("the jobs to finish", lambda: all(job.get_status() == "finished" for job in jobs))
assert [job.return_value(refresh=True) for job in jobs] == [4, 9, 16, 25, "second attempt"]
assert connection.hmget("runs", [job.id for job in jobs]) == [b"1", b"1", b"1", b"1", b"2"]
assert default.finished_job_registry.count + mail.finished_job_registry.count == finished_before + len(jobs)
