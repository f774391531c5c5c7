#!/usr/bin/env python3
"""Sends jobs through Dramatiq while the store's processes are killed, and counts those lost.

    pip install 'dramatiq[redis]'
    cargo build --release
    examples/job_queue.py                   # three DStore nodes
    examples/job_queue.py --store redis     # a primary, two replicas and three Sentinels

The jobs are sent in rounds. In each, something is killed with SIGKILL after a third of them, and is
started again. A job is acknowledged once `send` has returned. It writes its number to a file when
it runs, so the count does not depend on the store.

Dramatiq and its workers have their default settings. Its client is in Sentinel mode, and sends a
command again if the connection fails: otherwise Dramatiq sleeps for 3 to 5 s, which would hide the
store's own pause. A job whose `send` or fetch is repeated may run twice, with either store.
"""

import argparse
import collections
import contextlib
import itertools
import json
import os
import pathlib
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dramatiq
import redis
from dramatiq.brokers.redis import RedisBroker
from redis.backoff import ConstantBackoff
from redis.retry import Retry

HOST = "127.0.0.1"
SERVICE = "mymaster"
QUEUE = "dramatiq:default"
SENDERS = 8
SECONDS_DOWN = 2.0
PATIENCE = 120.0
# Is it the leader that is killed, and is it the whole node?
KILLS = ((True, True), (True, False), (False, True), (False, False))

# Their constructors have no types.
Broker: Any = RedisBroker
Sentinel: Any = redis.Sentinel


def record(number: int) -> None:
    """The job. Workers run in the temporary directory."""
    with open("completions", "a") as file:
        file.write(f"{number} {time.monotonic()}\n")


class Resending(redis.Redis):
    """redis-py's own `retry` would keep to the dead address, and not ask a sentinel."""

    def execute_command(self, *args: Any, **options: Any) -> Any:
        execute: Any = super().execute_command
        deadline = time.monotonic() + 30
        while True:
            try:
                return execute(*args, **options)
            except redis.ConnectionError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.02)


def connect(ports: list[int]) -> tuple[RedisBroker, dramatiq.Actor[[int], None]]:
    # Without this, a dead sentinel is tried for seconds before the next one is.
    once = {"retry": Retry(ConstantBackoff(0), 0)}
    client = Sentinel([(HOST, port) for port in ports], sentinel_kwargs=once).master_for(
        SERVICE, redis_class=Resending
    )
    broker = Broker(client=client)
    dramatiq.set_broker(broker)
    return broker, dramatiq.actor(record)


def set_up_worker() -> None:
    """The `dramatiq` command calls this in each of its processes."""
    connect(json.loads(os.environ["SENTINEL_PORTS"]))


def until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline:
        with contextlib.suppress(redis.RedisError, subprocess.CalledProcessError):
            if holds():
                return
        time.sleep(0.05)
    raise TimeoutError(f"waited in vain until {what}")


class Processes:
    """Process groups that share a directory, where each has a log."""

    def __init__(self, directory: pathlib.Path) -> None:
        self.directory = directory
        self.running: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, name: str, command: list[str], **variables: str) -> None:
        with open(self.directory / f"{name}.log", "ab") as log:
            self.running[name] = subprocess.Popen(
                command,
                cwd=self.directory,
                env=os.environ | variables,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def stop(self, name: str) -> None:
        self.running[name].terminate()
        self.running[name].wait(PATIENCE)
        self.kill(name)

    def kill(self, name: str) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.running[name].pid, signal.SIGKILL)
        self.running.pop(name).wait()


@contextlib.contextmanager
def scratch() -> Iterator[Processes]:
    with tempfile.TemporaryDirectory(prefix="job-queue-") as directory:
        processes = Processes(pathlib.Path(directory))
        try:
            yield processes
        except Exception:
            for log in sorted(processes.directory.glob("*.log")):
                last = log.read_text(errors="replace").splitlines()[-5:]
                print(f"{log.name} ends with:", *last, sep="\n  ", file=sys.stderr)
            raise
        finally:
            for name in list(processes.running):
                processes.kill(name)


class DStore:
    """Three nodes, each with a brick. One of them, the steward, runs the queue's scripts."""

    def __init__(self, processes: Processes, port: int, binary: str) -> None:
        self.processes, self.binary = processes, binary
        self.sentinels = [port, port + 1, port + 2]
        self.peers = ",".join(f"{HOST}:{port}" for port in self.sentinels)

    def ask(self, line: str) -> Any:
        command = [self.binary, *line.split(), "--json", "--addr", self.peers]
        return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)

    def start(self) -> None:
        """Starts what does not run, and waits until all is well."""
        for index, port in enumerate(self.sentinels):
            if (name := f"node-{index}") not in self.processes.running:
                line = f"node --name {name} --dir {name} --port {port} --peers {self.peers}"
                self.processes.start(name, [self.binary, *line.split()])
        until("the cluster is healthy", lambda: self.ask("status")["healthy"])

    def aim(self, leader: bool, whole: bool) -> Callable[[], str]:
        """Finds the victim now, so that the kill itself takes no time."""
        terms = [event for event in self.ask("events") if event["kind"] == "steward"]
        steward = max(terms, key=lambda event: event["time_ms"])["node"]
        bricks = self.ask("status")["bricks"]
        brick = next(brick for brick in bricks if (brick["name"] == steward) == leader)
        whose = "the steward's" if leader else "another"

        def kill() -> str:
            if whole:
                self.processes.kill(brick["name"])
            else:
                os.kill(brick["pid"], signal.SIGKILL)  # Its node starts another.
            return f"{whose} {'node' if whole else 'brick'} ({brick['name']})"

        return kill


