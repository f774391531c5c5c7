#!/usr/bin/env python3
"""Measures atomic updates on a `dstore launch` cluster with default settings.

Needs redis-benchmark. Any error reply or dropped connection fails the run.
"""

import os
import signal
import subprocess
import time

from loads import redis_benchmark
from servers import Servers, ask_redis, server_options

CLIENTS_PER_NODE = (11, 11, 10)


def hot_key(servers: Servers, each: int) -> None:
    """32 clients on three nodes increment one key, while a brick is killed every two seconds."""
    started, kills = time.monotonic(), 0
    loads = [
        subprocess.Popen(
            redis_benchmark(servers, "-c", str(clients), "-n", str(each), "INCR", "hot", node=node),
            stdout=subprocess.DEVNULL,
        )
        for node, clients in enumerate(CLIENTS_PER_NODE)
    ]
    for load in loads:
        while True:
            try:
                if load.wait(2):
                    raise RuntimeError("an increment failed")
                break
            except subprocess.TimeoutExpired:
                os.kill(servers.bricks()[kills % 3]["pid"], signal.SIGKILL)
                kills += 1
    took = time.monotonic() - started
    total = int(ask_redis(servers.port, "INCRBY hot 0")[1:])
    print(f"one key: {total} of {3 * each}, {total / took:.0f}/s, with {kills} kills", flush=True)


def distinct_keys(servers: Servers, rounds: int) -> None:
    """64 clients on 100,000 keys: plain puts and atomic updates of the same values, in turn."""

    def rate(*words: str) -> float:
        command = redis_benchmark(servers, "-c", "64", "-r", "100000", "-n", "30000", *words)
        report = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        return float(report.splitlines()[-1].split('","')[1])

    for _ in range(rounds):
        for put, update in (
            (("SET", "n:__rand_int__", "1"), ("INCR", "n:__rand_int__")),
            (("SET", "k:__rand_int__", "v" * 1024), ("GETSET", "k:__rand_int__", "v" * 1024)),
        ):
            plain, atomic = rate(*put), rate(*update)
            print(
                f"SET {plain:.0f}/s, {update[0]} {atomic:.0f}/s: {atomic / plain:.0%}", flush=True
            )


def main() -> None:
    parser = server_options(__doc__)
    arguments = parser.parse_args()
    with Servers(arguments.binary, arguments.port) as servers:
        servers.launch()
        hot_key(servers, 15_000)
        distinct_keys(servers, 2)


if __name__ == "__main__":
    main()
