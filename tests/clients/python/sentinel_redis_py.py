"""Counts through redis-py's Sentinel client, and prints each proxy that answers. TEST_URL is a Sentinel port."""

import time
from urllib.parse import urlparse

from redis.exceptions import ConnectionError as RedisConnectionError
from redis.sentinel import Sentinel
from support import URL


def main() -> None:
    address = urlparse(URL)
    client = Sentinel([(address.hostname, address.port)]).master_for("slotway")
    last_port, last_count = None, 0
    while True:
        time.sleep(0.01)
        try:
            count, server = client.incr("count"), client.info("server")
        except RedisConnectionError:
            continue
        assert count > last_count
        last_count = count
        if server["tcp_port"] != last_port:
            last_port = server["tcp_port"]
            print(f"served by port {last_port}")


main()
