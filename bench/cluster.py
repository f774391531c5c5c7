"""A `dstore launch` cluster with default settings, and the ways to load it."""

import argparse
import contextlib
import itertools
import json
import os
import random
import socket
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

PATIENCE = 60.0


class Cluster:
    """Three nodes on loopback."""

    def __init__(self, binary: str, port: int, data: str) -> None:
        self.binary, self.port, self.data = binary, port, data

    def run(self, *words: str) -> str:
        command = [self.binary, *words, "--addr", f"127.0.0.1:{self.port}"]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    def status(self) -> Any:
        return json.loads(self.run("status", "--json"))

    def brick(self, index: int) -> Any:
        return self.status()["bricks"][index]

    def commands(self) -> int:
        with socket.create_connection(("127.0.0.1", self.port)) as connection:
            connection.sendall(b"INFO stats\r\n")
            return int(connection.recv(4096).split(b"total_commands_processed:")[1].split()[0])

    def benchmark(self, *words: str, node: int = 0) -> list[str]:
        return ["redis-benchmark", "-h", "127.0.0.1", "-p", str(self.port + node), "--csv", *words]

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


def launch_options(description: str | None) -> argparse.ArgumentParser:
    """A parser of the flags that `launch` needs."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--binary", default="target/release/dstore")
    parser.add_argument("--port", type=int, default=7400)
    return parser


@contextlib.contextmanager
def launch(binary: str, port: int) -> Iterator[Cluster]:
    settings = {**os.environ, "DSTORE_RECOVERY_ALLOW_FAULTS": "true", "DSTORE_LOG": "warn"}
    with tempfile.TemporaryDirectory() as data:
        command = [binary, "launch", "--dir", data, "--port", str(port)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=settings) as server:
            try:
                if not (server.stdout and server.stdout.readline()):
                    raise RuntimeError("the cluster did not start")
                yield Cluster(binary, port, data)
            finally:
                server.terminate()
