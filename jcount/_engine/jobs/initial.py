"""The distribution that a model starts from."""

import jax.numpy as jnp
from jax import Array, lax

from ..._model.structure.scheme import PROBABILITY_TOLERANCE
from ..cpu.operations import placed
from ..equation.generator import moment
from ..equation.rate_scales import Survey
from ..lanes import Lanes
from ..linalg.resolvent import Balance
from ..problem import Problem
from ..report import Report, Status


def given(lanes: Lanes, report: Report) -> tuple[Array, Report]:
    """The probabilities that the problem or its model states."""
    scheme = lanes.scheme

    def spread(problem: Problem, zero: Array) -> Array:
        if problem.initial is not None:
            return problem.initial
        values = scheme.occupation(zero, problem.model.scope)
        return placed(values, scheme.occupied, len(scheme.states))

    p = lanes.each(spread, lanes.zero)
    sound = (p >= 0).all(0) & (
        abs(p.sum(0) - 1) <= PROBABILITY_TOLERANCE * (1 + (p.dtype == "float32") * 9)
    )
    return p / p.sum(0), report.fail(~sound, Status.BAD_START)


def balance(survey: Survey, report: Report) -> tuple[Balance, Report]:
    """The stationary state of the rates at the survey's start."""
    ts = survey.start[None]
    now = survey.generator.at(ts)
    found = Balance(survey.generator, moment(now, 0))
    report = survey.check(report, now, ts).fail(
        ~found.unique, Status.NOT_UNIQUE, lax.stop_gradient(ts[0])
    )
    return found, report.fail(jnp.isnan(found.p).any(0), Status.NOT_CONVERGED)


def nonnegative(p: Array) -> Array:
    """Probabilities without the rounding that takes them below zero; their derivatives stay."""
    return p - lax.stop_gradient(jnp.minimum(p, 0))
