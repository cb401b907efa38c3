"""How much runs into the cut of a model: blocked reactions, or population in its top levels."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._arrays import Numbers
from ...._model.form.periods import cycle_start
from ...._model.model import Model
from ...._model.variants import from_start, marked
from ...effort import Effort
from ...equation.search import list_cuts
from ...jobs.evolve import Evolve
from ...jobs.job import Job
from ...jobs.long_time import Limit
from ...jobs.unjudged import Unjudged
from ...problem import Problem
from ...programs import compiled
from ...report import Report
from ...transforms.primitive import run
from ..launch import launch

CUTS = 32  # ends of pulses and other segments at which a population is read
# It is also read at these parts of the whole time, which crowd towards the start.
PARTS = np.unique(np.append(np.arange(1, 17) / 16, 0.5 ** np.arange(1, 21)))


class Filling(NamedTuple):
    """The populations of the levels marked as `truncated`, of the layer at the cut, and of all
    layers but the lowest."""

    marked: Array
    edge: Array
    excited: Array

    @staticmethod
    def of(model: Model, p: Array) -> "Filling":
        layers = model.scheme.layers
        sets = model.scheme.truncated, layers == 0, layers < max(layers.max(), 1)
        return Filling(*(p[..., levels].sum(-1) for levels in sets))


def blocked_reactions(
    model: Model, ts: Numbers | None, effort: Effort, species: str | None = None
) -> tuple[Array, Report]:
    """Up to the ascending `ts`, or with None per unit time in the long-time limit. They are those
    of one `species`, or of all."""
    jumps = model.scheme.blocked_jumps if species is None else model.scheme.blocked[species]
    counts, report = expected_counts(marked(model, jumps), ts, effort)
    return counts[0], report


def expected_counts(model: Model, ts: Numbers | None, effort: Effort) -> tuple[Array, Report]:
    """The same for counters that only rise, along a first axis."""
    index = 0 if len(model.counters) == 1 else None
    job = Limit(1, index, effort) if ts is None else Evolve(1, index, effort, keep=0)
    return launch(_means, job, Problem(model, ts))


def _means(job: Job, problem: Problem) -> tuple[Array, Report]:
    def mean(direction: Array | None) -> tuple[Array, Report]:
        # One that is lost below `atol` must not be taken for cancelled.
        (K, _), report = run(Unjudged.of(job), problem._replace(direction=direction))
        return K[..., 1], report._replace(rounding=0 * report.rounding)

    if job.counter is None:
        return jax.vmap(mean)(jnp.eye(len(problem.model.counters)))
    found, report = mean(None)
    return found[None], report


def population(model: Model, ts: Numbers, effort: Effort) -> tuple[Filling, Report]:
    """At the ascending `ts`."""
    return launch(_population, Evolve(0, 0, effort), Problem(marked(from_start(model)), ts))


def _population(job: Evolve, problem: Problem) -> tuple[Filling, Report]:
    (_, psi), report = run(job, problem)
    return _of_state(problem.model, psi[:, 0]), report


def _of_state(model: Model, psi: Array) -> Filling:
    return Filling.of(model, model.scheme.outputs(psi)["probabilities"])


def _steady(job: Limit, problem: Problem) -> tuple[tuple[Array, Filling], Report]:
    (_, psi), report = run(job, problem)
    return (psi, _of_state(problem.model, psi)), report


def highest_population(
    model: Model, end: Numbers | None, effort: Effort, steady: Array | None = None
) -> tuple[Filling, Report]:
    """About the highest up to the time `end`, or with None in the long-time limit, whose
    populations may be given as `steady`."""
    problem, scheme = Problem(marked(from_start(model))), model.scheme
    driven, report = problem.model.scheme.timing, Report.blank(jnp.zeros((), effort.dtype))
    if end is None or (scheme.start != "given" and not driven):
        if steady is not None and not driven:
            return compiled(Filling.of, problem.model, steady), report
        (psi, filling), report = launch(_steady, Limit(0, 0, effort), problem)
        if not driven:
            return filling, report
        problem, end = problem._replace(start=cycle_start(model), initial=psi), model.period
    top, second = launch(_highest, Evolve(0, 0, effort), problem, end)
    return top, report.merge(second)


def _highest(job: Evolve, problem: Problem, span: Array) -> tuple[Filling, Report]:
    span, start = jnp.asarray(span, float), 0.0 if problem.start is None else problem.start
    ts = span * PARTS
    if problem.model.scheme.timing:
        cuts = list_cuts(problem.model, start + 0 * span, start + span, CUTS) - start
        ts = jnp.sort(jnp.append(ts, cuts))
    top, report = _population(job, problem._replace(ts=jnp.append(0, ts)))
    return jax.tree.map(jnp.max, top), report
