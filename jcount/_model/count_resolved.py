"""A model that remembers its count, for questions about when the count gets somewhere."""

import copy
import functools

import numpy as np
from jax import Array

from .._digest import digest
from .model import Model
from .structure.graph import Graph
from .structure.network import Scaled, Tally
from .structure.scheme import Scheme
from .structure.states import States
from .terms.term import ONE, Stack


class CountResolved(Scheme):
    """A copy of the states for each count from −`depth` to `goal` − 1.

    State 0 takes what falls below, and the last state what reaches the goal. Between them lie the
    copies, from the lowest count up. The rates are the original's own terms.
    """

    def __init__(self, base: Scheme, steps: np.ndarray, goal: int, depth: int) -> None:
        vars(self).update(vars(base))
        self.base, n, levels = base, len(base.states), depth + goal
        self.network = network = copy.copy(base.network)
        level, self.origin = np.divmod(np.arange(levels * steps.size), steps.size)
        landing = 1 + (level + steps[self.origin]) * n + network.target[self.origin]
        self.zero, size = 1 + depth * n, levels * n + 2
        network.source = (1 + level * n + network.source[self.origin]).astype(np.int32)
        network.target = np.clip(landing, 0, size - 1).astype(np.int32)
        network.rate = Scaled(*(part[self.origin] for part in network.rate))
        self.basis = base.basis.stacked(levels)
        if network.signed:  # the two ends hold a probability, and no coherence
            inner = (landing > 0) & (landing < size - 1)
            kept = (
                inner | base.basis.populations(np.ones(n, bool))[base.network.target[self.origin]]
            )
            network.rate = network.rate._replace(scale=network.rate.scale * kept)
        self.crossing = np.flatnonzero(network.target == size - 1)
        none = np.zeros(0, np.int32)
        network.counted = network.dwells = Tally(none, none, Scaled(none, np.zeros(0)))
        network.weights, network.signal = Stack([ONE]), None
        self.timing = network.rates.timing
        self.states = States([(size - 1,)], None)
        self.graph = Graph(network, size)
        self.key = digest(base.key, steps, goal, depth)

    @property
    def is_quantum(self) -> bool:  # type: ignore[override]
        return self.base.is_quantum

    def allows_rates(self, rates: Array, peak: Array) -> Array:
        return self.base.allows_rates(rates, peak)

    def jump_name(self, jump: int) -> str:
        return self.base.jump_name(int(self.origin[jump]))


@functools.lru_cache(maxsize=8)
def _cached(base: Scheme, steps: bytes, goal: int, depth: int) -> CountResolved:
    return CountResolved(base, np.frombuffer(steps, np.int64), goal, depth)


def count_resolved(model: Model, steps: np.ndarray, goal: int, depth: int) -> Model:
    """`model` with its count in the state. Each jump adds its entry of `steps`."""
    return model.changed(
        scheme=_cached(model.scheme, steps.astype(np.int64).tobytes(), goal, depth)
    )
