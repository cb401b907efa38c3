"""Counted jumps that go back and forth far faster than their net flow.

The net count is then a small difference of large terms. So is the variance of a count that has
become almost certain. The error is estimated, and a result that it may spoil fails or warns. A
direct call first tries again, in the model's spanning tree gauge and then with shorter steps.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from ..._warn import warn
from ..equation.generator import State
from ..equation.rate_scales import RateScales
from ..equation.tilt import weights
from ..errors import known
from ..lanes import Lanes, select
from ..linalg.paths import Paths
from ..options import Options
from ..problem import Problem
from ..report import Method, Report, Status
from ..steppers.extrapolation import ExtrapolatedEuler
from .job import Job

# The relative rounding at which a gauge is tried, and at which a result fails.
LIMITS = {"float64": (1e-7, 1e-6), "float32": (1e-3, 3e-2)}
MAGNIFICATION = ExtrapolatedEuler.rounding / 4, 4  # typical, by implicit steps and by the others
# The tolerances, and the roundings, that remain of a variance that has risen to 1 and fallen.
SWING = 1e-3, 10
EXPECTED = 100  # times a given rtol: an error that its user expects, and needs no warning of
INTERFERENCE = 4  # typical roundings in a column of a quantum propagator
RADIANS_PER_ROUNDING = 10  # for which the steps of such a column add that much again
LOST = "jcount: lost variance"  # its name in a traced program
STEPPED = int(Method.EXPLICIT | Method.IMPLICIT | Method.SOLVER | Method.DIFFRAX)


def weigh_rounding(
    scales: RateScales, report: Report, states: State, ts: Array, spans: Array | None
) -> Report:
    """Add the `rounding`, from the states at the times `ts`, after counting for `spans`.

    The result fails if its mean and variance are both lost. The `rounding` that is reported is that
    of the variance alone, or of ln F, which a direct call tries to improve.
    """
    generator, problem, options = scales.generator, scales.lanes.problem, scales.lanes.options
    if generator.length < 3 and not generator.tilted:
        return report
    (K, psi), spans = lax.stop_gradient((states, spans))
    traffic, size = abs(K[:, 0]), abs(K[:, 0 if generator.tilted else 1 : 3]).max(1)
    if generator.tilted or (spans is None and scales.period is None):  # K₀ does not hold it
        now, p = lax.stop_gradient(generator.at(ts)), abs(psi[:, 0])
        p /= generator.trace(p, 1)[:, None]
        traffic = jax.vmap(generator.traffic)(now, p) * (1 if spans is None else spans)
    error = _magnification(report, options) * traffic
    if generator.basis.signed and scales.period is not None and scales.lanes.plan.propagator:
        error += _interference(scales, report, psi[:, 0], ts) * (1 if spans is None else spans)
    if generator.tilted:  # F is a number of size 1 beside its scale
        whole, finest = size + (spans is not None), size
    else:
        # Each count that began and ended in a cycle has raised the variance for a while.
        cycles = 0 if scales.period is None else lax.stop_gradient(1 / scales.period)
        cycles = cycles if spans is None else jnp.maximum(cycles * spans, 1)
        swing = jnp.maximum(jnp.minimum(traffic, cycles), abs(K[:, 1]))
        jumps = ~generator.tables.counted.dwells.any().astype(bool)
        error += jumps * swing_error(report, options, generator.length - 1) * swing
        whole, finest = size, jnp.where(jumps & (problem.factorial is None), 2 * abs(K[:, 2]), size)
    # A count that is still exactly zero at a time has not been rounded.
    whole, finest = (jnp.where(error * x > 0, error / x, 0).max(0) for x in (whole, finest))
    return _judged(report, options, whole)._replace(rounding=jnp.maximum(whole, finest))


def _interference(scales: RateScales, report: Report, states: Array, ts: Array) -> Array:
    """The error per unit time of a count, from the powers of a quantum period.

    Its columns begin in superpositions, and cancel. In each period a population then gains the
    rounding of its coherences, and keeps it for its lifetime.
    """
    assert scales.period is not None
    generator, period = scales.generator, lax.stop_gradient(scales.period)
    coherences = abs(states) - generator.basis.shares(abs(states), 1)
    now = lax.stop_gradient(generator.at(ts))
    decay = generator.escape(now.rates) * period
    decay = decay if scales.endless else jnp.maximum(decay, (period / ts)[:, None])
    gained = generator.basis.populations(coherences, 1) / jnp.clip(
        decay, scales.lanes.options.eps, 1
    )
    gained *= 1 + scales.radians(scales.peak, period) / RADIANS_PER_ROUNDING
    error = INTERFERENCE * scales.lanes.options.eps * jax.vmap(generator.traffic)(now, gained)
    return lax.stop_gradient(jnp.where(report.method & int(Method.PERIODIC), error, 0))


def judge(scales: RateScales, report: Report, ratio: Array) -> Report:
    """Add the `rounding` of terms that are `ratio` times as large as their sum."""
    options = scales.lanes.options
    return _judged(report, options, lax.stop_gradient(_magnification(report, options) * ratio))


def swing_error(report: Report, options: Options, order: int) -> Array:
    """The error that a variance keeps after it has risen to about 1 and fallen again."""
    steps = jnp.where(report.method & STEPPED, SWING[0] * options.tolerance(order), 0)
    return (steps + SWING[1] * options.eps).astype(options.dtype)


def _magnification(report: Report, options: Options) -> Array:
    gain = jnp.where(report.method & int(Method.IMPLICIT), *MAGNIFICATION)
    return (gain * options.eps).astype(options.dtype)


def _judged(report: Report, options: Options, part: Array) -> Report:
    part = part.astype(options.dtype)
    return report._replace(rounding=part).fail(part > LIMITS[options.dtype][1], Status.CANCELLED)


def warn_of_lost_variance(report: Report, options: Options) -> None:
    """After a call whose mean is good, but whose variance may not be. A traced call cannot warn,
    so it marks the variance's error in its program, where a sweep finds it."""
    part: Any = report.rounding
    limit = max(LIMITS[options.dtype][1], EXPECTED * (options.rtol or 0))
    if isinstance(report.status, jax.core.Tracer):
        checkpoint_name(jnp.where(report.ok & (part > limit), part, 0), LOST)
    elif (part := np.asarray(known(part)).max()) > limit:
        warn(f"The count {lost_variance(part)} Count the rare failures instead.")


