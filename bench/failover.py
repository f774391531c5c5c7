#!/usr/bin/env python3
"""Strikes the node of real Redis clients, and measures how long each is without a write.

Needs what the failover tests do: redis-py, ruby-redis, php-redis and php-predis; and redis-server.
"""

import contextlib
import itertools
import os
import pathlib
import signal
import subprocess
import threading
import time
from collections.abc import Iterator

from peers import redis
from servers import Servers, ask_redis, server_options, until

WRITERS = pathlib.Path(__file__).parent.parent / "tests/clients/failover"
TIMEOUT = 1.0
SENTINEL_CLIENTS = {
    "redis-py, Sentinel": "python3 writer.py sentinel",
    "Ruby, Sentinel": "ruby writer.rb sentinel",
    "Predis, Sentinel": "php writer.php predis-sentinel",
}
CLUSTER_CLIENTS = {
    "redis-py, Cluster": "python3 writer.py cluster",
    "phpredis, Cluster": "php writer.php phpredis",
    "Predis, Cluster": "php writer.php predis-cluster",
}
Outcomes = list[tuple[float, bool]]


@contextlib.contextmanager
def writing(client: str, nodes: list[str]) -> Iterator[Outcomes]:
    """When each write ended, and whether it was acknowledged."""
    outcomes: Outcomes = []
    command, variables = [*client.split(), client, *nodes], {"TIMEOUT": str(TIMEOUT)}
    with subprocess.Popen(
        command, cwd=WRITERS, env=os.environ | variables, stdout=subprocess.PIPE
    ) as writer:

        def read() -> None:
            for line in writer.stdout or ():
                outcomes.append((time.monotonic(), line.startswith(b"ok")))

        reader = threading.Thread(target=read)
        reader.start()
        try:
            until(lambda: len(outcomes) > 50, f"{client} does not write")
            yield outcomes
        finally:
            writer.kill()
            reader.join()


def describe(outcomes: Outcomes, struck: float, ended: float) -> str:
    """A client counts as working from the end of its last error or long pause."""
    since, last = struck, struck
    for at, is_ok in (outcome for outcome in outcomes if outcome[0] > struck):
        since, last = at if not is_ok or at - last > 0.1 else since, at
    errors = sum(not is_ok for _, is_ok in outcomes)
    times = [struck, *(at for at, is_ok in outcomes if is_ok and at > struck), ended]
    pause = max(after - before for before, after in itertools.pairwise(times))
    working = f"{since - struck:5.2f} s" if ended - last < 0.5 else "  never"
    return f"working after {working}, longest pause {pause:5.2f} s, {errors} errors"


def strike(servers: Servers, store: str, how: signal.Signals) -> None:
    if store == "DStore":
        servers.start_nodes(3)
        until(lambda: ask_redis(servers.port + 1, "CLUSTER NODES").count("master") == 3)
        clients, first, victim = SENTINEL_CLIENTS | CLUSTER_CLIENTS, 0, "node-0"
    else:
        redis(servers, True)
        clients, first, victim = SENTINEL_CLIENTS, 3, "redis-0"
    nodes = [servers.address(first + index) for index in range(3)]
    with contextlib.ExitStack() as stack:
        all_outcomes = {
            name: stack.enter_context(writing(line, nodes)) for name, line in clients.items()
        }
        struck = time.monotonic()
        if how == signal.SIGTERM:
            servers.processes[victim].terminate()
        else:
            servers.strike(victim, how)
        time.sleep(10)
        ended = time.monotonic()
    for name, outcomes in all_outcomes.items():
        print(f"{store:7}{how.name:8}{name:19}", describe(outcomes, struck, ended), flush=True)


def main() -> None:
    options = server_options(__doc__).parse_args()
    for how in (signal.SIGKILL, signal.SIGSTOP, signal.SIGTERM):
        for store in ("DStore", "Redis"):
            with Servers(options.binary, options.port) as servers:
                strike(servers, store, how)


if __name__ == "__main__":
    main()
