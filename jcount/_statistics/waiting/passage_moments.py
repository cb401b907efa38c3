"""The mean and variance of first-passage and waiting times.

Both are the time spent in the count-resolved model before it reaches its last state. For constant
rates they follow from two linear solves. Otherwise that time is counted as a dwell, until long
after everything has arrived.
"""

import copy
import dataclasses
import functools
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._digest import digest
from ..._display import Table
from ..._engine.dispatch import Plan
from ..._engine.equation.rate_scales import RateScales
from ..._engine.jobs.evolve import Evolve, Start
from ..._engine.jobs.job import Job
from ..._engine.jobs.long_time import Limit
from ..._engine.lanes import Lanes, at_index
from ..._engine.launch import launch
from ..._engine.linalg.solvers import resolvent
from ..._engine.options import Options, Settings, read_options
from ..._engine.problem import Problem
from ..._engine.report import Method, Report, Status
from ..._engine.transforms.primitive import run
from ..._model.count_resolved import CountResolved, count_resolved
from ..._model.marked import marked
from ..._model.model import Model
from ..._model.structure.network import Scaled, Tally
from .. import quadrature
from ..arguments import Counter, is_traced, read_times
from ..long_time import long_time
from ..result import Labelled, Result, vouch
from ..species.truncation import check, checked
from .passage import MAX_PAIRS, _weights, after_jump, read_ladder

LOST = 1e-14  # the probability that may fall below the lowest count followed
PATIENCE = 1e100  # shortest stays: the mean of the random time at which the linear solves stop
HORIZON = 2.0**36  # periods, or shortest stays, for which a dwell is counted
SETTLED = 1e-9  # the part by which a result may change in the second half of that time
NO_DRIFT = 1e-12  # a current below this part of the noise is rounding


class PassageMoments(Result):
    """The `probability` that a passage ever happens, and the `mean` and `variance` of its time.
    They are inf unless it is certain, and also for a count that wanders without drift."""

    probability: Array
    mean: Array
    variance: Array

    def _labelled(self) -> Labelled:
        return Labelled(
            {k: ((), getattr(self, k)) for k in ("probability", "mean", "variance")}, {}
        )

    def _table(self) -> Table:
        title = "certain" if self.probability == 1 else "not certain"
        title += ", but with an infinite mean" * bool(self.probability == 1 and self.mean == np.inf)
        row = [self.probability, self.mean, self.variance]
        return Table(title, ["probability", "mean", "variance"], [row])


def first_passage_moments(
    model: Model,
    n: int = 1,
    *,
    counter: Counter = None,
    depth: int = 32,
    **settings: Unpack[Settings],
) -> PassageMoments:
    """The mean and variance of the time of `first_passage`, for constant or periodic rates.

    Under `jit` or `sweep` the result fails if the count can fall further back than `depth`.

    >>> light = jc.Model([jc.Jump("on", "on", 2.0, count=1)])
    >>> found = jc.first_passage_moments(light, n=3)
    >>> round(float(found.mean), 9), round(float(found.variance), 9)
    (1.5, 0.75)
    """
    (steps, depth), options = read_ladder(model, counter, n, depth), _options(model, settings)
    (p,), _ = launch(run, Start(0, 0, options), Problem(model))
    before, endless = None, jnp.asarray(np.inf)
    while (abs(n) + depth) * len(p) <= MAX_PAIRS:
        problem = Problem(_timed(count_resolved(model, steps, abs(int(n)), depth)), initial=p)
        (arrived, mean, variance, lost), report = launch(_passage, Evolve(2, 0, options), problem)
        good = report.ok & (lost <= LOST)
        if is_traced(good) or good:
            found = jnp.where(mean < np.inf, 1, arrived), mean, variance
            check(model, jnp.where(mean < np.inf, mean + 10 * variance**0.5, 0), settings)
            return PassageMoments(good, *vouch(found, good, ""))
        if before is None and _is_driftless(model, counter, settings):
            return PassageMoments(report.ok, jnp.ones(()), endless, endless)
        # What falls ever deeper, and does not return, never arrives.
        if before and abs(arrived - before[0]) <= SETTLED * arrived and lost > before[1] / 2:
            return PassageMoments(report.ok, arrived, endless, endless)
        depth, before = 4 * depth, (arrived, lost)
    raise ValueError(
        f"Following {abs(n) + depth:,} counts in {len(p):,} states is past the limit of "
        f"{MAX_PAIRS:,} pairs. Use a smaller n; or the count has too little drift to tell."
    )