def lost_variance(part: Any) -> str:
    """The words for a variance with this relative error."""
    return (
        "becomes almost certain, so its variance is a small difference of earlier, larger values. "
        f"Only about {int(-np.log10(min(part, 1)))} digits of it and of the higher cumulants are "
        "sure, though their absolute error is small."
    )


def is_doubtful(job: Job, report: Report) -> Array:
    return lax.stop_gradient(report.rounding) > LIMITS[job.options.dtype][0]


def _has_both_signs(scales: RateScales) -> bool:
    """Whether some weights may cancel others."""
    w = weights(scales.lanes, scales.start[None])
    return not isinstance(w, np.ndarray) or w.min() < 0 < w.max()


def excuse_conserved(scales: RateScales, report: Report, rates: Array) -> tuple[Array, Report]:
    """A count that is 0 around every cycle has cumulant `rates` of exactly 0, and none is lost."""
    lanes = scales.lanes
    if lanes.scheme.network.weights.timing or not _has_both_signs(scales):
        return rates, report
    doubtful = report.rounding > LIMITS[lanes.options.dtype][0]

    def conserved(w: Array, possible: Array) -> Array:
        paths, dwells = Paths(scales.generator, possible), lanes.tables.counted.dwells
        closed = lanes.problem.tilt is None and not lanes.scheme.basis.signed
        states = paths.reached(None) if closed else True
        states = jnp.broadcast_to(states & doubtful, (paths.size, lanes.count))
        grows = lax.map(lambda w: paths.unbounded(w, states), jnp.stack([w, -w]))
        return doubtful & ~grows.any(0) & (w * dwells == 0).all(0)

    w = weights(lanes.untilted(), scales.start[None])[0] + lanes.zero
    known = lax.stop_gradient((w, possible_rates(scales)))
    exact = lax.cond(doubtful.any(), conserved, lambda *_: doubtful, *known)
    return rates - lax.stop_gradient(rates * exact), select(exact, _forgiven(report), report)


def possible_rates(scales: RateScales) -> Array:
    """Positive for each rate that is not known to be 0 at all times."""
    parts = scales.lanes.scheme.network.rates.parts
    varying = np.concatenate([np.full(part.shape, part.timing > 0).ravel() for part in parts])
    return jnp.where(varying[:, None], 1, scales.peak)


def _forgiven(report: Report) -> Report:
    status = jnp.where(report.status == int(Status.CANCELLED), 0, report.status)
    return report._replace(status=status, rounding=jnp.zeros_like(report.rounding))


@dataclasses.dataclass(frozen=True)
class Unjudged(Job):
    """The job `inner`, for a combination of counters that are each judged alone. It may cancel
    altogether, but its rounding is no more than theirs."""

    inner: Any = None

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return self.inner.shapes(problem)

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        values, report = dataclasses.replace(self.inner, options=self.options).run(lanes)
        return values, _forgiven(report)

    def cost(self, lanes: Lanes) -> Array | None:
        return self.inner.cost(lanes)

    def floats(self, problem: Problem) -> int:
        return self.inner.floats(problem)
