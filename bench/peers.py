#!/usr/bin/env python3
"""Gives DStore and other replicated stores the same loads, in alternating rounds.

Needs valkey-server and kvrocks (conda-forge) on the PATH. The other stores need Debian's
redis-server, etcd-server, protobuf-compiler and libprotobuf-dev; etcd's load builds bench/etcd.
"""

import argparse
import contextlib
import functools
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

from loads import TRANSFER, loading, measure
from servers import HOST, Servers, ask_redis, server_options, until

ETCD_BENCH = pathlib.Path(__file__).parent / "etcd"
KEYS = "--keys 20000"
SMALL = "--writes 100 --value-size 100"
INCREMENT = "INCR n:{key}"
# For each kind of work, its flags; and its command, if that is not a plain SET or GET.
WORK: dict[str, tuple[str, str | None]] = {
    "SET": ("--writes 100", None),
    "20% SET": ("--writes 20", None),
    "GET": ("--writes 0", None),
    "GET, one client": ("--writes 0 --clients 1", None),
    "16 SETs in a pipeline": ("--writes 100 --pipeline 16", "SET {key}:{n} {value}"),
    "INCR": ("--writes 100", INCREMENT),
    "EXPIRE": ("--writes 100", "EXPIRE {key} 3600"),
    "INCR, one client": ("--writes 100 --clients 1", INCREMENT),
    "INCR, one key": ("--writes 100", "INCR hot"),
    "16 INCRs of a key in a pipeline": ("--writes 100 --pipeline 16", INCREMENT),
    "MULTI of two INCRs": ("--writes 100", TRANSFER),
    "MULTI, four pairs": ("--writes 100 --keys 4", TRANSFER),
    "MULTI, four pairs, 512 clients": ("--writes 100 --keys 4 --clients 512", TRANSFER),
    "LPUSH and RPOP": (SMALL, "LPUSH queue {value} ; RPOP queue"),
    "ZADD, one board": (SMALL, "ZADD board INCR 1 {key}"),
    "HSET, one growing hash": (f"{SMALL} --keys 1000000", "HSET hash {key} {value}"),
}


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


def redis(servers: Servers, for_faults: bool, name: str = "Redis") -> Running:
    port, directory = servers.port, pathlib.Path(servers.scratch.name)
    program = f"{name.lower()}-server"
    for index in range(3):
        (directory / f"redis-{index}").mkdir()
        servers.start(
            f"redis-{index}",
            f"{program} --bind {HOST} --port {port + index} --dir redis-{index} "
            "--appendonly yes --appendfsync always --repl-diskless-sync-delay 0"
            + (f" --replicaof {HOST} {port}" if index else ""),
        )
    until(lambda: ask_redis(port, "INFO replication").count("state=online") == 2)
    for index in range(3 if for_faults else 0):
        (directory / f"sentinel-{index}.conf").write_text(
            f"bind {HOST}\nport {port + 3 + index}\nsentinel monitor mymaster {HOST} {port} 2\n"
            "sentinel down-after-milliseconds mymaster 1000\n"
            "sentinel failover-timeout mymaster 3000\n"
        )
        servers.start(f"sentinel-{index}", f"{program} sentinel-{index}.conf --sentinel")
    sentinels = range(port + 3, port + 6) if for_faults else ()
    until(lambda: all("slaves=2,sentinels=3" in ask_redis(at, "INFO sentinel") for at in sentinels))
    urls = ",".join(f"redis://{servers.address(index)}" for index in range(3 if for_faults else 1))
    return Running({name: servers.bench(f"--redis {urls} --wait-for 1")}, {name: "redis-0"})


def kvrocks(servers: Servers, _: bool) -> Running:
    port, directory = servers.port, pathlib.Path(servers.scratch.name)
    for index in range(3):
        (directory / f"kvrocks-{index}.conf").write_text(
            f"bind {HOST}\nport {port + index}\ndir kvrocks-{index}\n"
            "rocksdb.write_options.sync yes\nreplication-group-sync yes\n"
            + (f"slaveof {HOST} {port}\n" if index else "")
        )
        servers.start(f"kvrocks-{index}", f"kvrocks -c kvrocks-{index}.conf")
    until(lambda: "connected_slaves:2" in ask_redis(port, "INFO replication"))
    load = servers.bench(f"--redis redis://{servers.address(0)} --wait-for 1")
    return Running({"Kvrocks": load}, {"Kvrocks": "kvrocks-0"})


STORES: dict[str, Callable[[Servers, bool], Running]] = {
    "dstore": dstore,
    "valkey": functools.partial(redis, name="Valkey"),
    "kvrocks": kvrocks,
    "redis": redis,
    "etcd": etcd,
}
Rates = dict[str, dict[str, list[float]]]


