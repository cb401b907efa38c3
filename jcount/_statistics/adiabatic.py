"""Slow driving: the dynamic and the geometric part of each cumulant."""

import dataclasses
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._display import Table
from .._engine import (
    Attempt,
    Cumulants,
    Frozen,
    Outcome,
    Problem,
    Report,
    Settings,
    Status,
    read_effort,
    read_order,
    run,
    settle,
)
from .._model.form.periods import cycle_start
from .._model.model import Model
from . import quadrature
from .arguments import Counter, pose, statistic
from .result import Labelled, Result, order_name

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


@statistic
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
    effort = read_effort(settings)
    index, problem = pose(model, counter)
    model.require_classical("adiabatic", "use jc.long_time with a slow drive")
    if model.period is None:
        raise ValueError(
            "The adiabatic limit is that of a slow cycle. Give the model its `period`."
        )
    order = read_order(order, effort, 1)

    def over_the_cycle(attempt: Attempt) -> Outcome[list[Array]]:
        job = Frozen(order, index, attempt.effort)
        posed = problem._replace(model=attempt.model)
        parts = attempt.launch(_recipe, job, posed, attempt.effort.panels)
        return Outcome(parts, asked=lambda: Cumulants.of(parts[0]).asked())

    parts, _, ok, _ = settle(over_the_cycle, model, dataclasses.replace(effort, panels=panels))
    return Adiabatic(ok, *parts)


def _continuous(model: Model, cuts: Array) -> Array:
    """Whether no rate or weight jumps at a cut. A jump does not shrink with the gap around it."""
    network, period = model.scheme.network, jnp.asarray(model.period)
    edges = cycle_start(model) + period + cuts
    gap = float(jnp.finfo(period.dtype).eps) ** 0.75
    ts = edges + period * jnp.array([-gap, gap, -WIDER * gap, WIDER * gap, 0.3])[:, None]

    def values(t: Array) -> Array:
        return jnp.concatenate([network.rates(t, model.scope), network.weights(t, model.scope)])

    found = jax.vmap(jax.vmap(values))(ts)
    near, far = abs(found[0] - found[1]), abs(found[2] - found[3])
    return (near <= far / 2 + gap**0.5 * abs(found).max((0, 1))).all()


def _recipe(job: Frozen, problem: Problem, panels: int) -> tuple[list[Array], Report]:
    def frozen(t: Array) -> tuple[Array, None, Report]:
        rates, report = run(job, problem._replace(start=t))
        return jnp.concatenate(rates), None, report

    model = problem.model
    found, report = quadrature.integrate(frozen, model, panels, lambda x: VANISHING * x.max())
    # No more panels would mend a jump, but a bad rate could pass for one.
    solved = report.ok | (report.status == int(Status.QUADRATURE))
    sudden = solved & ~_continuous(model, quadrature.phases(model, panels))
    return jnp.split(found, 2), Report.blank(report.when).fail(sudden, Status.SUDDEN).merge(report)