@checked("after")
def waiting_time_moments(
    model: Model,
    *,
    after: Any = None,
    counter: Counter = None,
    panels: int = 4,
    **settings: Unpack[Settings],
) -> PassageMoments:
    """The mean and variance of the time of `waiting_times`, for constant or periodic rates.

    >>> found = jc.waiting_time_moments(jc.examples.single_level(k_in=1.0, k_out=2.0))
    >>> round(float(found.mean), 9), round(float(found.variance), 9)
    (1.5, 1.25)
    """
    counted, options = _weights(model, counter) != 0, _options(model, settings)
    counting, start = marked(model, np.flatnonzero(counted)), np.zeros(1)
    if after is None:
        p = launch(run, Limit(0, 0, options), Problem(counting))[0][1]
    else:
        start = read_times(after, "`after`").reshape(1)
        p = launch(run, Evolve(0, 0, options), Problem(counting, start))[0][1][0, 0]
    problem = Problem(_timed(count_resolved(model, counted, 1, 0)), start=start[0], initial=p)
    given = Evolve(2, 0, options), problem, counting, counted
    if after is None and model.scheme.network.rates.timing:
        (rate, *found), ok = quadrature.refine(lambda k: launch(_averaged, *given, k)[0], panels)
    else:
        (rate, *found), report = launch(_wait, *given)
        ok = report.ok
    if not is_traced(rate) and not rate > 0:
        raise ValueError("No counted jump happens then, so there is no wait. Use first_passage.")
    found[0] = jnp.where(found[1] < np.inf, 1, found[0])
    return PassageMoments(ok & (rate > 0), *vouch(found, rate > 0, ""))


def _options(model: Model, settings: Settings) -> Options:
    options = read_options(settings)
    if options.dtype != "float64":
        raise ValueError("The moments of a passage time need float64, for the range of its tail.")
    if model.scheme.timing and model.scheme.period is None:
        raise ValueError(
            "The model depends on time but has no period, so the tail of its passage time is not "
            "known. Give it a `period`, or integrate the survival of jc.first_passage."
        )
    return dataclasses.replace(options, rtol=options.rtol or 1e-10, atol=options.atol or 1e-40)


def _is_driftless(model: Model, counter: Counter, settings: Settings) -> bool:
    """Such a count reaches every value, but in an infinite mean time."""
    if not model.scheme.basis.signed and len(model.scheme.graph.closed_classes) > 1:
        return False
    rates = long_time(model, counter=counter, **settings)
    share = SETTLED if model.scheme.timing else NO_DRIFT
    return bool(abs(rates.current) < share * rates.noise)


@functools.lru_cache(maxsize=8)
def _dwelling(base: CountResolved) -> CountResolved:
    scheme = copy.copy(base)
    scheme.network = copy.copy(base.network)
    live = np.arange(1, len(base.states) - 1, dtype=np.int32)
    scheme.network.dwells = Tally(live, 0 * live, Scaled(0 * live, np.ones(live.size)))
    scheme.key = digest(base.key, "dwelling")
    return scheme


def _timed(model: Model) -> Model:
    """A count-resolved model that counts the time between its first state and its last."""
    return model.changed(scheme=_dwelling(model.scheme))


