"""The population of the levels at which a quantum model was cut off."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._engine.equation.search import list_cuts
from ..._engine.jobs.evolve import Evolve
from ..._engine.jobs.long_time import Limit
from ..._engine.lanes import Lanes
from ..._engine.launch import launch
from ..._engine.options import Options
from ..._engine.problem import Problem
from ..._engine.report import Report
from ..._engine.transforms.primitive import run
from ..._model.marked import marked
from ..._model.model import Model
from ..quadrature import cycle_start

FILLED = 1e-6  # a population that shows in a variance, since the top level counts fastest
CUTS = 32  # ends of pulses and other segments at which the population is read
# It is also read at these parts of the whole time, which crowd towards the start.
PARTS = np.unique(np.append(np.arange(1, 17) / 16, 0.5 ** np.arange(1, 21)))


class TopLevels:
    """In place of K, a job gives the population of the top levels as its order 1."""

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        K, psi = super().shapes(problem)  # type: ignore[misc]
        return [(*K[:-1], 2), psi]

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        (K, psi), report = super().run(lanes)  # type: ignore[misc]
        top = psi[..., lanes.scheme.truncated, :].sum(-2).reshape(K.shape)
        return [jnp.concatenate([K, top], -2), psi], report


@dataclasses.dataclass(frozen=True)
class TopAt(TopLevels, Evolve):
    """At some times."""


@dataclasses.dataclass(frozen=True)
class TopInLimit(TopLevels, Limit):
    """In the long-time limit."""


def population(model: Model, stops: Any, options: Options) -> Array:
    """At the ascending `stops`."""
    return launch(run, TopAt(0, 0, options), Problem(marked(model), stops))[0][0][:, 1]


def highest_population(model: Model, end: Any, options: Options) -> Array:
    """About the highest up to the time `end`, or with None in the long-time limit."""
    problem = Problem(marked(model))
    if end is None or (model.scheme.start != "given" and not problem.model.scheme.timing):
        (top, p), _ = launch(run, TopInLimit(0, 0, options), problem)
        if not problem.model.scheme.timing:
            return top[1]
        problem, end = problem._replace(start=cycle_start(model), initial=p), model.period
    return launch(_highest, TopAt(0, 0, options), problem, end)[0]


def _highest(job: TopAt, problem: Problem, span: Array) -> tuple[Array, Report]:
    span, start = jnp.asarray(span, float), 0.0 if problem.start is None else problem.start
    ts = span * PARTS
    if problem.model.scheme.timing:
        cuts = list_cuts(problem.model, start + 0 * span, start + span, CUTS) - start
        ts = jnp.sort(jnp.append(ts, cuts))
    (top, _), report = run(job, problem._replace(ts=jnp.append(0, ts)))
    return top[:, 1].max(), report


def advice(model: Model, end: float, options: Options, p: Any = None, **_: Any) -> list[str]:
    """A warning, if the top levels fill. `p` is the steady state, if it is known."""
    top = model.scheme.truncated
    if p is None or model.scheme.timing:
        found = float(highest_population(model, None if end == math.inf else end, options))
    else:
        found = float(np.asarray(p)[top].sum())
    levels = f"level {top[0]} reaches" if top.size == 1 else f"{top.size} levels reach"
    return [
        f"The top {levels} a population of {found:.1g}, so the truncation changes the result. "
        f"Keep more levels, until it stays below {FILLED:g}."
    ] * (found > FILLED)
