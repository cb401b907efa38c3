"""What a model's counters add along a trace of its levels."""

import jax.numpy as jnp
import numpy as np

from ...._model.levels import WATCHED, Levels
from ...._model.model import Model
from ...._model.terms.term import Timing
from ..rows import reals


class Counters:
    """The weights of the counters `names`, as functions of the levels that a trace holds.

    With `levels` None each state is its own level. Where the detector errs, a state lends its
    weights to its likeliest level.
    """

    def __init__(self, model: Model, levels: Levels | None, names: list[str | None]) -> None:
        model.require_classical("A trace of states", WATCHED)
        network, self.model, self.levels = model.scheme.network, model, levels
        if network.weights.timing != Timing.CONSTANT:
            raise ValueError(
                "The model's weights depend on time, so the states alone do not give the count. "
                "Work out each jump's weight and use from_events(times, windows, weights=…)."
            )
        self.labels = model.scheme.states.names if levels is None else levels.labels
        self.level = np.arange(len(self.labels))
        if levels is not None:
            self.level = np.asarray(levels.matrix(model)).argmax(0)
        self.jumps = np.flatnonzero(network.rate.scale != 0)  # the others explain nothing
        self.ends = self.level[network.source[self.jumps]], self.level[network.target[self.jumps]]
        self.pairs, first, inverse = np.unique(
            self._code(*self.ends), return_index=True, return_inverse=True
        )
        self.at_change, self.in_level = {}, {}
        for name in names:
            at_jump, in_state = self._weights(name)
            self._check_jumps(name, at_jump[self.jumps], first[inverse])
            self.at_change[name] = np.append(at_jump[self.jumps[first]], [0])
            self.in_level[name] = self._by_level(name, in_state)

    def _code(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        return before.astype(np.int64) * len(self.labels) + after

    def _weights(self, name: str | None) -> tuple[np.ndarray, np.ndarray]:
        """What the counter adds at each jump, and per unit time in each state."""
        network = self.model.scheme.network
        channels = np.asarray(network.weights(jnp.asarray(0.0), self.model.scope), float)
        found = []
        sizes = network.source.size, self.level.size
        for tally, size in zip((network.counted, network.dwells), sizes, strict=True):
            mine = tally.counter == network.counters.index(str(name))
            weight = reals(channels[tally.weight.channel] * tally.weight.scale, "A weight")
            found.append(np.bincount(tally.owner[mine], weight[mine], size))
        return found[0], found[1]

    def _check_jumps(self, name: str | None, weights: np.ndarray, twin: np.ndarray) -> None:
        def describe(i: np.integer) -> str:
            return self.model.scheme.jump_name(int(self.jumps[i]))

        for i in np.flatnonzero((self.ends[0] == self.ends[1]) & (weights != 0)):
            raise ValueError(
                f"The counter {name!r} counts {describe(i)}, which leaves no mark in the trace. "
                "Use from_events on the times of those jumps."
            )
        for i in np.flatnonzero(weights != weights[twin]):
            raise ValueError(
                f"The counter {name!r} weighs {describe(twin[i])} and {describe(i)} differently, "
                "but the trace cannot tell them apart. Count both alike, or use from_events."
            )

    def _by_level(self, name: str | None, in_state: np.ndarray) -> np.ndarray:
        found = np.zeros(len(self.labels))
        found[self.level] = in_state
        for level in self.level[found[self.level] != in_state]:
            raise ValueError(
                f"The counter {name!r} weighs the time in the states of the level "
                f"{self.labels[level]!r} differently, but the trace cannot tell them apart. "
                "Give all of them the same Dwell."
            )
        return found

    def explains(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Whether a single jump leads from each level `before` to the one `after`."""
        return np.isin(self._code(before, after), self.pairs)

    def allows(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Whether any number of jumps does, or an error of the detector."""
        from scipy.sparse import csgraph, csr_array

        if self.levels is not None and not self.levels.certain:
            return np.ones(before.shape, bool)
        graph = csr_array((np.ones(self.jumps.size), self.ends), (len(self.labels),) * 2)
        allowed = self.explains(before, after)
        for level in np.unique(before[~allowed]):
            reached = csgraph.breadth_first_order(graph, level, return_predecessors=False)
            allowed[before == level] = np.isin(after[before == level], reached)
        return allowed

    def of_changes(self, name: str | None, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The weight of each change of level. One that no single jump explains has none."""
        place = np.searchsorted(self.pairs, self._code(before, after))
        return self.at_change[name][np.where(self.explains(before, after), place, -1)]