def rate(load: list[str], flags: str, command: str | None = None) -> float:
    """Kvrocks sometimes leaves a WAIT unanswered. That costs one client 250 ms, and is no error."""
    waits = "--wait-for" in load
    more = (["--command", command] if command else []) + ["--timeout=250ms"] * waits
    report = measure(load + flags.split() + more)
    if report["errors"] and not waits:
        raise RuntimeError(f"{flags}: {report['examples']}")
    return float(report["per_second"])


def fill(load: list[str], keys: str) -> None:
    """Without the WAIT, which is the last flag of a load that has one."""
    plain = load[:-2] if "--wait-for" in load else load
    measure([*plain, *keys.split(), "--clients=512", "--timeout=60s", "--duration=1ms"])


def start(stack: contextlib.ExitStack, options: argparse.Namespace) -> dict[str, list[str]]:
    """Runs the stores side by side, and returns their loads by label."""
    loads: dict[str, list[str]] = {}
    for place, store in enumerate(options.stores):
        servers = stack.enter_context(Servers(options.binary, options.port + 10 * place))
        loads |= STORES[store](servers, False).loads
    return loads


def show(rates: Rates) -> None:
    for work, stores in rates.items():
        for label, own in stores.items():
            ratios = [
                f"{statistics.median(a / b for a, b in zip(own, theirs)):.2f}x {peer}"
                for peer, theirs in stores.items()
                if label.startswith("DStore") and not peer.startswith("DStore")
            ]
            figures = f"{statistics.median(own):7.0f} ({min(own):.0f}-{max(own):.0f})"
            print(f"{work:32} {label:24} {figures:24} {', '.join(ratios)}", flush=True)


def throughput(options: argparse.Namespace) -> None:
    """Each kind of work starts on fresh stores, so that none pays for the clean-up after another."""
    print("Operations a second: the median of the rounds, their range, and the median ratios")
    for work in options.work or WORK:
        rates: Rates = {work: defaultdict(list)}
        flags, command = WORK[work]
        with contextlib.ExitStack() as stack:
            loads = start(stack, options)
            loads = {name: load for name, load in loads.items() if "--redis" in load or not command}
            for load in loads.values():
                fill(load, KEYS)
            for _ in range(options.rounds):
                for label, load in loads.items():
                    keys = "" if "--keys" in flags else KEYS
                    timed = f"{keys} --no-fill --duration {options.seconds}s {flags}"
                    rates[work][label].append(rate(load, timed, command))
        show(rates)


def growth(options: argparse.Namespace) -> None:
    """Reads through the Redis protocol at a million keys, against a second store with a tenth."""
    for store in options.stores:
        with contextlib.ExitStack() as stack:
            loads = []
            for offset, keys in ((0, 100_000), (10, 1_000_000)):
                servers = stack.enter_context(Servers(options.binary, options.port + offset))
                *_, load = STORES[store](servers, False).loads.values()
                fill(load, f"--keys {keys}")
                loads.append([*load, f"--keys={keys}"])
            reads = f"--no-fill --writes 0 --duration {options.seconds}s"
            turns = [[rate(load, reads) for load in loads] for _ in range(options.rounds)]
        small, large = (statistics.median(turn[place] for turn in turns) for place in (0, 1))
        ratio = statistics.median(large / small for small, large in turns)
        print(f"{store}: {small:.0f} and {large:.0f} reads a second; {ratio:.2f}", flush=True)


def pauses(options: argparse.Namespace) -> None:
    print("The longest pause in writes, with calls given up after 1 s")
    flags = ["--keys", "2000", "--writes", "100", "--timeout", "1s"]
    for store in (STORES[name] for name in options.stores):
        for kind in range(3 if store is dstore else 1):
            for fault in (None, signal.SIGKILL, signal.SIGSTOP):
                with Servers(options.binary, options.port) as servers:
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
    parts = {"throughput": throughput, "growth": growth, "pauses": pauses}
    parser.add_argument("part", nargs="?", choices=parts, default="throughput")
    parser.add_argument("--stores", nargs="+", choices=STORES, default=list(STORES)[:3])
    parser.add_argument("--work", nargs="+", choices=WORK, help="default: all")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--seconds", type=int, default=2)
    options = parser.parse_args()
    if "etcd" in options.stores:
        subprocess.run(["cargo", "build", "--release", "--quiet"], cwd=ETCD_BENCH, check=True)
    parts[options.part](options)


if __name__ == "__main__":
    main()
