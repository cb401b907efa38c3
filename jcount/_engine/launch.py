"""Calling the engine: compiled once, and raising where a failure is known."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._jaxprs import is_tracing
from .._model.checks import require_steady_state
from .._model.gauge import spanning_tree_gauge
from . import errors
from .cpu.compiler import compiler_options
from .jobs.cancellation import is_doubtful
from .jobs.evolve import Evolve, Start
from .jobs.job import Job
from .jobs.long_time import Limit
from .problem import Layout, Problem, take_apart
from .report import Report
from .transforms.primitive import with_tables

Recipe = Callable[..., tuple[Any, Report]]


def _follow(recipe: Recipe, job: Job, layout: Layout, leaves: list[Any]) -> tuple[Any, Report, Any]:
    """Also gives one flag for the host to read: whether the report needs a look."""
    result, report = recipe(job, *layout.rebuild(leaves))
    return result, report, (~report.ok | is_doubtful(job, report)).any()


@functools.cache
def _compiled(nested: bool) -> Callable[..., Any]:
    options = None if nested else compiler_options()
    return jax.jit(_follow, static_argnums=(0, 1, 2), compiler_options=options)


def launch(recipe: Recipe, job: Job, problem: Problem, *extra: Any) -> tuple[Any, Report]:
    """`recipe(job, problem, *extra)`, compiled for all but the arrays and floats in them."""
    finite = isinstance(job, Evolve | Start)
    if not finite or (problem.model.scheme.start != "given" and problem.initial is None):
        require_steady_state(problem.model, finite)
    result, report, alarm = _call(recipe, job, problem, extra)
    if isinstance(alarm, jax.core.Tracer) or not np.asarray(alarm):
        return result, report
    if isinstance(job, Evolve | Limit) and is_doubtful(job, report).any():
        potential = spanning_tree_gauge(*jax.tree.map(errors.known, (problem.model, problem.ts)))
        if potential is not None:
            job, problem = dataclasses.replace(job, gauged=True), problem._replace(gauge=potential)
            result, report, _ = _call(recipe, job, problem, extra)
    errors.check(problem.model, report)
    return result, report


def _call(recipe: Recipe, job: Job, problem: Problem, extra: tuple) -> tuple[Any, Report, Any]:
    leaves, layout = take_apart((with_tables(job, problem), *extra))
    return _compiled(is_tracing())(recipe, job, layout, leaves)
