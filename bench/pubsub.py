#!/usr/bin/env python3
"""Messages a second from one node's publishers to another's subscribers, beside a single Redis.

Needs redis-server and redis-benchmark.
"""

import contextlib
import selectors
import socket
import statistics
import subprocess
import time

from loads import redis_benchmark
from servers import HOST, PATIENCE, Servers, ask_redis, server_options, until

PAYLOAD = "x" * 100
MESSAGE_BYTES = len(f"*3\r\n$7\r\nmessage\r\n$1\r\nc\r\n${len(PAYLOAD)}\r\n{PAYLOAD}\r\n")
# Publishers, the length of their pipelines, subscribers, and messages.
WORK = [(1, 1, 1, 16_000), (50, 1, 1, 96_000), (50, 16, 1, 640_000), (50, 1, 20, 48_000)]


def rate(servers: Servers, nodes: tuple[int, int], work: tuple[int, int, int, int]) -> float:
    """Counts until the last subscriber has the last message."""
    publishers, pipeline, subscribers, messages = work
    with contextlib.ExitStack() as stack:
        selector, due = stack.enter_context(selectors.DefaultSelector()), {}
        for _ in range(subscribers):
            connection = stack.enter_context(
                socket.create_connection((HOST, servers.port + nodes[1]))
            )
            connection.sendall(b"SUBSCRIBE c\r\n")
            connection.recv(100)
            selector.register(connection, selectors.EVENT_READ, connection)
            due[connection] = messages * MESSAGE_BYTES
        flags = f"-c {publishers} -P {pipeline} -n {messages} PUBLISH c {PAYLOAD}".split()
        began, buffer = time.monotonic(), bytearray(1 << 20)
        command = redis_benchmark(servers, *flags, node=nodes[0])
        load = stack.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL))
        stack.callback(load.kill)
        while any(left > 0 for left in due.values()):
            for key, _ in selector.select(1):
                if not (count := key.data.recv_into(buffer)):
                    raise RuntimeError("a subscriber was closed")
                due[key.data] -= count
            if time.monotonic() > began + PATIENCE:
                raise RuntimeError("a message is missing")
        return messages / (time.monotonic() - began)


def main() -> None:
    parser = server_options(__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    with Servers(options.binary, options.port) as servers:
        servers.launch()
        servers.start("redis", f"redis-server --bind {HOST} --port {servers.port + 5}")
        until(lambda: ask_redis(servers.port + 5, "PING"))
        for work in WORK:
            rounds = [
                [rate(servers, at, work) for at in ((0, 1), (5, 5))] for _ in range(options.rounds)
            ]
            ours, theirs = map(statistics.median, zip(*rounds))
            ratio = statistics.median(ours / theirs for ours, theirs in rounds)
            what = "{} publishers, {} in a pipeline, {} subscribers".format(*work)
            print(f"{what:50} DStore {ours:7.0f}, Redis {theirs:7.0f}; {ratio:.2f}", flush=True)


if __name__ == "__main__":
    main()
