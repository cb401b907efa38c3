"""When counts happen: first passage to the n-th, and the wait from one to the next."""

import dataclasses
from collections.abc import Callable
from numbers import Integral
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._display import Table
from ..._engine.jobs.evolve import Evolve, Start
from ..._engine.jobs.job import Job
from ..._engine.jobs.long_time import Limit
from ..._engine.launch import launch
from ..._engine.options import Options, Settings, read_options
from ..._engine.problem import Problem
from ..._engine.report import Report
from ..._engine.transforms.primitive import run
from ..._model.count_resolved import count_resolved
from ..._model.marked import marked
from ..._model.model import Model
from .. import quadrature
from ..arguments import (
    Counter,
    ascending,
    counts_dwells,
    is_traced,
    jump_weights,
    read_model,
    read_times,
)
from ..result import Labelled, Result, over, vouch
from ..species.truncation import checked

MAX_PAIRS = 2_000_000  # pairs of count and state
LOST = 1e-8  # of the survival: the probability that may fall below the lowest count followed
# Each `atol`, as a part of the survival. A later one takes many more steps, and is seldom needed.
FLOORS = {"float64": (1e-40, 1e-100, 1e-290), "float32": (1e-30,)}
DIGITS = 1e6  # by which a result must exceed `atol`


class Passage(Result):
    """The `density` of a waiting time at `ts`, and the probability `survival` that it is longer."""

    ts: Float[Array, "*time"]
    density: Float[Array, "*time"]
    survival: Float[Array, "*time"]

    def _labelled(self) -> Labelled:
        variables = {
            name: (over("t", self.ts), getattr(self, name)) for name in ("density", "survival")
        }
        return Labelled(variables, {"t": self.ts})

    def _table(self) -> Table:
        rows = np.column_stack([np.ravel(x) for x in (self.ts, self.density, self.survival)])
        return Table(f"{len(rows)} times", ["t", "density", "survival"], list(rows))


@checked("ts")
def first_passage(
    model: Model,
    ts: Any,
    n: int = 1,
    *,
    counter: Counter = None,
    depth: int = 32,
    **settings: Unpack[Settings],
) -> Passage:
    """The time at which an integer count first reaches or passes `n`, which may be negative.

    A count that can run the other way is followed `depth` steps there, and further when that is
    needed. Under `jit` or `sweep` the depth is fixed, and the result fails if it is too small.

    >>> light = jc.Model([jc.Jump("on", "on", 1.0, count=1)])
    >>> round(float(jc.first_passage(light, 1.0, n=2).survival), 6)  # 2 / e
    0.735759
    """
    options, times = read_options(settings), read_times(ts)
    steps, depth = read_ladder(model, counter, n, depth)
    stops, place = ascending(times)
    (p,), _ = launch(run, Start(0, 0, options), Problem(model))

    def attempt(options: Options, depth: int) -> Passage:
        if (abs(n) + depth) * len(p) > MAX_PAIRS:
            raise ValueError(
                f"Following {abs(n) + depth:,} counts in {len(p):,} states is past the limit of "
                f"{MAX_PAIRS:,} pairs. Use a smaller n or shorter times."
            )
        resolved = count_resolved(model, steps, abs(int(n)), depth)
        problem = Problem(resolved, stops, initial=p)
        (density, survival, lost), _ = launch(_reach, Evolve(0, 0, options), problem, place)
        kept = (lost <= LOST * survival).all()
        if is_traced(kept) or kept:
            return Passage(kept, times, *vouch((density, survival), kept, ""))
        return attempt(options, 4 * depth)

    return _with_tail(attempt, options, depth)


@checked("after", "taus")
def waiting_times(
    model: Model,
    taus: Any,
    *,
    after: Any = None,
    counter: Counter = None,
    panels: int = 4,
    **settings: Unpack[Settings],
) -> Passage:
    """The time from one counted jump to the next, whatever their weights, in the long-time limit.

    Under a periodic drive it is the mean over the phase at which the first one happens. With
    `after`, the first happens at that time, in a run from the model's start.

    >>> level = jc.examples.single_level(k_in=1.0, k_out=1.0)
    >>> round(float(jc.waiting_times(level, 1.0).density), 6)  # τ e^{−τ}
    0.367879
    """
    options, times = read_options(settings), read_times(taus, "`taus`")
    counted = _weights(model, counter) != 0
    stops, place = ascending(times)
    if after is not None:
        start = read_times(after, "`after`").reshape(1)
        deep = dataclasses.replace(options, atol=options.atol or FLOORS[options.dtype][0])
        p = launch(run, Evolve(0, 0, deep), Problem(model, start))[0][1][0, 0]
    else:
        start = np.zeros(1)
        (_, p), _ = launch(run, Limit(0, 0, options), Problem(model))
    resolved = Problem(count_resolved(model, counted, 1, 0), stops, start[0], p)

    def attempt(options: Options) -> Passage:
        job = Evolve(0, 0, options)
        if after is None and model.scheme.network.rates.timing:
            extra = place, marked(model, np.flatnonzero(counted))
            (density, survival, current), ok = quadrature.refine(
                lambda panels: launch(_averaged, job, resolved, *extra, panels)[0], panels
            )
        else:
            (density, survival, current), report = launch(_wait, job, resolved, place)
            ok = report.ok
        if not is_traced(current) and not current > 0:
            raise ValueError(
                "No counted jump happens then, so there is no wait. Use first_passage."
            )
        return Passage(ok & (current > 0), times, density / current, survival / current)

    return _with_tail(attempt, options)


