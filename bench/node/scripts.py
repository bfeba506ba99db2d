"""The server's CPU time for scripts that handle many long strings which differ in few bytes."""

import json
import statistics

from . import table
from .server import Program, running

COUNTS = (10_000, 40_000)
CASES = {
    "LRANGE": "return #redis.call('lrange', 'jobs', 0, -1)",
    "LRANGE into a table's keys": (
        "local seen = {} for _, job in ipairs(redis.call('lrange', 'jobs', 0, -1)) do seen[job] = true end"
    ),
    "Strings made in Lua": (
        "local padding, jobs = string.rep('x', 500), {} "
        "for id = 1, redis.call('llen', 'jobs') do jobs[id] = 1000000 + id .. padding end"
    ),
}


def job(number: int) -> str:
    return json.dumps({"id": 1_000_000 + number, "class": "Mailer", "arguments": "x" * 500})


def milliseconds(program: Program, script: str, count: int) -> float:
    with running(program) as server:
        server.connection.load(["RPUSH", "jobs", job(number)] for number in range(count))
        before_seconds = server.cpu_seconds()
        server.connection.call("EVAL", script, 0)
        server.connection.call("PING")
        return (server.cpu_seconds() - before_seconds) * 1e3


def measure(node: Program, redis: Program, rounds: int) -> None:
    table.start("Scripts over similar strings", "Script", "Strings", "Node, ms", "Redis, ms", "Ratio")
    for name, script in CASES.items():
        for count in COUNTS:
            node_ms, redis_ms = (
                statistics.median(milliseconds(program, script, count) for _ in range(rounds))
                for program in (node, redis)
            )
            table.row(name, f"{count:,}", *table.pair(node_ms, redis_ms, 0))
