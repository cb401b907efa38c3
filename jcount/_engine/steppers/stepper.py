"""What a stepper is, and the equation as it sees it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax.tuning.barrier import stored
from ..equation.breakpoints import inside
from ..equation.generator import Generator, Instant, State


class Step(NamedTuple):
    """From `u0` to `u1` in each lane, where u = (t − left)/(right − left) runs over a segment.

    The segment's ends then enter only the equation, so derivatives in `ts` and in switching times
    are derivatives like any other.
    """

    generator: Generator
    left: Array
    right: Array
    u0: Array
    u1: Array
    workspace: State | None = None  # the stepper's, if it is kept from step to step

    @property
    def h(self) -> Array:
        return stored((self.u1 - self.u0) * (self.right - self.left))

    def times(self, parts: Array | np.ndarray) -> Array:
        """[time, lane] at these parts of the step."""
        us = self.u0 + parts.astype(self.u0.dtype)[:, None] * (self.u1 - self.u0)
        return inside(self.left + us * (self.right - self.left), self.left, self.right)


class Stepper(ABC):
    """One step and its error. It chooses no step size, and remembers no earlier step."""

    nodes: np.ndarray  # the parts of a step at which rates are read; the last is its end
    rounding: float  # how much it magnifies rounding
    stiff = 0.5  # h × the fastest rate, from which stability may limit an explicit step

    @abstractmethod
    def advance(self, step: Step, now: Instant, y0: State) -> tuple[State, State, State | None]:
        """The state after the step, an estimate of its error, and the workspace if it has one.
        `now` is L at the nodes."""

    def workspace(self, y0: State) -> State | None:
        """Arrays that a step overwrites. Handing them on spares filling new ones with zeros."""
        return None

    def factor(self, ratio: Array) -> Array:
        """On the step, to bring this error ratio to 1. It is ratio^(−1/8) at order 8."""
        return 1 / jnp.sqrt(jnp.sqrt(jnp.sqrt(ratio)))

    def unseen(self, rates: Array) -> Array | None:
        """A change of the rates that the error estimate is blind to, if there can be one."""
        return None
