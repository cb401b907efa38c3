"""The long-time limit: the growth rate of K, and the state that goes with it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..dispatch import Plan
from ..equation.generator import Instant, State
from ..equation.rate_scales import RateScales
from ..equation.tilt import weights
from ..integrate import periodic, propagator
from ..integrate.power_iteration import PowerIteration
from ..lanes import Lanes, at_index
from ..linalg import underflow
from ..linalg.abscissa import largest_eigenvalue
from ..linalg.orders import steady
from ..linalg.paths import Paths
from ..linalg.perron import Perron
from ..problem import Problem
from ..report import Method, Report, Status, Want
from . import initial
from .cancellation import (
    LIMITS,
    excuse_conserved,
    excuse_dark,
    judge,
    possible_rates,
    weigh_rounding,
)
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
        elif scales.period is None and self.effort.extended:
            found, report = _extended(scales, self.order)
            return [found.rates[: self.order + 1], found.p], report
        else:
            state, report = limit(scales, scales.report)
            report = weigh_rounding(scales, report, at_index(state, None), scales.start[None], None)
            rates, p = state.K, state.psi[0]
        rates, report = excuse_conserved(scales, report, rates)
        rates, report = excuse_dark(scales, report, rates, p)
        rates = scales.generator.derivatives(rates)[: self.order + 1]
        return [rates, lanes.scheme.basis.clip(p)], report

    def span(self, lanes: Lanes) -> Array | None:
        return lanes.period if lanes.scheme.period and lanes.scheme.timing else None

    def cost(self, lanes: Lanes) -> Array | None:
        scales = RateScales(lanes, None, 0)
        return None if scales.period is None else scales.characteristic_rate * scales.span

    def floats(self, problem: Problem) -> int:
        plan = Plan(self.effort, problem.model.scheme)
        return super().floats(problem) * (len(plan.scheme.states) if plan.propagator else 1)


@dataclasses.dataclass(frozen=True)
class Ratios(Limit):
    """A `Limit` whose Fano factor is wanted too, and so needs rates that have not underflowed."""

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return [*super().shapes(problem), *[(self.order + 1,)] * self._extends(problem)]

    def _extends(self, problem: Problem) -> bool:
        return self.effort.extended and not problem.model.scheme.timing

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        """With extended range there is a third result: the rates over a common factor."""
        if self._extends(lanes.problem):
            found, report = _extended(RateScales(lanes, None, 0), self.order)
            return [found.rates, found.p, found.scaled], report
        values, report = super().run(lanes)
        faint = None if lanes.scheme.timing else underflow.has_faint_rates(lanes, lanes.zero)
        if faint is None or not initial.has_range(lanes):
            return values, report
        lost = faint & (abs(values[0][1:3]).max(0) < underflow.least(self.effort.dtype))
        return values, report.wanting(Want.RANGE, lost)


def _extended(scales: RateScales, order: int) -> tuple[underflow.Steady, Report]:
    found, report = initial.in_extended_range(scales, scales.report, order and max(order, 2))
    if order:  # what has cancelled among terms that all underflow is 0 all the same
        size, terms = abs(found.scaled[1:3]).max(0), found.traffic
        seen = abs(found.rates[1:3]).max(0) > 0
        report = judge(scales, report, jnp.where(seen, terms / size, 0))
        lost = terms * scales.lanes.effort.eps > LIMITS[scales.lanes.effort.dtype][1] * size
        found = found._replace(scaled=jnp.where(lost, 0, found.scaled))
    return found, report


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
        ts = scales.probes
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
        return [ends, lanes.zero + generator.unit], report


def _eigenvalue(scales: RateScales, report: Report) -> tuple[Array, Array, Report]:
    """The series of θ for constant rates, and the probabilities of the paths that dominate it."""
    lanes, (now, report) = scales.lanes, scales.at_start(report)
    reached, report = initial.reached(Paths(scales.generator, now.rates), lanes, report)
    method = {"Noda": _by_noda, "Newton": _by_newton}[lanes.plan.algorithms.eigenvalue]
    return method(scales, now, reached, report.using(lanes.plan.linear))


def _by_noda(
    scales: RateScales, now: Instant, reached: Array, report: Report
) -> tuple[Array, Array, Report]:
    generator = scales.generator
    perron = Perron(generator, now.rates, weights(scales.lanes, scales.start[None])[0], reached)
    found = perron.balance()
    rates, p, balanced = perron.expansion(found)
    lost = ~found.done | (perron.krylov & jnp.isnan(rates).any(0))
    report = report.fail(lost, Status.NOT_CONVERGED)
    # θ passes through 0, and is then judged beside the flux that the tilt has changed.
    factor, flux = jnp.abs(generator.tilt(balanced).factor), abs(generator.flux(balanced.rates, p))
    changed = (flux * factor[0] * jnp.minimum(factor[0] / perron.margin, 1)).sum(0)
    terms = [((flux * factor[0]).sum(0), abs(rates[0]) + LEAST_RATE * changed)]
    if generator.length > 2:
        terms.append(((flux * factor[1]).sum(0), abs(rates[1:3]).max(0)))
    ratios = [jnp.where(traffic > 0, traffic / (size + perron.least), 0) for traffic, size in terms]
    return rates, p, judge(scales, report, jnp.stack(ratios).max(0))


def _by_newton(
    scales: RateScales, now: Instant, reached: Array, report: Report
) -> tuple[Array, Array, Report]:
    """For a quantum model, which has no balance. With dark states θ would depend on the start."""
    report = initial.stationary(RateScales(scales.lanes.untilted(), None, 0), report)[1]
    rates, weights, found = largest_eigenvalue(scales.generator, now, reached)
    return rates, weights, report.fail(~found, Status.NOT_CONVERGED)


def limit(scales: RateScales, report: Report) -> tuple[State, Report]:
    """The state that time no longer changes, whose K and tally are the gains per unit time."""
    lanes, generator = scales.lanes, scales.generator
    if scales.period is None:
        found, report = initial.stationary(scales, report)
        return State(*steady(found, whole=False)), report.using(lanes.plan.linear)
    p = initial.uniform(lanes)
    if generator.tilted:
        reached, report = initial.reached(Paths(generator, possible_rates(scales)), lanes, report)
        p = p * reached / (p * reached).sum(0)
    state, everywhere = generator.initial(p), jnp.ones(lanes.count, bool)
    report, allowed = scales.periodic(report)
    report = report.fail(~allowed, Status.APERIODIC)
    if not lanes.plan.propagator:
        return PowerIteration(scales, everywhere).settle(state, report)
    stops = (scales.start + scales.period)[None]
    report, cycle = periodic.propagators(scales, report, stops, everywhere, state)
    cycle = jax.vmap(generator.normalise, -2, -2)(at_index(cycle, 0))
    psi, unique = propagator.dominant(generator, cycle, state)
    gain = propagator.apply(generator, cycle, state._replace(psi=psi))._replace(psi=psi)
    report = report.fail(~unique & (not generator.tilted), Status.NOT_UNIQUE, jnp.nan)
    return gain.recount(lambda x: x / scales.period), report.using(Method.PERIODIC)
