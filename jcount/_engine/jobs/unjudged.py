"""A solve whose rounding is judged by its caller, as a part of a larger result."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from ..lanes import Lanes
from ..problem import Problem
from ..report import Report, Status
from .job import Job


@dataclasses.dataclass(frozen=True)
class Unjudged(Job):
    """The job `inner`, which reports its rounding but does not fail by it."""

    inner: Job = dataclasses.field(kw_only=True)

    @classmethod
    def of(cls, job: Job) -> "Unjudged":
        return cls(job.order, job.counter, job.effort, job.all_jumps, inner=job)

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return self.inner.shapes(problem)

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        values, report = dataclasses.replace(self.inner, effort=self.effort).run(lanes)
        status = jnp.where(report.status == int(Status.CANCELLED), 0, report.status)
        return values, report._replace(status=status)

    def span(self, lanes: Lanes) -> Array | None:
        return self.inner.span(lanes)

    def cost(self, lanes: Lanes) -> Array | None:
        return self.inner.cost(lanes)

    def floats(self, problem: Problem) -> int:
        return self.inner.floats(problem)
