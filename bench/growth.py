#!/usr/bin/env python3
"""Measures moves and rebuilds on a `dstore launch` cluster with default settings.

Needs redis-benchmark. Any error reply or dropped connection fails the run.
"""

import os
import shutil
import signal
import statistics
import time
from collections.abc import Callable

from loads import fill, saturated
from servers import Servers, peak_mb, server_options

CALM_SECONDS = 5


def rate_during(servers: Servers, work: Callable[[], object]) -> tuple[float, float]:
    """The requests a second while `work` runs, and how long that takes."""
    started, before = time.monotonic(), servers.commands()
    work()
    took = time.monotonic() - started
    return (servers.commands() - before) / took, took


def moves(servers: Servers, keys: int) -> None:
    """From 3 to 6 to 3 bricks. Each move is set against the calm spans just before and after it."""

    def calm() -> float:
        return rate_during(servers, lambda: time.sleep(CALM_SECONDS))[0]

    def move(step: str) -> Callable[[], object]:
        def work() -> None:
            while not servers.status()["healthy"]:
                time.sleep(0.25)

        servers.dstore(f"{step} --no-wait")
        while not servers.status()["moving"]:
            time.sleep(0.05)
        return work

    fill(servers, keys)
    ratios = []
    with saturated(servers, keys):
        calm()
        before = calm()
        for step in ["add"] * 3 + [f"remove node-{index}" for index in (5, 4, 3)]:
            rate, took = rate_during(servers, move(step))
            after = calm()
            ratios.append(2 * rate / (before + after))
            print(f"{step}: {took:.0f} s at {rate:.0f}/s, {ratios[-1]:.0%} of calm", flush=True)
            before = after
    print(f"mean {statistics.mean(ratios):.0%}")


def rebuild(servers: Servers, keys: int) -> None:
    """How long a brick takes to refill after it loses its files, idle and then under load."""

    def lose_and_wait(name: str) -> None:
        lost = servers.bricks()[2]["pid"]
        os.kill(lost, signal.SIGSTOP)
        shutil.rmtree(f"{servers.scratch.name}/node-2/data")
        started = time.monotonic()
        os.kill(lost, signal.SIGKILL)
        while (brick := servers.bricks()[2])["pid"] == lost or brick["state"] != "online":
            time.sleep(0.25)
        print(
            f"{name}: {brick['bytes'] / 1e9:.2f} GB in {time.monotonic() - started:.1f} s;"
            f" peak memory {peak_mb(brick['pid']):.0f} MB in the brick"
            f" and {peak_mb(brick['node_pid']):.0f} MB in its node",
            flush=True,
        )

    fill(servers, keys)
    lose_and_wait("idle")
    with saturated(servers, keys):
        lose_and_wait("at saturation")


def main() -> None:
    experiments = {"moves": (moves, 200_000), "rebuild": (rebuild, 1_000_000)}
    parser = server_options(__doc__)
    parser.add_argument("experiment", choices=experiments)
    parser.add_argument("keys", type=int, nargs="?", help="how many keys, of 1 KiB each")
    arguments = parser.parse_args()
    experiment, keys = experiments[arguments.experiment]
    with Servers(arguments.binary, arguments.port) as servers:
        servers.launch()
        experiment(servers, arguments.keys or keys)


if __name__ == "__main__":
    main()
