"""What the pattern of a model's jumps says, whatever their rates."""

import functools
from typing import TYPE_CHECKING

import numpy as np

from .network import Network

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class Graph:
    """The states, joined by the jumps that can happen."""

    def __init__(self, network: Network, size: int) -> None:
        self.network, self.size = network, size

    def _edges(
        self, possible: np.ndarray | bool = True
    ) -> tuple[np.ndarray, np.ndarray, "csr_matrix"]:
        from scipy.sparse import csr_matrix  # a slow import, which most calls never need

        network = self.network
        keep = possible & (network.rate.scale != 0) & (network.source != network.target)
        ends = network.source[keep], network.target[keep]
        return *ends, csr_matrix((np.ones(keep.sum(), bool), ends), (self.size, self.size))

    def closed(self, possible: np.ndarray | bool = True) -> np.ndarray:
        """One state of each class that the `possible` jumps never leave."""
        from scipy.sparse.csgraph import connected_components

        source, target, matrix = self._edges(possible)
        _, label = connected_components(matrix, connection="strong")
        labels, members = np.unique(label, return_index=True)
        return np.sort(members[~np.isin(labels, label[source][label[source] != label[target]])])

    @functools.cached_property
    def closed_classes(self) -> np.ndarray:
        """One state of each closed class, if every jump has a positive rate."""
        return self.closed()

    @functools.cached_property
    def is_irreducible(self) -> bool:
        """Whether every state then leads to every other."""
        from scipy.sparse.csgraph import connected_components

        return bool(connected_components(self._edges()[2], connection="strong")[0] == 1)

    @functools.cached_property
    def band(self) -> tuple[np.ndarray, int]:
        """An order of the states, and the most places that a jump then spans."""
        given = np.arange(self.size, dtype=np.int32)
        if self.size <= 4:
            return given, max(self.size - 1, 1)
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        source, target, matrix = self._edges()
        if (signal := self.network.signal) is not None:
            source, target = np.append(source, signal.source), np.append(target, signal.target)
            matrix = type(matrix)((np.ones(source.size, bool), (source, target)), matrix.shape)

        def width(order: np.ndarray) -> int:
            place = np.argsort(order)
            return int(np.abs(place[source] - place[target]).max(initial=1))

        found = [(order, width(order)) for order in (given, reverse_cuthill_mckee(matrix))]
        return min(found, key=lambda pair: pair[1])
