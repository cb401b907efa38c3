"""The way into the engine for every statistic: try until it is good, then raise or guard."""

import functools
import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Numbers, Real
from ..._jax.context import in_sweep, is_traced, is_tracer, is_tracing, known
from ..._jax.marks import mark
from ..._model.model import Model
from ..._model.variants import from_start
from .. import errors
from ..dispatch import Plan
from ..effort import Effort, Guards
from ..report import Report, Want
from .attempt import Attempt, Failed
from .guards.asked import Asked, Cumulants
from .guards.guard import spoilt
from .guards.rounding import guard_dark_states, guard_differences, guard_variance, is_fragile
from .guards.truncation import guard_truncation
from .search import Call, Search, Verdict

T = TypeVar("T")


class Outcome(NamedTuple, Generic[T]):
    """What an attempt gives: its `values`, and what the guards should know of them."""

    values: T
    until: Real = math.inf  # the last time that they depend on
    cumulants: Cumulants | None = None
    steady: Array | None = None  # the steady state of constant rates, if that is at hand
    tallied: bool = False  # its report has the reactions that were blocked `until` then
    asked: Callable[[], Asked] | None = None  # by default its cumulants
    rounding: Numbers | None = None  # the errors of those values, if they are small differences


class Settled(NamedTuple, Generic[T]):
    values: T
    cumulants: Array  # those of the outcome, if it has any
    ok: Array
    report: Report


def settle(
    function: Callable[[Attempt], Outcome[T]], model: Model, effort: Effort, endless: bool = False
) -> Settled[T]:
    """The outcome of `function`, at as much effort as it needs.

    Where the report is known, a failure raises and a guard warns. Where it is traced there is one
    attempt, and a failure is NaN. The report is then marked, so that a sweep can try again.

    It solves in the space that the start can reach, unless the result is `endless`: a long-time
    limit must not depend on the start.
    """
    call, first = None, effort
    if is_tracing() and in_sweep.value is not None:
        call = Call(function.__qualname__, model.scheme.key, effort)
        first = dict(in_sweep.value).get(call, effort)
    solved, last = model if endless else from_start(model), first
    outcome, report = _attempt(function, solved, first)
    if is_tracer(report.status):
        assert outcome is not None
        failed: Real = mark(call, Verdict.numbers(report)) if call else 0.0
        failed = jnp.where(report.ok, failed, np.nan)
        ok = report.ok & (report.wants & int(Want.RANGE) == 0)  # its ratios would be 0 / 0
    else:
        if outcome is None or np.asarray(report.wants):
            search, attempts = Search(first), {first: (outcome, report)}
            while search.learn(Verdict.read(np.asarray(Verdict.numbers(report)))):
                if search.effort not in attempts:
                    attempts[search.effort] = _attempt(function, solved, search.effort)
                outcome, report = attempts[last := search.effort]
            errors.check(model, report)
        assert outcome is not None
        ok, failed = _true(), 0.0
    blocked = report.blocked if outcome.tallied else None
    failed += _compared(function, outcome, ok, blocked, model, last)
    if outcome.rounding is not None and (asked := _asked(outcome)):
        failed += guard_differences(asked, outcome.rounding, ok, effort)
    found = None if outcome.cumulants is None else outcome.cumulants.values
    if outcome.cumulants and Guards.VARIANCE in effort.guards and outcome.cumulants.highest > 1:
        found, ok = guard_variance(outcome.cumulants, ok, report, effort)
    values, found = spoilt((outcome.values, found), failed)
    return Settled(values, ok if found is None else found, ok, report)


def _attempt(
    function: Callable[[Attempt], Outcome[T]], model: Model, effort: Effort
) -> tuple[Outcome[T] | None, Report]:
    attempt = Attempt(model, effort)
    try:
        outcome = function(attempt)
    except Failed:
        outcome = None
    return outcome, known(attempt.report) if is_tracing() else attempt.report


def _asked(outcome: Outcome[T]) -> Asked | None:
    read = outcome.asked or (outcome.cumulants and known(outcome.cumulants).asked)
    return known(read()) if read else None


def _compared(
    function: Callable[[Attempt], Outcome[T]],
    outcome: Outcome[T],
    ok: Array,
    blocked: Array | None,
    model: Model,
    effort: Effort,
) -> Real:
    """The guards that may ask the same of a variant of the model. NaN if the result must fail."""
    failed: Real = 0.0
    scheme, until = model.scheme, known(outcome.until)
    cut = Guards.TRUNCATION in effort.guards and scheme.is_cut
    # A steady state judges its own rounding.
    finite = scheme.start == "given" and bool(is_traced(until) or until < math.inf)
    dark = Guards.DARK_STATES in effort.guards and finite
    dark = dark and Plan(effort, scheme).algorithms.dark_states
    asked = _asked(outcome) if cut or dark else None

    def again(variant: Model) -> Numbers:
        assert asked is not None
        try:
            other, report = _attempt(function, variant, effort)
        except ValueError:  # the variant has no answer, for example no one steady state
            other = None
        found = other and _asked(other)
        return (
            np.nan * asked.values if found is None else jnp.where(report.ok, found.values, np.nan)
        )

    if cut:
        given = outcome.steady, blocked, asked and (asked, again)
        failed += guard_truncation(model, until, effort, ok, *given)
    if dark and asked is not None:
        solved = known(from_start(model))
        doubtful = is_fragile(solved, until, asked, effort) & ok
        failed += guard_dark_states(asked, again, solved, doubtful, effort)
    return failed


@functools.cache
def _true() -> Array:
    with jax.ensure_compile_time_eval():
        return jnp.asarray(np.True_)