class Redis:
    """Three servers, each with a Sentinel that gives up on a primary after 1 s, and not 30 s."""

    def __init__(self, processes: Processes, port: int, always: bool) -> None:
        self.processes = processes
        self.servers = [port, port + 1, port + 2]
        self.sentinels = [port + 3, port + 4, port + 5]
        for index, (server, sentinel) in enumerate(zip(self.servers, self.sentinels)):
            (processes.directory / f"redis-{index}").mkdir()
            (processes.directory / f"redis-{index}.conf").write_text(
                f"bind {HOST}\nport {server}\ndir redis-{index}\n"
                + ("appendonly yes\nappendfsync always\n" if always else "")
                + (f"replicaof {HOST} {port}\n" if index else "")
            )
            (processes.directory / f"sentinel-{index}.conf").write_text(
                f"bind {HOST}\nport {sentinel}\nsentinel monitor {SERVICE} {HOST} {port} 2\n"
                f"sentinel down-after-milliseconds {SERVICE} 1000\n"
                f"sentinel failover-timeout {SERVICE} 3000\n"
            )

    def ask(self, port: int, *command: str) -> Any:
        client: Any = redis.Redis(HOST, port, protocol=2, retry=Retry(ConstantBackoff(0), 0))
        with client:
            return client.execute_command(*command)

    def primary(self) -> int:
        """Its index, according to a Sentinel that runs."""
        index = next(i for i in range(3) if f"sentinel-{i}" in self.processes.running)
        _, port = self.ask(self.sentinels[index], "SENTINEL", "GET-MASTER-ADDR-BY-NAME", SERVICE)
        return self.servers.index(int(port))

    def has_replicas(self) -> bool:
        replicas = self.ask(self.servers[self.primary()], "INFO", "replication")
        return all(replicas.get(f"slave{i}", {}).get("state") == "online" for i in range(2))

    def is_watched(self) -> bool:
        views = [self.ask(port, "INFO", "sentinel")["master0"] for port in self.sentinels]
        address = f"{HOST}:{self.servers[self.primary()]}"
        well = {"status": "ok", "address": address, "slaves": 2, "sentinels": 3}
        return all(well.items() <= view.items() for view in views)

    def start(self) -> None:
        """Starts what does not run, and waits until all is well."""
        running = self.processes.running
        if running:
            # A primary that came back first would have its replicas copy its last snapshot.
            until("a replica has taken over", lambda: f"redis-{self.primary()}" in running)
        for kind, flags in (("redis", []), ("sentinel", ["--sentinel"])):
            for name in (f"{kind}-{index}" for index in range(3)):
                if name not in running:
                    self.processes.start(name, ["redis-server", f"{name}.conf", *flags])
        until("Redis is healthy", lambda: self.has_replicas() and self.is_watched())

    def aim(self, leader: bool, whole: bool) -> Callable[[], str]:
        index = (self.primary() + (not leader)) % 3

        def kill() -> str:
            self.processes.kill(f"redis-{index}")
            if whole:
                self.processes.kill(f"sentinel-{index}")
            what = "the primary" if leader else "a replica"
            return f"{what}{' and its Sentinel' if whole else ''} (redis-{index})"

        return kill


