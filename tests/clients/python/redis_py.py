"""redis-py with its default settings, in each protocol, and as a cluster client."""

import asyncio
import sys

import redis
import redis.asyncio
from support import PATIENCE_SECONDS, URL

KEYS = [f"key:{number}" for number in range(60)]


def commands(client: redis.Redis) -> None:
    assert client.ping()
    assert client.mset({key: key for key in KEYS})
    assert client.mget(KEYS) == [key.encode() for key in KEYS]
    assert sorted(client.scan_iter("key:*", count=7)) == sorted(key.encode() for key in KEYS)
    assert client.dbsize() == client.info()["db0"]["keys"] == len(KEYS)
    assert client.hset("hash", mapping={"a": 1, "b": 2}) == 2
    assert client.hgetall("hash") == {b"a": b"1", b"b": b"2"}
    assert client.zadd("scores", {"a": 1.5}) == 1
    assert client.zscore("scores", "a") == 1.5
    assert client.rpush("second", "job") == 1
    assert tuple(client.blpop(["first", "second"], 1)) == (b"second", b"job")
    assert client.delete(*KEYS) == len(KEYS)


def pipelines(client: redis.Redis) -> None:
    # The default pipeline is a transaction, and its keys lie in every group.
    for expected, pipeline in enumerate([client.pipeline(), client.pipeline(transaction=False)], start=1):
        for key in KEYS:
            pipeline.incr(key)
        assert pipeline.execute() == [expected] * len(KEYS)

    attempts = []

    def double(pipeline: redis.client.Pipeline) -> None:
        attempts.append(int(pipeline.get(KEYS[0])))
        if len(attempts) == 1:
            client.incr(KEYS[0])
        pipeline.multi()
        pipeline.set(KEYS[0], attempts[-1] * 2)

    client.transaction(double, KEYS[0])
    assert (attempts, client.get(KEYS[0])) == ([2, 3], b"6")


def scripts(client: redis.Redis | redis.RedisCluster) -> None:
    append = client.register_script("return redis.call('APPEND', KEYS[1], ARGV[1])")
    assert [append([f"text:{key}"], ["abc"]) for key in KEYS] == [3] * len(KEYS)
    with client.lock("lock", timeout=PATIENCE_SECONDS):
        assert not client.lock("lock").acquire(blocking=False)
    assert not client.exists("lock")


def messages(client: redis.Redis | redis.RedisCluster) -> None:
    with client.pubsub() as subscriber:
        subscriber.subscribe("news")
        assert subscriber.get_message(timeout=PATIENCE_SECONDS)["type"] == "subscribe"
        assert client.publish("news", "hello") == 1
        assert subscriber.get_message(timeout=PATIENCE_SECONDS)["data"] == b"hello"


async def concurrent_commands() -> None:
    async with redis.asyncio.from_url(URL) as client:
        counts = await asyncio.gather(*(client.incr("shared") for _ in range(20)))
        assert sorted(counts) == list(range(1, 21))


def plain() -> None:
    for options in [{}, {"protocol": 2}, {"protocol": 3}]:
        with redis.from_url(URL, **options) as client:
            assert client.flushall()
            for check in [commands, pipelines, scripts, messages]:
                check(client)
    asyncio.run(concurrent_commands())


def cluster() -> None:
    client = redis.RedisCluster.from_url(URL)
    assert len(client.get_primaries()) == 2
    assert all(client.set(key, key) for key in KEYS)
    assert client.mget_nonatomic(KEYS) == [key.encode() for key in KEYS]
    assert sorted(client.scan_iter("key:*")) == sorted(key.encode() for key in KEYS)
    assert client.dbsize(target_nodes=client.PRIMARIES) == len(KEYS)
    pipeline = client.pipeline()
    for key in KEYS:
        pipeline.strlen(key)
    assert pipeline.execute() == [len(key) for key in KEYS]
    assert client.pipeline(transaction=True).incr("{user}:a").incr("{user}:b").execute() == [1, 1]
    scripts(client)
    messages(client)


if __name__ == "__main__":
    {"plain": plain, "cluster": cluster}[sys.argv[1]]()
