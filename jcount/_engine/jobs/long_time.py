"""The long-time limit: the growth rate of K, and the state that goes with it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..dispatch import Plan
from ..equation.generator import Instant, State
from ..equation.rate_scales import PROBES, RateScales
from ..equation.tilt import weights
from ..integrate import periodic, propagator
from ..integrate.power_iteration import PowerIteration
from ..lanes import Lanes, at_index
from ..linalg.abscissa import largest_eigenvalue
from ..linalg.orders import steady
from ..linalg.paths import Paths
from ..linalg.perron import Perron
from ..problem import Problem
from ..report import Method, Report, Status
from . import initial
from .cancellation import excuse_conserved, judge, possible_rates, weigh_rounding
from .job import Job

LEAST_RATE = 1e-6  # of a flux: a smaller growth rate is judged as if it had this size


@dataclasses.dataclass(frozen=True)
class Limit(Job):
    """The derivatives in s of lim ln F / t, and the probabilities at t = 0, T, 2T, …"""

    gauge_invariant = True

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return [(self.order + 1,), (len(problem.model.scheme.states),)]

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        scales = RateScales(lanes, None, self.order if self.order != 1 else 2)
        if scales.period is None and scales.generator.tilted:
            rates, p, report = _eigenvalue(scales, scales.report)
        else:
            (rates, psi), report = limit(scales, scales.report)
            state, p = State(rates[None], psi[None]), psi[0]
            report = weigh_rounding(scales, report, state, scales.start[None], None)
            rates = scales.generator.with_traffic(State(rates, psi), 0.0).K
        rates, report = excuse_conserved(scales, report, rates)
        rates = scales.generator.derivatives(rates)[: self.order + 1]
        return [rates, lanes.scheme.basis.clip(p)], report

    def cost(self, lanes: Lanes) -> Array | None:
        scales = RateScales(lanes, None, 0)
        return None if scales.period is None else scales.characteristic_rate * scales.span

    def floats(self, problem: Problem) -> int:
        plan = Plan(self.options, problem.model.scheme)
        return super().floats(problem) * (len(plan.scheme.states) if plan.propagator else 1)


@dataclasses.dataclass(frozen=True)
class Currents(Job):
    """The least and the greatest current that the rates of one instant can keep up, and the size
    of a weight. With constant rates no other current can happen."""

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return [(2,), ()]

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        scales = RateScales(lanes, None, 0)
        generator, counted = scales.generator, lanes.tables.counted
        reached, report = initial.reached(Paths(generator, scales.peak), lanes, scales.report)
        parts = PROBES[:1] if scales.period is None else PROBES
        ts = scales.start + scales.span * parts.astype(scales.span.dtype)
        w = weights(lanes, ts) + 0 * ts[:, None]

        def greatest(rates: Array, w: Array) -> Array:
            staying = jnp.where(reached, counted.leave.total(w * counted.dwells), -np.inf).max(0)
            endless = Paths(generator, rates).unbounded(w, reached)
            if counted.noise is not None:
                endless |= (w * counted.noise != 0).any(0)
            return jnp.where(endless, np.inf, staying)

        each = jax.vmap(jax.vmap(greatest), (None, 0))(generator.at(ts).rates, jnp.stack([-w, w]))
        ends = jnp.where(each.max(1) == np.inf, np.inf, each.min(1))
        # Results must be finite.
        ends = jnp.nan_to_num(jnp.stack([-ends[0], ends[1]]))
        return [ends, generator.unit + lanes.zero], report


def _eigenvalue(scales: RateScales, report: Report) -> tuple[Array, Array, Report]:
    """The series of θ for constant rates, and the probabilities of the paths that dominate it."""
    lanes, generator, ts = scales.lanes, scales.generator, scales.start[None]
    now = generator.at(ts)
    report = scales.check(report, now, ts).using(lanes.plan.linear)
    reached, report = initial.reached(Paths(generator, now.rates[0]), lanes, report)
    if generator.basis.signed:
        return _quantum_eigenvalue(scales, at_index(now, 0), reached, report)
    perron = Perron(generator, now.rates[0], weights(lanes, ts)[0], reached)
    found = perron.balance()
    rates, p, balanced = perron.expansion(found)
    lost = ~found.done | (perron.krylov & jnp.isnan(rates).any(0))
    report = report.fail(lost, Status.NOT_CONVERGED)
    # θ passes through 0, and is then judged beside the flux that the tilt has changed.
    factor, flux = abs(balanced.tilt.factor), abs(generator.flux(balanced.rates, p))
    changed = (flux * factor[0] * jnp.minimum(factor[0] / perron.margin, 1)).sum(0)
    terms = [((flux * factor[0]).sum(0), abs(rates[0]) + LEAST_RATE * changed)]
    if generator.length > 2:
        terms.append(((flux * factor[1]).sum(0), abs(rates[1:3]).max(0)))
    ratios = [jnp.where(traffic > 0, traffic / (size + perron.least), 0) for traffic, size in terms]
    return rates, p, judge(scales, report, jnp.stack(ratios).max(0))


def _quantum_eigenvalue(
    scales: RateScales, now: Instant, reached: Array, report: Report
) -> tuple[Array, Array, Report]:
    """The same without a balance. With dark states θ would depend on the start."""
    report = initial.stationary(RateScales(scales.lanes.untilted(), None, 0), report)[1]
    rates, weights, found = largest_eigenvalue(scales.generator, now, reached)
    return rates, weights, report.fail(~found, Status.NOT_CONVERGED)


def limit(scales: RateScales, report: Report) -> tuple[State, Report]:
    """The state that time no longer changes, whose K is the gain per unit time."""
    lanes, generator = scales.lanes, scales.generator
    if scales.period is None:
        found, report = initial.stationary(scales, report)
        return State(*steady(found, whole=False)), report.using(lanes.plan.linear)
    p = initial.uniform(lanes)
    if generator.tilted:
        reached, report = initial.reached(Paths(generator, possible_rates(scales)), lanes, report)
        p = p * reached / (p * reached).sum(0)
    state, everywhere = State.of(p, generator.length), jnp.ones(lanes.count, bool)
    report, allowed = scales.periodic(report)
    report = report.fail(~allowed, Status.APERIODIC)
    if not lanes.plan.propagator:
        return PowerIteration(scales, everywhere).settle(state, report)
    stops = (scales.start + scales.period)[None]
    report, cycle = periodic.propagators(scales, report, stops, everywhere, state)
    cycle = jax.vmap(generator.normalise, -2, -2)(at_index(cycle, 0))
    state, unique = propagator.dominant(generator, cycle, state)
    gain = propagator.apply(generator, cycle, state).K
    report = report.fail(~unique & (not generator.tilted), Status.NOT_UNIQUE, jnp.nan)
    return State(gain / scales.period, state.psi), report.using(Method.PERIODIC)
