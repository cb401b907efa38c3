"""Longest paths through the jumps that can happen, by Bellman and Ford's relaxation.

They answer exactly what no size of a number can: which states are ever reached, and whether a
count can grow without bound.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Numbers, Real
from ..equation.generator import Generator

CYCLE_ROUNDINGS = 1000  # of its weights, within which a cycle adds nothing to the count


class Paths:
    """The jumps whose `rates` [channel, lane] are positive."""

    def __init__(self, generator: Generator, rates: Array) -> None:
        self.size, self.scheme = generator.size, generator.lanes.scheme
        self.rates = lax.stop_gradient(rates)
        self.source, self.target, weighed = generator.tables.entries(self.rates)
        self.open = generator.basis.links(weighed)

    def reached(self, start: Array | None) -> Array:
        """Which states can follow the probabilities `start`, or with None lie in a closed class."""
        index = jnp.arange(self.size, dtype=self.rates.dtype)[:, None] + 0 * self.open[0]
        joined = (self.rates > 0).all(0) & self.scheme.graph.is_irreducible
        if start is None:
            # The state whose last descendant comes first is reached again from all of them.
            last = jnp.where(joined, 0, index)
            last, _ = self._relax(last, 0, self.target, self.source)
            start = index == last.min(0)
        marks = jnp.where(joined | (start != 0), 0 * index, -np.inf)
        return self._relax(marks, 0, self.source, self.target)[0] == 0

    def unbounded(self, w: Numbers, reached: Array) -> Array:
        """Whether the counted weights `w` have a positive sum around a cycle that is `reached`."""
        w = w - CYCLE_ROUNDINGS * float(jnp.finfo(self.rates.dtype).eps) * jnp.abs(w)
        lengths = jnp.pad(lax.stop_gradient(w), ((0, len(self.source) - len(w)), (0, 0)))
        marks = jnp.where(reached, jnp.zeros((), self.rates.dtype), -np.inf)
        return self._relax(marks, lengths, self.source, self.target)[1]

    def _relax(
        self, first: Array, lengths: Real, source: Array, target: Array
    ) -> tuple[Array, Array]:
        """The most that a path brings to each state, and whether that has no limit."""
        lengths = jnp.where(self.open, lengths, -np.inf).astype(first.dtype)

        def sweep(carry: tuple) -> tuple:
            old, _, _, count = carry
            new = old.at[target].max(old[source] + lengths)
            growing = (new > old).any(0)
            # If every state has gained, each path can be extended backwards for ever.
            cycle = (count >= self.size) | ((new > first) | (new == -np.inf)).all(0)
            return new, growing, growing & cycle, count + 1

        going = jnp.ones(first.shape[1], bool)
        end = lax.while_loop(lambda c: (c[1] & ~c[2]).any(), sweep, (first, going, ~going, 0))
        return end[0], end[2]
