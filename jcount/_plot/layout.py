"""Where a graph's states and arrows go. Places are complex numbers, in inches."""

import itertools

import numpy as np

ALONG = np.linspace(0, 1, 101)  # the points of an arrow
SPACING = 0.26  # of the bends of parallel arrows, which leaves room for a line of text


def circle(n: int, ends: np.ndarray) -> np.ndarray:
    """The states on a circle, in an order with few crossings of the jumps, and then short ones."""
    from scipy.sparse.csgraph import depth_first_order

    joined = np.zeros((n, n))
    joined[*ends.T] = 1
    pairs = np.argwhere(np.triu(joined + joined.T, 1))

    def cost(order: list[int]) -> tuple[int, int]:
        a, b = np.sort(np.argsort(order)[pairs]).T
        crossings = (a[:, None] < a) & (a < b[:, None]) & (b[:, None] < b)
        return crossings.sum(), np.minimum(b - a, n - b + a).sum()

    walks: list = [[], *(depth_first_order(joined, i, False, False) for i in range(n))]
    order, before = min((list(dict.fromkeys([*w, *range(n)])) for w in walks), key=cost), None
    while before != (before := order):
        for i, j in itertools.combinations(range(n + 1), 2):  # reverse or rotate each stretch
            part = order[i:j]
            parts = part, part[::-1], part[1:] + part[:1], part[-1:] + part[:-1]
            order = min((order[:i] + other + order[j:] for other in parts), key=cost)
    radius = (n > 1) * np.clip(0.8 / np.sin(np.pi / n), 1.6 if n > 3 else 1.4, 4)
    return -radius * np.exp(-2j * np.pi * (np.argsort(order) + 0.5 * (n > 2)) / n)


def route(places: np.ndarray, ends: np.ndarray, jump: int) -> np.ndarray:
    """Points along the arrow of a jump. Those that join the same states lie side by side."""
    alike = (np.sort(ends) == np.sort(ends[jump])).all(1)
    (a, b), rank, count, u = places[ends[jump]], alike[:jump].sum(), alike.sum(), ALONG
    if a == b:
        outward = a / abs(a) if len(places) > 2 else 1j
        turn = np.copysign(np.pi, -a.real) * rank / max(count - 1, 1)  # from above to below
        turn = turn if len(places) < 3 else 1.4 * (rank - (count - 1) / 2)
        return a + outward * np.exp(1j * turn) * u * (1 - u) * (2.8 + 3j * (1 - 2 * u))
    normal = 1j * (b - a) * (1 if ends[jump, 0] < ends[jump, 1] else -1)
    normal *= -1 if (normal.conjugate() * (a + b)).real < -1e-9 else 1
    # Along the rim there is more room outside the circle than in it.
    rim = len(places) > 2 and abs(b - a) < 1.01 * np.sort(abs(places - a))[1]
    bend = SPACING * (rank - min((count - 1) / 2, 0.5 if rim else np.inf))
    return a + (b - a) * u + 2 * bend * normal * u * (1 - u)
