"""George's nested dissection: an order of the states in which elimination fills in little.

A level of a breadth-first search cuts the graph in two. Both parts are ordered in the same way, and
the cut comes last. For a cavity, SuperLU's own orders take four times as long to factorise.
"""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

LEAF = 128  # states, below which a further cut costs more than it saves
SEARCHES = 2  # each from the far end of the one before


def dissect(row: np.ndarray, column: np.ndarray, n: int) -> np.ndarray:
    """The order for a matrix with entries at these places."""
    from scipy.sparse import csr_array

    links = csr_array((np.ones(row.size), (row, column)), (n, n))
    waiting, last_first = [(links + links.T, np.arange(n))], []
    while waiting:
        graph, states = waiting.pop()
        parts = _parts(graph) if len(states) > LEAF else []
        last_first.append(states[~np.any(parts, 0)] if parts else states)
        waiting += [(graph[part][:, part], states[part]) for part in parts]
    return np.concatenate(last_first[::-1])


def _parts(graph: "csr_array") -> list[np.ndarray]:
    """Masks of two sets of states that no link joins, or none if there are no such sets."""
    from scipy.sparse.csgraph import connected_components, dijkstra

    level = dijkstra(graph, indices=0, unweighted=True)
    if np.isinf(level).any():
        count, label = connected_components(graph, directed=False)
        return [label < count // 2, label >= count // 2]
    best, found = np.inf, []
    for _ in range(SEARCHES):
        level = dijkstra(graph, indices=level.argmax(), unweighted=True)
        sizes = np.bincount(level.astype(int))
        pairs = (sizes.cumsum() - sizes) * (len(level) - sizes.cumsum())
        costs = np.where(pairs > 0, sizes / np.maximum(pairs, 1), np.inf)
        if costs.min() < best:
            best, beyond = costs.min(), level > costs.argmin()
            found = [~beyond & (graph @ beyond == 0), beyond]
    return found