@dataclasses.dataclass(frozen=True)
class Absorption(Job):
    """What `_passage` gives, by elimination. (1 − hL)⁻¹ leads to the distribution after a random
    time of mean h. If h is huge, h times what has not yet arrived is the mean time of arrival."""

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return [(5,)]

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        scales = RateScales(lanes, lanes.zero, 0)
        now, h = scales.generator.at(scales.start[None]), PATIENCE / scales.characteristic_rate
        solve, p = resolvent(scales.generator, at_index(now, 0), h, 0.0), lanes.read("initial")
        ends, trace = solve(p, p), scales.generator.trace
        stays = h * ends.at[jnp.array([0, -1])].set(0)
        mean, later = trace(stays), trace(solve(stays, p).at[jnp.array([0, -1])].set(0))
        found = [ends[-1], mean, 2 * h * later - mean**2, ends[0], 1.0 * (later > SETTLED * mean)]
        return [jnp.stack(found)], scales.check(scales.report, now, scales.start[None])


def _passage(job: Job, problem: Problem) -> tuple[Any, Report]:
    """The probability of arriving, the time's mean and variance, and the probability lost."""
    model, resolved = problem.model, problem.model.scheme
    assert isinstance(resolved, CountResolved)
    above = len(resolved.states) - resolved.zero - len(problem.initial)
    problem = problem._replace(initial=jnp.pad(problem.initial, (resolved.zero, above)))
    if not resolved.timing and Plan(job.options, resolved).linear == Method.ELIMINATION:
        ((arrived, mean, variance, lost, trapped),), report = run(
            Absorption(0, 0, job.options), problem
        )
    else:
        unit: Any = (
            model.period
            if resolved.timing
            else jax.lax.stop_gradient(1 / abs(resolved.network.rates_at(0.0, model.scope)).max())
        )
        (K, psi), report = run(job, problem._replace(ts=unit * HORIZON * np.array([0.5, 1])))
        (_, mean, variance), (early, arrived), lost = K[1], psi[:, 0, -1], psi[1, 0, 0]
        trapped = (abs(K[1] - K[0])[1:] > SETTLED * jnp.array([mean, mean**2 + variance])).any()
        report = report.fail(trapped & (arrived > early * (1 + SETTLED)), Status.NOT_CONVERGED)
    mean, variance = (jnp.where(trapped > 0, np.inf, x) for x in (mean, variance))
    poison = jnp.where(report.ok, 1, np.nan)
    return (arrived * poison, mean * poison, variance * poison, lost), report


def _wait(job: Job, problem: Problem, counting: Model, counted: Array) -> tuple[Any, Report]:
    """The rate of counts at the problem's start, and the passage from one to the next."""
    rate, after = after_jump(counting, counted, problem.start, problem.initial)
    found, report = _passage(job, problem._replace(initial=after))
    return (rate, *found[:3]), report


def _averaged(job: Job, problem: Problem, counting: Model, counted: Array, panels: int) -> Any:
    """As `_wait`, over all phases. In the long run every count has a next one, and the mean wait
    is the inverse of their rate."""
    start, period = quadrature.cycle_start(counting), jnp.asarray(counting.period)
    before = Problem(counting, period[None], start, problem.initial)
    (K, _), first = run(dataclasses.replace(job, order=1), before)
    wait = period / jnp.where(K[0, 1] > 0, K[0, 1], 1)

    def at(phase: Array) -> tuple[Array, Array, Report]:
        (K, psi), _ = run(dataclasses.replace(job, order=1), before._replace(ts=phase[None]))
        then = problem._replace(start=start + phase, initial=psi[0, 0])
        (rate, _, mean, variance), report = _wait(job, then, counting, counted)
        spread = jnp.where(rate > 0, variance + (mean - wait) ** 2, 0)
        return rate * jnp.array([1, spread]), K[0, 1], report

    (count, spread), good, report = quadrature.integrate(at, counting, panels, lambda _: 0)
    found = count / period, jnp.ones(()), wait, spread / count
    return (found, good), jax.tree.map(jnp.append, first, report)
