"""Clients that count through whichever proxies are ready, as they would through the service."""

import random
import socket
import threading
import time

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from .sandbox import wait_for

COUNTERS = 12
KEYS = {f"key:{number}": f"value:{number}" for number in range(5000)}


class Traffic:
    def __init__(self, addresses, **login):
        self.addresses, self.login, self.is_over = addresses, login, threading.Event()
        self.counts, self.errors, self.anomalies = [0] * COUNTERS, [], []
        self.connect().mset(KEYS)
        self.threads = [threading.Thread(target=self.count, args=[at], daemon=True) for at in range(COUNTERS)]
        for thread in self.threads:
            thread.start()

    def connect(self):
        address = random.choice(wait_for("a proxy that is ready", self.addresses))
        once = {"retry": Retry(NoBackoff(), 0), "socket_timeout": 40, "socket_connect_timeout": 2}
        # So that a proxy which has lost its power is noticed in seconds.
        once["socket_keepalive_options"] = {
            socket.TCP_KEEPIDLE: 1,
            socket.TCP_KEEPINTVL: 1,
            socket.TCP_USER_TIMEOUT: 3000,
        }
        return redis.Redis(address, 19000, decode_responses=True, socket_keepalive=True, **once, **self.login)

    def count(self, at):
        client, in_doubt = None, 0
        while not self.is_over.wait(0.02):
            client = client or self.connect()
            try:
                value = client.incr(f"counter:{at}")
            except redis.RedisError as error:
                # A proxy that stops closes a connection between two requests.
                if not isinstance(error, redis.ConnectionError):
                    self.errors.append(str(error))
                client, in_doubt = None, in_doubt + 1
                continue
            if not 0 <= value - self.counts[at] - 1 <= in_doubt:
                self.anomalies.append(f"counter {at} went from {self.counts[at]} to {value}")
            self.counts[at], in_doubt = value, 0

    def check(self, step, may_fail_requests=False):
        """Waits for every counter to go on, and asserts that nothing is lost."""
        before, began = list(self.counts), time.monotonic()
        wait_for(
            "every counter to go on",
            lambda: all(now > then + 3 for now, then in zip(self.counts, before, strict=True)),
        )
        assert self.anomalies == [], self.anomalies
        assert may_fail_requests or self.errors == [], self.errors[:5]
        assert self.connect().mget(KEYS) == list(KEYS.values())
        waited = time.monotonic() - began
        print(
            f"  {step}: {sum(self.counts)} writes so far, {len(self.errors)} errors, all go on after {waited:.1f} s",
            flush=True,
        )
        self.errors.clear()

    def stop(self):
        self.is_over.set()
        for thread in self.threads:
            thread.join()
