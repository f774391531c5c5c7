"""Redis clients that use registers, transactions and a queue, and keep what they saw."""

import collections
import contextlib
import itertools
import random
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import histories
import redis
from histories import Call, Outcome
from redis.backoff import NoBackoff
from redis.retry import Retry

REGISTERS = [f"register:{number}" for number in range(6)]
LISTS = [f"list:{number}" for number in range(6)]
ACCOUNTS = [f"account:{number}" for number in range(6)]
VERBS = {
    "registers": ["get", "get", "set", "swap"],
    "transactions": ["append", "append", "measure", "transfer", "audit"],
    "producers": ["push"],
    "workers": ["take"],
}
REFUSALS = ("UNAVAILABLE ", "UNSUPPORTED ")


def connect(host: str, port: int) -> Any:
    """A client that sends nothing twice. It waits for longer than a node does."""
    once = Retry(NoBackoff(), 0)
    return redis.Redis(host, port, socket_timeout=4, retry=once, decode_responses=True)


def draw_keys(verb: str, chance: random.Random) -> Sequence[str]:
    match verb:
        case "append" | "measure":
            return chance.sample(LISTS, chance.randint(1, 3))
        case "transfer":
            return chance.sample(ACCOUNTS, 2)
        case "audit":
            return ACCOUNTS
        case "push" | "take":
            return ["queue"]
    return [chance.choice(REGISTERS)]


def send(client: Any, verb: str, keys: Sequence[str], name: str) -> Any:
    together = client.pipeline()
    match verb:
        case "get":
            return client.get(keys[0])
        case "set" | "swap":
            return client.set(keys[0], name, get=verb == "swap")
        case "audit":
            return client.mget(keys)
        case "push":
            return client.lpush(keys[0], name)
        case "take":
            return client.blmove(keys[0], "taken", 0.5, "RIGHT", "LEFT")
        case "transfer":
            together.decrby(keys[0], 7).incrby(keys[1], 7)
        case _:
            for key in keys:
                together.rpush(key, name) if verb == "append" else together.llen(key)
    return together.execute()


class Workload:
    def __init__(self, hosts: Sequence[str], port: int, seed: int) -> None:
        self.hosts, self.port, self.seed, self.start = hosts, port, seed, time.monotonic()
        self.calls: list[Call] = []
        self.surprises: list[str] = []
        self.ending = threading.Event()

    def now(self) -> float:
        return time.monotonic() - self.start

    def call(self, client: Any, verb: str, keys: Sequence[str], name: str) -> Outcome:
        began, outcome, reply = self.now(), Outcome.OK, None
        try:
            reply = send(client, verb, keys, name)
        except (redis.ConnectionError, redis.TimeoutError):
            outcome = Outcome.UNKNOWN
        except redis.RedisError as error:
            outcome = Outcome.NOT_APPLIED if str(error).startswith(REFUSALS) else Outcome.UNKNOWN
            if not str(error).startswith(("UNKNOWN ", *REFUSALS)):
                self.surprises.append(f"{name}, a {verb}, has failed with {error!r}")
        self.calls.append(Call(name, verb, tuple(keys), began, self.now(), outcome, reply))
        return outcome

    def work(self, family: str, number: int) -> None:
        """Stays with one node, so that every side of a partition has clients."""
        chance = random.Random(f"{self.seed} {family} {number}")
        with connect(self.hosts[number], self.port) as client:
            for count in itertools.count():
                verb, name = chance.choice(VERBS[family]), f"{family}-{number}-{count}"
                outcome = self.call(client, verb, draw_keys(verb, chance), name)
                if self.ending.wait(chance.uniform(0, 0.04 if outcome is Outcome.OK else 0.5)):
                    return

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        roles = list(itertools.product(VERBS, range(len(self.hosts))))
        with ThreadPoolExecutor(len(roles)) as threads:
            clients = [threads.submit(self.work, *role) for role in roles]
            try:
                yield
            finally:
                self.ending.set()
        for client in clients:
            client.result()

    def violations(self) -> Iterator[str]:
        """Reads everything once more, and checks all calls."""
        yield from self.surprises
        with connect(self.hosts[0], self.port) as client:
            for verb, keys in [("audit", ACCOUNTS), *(("get", [key]) for key in REGISTERS)]:
                if self.call(client, verb, keys, f"last-{keys[0]}") is not Outcome.OK:
                    yield f"{keys[0]} cannot be read in the end"
            together = client.pipeline()
            for key in ["queue", "taken", *LISTS]:
                together.lrange(key, 0, -1)
            waiting, taken, *lists = together.execute()
        by_key = collections.defaultdict(list)
        for call in self.calls:
            by_key[call.keys[0]].append(call)
        for key in REGISTERS:
            yield from histories.check_register(by_key[key])
        on_lists = [call for key in LISTS for call in by_key[key]]
        yield from histories.check_appends(on_lists, dict(zip(LISTS, lists, strict=True)))
        yield from histories.check_transfers(self.calls)
        yield from histories.check_queue(by_key["queue"], [*reversed(taken), *reversed(waiting)])
        for verb in sorted(set(itertools.chain(*VERBS.values()))):
            if not histories.answered(self.calls, verb):
                yield f"no {verb} has succeeded, so the run shows nothing"
