"""Which method serves which model. The explicit and implicit steppers take turns by themselves."""

from .._model.structure.scheme import Scheme
from .._model.terms.term import Timing
from .options import Options

ELIMINATION = 1e8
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


def eliminates(options: Options, scheme: Scheme) -> bool:
    """Whether linear systems are solved by elimination, and not by iteration."""
    if options.method == "krylov" or scheme.network.source.size > ELIMINATION / 50:
        return False
    return len(scheme.states) * scheme.graph.band[1] ** 2 <= ELIMINATION
