"""What the Python programs share. The test gives them the proxy's address in TEST_URL."""

import os
import time
from collections.abc import Callable

URL = os.environ["TEST_URL"]
PATIENCE_SECONDS = 45


def wait_until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.01)