def _with_tail(attempt: Callable[..., Passage], options: Options, *extra: Any) -> Passage:
    """The result at an `atol` that leaves an early, tiny density its digits. While tracing there
    is one attempt, and a density that it does not resolve underflows to 0."""
    if options.atol is not None:
        return attempt(options, *extra)
    for atol in FLOORS[options.dtype]:
        found = attempt(dataclasses.replace(options, atol=atol), *extra)
        scaled = found.density * found.ts
        poor = (scaled > 0) & (scaled < DIGITS * atol * found.survival)
        if is_traced(poor) or not poor.any():
            break
    return Passage(found.ok, found.ts, jnp.where(poor, 0, found.density), found.survival)


def read_ladder(model: Model, counter: Counter, n: Any, depth: Any) -> tuple[np.ndarray, int]:
    """What each jump adds towards the goal `n`, and how far the count is followed the other way."""
    if not isinstance(n, Integral) or not n or not isinstance(depth, Integral) or depth < 1:
        raise ValueError(f"n is {n!r} and depth {depth!r}. Give a nonzero and a positive integer.")
    steps = _weights(model, counter) * np.sign(int(n))
    if not np.allclose(steps, np.rint(steps), 0, 1e-12):
        raise ValueError(
            "First passage needs integer weights. Rescale with counter={name: factor}."
        )
    return np.rint(steps), int(depth) * bool((steps < 0).any())


def _weights(model: Model, counter: Counter) -> np.ndarray:
    weights = jump_weights(read_model(model), counter)
    if is_traced(weights) or model.scheme.network.weights.timing or counts_dwells(model, counter):
        raise ValueError(
            "This needs a counter of jumps whose weights are fixed numbers, and the model's depend "
            "on time or on a traced parameter, or include a Dwell or a Homodyne. Give the jumps "
            "count=1."
        )
    return weights


def _reach(job: Job, problem: Problem, place: Any) -> tuple[Any, Report]:
    """The flux to the goal, the mass short of it, and the mass that fell below the lowest count."""
    resolved: Any = problem.model.scheme
    below, above = resolved.zero, len(resolved.states) - resolved.zero - len(problem.initial)
    (_, psi), report = run(job, problem._replace(initial=jnp.pad(problem.initial, (below, above))))
    p, start = psi[:, 0], 0 if problem.start is None else problem.start
    rates = jax.vmap(resolved.network.rates_at, (0, None))(start + problem.ts, problem.model.scope)
    flux = (
        rates[:, resolved.crossing].astype(p.dtype)
        * p[:, resolved.network.source[resolved.crossing]]
    )
    survival = resolved.basis.trace(p.at[:, -1].set(0), 1)
    return (flux.sum(1)[place], survival[place], p[place, 0]), report


def after_jump(model: Model, jumps: Any, t: Any, p: Array) -> tuple[Array, Array]:
    """The rate of the marked `jumps` at the time `t`, and the state just after one. Where none can
    happen any state serves, since its weight is zero."""
    network, basis = model.scheme.network, model.scheme.basis
    flux = jumps * network.rates_at(t, model.scope).astype(p.dtype) * p[network.source]
    landed = jnp.zeros_like(p).at[network.target].add(flux)
    rate = basis.trace(landed)
    return rate, jnp.where(rate > 0, basis.clip(landed) / jnp.where(rate > 0, rate, 1), p)


def _wait(job: Job, problem: Problem, place: Any) -> tuple[Any, Report]:
    """As `_reach`, from a count at the problem's start, and weighted by the rate of such counts."""
    resolved: Any = problem.model.scheme
    jumps = np.isin(
        np.arange(resolved.base.network.source.size), resolved.origin[resolved.crossing]
    )
    model = problem.model.changed(scheme=resolved.base)
    current, after = after_jump(model, jumps, problem.start, problem.initial)
    (density, survival, _), report = _reach(job, problem._replace(initial=after), place)
    return (density * current, survival * current, current), report


def _averaged(job: Evolve, problem: Problem, place: Any, counting: Model, panels: int) -> Any:
    """As `_wait`, integrated over the phase of the first count. The mean count of the model
    `counting` shows whether the quadrature has missed any."""
    start, period = quadrature.cycle_start(counting), jnp.asarray(counting.period)
    options = dataclasses.replace(job.options, atol=FLOORS[job.options.dtype][0])

    def mean(tau: Array) -> Any:
        def from_phase(phase: Array) -> tuple[Array, Array, Report]:
            before = Problem(counting, phase[None], start, problem.initial)
            (K, psi), _ = run(Evolve(1, 0, options), before)
            wait = problem._replace(ts=tau[None], start=start + phase, initial=psi[0, 0])
            values, report = _wait(job, wait, 0)
            return jnp.stack(values[::-1]).astype(K.dtype), K[0, 1], report

        def floor(sizes: Array) -> Array:
            return jnp.array([0, 0, DIGITS * (job.options.atol or 0) / (tau + period)]) * sizes[1]

        return quadrature.integrate(from_phase, counting, panels, floor, tau)

    found, good, report = jax.lax.map(mean, problem.ts)
    return ((found[place, 2], found[place, 1], found[0, 0]), good.all()), report
