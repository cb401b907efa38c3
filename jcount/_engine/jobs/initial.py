"""The distribution that a model starts from."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..cpu.operations import placed
from ..equation.rate_scales import RateScales
from ..lanes import Lanes, at_index
from ..linalg.paths import Paths
from ..linalg.solvers import Stationary
from ..problem import Problem
from ..report import Report, Status


def given(lanes: Lanes, report: Report) -> tuple[Array, Report]:
    """The probabilities that the problem or its model states."""
    scheme = lanes.scheme

    def read(problem: Problem, zero: Array) -> Array:
        if problem.initial is not None:
            return problem.initial
        values = scheme.occupation(zero, problem.model.scope)
        return placed(values, scheme.occupied, len(scheme.states))

    p = lanes.each(read, lanes.zero)
    return p / scheme.basis.trace(p), report.fail(~scheme.basis.is_state(p), Status.BAD_START)


def reached(paths: Paths, lanes: Lanes, report: Report) -> tuple[Array, Report]:
    """The states that the model can ever be in. No other may set the growth of a tilted one."""
    p, report = given(lanes, report) if lanes.scheme.start == "given" else (None, report)
    if p is None and lanes.scheme.basis.signed:
        p = stationary(RateScales(lanes.untilted(), None, 0), report)[0].pin
    return paths.reached(p), report


def uniform(lanes: Lanes) -> Array:
    """Equal probabilities, for an iteration that forgets its start."""
    basis = lanes.scheme.basis
    ones = basis.populations(jnp.ones((basis.size, lanes.count), lanes.options.dtype))
    return ones / int(basis.trace(np.ones(basis.size)))


def stationary(scales: RateScales, report: Report) -> tuple[Stationary, Report]:
    """The stationary state of the rates at the start."""
    ts = scales.start[None]
    now = scales.generator.at(ts)
    found, report = Stationary(scales.generator, at_index(now, 0)), scales.check(report, now, ts)
    report = report.fail(~found.unique, Status.NOT_UNIQUE, lax.stop_gradient(ts[0]))
    report = report.fail(found.unresolved, Status.SLOW)
    return found, report.fail(jnp.isnan(found.p).any(0), Status.NOT_CONVERGED)
