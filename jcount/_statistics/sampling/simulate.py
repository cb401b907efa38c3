"""Sampled counts and trajectories."""

from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._engine import memory
from ..._engine.jobs.evolve import Start
from ..._engine.launch import launch
from ..._engine.options import NUMBERS, read_options
from ..._engine.problem import Problem
from ..._engine.report import Report
from ..._engine.transforms.primitive import run
from ..._model.model import Model
from ..arguments import Counter, ascending, counts_dwells, read_model, read_times
from ..species.truncation import checked
from .path import Trajectory
from .sampler import Runs, Sampler, Tables

BLOCK = 4096  # runs at once: they fit the cache, and each waits only for the slowest of these
MAX_JUMPS = 10_000_000


@checked("ts")
def simulate(
    model: Model,
    ts: Any,
    runs: int,
    key: Any = 0,
    *,
    counter: Counter = None,
    max_steps: int = MAX_JUMPS,
    dtype: Any = None,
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
    options = read_options({"max_steps": max_steps, "dtype": dtype})
    several = counter is None and len(read_model(model).counters) > 1
    direction = None if several else model.direction(counter)
    stops, place = ascending(read_times(ts))
    memory.require(24.0 * runs * len(stops) * len(model.counters), "Use fewer runs or times.")
    if counts_dwells(model, dict.fromkeys(model.counters) if several else counter):
        model.require_classical("Sampling a Homodyne current", "simulate samples only jumps")
    tables = None if model.is_quantum else Tables.of(model.scheme)
    extra = tables, stops, place, _key(key), int(runs), direction
    counts, _ = launch(_counts, Start(0, 0, options), Problem(model), *extra)
    return dict(zip(model.counters, counts, strict=True)) if several else counts


@checked("duration")
def trajectory(
    model: Model, duration: float, key: Any = 0, *, max_steps: int = MAX_JUMPS
) -> Trajectory:
    """One exact path from t = 0 to `duration`, with every jump in it.

    >>> path = jc.trajectory(jc.examples.single_level(), 100.0)
    >>> round(float(path.dwells.sum()), 9)
    100.0
    """
    read_model(model).require_classical("trajectory", "it is in no one state. Use jc.simulate")
    job = Start(0, 0, read_options({"max_steps": max_steps}))
    stop, tables = (
        read_times(duration, "`duration`").reshape(()),
        Tables.of(read_model(model).scheme),
    )
    room, made = 0, 2**16
    while made >= room:
        room = 2 ** int(made).bit_length()
        (first, (made, times, jumps)), _ = launch(
            _path, job, Problem(model), tables, stop, _key(key), room
        )
    times, jumps = np.asarray(times)[:made], np.asarray(jumps)[:made]
    happened = ~np.isin(jumps, np.concatenate([[], *model.scheme.blocked.values()]))
    times, jumps = np.append(0, times[happened]), jumps[happened]
    states = np.asarray(model.scheme.states.names)[np.append(first, tables.target[jumps])]
    path = Trajectory(times, states, np.diff(times, append=stop), jumps)
    path.model, path.duration = model, float(stop)
    return path


def _key(key: Any) -> Array:
    if isinstance(key, Integral):
        return jax.random.key(int(key))
    if not hasattr(key, "dtype"):
        raise ValueError(f"key is {key!r:.80}. Give an integer seed or jax.random.key(seed).")
    return key


def _begin(job: Start, problem: Problem, tables: Tables, horizon: Array) -> Any:
    """A sampler, and a function from a key and a size to runs at t = 0."""
    (p,), report = run(job, problem)
    kind = Sampler
    if problem.model.is_quantum:
        from .quantum_jumps import KetSampler as kind  # diffrax is a slow import
    sampler = kind(
        problem.model, tables, horizon.astype(p.dtype), job.options.max_steps or MAX_JUMPS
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
    place: Any,
    key: Array,
    total: int,
    direction: Any,
) -> tuple[Array, Report]:
    sampler, begin = _begin(job, problem, tables, ts[-1])
    blocks = -(-total // BLOCK)

    def leg(runs: Runs, stop: Array) -> tuple[Runs, Array]:
        runs = sampler.advance(runs, stop)
        return runs, runs.counts

    def block(key: Array) -> tuple[Array, Report]:
        runs, counts = lax.scan(leg, begin(key, -(-total // blocks)), ts.astype(job.options.dtype))
        return counts, runs.report

    counts, report = lax.map(block, jax.random.split(key, blocks))
    counts = counts.transpose(2, 0, 3, 1).reshape(counts.shape[2], -1, len(ts))[:, :total, place]
    counts = jnp.where(report.ok.all() & (ts[0] >= 0), counts, np.nan)
    return counts if direction is None else jnp.tensordot(
        direction.astype(counts.dtype), counts, 1
    ), report


def _path(job: Start, problem: Problem, tables: Tables, stop: Array, key: Array, room: int) -> Any:
    sampler, begin = _begin(job, problem, tables, stop)
    start = begin(key, 1)._replace(
        record=(jnp.array(0), jnp.zeros(room), jnp.zeros(room, jnp.int32))
    )
    end = sampler.advance(start, stop)
    return (start.state[0], end.record), end.report
