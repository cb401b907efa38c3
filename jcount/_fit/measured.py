"""Cumulants of what an instrument saw of a trace, at its sampling times.

A sampled trace is a Markov chain on the pairs (level, state). One step of it has the matrix
M(s) = E P exp(s W), with the propagator P, the probabilities E of the levels and the weights W of
the changes of level. The count in m steps has the generating function Σ M(s)ᵐ p.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _memory
from .._data.moments.measurement import Sampling
from .._engine import Effort
from .._likelihood.propagation import Context
from .._model.levels import Levels
from .._model.model import Model
from .._model.terms.term import Timing
from .._statistics import conversions

# Squarings. A record holds at least ten windows, so one of 2²⁸ samples would not fit in memory.
BITS = 28


class Tilted(NamedTuple):
    """exp(K(s)) × a matrix, by their derivatives in s: [order] and [order, to, from].

    With the growth kept in K, the matrix stays of order 1, and no digits are lost in turning the
    moments of a long window into its cumulants.
    """

    K: Array
    matrix: Array

    def after(self, first: "Tilted", p: Array) -> "Tilted":
        """The product with `first`, scaled so that it keeps the sum of `p` at 1."""
        orders = np.arange(len(self.K))
        binomials = np.array([[math.comb(k, j) for j in orders] for k in orders], float)
        rest = np.maximum(orders[:, None] - orders, 0)
        matrix = jnp.einsum("kj,kjab,jbc->kac", binomials, self.matrix[rest], first.matrix)
        growth = conversions.logarithm(matrix.sum(1) @ p)
        inverse = conversions.exponentiate(-growth)
        matrix = jnp.tensordot(binomials * inverse[rest], matrix, 1)
        return Tilted(self.K + first.K + growth, matrix)

    @classmethod
    def untilted(cls, matrix: Array, order: int) -> "Tilted":
        return cls(jnp.zeros(order + 1), jnp.zeros((order + 1, *matrix.shape)).at[0].set(matrix))


@jax.jit
def _cumulants(propagators: Array, seen: Array, p: Array, powers: Array, cycles: Array) -> Array:
    """[window, order], for windows of so many `cycles` of all the `propagators`.

    `seen` is E, and `powers` holds Wᵏ, the derivatives of exp(s W).
    """
    order = len(powers) - 1

    def advance(product: Tilted, propagator: Array) -> tuple[Tilted, None]:
        step = Tilted(jnp.zeros(order + 1), seen[:, None] * propagator * powers)
        return step.after(product, p), None

    def double(carry: tuple[Tilted, Tilted], bit: Array) -> tuple[tuple[Tilted, Tilted], None]:
        power, windows = carry

        def extend(window: Tilted, chosen: Array) -> Tilted:
            longer = power.after(window, jnp.ones(1))
            return jax.tree.map(lambda new, old: jnp.where(chosen, new, old), longer, window)

        return (power.after(power, p), jax.vmap(extend)(windows, (cycles >> bit) & 1)), None

    cycle, _ = lax.scan(advance, Tilted.untilted(jnp.eye(len(p)), order), propagators)
    empty = jax.vmap(lambda _: Tilted.untilted(p[:, None], order))(cycles)
    (_, windows), _ = lax.scan(double, (cycle, empty), jnp.arange(BITS))
    return windows.K


def sampled_cumulants(
    model: Model, sampling: Sampling, ts: Any, order: int, names: Sequence[str], effort: Effort
) -> Array:
    """[counter, window, order] for windows of the lengths `ts`."""
    levels = Levels.of(model, sampling.levels)
    level, state = np.nonzero(levels.support(model))
    seen = jnp.asarray(levels.matrix(model))[level, state]
    cycle = 1 if model.scheme.timing == Timing.CONSTANT else sampling.cycle or 1
    advice = "Use a lower order, or Record.from_samples."
    _memory.require(8.0 * state.size**2 * (cycle + len(names) * (order + 1) ** 2), advice)
    context = Context(model, effort)
    steps = context.free(jnp.arange(cycle) * sampling.dt, jnp.full(cycle, sampling.dt))
    p, propagators = context.start(), (steps.matrix * jnp.exp(steps.log)).T  # [step, to, from]
    label = np.array([sampling.labels.index(name) for name in levels.labels])[level]
    chosen = np.array([sampling.counters.index(name) for name in names])
    weights = sampling.weights[chosen][:, label[None, :], label[:, None]]
    return jax.vmap(_cumulants, (None, None, None, 0, None))(
        propagators[:, state[:, None], state],
        seen,
        seen * p[state],
        jnp.stack([weights**k for k in range(order + 1)], axis=1),
        jnp.rint(ts / (cycle * sampling.dt)).astype(int),
    )


def mismatch(model: Model, sampling: Sampling) -> str | None:
    """Why the sampled process of this model cannot stand for the trace, or None if it can."""
    if sampling.levels is None:
        labels = model.scheme.states.names if model.levels is None else model.levels.labels
        if len(labels) != len(sampling.labels) or set(labels) != set(sampling.labels):
            return "other states"
    if model.scheme.timing != Timing.CONSTANT and sampling.cycle is None:
        return "constant rates"
    return None
