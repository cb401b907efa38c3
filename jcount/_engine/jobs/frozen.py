"""The generator held still, for the adiabatic limit."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..equation.rate_scales import RateScales
from ..lanes import Lanes
from ..linalg.orders import steady
from ..linalg.solvers import Stationary
from ..problem import Problem
from ..report import Report, Status
from .cancellation import judge
from .initial import stationary
from .job import Job


@dataclasses.dataclass(frozen=True)
class Frozen(Job):
    """The cumulant rates of the generator held at the problem's `start`, and their first
    correction for its change."""

    gauge_invariant = True

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return [(self.order + 1,)] * 2

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        scales = RateScales(lanes, None, max(self.order, 2))
        generator, report = scales.generator, scales.report
        if scales.period is not None:
            report, allowed = scales.periodic(report)
            report = report.fail(~allowed, Status.APERIODIC)
        found, report = stationary(scales, report)

        def eigenvector(t: Array) -> Array:
            return steady(Stationary.of(generator, generator.instant(t)))[1]

        _, change = jax.jvp(eigenvector, (scales.start,), (jnp.ones_like(scales.start),))
        # ψ′ = Lψ − ρψ, with the slow ψ′ taken as a small force on the frozen state.
        rates = jax.jvp(
            lambda force: steady(found, force)[0], (jnp.zeros_like(change),), (-change,)
        )
        now, rho = lax.stop_gradient((found.now, rates[0]))
        traffic, size = generator.traffic(now, lax.stop_gradient(found.p)), abs(rho[:3]).max(0)
        report = judge(scales, report, jnp.where(traffic * size > 0, traffic / size, 0))
        return [generator.derivatives(x)[: self.order + 1] for x in rates], report
