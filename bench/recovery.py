#!/usr/bin/env python3
"""Measures recovery on a `dstore launch` cluster with default settings. Needs redis-benchmark.

Any error reply or dropped connection fails the run.
"""

import argparse
import contextlib
import itertools
import json
import os
import random
import signal
import socket
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

PATIENCE = 60.0


class Cluster:
    """Three nodes on loopback, and the ways to load them."""

    def __init__(self, binary: str, port: int) -> None:
        self.binary, self.port = binary, port

    def run(self, *words: str) -> str:
        command = [self.binary, *words, "--addr", f"127.0.0.1:{self.port}"]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    def brick(self, index: int) -> Any:
        return json.loads(self.run("status", "--json"))["bricks"][index]

    def commands(self) -> int:
        with socket.create_connection(("127.0.0.1", self.port)) as connection:
            connection.sendall(b"INFO stats\r\n")
            return int(connection.recv(4096).split(b"total_commands_processed:")[1].split()[0])

    def benchmark(self, *words: str) -> list[str]:
        return ["redis-benchmark", "-h", "127.0.0.1", "-p", str(self.port), "--csv", *words]

    def fill(self, keys: int, size: int) -> None:
        """Writes the keys that redis-benchmark uses."""
        value = random.randbytes(size)
        with socket.create_connection(("127.0.0.1", self.port)) as connection:
            replies = connection.makefile("rb")
            for first in range(0, keys, 1000):
                head = b"*3\r\n$3\r\nSET\r\n$16\r\nkey:%012d\r\n$%d\r\n%b\r\n"
                connection.sendall(b"".join(head % (first + n, size, value) for n in range(1000)))
                if replies.read(5000) != b"+OK\r\n" * 1000:
                    raise RuntimeError("a write failed")

    @contextlib.contextmanager
    def saturated(
        self, keys: int, writers: int = 32, readers: int = 32, size: int = 1024
    ) -> Iterator[None]:
        """Closed-loop clients."""
        shared = ["-r", str(keys), "-d", str(size), "-n", "100000000"]
        loads = [
            subprocess.Popen(
                self.benchmark("-t", test, "-c", str(count), *shared), stdout=subprocess.DEVNULL
            )
            for test, count in (("set", writers), ("get", readers))
            if count
        ]
        try:
            yield
            if any(load.poll() is not None for load in loads):
                raise RuntimeError("a request failed or a connection was dropped")
        finally:
            for load in loads:
                load.kill()
                load.wait()

    @contextlib.contextmanager
    def trickle(self, per_second: int) -> Iterator[None]:
        """One client that writes and reads in turn."""
        done, failures = threading.Event(), []

        def work() -> None:
            with socket.create_connection(("127.0.0.1", self.port)) as connection:
                replies = connection.makefile("rb")
                for command in itertools.cycle((b"SET t%d v\r\n", b"STRLEN t%d\r\n")):
                    connection.sendall(command % random.randrange(100))
                    if (reply := replies.readline())[:1] not in (b"+", b":"):
                        failures.append(reply)
                    if done.wait(1 / per_second):
                        return

        thread = threading.Thread(target=work)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
        if failures:
            raise RuntimeError(f"requests failed: {failures[:3]}")

    def time_until_back(self, index: int, strike: Callable[[int], object]) -> float:
        """Strikes a brick's process, and waits until another process serves in its place."""
        pid = self.brick(index)["pid"]
        started = time.monotonic()
        strike(pid)
        while (brick := self.brick(index))["pid"] == pid or brick["state"] != "online":
            if time.monotonic() - started > PATIENCE:
                return float("inf")
            time.sleep(0.03)
        return time.monotonic() - started


@contextlib.contextmanager
def launch(binary: str, port: int) -> Iterator[Cluster]:
    settings = {**os.environ, "DSTORE_RECOVERY_ALLOW_FAULTS": "true", "DSTORE_LOG": "warn"}
    with tempfile.TemporaryDirectory() as data:
        command = [binary, "launch", "--dir", data, "--port", str(port)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=settings) as server:
            try:
                if not (server.stdout and server.stdout.readline()):
                    raise RuntimeError("the cluster did not start")
                yield Cluster(binary, port)
            finally:
                server.terminate()


