"""The largest eigenvalue θ of a constant tilted Lindbladian.

Its evolution keeps matrices positive, so θ is real, and σ > θ exactly if (σ − L†)⁻¹ maps the
identity to a positive matrix (Schneider, 1965). That test keeps Newton's method in a bracket, and
proves that the eigenvalue which it finds is the largest.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..cpu.operations import first_largest
from ..equation.generator import Generator, Instant
from ..lanes import select
from .perron import expansion
from .solvers import STEADY_ERROR, resolvents

CLOSE = 1e-5  # of θ: a step this short is left to `expansion`, which squares it twice
ROUNDINGS = 100  # of the fastest rate, within which a shift cannot be told from θ
HELD_BACK = 1 / 64  # of each step, so that the iteration ends above θ
ITERATIONS = 400  # enough to halve a bracket through all magnitudes


class _Bracket(NamedTuple):
    low: Array
    high: Array
    shift: Array  # the next to be tried
    pin: Array  # 1 at the level that matters most
    done: Array


def largest_eigenvalue(generator: Generator, now: Instant, reached: Array) -> tuple[Array, ...]:
    """The series of θ among the elements that are `reached`, the products of its two eigenvectors,
    and whether it was found."""
    scheme: Any = generator.lanes.scheme
    eps, fixed = generator.lanes.effort.eps, lax.stop_gradient(now)
    ones = scheme.basis.populations(reached.astype(now.rates.dtype))
    speed = generator.tables.speed(now.rates)
    norm = generator.magnitude(fixed, jnp.ones_like(ones)).max(0) + speed
    levels = reached[np.flatnonzero(scheme.basis.diagonal)].T

    def is_positive(y: Array) -> Array:
        # In tr(Yρ) each coherence stands twice.
        Y = scheme.network.elements.matrix((y + scheme.basis.populations(y)).T)
        Y = jnp.where(levels[:, None] & levels[:, :, None], Y, jnp.eye(Y.shape[1], dtype=Y.dtype))
        return jnp.isfinite(lax.linalg.cholesky(Y)).all((1, 2))

    def iterate(carry: tuple[_Bracket, int]) -> tuple[_Bracket, int]:
        old, count = carry
        right, left = resolvents(generator, fixed, old.shift)
        x, y = right(ones), left(ones)
        above, size = is_positive(y), abs(y).max(0)
        low, high = jnp.where(above, old.low, old.shift), jnp.where(above, old.shift, old.high)
        # The Rayleigh quotient of x and y lies this far below the shift.
        step = generator.trace(x) / size / (y / size * x).sum(0)
        least = ROUNDINGS * eps * (speed + abs(old.shift))
        done = (above & (abs(step) <= CLOSE * abs(high) + 2 * least)) | (high - low <= 2 * least)
        shift = old.shift - step + HELD_BACK * abs(step) + least
        shift = jnp.where((low < shift) & (shift < high), shift, (low + high) / 2)
        pin = jnp.where(above, first_largest(jnp.where(ones > 0, y / size * x, -np.inf)), old.pin)
        return select(old.done, old, _Bracket(low, high, shift, pin, done)), count + 1

    start = _Bracket(-2 * norm, 2 * norm, 1.5 * norm, ones, ~jnp.isfinite(norm))
    repeat = generator.lanes.repeat
    found = repeat(lambda c: ~c[0].done & (c[1] < ITERATIONS), iterate, (start, 0))[0]
    traces = scheme.basis.populations(generator.growth(now), 0, generator.tables.counted.target)
    rho, weights = expansion(generator, now, traces, found.high, found.pin, speed, 0.0)
    # Near a double root the last steps may have left the eigenvalue.
    gap = abs(lax.stop_gradient(rho[0]) - found.high)
    kept = gap <= 10 * (CLOSE * abs(found.high) + ROUNDINGS * eps * speed)
    # At an exceptional point the two eigenvectors are orthogonal, and θ has no digits to spare.
    kept &= abs(lax.stop_gradient(weights)).sum(0) * eps < STEADY_ERROR[weights.dtype.name]
    return rho, weights, found.done & kept
