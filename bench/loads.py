"""The ways to load a store: `dstore bench`, redis-benchmark, and a trickle."""

import contextlib
import itertools
import json
import random
import socket
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from typing import Any

from servers import HOST, Servers

TRANSFER = "MULTI ; INCR a:{key} ; INCR b:{key} ; EXEC"


@contextlib.contextmanager
def loading(command: list[str]) -> Iterator[dict[str, Any]]:
    """Runs a load beside the body, and then fills in its report. A wrong read ends everything."""
    report: dict[str, Any] = {}
    with tempfile.TemporaryFile("w+") as log:
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log) as load:
            try:
                yield report
                output, _ = load.communicate()
            finally:
                load.kill()
        if not output:
            log.seek(0)
            raise RuntimeError(log.read()[-500:])
    report.update(json.loads(output))
    if report["wrong"]:
        raise RuntimeError(f"wrong reads: {report['examples']}")


def measure(command: list[str]) -> dict[str, Any]:
    with loading(command) as report:
        pass
    return report


def redis_benchmark(servers: Servers, *words: str, node: int = 0) -> list[str]:
    return ["redis-benchmark", "-h", HOST, "-p", str(servers.port + node), "--csv", *words]


def fill(servers: Servers, keys: int) -> None:
    """Writes 1 KiB to each key that redis-benchmark uses."""
    head, value = (b"*3\r\n$3\r\nSET\r\n$16\r\nkey:%012d\r\n$1024\r\n%b\r\n", random.randbytes)
    with socket.create_connection((HOST, servers.port)) as connection:
        replies = connection.makefile("rb")
        for first in range(0, keys, 1000):
            connection.sendall(b"".join(head % (first + n, value(1024)) for n in range(1000)))
            if replies.read(5000) != b"+OK\r\n" * 1000:
                raise RuntimeError("a write failed")


@contextlib.contextmanager
def saturated(
    servers: Servers, keys: int, writers: int = 32, readers: int = 32, size: int = 1024
) -> Iterator[None]:
    """Closed-loop clients, for as long as the body takes."""
    shared = ["-r", str(keys), "-d", str(size), "-n", "1000000000"]
    loads = [
        subprocess.Popen(
            redis_benchmark(servers, "-t", test, "-c", str(count), *shared),
            stdout=subprocess.DEVNULL,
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
def trickle(servers: Servers, per_second: int) -> Iterator[None]:
    """One client that writes and reads in turn."""
    done, failures = threading.Event(), []

    def work() -> None:
        with socket.create_connection((HOST, servers.port)) as connection:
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
