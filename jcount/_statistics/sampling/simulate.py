"""Sampled counts and trajectories."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ... import _memory
from ..._arrays import Values
from ..._engine import (
    NUMBERS,
    Attempt,
    Outcome,
    Problem,
    Report,
    Start,
    Status,
    Want,
    read_effort,
    run,
    settle,
)
from ..._model.model import Model
from ..arguments import Counter, Place, ascending, counts_dwells, read_model, read_times, statistic
from .path import Trajectory
from .sampler import Runs, Sampler, Tables

BLOCK = 4096  # runs at once: they fit the cache, and each waits only for the slowest of these
MAX_JUMPS = 10_000_000
ROOM = 2**18  # jumps of a path that the first attempt can hold, in a few megabytes


@statistic
def simulate(
    model: Model,
    ts: Values,
    runs: int,
    key: int | Array = 0,
    *,
    counter: Counter = None,
    max_steps: int = MAX_JUMPS,
    dtype: DTypeLike | None = None,
) -> Any:
    """The counts [run, time] of independent runs, sampled exactly. `key` is a JAX key or a seed.

    A model with several counters gives `{name: counts}`, unless `counter` chooses. A quantum
    model is sampled by quantum jumps.

    >>> counts = jc.simulate(jc.examples.pump(), [1.0, 5.0], 1000, key=jax.random.key(0))
    >>> counts.shape
    (1000, 2)
    """
    if not isinstance(runs, NUMBERS) or not runs >= 1 or runs % 1:
        raise ValueError(f"runs is {runs!r}. Give a positive integer.")
    effort = read_effort({"max_steps": max_steps, "dtype": dtype})
    several = counter is None and len(read_model(model).counters) > 1
    direction = None if several else model.direction(counter)
    stops, place = ascending(read_times(ts))
    _memory.require(24.0 * runs * len(stops) * len(model.counters), "Use fewer runs or times.")
    if counts_dwells(model, dict.fromkeys(model.counters, 1) if several else counter):
        model.require_classical("Sampling a Homodyne current", "simulate samples only jumps")
    if model.is_quantum and any(callable(getattr(entry, "c", None)) for entry in model.jumps):
        model.require_classical("Sampling an operator that is a function", "vary its rate instead")
    tables = None if model.is_quantum else Tables.of(model.scheme)
    extra = tables, stops, place, _key(key), int(runs), direction

    def sampled(attempt: Attempt) -> Outcome[Array]:
        counts = attempt.launch(_counts, Start(0, 0, effort), Problem(model), *extra)
        return Outcome(counts, stops[-1])

    counts = settle(sampled, model, effort).values
    return dict(zip(model.counters, counts, strict=True)) if several else counts


@statistic
def trajectory(
    model: Model, duration: float, key: int | Array = 0, *, max_steps: int = MAX_JUMPS
) -> Trajectory:
    """One exact path from t = 0 to `duration`, with every jump in it.

    >>> path = jc.trajectory(jc.examples.single_level(), 100.0)
    >>> round(float(path.dwells.sum()), 9)
    100.0
    """
    read_model(model).require_classical("trajectory", "it is in no one state. Use jc.simulate")
    effort, tables = read_effort({"max_steps": max_steps}), Tables.of(model.scheme)
    stop = read_times(duration, "`duration`").reshape(())

    def sampled(attempt: Attempt) -> Outcome[tuple[Array, ...]]:
        extra = tables, stop, _key(key), (room := ROOM * attempt.effort.room)
        found = attempt.launch(_path, Start(0, 0, effort), Problem(model), *extra)
        attempt.require(found[1] < room, Status.TOO_LONG, Want.ROOM)
        return Outcome(found, stop)

    first, made, times, jumps = map(np.asarray, settle(sampled, model, effort).values)
    times, jumps = times[:made], jumps[:made]
    happened = ~np.isin(jumps, np.concatenate([[], *model.scheme.blocked.values()]))
    times, jumps = np.append([0], times[happened]), jumps[happened]
    states = np.asarray(model.scheme.states.names)[np.append(first, tables.target[jumps])]
    path = Trajectory(times, states, np.diff(times, append=stop), jumps)
    path.model, path.duration = model, float(stop)
    return path


def _key(key: int | Array) -> Array:
    if isinstance(key, int | np.integer):
        return jax.random.key(int(key))
    if not hasattr(key, "dtype"):
        raise ValueError(f"key is {key!r:.80}. Give an integer seed or jax.random.key(seed).")
    return key


def _begin(
    job: Start, problem: Problem, tables: Tables, horizon: Array
) -> tuple[Sampler, Callable[[Array, int], Runs]]:
    """A sampler, and a function from a key and a size to runs at t = 0."""
    (p,), report = run(job, problem)
    kind = Sampler
    if problem.model.is_quantum:
        from .quantum_jumps import KetSampler as kind  # diffrax is a slow import
    sampler = kind(
        problem.model, tables, horizon.astype(p.dtype), job.effort.max_steps or MAX_JUMPS
    )

    def runs(key: Array, size: int) -> Runs:
        key, draw = jax.random.split(key)
        state = sampler.draw(draw, p, size)
        counts = jnp.zeros((max(len(problem.model.counters), 1), size), p.dtype)
        return Runs(counts[0], state, counts, key, report._replace(steps=0 * report.steps))

    return sampler, runs


def _counts(
    job: Start,
    problem: Problem,
    tables: Tables,
    ts: Array,
    place: Place,
    key: Array,
    total: int,
    direction: Array | None,
) -> tuple[Array, Report]:
    sampler, begin = _begin(job, problem, tables, ts[-1])
    blocks = -(-total // BLOCK)

    def leg(runs: Runs, stop: Array) -> tuple[Runs, Array]:
        runs = sampler.advance(runs, stop)
        return runs, runs.counts

    def block(key: Array) -> tuple[Array, Report]:
        runs, counts = lax.scan(leg, begin(key, -(-total // blocks)), ts.astype(job.effort.dtype))
        return counts, runs.report

    counts, report = lax.map(block, jax.random.split(key, blocks))
    counts = counts.transpose(2, 0, 3, 1).reshape(counts.shape[2], -1, len(ts))[:, :total, place]
    report = report.fail(~(ts[0] >= 0), Status.BAD_TIME)
    return counts if direction is None else jnp.tensordot(
        direction.astype(counts.dtype), counts, 1
    ), report


def _path(
    job: Start, problem: Problem, tables: Tables, stop: Array, key: Array, room: int
) -> tuple[tuple[Array, ...], Report]:
    sampler, begin = _begin(job, problem, tables, stop)
    start = begin(key, 1)._replace(
        record=(jnp.array(0), jnp.zeros(room), jnp.zeros(room, jnp.int32))
    )
    end = sampler.advance(start, stop)
    return (start.state[0], *end.record), end.report
