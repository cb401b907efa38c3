"""g⁽²⁾(τ): how much likelier a counted jump is at a time τ after another."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._engine.jobs.evolve import Evolve
from ..._engine.jobs.job import Job
from ..._engine.jobs.long_time import Limit
from ..._engine.launch import launch
from ..._engine.options import Settings, read_options
from ..._engine.problem import Problem
from ..._engine.report import Report
from ..._engine.transforms.primitive import run
from ..._model.marked import marked
from ..._model.model import Model
from .. import quadrature
from ..arguments import Counter, ascending, is_traced, read_reals
from ..species.truncation import checked
from .passage import _weights, after_jump

ATOL = {"float64": 1e-40, "float32": 1e-30}  # the state that emits may be very unlikely
LEAST = 1e-8  # a smaller g⁽²⁾ has this times the quadrature's tolerance as its absolute error


@checked()
def g2(
    model: Model,
    taus: Any,
    counters: Counter | Sequence[Counter] = None,
    *,
    panels: int = 4,
    **settings: Unpack[Settings],
) -> Array:
    """The rate of counted jumps a time τ after one, over their mean rate, in the long-time limit.

    `counters` is one counter, or `(a, b)` for b after a. A negative τ then gives a after b. Every
    jump whose weight is not 0 counts alike. Under a periodic drive it is the mean over the phase
    of the first jump, so it does not settle at 1.

    >>> level = jc.examples.single_level(k_in=1.0, k_out=1.0)
    >>> round(float(jc.g2(level, 1.0)), 6)  # 1 − e^{−2τ}
    0.864665
    """
    pair: Any = counters if isinstance(counters, list | tuple) else [counters]
    if len(pair) not in (1, 2):
        raise ValueError(f"counters is {counters!r:.80}. Give one counter, or a pair (a, b).")
    options, delays = read_options(settings), read_reals(taus, "`taus`")
    options = dataclasses.replace(options, atol=options.atol or ATOL[options.dtype])
    jumps = np.stack([_weights(model, counter) != 0 for counter in (pair[0], pair[-1])])
    problem = Problem(marked(model, np.flatnonzero(jumps.any(0))), abs(delays).ravel())
    (_, p), _ = launch(run, Limit(0, 0, options), Problem(problem.model))
    job, problem, backward = Evolve(0, 0, options), problem._replace(initial=p), delays.ravel() < 0
    if model.scheme.network.rates.timing:
        (found, rates), _ = quadrature.refine(
            lambda panels: launch(_periodic, job, problem, jumps, backward, panels)[0], panels
        )
    else:
        found, rates = launch(_constant, job, problem, jumps, backward)[0]
    if not is_traced(rates) and not (rates > 0).all():
        raise ValueError("A counter has no jumps in the long-time limit, so there is no g2.")
    return (found / rates[0] / rates[1]).reshape(delays.shape)


def _coincidences(job: Job, problem: Problem, jumps: Array, t: Any) -> tuple[Array, Report]:
    """The joint rate of one of `jumps[0]` at `t`, and one of `jumps[1]` after each duration."""
    model = problem.model
    rate, after = after_jump(model, jumps[0], t, problem.initial)
    (_, psi), report = run(job, problem._replace(start=t, initial=after))
    later = jax.vmap(lambda tau, p: after_jump(model, jumps[1], t + tau, p)[0])
    return rate * later(problem.ts, psi[:, 0]), report


def _constant(job: Job, problem: Problem, jumps: Array, backward: Array) -> tuple[Any, Report]:
    stops, place = ascending(problem.ts)
    both = jax.vmap(lambda jumps: _coincidences(job, problem._replace(ts=stops), jumps, 0.0))
    found, report = both(jnp.stack([jumps, jumps[::-1]]))
    rates = jax.vmap(lambda row: after_jump(problem.model, row, 0.0, problem.initial)[0])(jumps)
    return (jnp.where(backward, found[1, place], found[0, place]), rates), report


def _periodic(job: Job, problem: Problem, jumps: Array, backward: Array, panels: int) -> Any:
    """The means over the phase. The model counts the jumps of both kinds, and that count shows
    whether the quadrature has missed any."""
    model, start = problem.model, quadrature.cycle_start(problem.model)
    period = jnp.asarray(model.period, job.options.dtype)
    kinds = jnp.concatenate([jumps.any(0, keepdims=True), jumps])

    def mean(inputs: tuple[Array, Array]) -> Any:
        tau, ordered = inputs[0], jnp.where(inputs[1], jumps[::-1], jumps)

        def at(phase: Array) -> tuple[Array, Array, Report]:
            before = problem._replace(ts=phase[None], start=start)
            (K, psi), _ = run(dataclasses.replace(job, order=1), before)
            t, p = start + phase, psi[0, 0]
            rates = jax.vmap(lambda row: after_jump(model, row, t, p)[0])(kinds)
            joint, report = _coincidences(
                job, problem._replace(ts=tau[None], initial=p), ordered, t
            )
            return jnp.append(rates, joint), K[0, 1], report

        def floor(sizes: Array) -> Array:
            return jnp.array([0, 0, 0, LEAST]) * sizes[1] * sizes[2] / period

        return quadrature.integrate(at, model, panels, floor, tau)

    found, good, report = lax.map(mean, (problem.ts, backward))
    found /= period
    return ((found[:, 3], found[0, 1:3]), good.all()), report
