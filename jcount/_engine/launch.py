"""Calling the engine: compiled once, and raising where a failure is known."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jaxprs import is_tracing
from .._model.checks import require_steady_state
from .._model.gauge import spanning_tree_gauge
from .._model.model import Model
from . import errors
from .equation.rate_scales import PROBES
from .equation.search import list_cuts
from .integrate.segments import SAMPLE
from .jobs.cancellation import STEPPED, is_doubtful
from .jobs.evolve import Evolve, Start
from .jobs.job import Job
from .options import LEAST_RTOL
from .problem import Problem
from .programs import call
from .report import Report, Status
from .transforms.primitive import with_tables

PADDED_FLOATS = 5000  # in a lane: a few more such lanes cost far less than compiling

SEGMENTS = 128  # in which the rates are read for a gauge

Recipe = Callable[..., tuple[Any, Report]]


def _follow(recipe: Recipe, job: Job, problem: Problem, *extra: Any) -> tuple[Any, Report, Any]:
    """Also gives one flag for the host to read: whether the report needs a look."""
    result, report = recipe(job, problem, *extra)
    return result, report, (~report.ok | is_doubtful(job, report)).any()


def launch(recipe: Recipe, job: Job, problem: Problem, *extra: Any) -> tuple[Any, Report]:
    """`recipe(job, problem, *extra)`, compiled for all but the arrays and floats in them."""
    finite = isinstance(job, Evolve | Start)
    if not finite or (problem.model.scheme.start != "given" and problem.initial is None):
        require_steady_state(problem.model, finite)
    result, report, alarm = _call(recipe, job, problem, extra)
    if isinstance(alarm, jax.core.Tracer) or not np.asarray(alarm):
        return result, report
    doubtful = job.gauge_invariant and is_doubtful(job, report).any()
    if doubtful and (potential := _gauge(problem)) is not None:
        changed = dataclasses.replace(job, gauged=True), problem._replace(gauge=potential)
        found, second, _ = _call(recipe, *changed, extra)
        if _is_better(second, report):
            (job, problem), result, report = changed, found, second
    stepped = job.options.rtol is None and problem.tilt is None and (report.method & STEPPED).any()
    if doubtful and stepped and is_doubtful(job, report).any():
        options = dataclasses.replace(job.options, rtol=LEAST_RTOL)
        found, second, _ = _call(recipe, dataclasses.replace(job, options=options), problem, extra)
        if _is_better(second, report):
            result, report = found, second
    errors.check(problem.model, report)
    return result, report


def _is_better(new: Report, old: Report) -> bool:
    """Whether a second attempt has less rounding, and no other failure."""
    sound = (new.ok | (new.status == int(Status.CANCELLED))).all()
    return bool(sound & (errors.known(new.rounding).max() < errors.known(old.rounding).max()))


def _gauge(problem: Problem) -> np.ndarray | None:
    model, ts = jax.tree.map(errors.known, (problem.model, problem.ts))
    end = np.float64((model.period or 0) if ts is None else np.max(ts))
    return spanning_tree_gauge(model, np.asarray(call(_visits, (), (model, end))))


def _visits(model: Model, end: Any) -> Any:
    """A time within each of the first segments up to `end`, so that no pulse is missed."""
    cuts = list_cuts(model, 0 * end, end, SEGMENTS) if model.scheme.timing else end[None]
    inner = cuts - (1 - SAMPLE) * jnp.diff(cuts, prepend=0)
    return jnp.append(inner, end * PROBES) if model.scheme.timing else inner


def launch_at(
    recipe: Recipe, job: Job, problem: Problem, points: Any, *extra: Any
) -> tuple[Any, Report]:
    """`launch`, for a recipe whose arrays have a row for each of the `points`. If the problem has
    times, those are their places. The last is repeated up to one of a few lengths, so that a new
    list seldom needs a new program."""
    count = len(points) if np.ndim(points) == 1 else 1
    # A repeated time costs one step, but a repeated point costs a solve.
    dear = job.options.max_steps or (problem.ts is None and job.floats(problem) > PADDED_FLOATS)
    if count == (length := _rounded_up(count)) or dear or is_tracing():
        return launch(recipe, job, problem, points, *extra)
    rows = np.minimum(np.arange(length), count - 1)
    problem = problem if problem.ts is None else problem._replace(ts=problem.ts[rows])
    result, report = launch(recipe, job, problem, points[rows], *extra)
    return _first_rows(result, count), report


@functools.partial(jax.jit, static_argnums=1)
def _first_rows(tree: Any, count: int) -> Any:
    return jax.tree.map(lambda x: x[:count] if x.ndim else x, tree)


def _rounded_up(count: int) -> int:
    """1, 4, 16, 32, 64, 128, and then two lengths in each doubling."""
    if count <= 16:
        return 1 if count == 1 else 4 if count <= 4 else 16
    unit = 1 << (count - 1).bit_length() - 2 * (count > 128)
    return -(-count // unit) * unit


def _call(recipe: Recipe, job: Job, problem: Problem, extra: tuple) -> tuple[Any, Report, Any]:
    return call(_follow, (recipe, job), (with_tables(job, problem), *extra))
