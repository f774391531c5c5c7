#!/usr/bin/env python3
"""Measures the steward, large collections and blocked clients, on three nodes at their defaults."""

import argparse
import contextlib
import os
import pathlib
import resource
import signal
import socket
import statistics
import time

from loads import TRANSFER, loading, measure
from servers import HOST, MB, Servers, ask_redis, server_options, until

# For each type: what adds the element `#`, and one change of a large one.
TYPES = {
    "list": ("RPUSH list", "element-#", "LSET list # changed"),
    "set": ("SADD set", "member-#", "SADD set other-#"),
    "sorted set": ("ZADD board", "# member-#", "ZINCRBY board 1000 member-#"),
    "hash": ("HSET hash", "field-# value", "HSET hash field-# changed"),
}


class Connection:
    """For commands whose replies have one line, unless more are asked for."""

    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection((HOST, port))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.replies = self.socket.makefile("rb")

    def send(self, command: str) -> None:
        words = command.split()
        bulks = "".join(f"${len(word)}\r\n{word}\r\n" for word in words)
        self.socket.sendall(f"*{len(words)}\r\n{bulks}".encode())

    def receive(self, lines: int = 1) -> None:
        for _ in range(lines):
            if (line := self.replies.readline())[:1] in (b"-", b""):
                raise RuntimeError(line)

    def milliseconds(self, command: str) -> float:
        began = time.monotonic()
        self.send(command)
        self.receive(2 if command.startswith("ZINCRBY") else 1)
        return (time.monotonic() - began) * 1000


def load(servers: Servers, node: int, command: str, flags: str) -> list[str]:
    flags = f"--redis redis://{servers.address(node)} --no-fill --writes 100 {flags}"
    return [*servers.bench(flags), "--command", command]


def elect_first_node(servers: Servers) -> None:
    """The node that first needs a steward becomes it."""
    ask_redis(servers.port, "MSET a 1 b 1")


def processor_seconds(servers: Servers) -> float:
    pids = [brick[process] for brick in servers.bricks() for process in ("pid", "node_pid")]
    stats = [pathlib.Path(f"/proc/{pid}/stat").read_text().split() for pid in pids]
    return sum(int(stat[13]) + int(stat[14]) for stat in stats) / os.sysconf("SC_CLK_TCK")


def until_blocked(port: int, clients: int) -> None:
    until(lambda: f"blocked_clients:{clients}\r" in ask_redis(port, "INFO clients"))


def pauses(options: argparse.Namespace) -> None:
    """The longest time without a transaction, for 16 clients of another node than the steward's."""
    for what in ("undisturbed", "steward killed", "steward frozen", "brick killed") * 3:
        with Servers(options.binary, options.port) as servers:
            servers.start_nodes(3)
            elect_first_node(servers)
            brick = servers.bricks()[2]["pid"]
            flags = "--keys 2000 --clients 16 --duration 4s"
            with loading(load(servers, 1, TRANSFER, flags)) as report:
                time.sleep(2)
                if what == "brick killed":
                    os.kill(brick, signal.SIGKILL)
                elif what != "undisturbed":
                    servers.strike("node-0", signal.SIGKILL if "killed" in what else signal.SIGSTOP)
        pause, errors = report["longest_write_pause_ms"], report["errors"]
        print(f"{what:15} {pause:5.0f} ms, {errors} errors", flush=True)


