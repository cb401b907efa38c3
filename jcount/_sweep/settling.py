"""A chunk of points as direct calls would give them: tried again as needed, with their warnings."""

from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._engine import Call, Guard, Search, SolveError, Verdict
from .kernel import Efforts, Evidence

# The values and the evidence at some places of the chunk, for some efforts.
Solve = Callable[[Efforts, np.ndarray], tuple[list[np.ndarray], Evidence]]


class Doubt(NamedTuple):
    """One kind of warning, in the words of the point at which its cause is largest."""

    sizes: np.ndarray  # of the cause at each point
    message: str


class Chunk(NamedTuple):
    values: list[np.ndarray]  # of each variable. The last is `ok`
    retried: np.ndarray  # the points that needed more than the first attempt
    doubts: dict[str, Doubt]

    def first(self, count: int) -> "Chunk":
        doubts = {kind: x._replace(sizes=x.sizes[:count]) for kind, x in self.doubts.items()}
        return Chunk([x[:count] for x in self.values], self.retried[:count], doubts)


def settled(values: list[np.ndarray], evidence: Evidence, solve: Solve) -> Chunk:
    """From the first attempt. Points that want the same efforts next are solved together."""
    retried = np.zeros(len(values[-1]), bool)
    searches: dict[int, dict[Call, Search]] = defaultdict(dict)
    waiting: dict[Efforts, list[int]] = defaultdict(list)

    def learn(places: np.ndarray, found: Evidence) -> None:
        calls = {note: numbers for note, numbers in found.items() if isinstance(note, Call)}
        wanting = np.any([retried[places], *map(Verdict.wanting, calls.values())], axis=0)
        for row in np.flatnonzero(wanting):
            own, changed = searches[place := int(places[row])], False
            for call, numbers in calls.items():
                changed |= own.setdefault(call, Search(call.effort)).learn(
                    Verdict.read(numbers[row])
                )
            if changed:
                efforts = ((call, x.effort) for call, x in own.items() if x.effort != call.effort)
                waiting[frozenset(efforts)].append(place)

    learn(np.arange(len(retried)), evidence)
    if waiting:
        values, evidence = [x.copy() for x in values], {k: x.copy() for k, x in evidence.items()}
    while waiting:
        places = np.array(waiting.pop(efforts := next(iter(waiting))))
        retried[places] = True
        try:
            again, found = solve(efforts, places)
        except (ValueError, SolveError):  # that much is past a limit, so the points stay failed
            continue
        for whole, part in zip(values, again, strict=True):
            whole[places] = part
        for note in evidence:
            evidence[note][places] = found.get(note, 0)
        learn(places, found)
    return Chunk(values, retried, _doubts(evidence, values[-1]))


def _doubts(evidence: Evidence, ok: np.ndarray) -> dict[str, Doubt]:
    return {
        f"{guard!r} {entry}": Doubt(sizes, guard.message(entry, float(sizes.max())))
        for guard, numbers in evidence.items()
        if isinstance(guard, Guard)
        for entry, sizes in enumerate(np.where(ok, numbers.T, 0))
        if sizes.any()
    }
