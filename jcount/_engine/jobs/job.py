"""What is compiled: one kind of computation, with its order and options."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from ..._model.structure.scheme import Scheme
from ..dispatch import Plan
from ..equation.tables import Tables, build_tables
from ..lanes import Lanes
from ..options import Options
from ..problem import Problem
from ..report import Method, Report

COPIES = 24  # of the state in a step: its stages, its error, and the work on them


@dataclass(frozen=True)
class Job(ABC):
    """One kind of computation. `counter` is an index, or None for the problem's `direction`."""

    order: int
    counter: int | None
    options: Options
    gauged: bool = False  # every jump is counted, so that a gauge can move weight onto it
    gauge_invariant: ClassVar[bool] = False  # a gauge changes nothing in it but its rounding

    @abstractmethod
    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        """The shapes of the results for one lane."""

    @abstractmethod
    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        """The real results, with the lanes on their last axis."""

    def cost(self, lanes: Lanes) -> Array | None:
        """A guess at the work of each lane, if that varies."""
        return None

    def floats(self, problem: Problem) -> int:
        """About how many numbers one lane holds while it runs."""
        return COPIES * (max(self.order, 2) + 1) * len(problem.model.scheme.states)

    def tables(self, scheme: Scheme) -> Tables:
        banded = Plan(self.options, scheme).linear == Method.ELIMINATION
        return build_tables(scheme, self.counter, banded, self.gauged)
