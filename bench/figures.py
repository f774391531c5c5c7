#!/usr/bin/env python3
"""Reproduces the paper's figures 8 to 12, as SVG files in docs/figures. Needs matplotlib."""

import functools
import json
import pathlib
import signal
import statistics
import subprocess
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import matplotlib
from loads import loading, measure
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from servers import FAULTS, Servers, server_options

DIRECTORY = pathlib.Path(__file__).parent.parent / "docs/figures"
BLUE, GREEN, GREY, RED = "#2a6fd1", "#0f8a77", "#586173", "#bf2a2a"
KEYS = 20000
Json = dict[str, Any]


def panels(*titles: str) -> tuple[Figure, list[Axes]]:
    figure = Figure((7.5 if len(titles) == 1 else 4.2 * len(titles), 3), layout="constrained")
    made = [figure.add_subplot(1, len(titles), 1 + place) for place in range(len(titles))]
    for axes, title in zip(made, titles):
        axes.set_title(title, loc="left", fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, made


def save(figure: Figure, name: str, across: str, *upward: str) -> None:
    """The last of `upward` serves for the remaining panels."""
    for place, axes in enumerate(figure.axes):
        axes.set(xlabel=across, ylabel=upward[min(place, len(upward) - 1)])
        axes.set_ylim(0, 1.3 * axes.get_ylim()[1])
        axes.legend(frameon=False, fontsize=8, loc="upper left", ncols=3, columnspacing=1)
    DIRECTORY.mkdir(exist_ok=True)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "dstore"}):
        figure.savefig(DIRECTORY / f"{name}.svg", metadata={"Date": None, "Creator": None})


def cache_for(percent: float) -> dict[str, str]:
    """A value cache for so many of the keys. It charges about 1270 bytes for each."""
    return {"DSTORE_BRICK_VALUE_CACHE": str(round(KEYS * 1270 * percent / 100))}


def printed_by(binary: str, line: str) -> Any:
    return json.loads(
        subprocess.run([binary, *line.split()], check=True, stdout=subprocess.PIPE).stdout
    )


def simulate(binary: str, flags: str) -> list[Json]:
    steps: list[Json] = printed_by(binary, f"experiment {flags}")
    if any(step["errors"] for step in steps):
        raise RuntimeError(f"calls failed with {flags}")
    return steps


def rate(step: Json, *kinds: str) -> float:
    """A simulated step is half a second."""
    return 2.0 * sum(int(step[kind]) for kind in kinds)


def steady(steps: list[Json], *kinds: str) -> float:
    return statistics.median(rate(step, *kinds) for step in steps[-4:])


@dataclass
class Timeline:
    """A real run: the load's report, and what was seen of the cluster meanwhile."""

    report: Json = field(default_factory=dict)
    # Seconds into the run, whether a brick was out, and the repairs so far.
    samples: list[tuple[float, bool, int]] = field(default_factory=list)
    events: list[Json] = field(default_factory=list)


def record(
    servers: Servers, flags: str, seconds: int, script: Mapping[int, Callable[[], object]]
) -> Timeline:
    """Runs 20% writes, and does what `script` says at each of its seconds."""
    measure(servers.bench(f"--keys {KEYS} --duration 1s --writes 20"))
    samples, restarts, script = [], 0, dict(script)
    load = f"--keys {KEYS} --no-fill --writes 20 --duration {seconds}s {flags}"
    with loading(servers.bench(load)) as report:
        began = time.time()
        while (now := time.time()) < began + seconds:
            script.pop(int(now - began), lambda: None)()
            bricks = servers.bricks()
            before, restarts = restarts, sum(brick["restarts"] for brick in bricks)
            is_out = restarts != before or any(brick["state"] != "online" for brick in bricks)
            counts = [brick["traffic"] for brick in bricks]
            repairs = sum(count["read_repairs"] + count["background_repairs"] for count in counts)
            samples.append((now, is_out, repairs))
            time.sleep(0.25)
    if report["errors"]:
        raise RuntimeError(f"calls failed: {report['examples']}")
    start, events = (report["began_ms"] / 1000, json.loads(servers.dstore("events --json")))
    events = [{**event, "at": event["time_ms"] / 1000 - start} for event in events]
    return Timeline(report, [(at - start, out, count) for at, out, count in samples], events)


