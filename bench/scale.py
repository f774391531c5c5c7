#!/usr/bin/env python3
"""Measures a `dstore launch` cluster with default settings as its data or its load grows."""

import os
import signal
import time

from loads import loading, measure
from servers import MB, Servers, server_options


def disk_mb(servers: Servers) -> float:
    """Of one brick."""
    total = 0
    for directory, _, names in os.walk(f"{servers.scratch.name}/node-0"):
        for name in names:
            try:
                total += os.stat(f"{directory}/{name}").st_blocks * 512
            except FileNotFoundError:
                continue
    return total / MB


def keys(servers: Servers, count: int, size: int) -> None:
    load, began = f"--keys {count} --value-size {size}", time.monotonic()
    measure(servers.bench(f"{load} --clients 1024 --timeout 60s --duration 1ms"))
    print(f"{count} keys of {size} bytes: filled at {count / (time.monotonic() - began):.0f}/s")
    for mix, writes in (("writes", 100), ("reads", 0)):
        report = measure(servers.bench(f"{load} --no-fill --writes {writes} --duration 8s"))
        print(f"  {mix}: {report['per_second']:.0f}/s, {report['errors']} errors")
    restarts = servers.restarts()
    print(f"  a brick: {servers.peak_mb('pid'):.0f} MB at most, {disk_mb(servers):.0f} MB of disk")
    worst = max(servers.time_until_back(index, signal.SIGKILL) for index in range(3))
    print(f"  the slowest of three restarts: {worst:.2f} s; {restarts} restarts before", flush=True)


def overload(servers: Servers) -> None:
    load = "--keys 20000 --duration 8s"
    through_redis = f"--writes 20 --redis redis://{servers.address(0)}"
    capacity = measure(servers.bench(f"{load} {through_redis}"))["per_second"]
    print(f"64 connections: {capacity:.0f}/s")
    tenfold = f"--rate {10 * capacity:.0f} --clients"
    for what, flags in (
        ("5,000 connections", f"{through_redis} --clients 5000"),
        ("ten times the capacity, over 9,000 connections", f"{through_redis} {tenfold} 9000"),
        ("as many writes, in 50,000 Rust calls", f"--writes 100 {tenfold} 50000"),
        ("64 connections again", through_redis),
    ):
        report = measure(servers.bench(f"{load} --no-fill {flags}"))
        print(
            f"{what}: {report['per_second']:.0f}/s, {report['errors']} refused "
            f"{report['examples'][:1]}; at most {servers.peak_mb('node_pid'):.0f} MB in a node "
            f"and {servers.peak_mb('pid'):.0f} MB in a brick",
            flush=True,
        )
    print(f"{servers.restarts()} restarts")


def overwrite(servers: Servers, minutes: int) -> None:
    with loading(servers.bench(f"--keys 100000 --writes 100 --duration {minutes}m")) as report:
        for minute in range(minutes):
            sizes = []
            for _ in range(30):
                time.sleep(2)
                sizes.append(disk_mb(servers))
            print(f"minute {minute + 1}: {min(sizes):.0f} to {max(sizes):.0f} MB", flush=True)
    written = report["calls"]["write"]["count"] * 1024 / MB
    print(f"{written:.0f} MB written over 102 MB of values, with {report['errors']} errors")
    print(f"a brick: {servers.peak_mb('pid'):.0f} MB at most")


def main() -> None:
    parser = server_options(__doc__)
    experiments = parser.add_subparsers(dest="experiment", required=True)
    sized = experiments.add_parser("keys", help="throughput, restart time, memory and disk")
    sized.add_argument("count", type=int)
    sized.add_argument("size", type=int, nargs="?", default=1024)
    experiments.add_parser("overload", help="many connections, and ten times the capacity")
    lasting = experiments.add_parser("overwrite", help="disk use while the same keys are written")
    lasting.add_argument("minutes", type=int, nargs="?", default=10)
    arguments = parser.parse_args()
    with Servers(arguments.binary, arguments.port) as servers:
        servers.launch()
        if arguments.experiment == "keys":
            keys(servers, arguments.count, arguments.size)
        elif arguments.experiment == "overload":
            overload(servers)
        else:
            overwrite(servers, arguments.minutes)


if __name__ == "__main__":
    main()
