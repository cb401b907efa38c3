"""Slow driving: the dynamic and the geometric part of each cumulant."""

import dataclasses
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._display import Table
from .._engine.equation.rate_scales import RateScales
from .._engine.jobs.cancellation import judge
from .._engine.jobs.initial import stationary
from .._engine.jobs.job import Job
from .._engine.lanes import Lanes, at_index
from .._engine.launch import launch
from .._engine.linalg.orders import steady
from .._engine.linalg.solvers import Stationary
from .._engine.options import Settings, read_options, read_order
from .._engine.problem import Problem
from .._engine.report import Report, Status
from .._engine.transforms.primitive import run
from .._model.model import Model
from . import quadrature
from .arguments import Counter, is_traced, pose
from .result import Labelled, Result, order_name
from .species.truncation import checked

WIDER = 8  # gaps, across which a slope changes a rate more than across one
VANISHING = 1e-6  # of the largest part: one that is zero at all times is only rounding


class Adiabatic(Result):
    """Cumulants per period. `dynamic` grows with the period; `geometric` depends only on the loop
    that the rates trace."""

    dynamic: Float[Array, " order"]
    geometric: Float[Array, " order"]

    def _labelled(self) -> Labelled:
        variables = {name: (("order",), getattr(self, name)) for name in ("dynamic", "geometric")}
        return Labelled(dict(variables), {"order": np.arange(len(self.dynamic))})

    def _table(self) -> Table:
        orders = range(1, len(self.dynamic))
        rows = [[order_name(k), self.dynamic[k], self.geometric[k]] for k in orders]
        return Table("per period", ["cumulant", "dynamic", "geometric"], rows)


@checked()
def adiabatic(
    model: Model,
    order: int = 2,
    *,
    counter: Counter = None,
    panels: int = 8,
    **settings: Unpack[Settings],
) -> Adiabatic:
    """The first two terms of each cumulant per period T, as T → ∞.

    With θ, ⟨l| and |r⟩ the leading eigenvalue and eigenvectors of L(s, t), the dynamic part is
    ∫θ dt and the geometric part −∮⟨l|dr⟩. `panels` is where the quadrature over t starts.

    >>> slow = jc.adiabatic(jc.examples.pump(R=0.5))
    >>> round(float(slow.geometric[1]), 6)  # 2πR² / (16 − 2R²)^(3/2)
    0.025741
    """
    options = read_options(settings)
    index, problem = pose(model, counter)
    model.require_classical("adiabatic", "use jc.long_time with a slow drive")
    if model.period is None:
        raise ValueError(
            "The adiabatic limit is that of a slow cycle. Give the model its `period`."
        )
    job = Frozen(read_order(order, options, 1), index, options)

    def attempt(panels: int) -> tuple[Any, Any]:
        values, good, smooth = launch(_recipe, job, problem, panels)[0]
        if not is_traced(smooth) and not smooth:
            raise ValueError(
                "A rate or weight jumps, which is never slow, so there is no adiabatic limit. "
                "Smooth the step, or use jc.long_time."
            )
        return values, good & smooth

    (dynamic, geometric), ok = quadrature.refine(attempt, panels)
    return Adiabatic(ok, dynamic, geometric)


def _continuous(model: Model, cuts: Array) -> Any:
    """Whether no rate or weight jumps at a cut. A jump does not shrink with the gap around it."""
    network, period = model.scheme.network, jnp.asarray(model.period)
    edges = quadrature.cycle_start(model) + period + cuts
    gap = float(jnp.finfo(period.dtype).eps) ** 0.75
    ts = edges + period * jnp.array([-gap, gap, -WIDER * gap, WIDER * gap, 0.3])[:, None]

    def values(t: Array) -> Array:
        return jnp.concatenate([network.rates(t, model.scope), network.weights(t, model.scope)])

    found = jax.vmap(jax.vmap(values))(ts)
    near, far = abs(found[0] - found[1]), abs(found[2] - found[3])
    return (near <= far / 2 + gap**0.5 * abs(found).max((0, 1))).all()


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
            return steady(Stationary(generator, at_index(generator.at(t[None]), 0)))[1]

        _, change = jax.jvp(eigenvector, (scales.start,), (jnp.ones_like(scales.start),))
        # ψ′ = Lψ − ρψ, with the slow ψ′ taken as a small force on the frozen state.
        rates = jax.jvp(
            lambda force: steady(found, force)[0], (jnp.zeros_like(change),), (-change,)
        )
        now, rho = lax.stop_gradient((found.now, rates[0]))
        traffic, size = generator.traffic(now, lax.stop_gradient(found.p)), abs(rho[:3]).max(0)
        report = judge(scales, report, jnp.where(traffic * size > 0, traffic / size, 0))
        return [generator.derivatives(x)[: self.order + 1] for x in rates], report


def _recipe(job: Frozen, problem: Problem, panels: int) -> tuple[Any, Report]:
    def frozen(t: Array) -> tuple[Array, None, Report]:
        rates, report = run(job, problem._replace(start=t))
        return jnp.concatenate(rates), None, report

    model = problem.model
    found, good, report = quadrature.integrate(frozen, model, panels, lambda x: VANISHING * x.max())
    smooth = _continuous(model, quadrature.phases(model, panels))
    return (jnp.split(found, 2), good, smooth), report
