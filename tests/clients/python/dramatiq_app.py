"""An ordinary Dramatiq application. As a program, it sends messages and checks that each is handled once."""

import uuid

import dramatiq
import redis
from dramatiq.brokers.redis import RedisBroker
from support import URL, wait_until

dramatiq.set_broker(RedisBroker(url=URL))
connection = redis.from_url(URL)


@dramatiq.actor(min_backoff=10, max_backoff=20)
def count(runs: str, name: str) -> None:
    if connection.hincrby(runs, name) == 1 and name == "retried":
        raise dramatiq.Retry(delay=10)


if __name__ == "__main__":
    runs = f"runs:{uuid.uuid4()}"
    names = [f"plain-{number}" for number in range(20)]
    for name in [*names, "retried"]:
        count.send(runs, name)
    count.send_with_options(args=(runs, "delayed"), delay=50)
    expected = {name.encode(): b"1" for name in [*names, "delayed"]} | {b"retried": b"2"}
    wait_until("the messages to be handled", lambda: connection.hgetall(runs) == expected)
    wait_until("them to be acknowledged", lambda: not connection.keys("dramatiq:*.msgs"))
