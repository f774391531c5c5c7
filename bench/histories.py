"""Checks what clients saw against what DStore promises. Each check yields the violations."""

import bisect
import collections
import dataclasses
import enum
import graphlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any


class Outcome(enum.Enum):
    OK = "ok"
    NOT_APPLIED = "not applied"
    UNKNOWN = "unknown"


@dataclasses.dataclass(frozen=True)
class Call:
    """`name` is unique, and is also the value that the call writes."""

    name: str
    verb: str
    keys: tuple[str, ...]
    began: float
    ended: float
    outcome: Outcome = Outcome.OK
    reply: Any = None

    @property
    def done_by(self) -> float:
        """A call of unknown outcome may take effect at any later time."""
        return self.ended if self.outcome is Outcome.OK else math.inf


def answered(calls: Sequence[Call], verb: str) -> list[Call]:
    return [call for call in calls if call.verb == verb and call.outcome is Outcome.OK]


def check_register(calls: Sequence[Call]) -> Iterator[str]:
    """One key, by the zones of Gibbons and Korach, which need no search if values are unique.

    A `swap` takes effect once. A `set` may do so again and again until it has returned.
    """
    writes: dict[str | None, Call] = {call.name: call for call in calls if call.verb != "get"}
    writes[None] = Call("the start", "swap", (), -math.inf, -math.inf)
    # The calls of a group saw one stay of a value in the key.
    groups = {(value, ""): [write] for value, write in writes.items()}
    for read in answered(calls, "get"):
        write = writes.get(read.reply)
        if write is None or write.outcome is Outcome.NOT_APPLIED or write.began > read.ended:
            yield f"{read} saw what was not written"
        elif write.verb == "set" and read.began < write.done_by:
            began = max(read.began, write.began)
            groups[read.reply, read.name] = [dataclasses.replace(read, began=began)]
        else:
            groups[read.reply, ""].append(read)
    zones = [
        (min(call.done_by for call in group), max(call.began for call in group), value)
        for (value, _), group in groups.items()
    ]
    # The key has such a value all the time from the first end to the last beginning.
    stays = sorted((zone for zone in zones if zone[0] < zone[1]), key=lambda zone: zone[0])
    for (_, until, value), (since, _, other) in itertools.pairwise(stays):
        if since < until:
            yield f"both {value} and {other} were the value at {since:.3f} s"
    for ended, began, other in zones:
        place = bisect.bisect_left(stays, began, key=lambda zone: zone[0])
        if began <= ended and place > 0:
            _, until, value = stays[place - 1]
            if ended < until and value != other:
                yield f"{value} was read at {until:.3f} s, though {other} had replaced it"


def check_presence(calls: Sequence[Call], lists: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """Each call that adds its name to lists has done so to all of them once, or to none."""
    found = collections.defaultdict(list)
    for key, names in lists.items():
        for name in names:
            found[name].append(key)
    for call in calls:
        keys, whole = sorted(found.pop(call.name, [])), sorted(call.keys)
        may_be_whole = call.outcome is not Outcome.NOT_APPLIED and keys == whole
        if not (may_be_whole if keys else call.outcome is not Outcome.OK):
            yield f"{call} has left its name in {keys}"
    yield from (f"{name} is in {keys}, and nobody put it there" for name, keys in found.items())


def check_order(calls: Sequence[Call], edges: Sequence[tuple[str, str]]) -> Iterator[str]:
    """There is one order of the calls that agrees with `edges`, and with the clock."""
    graph: graphlib.TopologicalSorter[str | float] = graphlib.TopologicalSorter()
    for before, after in edges:
        graph.add(after, before)
    ends = sorted({call.done_by for call in calls})
    for earlier, later in itertools.pairwise(ends):
        graph.add(later, earlier)
    for call in calls:
        graph.add(call.done_by, call.name)
        if place := bisect.bisect_left(ends, call.began):
            graph.add(call.name, ends[place - 1])
    try:
        graph.prepare()
    except graphlib.CycleError as error:
        cycle = [name for name in error.args[1] if isinstance(name, str)]
        yield f"each of these came before the next: {cycle[:20]}"


def check_appends(calls: Sequence[Call], lists: Mapping[str, Sequence[str]]) -> Iterator[str]:
    """Strict serializability. An `append` pushes its name on its keys, and a `measure` reads them.

    Both are answered with the lengths of those lists.
    """
    yield from check_presence([call for call in calls if call.verb == "append"], lists)
    edges = [pair for names in lists.values() for pair in itertools.pairwise(names)]
    for call in answered(calls, "append") + answered(calls, "measure"):
        for key, length in zip(call.keys, call.reply, strict=True):
            last, following = lists[key][length - 1 : length], lists[key][length : length + 1]
            if length > len(lists[key]) or (call.verb == "append" and list(last) != [call.name]):
                yield f"{call} saw another {key} than there is in the end"
            elif call.verb == "measure":
                edges += [(name, call.name) for name in last if length]
                edges += [(call.name, name) for name in following]
    yield from check_order(calls, edges)


def check_transfers(calls: Sequence[Call]) -> Iterator[str]:
    """Every `audit` of all accounts finds that they add up to nothing."""
    for audit in answered(calls, "audit"):
        if sum(int(balance or 0) for balance in audit.reply):
            yield f"{audit} saw half of a transfer"


def check_queue(calls: Sequence[Call], jobs: Sequence[str]) -> Iterator[str]:
    """`jobs` are those that were taken, in that order, and then those that still wait."""
    pushes = [call for call in calls if call.verb == "push"]
    yield from check_presence(pushes, {"queue": jobs})
    takes = [call for call in answered(calls, "take") if call.reply]
    for job, count in collections.Counter(call.reply for call in takes).items():
        if count > 1:
            yield f"{job} went to {count} workers"
    places = {job: place for place, job in enumerate(jobs)}
    yield from (f"{call} took what was not there" for call in takes if call.reply not in places)
    takes.sort(key=lambda call: places.get(call.reply, -1))
    edges = [*itertools.pairwise(jobs), *itertools.pairwise(call.name for call in takes)]
    yield from check_order(calls, edges + [(call.reply, call.name) for call in takes])
