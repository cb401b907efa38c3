"""Counted jumps that go back and forth far faster than their net flow.

The net count is then a small difference of large terms. So is the variance of a count that has
become almost certain. The error is estimated, and a result that it may spoil fails or warns.
`settle` first tries again, in the model's spanning tree gauge and then with shorter steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Real
from ..effort import Effort
from ..equation.generator import State
from ..equation.rate_scales import RateScales
from ..equation.tilt import weights
from ..lanes import select
from ..linalg.paths import Paths
from ..linalg.solvers import DARK
from ..report import Method, Report, Status
from ..steppers.extrapolation import ExtrapolatedEuler

# The relative rounding at which a gauge is tried, and at which a result fails.
LIMITS = {"float64": (1e-7, 1e-6), "float32": (1e-3, 3e-2)}
MAGNIFICATION = ExtrapolatedEuler.rounding / 4, 4  # typical, by implicit steps and by the others
# The tolerances, and the roundings, that remain of a variance that has risen to 1 and fallen.
SWING = 1e-3, 10
RADIANS_PER_ROUNDING = 10  # for which a quantum propagator's steps add its `interference` again
STEPPED = int(Method.EXPLICIT | Method.IMPLICIT | Method.SOLVER | Method.DIFFRAX)


def weigh_rounding(
    scales: RateScales, report: Report, states: State, ts: Array, spans: Array | None
) -> Report:
    """Add the `rounding`, from the states at the times `ts`, after counting for `spans`.

    The result fails if its mean and variance are both lost. The `rounding` that is reported is that
    of the variance alone, or of ln F, which a direct call tries to improve.
    """
    generator, problem, effort = scales.generator, scales.lanes.problem, scales.lanes.effort
    if generator.length < 3 and not generator.tilted:
        return report
    (K, psi, tally), spans = lax.stop_gradient((states, spans))
    size = abs(K[:, 0 if generator.tilted else 1 : 3]).max(1)
    if tally is not None:
        traffic = tally[:, 0]
    else:
        now, p = lax.stop_gradient(generator.at(ts)), abs(psi[:, 0])
        p /= generator.trace(p, 1)[:, None]
        traffic = jax.vmap(generator.traffic)(now, p) * (1 if spans is None else spans)
    error = _magnification(report, effort) * traffic
    if generator.basis.interference and scales.period is not None and scales.lanes.plan.propagator:
        error += _interference(scales, report, psi[:, 0], ts) * (1 if spans is None else spans)
    if generator.tilted:  # F is a number of size 1 beside its scale
        whole, finest = size + (spans is not None), size
    else:
        # Each count that began and ended in a cycle has raised the variance for a while.
        cycles = 0 if scales.period is None else lax.stop_gradient(1 / scales.period)
        cycles = cycles if spans is None else jnp.maximum(cycles * spans, 1)
        swing = jnp.maximum(jnp.minimum(traffic, cycles), abs(K[:, 1]))
        jumps = ~generator.tables.counted.dwells.any().astype(bool)
        rtol = scales.lanes.bounded("rtol", effort.tolerance(generator.length - 1))
        error += jumps * swing_error(report, effort, rtol) * swing
        whole, finest = size, jnp.where(jumps & (problem.scale is None), 2 * abs(K[:, 2]), size)
    # A count that is still exactly zero at a time has not been rounded.
    whole, finest = (jnp.where(error * x > 0, error / x, 0).max(0) for x in (whole, finest))
    return _judged(report, effort, whole)._replace(rounding=jnp.maximum(whole, finest))


def _interference(scales: RateScales, report: Report, states: Array, ts: Array) -> Array:
    """The error per unit time of a count, from the powers of a quantum period.

    Its columns begin in superpositions, and cancel. In each period a population then gains the
    rounding of its coherences, and keeps it for its lifetime.
    """
    assert scales.period is not None
    generator, period = scales.generator, lax.stop_gradient(scales.period)
    eps = scales.lanes.effort.eps
    coherences = abs(states) - generator.basis.shares(abs(states), 1)
    now = lax.stop_gradient(generator.at(ts))
    decay = generator.escape(now.rates) * period
    decay = decay if scales.endless else jnp.maximum(decay, (period / ts)[:, None])
    gained = generator.basis.populations(coherences, 1) / jnp.clip(decay, eps, 1)
    gained *= 1 + scales.radians(scales.peak, period) / RADIANS_PER_ROUNDING
    error = generator.basis.interference * eps * jax.vmap(generator.traffic)(now, gained)
    return lax.stop_gradient(jnp.where(report.method & int(Method.PERIODIC), error, 0))


def judge(scales: RateScales, report: Report, ratio: Array) -> Report:
    """Add the `rounding` of terms that are `ratio` times as large as their sum."""
    effort = scales.lanes.effort
    return _judged(report, effort, lax.stop_gradient(_magnification(report, effort) * ratio))


def swing_error(report: Report, effort: Effort, rtol: Real) -> Array:
    """The error that a variance keeps after it has risen to about 1 and fallen again."""
    steps = jnp.where(report.method & STEPPED, SWING[0] * rtol, 0)
    return (steps + SWING[1] * effort.eps).astype(effort.dtype)


def _magnification(report: Report, effort: Effort) -> Array:
    gain = jnp.where(report.method & int(Method.IMPLICIT), *MAGNIFICATION)
    return (gain * effort.eps).astype(effort.dtype)


def _judged(report: Report, effort: Effort, part: Array) -> Report:
    """An error that a loose `rtol` allows is no failure."""
    part, limit = part.astype(effort.dtype), max(LIMITS[effort.dtype][1], effort.rtol or 0)
    return report._replace(rounding=part).fail(part > limit, Status.CANCELLED)


def _has_both_signs(scales: RateScales) -> bool:
    """Whether some weights may cancel others."""
    w = weights(scales.lanes, scales.start[None])
    return not isinstance(w, np.ndarray) or w.min() < 0 < w.max()


def excuse_conserved(scales: RateScales, report: Report, rates: Array) -> tuple[Array, Report]:
    """A count that is 0 around every cycle has cumulant `rates` of exactly 0, and none is lost."""
    lanes = scales.lanes
    if lanes.scheme.network.weights.timing or not _has_both_signs(scales):
        return rates, report
    doubtful = report.rounding > LIMITS[lanes.effort.dtype][0]

    def conserved(w: Array, possible: Array) -> Array:
        paths, dwells = Paths(scales.generator, possible), lanes.tables.counted.dwells
        closed = lanes.problem.tilt is None and lanes.scheme.basis.graph_proves_uniqueness
        states = paths.reached(None) if closed else True
        states = jnp.broadcast_to(states & doubtful, (paths.size, lanes.count))
        grows = lax.map(lambda w: paths.unbounded(w, states), jnp.stack([w, -w]))
        return doubtful & ~grows.any(0) & (w * dwells == 0).all(0)

    w = weights(lanes.untilted(), scales.start[None])[0] + lanes.zero
    known = lax.stop_gradient((w, possible_rates(scales)))
    exact = lax.cond(doubtful.any(), conserved, lambda *_: doubtful, *known)
    return rates - lax.stop_gradient(rates * exact), select(exact, _forgiven(report), report)


def excuse_dark(scales: RateScales, report: Report, rates: Array, p: Array) -> tuple[Array, Report]:
    """A steady state `p` in which the terms of every counted jump cancel emits exactly nothing."""
    generator, scheme = scales.generator, scales.lanes.scheme
    possible = scales.lanes.plan.algorithms.dark_states and not scheme.network.signal
    if not possible or scheme.timing or generator.tilted:
        return rates, report
    now, p = lax.stop_gradient((generator.instant(scales.start), p))
    flux = jnp.abs(generator.tilt(now).factor[:2]).sum(0) * generator.flux(now.rates, p)
    net = generator.trace(flux, 0, generator.tables.counted.target)
    dark = abs(net) < DARK * scales.lanes.effort.eps * generator.traffic(now, p)
    return rates - lax.stop_gradient(rates * dark), select(dark, _forgiven(report), report)


def possible_rates(scales: RateScales) -> Array:
    """Positive for each rate that is not known to be 0 at all times."""
    parts = scales.lanes.scheme.network.rates.parts
    varying = np.concatenate([np.full(part.shape, part.timing > 0).ravel() for part in parts])
    return jnp.where(varying[:, None], 1, scales.peak)


def _forgiven(report: Report) -> Report:
    status = jnp.where(report.status == int(Status.CANCELLED), 0, report.status)
    return report._replace(status=status, rounding=jnp.zeros_like(report.rounding))