def draw(axes: Axes, run: Timeline, latency: bool = False, repairs: bool = False) -> None:
    steps = run.report["timeline"]
    pairs = list(zip(steps[::2], steps[1::2]))
    times = [0.5 * (1 + place) for place in range(len(pairs))]
    for kind, colour in (("read", BLUE), ("write", GREEN)):
        counts = [a[f"{kind}s"] + b[f"{kind}s"] for a, b in pairs]
        waits = [(a[f"{kind}_us"] + b[f"{kind}_us"]) / 1000 for a, b in pairs]
        means = [wait / max(count, 1) for wait, count in zip(waits, counts)]
        axes.plot(
            times,
            means if latency else [2 * count for count in counts],
            color=colour,
            label=f"{kind}s",
        )
    if repairs:
        spans = list(zip(run.samples[::4], run.samples[4::4]))
        rates = [max(0, b[2] - a[2]) / (b[0] - a[0]) for a, b in spans]
        axes.plot([b[0] for _, b in spans], rates, color=RED, label="repairs")
    shade(axes, [(at, is_out) for at, is_out, _ in run.samples], "a brick is out")


def shade(axes: Axes, samples: list[tuple[float, bool]], label: str) -> None:
    since = None
    for (before, _), (_, holds) in zip(samples, [*samples[1:], (0.0, False)]):
        if holds and since is None:
            since = before
        elif not holds and since is not None:
            axes.axvspan(since, before, color=GREY, alpha=0.2, linewidth=0, label=label)
            since, label = None, ""


def figure_8(binary: str, port: int) -> None:
    figure, (real, simulated) = panels(
        "Real processes, value cache", "Simulated: a miss is an 8 ms seek"
    )
    hit_rates = [60, 70, 80, 90, 100]
    # With one replica, a read costs what it does in a store that writes all copies and reads one.
    read_one = {"DSTORE_CLUSTER_REPLICAS": "1"}
    kinds: list[tuple[str, str, dict[str, str], str]] = [
        ("read one", GREY, read_one, "--read-one"),
        ("quorum", BLUE, {}, ""),
    ]
    rates: dict[str, list[float]] = {label: [] for label, *_ in kinds}
    for hit_rate in hit_rates[::2]:
        with Servers(binary, port) as first, Servers(binary, port + 10) as second:
            for servers, (_, _, settings, _) in zip((first, second), kinds):
                servers.start_nodes(3, settings | cache_for(hit_rate / (3 if settings else 1)))
                measure(servers.bench(f"--keys {KEYS} --mix c --duration 1s"))
            load = f"--keys {KEYS} --no-fill --mix c --duration 1s"
            turns = [[measure(one.bench(load)) for one in (first, second)] for _ in range(5)]
        for own, reports in zip(rates.values(), zip(*turns)):
            own.append(statistics.median(report["per_second"] for report in reports))
    for label, colour, _, flag in kinds:
        model = [
            steady(simulate(binary, f"--hit-rate {hit} --seconds 3 {flag}"), "reads")
            for hit in hit_rates
        ]
        real.plot(hit_rates[::2], rates[label], "o-", color=colour, label=label)
        simulated.plot(hit_rates, model, "o-", color=colour, label=label)
        print(f"8, {label}: real {[round(one) for one in rates[label]]}, simulated {model}")
    save(figure, "8", "cache hit rate (%)", "reads a second")


def figure_9(binary: str, _: int) -> None:
    figure, (axes,) = panels("Simulated: each brick has a disk of its own")
    sizes = [3, 6, 9, 12, 18, 24, 27]
    for kind, colour, clients in (
        ("reads", BLUE, "--readers {}"),
        ("writes", GREEN, "--readers 0 --writers {}"),
    ):
        flags = [
            f"--bricks {size} --keys 5000 --seconds 3 {clients.format(8 * size)}" for size in sizes
        ]
        rates = [steady(simulate(binary, one), kind) for one in flags]
        axes.plot(sizes, rates, "o-", color=colour, label=kind)
        axes.plot(
            sizes,
            [rates[0] * size / 3 for size in sizes],
            ":",
            color=colour,
            label=f"{kind}, if linear",
        )
        print(f"9, {kind}: {rates}")
    axes.set_xticks(sizes)
    save(figure, "9", "bricks", "calls a second")


def node_outage(binary: str, port: int, settings: dict[str, str]) -> Timeline:
    with Servers(binary, port) as servers:
        servers.start_nodes(3, settings)
        script = {
            5: lambda: servers.strike("node-1", signal.SIGKILL),
            11: lambda: servers.start_node(1, 3, settings),
        }
        return record(servers, f"--redis redis://{servers.address(0)}", 20, script)


def figure_10(binary: str, port: int) -> None:
    cached = node_outage(binary, port, {})
    partly = node_outage(binary, port, cache_for(85))
    figure, (first, second, third) = panels(
        "(a) All values cached", "(b) 85% cached", "(c) 85% cached"
    )
    draw(first, cached, repairs=True)
    draw(second, partly, repairs=True)
    draw(third, partly, latency=True)
    save(figure, "10", "seconds", "each second", "each second", "mean latency (ms)")
    figure, (axes,) = panels("kill -9 of one node in three, under full load: no request fails")
    draw(axes, cached)
    save(figure, "kill-a-node", "seconds", "requests a second")
    print(f"10: the longest pause in writes was {cached.report['longest_write_pause_ms']:.0f} ms")


