"""What the steppers share: the term that they integrate, and diffrax's interface."""

from abc import abstractmethod
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..cpu.barrier import stored
from ..equation.breakpoints import inside
from ..equation.generator import Generator, Instant, moment
from ..equation.state import State

Ends = tuple[Array, Array]  # of a step, in u


class Segment(diffrax.AbstractTerm):
    """The tilted master equation between two times, in u = (t − left)/(right − left).

    The ends then enter only the equation, so derivatives in `ts` and in switching times are
    derivatives like any other.
    """

    generator: Generator = eqx.field(static=True)
    left: Array
    right: Array

    def times(self, us: Array) -> Array:
        return inside(self.left + us * (self.right - self.left), self.left, self.right)

    def vf(self, t: Any, y: State, args: Any) -> State:
        return self.generator.field(moment(self.generator.at(self.times(t[None])), 0), y.psi)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Array:
        return stored((t1 - t0) * (self.right - self.left))

    def prod(self, vf: State, control: Array) -> State:
        return State(vf.K * control, vf.psi * control)


class Stepper(diffrax.AbstractAdaptiveSolver):
    """A diffrax solver for a `Segment`, with its own times in each lane. As its state it returns
    the times and instants that it looked at."""

    term_structure: ClassVar = Segment
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation
    nodes: eqx.AbstractClassVar[np.ndarray]  # the fractions of a step at which rates are read
    rounding: eqx.AbstractClassVar[float]  # how much it magnifies rounding

    @abstractmethod
    def advance(self, segment: Segment, ends: Ends, now: Instant, y0: State) -> tuple[State, State]:
        """The state after a step, and an estimate of its error."""

    def order(self, terms: Any) -> int:
        return 8

    def shrink(self, ratio: Array) -> Array:
        """The factor on the step that would bring this error ratio to 1."""
        return 1 / jnp.sqrt(jnp.sqrt(jnp.sqrt(ratio)))  # roots vectorise, and powers do not

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        ts = terms.times(t0 + self.nodes.astype(t0.dtype)[:, None] * (t1 - t0))
        now = terms.generator.at(ts)
        y1, error = self.advance(terms, (t0, t1), now, y0)
        return y1, error, {"y0": y0, "y1": y1}, (ts, now), diffrax.RESULTS.successful
