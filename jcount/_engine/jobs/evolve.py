"""The tilted distribution at a list of times."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import dispatch
from ..equation.generator import potential
from ..equation.rate_scales import Survey
from ..equation.state import State
from ..integrate import periodic
from ..integrate.adaptive import March
from ..integrate.power_iteration import Strobe
from ..lanes import Lanes
from ..problem import Problem
from ..report import Report, Status
from .gauge import weigh_rounding
from .initial import balance, given, nonnegative
from .job import Job
from .long_time import limit


@dataclasses.dataclass(frozen=True)
class Evolve(Job):
    """The derivatives in s of K [time, order], and `keep` of ψ [time, order, state].

    For a complex field: the derivatives of Σψ, then K, each as [time, order, real and imaginary].
    """

    keep: int = 1

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        series = len(problem.ts), self.order + 1
        if problem.tilt is not None and len(problem.tilt) == 2:
            return [(*series, 2)] * 2
        return [series, (len(problem.ts), self.keep, len(problem.model.scheme.states))]

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        ts = lanes.read("ts")
        sound = ((ts >= 0) & (ts < np.inf)).all(0)
        ts = jnp.where(sound, ts, 0)
        # Order 1 alone has no scale: a mean may be zero.
        survey = Survey(lanes, ts[-1], self.order if self.order != 1 else 2)
        report, states = self._travel(survey, survey.report.fail(~sound, Status.BAD_TIME), ts)
        generator = survey.generator
        if lanes.problem.gauge is not None:
            states = jax.vmap(lambda state: generator.credit(state, potential(lanes)))(states)
        report = weigh_rounding(survey, report, states, survey.start + ts, ts)

        def derivatives(x: Array) -> Array:
            return jax.vmap(generator.derivatives)(x)[:, : self.order + 1]

        if generator.complex:
            parts = derivatives(states.psi.sum(2)), derivatives(states.K)
            return [jnp.stack([x.real, x.imag], 2) for x in parts], report
        psi = derivatives(states.psi[:, : self.keep])
        psi = jnp.concatenate([nonnegative(psi[:, :1]), psi[:, 1:]], axis=1)
        return [derivatives(states.K), psi], report

    def _travel(self, survey: Survey, report: Report, ts: Array) -> tuple[Report, State]:
        lanes, generator, options = survey.lanes, survey.generator, self.options
        cyclic = survey.period is not None and lanes.problem.beat is None
        free = options.solver is None and options.method in ("auto", "periodic", "exponential")
        leaps = cyclic and free and dispatch.holds_propagator(options, generator.size)
        own_start = lanes.problem.initial is None and lanes.scheme.start == "periodic"
        settle = own_start and leaps and not generator.tilted and generator.fixed is not None
        settle = settle and not self.gauged
        if settle:
            p = jnp.full((generator.size, lanes.count), 1 / generator.size, ts.dtype)
        else:
            p, report = _start(lanes, report)
        state = State.of(
            p.astype(jnp.result_type(p, 1j if generator.complex else 1)), generator.length
        )
        if lanes.problem.gauge is not None:
            state = generator.credit(state, -potential(lanes))
        base = periodic.mover(survey)
        if cyclic:
            report, allowed = survey.periodic(report)
            report = report.fail(settle & ~allowed, Status.APERIODIC)
        if leaps:
            report, states, unique = periodic.leap(base, state, report, ts, allowed, settle)
            return report.fail(~unique, Status.NOT_UNIQUE, jnp.nan), states
        mover = Strobe(base, allowed) if cyclic and free and isinstance(base, March) else base
        keep = generator.length if generator.complex or self.gauged else max(self.keep, 1)
        walk, states = periodic.visit(
            mover, mover.begin(state, report), survey.start + ts, report.ok, keep
        )
        return walk.report, states

    def cost(self, lanes: Lanes) -> Array | None:
        survey = Survey(lanes, lanes.read("ts")[-1], 0)
        span = survey.span
        if survey.period is not None:
            span = jnp.minimum(span, periodic.break_even(survey.generator.size) * survey.period)
            # Lanes that leap run other loops than those that do not, so they are kept apart.
            return jnp.where(span < survey.span, -1, 1) * survey.pace * span
        return survey.pace * span

    def floats(self, problem: Problem) -> int:
        scheme = problem.model.scheme
        n, length = len(scheme.states), max(self.order, 2) + 1
        floats = super().floats(problem)
        if dispatch.strides(self.options, scheme.timing, n):
            floats += 4 * length * n**3
        if scheme.period is not None and dispatch.holds_propagator(self.options, n):
            floats += 4 * length * n**2 * (n + len(problem.ts))
        return floats


@dataclasses.dataclass(frozen=True)
class Start(Job):
    """The probabilities at t = 0."""

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return [(len(problem.model.scheme.states),)]

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        p, report = _start(lanes, Report.blank(lanes.zero))
        return [nonnegative(p)], report


def _start(lanes: Lanes, report: Report) -> tuple[Array, Report]:
    if lanes.problem.initial is not None or lanes.scheme.start == "given":
        return given(lanes, report)
    plain = Survey(lanes.untilted(), None, 0)
    if lanes.scheme.start == "stationary" or plain.period is None:
        found, report = balance(plain, report)
        return found.p, report
    state, report = limit(plain, report.fail(~plain.report.ok, Status.BAD_PERIOD))
    return state.psi[0], report
