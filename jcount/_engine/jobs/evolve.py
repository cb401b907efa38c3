"""The tilted distribution at a list of times."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Real
from ..dispatch import Plan
from ..equation.generator import Generator, State
from ..equation.rate_scales import RateScales
from ..equation.tilt import potential
from ..integrate import periodic
from ..integrate.power_iteration import PowerIteration
from ..lanes import Lanes
from ..problem import Problem
from ..report import Report, Status
from . import initial
from .cancellation import weigh_rounding
from .job import Job
from .long_time import limit


@dataclasses.dataclass(frozen=True)
class Evolve(Job):
    """The derivatives in s of K [time, order], and `keep` of ψ [time, order, state].

    For a complex field: the derivatives of tr ψ, then K, each as [time, order, real and imaginary].
    """

    keep: int = 1
    gauge_invariant = True

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        series = len(problem.ts), self.order + 1
        if problem.is_complex:
            return [(*series, 2)] * 2
        return [series, (len(problem.ts), self.keep, len(problem.model.scheme.states))]

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        ts = lanes.read("ts")
        sound = ((ts >= 0) & (ts < np.inf)).all(0)
        ts = jnp.where(sound, ts, 0)
        # Order 1 alone has no scale: a mean may be zero.
        scales = RateScales(
            lanes, ts[-1], self.order if self.order != 1 else 2, build=self.generator
        )
        report, states = self._integrate(scales, scales.report.fail(~sound, Status.BAD_TIME), ts)
        generator = scales.generator
        if lanes.problem.gauge is not None:
            states = jax.vmap(lambda state: generator.add_count(state, potential(lanes)))(states)
        report = weigh_rounding(scales, report, states, scales.start + ts, ts)
        if states.tally is not None and lanes.tables.blocked is not None:
            report = report._replace(blocked=lax.stop_gradient(states.tally[-1, 1]))
        return self._results(generator, states), report

    def generator(self, lanes: Lanes, unit: Real, length: int) -> Generator:
        """The equation that it follows."""
        return Generator(lanes, unit, length, read=self.keep >= length)

    def _results(self, generator: Generator, states: State) -> list[Array]:
        def derivatives(x: Array) -> Array:
            return jax.vmap(generator.derivatives)(x)[:, : self.order + 1]

        if generator.complex:
            parts = derivatives(generator.trace(states.psi, 2)), derivatives(states.K)
            return [jnp.stack([x.real, x.imag], 2) for x in parts]
        psi = derivatives(states.psi[:, : self.keep])
        psi = jnp.concatenate([generator.basis.clip(psi[:, :1], 2), psi[:, 1:]], axis=1)
        return [derivatives(states.K), psi]

    def _integrate(self, scales: RateScales, report: Report, ts: Array) -> tuple[Report, State]:
        lanes, generator, plan = scales.lanes, scales.generator, scales.lanes.plan
        skips = scales.period is not None and plan.skips_periods
        gauged = lanes.problem.gauge is not None
        # The propagator of the solve can give the periodic start too, if it is untilted at order 0.
        settle = lanes.problem.initial is None and lanes.scheme.start == "periodic"
        settle &= skips and plan.propagator and generator.fixed is not None
        settle &= not (generator.tilted or gauged) and scales.lead is None
        p, report = (initial.uniform(lanes), report) if settle else _start(lanes, report)
        state = generator.initial(p.astype(jnp.result_type(p, 1j if generator.complex else 1)))
        if gauged:
            state = generator.add_count(state, -potential(lanes))
        if scales.period is not None:
            report, allowed = scales.periodic(report)
            report = report.fail(settle & ~allowed, Status.APERIODIC)
        if skips and plan.propagator:
            return periodic.by_powers(scales, state, report, ts, allowed, settle)
        iterates = skips and not plan.exponential
        if iterates and scales.lead is not None:  # the periods before a train begins are alike too
            allowed &= scales.lead == 0
        method = PowerIteration(scales, allowed) if iterates else periodic.integrator(scales)
        orders = generator.length if generator.complex or gauged else max(self.keep, 1)
        return periodic.save_at(method, state, report, scales.start + ts, report.ok, orders)

    def span(self, lanes: Lanes) -> Array | None:
        return lanes.read("ts")[-1]

    def cost(self, lanes: Lanes) -> Array | None:
        scales = RateScales(lanes, lanes.read("ts")[-1], 0)
        if scales.period is None:
            return scales.characteristic_rate * scales.span
        span = jnp.minimum(scales.span, lanes.plan.break_even * scales.period)
        # Lanes that take powers run other loops than those that do not, so they are kept apart.
        return jnp.where(span < scales.span, -1, 1) * scales.characteristic_rate * span

    def floats(self, problem: Problem) -> int:
        scheme, floats = problem.model.scheme, super().floats(problem)
        n, length, plan = len(scheme.states), max(self.order, 2) + 1, Plan(self.effort, scheme)
        if plan.exponential:
            floats += 4 * length * n**3
        if scheme.period is not None and plan.propagator:
            floats += 4 * length * n**2 * (n + len(problem.ts))
        return floats


@dataclasses.dataclass(frozen=True)
class Start(Job):
    """The probabilities at t = 0."""

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return [(len(problem.model.scheme.states),)]

    def is_constant(self, problem: Problem) -> bool:
        """A solve from here would otherwise be differentiated in each state's probability."""
        scheme = problem.model.scheme
        return problem.initial is None and scheme.start == "given" and not scheme.occupation.reads

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        p, report = _start(lanes, Report.blank(lanes.zero))
        return [lanes.scheme.basis.clip(p)], report


def _start(lanes: Lanes, report: Report) -> tuple[Array, Report]:
    if lanes.problem.initial is not None or lanes.scheme.start == "given":
        return initial.given(lanes, report)
    untilted = RateScales(lanes.untilted(), None, 0, at_once=lanes.scheme.start == "stationary")
    if lanes.scheme.start == "stationary" or untilted.period is None:
        if lanes.effort.extended:
            steady, report = initial.in_extended_range(untilted, report, 0)
            return steady.p, report
        found, report = initial.stationary(untilted, report)
        return found.p, report
    state, report = limit(untilted, report.fail(~untilted.report.ok, Status.BAD_PERIOD))
    return state.psi[0], report
