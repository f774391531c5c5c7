#!/usr/bin/env python3
"""Measures atomic updates on a `dstore launch` cluster with default settings.

Needs redis-benchmark. Any error reply or dropped connection fails the run.
"""

import os
import signal
import socket
import subprocess
import time

from cluster import Cluster, launch, launch_options

CLIENTS_PER_NODE = (11, 11, 10)


def hot_key(cluster: Cluster, each: int) -> None:
    """32 clients on three nodes increment one key, while a brick is killed every two seconds."""
    started, kills = time.monotonic(), 0
    loads = [
        subprocess.Popen(
            cluster.benchmark("-c", str(clients), "-n", str(each), "INCR", "hot", node=node),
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
                os.kill(cluster.brick(kills % 3)["pid"], signal.SIGKILL)
                kills += 1
    took = time.monotonic() - started
    with socket.create_connection(("127.0.0.1", cluster.port)) as connection:
        connection.sendall(b"INCRBY hot 0\r\n")
        total = int(connection.recv(100)[1:])
    print(f"one key: {total} of {3 * each}, {total / took:.0f}/s, with {kills} kills", flush=True)


def distinct_keys(cluster: Cluster, rounds: int) -> None:
    """64 clients on 100,000 keys: plain puts and atomic updates of the same values, in turn."""

    def rate(*words: str) -> float:
        command = cluster.benchmark("-c", "64", "-r", "100000", "-n", "30000", *words)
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
    parser = launch_options(__doc__)
    arguments = parser.parse_args()
    with launch(arguments.binary, arguments.port) as cluster:
        hot_key(cluster, 15_000)
        distinct_keys(cluster, 2)


if __name__ == "__main__":
    main()
