"""What is observed at t + τ, of states that are made from the model's state at t."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from ..._engine import Job, Problem, Report, run
from ..arguments import ascending

T = TypeVar("T")


def from_times(
    job: Job,
    problem: Problem,
    after: Array | None,
    begin: Callable[[Array, Array], tuple[Array, T]],
    observe: Callable[[Array, T, Array], Array],
) -> tuple[Array, Report]:
    """[*after, τ, …] for the delays `problem.ts`. Without `after`, t is 0 and the state is the
    problem's `initial`.

    `begin(t, p)` gives some states, and what else `observe(t + τ, that, the later states)` needs.
    """

    def row(t: Array, p: Array) -> tuple[Array, Report]:
        states, rest = begin(t, p)
        (_, psi), report = jax.vmap(lambda x: run(job, problem._replace(start=t, initial=x)))(
            states
        )
        return jax.vmap(observe, (0, None, 1))(t + problem.ts, rest, psi[:, :, 0]), report

    if after is None:
        return row(jnp.zeros((), job.effort.dtype), jnp.asarray(problem.initial))
    times, place = ascending(jnp.asarray(after))
    (_, psi), first = run(job, problem._replace(ts=times))
    found, second = jax.vmap(row)(jnp.asarray(times), psi[:, 0])
    return found[place], first.merge(second)
