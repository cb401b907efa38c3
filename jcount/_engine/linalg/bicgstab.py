"""Van der Vorst's BiCGStab, for models too large to factorise."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Real
from ..._jax.tuning.barrier import stored
from ..lanes import select

RESTART = 1000  # iterations, after which the true residual is taken
RESTART_COST = 100  # counted for each restart, so that repeated breakdowns reach the limit
ROUNDINGS = 8  # of x, below which no residual can fall


def solve(matvec: Callable[[Array], Array], b: Array, rtol: Real, limit: int) -> Array:
    """The x with `matvec(x) = b` in each lane, or NaN where it was not found."""
    iterate = functools.partial(restarted, rtol=rtol, limit=limit)
    return lax.custom_linear_solve(matvec, b, iterate, iterate)


def ripple(size: int, dtype: np.dtype, seed: int = 0) -> Array:
    """A column of numbers that look random between −1/2 and 1/2, from a hash of their index."""
    x = jnp.arange(size, dtype=jnp.uint32)[:, None] + np.uint32(1 + seed * size)
    for _ in range(3):
        x = (x ^ (x >> 15)) * np.uint32(0x9E3779B1)  # 2³² over the golden ratio
    return x.astype(dtype) / 2.0**32 - 0.5


def _dot(a: Array, b: Array) -> Array:
    return (a.conj() * b).sum(0)


def _ratio(a: Array, b: Array) -> Array:
    return jnp.where(b == 0, 0, a / jnp.where(b == 0, 1, b))


def restarted(matvec: Callable[[Array], Array], b: Array, rtol: Real, limit: int) -> Array:
    """The recurrence's residual drifts from the true one, which therefore has the last word."""
    size = abs(b).max(0)
    b = _ratio(b, size)
    norm = _dot(b, b).real
    noise = float(ROUNDINGS * jnp.finfo(size.dtype).eps) ** 2

    def unsolved(carry: tuple) -> Array:
        x, r, _ = carry
        return _dot(r, r).real > jnp.maximum(rtol**2 * norm, noise * _dot(x, x).real)

    def refine(carry: tuple) -> tuple:  # to half the tolerance, which leaves room for that drift
        x, r, spent = carry
        step, used = _bicgstab(matvec, jnp.where(unsolved(carry), r, 0), rtol**2 * norm / 4)
        return x + step, b - matvec(x + step), spent + used + RESTART_COST

    carry = jnp.zeros_like(b), b, 0
    carry = lax.while_loop(lambda c: unsolved(c).any() & (c[2] < limit), refine, carry)
    return jnp.where(unsolved(carry), np.nan, carry[0] * size)


def _bicgstab(matvec: Callable[[Array], Array], b: Array, goal: Array) -> tuple[Array, Array | int]:
    # A sparse b would be a poor shadow residual: it soon stands at right angles to the others.
    noise = ripple(len(b), goal.dtype, 1) * jnp.sqrt(_dot(b, b).real / len(b))
    shadow = stored(b + noise.astype(b.dtype))

    def step(carry: tuple) -> tuple:
        (x, r, p, rho, norm), count = carry
        v = stored(matvec(p))
        alpha = jnp.where(norm > goal, _ratio(rho, _dot(shadow, v)), 0)
        s = stored(r - alpha * v)
        t = stored(matvec(s))
        omega = jnp.where(norm > goal, _ratio(_dot(t, s), _dot(t, t)), 0)
        x, r = x + alpha * p + omega * s, stored(s - omega * t)
        new = _dot(shadow, r)
        p = r + _ratio(new * alpha, rho * omega) * (p - omega * v)
        return (x, r, p, *select(norm > goal, (new, _dot(r, r).real), (rho, norm))), count + 1

    start = jnp.zeros_like(b), b, b, _dot(shadow, b), _dot(b, b).real
    end = lax.while_loop(lambda c: (c[0][-1] > goal).any() & (c[1] < RESTART), step, (start, 0))
    return end[0][0], end[1]
