"""The times at which the rates switch."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.terms.term import Switches
from ..cpu.operations import argsort, searchsorted

ROUNDINGS = 16  # by which a switch's time may differ between two ways of computing it
AT_ZERO = 0.8  # the power of the least float that stands for this at t = 0, far from underflow

Search = Callable[[Array, Array], Array]


class Recurrence(NamedTuple):
    """Ascending `times` [time, lane]. With a `repeat` they lie within it, and recur."""

    times: Array
    repeat: Array | None
    real: Array  # false where a drive of frequency 0 never switches


class Breakpoints:
    """Cuts time into segments, within which the rates are smooth and hide no narrow peak."""

    def __init__(self, switches: list[Switches], search: Search | None) -> None:
        """The arrays of `switches` have lanes on their last axis. Between two of them,
        `search(left, right)` finds the first cut that is not known in closed form."""
        self.search, self.any = search, bool(switches or search)
        self.recurrences = []
        for times, repeat in switches:
            real = jnp.ones(times.shape[-1], bool)
            if repeat is not None:
                real = jnp.isfinite(repeat) & (repeat > 0)
                repeat = jnp.where(real, repeat, 1)
                times = times - repeat * jnp.floor(times / repeat)
            if len(times) > 1:
                times = jnp.take_along_axis(times, argsort(times)[0], axis=0)
            self.recurrences.append(Recurrence(times, repeat, real))

    def end(self, left: Array, limit: Array) -> Array:
        """The end of the segment that begins at `left`, at most `limit`."""
        right = self.next_switch(left, limit)
        return right if self.search is None else self.search(left, right)

    def next_switch(self, left: Array, limit: Array) -> Array:
        """The first switch after `left` that is known in closed form, or else `limit`."""
        right = limit
        after = lax.stop_gradient(left + time_rounding(left) / 2)
        for times, repeat, real in self.recurrences:
            base = jnp.zeros_like(left)
            if repeat is not None:
                base = repeat * jnp.floor(after / repeat)
                times = jnp.concatenate([times, times[:1] + repeat])
            passed = searchsorted(lax.stop_gradient(times), lax.stop_gradient(after - base))
            index = jnp.minimum(passed, len(times) - 1)
            found = base + jnp.take_along_axis(times, index[None], axis=0)[0]
            sooner = real & (found > left) & (found < right - time_rounding(right) / 2)
            right = jnp.where(sooner & (passed < len(times)), found, right)
        return right


def golden_parts(count: int) -> np.ndarray:
    """Parts of an interval that no drive falls into step with: multiples of the golden ratio."""
    return np.arange(1, count + 1) * ((5**0.5 - 1) / 2) % 1


def time_rounding(t: Array) -> Array:
    """How far rounding may have moved a time."""
    info = jnp.finfo(t.dtype)
    return lax.stop_gradient(abs(t)) * float(ROUNDINGS * info.eps) + float(info.tiny) ** AT_ZERO


def inside(ts: Array, left: Array, right: Array) -> Array:
    """`ts`, kept off the ends of their segment so that a switch there is not seen."""
    kept = jnp.maximum(jnp.minimum(ts, right - time_rounding(right)), left + time_rounding(left))
    return lax.stop_gradient(kept) + (ts - lax.stop_gradient(ts))
