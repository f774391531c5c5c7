#!/usr/bin/env python3
"""Measures recovery on a `dstore launch` cluster with default settings. Needs redis-benchmark.

Any error reply or dropped connection fails the run.
"""

import contextlib
import itertools
import os
import random
import signal
import statistics
import time
from collections.abc import Callable

from cluster import Cluster, launch, launch_options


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
    print("each round:", *(f"{b / a:.0%}" for a, b in zip(rates[False], rates[True], strict=True)))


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
    parser = launch_options(__doc__)
    parser.add_argument("experiment", choices=experiments)
    parser.add_argument("size", type=int, nargs="?", help="keys, rounds or minutes")
    arguments = parser.parse_args()
    experiment, size = experiments[arguments.experiment]
    with launch(arguments.binary, arguments.port) as cluster:
        experiment(cluster, arguments.size or size)


if __name__ == "__main__":
    main()
