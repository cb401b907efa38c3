"""Which method serves which model. What can be decided before compiling is decided here."""

import dataclasses
from collections.abc import Callable
from typing import Literal, NamedTuple

from .._arrays import Real
from .._model.structure.scheme import Scheme
from .._model.terms.term import Timing
from .effort import Effort
from .report import Method, Want

PROPAGATOR = 64  # the most states for which a propagator is held
ELIMINATION = 3e8  # the most operations that a direct factorisation may take
ORDERED = 2e6  # the most jumps for which a narrow band is looked for at all

LinearSolver = Literal["GTH", "LU", "BiCGStab"]


class Algorithms(NamedTuple):
    """Those that differ between the kinds of basis. The file that is named holds the siblings."""

    elimination: LinearSolver  # linalg/solvers.py
    krylov: bool  # whether BiCGStab can take its place
    eigenvalue: Literal["Noda", "Newton"]  # jobs/long_time.py
    spectrum: Literal["martingale", "regression"]  # jobs/spectrum.py
    exponential: Literal["by state", "by element"]  # integrate/exponential.py
    allowances: Literal["relative", "coherent"]  # integrate/allowances.py
    all_jumps: bool  # whether every jump can be tilted, as Noda's method and the martingale need
    underflow: bool  # whether rates that underflow are looked for: linalg/underflow.py
    dark_states: bool  # whether terms may cancel, which settling/guards/rounding.py watches


POSITIVE = Algorithms(
    elimination="GTH",
    krylov=True,
    eigenvalue="Noda",
    spectrum="martingale",
    exponential="by state",
    allowances="relative",
    all_jumps=True,
    underflow=True,
    dark_states=False,
)
SIGNED = Algorithms(
    elimination="LU",
    krylov=False,
    eigenvalue="Newton",
    spectrum="regression",
    exponential="by element",
    allowances="coherent",
    all_jumps=False,
    underflow=False,
    dark_states=True,
)


@dataclasses.dataclass(frozen=True)
class Plan:
    """The methods of one job."""

    effort: Effort
    scheme: Scheme
    stops: Callable[[], Real] = lambda: 0  # the work of stopping at the times asked for, in periods

    @property
    def algorithms(self) -> Algorithms:
        return SIGNED if self.scheme.basis.signed else POSITIVE

    @property
    def exponential(self) -> bool:
        """Whether segments are crossed by matrix exponentials, and not by steps."""
        if self.effort.method != "exponential":
            small = len(self.scheme.states) <= self.scheme.basis.exponential_size
            return self._free and small and self.scheme.timing <= Timing.STEPS
        if self.scheme.timing > Timing.STEPS:
            raise ValueError(
                'method="exponential" needs rates that are constant between switches. Leave it out.'
            )
        return True

    @property
    def steppers(self) -> tuple[Method, ...]:
        """Each lane starts with the first. Of two, it takes whichever it finds cheaper."""
        if self.effort.solver is not None:
            return (Method.SOLVER,)
        if self.effort.method in ("implicit", "krylov"):
            return (Method.IMPLICIT,)
        stiff = self.effort.method != "explicit" and (self.algorithms.krylov or self._banded)
        return (Method.EXPLICIT,) + (Method.IMPLICIT,) * stiff

    @property
    def solver(self) -> LinearSolver:
        """How linear systems are solved."""
        asked, algorithms = self.effort.method == "krylov", self.algorithms
        if asked and not algorithms.krylov:
            raise ValueError(
                'method="krylov" needs positive rates. Leave it out for a QuantumModel.'
            )
        large = self.scheme.network.source.size > ORDERED
        iterates = algorithms.krylov and (asked or large or not self._banded)
        return "BiCGStab" if iterates else algorithms.elimination

    @property
    def linear(self) -> Method:
        """The same, as a result reports it."""
        return Method.KRYLOV if self.solver == "BiCGStab" else Method.ELIMINATION

    @property
    def _banded(self) -> bool:
        return len(self.scheme.states) * self.scheme.graph.band[1] ** 2 <= ELIMINATION

    @property
    def propagator(self) -> bool:
        """Whether a long time is covered by powers of a propagator, and not by power iteration."""
        return len(self.scheme.states) <= PROPAGATOR and self.effort.method != "krylov"

    @property
    def skips_periods(self) -> bool:
        """Whether a solve up to a time may let one period stand for many."""
        return self._free and Want.PERIODIC in self.effort.routes

    @property
    def may_go_straight(self) -> bool:
        """Whether the powers of a period serve only to save time, and only if it is long."""
        scheme = self.scheme
        driven = scheme.period is not None and scheme.timing > 0 and scheme.start != "periodic"
        return driven and self.skips_periods and self.propagator and self.effort.method == "auto"

    @property
    def break_even(self) -> Real:
        """The periods that cost as much as a propagator, as measured: each of its columns is
        about two periods' work, since it starts with short steps, and each makes every stop."""
        size = len(self.scheme.states)
        columns = max(2 * size - 1.7, 1.3) * self.scheme.basis.column_work
        return columns + (size - 1) * self.stops()

    @property
    def _free(self) -> bool:
        """Whether the user has left the stepper open."""
        method = self.effort.method
        return self.effort.solver is None and method in ("auto", "periodic", "exponential")
