"""The states at several times, read from the series of the steps that pass over them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..equation.generator import State
from ..equation.rate_scales import RateScales
from ..lanes import select

FEWEST, MOST = 5, 16  # fewer times are stepped to; and a step that passes one evaluates all
SHORT = 1e-3  # of the characteristic time: in a shorter segment, second derivatives would cancel


class Read(NamedTuple):
    """The `states` [stop, …], of which the first few are `known`."""

    states: State
    known: Array
    stepwise: Array  # the segment ends at the next stop, or before it


class Stops:
    """Ascending `times` [stop, lane]. An implicit step has no series, so it ends at each."""

    def __init__(self, scales: RateScales, times: Array, orders: int) -> None:
        self.scales, self.times, self.orders = scales, times, orders
        self.index = np.arange(len(times), dtype=np.int32)[:, None]

    def begin(self, state: State) -> Read:
        state = state.lowest(self.orders)
        states = jax.tree.map(lambda x: jnp.repeat(x[None], len(self.times), 0), state)
        known = jnp.zeros(self.times.shape[1], np.int32)
        return Read(states, known, known > 0)

    def left_over(self, read: Read) -> Array:
        return read.known < len(self.times)

    def target(self, read: Read) -> Array:
        """The stop that the segment may not pass."""
        last = len(self.times) - 1
        chosen = jnp.where(read.stepwise, jnp.minimum(read.known, last), last)
        return jnp.where(self.index == chosen, self.times, 0).sum(0)

    def enter(self, read: Read, left: Array, right: Array, implicit: Array) -> tuple[Read, Array]:
        """For a segment that could reach `right`, and where it does end."""
        short = (right - left) * self.scales.characteristic_rate < SHORT
        read = read._replace(stepwise=implicit | short)
        target = self.target(read)
        return read, jnp.where(target <= right, target, right)

    def first_within(self, left: Array, right: Array) -> Array:
        """The first time in the segment at which the state must have its digits."""
        return jnp.minimum(jnp.where(self.times > left, self.times, np.inf).min(0), right)

    def reached(
        self, read: Read, left: Array, right: Array, u0: Array, u1: Array
    ) -> tuple[Array, Array]:
        """Which stops the step from `u0` to `u1` reaches, and at what parts of itself."""
        u = (self.times - left) / jnp.where(read.stepwise, 1, right - left)
        passed = jnp.where(u1 >= 1, self.times <= right, ~read.stepwise & (u <= u1))
        due = read.known <= self.index
        if self.scales.lanes.mode.differentiated:  # equal times may then move apart
            due &= ~read.stepwise | (self.index == read.known)
        within = due & passed & ~read.stepwise & (u1 > u0)
        return due & passed, jnp.where(within, (u - u0) / jnp.where(u1 > u0, u1 - u0, 1), 1)

    def record(self, read: Read, reached: Array, states: Callable[[], State]) -> Read:
        """With the `states` where they are `reached`. Most steps of a long run reach none."""

        def written() -> State:
            return jax.vmap(select)(reached, states(), read.states)

        found = lax.cond(reached.any(), written, lambda: read.states)
        return Read(found, read.known + reached.sum(0, np.int32), read.stepwise)
