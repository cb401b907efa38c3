"""The distribution that a model starts from."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..cpu.operations import placed
from ..effort import MAX_EXTENDED
from ..equation.rate_scales import RateScales
from ..lanes import Lanes
from ..linalg import underflow
from ..linalg.paths import Paths
from ..linalg.solvers import Stationary
from ..problem import Problem
from ..report import Method, Report, Status, Want


def given(lanes: Lanes, report: Report) -> tuple[Array, Report]:
    """The probabilities that the problem or its model states."""
    scheme = lanes.scheme

    def read(problem: Problem, zero: Array) -> Array:
        if problem.initial is not None:
            return jnp.asarray(problem.initial)
        values = scheme.occupation(zero, problem.model.scope)
        return placed(values, scheme.occupied, len(scheme.states))

    p = lanes.each(read, lanes.zero)
    return p / scheme.basis.trace(p), report.fail(~scheme.basis.is_state(p), Status.BAD_START)


def reached(paths: Paths, lanes: Lanes, report: Report) -> tuple[Array, Report]:
    """The states that the model can ever be in. No other may set the growth of a tilted one."""
    p, report = given(lanes, report) if lanes.scheme.start == "given" else (None, report)
    if p is None and not lanes.scheme.basis.graph_proves_uniqueness:
        p = stationary(RateScales(lanes.untilted(), None, 0), report)[0].pin
    return paths.reached(p), report


def uniform(lanes: Lanes) -> Array:
    """Equal probabilities, for an iteration that forgets its start."""
    basis = lanes.scheme.basis
    ones = basis.populations(jnp.ones((basis.size, lanes.count), lanes.effort.dtype))
    return ones / int(basis.trace(np.ones(basis.size)))


def stationary(scales: RateScales, report: Report) -> tuple[Stationary, Report]:
    """The stationary state of the rates at the start."""
    now, report = scales.at_start(report)
    found = Stationary.of(scales.generator, now)
    if (faint := underflow.has_faint_rates(scales.lanes, scales.start)) is not None:
        # A rate that has underflowed matters if the way back is about as slow.
        away = jnp.where(faint, uniform(scales.lanes) - found.p, 0)  # 0 costs an iteration nothing
        stays = lax.stop_gradient(found.solve(away) * found.speed)
        slow = ~(abs(stays).max(0) < 1 / underflow.least(scales.lanes.effort.dtype))
        report = out_of_range(scales, report, faint & (slow | ~found.unique))
    report = report.fail(~found.unique, Status.NOT_UNIQUE, lax.stop_gradient(scales.start))
    report = report.fail(found.unresolved, Status.SLOW)
    return found, report.fail(jnp.isnan(found.p).any(0), Status.NOT_CONVERGED)


def has_range(lanes: Lanes) -> bool:
    """Whether `in_extended_range` can serve."""
    return len(lanes.scheme.states) <= MAX_EXTENDED and lanes.effort.dtype == "float64"


def out_of_range(scales: RateScales, report: Report, lost: Array) -> Report:
    want = Want.RANGE if has_range(scales.lanes) else Want(0)
    return report.needs(lost, Status.UNDERFLOW, want)


def in_extended_range(
    scales: RateScales, report: Report, order: int
) -> tuple[underflow.Steady, Report]:
    """As `stationary`, with the cumulant rates, where floats do not hold the rates."""
    found, report = underflow.steady(scales.lanes, scales.start, order), scales.at_start(report)[1]
    report = report.fail(~found.unique, Status.NOT_UNIQUE, lax.stop_gradient(scales.start))
    return found, report.using(Method.ELIMINATION)
