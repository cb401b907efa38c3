"""The time until a constant model is absorbed, by two linear solves."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ..equation.rate_scales import RateScales
from ..lanes import Lanes
from ..linalg.solvers import resolvent
from ..problem import Problem
from ..report import Report
from .job import Job

PATIENCE = 1e100  # shortest stays: the mean of the random time at which the linear solves stop
ARRIVED = 1e-9  # the part of the mean that may lie beyond that time


@dataclasses.dataclass(frozen=True)
class Absorption(Job):
    """For a count-resolved model: the probability of its last state, the mean and variance of the
    time until then, the probability of its first state, and 1 if some is trapped between them.

    (1 − hL)⁻¹ leads to the distribution after a random time of mean h. If h is huge, h times what
    has not yet arrived is the mean time of arrival.
    """

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return [(5,)]

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        scales = RateScales(lanes, lanes.zero, 0)
        (now, report), h = scales.at_start(scales.report), PATIENCE / scales.characteristic_rate
        solve, p = resolvent(scales.generator, now, h, 0.0), lanes.read("initial")
        ends, trace = solve(p, p), scales.generator.trace
        stays = h * ends.at[jnp.array([0, -1])].set(0)
        mean, later = trace(stays), trace(solve(stays, p).at[jnp.array([0, -1])].set(0))
        found = [ends[-1], mean, 2 * h * later - mean**2, ends[0], 1.0 * (later > ARRIVED * mean)]
        return [jnp.stack(found)], report
