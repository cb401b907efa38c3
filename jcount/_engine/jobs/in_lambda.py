"""The series in λ − 1, for factorial statistics that are far smaller than their cumulants."""

import dataclasses

from jax import Array

from ..._arrays import Real
from ..cpu.operations import power_of_two
from ..dispatch import Plan
from ..equation.generator import Generator
from ..lanes import Lanes
from ..report import Method, Report
from .evolve import Evolve

LOW_ORDER = 6  # up to this order a conversion loses only rounding, and above it the steps' errors


class _Steps(Plan):
    """A propagator holds the cumulants from each state. Those from a rare state that counts at
    once are large, and their rounding would swamp the small ones that are wanted. Explicit steps
    past their limit of stability would do so too, unseen by the error control."""

    exponential = propagator = False

    @property
    def steppers(self) -> tuple[Method, ...]:
        return (Method.IMPLICIT,) if self.linear == Method.ELIMINATION else super().steppers


class _SteppingLanes(Lanes):
    plan = property(lambda self: _Steps(self.effort, self.scheme))


@dataclasses.dataclass(frozen=True)
class InLambda(Evolve):
    """As `Evolve`, in λ − 1. The problem must have a `scale`."""

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        if lanes.problem.tilt is None and self.order <= LOW_ORDER:
            lanes = _SteppingLanes(**vars(lanes))
        return super().run(lanes)

    def generator(self, lanes: Lanes, unit: Real, length: int) -> Generator:
        """An order's error is judged beside the lower orders, so λ − 1 is scaled until they are
        alike."""
        return Generator(lanes, unit * power_of_two(lanes.read("scale")), length)

    def cost(self, lanes: Lanes) -> None:
        return None
