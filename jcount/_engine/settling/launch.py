"""One compiled call of the engine. It raises for no failure, and tries nothing again."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from ..._arrays import Numbers
from ..._jax.context import is_tracing
from ..._model.checks import require_steady_state
from ..effort import for_job
from ..jobs.cancellation import LIMITS, STEPPED
from ..jobs.evolve import Evolve, Start
from ..jobs.job import Job
from ..problem import Problem
from ..programs import call
from ..report import Report, Want
from ..transforms.primitive import with_tables
from . import gauge

PADDED_FLOATS = 5000  # in a lane: a few more such lanes cost far less than compiling

T = TypeVar("T")
# A function of a job, a problem and further arguments, which makes its solves by `run`.
Recipe = Callable[..., tuple[T, Report]]


def launch(recipe: Recipe[T], job: Job, problem: Problem, *extra: object) -> tuple[T, Report]:
    """`recipe(job, problem, *extra)`, compiled for all but the arrays and floats in them, and one
    report for all its solves."""
    finite = isinstance(job, Evolve | Start)
    if not finite or (problem.model.scheme.start != "given" and problem.initial is None):
        require_steady_state(problem.model, finite)
    if job.effort.gauge and _has_gauge(job, problem):
        problem = problem._replace(gauge=gauge.potential(problem))
        job = dataclasses.replace(job, all_jumps=True)
    problem = problem._replace(tighter=job.effort.tighter)
    if (effort := for_job(job.effort)) != job.effort:
        job = dataclasses.replace(job, effort=effort)
    return call(_follow, (recipe, job), (with_tables(job, problem), *extra))


def _has_gauge(job: Job, problem: Problem) -> bool:
    if not job.gauge_invariant or job.effort.extended:
        return False
    return gauge.applies(problem.model.scheme, job.counter, endless=problem.ts is None)


def _follow(recipe: Recipe[T], job: Job, problem: Problem, *extra: object) -> tuple[T, Report]:
    result, report = recipe(job, problem, *extra)
    report = report.merge()
    doubtful = report.rounding > max(LIMITS[job.effort.dtype][0], job.effort.rtol or 0)
    report = report.wanting(Want.GAUGE, doubtful & _has_gauge(job, problem))
    stepped = (report.method & STEPPED != 0) & (problem.tilt is None)
    return result, report.wanting(Want.TOLERANCE, doubtful & stepped)


def launch_at(
    recipe: Recipe[T], job: Job, problem: Problem, points: Numbers | int, *extra: object
) -> tuple[T, Report]:
    """`launch`, for a recipe whose arrays have a row for each of the `points`. If the problem has
    times, those are their places. The last is repeated up to one of a few lengths, so that a new
    list seldom needs a new program."""
    count = np.size(points) if np.ndim(points) == 1 else 1
    # A repeated time costs one step, but a repeated point costs a solve.
    dear = job.effort.max_steps or (problem.ts is None and job.floats(problem) > PADDED_FLOATS)
    if count == (length := _rounded_up(count)) or dear or is_tracing():
        return launch(recipe, job, problem, points, *extra)
    assert not isinstance(points, int)
    rows = np.minimum(np.arange(length), count - 1)
    problem = problem if problem.ts is None else problem._replace(ts=problem.ts[rows])
    result, report = launch(recipe, job, problem, points[rows], *extra)
    return _first_rows(result, count), report


@functools.partial(jax.jit, static_argnums=1)
def _first_rows(tree: T, count: int) -> T:
    return jax.tree.map(lambda x: x[:count] if x.ndim else x, tree)


def _rounded_up(count: int) -> int:
    """1, 4, 16, 32, 64, 128, and then two lengths in each doubling."""
    if count <= 16:
        return 1 if count == 1 else 4 if count <= 4 else 16
    unit = 1 << (count - 1).bit_length() - 2 * (count > 128)
    return -(-count // unit) * unit
