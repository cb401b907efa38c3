"""Whole segments at once, for a small model whose rates are constant between its switches."""

import jax.numpy as jnp
from jax import Array

from ..equation.breakpoints import inside
from ..equation.generator import moment
from ..equation.rate_scales import Survey
from ..equation.state import State
from ..lanes import select
from ..report import Method, Report, Status
from . import propagator
from .adaptive import Walk

MAX_SEGMENTS = 1_000_000


class Stride:
    """Takes the place of a `March`."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey

    def begin(self, state: State, report: Report) -> Walk:
        """A walk that has taken no step."""
        return Walk(state, report.using(Method.EXPONENTIAL))

    def advance(self, walk: Walk, start: Array, stop: Array, active: Array) -> Walk:
        """From `start` to `stop`, in the `active` lanes."""
        survey, generator = self.survey, self.survey.generator
        limit = survey.lanes.options.max_steps or MAX_SEGMENTS

        def cross(carry: tuple[Walk, Array, Array]) -> tuple[Walk, Array, Array]:
            (state, report, *_), left, going = carry
            right = survey.clock.end(left, stop)
            middle = inside((left + right) / 2, left, right)[None]
            now = generator.at(middle)
            report = survey.check(report, now, middle, going)
            report = report._replace(steps=report.steps + going)
            report = report.fail(report.steps > limit, Status.STEP_LIMIT, middle[0])
            going &= report.ok
            step = propagator.exponential(
                generator, moment(now, 0), jnp.where(going, right - left, 0)
            )
            state = select(going, propagator.apply(step, state, generator.tilted), state)
            return Walk(state, report), right, going & (right < stop)

        carry = walk, start, active & walk.report.ok
        if not survey.clock.markers:
            return cross(carry)[0]
        return survey.lanes.loop(lambda carry: carry[2], cross, carry)[0]
