"""What the entries of a state vector mean: probabilities, or the elements of a density matrix."""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Numbers

X = TypeVar("X", Array, np.ndarray)

PROBABILITY_TOLERANCE = 1e-6  # in the sum of the initial probabilities, which users round


class Basis:
    """One probability for each state."""

    signed = False  # whether entries of the state and of the generator may be negative
    below_zero = 0.0  # tolerances by which a given probability may be negative
    graph_proves_uniqueness = True  # each closed class of the jumps has one steady state
    exponential_size = 24  # the most states for which squaring beats stepping
    column_work = 1  # on the steps that each column of a propagator takes
    interference = 0  # typical roundings in such a column, from terms that cancel
    mixing = 2.0  # the power of 1/ε in turns of a propagator, within which a start is forgotten

    def __init__(self, size: int) -> None:
        self.size = size

    def populations(self, x: X, axis: int = 0, states: "Numbers | None" = None) -> X:
        """`x` with zeros for all but its probabilities. `axis` runs over all states or `states`."""
        return x

    def trace(self, x: X, axis: int = 0, states: "Numbers | None" = None) -> X:
        """The total probability in `x`."""
        return self.populations(x, axis, states).sum(axis)

    def escapes(self, stays: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, int]:
        """The jumps whose rates sum to minus the generator's diagonal, and their sign in it."""
        return moves, 1

    def links(self, rates: Array) -> Array:
        """Which jumps can happen. Rounding may take a rate of 0 below zero."""
        return rates > 0

    def is_state(self, p: Array) -> Array:
        """Whether each column of `p` [state, …] is a distribution."""
        tolerance = PROBABILITY_TOLERANCE * (10 if p.dtype == "float32" else 1)
        positive = self.populations(p) >= -tolerance * self.below_zero
        return positive.all(0) & (abs(self.trace(p) - 1) <= tolerance)

    def clip(self, p: Array, axis: int = 0) -> Array:
        """Probabilities without the rounding that takes them below zero; their derivatives stay."""
        return p - lax.stop_gradient(self.populations(jnp.minimum(p, 0), axis))

    def start(self, index: X) -> X:
        """One of some states of which every state is a linear combination. A propagator's columns
        begin in them."""
        return 1.0 * (index[..., None] == np.arange(self.size))

    @property
    def starts(self) -> np.ndarray:
        """All of those, as rows."""
        return self.start(np.arange(self.size))

    def shares(self, x: Array, axis: int = 0) -> Array:
        """The coefficients of the `starts` in `x`. They sum to its trace."""
        return x

    def stacked(self, copies: int) -> "Basis":
        """That many copies in a row, with one more probability at each end."""
        return Basis(copies * self.size + 2)


class HermitianBasis(Basis):
    """Populations ρᵢᵢ, and the real and imaginary parts of coherences ρᵢⱼ. The two rows of `pair`
    hold, for each entry, the places of the populations of i and j."""

    signed = True
    below_zero = 1.0  # a matrix that is rotated rounds its populations
    graph_proves_uniqueness = False  # a dark state is a superposition, which no jump shows
    exponential_size = 40  # steps must follow each oscillation
    column_work = 2  # its tolerance is tighter
    interference = 4  # it begins in a superposition
    mixing = 0.65  # after which rounding itself would join dark states

    def __init__(self, pair: np.ndarray) -> None:
        self.size, self.pair, self.diagonal = pair.shape[1], pair, pair[0] == pair[1]

    def populations(self, x: X, axis: int = 0, states: "Numbers | None" = None) -> X:
        kept: Numbers = self.diagonal
        if states is not None:
            kept = (kept if isinstance(states, np.ndarray) else jnp.asarray(kept))[states]
        return x * kept.reshape(-1, *[1] * (x.ndim - axis % x.ndim - 1))

    def escapes(self, stays: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, int]:
        """The network lists the diagonal itself."""
        return stays, -1

    def links(self, rates: Array) -> Array:
        return abs(rates) > 0

    def bounds(self, p: Array) -> Array:
        """√(ρᵢᵢρⱼⱼ), which no coherence exceeds, and beside which its error is judged."""
        amplitudes = jnp.sqrt(abs(lax.stop_gradient(p)))
        return amplitudes[self.pair[0]] * amplitudes[self.pair[1]]

    def start(self, index: X) -> X:
        """A level, or an equal superposition of two. A coherence alone would have no trace."""
        pair = self.pair if isinstance(index, np.ndarray) else jnp.asarray(self.pair)
        one = super().start
        return (one(pair[:, index]).sum(0) + one(index) * ~self.diagonal) / 2

    def shares(self, x: Array, axis: int = 0) -> Array:
        x, off = jnp.moveaxis(x, axis, 0), np.flatnonzero(~self.diagonal)
        for places in (off, *self.pair[:, off]):
            x = x.at[places].add(x[off] if places is off else -x[off] / 2)
        return jnp.moveaxis(x, 0, axis)

    def stacked(self, copies: int) -> "Basis":
        inner = (1 + self.pair[:, None] + self.size * np.arange(copies)[:, None]).reshape(2, -1)
        return HermitianBasis(
            np.pad(inner, ((0, 0), (1, 1)), constant_values=(0, inner.shape[1] + 1))
        )
