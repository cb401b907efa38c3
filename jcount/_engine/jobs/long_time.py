"""The long-time limit: the growth rate of K, and the state that goes with it."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from ..dispatch import Plan
from ..equation.generator import State
from ..equation.rate_scales import RateScales
from ..integrate import periodic, propagator
from ..integrate.exponential import exponential
from ..integrate.power_iteration import PowerIteration
from ..lanes import Lanes, at_index
from ..linalg.orders import steady
from ..problem import Problem
from ..report import Method, Report, Status
from . import initial
from .cancellation import weigh_rounding
from .job import Job


@dataclasses.dataclass(frozen=True)
class Limit(Job):
    """The derivatives in s of lim ln F / t, and the probabilities at t = 0, T, 2T, …"""

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return [(self.order + 1,), (len(problem.model.scheme.states),)]

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        scales = RateScales(lanes, None, self.order if self.order != 1 else 2)
        (rates, psi), report = limit(scales, scales.report)
        state = State(rates[None], psi[None])
        report = weigh_rounding(scales, report, state, scales.start[None], None)
        rates = scales.generator.derivatives(rates)[: self.order + 1]
        return [rates, lanes.scheme.clip(psi[0])], report

    def cost(self, lanes: Lanes) -> Array | None:
        scales = RateScales(lanes, None, 0)
        return None if scales.period is None else scales.characteristic_rate * scales.span

    def floats(self, problem: Problem) -> int:
        plan = Plan(self.options, problem.model.scheme)
        return super().floats(problem) * (len(plan.scheme.states) if plan.propagator else 1)


def limit(scales: RateScales, report: Report) -> tuple[State, Report]:
    """The state that time no longer changes, whose K is the gain per unit time."""
    lanes, generator = scales.lanes, scales.generator
    if scales.period is None and not generator.tilted:
        found, report = initial.stationary(scales, report)
        return State(*steady(found, whole=False)), report.using(lanes.plan.linear)
    p = initial.uniform(lanes)
    if generator.tilted and lanes.scheme.start == "given":
        p, report = initial.given(lanes, report)  # a state never reached must not set the rate
    state, everywhere = State.of(p, generator.length), jnp.ones(lanes.count, bool)
    if scales.period is not None:
        report, allowed = scales.periodic(report)
        report = report.fail(~allowed, Status.APERIODIC)
    if not lanes.plan.propagator:
        return PowerIteration(scales, everywhere).settle(state, report)
    if scales.period is None:
        now = generator.at(scales.start[None])
        report = scales.check(report, now, scales.start[None]).using(Method.EXPONENTIAL)
        now, speed = at_index(now, 0), scales.fastest + jnp.where(scales.fastest > 0, 0, 1)
        state, _ = propagator.dominant(generator, exponential(generator, now, 1 / speed), state)
        return State(generator.field(now, state.psi).K, state.psi), report
    stops = (scales.start + scales.period)[None]
    report, cycle = periodic.propagators(scales, report, stops, everywhere, state)
    cycle = jax.vmap(generator.normalise, -2, -2)(at_index(cycle, 0))
    state, unique = propagator.dominant(generator, cycle, state)
    gain = propagator.apply(generator, cycle, state).K
    report = report.fail(~unique & (not generator.tilted), Status.NOT_UNIQUE, jnp.nan)
    return State(gain / scales.period, state.psi), report.using(Method.PERIODIC)