def report(what: str, seconds: list[float]) -> None:
    print(
        f"{what}: median {statistics.median(seconds):.2f} s, worst {max(seconds):.2f} s of {len(seconds)}",
        flush=True,
    )


def outages(cluster: Cluster, keys: int) -> None:
    """How soon a killed or frozen brick serves again."""
    cluster.fill(keys, 1024)
    with cluster.saturated(keys):
        for name, sign, count in (("killed", signal.SIGKILL, 9), ("frozen", signal.SIGSTOP, 3)):
            times = []
            for turn in range(count):
                time.sleep(1.5)
                times.append(cluster.time_until_back(turn % 3, sender(sign)))
            report(f"{name}, {keys} keys", times)


def sender(sign: signal.Signals) -> Callable[[int], None]:
    return lambda pid: os.kill(pid, sign)


def slowdowns(cluster: Cluster, _: int) -> None:
    """How soon a slow brick is rebooted."""

    def inject(index: int, fault: str) -> float:
        time.sleep(5)
        return cluster.time_until_back(
            index, lambda _: cluster.run("fault", f"node-{index}", *fault.split())
        )

    for name, load in (
        ("10 requests/s", cluster.trickle(10)),
        ("saturation", cluster.saturated(10_000)),
    ):
        with load:
            time.sleep(8)
            for index, fault in enumerate(("slow --factor 10", "slow", "stall-disk")):
                print(f"{fault} at {name}: {inject(index, fault):.1f} s", flush=True)
    print(cluster.run("events"))


def reboots(cluster: Cluster, rounds: int) -> None:
    """Throughput with a reboot every 5 s, against undisturbed spans in between."""
    cluster.fill(100_000, 1024)
    rates: dict[bool, list[float]] = {False: [], True: []}
    bricks = itertools.cycle(range(3))
    with cluster.saturated(100_000):
        for disturbed in (False, True) * rounds:
            started, before = time.monotonic(), cluster.commands()
            for step in (5, 10, 15):
                if disturbed:
                    cluster.run("restart", f"node-{next(bricks)}")
                time.sleep(max(0, started + step - time.monotonic()))
            rates[disturbed].append((cluster.commands() - before) / (time.monotonic() - started))
    calm, rebooted = (statistics.mean(rates[disturbed]) for disturbed in (False, True))
    print(f"undisturbed {calm:.0f}/s, with reboots {rebooted:.0f}/s: {rebooted / calm:.0%}")


def false_reboots(cluster: Cluster, minutes: int) -> None:
    """Reboots in a healthy cluster whose load changes every 5 to 40 s."""
    loads: list[Callable[[], contextlib.AbstractContextManager[None]]] = [
        contextlib.nullcontext,
        lambda: cluster.trickle(10),
        lambda: cluster.trickle(500),
        lambda: cluster.saturated(200_000),
        lambda: cluster.saturated(200_000, writers=64, readers=0),
        lambda: cluster.saturated(200_000, writers=0, readers=64),
        lambda: cluster.saturated(1, writers=4, readers=4),
        lambda: cluster.saturated(2000, writers=2, readers=2, size=100_000),
    ]
    chance, end = random.Random(1), time.monotonic() + 60 * minutes
    while time.monotonic() < end:
        with chance.choice(loads)():
            time.sleep(chance.uniform(5, 40))
    print(cluster.run("events"))
    print(
        f"{sum(cluster.brick(index)['restarts'] for index in range(3))} reboots in {minutes} minutes"
    )


def main() -> None:
    experiments = {
        "outages": (outages, 10_000),
        "slowdowns": (slowdowns, 0),
        "reboots": (reboots, 4),
        "false-reboots": (false_reboots, 30),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=experiments)
    parser.add_argument("size", type=int, nargs="?", help="keys, rounds or minutes")
    parser.add_argument("--binary", default="target/release/dstore")
    parser.add_argument("--port", type=int, default=7400)
    arguments = parser.parse_args()
    experiment, size = experiments[arguments.experiment]
    with launch(arguments.binary, arguments.port) as cluster:
        experiment(cluster, arguments.size or size)


if __name__ == "__main__":
    main()
