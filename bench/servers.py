"""Starting stores on loopback, asking them how they are, and striking them."""

import argparse
import contextlib
import json
import os
import pathlib
import signal
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable
from typing import Any, Self

PATIENCE = 120.0
HOST = "127.0.0.1"
MB = 1e6
PORT_OFFSETS = (0, 1000, 10000, 11000, 12000)
FAULTS = {"DSTORE_RECOVERY_ALLOW_FAULTS": "true"}


def server_options(description: str | None) -> argparse.ArgumentParser:
    """A parser of the flags that `Servers` needs."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--binary", default="target/release/dstore")
    parser.add_argument("--port", type=int, default=7400)
    return parser


def until(holds: Callable[[], object], failure: str = "a server did not get ready") -> None:
    """A refused connection counts as "not yet"."""
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError, subprocess.CalledProcessError):
            if holds():
                return
        time.sleep(0.02)
    raise TimeoutError(failure)


def is_free(port: int) -> bool:
    with contextlib.suppress(OSError), socket.create_server((HOST, port)):
        return True
    return False


def ask_redis(port: int, command: str) -> str:
    with socket.create_connection((HOST, port), timeout=5) as connection:
        connection.sendall(f"{command}\r\n".encode())
        return connection.recv(1 << 16).decode()


def peak_mb(pid: int) -> float:
    status = pathlib.Path(f"/proc/{pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 / MB


class Servers:
    """Process groups with a directory of their own. Leaving the `with` ends them and removes it."""

    def __init__(self, binary: str, port: int) -> None:
        self.binary, self.port = os.path.abspath(binary), port
        self.scratch = tempfile.TemporaryDirectory()
        self.processes: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Self:
        """Waits for the ports, which the children of a run that was just killed may still hold."""
        ports = [self.port + offset + index for offset in PORT_OFFSETS for index in range(6)]
        until(lambda: all(map(is_free, ports)), f"ports from {self.port} are in use; try --port")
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

    def launch(self, settings: dict[str, str] | None = None) -> None:
        self.start("launch", f"dstore launch --dir . --port {self.port}", settings)
        self.dstore("status --check healthy --wait 2m")

    def dstore(self, line: str) -> str:
        command = [self.binary, *line.split(), "--addr", self.address(0)]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    def status(self) -> Any:
        return json.loads(self.dstore("status --json"))

    def bricks(self) -> Any:
        return self.status()["bricks"]

    def restarts(self) -> int:
        return sum(brick["restarts"] for brick in self.bricks())

    def commands(self) -> int:
        """How many the first node's gateway has served."""
        stats = ask_redis(self.port, "INFO stats")
        return int(stats.split("total_commands_processed:")[1].split()[0])

    def bench(self, flags: str) -> list[str]:
        """The command for a load: through the Rust client, unless the flags name a Redis."""
        return [self.binary, "bench", "--json", "--addr", self.address(0), *flags.split()]

    def peak_mb(self, process: str) -> float:
        """The most resident memory that any brick (`pid`) or node (`node_pid`) has had."""
        return max(peak_mb(brick[process]) for brick in self.bricks())

    def disk_mb(self) -> float:
        """Of the first brick."""
        total = 0
        for directory, _, names in os.walk(f"{self.scratch.name}/node-0"):
            for name in names:
                with contextlib.suppress(FileNotFoundError):
                    total += os.stat(f"{directory}/{name}").st_blocks * 512
        return total / MB

    def time_until_back(self, index: int, strike: signal.Signals | str) -> float:
        """Signals a brick or gives it a fault, and waits until another process serves for it."""
        pid, began = self.bricks()[index]["pid"], time.monotonic()
        if isinstance(strike, str):
            self.dstore(f"fault node-{index} {strike}")
        else:
            os.kill(pid, strike)
        until(lambda: (brick := self.bricks()[index])["pid"] != pid and brick["state"] == "online")
        return time.monotonic() - began
