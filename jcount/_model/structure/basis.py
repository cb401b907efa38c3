"""What the entries of a state vector mean: probabilities, or the elements of a density matrix."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

PROBABILITY_TOLERANCE = 1e-6  # in the sum of the initial probabilities, which users round


class Basis:
    """One probability for each state."""

    signed = False  # whether entries of the state and of the generator may be negative

    def __init__(self, size: int) -> None:
        self.size = size

    def populations(self, x: Any, axis: int = 0, states: Any = None) -> Any:
        """`x` with zeros for all but its probabilities. `axis` runs over all states or `states`."""
        return x

    def trace(self, x: Any, axis: int = 0, states: Any = None) -> Any:
        """The total probability in `x`."""
        return self.populations(x, axis, states).sum(axis)

    def is_state(self, p: Array) -> Array:
        """Whether each column of `p` [state, …] is a distribution."""
        tolerance = PROBABILITY_TOLERANCE * (10 if p.dtype == "float32" else 1)
        positive = self.populations(p) >= -tolerance * self.signed
        return positive.all(0) & (abs(self.trace(p) - 1) <= tolerance)

    def clip(self, p: Array, axis: int = 0) -> Array:
        """Probabilities without the rounding that takes them below zero; their derivatives stay."""
        return p - lax.stop_gradient(self.populations(jnp.minimum(p, 0), axis))

    def start(self, index: Any) -> Array:
        """One of some states of which every state is a linear combination. A propagator's columns
        begin in them."""
        return 1.0 * (index[..., None] == np.arange(self.size))

    @property
    def starts(self) -> Any:
        """All of those, as rows."""
        return self.start(np.arange(self.size))

    def shares(self, x: Any, axis: int = 0) -> Any:
        """The coefficients of the `starts` in `x`. They sum to its trace."""
        return x

    def stacked(self, copies: int) -> "Basis":
        """That many copies in a row, with one more probability at each end."""
        return Basis(copies * self.size + 2)


class HermitianBasis(Basis):
    """Populations ρᵢᵢ, and the real and imaginary parts of coherences ρᵢⱼ. The two rows of `pair`
    hold, for each entry, the places of the populations of i and j."""

    signed = True

    def __init__(self, pair: np.ndarray) -> None:
        self.size, self.pair, self.diagonal = pair.shape[1], pair, pair[0] == pair[1]

    def populations(self, x: Any, axis: int = 0, states: Any = None) -> Any:
        kept: Any = self.diagonal
        if states is not None:
            kept = (kept if isinstance(states, np.ndarray) else jnp.asarray(kept))[states]
        return x * kept.reshape(-1, *[1] * (x.ndim - axis % x.ndim - 1))

    def bounds(self, p: Array) -> Array:
        """√(ρᵢᵢρⱼⱼ), which no coherence exceeds, and beside which its error is judged."""
        amplitudes = jnp.sqrt(abs(lax.stop_gradient(p)))
        return amplitudes[self.pair[0]] * amplitudes[self.pair[1]]

    def start(self, index: Any) -> Array:
        """A level, or an equal superposition of two. A coherence alone would have no trace."""
        pair = self.pair if isinstance(index, np.ndarray) else jnp.asarray(self.pair)
        one = super().start
        return (one(pair[:, index]).sum(0) + one(index) * ~self.diagonal) / 2

    def shares(self, x: Any, axis: int = 0) -> Any:
        x, off = jnp.moveaxis(x, axis, 0), np.flatnonzero(~self.diagonal)
        for places in (off, *self.pair[:, off]):
            x = x.at[places].add(x[off] if places is off else -x[off] / 2)
        return jnp.moveaxis(x, 0, axis)

    def stacked(self, copies: int) -> "Basis":
        inner = (1 + self.pair[:, None] + self.size * np.arange(copies)[:, None]).reshape(2, -1)
        return HermitianBasis(
            np.pad(inner, ((0, 0), (1, 1)), constant_values=(0, inner.shape[1] + 1))
        )
