"""The tilted distribution φ = e^K ψ, as series in the counting field.

With Σψ = 1 the coefficients of K are the cumulants, free of the cancellation that comes with
computing them from moments. For a complex field Σφ may vanish. K is then only a scale.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from . import series


class State(NamedTuple):
    K: Array  # [order, lane]
    psi: Array  # [order, state, lane]

    @classmethod
    def of(cls, probabilities: Array, length: int) -> "State":
        """Nothing counted yet."""
        psi = series.constant(probabilities, length)
        return cls(jnp.zeros_like(psi[:, 0]), psi)

    def afresh(self) -> "State":
        """The same ψ, with the count set back to zero."""
        return State(jnp.zeros_like(self.K), self.psi)


def normalise(state: State, tilted: bool, excess: Array | None = None) -> State:
    """Move Σψ into K. `excess` is Σψ₀ − 1, if it is known better than that sum."""
    K, psi = state
    mass = psi.sum(1)
    scale = mass[0]
    if jnp.iscomplexobj(psi):
        size = lax.stop_gradient(abs(psi[0]).sum(0))
        sound = abs(scale) > 0.1 * size
        scale = jnp.where(sound, scale, size)
        excess = None if excess is None else jnp.where(sound, excess, 1)
        psi = psi / scale
    else:
        K, psi = K + series.log(mass), series.quotient(psi, mass[:, None])
    if not tilted:
        return State(K, psi)
    growth = jnp.log(scale)
    if excess is not None:
        near = abs(excess) < 0.5
        growth = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0)), growth)
    return State(series.with_first(K, K[0] + growth), psi)
