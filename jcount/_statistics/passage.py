"""When counts happen: first passage to the n-th, and the wait from one to the next."""

import dataclasses
from numbers import Integral
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._display import Table
from .._engine.jobs.evolve import Evolve, Start
from .._engine.jobs.job import Job
from .._engine.jobs.long_time import Limit
from .._engine.launch import launch
from .._engine.options import Options, Settings, read_options
from .._engine.problem import Problem
from .._engine.report import Report
from .._engine.transforms.primitive import run
from .._model.count_resolved import CountResolved, count_resolved
from .._model.model import Model
from . import quadrature
from .arguments import (
    Counter,
    ascending,
    counts_dwells,
    is_traced,
    jump_weights,
    read_model,
    read_times,
)
from .result import Labelled, Result, over, vouch

MAX_PAIRS = 2_000_000  # pairs of count and state
LOST = 1e-10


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
    if not isinstance(n, Integral) or not n or not isinstance(depth, Integral) or depth < 1:
        raise ValueError(f"n is {n!r} and depth {depth!r}. Give a nonzero and a positive integer.")
    options, times = _options(settings), read_times(ts)
    steps = _weights(model, counter) * np.sign(n)
    if not np.allclose(steps, np.rint(steps), 0, 1e-12):
        raise ValueError(
            "First passage needs integer weights. Rescale with counter={name: factor}."
        )
    stops, place = ascending(times)
    (p,), _ = launch(run, Start(0, 0, options), Problem(model))
    depth = int(depth) * bool((steps < 0).any())
    while True:
        if (abs(n) + depth) * len(p) > MAX_PAIRS:
            raise ValueError(
                f"Following {abs(n) + depth:,} counts in {len(p):,} states is past the limit of "
                f"{MAX_PAIRS:,} pairs. Use a smaller n or shorter times."
            )
        resolved = Problem(
            count_resolved(model, np.rint(steps), abs(int(n)), depth), stops, initial=p
        )
        (density, survival, lost), _ = launch(_reach, Evolve(0, 0, options), resolved, place)
        if is_traced(lost) or lost <= LOST:
            return Passage(lost <= LOST, times, *vouch((density, survival), lost <= LOST, ""))
        depth *= 4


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
    options, times = _options(settings), read_times(taus, "`taus`")
    counted = _weights(model, counter) != 0
    stops, place = ascending(times)
    resolved, job = Problem(count_resolved(model, counted, 1, 0)), Evolve(0, 0, options)
    if after is not None:
        start = read_times(after, "`after`").reshape(1)
        (_, psi), _ = launch(run, job, Problem(model, start))
        p = psi[0, 0]
    else:
        start = np.zeros(1)
        (_, p), _ = launch(run, Limit(0, 0, options), Problem(model))
    if after is None and model.scheme.network.rates.timing:
        cuts, blank = quadrature.phases(model), resolved._replace(initial=p)

        def integrate(panels: int) -> tuple[Any, Any]:
            return launch(_averaged, job, blank, stops, place, cuts, panels)[0]

        (density, survival, current), ok = quadrature.refine(integrate, panels)
    else:
        problem = resolved._replace(ts=stops, start=start[0], initial=p)
        (density, survival, current), report = launch(_wait, job, problem, place)
        ok = report.ok
    if not is_traced(current) and not current > 0:
        raise ValueError("No counted jump happens then, so there is no wait. Use first_passage.")
    return Passage(ok & (current > 0), times, density / current, survival / current)


def _options(settings: Settings) -> Options:
    """The tail of a survival curve is a small probability, and must keep its digits."""
    options = read_options(settings)
    return options if options.atol is not None else dataclasses.replace(options, atol=1e-40)


def _weights(model: Model, counter: Counter) -> np.ndarray:
    weights = jump_weights(read_model(model), counter)
    if is_traced(weights) or model.scheme.network.weights.timing or counts_dwells(model, counter):
        raise ValueError(
            "This needs a counter of jumps whose weights are fixed numbers, and the model's depend "
            "on time or on a traced parameter, or include a Dwell. Give the jumps count=1."
        )
    return weights


def _reach(job: Job, problem: Problem, place: Any) -> tuple[Any, Report]:
    """The flux to the goal, the mass short of it, and the mass that fell below the lowest count."""
    resolved: Any = problem.model.scheme
    below, above = resolved.zero, len(resolved.states) - resolved.zero - len(problem.initial)
    (_, psi), report = run(job, problem._replace(initial=jnp.pad(problem.initial, (below, above))))
    p, start = psi[:, 0], 0 if problem.start is None else problem.start
    rates = jax.vmap(problem.model.rates)(start + problem.ts)[:, resolved.crossing].astype(p.dtype)
    density = (rates * p[:, resolved.network.source[resolved.crossing]]).sum(1)
    return (density[place], p[:, :-1].sum(1)[place], p[-1, 0]), report


def _wait(job: Job, problem: Problem, place: Any) -> tuple[Any, Report]:
    """As `_reach`, from a count at the problem's start, and weighted by the rate of such counts."""
    resolved: Any = problem.model.scheme
    network, jumps, p = resolved.base.network, resolved.origin[resolved.crossing], problem.initial
    flux = problem.model.rates(problem.start)[resolved.crossing] * p[network.source[jumps]]
    landed, current = (
        jnp.zeros_like(p).at[network.target[jumps]].add(flux.astype(p.dtype)),
        flux.sum(),
    )
    # Where nothing is counted any start serves, since its weight is zero.
    after = jnp.where(current > 0, jnp.maximum(landed, 0) / jnp.where(current > 0, current, 1), p)
    (density, survival, _), report = _reach(job, problem._replace(initial=after), place)
    return (density * current, survival * current, current), report


def _averaged(job: Job, problem: Problem, taus: Array, place: Any, cuts: Array, panels: int) -> Any:
    resolved = problem.model.scheme
    assert isinstance(resolved, CountResolved)
    base, period = problem.model.changed(scheme=resolved.base), jnp.asarray(problem.model.period)

    def from_phase(t: Array, tau: Array) -> Any:
        (_, psi), _ = run(job, Problem(base, t[None], initial=problem.initial))
        return _wait(job, problem._replace(ts=tau[None], start=t, initial=psi[0, 0]), 0)

    def mean(tau: Array) -> Any:
        # The integrand bends where either end of the wait meets a switch.
        rule = quadrature.rule(jnp.concatenate([cuts, (cuts - tau) % period]), period, panels)
        values, report = jax.vmap(from_phase, (0, None))(rule.ts, tau)
        found, good = rule(jnp.stack(values, 1), 1e-22 * (rule.weights[0] @ values[2]))
        return found, good.all(), report

    found, good, report = jax.vmap(mean)(taus)
    return ((found[place, 0], found[place, 1], found[0, 2]), good.all()), report
