#!/usr/bin/env python3
"""Measures recovery on a `dstore launch` cluster with default settings. Needs redis-benchmark.

Any error reply or dropped connection fails the run.
"""

import contextlib
import itertools
import random
import signal
import statistics
import time
from collections.abc import Callable

from loads import fill, saturated, trickle
from servers import FAULTS, Servers, server_options


def report(what: str, seconds: list[float]) -> None:
    print(
        f"{what}: median {statistics.median(seconds):.2f} s, worst {max(seconds):.2f} s of {len(seconds)}",
        flush=True,
    )


def outages(servers: Servers, keys: int) -> None:
    """How soon a killed or frozen brick serves again."""
    fill(servers, keys)
    with saturated(servers, keys):
        for name, sign, count in (("killed", signal.SIGKILL, 9), ("frozen", signal.SIGSTOP, 3)):
            times = []
            for turn in range(count):
                time.sleep(1.5)
                times.append(servers.time_until_back(turn % 3, sign))
            report(f"{name}, {keys} keys", times)


def slowdowns(servers: Servers, _: int) -> None:
    """How soon a slow brick is rebooted."""

    def inject(index: int, fault: str) -> float:
        time.sleep(5)
        return servers.time_until_back(index, fault)

    for name, load in (
        ("10 requests/s", trickle(servers, 10)),
        ("saturation", saturated(servers, 10_000)),
    ):
        with load:
            time.sleep(8)
            for index, fault in enumerate(("slow --factor 10", "slow", "stall-disk")):
                print(f"{fault} at {name}: {inject(index, fault):.1f} s", flush=True)
    print(servers.dstore("events"))


def reboots(servers: Servers, rounds: int) -> None:
    """Throughput with a reboot every 5 s, against undisturbed spans in between."""
    fill(servers, 100_000)
    rates: dict[bool, list[float]] = {False: [], True: []}
    bricks = itertools.cycle(range(3))
    with saturated(servers, 100_000):
        for disturbed in (False, True) * rounds:
            started, before = time.monotonic(), servers.commands()
            for step in (5, 10, 15):
                if disturbed:
                    servers.dstore(f"restart node-{next(bricks)}")
                time.sleep(max(0, started + step - time.monotonic()))
            rates[disturbed].append((servers.commands() - before) / (time.monotonic() - started))
    calm, rebooted = (statistics.mean(rates[disturbed]) for disturbed in (False, True))
    print(f"undisturbed {calm:.0f}/s, with reboots {rebooted:.0f}/s: {rebooted / calm:.0%}")
    print("each round:", *(f"{b / a:.0%}" for a, b in zip(rates[False], rates[True], strict=True)))


def false_reboots(servers: Servers, minutes: int) -> None:
    """Reboots in a healthy cluster whose load changes every 5 to 40 s."""
    loads: list[Callable[[], contextlib.AbstractContextManager[None]]] = [
        contextlib.nullcontext,
        lambda: trickle(servers, 10),
        lambda: trickle(servers, 500),
        lambda: saturated(servers, 200_000),
        lambda: saturated(servers, 200_000, writers=64, readers=0),
        lambda: saturated(servers, 200_000, writers=0, readers=64),
        lambda: saturated(servers, 1, writers=4, readers=4),
        lambda: saturated(servers, 2000, writers=2, readers=2, size=100_000),
    ]
    chance, end = random.Random(1), time.monotonic() + 60 * minutes
    while time.monotonic() < end:
        with chance.choice(loads)():
            time.sleep(chance.uniform(5, 40))
    print(servers.dstore("events"))
    print(f"{servers.restarts()} reboots in {minutes} minutes")


def main() -> None:
    experiments = {
        "outages": (outages, 10_000),
        "slowdowns": (slowdowns, 0),
        "reboots": (reboots, 4),
        "false-reboots": (false_reboots, 30),
    }
    parser = server_options(__doc__)
    parser.add_argument("experiment", choices=experiments)
    parser.add_argument("size", type=int, nargs="?", help="keys, rounds or minutes")
    arguments = parser.parse_args()
    experiment, size = experiments[arguments.experiment]
    with Servers(arguments.binary, arguments.port) as servers:
        servers.launch(FAULTS)
        experiment(servers, arguments.size or size)


if __name__ == "__main__":
    main()