def sizes(options: argparse.Namespace) -> None:
    """One client changes elements that are spread over a collection, and then deletes it."""
    with Servers(options.binary, options.port) as servers:
        servers.start_nodes(3)
        client = Connection(servers.port)
        for name, (add, element, change) in TYPES.items():
            for count in (10_000, 1_000_000):
                began = time.monotonic()
                for first in range(0, count, 5000):
                    batch = (element.replace("#", str(first + n)) for n in range(5000))
                    client.milliseconds(f"{add} {' '.join(batch)}")
                filled = time.monotonic() - began
                places = range(0, count, count // 500)
                times = [client.milliseconds(change.replace("#", str(n))) for n in places]
                deleted = client.milliseconds(f"DEL {add.split()[1]}")
                print(
                    f"{name:10} of {count:7}: filled in {filled:4.1f} s, a change takes "
                    f"{statistics.median(times):.2f} ms, DEL {deleted:.1f} ms",
                    flush=True,
                )
        print(f"a node peaked at {servers.peak_mb('node_pid'):.0f} MB", flush=True)
        began = time.monotonic()
        time.sleep(30)
        until(lambda: servers.bricks()[0]["bytes"] < MB, "the pages were not freed")
        print(f"the pages were gone after {time.monotonic() - began:.0f} s")


def queue(options: argparse.Namespace) -> None:
    """Ten million jobs of 100 bytes pass through a queue of 10,000, beside a new one at the end."""

    def fill(name: str) -> None:
        client = Connection(servers.port)
        client.milliseconds("SELECT 15")
        client.milliseconds(f"LPUSH {name}" + f" {'x' * 100}" * 10_000)

    def jobs(name: str, each: int, flags: str) -> list[str]:
        command = f"LPUSH {name}{' {value}' * each} ; RPOP {name} {each}"
        return load(servers, 0, command, f"--value-size 100 {flags}")

    with Servers(options.binary, options.port) as servers:
        servers.start_nodes(3)
        fill("old")
        passed = 0
        while passed < 10_000_000:
            report = measure(jobs("old", 100, "--clients 16 --duration 20s"))
            passed += 100 * report["calls"]["write"]["count"]
            stored = servers.bricks()[0]["bytes"] / MB
            print(
                f"{passed:9} jobs: {stored:.1f} MB of records, {servers.disk_mb():.0f} MB on disk"
            )
        fill("new")
        turns = [
            [measure(jobs(name, 1, "--duration 2s"))["per_second"] for name in ("old", "new")]
            for _ in range(5)
        ]
        ratio = statistics.median(old / new for old, new in turns)
        print(
            f"the old queue does {statistics.median(t[0] for t in turns):.0f} a second, {ratio:.2f}x"
        )
        until(lambda: servers.bricks()[0]["bytes"] < 5 * MB, "the pages were not purged")
        stored = servers.bricks()[0]["bytes"] / MB
        print(f"once purged: {stored:.1f} MB of records, {servers.disk_mb():.0f} MB on disk")


def waiters(options: argparse.Namespace) -> None:
    """5,000 clients of one node wait, half of them on one list. The pushes come through another."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with Servers(options.binary, options.port) as servers, contextlib.ExitStack() as stack:
        servers.start_nodes(3)
        elect_first_node(servers)
        pusher, idle = Connection(servers.port + 2), []
        for count in (0, 5000):
            for number in range(count):
                idle.append(Connection(servers.port + 1))
                stack.callback(idle[-1].socket.close)
                idle[-1].send(f"BLPOP {number if number % 2 else 'shared'} 0")
            until_blocked(servers.port + 1, count)
            before = processor_seconds(servers)
            time.sleep(21)
            share = (processor_seconds(servers) - before) / 21
            memory = servers.peak_mb("node_pid")
            print(
                f"{count} waiters: the cluster uses {share:.1%} of a core, a node {memory:.0f} MB"
            )
        delays = []
        for number in range(1, 1000, 2):
            began = time.monotonic()
            pusher.send(f"RPUSH {number} job")
            idle[number].receive(5)
            delays.append((time.monotonic() - began) * 1000)
            pusher.receive()
        median, worst = statistics.median(delays), max(delays)
        print(f"from a push to its waiter's reply: {median:.1f} ms, at most {worst:.1f} ms")


def main() -> None:
    parser = server_options(__doc__)
    parts = {"pauses": pauses, "sizes": sizes, "queue": queue, "waiters": waiters}
    parser.add_argument("part", choices=parts)
    options = parser.parse_args()
    parts[options.part](options)


if __name__ == "__main__":
    main()
