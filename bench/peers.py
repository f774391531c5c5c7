#!/usr/bin/env python3
"""Gives DStore, etcd and replicated Redis the same load, in alternating rounds.

Needs Debian's etcd-server, redis-server, protobuf-compiler and libprotobuf-dev. Builds bench/etcd.
"""

import json
import pathlib
import signal
import statistics
import subprocess
import time
import urllib.request
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

from loads import loading, measure
from servers import HOST, Servers, ask_redis, server_options, until

ETCD_BENCH = pathlib.Path(__file__).parent / "etcd"
MIXES = {"writes": 100, "reads": 0, "20% writes": 20}
KEYS = "--keys 20000"


@dataclass
class Running:
    """The commands that load a store, by their labels; and for each, the worst server to lose."""

    loads: dict[str, list[str]]
    victims: dict[str, str]


def dstore(servers: Servers, for_faults: bool) -> Running:
    if for_faults:
        servers.start_nodes(3)
    else:
        servers.launch()
    rust, redis = "DStore, Rust client", "DStore, Redis protocol"
    loads = {rust: servers.bench(""), redis: servers.bench(f"--redis redis://{servers.address(0)}")}
    own = "The same, its own node"
    if for_faults:
        urls = ",".join(f"redis://{servers.address(index)}" for index in range(3))
        loads[own] = servers.bench(f"--redis {urls}")
    # No node has a role. The first is the Rust client's seed, and the Redis client's gateway.
    return Running(loads, {rust: "node-0", redis: "node-1", own: "node-0"})


def etcd(servers: Servers, for_faults: bool) -> Running:
    def url(index: int) -> str:
        return f"http://{servers.address(index)}"

    def leads(index: int) -> bool:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"{url(index)}/v3/maintenance/status", b"{}", timeout=5) as answer:
            status = json.load(answer)
        return bool(status.get("leader") == status["header"]["member_id"])

    members = ",".join(f"etcd-{index}={url(3 + index)}" for index in range(3))
    for index in range(3):
        servers.start(
            f"etcd-{index}",
            f"etcd --name etcd-{index} --initial-cluster {members} "
            f"--listen-client-urls {url(index)} --advertise-client-urls {url(index)} "
            f"--listen-peer-urls {url(3 + index)} --initial-advertise-peer-urls {url(3 + index)}",
        )
    until(lambda: sum(map(leads, range(3))) == 1)
    leader = next(filter(leads, range(3)))
    # It is fastest through its leader, and must be reached elsewhere when that is struck.
    member = (leader + for_faults) % 3
    load = [str(ETCD_BENCH / "target/release/etcd-bench"), url(member)]
    return Running({"etcd": load}, {"etcd": f"etcd-{leader}"})


def redis(servers: Servers, for_faults: bool) -> Running:
    port, directory = servers.port, pathlib.Path(servers.scratch.name)
    for index in range(3):
        (directory / f"redis-{index}").mkdir()
        servers.start(
            f"redis-{index}",
            f"redis-server --bind {HOST} --port {port + index} --dir redis-{index} "
            "--appendonly yes --appendfsync always --repl-diskless-sync-delay 0"
            + (f" --replicaof {HOST} {port}" if index else ""),
        )
    until(lambda: ask_redis(port, "INFO replication").count("state=online") == 2)
    for index in range(3 if for_faults else 0):
        (directory / f"sentinel-{index}.conf").write_text(
            f"bind {HOST}\nport {port + 3 + index}\nsentinel monitor m {HOST} {port} 2\n"
            "sentinel down-after-milliseconds m 1000\nsentinel failover-timeout m 3000\n"
        )
        servers.start(f"sentinel-{index}", f"redis-server sentinel-{index}.conf --sentinel")
    sentinels = range(port + 3, port + 6) if for_faults else ()
    until(lambda: all("slaves=2,sentinels=3" in ask_redis(at, "INFO sentinel") for at in sentinels))
    urls = ",".join(f"redis://{servers.address(index)}" for index in range(3 if for_faults else 1))
    label = "Redis with two replicas"
    return Running({label: servers.bench(f"--redis {urls} --wait-for 1")}, {label: "redis-0"})


Store = Callable[[Servers, bool], Running]
STORES: list[Store] = [dstore, etcd, redis]


def throughput(binary: str, port: int, rounds: int, seconds: int) -> None:
    rates: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for _ in range(rounds):
        for store in STORES:
            with Servers(binary, port) as servers:
                for label, load in store(servers, False).loads.items():
                    for index, (mix, writes) in enumerate(MIXES.items()):
                        flags = f"{KEYS} --writes {writes} --duration {seconds}s"
                        report = measure(load + flags.split() + ["--no-fill"] * (index > 0))
                        if report["errors"]:
                            raise RuntimeError(f"{label}: {report['examples']}")
                        rates[label][mix].append(report["per_second"])
    print(f"Operations a second: the median of {rounds} rounds, and their range")
    for label, mixes in rates.items():
        for mix, own in mixes.items():
            ratios = [
                f"{statistics.median(a / b for a, b in zip(own, rates[peer][mix])):.2f}x {peer}"
                for peer in rates
                if label.startswith("DStore") and not peer.startswith("DStore")
            ]
            figures = f"{statistics.median(own):7.0f} ({min(own):.0f}-{max(own):.0f})"
            print(f"{label:24} {mix:11} {figures:24} {', '.join(ratios)}", flush=True)


def pauses(binary: str, port: int) -> None:
    print("The longest pause in writes, with calls given up after 1 s")
    flags = ["--keys", "2000", "--writes", "100", "--timeout", "1s"]
    for store, kinds in ((dstore, 3), (etcd, 1), (redis, 1)):
        for kind in range(kinds):
            for fault in (None, signal.SIGKILL, signal.SIGSTOP):
                with Servers(binary, port) as servers:
                    running = store(servers, True)
                    label, load = list(running.loads.items())[kind]
                    measure([*load, *flags, "--duration", "100ms"])
                    with loading([*load, *flags, "--no-fill", "--duration", "8s"]) as report:
                        time.sleep(1.5)
                        if fault:
                            servers.strike(running.victims[label], fault)
                what = {None: "undisturbed", signal.SIGKILL: "killed", signal.SIGSTOP: "frozen"}
                pause, errors = report["longest_write_pause_ms"], report["errors"]
                print(f"{label:24} {what[fault]:11} {pause:6.0f} ms, {errors} errors", flush=True)


def main() -> None:
    parser = server_options(__doc__)
    parser.add_argument("part", nargs="?", choices=["throughput", "pauses"], help="default: both")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=5)
    arguments = parser.parse_args()
    subprocess.run(["cargo", "build", "--release", "--quiet"], cwd=ETCD_BENCH, check=True)
    if arguments.part != "pauses":
        throughput(arguments.binary, arguments.port, arguments.rounds, arguments.seconds)
    if arguments.part != "throughput":
        pauses(arguments.binary, arguments.port)


if __name__ == "__main__":
    main()
