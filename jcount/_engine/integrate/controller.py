"""The step size controller: how long a step is, and whether it is accepted."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Real
from ..._jax.tuning.barrier import stored
from ..equation.rate_scales import RateScales

FIRST = 0.7  # the first step times the characteristic rate, which order 8 can usually take
SAFETY, FACTOR_MIN, FACTOR_MAX = 0.9, 0.2, 6.0  # on the next step, about as in Hairer's DOP853
STRETCH = 1.05  # by which a step may grow to reach the end, and so save a tiny one
SHORTEST = 8  # roundings of u: a shorter step would not tell its stages apart
AT_ZERO = 0.9  # the power of the least float that is the shortest step at u = 0
SKIPPED_JUMPS = {"float64": 1e-6, "float32": 1.2e-4}  # in the shortest step: too few to show
PER_RUN, PER_PERIOD = 128, 32  # the fewest steps, for rates that may hide a pulse


class Trial(NamedTuple):
    """A step of the duration `h` that ends at the part `u` of its segment."""

    u: Array
    h: Array
    last: Array  # it ends the segment
    shortest: Array  # it cannot shrink


def trial(h: Array, u: Array, length: Array, active: Array) -> Trial:
    """A step of about `h`, from the part `u` of a segment of this `length`."""
    wanted, info = h / length, np.finfo(u.dtype)
    least = SHORTEST * float(info.eps) * u + float(info.tiny) ** AT_ZERO
    # Two equal steps at the end cost no more than a long and a short one, and err less.
    part = jnp.where(2 * wanted > 1 - u, jnp.minimum(wanted, (1 - u) / 2), wanted)
    last = ~(STRETCH * jnp.maximum(wanted, least) < 1 - u)
    end = stored(jnp.where(active, jnp.where(last, 1, u + jnp.maximum(part, least)), u))
    return Trial(end, (end - u) * length, last, wanted <= least)


def accept(step: Trial, ratio: Array, traffic: Array, active: Array) -> tuple[Array, Array]:
    """The lanes that accept the step, by its ratio of error to allowance, and those that stall.

    The shortest step passes over an undeclared jump in a rate, if its counted `traffic` is small.
    """
    stuck = step.shortest & (ratio > 1)
    harmless = jnp.isfinite(ratio) & (traffic < SKIPPED_JUMPS[ratio.dtype.name])
    return stored(active & ((ratio <= 1) | (stuck & harmless))), active & stuck & ~harmless


def next_size(step: Trial, accepted: Array, factor: Array, h: Array) -> Array:
    """The size after `h`. A step that was cut short by the end of its segment does not lower it."""
    size = step.h * jnp.clip(SAFETY * factor, FACTOR_MIN, FACTOR_MAX)
    return stored(jnp.where(accepted & step.last, jnp.maximum(h, size), size))


def longest(scales: RateScales, stop: Array) -> Real:
    """A rate that cannot be bounded may hide a pulse, which a long step would pass over."""
    if scales.lanes.effort.max_step is not None or not scales.form.opaque:
        return scales.lanes.effort.max_step or np.inf
    h = (stop - scales.start) / PER_RUN
    if scales.period is not None:
        cycle = jnp.minimum(stop - scales.start, scales.period)
        h = jnp.where(scales.cyclic, cycle / PER_PERIOD, h)
    return lax.stop_gradient(jnp.where(h > 0, h, np.inf))
