"""The solves that a statistic makes at one effort, and their one report."""

import dataclasses
from typing import TypeVar

import jax
import numpy as np

from ..._arrays import Mask
from ..._jax.context import is_traced, is_tracer, known
from ..._model.model import Model
from ..effort import Effort
from ..jobs.job import Job
from ..problem import Problem
from ..report import Report, Status, Want
from .launch import Recipe, launch

T = TypeVar("T")


class Failed(Exception):
    """Ends an attempt whose failure is known. `settle` reads its report."""


class Attempt:
    """It goes on past a traced failure, since only the running program will know of that.

    A statistic solves the attempt's `model`, which a guard may replace by a variant.
    """

    def __init__(self, model: Model, effort: Effort) -> None:
        self.model, self.effort = model, effort
        self._reports: list[Report] = []

    @property
    def report(self) -> Report:
        return (
            Report.merge(*self._reports) if self._reports else Report.of_nothing(self.effort.dtype)
        )

    def launch(self, recipe: Recipe[T], job: Job, problem: Problem, *extra: object) -> T:
        if self.effort.extended:  # also a job at the statistic's first effort needs the range
            job = dataclasses.replace(job, effort=dataclasses.replace(job.effort, extended=True))
        return self.add(*launch(recipe, job, problem, *extra))

    def add(self, values: T, report: Report) -> T:
        """The `values` of a solve that was launched elsewhere."""
        self._reports.append(report := report.merge())
        if not is_tracer(status := known(report.status)) and np.asarray(status):
            raise Failed
        return values

    def require(self, good: Mask, status: Status, want: Want | None = None) -> None:
        """Fail unless it is `good`. More of `want` would mend that."""
        if is_traced(good := known(good)) or not good:
            blank = Report.of_nothing(self.effort.dtype)
            self.add(None, blank.needs(jax.numpy.logical_not(good), status, want or Want(0)))
