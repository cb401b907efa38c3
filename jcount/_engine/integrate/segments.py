"""Rough integrals over time that miss no pulse, since they take one sample from every segment."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ..equation.generator import Instant
from ..equation.rate_scales import RateScales

PARTS = 8  # of the span, which is the longest that one sample stands for
SAMPLE = 0.47  # the part of its segment at which it lies: off the middle, where drives may vanish


def accumulate(
    scales: RateScales, term: Callable[[Instant, Array, Array], Array], total: Array, active: Array
) -> Array:
    """`total` plus `term(now, left, right)` for each segment of the span, or of its last period."""
    start, stop = lax.stop_gradient((scales.start, scales.start + scales.span))
    if scales.period is not None:
        last = jnp.maximum(start, stop - lax.stop_gradient(scales.period))
        start = jnp.where(scales.cyclic, last, start)

    def add(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total, left = carry
        right = scales.breakpoints.end(left, jnp.minimum(left + (stop - start) / PARTS, stop))
        now = scales.generator.instant(left + SAMPLE * (right - left))
        total += jnp.where(left < stop, term(*lax.stop_gradient((now, left, right))), 0)
        return lax.stop_gradient((total, jnp.where(right > left, right, stop)))

    first = total, jnp.where(active, start, stop)
    return scales.lanes.repeat(lambda carry: carry[1] < stop, add, first)[0]
