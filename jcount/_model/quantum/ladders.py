"""How far each level of a truncated quantum model lies below its cut."""

from collections.abc import Sequence

import numpy as np

from .operators import Sparse

LONGEST_STEP = 4  # rungs: an operator that joins all levels still falls off with their distance
SHARE = 12  # a layer is at least this part of a long ladder, whose tail falls slowly


def layers(top: np.ndarray, operators: Sequence[Sparse]) -> np.ndarray:
    """The layer of each level, from 0 for those at the cut, which `top` marks.

    A layer is as thick as the longest step of an operator. Else parity could leave the top level
    empty while the one below it runs into the cut.
    """
    from scipy.sparse.csgraph import dijkstra

    links = sum(map(abs, operators[1:]), abs(operators[0])).tocoo()
    ladders = _ladders(top, links.shape[0])
    if not ladders:
        distance = dijkstra(links, False, top, unweighted=True, min_only=True)
        return np.minimum(distance, links.shape[0]).astype(int)
    found = []
    for rung in ladders:
        step = np.clip(abs(rung[links.row] - rung[links.col]).max(initial=1), 1, LONGEST_STEP)
        step = max(min(step, rung.max() // 2), (rung.max() + 1) // SHARE, 1)
        found.append((rung.max() - rung) // step)
    return np.min(found, axis=0)


def _ladders(top: np.ndarray, levels: int) -> list[np.ndarray]:
    """If the `top` levels are the last rungs of some factors of a tensor product: for each of
    those, the rung of every level."""
    index, marked = np.arange(levels), np.isin(np.arange(levels), top)
    divisors = [d for d in range(1, levels + 1) if levels % d == 0]
    shapes = [(n, s) for n in divisors[1:] for s in divisors if levels % (n * s) == 0]
    found: list[np.ndarray] = []
    covered = np.zeros(levels, bool)
    for length, stride in shapes:  # the shortest ladders first, since they mark the most
        last = (rung := index // stride % length) == length - 1
        if marked[last].all() and not covered[last].all():
            found, covered = [*found, rung], covered | last
    return found if (covered == marked).all() else []
