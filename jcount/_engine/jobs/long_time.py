"""The long-time limit: the growth rate of K, and the state that goes with it."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from .. import dispatch
from ..equation.generator import moment
from ..equation.rate_scales import Survey
from ..equation.state import State, normalise
from ..integrate import periodic, propagator
from ..integrate.adaptive import March
from ..integrate.power_iteration import Strobe
from ..lanes import Lanes
from ..linalg import resolvent
from ..linalg.orders import steady
from ..problem import Problem
from ..report import Method, Report, Status
from .gauge import weigh_rounding
from .initial import balance, given, nonnegative
from .job import Job


@dataclasses.dataclass(frozen=True)
class Limit(Job):
    """The derivatives in s of lim ln F / t, and the probabilities at t = 0, T, 2T, …"""

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return [(self.order + 1,), (len(problem.model.scheme.states),)]

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        survey = Survey(lanes, None, self.order if self.order != 1 else 2)
        (rates, psi), report = limit(survey, survey.report)
        state = State(rates[None], psi[None])
        report = weigh_rounding(survey, report, state, survey.start[None], None)
        rates = survey.generator.derivatives(rates)[: self.order + 1]
        return [rates, nonnegative(psi[0])], report

    def cost(self, lanes: Lanes) -> Array | None:
        survey = Survey(lanes, None, 0)
        return None if survey.period is None else survey.pace * survey.span

    def floats(self, problem: Problem) -> int:
        n = len(problem.model.scheme.states)
        return super().floats(problem) * (n if dispatch.holds_propagator(self.options, n) else 1)


def limit(survey: Survey, report: Report) -> tuple[State, Report]:
    """The state that time no longer changes, whose K is the gain per unit time."""
    lanes, generator = survey.lanes, survey.generator
    if survey.period is None and not generator.tilted:
        found, report = balance(survey, report)
        return State(*steady(found, whole=False)), report.using(resolvent.method(generator))
    p = jnp.full((generator.size, lanes.count), 1 / generator.size, lanes.zero.dtype)
    if generator.tilted and lanes.scheme.start == "given":
        p, report = given(lanes, report)  # a state that is never reached must not set the rate
    state = State.of(p, generator.length)
    everywhere = jnp.ones(lanes.count, bool)
    if survey.period is not None:
        report, allowed = survey.periodic(report)
        report = report.fail(~allowed, Status.APERIODIC)
    if not dispatch.holds_propagator(lanes.options, generator.size):
        return Strobe(March(survey), everywhere).settle(state, report)
    if survey.period is None:
        now = generator.at(survey.start[None])
        report = survey.check(report, now, survey.start[None]).using(Method.EXPONENTIAL)
        now, speed = moment(now, 0), survey.fastest + jnp.where(survey.fastest > 0, 0, 1)
        step = propagator.exponential(generator, now, 1 / speed)
        state, _ = propagator.dominant(lanes, step, state, True)
        return State(generator.field(now, state.psi).K, state.psi), report
    stops = (survey.start + survey.period)[None]
    report, cycle = periodic.columns(periodic.mover(survey), report, stops, everywhere, state)
    cycle = jax.vmap(lambda x: normalise(x, generator.tilted), -2, -2)(moment(cycle, 0))
    state, unique = propagator.dominant(lanes, cycle, state, generator.tilted)
    gain = propagator.apply(cycle, state, generator.tilted).K
    report = report.fail(~unique & (not generator.tilted), Status.NOT_UNIQUE, jnp.nan)
    return State(gain / survey.period, state.psi), report.using(Method.PERIODIC)
