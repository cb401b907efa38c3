"""Which method serves which model. What can be decided before compiling is decided here."""

import dataclasses
from collections.abc import Callable
from typing import Any

from .._model.structure.scheme import Scheme
from .._model.terms.term import Timing
from .options import Options
from .report import Method

EXPONENTIAL = 24  # the most states for which squaring beats stepping
COHERENT_EXPONENTIAL = 40  # the same for a quantum model, whose steps must follow each oscillation
PROPAGATOR = 64  # the most states for which a propagator is held
FINER = 2  # times as many steps for a quantum propagator, whose tolerance is tighter
ELIMINATION = 1e8  # the most operations that a direct factorisation may take
ORDERED = 2e6  # the most jumps for which a narrow band is looked for at all


@dataclasses.dataclass(frozen=True)
class Plan:
    """The methods of one job."""

    options: Options
    scheme: Scheme
    stops: Callable[[], Any] = lambda: 0  # the work of stopping at the times asked for, in periods

    @property
    def exponential(self) -> bool:
        """Whether segments are crossed by matrix exponentials, and not by steps."""
        if self.options.method != "exponential":
            most = COHERENT_EXPONENTIAL if self.scheme.basis.signed else EXPONENTIAL
            small = len(self.scheme.states) <= most
            return self._free and small and self.scheme.timing <= Timing.STEPS
        if self.scheme.timing > Timing.STEPS:
            raise ValueError(
                'method="exponential" needs rates that are constant between switches. Leave it out.'
            )
        return True

    @property
    def steppers(self) -> tuple[Method, ...]:
        """Each lane starts with the first. Of two, it takes whichever it finds cheaper."""
        if self.options.solver is not None:
            return (Method.SOLVER,)
        if self.options.method in ("implicit", "krylov"):
            return (Method.IMPLICIT,)
        # A signed generator has no Krylov method to fall back on.
        affordable = not self.scheme.basis.signed or self._banded
        return (Method.EXPLICIT,) + (Method.IMPLICIT,) * (
            self.options.method != "explicit" and affordable
        )

    @property
    def linear(self) -> Method:
        """How linear systems are solved."""
        scheme = self.scheme
        if scheme.basis.signed and self.options.method == "krylov":
            raise ValueError(
                'method="krylov" needs positive rates. Leave it out for a QuantumModel.'
            )
        if scheme.basis.signed:
            return Method.ELIMINATION
        if self.options.method == "krylov" or scheme.network.source.size > ORDERED:
            return Method.KRYLOV
        return Method.ELIMINATION if self._banded else Method.KRYLOV

    @property
    def _banded(self) -> bool:
        return len(self.scheme.states) * self.scheme.graph.band[1] ** 2 <= ELIMINATION

    @property
    def propagator(self) -> bool:
        """Whether a long time is covered by powers of a propagator, and not by power iteration."""
        return len(self.scheme.states) <= PROPAGATOR and self.options.method != "krylov"

    @property
    def skips_periods(self) -> bool:
        """Whether a solve up to a time may let one period stand for many."""
        return self._free and not self.options.straight_only

    @property
    def may_go_straight(self) -> bool:
        """Whether the powers of a period serve only to save time, and only if it is long."""
        scheme = self.scheme
        driven = scheme.period is not None and scheme.timing > 0 and scheme.start != "periodic"
        return driven and self.skips_periods and self.propagator and self.options.method == "auto"

    @property
    def break_even(self) -> Any:
        """The periods that cost as much as a propagator, as measured: each of its columns is
        about two periods' work, since it starts with short steps, and each makes every stop."""
        size = len(self.scheme.states)
        columns = max(2 * size - 1.7, 1.3) * (FINER if self.scheme.basis.signed else 1)
        return columns + (size - 1) * self.stops()

    @property
    def _free(self) -> bool:
        """Whether the user has left the stepper open."""
        method = self.options.method
        return self.options.solver is None and method in ("auto", "periodic", "exponential")
