"""Factorial cumulants and moments that keep their digits.

At short times and for rare events they are far smaller than the cumulants from which they follow.
They are then solved for again, as series in λ − 1. That happens only when they are read, so a
result keeps the inputs of its solve.
"""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import Numbers
from .._engine import (
    LOW_ORDER,
    Attempt,
    Evolve,
    InLambda,
    Outcome,
    Problem,
    Report,
    launch,
    run,
    settle,
)
from .._jax.context import Layout, is_traced, known, take_apart
from .._jax.control import when
from .._module import LightModule
from .._warn import warn
from . import conversions

# The least share of its terms at which a converted value is kept: at a low order, and a high one.
LEAST_SHARE = {"float64": (1e-8, 1e-2), "float32": (1e-3, 1e-2)}
PARTS = 8  # steps before each time at least, since the error control does not see such small terms
MARKS = 2**24  # as many whole numbers as a float32 holds exactly
STACKED = (
    "Some factorial statistics are far smaller than their cumulants, and have lost digits: results "
    "of different models were combined, so they cannot be solved for again. Read them before that."
)


@dataclasses.dataclass(frozen=True)
class _Origin:
    """All are equal, so that the results of different models can be stacked."""

    layout: Layout = dataclasses.field(compare=False)
    job: Evolve = dataclasses.field(compare=False)
    mark: int = dataclasses.field(compare=False)


class Factorials(LightModule):
    """The inputs of a solve, from which it can be repeated in λ. Where results were stacked, the
    `mark` tells those that have the same `origin`."""

    leaves: list[Array]
    mark: Numbers
    origin: _Origin = eqx.field(static=True)

    @classmethod
    def of(cls, job: Evolve, problem: Problem) -> "Factorials":
        leaves, layout = take_apart(problem._replace(ts=None))
        mark = (int(problem.model.scheme.key[:7], 16) + (job.counter or 0)) % MARKS
        return cls._of(leaves=leaves, mark=np.int32(mark), origin=_Origin(layout, job, mark))

    def __call__(self, ts: Numbers, cumulants: Array, moments: bool, batches: int) -> Array:
        """The factorial cumulants at `ts`, or the `moments`. `jax.vmap` added `batches` axes."""
        job = self.origin.job
        least = LEAST_SHARE[job.effort.dtype][job.order > LOW_ORDER]
        values, doubtful = _convert(cumulants, moments, least)
        if not is_traced(doubtful := known(doubtful)) and not np.any(doubtful):
            return values
        own = jnp.expand_dims(self.mark == self.origin.mark, range(batches, values.ndim))
        if not is_traced((own, doubtful)) and (doubtful & ~own[..., 0]).any():
            warn(STACKED)
            return values
        if batches:
            each = jax.vmap(lambda self, ts, cumulants: self(ts, cumulants, moments, batches - 1))
            return each(self, ts, cumulants)
        problem = self.origin.layout.rebuild(self.leaves)
        # For a complex field the engine leaves the series of F as it is, and takes no logarithm.
        problem = problem._replace(ts=ts, tilt=(0.0, 0.0) if moments else None)

        def in_lambda(attempt: Attempt) -> Outcome[Array]:
            again = InLambda(job.order, job.counter, attempt.effort, keep=0)
            solved = functools.partial(launch, _recipe, again, problem, cumulants, values, doubtful)
            return Outcome(attempt.add(*when(doubtful, solved, (values, attempt.report))))

        found = settle(in_lambda, problem.model, job.effort.unguarded()).values
        return jnp.where(own | ~doubtful[..., None], found, np.nan)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _convert(cumulants: Array, moments: bool, least: float) -> tuple[Array, Array]:
    """The converted values, and the times at which one is too small beside its terms."""
    values = conversions.factorial_cumulants(cumulants)
    terms = conversions.factorial_cumulants(abs(cumulants), signed=False)
    if moments:
        terms = jax.jvp(conversions.exponentiate, (abs(values),), (terms,))[1]
        values = conversions.exponentiate(values)
    return values, (abs(values) < least * terms).any(-1)


def _recipe(
    job: Evolve, problem: Problem, cumulants: Array, values: Array, doubtful: Array
) -> tuple[Array, Report]:
    ts = jnp.ravel(problem.ts)
    last = lax.stop_gradient(jnp.where(doubtful, ts, 0).max())
    ts, order = jnp.where(ts <= last, ts, last), jnp.argsort(ts)
    ends = ts[order][:, None]
    stops = ends - jnp.diff(ends, axis=0, prepend=0) * np.arange(PARTS)[::-1] / PARTS
    size = lax.stop_gradient(jnp.where(doubtful[..., None], abs(cumulants[..., :3]), 0).max())
    scale = jnp.clip(size, float(jnp.finfo(values.dtype).max) ** (-0.5 / max(job.order, 2)), 1)
    (found, _), report = run(job, problem._replace(ts=stops.ravel(), scale=scale))
    found = found[PARTS - 1 :: PARTS][jnp.argsort(order)]
    found = found if problem.tilt is None else found[..., 0]
    return jnp.where(doubtful[..., None], found.reshape(values.shape), values), report
