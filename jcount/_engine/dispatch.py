"""Which method serves which model. The explicit and implicit steppers take turns by themselves."""

from .._model.terms.term import Timing
from .equation.rate_scales import Survey
from .integrate.adaptive import March
from .integrate.exponential import Stride
from .integrate.periodic import Mover
from .options import Options

EXPONENTIAL = 24  # the most states for which squaring beats stepping
PROPAGATOR = 64  # the most states for which a propagator is held


def strides(options: Options, timing: int, states: int) -> bool:
    """Whether segments are crossed by matrix exponentials."""
    if options.method == "exponential" and timing > Timing.STEPS:
        raise ValueError(
            'method="exponential" needs rates that are constant between switches. Leave it out.'
        )
    free = options.method in ("auto", "periodic") and options.solver is None
    return options.method == "exponential" or (
        free and timing <= Timing.STEPS and states <= EXPONENTIAL
    )


def holds_propagator(options: Options, states: int) -> bool:
    return states <= PROPAGATOR and options.method != "krylov"


def mover(survey: Survey) -> Mover:
    options = survey.lanes.job.options
    return (Stride if strides(options, survey.timing, survey.generator.size) else March)(survey)
