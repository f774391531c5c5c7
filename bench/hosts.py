"""Hosts in network namespaces, each with an address, links and a clock of its own."""

import glob
import os
import pathlib
import signal
import subprocess
import sys
from collections.abc import Iterable

NETWORK = "198.18.0"
NOBODY = "02:00:00:00:00:99"
ENCLOSED = "ENCLOSED_BY_HOSTS_PY"


def enclose() -> None:
    """Runs this program again, with a network, mounts and processes apart from the machine's.

    So it can reach nothing outside, and the kernel removes all of it however the program ends.
    """
    if ENCLOSED in os.environ:
        subprocess.run(["mount", "-t", "tmpfs", "none", "/run"], check=True)
        # The first process of a namespace ignores the signals that it does not handle.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        return
    as_root = [] if os.geteuid() == 0 else ["--user", "--map-root-user"]
    apart = ["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
    environment = os.environ | {ENCLOSED: "1", "PATH": os.environ["PATH"] + ":/usr/sbin"}
    os.execvpe("unshare", ["unshare", *as_root, *apart, sys.executable, *sys.argv], environment)


def ip(line: str) -> None:
    subprocess.run(["ip", *line.split()], check=True)


def address(host: int) -> str:
    return f"{NETWORK}.{10 + host}"


class Hosts:
    """Needs `enclose`. The program itself reaches every host, whatever is cut between them."""

    def __init__(self, count: int, directory: pathlib.Path) -> None:
        libraries = [
            library
            for place in ["/usr/lib*", "/usr/lib/*-linux-*"]
            for library in glob.glob(f"{place}/faketime/libfaketimeMT.so.1")
        ]
        if not libraries:
            sys.exit("libfaketime is missing; install the package of that name")
        self.faketime, self.directory = libraries[0], directory
        self.cuts: set[tuple[int, int]] = set()
        ip("link set lo up")
        ip("link add hub up type bridge")
        ip(f"address add {NETWORK}.1/24 dev hub")
        for host in range(count):
            ip(f"netns add host-{host}")
            ip(f"link add to-{host} up master hub type veth peer name wire netns host-{host}")
            ip(f"-n host-{host} address add {address(host)}/24 dev wire")
            ip(f"-n host-{host} link set wire up")
            ip(f"-n host-{host} link set lo up")
            self.set_clock(host, 0)

    def on(self, host: int, line: str) -> str:
        """The command that runs `line` on a host."""
        clock = f"FAKETIME_TIMESTAMP_FILE={self.directory}/clock-{host} FAKETIME_CACHE_DURATION=1"
        library = f"LD_PRELOAD={self.faketime} DONT_FAKE_MONOTONIC=1 NO_FAKE_STAT=1"
        return f"ip netns exec host-{host} env {library} {clock} {line}"

    def set_clock(self, host: int, ahead_seconds: float) -> None:
        """Takes effect within two seconds."""
        draft = self.directory / "clock"
        draft.write_text(f"{ahead_seconds:+.3f}\n")
        draft.rename(self.directory / f"clock-{host}")

    def cut(self, senders: Iterable[int], receivers: Iterable[int]) -> None:
        """Their packets go to a card that does not exist, so no sender is told of the loss."""
        for sender, receiver in [(one, other) for other in receivers for one in senders]:
            ip(f"-n host-{sender} neighbour replace {address(receiver)} lladdr {NOBODY} dev wire")
            self.cuts.add((sender, receiver))

    def mend(self) -> None:
        while self.cuts:
            sender, receiver = self.cuts.pop()
            ip(f"-n host-{sender} neighbour delete {address(receiver)} dev wire")
