"""Starting stores on loopback, node by node, and giving them the load of `dstore bench`."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any, Self

PATIENCE = 120.0
HOST = "127.0.0.1"


def until(holds: Callable[[], object]) -> None:
    """A refused connection counts as "not yet"."""
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            if holds():
                return
        time.sleep(0.02)
    raise TimeoutError("a server did not get ready")


def ask_redis(port: int, command: str) -> str:
    with socket.create_connection((HOST, port), timeout=5) as connection:
        connection.sendall(f"{command}\r\n".encode())
        return connection.recv(1 << 16).decode()


class Servers:
    """Process groups with a directory of their own. Leaving the `with` ends them and removes it."""

    def __init__(self, binary: str, port: int) -> None:
        self.binary, self.port = os.path.abspath(binary), port
        self.scratch = tempfile.TemporaryDirectory()
        self.processes: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for name in list(self.processes):
            self.strike(name, signal.SIGKILL)
        self.scratch.cleanup()

    def start(self, name: str, line: str, settings: dict[str, str] | None = None) -> None:
        program, *words = line.split()
        self.processes[name] = subprocess.Popen(
            [self.binary if program == "dstore" else program, *words],
            cwd=self.scratch.name,
            env={**os.environ, **(settings or {})},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def strike(self, name: str, how: signal.Signals) -> None:
        """Signals a server with all its children."""
        os.killpg(self.processes[name].pid, how)
        if how == signal.SIGKILL:
            self.processes.pop(name).wait()

    def address(self, index: int) -> str:
        return f"{HOST}:{self.port + index}"

    def start_node(self, index: int, founders: int, settings: dict[str, str] | None = None) -> None:
        name, peers = f"node-{index}", ",".join(map(self.address, range(founders)))
        line = f"dstore node --name {name} --dir {name} --port {self.port + index} --peers {peers}"
        self.start(name, line, settings)

    def start_nodes(self, count: int, settings: dict[str, str] | None = None) -> None:
        for index in range(count):
            self.start_node(index, count, settings)
        self.dstore("status --check healthy --wait 2m")

    def launch(self) -> None:
        self.start("launch", f"dstore launch --port {self.port}")
        self.dstore("status --check healthy --wait 2m")

    def dstore(self, line: str) -> str:
        command = [self.binary, *line.split(), "--addr", self.address(0)]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    def bricks(self) -> Any:
        return json.loads(self.dstore("status --json"))["bricks"]

    def bench(self, flags: str) -> list[str]:
        """The command for a load: through the Rust client, unless the flags name a Redis."""
        return [self.binary, "bench", "--json", "--addr", self.address(0), *flags.split()]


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
