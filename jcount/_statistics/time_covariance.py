"""The covariance of one count at two times."""

from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _memory
from .._arrays import Values
from .._engine import (
    Attempt,
    Cumulants,
    Evolve,
    Outcome,
    Problem,
    Report,
    Settings,
    Unjudged,
    read_effort,
    run,
    settle,
)
from .._model.model import Model
from .arguments import Counter, ascending, pose, read_times, statistic
from .joint import RTOL


@statistic
def time_covariance(
    model: Model, ts: Values, *, counter: Counter = None, **settings: Unpack[Settings]
) -> Array:
    """The matrix Cov(N(tᵢ), N(tⱼ)) within one run. Over the number of runs, it is the covariance
    of the means that the same runs give at the times `ts`.

    >>> light = jc.Model([jc.Jump("on", "on", 2.0, count=1)])
    >>> jc.time_covariance(light, [1.0, 3.0]).round(9).tolist()
    [[2.0, 2.0], [2.0, 6.0]]
    """
    stops, place = ascending(read_times(ts).reshape(-1))
    index, problem = pose(model, counter, ts=stops)
    _memory.require(8.0 * len(stops) ** 2 * 8, "Use fewer times.")

    def from_each_time(attempt: Attempt) -> Outcome[Array]:
        job, posed = Evolve(2, index, attempt.effort), problem._replace(model=attempt.model)
        matrix, cumulants = attempt.launch(_recipe, job, posed)
        found = matrix[place][:, place]
        return Outcome(found, stops[-1], Cumulants.of(cumulants), tallied=True)

    found = settle(from_each_time, model, read_effort(settings).with_defaults(rtol=RTOL))
    return found.values * jnp.where(found.ok, 1, np.nan).astype(found.values.dtype)


def _recipe(job: Evolve, problem: Problem) -> tuple[tuple[Array, Array], Report]:
    """2 Cov(N(s), N(t)) = Var N(s) + Var N(t) − Var(N(t) − N(s)), and the last is the variance of
    a count that begins in the state at s."""
    (K, psi), first = run(job, problem)

    def since(start: Array, p: Array) -> tuple[Array, Report]:
        later = jnp.maximum(problem.ts - start, 0)
        (K, _), report = run(Unjudged.of(job), problem._replace(ts=later, start=start, initial=p))
        return K[:, 2], report._replace(rounding=0 * report.rounding)

    between, second = jax.vmap(since)(jnp.asarray(problem.ts), psi[:, 0])
    upper = jnp.triu(K[:, 2, None] + K[:, 2] - between, 1) / 2
    return (upper + upper.T + jnp.diag(K[:, 2]), K), first.merge(second)