class Run:
    def __init__(self, processes: Processes, store: DStore | Redis) -> None:
        self.processes, self.store = processes, store
        self.broker, self.job = connect(store.sentinels)
        self.client: Any = self.broker.client
        self.acknowledged: list[int] = []
        self.errors: list[str] = []
        self.pauses: list[tuple[float, float]] = []
        self.stopping = threading.Event()
        self.file = processes.directory / "completions"
        self.file.touch()

    def completions(self) -> list[tuple[int, float]]:
        lines = self.file.read_text().split("\n")[:-1]
        return [(int(number), float(at)) for number, at in map(str.split, lines)]

    def start_workers(self) -> None:
        here = pathlib.Path(__file__).resolve()
        command = [sys.executable, "-B", "-m", "dramatiq", f"{here.stem}:set_up_worker"]
        ports = json.dumps(self.store.sentinels)
        self.processes.start("workers", command, PYTHONPATH=str(here.parent), SENTINEL_PORTS=ports)

    def send(self, numbers: range) -> float:
        """Tries each job until it is acknowledged. Returns the longest time that one took."""
        longest = 0.0
        for number in numbers:
            began = time.monotonic()
            while not self.stopping.is_set():
                try:
                    self.job.send(number)
                    self.acknowledged.append(number)
                    break
                except redis.RedisError as error:
                    self.errors.append(str(error))
                    if time.monotonic() > began + PATIENCE:
                        raise
                    time.sleep(0.02)
            longest = max(longest, time.monotonic() - began)
        return longest

    def drain(self, count: Callable[[], int]) -> None:
        """Waits for as long as the count keeps falling."""
        while left := count():
            until("the workers get on", lambda: count() < left)

    def round(self, numbers: range, leader: bool, whole: bool) -> None:
        kill = self.store.aim(leader, whole)
        with ThreadPoolExecutor(SENDERS) as pool:
            senders = [pool.submit(self.send, numbers[i::SENDERS]) for i in range(SENDERS)]
            try:
                while len(self.acknowledged) < numbers[len(numbers) // 3]:
                    if all(sender.done() for sender in senders):
                        break
                    time.sleep(0.001)
                killed, victim = time.monotonic(), kill()
                time.sleep(SECONDS_DOWN)
                self.store.start()
                sending = max(sender.result() for sender in senders)
            except BaseException:
                self.stopping.set()
                raise
        self.drain(lambda: self.client.llen(QUEUE))
        times = sorted(at for number, at in self.completions() if number in numbers and at > killed)
        working = max((b - a for a, b in itertools.pairwise([killed, *times])), default=0.0)
        self.pauses.append((sending, working))
        print(
            f"{numbers.stop:7} jobs: killed {victim}; "
            f"sending paused {sending:.2f} s, working {working:.2f} s",
            flush=True,
        )

    def redeliver(self) -> int:
        """Runs the jobs that were fetched and not acknowledged, as when a reply was lost.

        Dramatiq puts those back some time after their worker has been gone for a minute. This
        stops the workers, and puts them back now.
        """
        self.processes.stop("workers")
        gone = Broker(client=self.client)
        for worker in self.client.zrange("dramatiq:__heartbeats__", 0, -1):
            gone.broker_id = worker.decode()
            if held := self.client.smembers(f"dramatiq:__acks__.{gone.broker_id}.default"):
                gone.do_requeue("default", *held)
        left: int = self.client.llen(QUEUE)
        if left:
            self.start_workers()
            self.drain(lambda: self.client.hlen(f"{QUEUE}.msgs"))
            self.processes.stop("workers")
        return left

    def run(self, jobs: int, kills: int) -> int:
        """Returns how many acknowledged jobs never ran."""
        self.start_workers()
        until("a worker polls", lambda: self.client.zcard("dramatiq:__heartbeats__"))
        began = time.monotonic()
        for index, kind in zip(range(kills), itertools.cycle(KILLS)):
            self.round(range(jobs * index // kills, jobs * (index + 1) // kills), *kind)
        redelivered = self.redeliver()
        runs = collections.Counter(number for number, _ in self.completions())
        lost = sum(number not in runs for number in self.acknowledged)
        sending, working = map(max, zip(*self.pauses))
        print(f"\n{kills} kills in {time.monotonic() - began:.0f} s")
        for error, count in collections.Counter(self.errors).most_common(3):
            print(f"sent again {count} times after: {error}")
        print(f"delivered again at the end: {redelivered}")
        print(f"acknowledged: {len(self.acknowledged)}")
        print(f"lost: {lost}")
        print(f"ran twice or more: {sum(count > 1 for count in runs.values())}")
        print(f"longest pause: {sending:.2f} s in sending, {working:.2f} s in working")
        return lost


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--store", choices=("dstore", "redis"), default="dstore")
    parser.add_argument("--appendfsync", choices=("always",), help="for Redis; default: snapshots")
    parser.add_argument("--jobs", type=int, default=100_000, help="default: %(default)s")
    parser.add_argument("--kills", type=int, default=12, help="default: %(default)s")
    parser.add_argument("--binary", default="target/release/dstore", help="default: %(default)s")
    parser.add_argument("--port", type=int, default=7400, help="the first of six")
    options = parser.parse_args()
    if not 0 < options.kills <= options.jobs:
        parser.error("--kills must be from 1 to the number of jobs")
    if options.store == "dstore" and options.appendfsync:
        parser.error("--appendfsync is for --store redis; DStore always syncs")
    if options.store == "dstore" and not os.access(options.binary, os.X_OK):
        parser.error(f"there is no {options.binary}; run `cargo build --release`, or give --binary")
    for port in range(options.port, options.port + 6):
        try:
            socket.create_server((HOST, port)).close()
        except OSError:
            parser.error(f"port {port} is in use; try --port")

    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    with scratch() as processes:
        store: DStore | Redis
        if options.store == "dstore":
            store = DStore(processes, options.port, os.path.abspath(options.binary))
        else:
            store = Redis(processes, options.port, options.appendfsync == "always")
        store.start()
        lost = Run(processes, store).run(options.jobs, options.kills)
    sys.exit(1 if lost else 0)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