def figure_11(binary: str, port: int) -> None:
    figure, made = panels(
        "(a) Frozen, of three", "(b) Slowing, of six: threshold 8", "(c) The same: threshold 1"
    )
    for axes, (bricks, fault, threshold) in zip(
        made, ((3, "freeze", 2), (6, "slow", 8), (6, "slow", 1))
    ):
        with Servers(binary, port) as servers:
            servers.start_nodes(
                bricks, FAULTS | {"DSTORE_RECOVERY_ANOMALY_THRESHOLD": str(threshold)}
            )
            script = {5: functools.partial(servers.dstore, f"fault node-1 {fault}")}
            run = record(servers, "", 12 if fault == "freeze" else 24, script)
        draw(axes, run)
        axes.axvline(
            next(event["at"] for event in run.events if event["kind"] == "fault"),
            ymax=0.78,
            color=RED,
            linewidth=1,
            label="fault",
        )
        story = [
            f"{event['kind']} {event['brick']} at {event['at']:.1f} s"
            for event in run.events
            if event["kind"] in ("fault", "restart")
        ]
        print(f"11, {fault} at threshold {threshold}: {story}")
    save(figure, "11", "seconds", "calls a second")
    thresholds(binary)


def thresholds(binary: str) -> None:
    figure, (time_lost, reboots) = panels(
        "(d) Simulated: time lost in 12 minutes", "(e) Simulated: needless reboots"
    )
    fixed = [1, 2, 3, 4, 6, 8, 12, 16]
    costs = [printed_by(binary, f"sickness --threshold {each}") for each in fixed]
    learning = printed_by(binary, "sickness --learn")
    for field_, colour in (("sick", RED), ("away", BLUE)):
        seconds = [cost[f"{field_}_seconds"] for cost in costs]
        time_lost.plot(fixed, seconds, "o-", color=colour, label=field_)
    lost = [cost["sick_seconds"] + cost["away_seconds"] for cost in [*costs, learning]]
    time_lost.plot(fixed, lost[:-1], "o-", color=GREY, label="both")
    time_lost.axhline(lost[-1], color=GREEN, linestyle="--", label="both, learning")
    needless = [cost["needless_reboots"] for cost in [*costs, learning]]
    reboots.plot(fixed, needless[:-1], "o-", color=GREY, label="fixed")
    reboots.axhline(needless[-1], color=GREEN, linestyle="--", label="learning")
    print(f"11, at {fixed} and learning: {lost} s lost, {needless} needless reboots")
    save(figure, "11-thresholds", "anomaly_threshold", "seconds of a brick", "reboots")


def figure_12(binary: str, _: int) -> None:
    figure, made = panels(
        "(a) Simulated: 3 to 6 bricks",
        "(b) Simulated: 6 to 12, a hot spot",
        "(c) Simulated: 3 to 24",
    )
    hot = "--hot-spot --readers 48 --writers 3"
    for axes, (flags, additions) in zip(
        made,
        (
            ("--readers 48 --writers 3 --seconds 32", [5, 13, 21]),
            (f"--bricks 6 {hot} --seconds 60", [5, 11, 17, 31, 37, 43]),
            ("--readers 192 --writers 12 --seconds 135", list(range(5, 130, 6))),
        ),
    ):
        steps = simulate(binary, f"{flags} --add-at {','.join(map(str, additions))}")
        for kind, colour in (("reads", BLUE), ("writes", GREEN)):
            axes.plot(
                [step["seconds"] for step in steps],
                [rate(step, kind) for step in steps],
                color=colour,
                label=kind,
            )
        shade(axes, [(step["seconds"], step["moving"]) for step in steps], "keys move")
        last = steps[-1]
        print(
            f"12: {steady(steps[:10], 'reads')} to {steady(steps, 'reads')},",
            f"{last['online']} bricks, {last['reboots']} reboots, {last['groups']}",
        )
    even = steady(simulate(binary, f"--bricks 12 {hot}"), "reads")
    made[1].axhline(even, color=GREY, linestyle="--", label="12, split evenly")
    print(f"12: {even} if split evenly")
    save(figure, "12", "seconds", "calls a second")


def main() -> None:
    figures = {8: figure_8, 9: figure_9, 10: figure_10, 11: figure_11, 12: figure_12}
    parser = server_options(__doc__)
    parser.add_argument("numbers", type=int, nargs="*", help="default: all")
    arguments = parser.parse_args()
    if unknown := set(arguments.numbers) - set(figures):
        parser.error(f"there is no figure {unknown.pop()}; choose from 8 to 12")
    for number in arguments.numbers or figures:
        figures[number](arguments.binary, arguments.port)


if __name__ == "__main__":
    main()
