"""The states that reactions can reach, whatever the parameters and the time."""

from collections.abc import Iterator, Sequence

import numpy as np

from .kinetics import Kinetics
from .populations import Box

MAX_STATES = 5_000_000  # which take some seconds and half a GB to find
BATCH = 2**14  # states that are tried at once


def reachable(box: Box, reactions: Sequence[Kinetics], starts: Sequence[int]) -> np.ndarray:
    """The codes of the states that can be reached from the `starts`, in ascending order."""
    return np.sort(np.concatenate(list(_search(box, reactions, starts))))


def require_any_start(box: Box, reactions: Sequence[Kinetics], codes: np.ndarray) -> None:
    """Refuse reactions that may never come to these states, which they reach from no particle."""

    def listed(found: np.ndarray) -> bool:
        return bool((codes[codes.searchsorted(found) % codes.size] == found).any())

    # Every conserved sum, or parity, tells no particle at all from one of some species.
    for name, one in box.strides.items():
        if box.limits[name] and not any(map(listed, _search(box, reactions, [one]))):
            raise ValueError(
                f"The steady state depends on the start: the reactions never bring {name}=1 to "
                "the states that they reach from no particle at all. Give the numbers at the "
                f"start as `initial`, or for a steady start as reachable_from={{{name!r}: 1, …}}."
            )


def _search(box: Box, reactions: Sequence[Kinetics], starts: Sequence[int]) -> Iterator[np.ndarray]:
    """Yields each state once. The reactions take turns with the newest states that they have not
    tried. Those have the most unseen neighbours, so too large a model is soon found out."""
    seen = set(starts)
    first: np.ndarray = np.array(sorted(seen), box.dtype)
    untried = {reaction: [first] for reaction in reactions if reaction.step}
    yield first
    while waiting := [reaction for reaction in untried if untried[reaction]]:
        for reaction in waiting:
            stack, taken, size = untried[reaction], [], 0
            while stack and size < BATCH:
                taken.append(stack.pop())
                size += taken[-1].size
            if found := list(_repeat(reaction, np.concatenate(taken), seen)):
                yield (new := np.concatenate(found))
                for other in untried.keys() - {reaction}:
                    untried[other] += (new[i : i + BATCH] for i in range(0, new.size, BATCH))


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
            allowed = f"the {box.size:,}" if box.size < 10**18 else "more than 10¹⁸"
            raise ValueError(
                f"The reactions reach at least {len(seen):,} states, of {allowed} that the "
                f"largest numbers allow, and the limit is {MAX_STATES:,}. Lower those in `species`."
            )
        if new.any():
            yield targets[new]
        codes = targets[new[:, -1], -1]
        length = max(min(2 * length, BATCH // max(codes.size, 1)), 1)
