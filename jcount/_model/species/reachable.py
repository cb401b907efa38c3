"""The states that reactions can reach, whatever the parameters and the time."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .kinetics import Kinetics
from .populations import Box

MAX_STATES = 5_000_000  # which take some seconds and half a GB to find
BATCH = 2**18  # states that are tried at once


def reachable(box: Box, reactions: Sequence[Kinetics], starts: Sequence[int]) -> np.ndarray:
    """The codes of the states that can be reached from the `starts`, in ascending order.

    With no start they are those of the steady state, which must not depend on one.
    """
    codes = np.sort(np.concatenate(list(_search(box, reactions, starts or [0]))))

    def listed(found: Any) -> bool:
        return bool((codes[codes.searchsorted(found) % codes.size] == found).any())

    # Every conserved sum, or parity, tells no particle at all from one of some species.
    for name, one in () if starts else box.strides.items():
        if box.limits[name] and not any(map(listed, _search(box, reactions, [one]))):
            raise ValueError(
                f"The steady state depends on the start: the reactions never bring {name}=1 to "
                "the states that they reach from no particle at all. Give the numbers at the "
                f"start as `initial`, or for a steady start as reachable_from={{{name!r}: 1, …}}."
            )
    return codes


def _search(box: Box, reactions: Sequence[Kinetics], starts: Sequence[int]) -> Iterator[np.ndarray]:
    """Yields each state once. The reactions take turns, each with the states that are new to it."""
    seen, batches = set(starts), [np.array(sorted(set(starts)), box.dtype)]
    done = {reaction: 0 for reaction in reactions if reaction.step}
    yield batches[0]
    while waiting := [reaction for reaction in done if done[reaction] < len(batches)]:
        for reaction in waiting:
            for new in _repeat(reaction, np.concatenate(batches[done[reaction] :]), seen):
                batches.append(new)
                yield new
            done[reaction] = len(batches)


def _repeat(reaction: Kinetics, codes: np.ndarray, seen: set[int]) -> Iterator[np.ndarray]:
    """The unseen states that one reaction leads to, again and again. The runs that are tried
    double in length, so a chain of a million states does not take a million rounds."""
    length, box = 1, reaction.box
    while codes.size:
        sources = codes[:, None] + np.arange(length).astype(codes.dtype) * reaction.step
        targets, new = sources + reaction.step, reaction.moves(sources)
        new[new] = ~np.fromiter(map(seen.__contains__, targets[new].tolist()), bool)
        new = np.logical_and.accumulate(new, axis=1)
        seen.update(targets[new].tolist())
        if len(seen) > MAX_STATES:
            allowed = f"{box.size:,}" if box.size < 10**18 else "over 10¹⁸"
            raise ValueError(
                f"The reactions reach at least {len(seen):,} states, of the {allowed} that the "
                f"largest numbers allow, and the limit is {MAX_STATES:,}. Lower those in `species`."
            )
        if new.any():
            yield targets[new]
        codes = targets[new[:, -1], -1]
        length = max(min(2 * length, BATCH // max(codes.size, 1)), 1)
