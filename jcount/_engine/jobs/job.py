"""What is compiled: one kind of computation, with its order and options."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from jax import Array

from ..._model.structure.scheme import Scheme
from ..dispatch import Plan
from ..effort import Effort
from ..equation.tables import Tables, build_tables
from ..lanes import Lanes
from ..problem import Problem
from ..report import Report

COPIES = 24  # of the state in a step: its stages, its error, and the work on them


@dataclass(frozen=True)
class Job(ABC):
    """One kind of computation. `counter` is an index, or None for the problem's `direction`."""

    order: int
    counter: int | None
    effort: Effort
    all_jumps: bool = False  # the tables list every jump as counted, so that each can be tilted
    gauge_invariant: ClassVar[bool] = False  # a gauge changes nothing in it but its rounding

    @abstractmethod
    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        """The shapes of the results for one lane."""

    @abstractmethod
    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        """The real results, with the lanes on their last axis."""

    def is_constant(self, problem: Problem) -> bool:
        """Whether no number in the problem can change the results, so that they have no slope."""
        return False

    def span(self, lanes: Lanes) -> Array | None:
        """The time that each lane covers, if it may take steps."""
        return None

    def cost(self, lanes: Lanes) -> Array | None:
        """A guess at the work of each lane, if that varies."""
        return None

    def floats(self, problem: Problem) -> int:
        """About how many numbers one lane holds while it runs."""
        return COPIES * (max(self.order, 2) + 1) * len(problem.model.scheme.states)

    def tables(self, scheme: Scheme) -> Tables:
        plan = Plan(self.effort, scheme)
        all_jumps = self.all_jumps and plan.algorithms.all_jumps
        return build_tables(scheme, self.counter, plan.solver, all_jumps)
