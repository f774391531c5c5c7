#!/usr/bin/env python3
"""Strikes five real nodes with random faults, one at a time, and gives the cluster no command.

A checked load runs throughout. A failed call, a wrong read or a copy that is missing at the end
fails the run. The planner's waits are shortened, so that twenty minutes see many of its plans.
"""

import collections
import os
import pathlib
import random
import shutil
import signal
import time
from collections.abc import Callable

from loads import loading, measure
from servers import FAULTS, Servers, server_options

FOUNDERS = 5
LOST_AFTER = 15
SETTINGS = FAULTS | {
    "DSTORE_RECOVERY_LOST_AFTER": f"{LOST_AFTER}s",
    "DSTORE_REPAIR_REBALANCE_AFTER": "10s",
}
KEYS = "--keys 5000"


class Nemesis:
    """Spares the first node, through which it looks at the cluster."""

    def __init__(self, servers: Servers, seed: int) -> None:
        self.servers, self.chance, self.next_index = (servers, random.Random(seed), FOUNDERS)

    def start(self, name: str) -> None:
        self.servers.start_node(int(name.removeprefix("node-")), FOUNDERS, SETTINGS)

    def directory(self, name: str) -> pathlib.Path:
        return pathlib.Path(self.servers.scratch.name) / name

    def brick_pid(self, name: str) -> int:
        return next(int(brick["pid"]) for brick in self.servers.bricks() if brick["name"] == name)

    def last_a_while(self) -> None:
        """About half of these are long enough for the node to be given up."""
        time.sleep(self.chance.uniform(1, 2 * LOST_AFTER))

    def crash(self, name: str) -> None:
        os.kill(self.brick_pid(name), signal.SIGKILL)

    def freeze(self, name: str) -> None:
        os.kill(self.brick_pid(name), signal.SIGSTOP)

    def stall(self, name: str) -> None:
        self.servers.dstore(f"fault {name} stall-disk")
        time.sleep(LOST_AFTER)

    def outage(self, name: str) -> None:
        self.servers.strike(name, signal.SIGKILL)
        self.last_a_while()
        self.start(name)

    def pause(self, name: str) -> None:
        self.servers.strike(name, signal.SIGSTOP)
        self.last_a_while()
        self.servers.strike(name, signal.SIGCONT)

    def wipe(self, name: str) -> None:
        self.servers.strike(name, signal.SIGKILL)
        shutil.rmtree(self.directory(name))
        self.start(name)

    def snapshot(self, name: str) -> None:
        directory, copy = self.directory(name), self.directory("snapshot")
        self.servers.strike(name, signal.SIGKILL)
        shutil.copytree(directory, copy)
        self.start(name)
        self.until_whole()
        self.servers.strike(name, signal.SIGKILL)
        shutil.rmtree(directory)
        copy.rename(directory)
        self.start(name)

    def loss(self, name: str) -> None:
        """The machine is gone for good, and another is bought once the cluster has made up for it."""
        self.servers.strike(name, signal.SIGKILL)
        shutil.rmtree(self.directory(name))
        self.until_whole()
        self.start(f"node-{self.next_index}")
        self.next_index += 1

    def until_whole(self) -> None:
        time.sleep(3)
        self.servers.dstore("status --check healthy --wait 3m")

    def strike_until(self, end: float) -> collections.Counter[str]:
        struck: collections.Counter[str] = collections.Counter()
        faults: list[Callable[[str], None]] = [self.crash, self.freeze, self.stall, self.outage]
        faults += [self.pause, self.wipe, self.snapshot, self.loss]
        while time.monotonic() < end:
            fault = self.chance.choice(faults)
            name = self.chance.choice(sorted(set(self.servers.processes) - {"node-0"}))
            print(fault.__name__, name, flush=True)
            fault(name)
            struck[fault.__name__] += 1
            self.until_whole()
            time.sleep(self.chance.uniform(0, 15))
            self.until_whole()
        return struck


def main() -> None:
    parser = server_options(__doc__)
    parser.add_argument("minutes", type=int, nargs="?", default=20)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with Servers(arguments.binary, arguments.port) as servers:
        servers.start_nodes(FOUNDERS, SETTINGS)
        seconds = 60 * arguments.minutes
        measure(servers.bench(f"{KEYS} --duration 1s"))
        load = f"{KEYS} --no-fill --writes 50 --rate 400 --duration {seconds + 60}s"
        with loading(servers.bench(load)) as report:
            struck = Nemesis(servers, arguments.seed).strike_until(time.monotonic() + seconds)
        servers.dstore("status --check healthy --wait 3m")
        copies = sum(brick["share"] for brick in servers.bricks())
        print(servers.dstore("verify"), dict(struck), f"{copies:.2f} copies of each key", sep="\n")
        print(f"the longest pause in writes was {report['longest_write_pause_ms']:.0f} ms")
        if report["errors"]:
            raise RuntimeError(f"{report['errors']} calls failed: {report['examples']}")


if __name__ == "__main__":
    main()
