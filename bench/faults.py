#!/usr/bin/env python3
"""Checks registers, transactions and a queue under partitions, kills, freezes and clock jumps.

Five nodes run in network namespaces. It needs redis-py, iproute2 and libfaketime, and either root
or user namespaces. `DSTORE_*` variables reach the nodes. It exits with 1 after any violation.
"""

import collections
import contextlib
import os
import pathlib
import random
import signal
import sys
import time
from collections.abc import Callable, Iterator

from histories import Outcome
from hosts import Hosts, address, enclose
from servers import Servers, server_options, until
from workloads import Workload

ALL = range(5)
JUMPS_SECONDS = [0.15, 0.4, 3, 100, 86_400, 365 * 86_400]


class Cluster(Servers):
    def __init__(self, binary: str, port: int) -> None:
        super().__init__(binary, port)
        self.hosts = Hosts(len(ALL), pathlib.Path(self.scratch.name))

    def address(self, index: int) -> str:
        return f"{address(index)}:{self.port}"

    def start_missing(self) -> None:
        peers = ",".join(map(self.address, ALL))
        for host in ALL:
            if (name := f"node-{host}") not in self.processes:
                flags = f"--name {name} --dir {name} --port {self.port} --peers {peers}"
                settings = {"DSTORE_BIND": address(host), "DSTORE_INSECURE": "true"}
                self.start(name, self.hosts.on(host, f"{self.binary} node {flags}"), settings)

    def until_healthy(self) -> None:
        self.dstore("status --check healthy --wait 2m")

    def check_clocks(self) -> None:
        """A jump that the nodes did not see would prove nothing."""
        self.hosts.set_clock(1, 100)
        until(lambda: self.bricks()[1]["clock_skew_ms"] > 90_000, "libfaketime has no effect")
        self.hosts.set_clock(1, 0)
        until(lambda: self.bricks()[1]["clock_skew_ms"] < 1000)


class Nemesis:
    """Each fault returns its victims, and lasts until `mend`."""

    def __init__(self, cluster: Cluster, seed: int) -> None:
        self.cluster, self.hosts, self.chance = cluster, cluster.hosts, random.Random(seed)
        self.struck: collections.Counter[str] = collections.Counter()

    def some(self, most: int = 2) -> list[int]:
        return sorted(self.chance.sample(ALL, self.chance.randint(1, most)))

    def signal_nodes(self, hosts: list[int], how: signal.Signals) -> list[int]:
        for name in {f"node-{host}" for host in hosts} & set(self.cluster.processes):
            self.cluster.strike(name, how)
        return hosts

    def signal_bricks(self, hosts: list[int], how: signal.Signals) -> list[int]:
        for name in {f"node-{host}" for host in hosts} & set(self.cluster.processes):
            threads = pathlib.Path(f"/proc/{self.cluster.processes[name].pid}/task")
            with contextlib.suppress(OSError):
                for children in threads.glob("*/children"):
                    for pid in children.read_text().split():
                        os.kill(int(pid), how)
        return hosts

    def partition(self) -> list[int]:
        few = self.some()
        self.hosts.cut(few, rest := [host for host in ALL if host not in few])
        self.hosts.cut(rest, few)
        return few

    def one_way_cut(self) -> list[int]:
        few = self.some()
        self.hosts.cut([host for host in ALL if host not in few], few)
        return few

    def ring(self) -> list[int]:
        """Each host reaches only two others, so each has a majority and no two have the same."""
        order = self.chance.sample(ALL, len(ALL))
        for place, host in enumerate(order):
            self.hosts.cut([host], [order[place - 2], order[place - 3]])
        return order

    def kill(self) -> list[int]:
        return self.signal_nodes(self.some(), signal.SIGKILL)

    def kill_all(self) -> list[int]:
        return self.signal_nodes(list(ALL), signal.SIGKILL)

    def kill_bricks(self) -> list[int]:
        return self.signal_bricks(self.some(len(ALL)), signal.SIGKILL)

    def freeze(self) -> list[int]:
        return self.signal_nodes(self.some(), signal.SIGSTOP)

    def freeze_bricks(self) -> list[int]:
        return self.signal_bricks(self.some(), signal.SIGSTOP)

    def clock_jump(self) -> list[int]:
        hosts = self.some(len(ALL))
        for host in hosts:
            jump = self.chance.choice([-1, 1]) * self.chance.choice(JUMPS_SECONDS)
            self.hosts.set_clock(host, jump)
        return hosts

    def mend(self) -> None:
        self.hosts.mend()
        self.signal_bricks(self.signal_nodes(list(ALL), signal.SIGCONT), signal.SIGCONT)
        for host in ALL:
            self.hosts.set_clock(host, 0)
        self.cluster.start_missing()

    def deck(self) -> Iterator[Callable[[], list[int]]]:
        """Every kind comes once before any comes again."""
        faults = [self.partition, self.one_way_cut, self.ring, self.kill, self.kill_all]
        faults += [self.kill_bricks, self.freeze, self.freeze_bricks, self.clock_jump]
        while True:
            yield from self.chance.sample(faults, len(faults))

    def strike_for(self, seconds: float, now: Callable[[], float]) -> None:
        """Up to three faults overlap, and the next do not wait for the cluster to recover."""
        deck = self.deck()
        while now() < seconds:
            for _ in range(self.chance.randint(1, 3)):
                fault = next(deck)
                print(f"{now():7.1f} s: {fault.__name__} {fault()}", flush=True)
                self.struck[fault.__name__] += 1
                time.sleep(self.chance.uniform(0.5, 3))
            self.mend()
            time.sleep(self.chance.uniform(1, 5))


def main() -> None:
    parser = server_options(__doc__)
    parser.add_argument("seconds", type=float, nargs="?", default=300)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    enclose()
    with Cluster(arguments.binary, arguments.port) as cluster:
        cluster.start_missing()
        cluster.until_healthy()
        cluster.check_clocks()
        nemesis = Nemesis(cluster, arguments.seed)
        workload = Workload([address(host) for host in ALL], arguments.port, arguments.seed)
        with workload.running():
            nemesis.strike_for(arguments.seconds, workload.now)
            cluster.until_healthy()
        violations = list(workload.violations())
    counts = collections.Counter((call.verb, call.outcome) for call in workload.calls)
    for verb in sorted({verb for verb, _ in counts}):
        print(f"{verb}:", ", ".join(f"{counts[verb, how]} {how.value}" for how in Outcome))
    print(*violations[:20], sep="\n")
    faults, calls = nemesis.struck.total(), len(workload.calls)
    print(f"{calls} calls, {faults} faults, {len(violations)} violations")
    sys.exit(bool(violations))


if __name__ == "__main__":
    main()
