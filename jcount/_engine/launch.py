"""Calling the engine: compiled once, and raising where a failure is known."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._jaxprs import is_tracing
from .._model.terms.term import Timing
from . import errors
from .cpu.compiler import compiler_options
from .jobs import gauge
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
    return result, report, (~report.ok | gauge.is_doubtful(job, report)).any()


@functools.cache
def _compiled(nested: bool) -> Callable[..., Any]:
    options = None if nested else compiler_options()
    return jax.jit(_follow, static_argnums=(0, 1, 2), compiler_options=options)


def launch(recipe: Recipe, job: Job, problem: Problem, *extra: Any) -> tuple[Any, Report]:
    """`recipe(job, problem, *extra)`, compiled for all but the arrays and floats in them."""
    _check_structure(job, problem)
    result, report, alarm = _call(recipe, job, problem, extra)
    if isinstance(alarm, jax.core.Tracer) or not np.asarray(alarm):
        return result, report
    if isinstance(job, Evolve | Limit) and gauge.is_doubtful(job, report).any():
        potential = gauge.gauge(problem)
        if potential is not None:
            job, problem = dataclasses.replace(job, gauged=True), problem._replace(gauge=potential)
            result, report, _ = _call(recipe, job, problem, extra)
    errors.check(problem.model, report)
    return result, report


def _call(recipe: Recipe, job: Job, problem: Problem, extra: tuple) -> tuple[Any, Report, Any]:
    leaves, layout = take_apart((with_tables(job, problem), *extra))
    return _compiled(is_tracing())(recipe, job, layout, leaves)


def _check_structure(job: Job, problem: Problem) -> None:
    """Refuse the questions that no parameter values could answer."""
    scheme = problem.model.scheme
    finite = isinstance(job, Evolve | Start)
    if finite and (scheme.start == "given" or problem.initial is not None):
        return
    if scheme.timing != Timing.CONSTANT and scheme.period is None:
        if not finite:
            raise ValueError(
                "The model depends on time but has no period, so it has no long-time limit. "
                "Give it a `period`, or use jc.solve at a finite time."
            )
        if scheme.start == "periodic":
            raise ValueError('initial="periodic" needs a period. Give the model its `period`.')
    if len(scheme.graph.closed_classes) > 1:
        raise errors.not_unique(problem.model)
