#!/usr/bin/env python3
"""Measures a `dstore launch` cluster with default settings as its data or its load grows."""

import signal
import statistics
import time

from loads import loading, measure
from servers import MB, Servers, ask_redis, server_options, until

SOON_PURGED = {"DSTORE_REPAIR_PURGE_AFTER": "2s", "DSTORE_REPAIR_INTERVAL": "2s"}


def keys(servers: Servers, count: int, size: int) -> None:
    """In alternating rounds with a second cluster, which has 100,000 keys."""
    with Servers(servers.binary, servers.port + 10) as small:
        small.launch()
        loads = [
            cluster.bench(f"--keys {keys} --value-size {size} --table 0")
            for cluster, keys in ((servers, count), (small, 100_000))
        ]
        for load in loads:
            measure([*load, "--clients=1024", "--timeout=60s", "--duration=1ms"])
        for mix, writes in (("writes", 100), ("reads", 0)):
            flags = f"--no-fill --writes {writes} --duration 3s".split()
            turns = [[measure(load + flags) for load in loads] for _ in range(4)]
            rate = statistics.median(own["per_second"] for own, _ in turns)
            ratio = statistics.median(own["per_second"] / base["per_second"] for own, base in turns)
            errors = sum(own["errors"] for own, _ in turns)
            print(f"  {mix}: {rate:.0f}/s, {ratio:.2f} of that at 100,000 keys, {errors} errors")
    steady = measure(
        loads[0] + ["--no-fill", "--writes", "100", "--rate", "5000", "--duration", "20s"]
    )
    print(
        f"  the longest pause at 5,000 writes a second: {steady['longest_write_pause_ms']:.0f} ms"
    )
    began, size_reply = time.monotonic(), ask_redis(servers.port, "DBSIZE").strip()
    print(f"  DBSIZE: {size_reply} in {1000 * (time.monotonic() - began):.1f} ms")
    restarts = servers.restarts()
    brick, node = servers.peak_mb("pid"), servers.peak_mb("node_pid")
    print(
        f"  at most {brick:.0f} MB in a brick, {node:.0f} in a node; {servers.disk_mb():.0f} of disk"
    )
    worst = max(servers.time_until_back(index, signal.SIGKILL) for index in range(3))
    print(f"  the slowest of three restarts: {worst:.2f} s; {restarts} restarts before", flush=True)


def deletes(servers: Servers) -> None:
    """Deletes ever new keys as fast as it can. If purges keep up, what a brick stores levels off."""
    keys = f"--keys {1 << 32} --no-fill --writes 100 --redis redis://{servers.address(0)}"
    with loading([*servers.bench(f"{keys} --duration 40s"), "--command=DEL {key}"]) as report:
        for step in range(1, 9):
            time.sleep(5)
            print(f"after {5 * step} s: {servers.bricks()[0]['bytes'] / MB:.1f} MB", flush=True)
    ended = time.monotonic()
    until(lambda: servers.bricks()[0]["bytes"] == 0, "some were never purged")
    print(
        f"{report['per_second']:.0f} deletes a second; all purged {time.monotonic() - ended:.0f} s later"
    )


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
                sizes.append(servers.disk_mb())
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
    experiments.add_parser("deletes", help="whether purges keep up, with their waits shortened")
    experiments.add_parser("overload", help="many connections, and ten times the capacity")
    lasting = experiments.add_parser("overwrite", help="disk use while the same keys are written")
    lasting.add_argument("minutes", type=int, nargs="?", default=10)
    arguments = parser.parse_args()
    with Servers(arguments.binary, arguments.port) as servers:
        servers.launch(SOON_PURGED if arguments.experiment == "deletes" else None)
        if arguments.experiment == "keys":
            keys(servers, arguments.count, arguments.size)
        elif arguments.experiment == "deletes":
            deletes(servers)
        elif arguments.experiment == "overload":
            overload(servers)
        else:
            overwrite(servers, arguments.minutes)


if __name__ == "__main__":
    main()
