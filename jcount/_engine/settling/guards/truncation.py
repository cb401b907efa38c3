"""The guard of a model that was cut off: at the limits of its species, or at its top levels."""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._arrays import Mask, Numbers, Real
from ...._jax.context import in_sweep, is_traced, is_tracer, known
from ...._jax.control import when
from ...._jax.marks import mark
from ...._model.model import Model
from ...._model.variants import lowered, marked, tallied
from ...effort import Effort
from ...jobs.evolve import Start
from ...jobs.long_time import Limit
from ...problem import Problem
from ...programs import compiled
from ...report import Report, Status
from ...transforms.primitive import run
from ..launch import launch
from .asked import Again, Asked, allowed_error
from .guard import Guard
from .overflow import PARTS, blocked_reactions, expected_counts, highest_population

# Blocked reactions for each filling of the whole range. A variance errs by about this share.
MATTERS = 1e-5
MARGIN = 30  # on the tally of the blocked reactions, which has one sample in each long step
FILLED = 1e-6  # a population that shows in a variance, since the top level counts fastest
RTOL, ATOL = 1e-4, 1e-14  # enough to compare with those
TRUNCATION = "truncation"  # the note of its mark, and its name in a sweep
GROWTH = 1.25, 4  # the least and the most by which the advice raises a limit
SAFETY = 10  # on the bound that clears a result without solving it again
SLOWEST = 3  # the most by which an error is taken to exceed the change from one layer less


def record_truncation(value: Array) -> None:
    """Let a sweep add to its result the number that `jc.truncation` gives."""
    if in_sweep.value is not None:
        mark(TRUNCATION, jnp.max(value)[None])


@dataclasses.dataclass(frozen=True)
class TooFew(Guard):
    """The evidence holds the share of each of the species' `limits`, or the population of the
    `top` levels; and then the status of a check that failed."""

    limits: tuple[tuple[str, int], ...]
    top: tuple[int, ...]

    def message(self, entry: int, size: float) -> str:
        if entry == (len(self.limits) or 1):
            what = "top levels" if self.top else "limits of the species"
            cause = Status(round(size)).name.lower().replace("_", " ")
            return f"The {what} could not be checked ({cause}). jc.truncation tells the cause."
        if self.top:
            top = self.top
            levels = f"level {top[0]} reaches" if len(top) == 1 else f"{len(top)} levels reach"
            return (
                f"The top {levels} a population of {size:.1g}, so the truncation changes the "
                f"result. Keep more levels, until it stays below {FILLED:g}."
            )
        name, limit = self.limits[entry]
        # The better limit takes the tail to be exponential.
        part = min(size / max(limit, 1), 0.99)
        growth = np.clip(math.log(MATTERS / (100 * max(limit, 1))) / math.log(part), *GROWTH)
        return (
            f"The limit {name} ≤ {limit} blocks about {part:.1g} of the reactions that make "
            f"{name}, which changes the result. Raise it: try {name!r}: "
            f"{math.ceil((limit + 1) * growth)} in `species`. If the limit is real, write a rate "
            "that vanishes there."
        )


@dataclasses.dataclass(frozen=True)
class CutMatters(Guard):
    """The evidence is the relative error that each of the `limits` causes, or the top levels."""

    limits: tuple[tuple[str, int], ...]

    def message(self, entry: int, size: float) -> str:
        change = f"changes this result by about {size:.1g} of its size. High cumulants, tilts"
        if not self.limits:
            return f"The truncation {change} and tails weigh the top levels. Keep more levels."
        name, limit = self.limits[entry]
        return (
            f"The limit {name} ≤ {limit} {change} and tails weigh large numbers. Raise it: try "
            f"{name!r}: {2 * limit + 1} in `species`."
        )


def guard_truncation(
    model: Model,
    until: Real,
    effort: Effort,
    ok: Mask = True,
    steady: Array | None = None,
    blocked: Array | None = None,
    result: tuple[Asked, Again] | None = None,
) -> Real:
    """Warn if the cut matters up to the time `until`, which may be inf, unless the result has
    failed. The `steady` state and the `blocked` reactions are solved for if they are needed.

    Much at the cut is a warning by itself. Where there is little, but enough that it might show in
    the `result`, that is solved again with the cut lowered.
    """
    scheme = model.scheme
    if not scheme.is_cut:
        return 0.0
    model, until, steady, blocked = known((model, until, steady, blocked))
    allowed = allowed_error(effort)
    effort = Effort(dtype=effort.dtype, max_step=effort.max_step, extended=effort.extended)
    if in_sweep.value is None:  # a sweep gives the number itself, and so needs all its digits
        effort = dataclasses.replace(effort, rtol=RTOL, atol=ATOL)
    settled = scheme.start == "periodic" or (scheme.start == "stationary" and not scheme.timing)
    endless = not is_tracer(until) and (until == math.inf or (settled and until == 0))
    end = None if endless else (jnp if is_tracer(until) else np).asarray(until, float)
    if scheme.truncated.size:
        top, report = highest_population(model, end, effort, steady)
        record_truncation(top.marked)
        sizes, least = top.edge[None], FILLED
    else:
        (sizes, report), least = _shares(model, end, effort, steady, blocked), MATTERS
    limits = tuple((name, scheme.limits[name]) for name in scheme.blocked)
    guard = TooFew(limits, tuple(np.flatnonzero(scheme.layers == 0).tolist()))
    failed = guard.watch(evidence := _evidence(sizes, least, report.status, ok))
    if result is None:
        return failed
    asked, again = result
    xp = jnp if is_traced((sizes, evidence, asked, ok)) else np
    if scheme.truncated.size:  # under a weak drive all that happens is rare
        sizes, lengths = sizes / xp.maximum(top.excited, ATOL), np.array([scheme.layers.max() + 1])
    else:
        lengths = np.array([limit + 1 for _, limit in limits])
    bound = SAFETY * (abs(xp.asarray(sizes)) + ATOL) * lengths ** max(asked.order - 2.0, 0)
    doubtful = (bound > allowed * asked.rarest) & ~xp.asarray(evidence).any() & xp.asarray(ok)
    errors = []
    nothing: Numbers = np.zeros(())
    for i, name in enumerate(scheme.blocked or [None]):

        def estimate(name: str | None = name) -> Numbers:
            return _error(asked, lambda layers: lowered(model, name, layers), again, allowed)

        cuts = doubtful[i] & (name is None or _is_cut(model, name, end))
        errors.append(xp.where(cuts, when(cuts, estimate, nothing), 0))
    found = xp.stack(errors)
    return failed + CutMatters(limits).watch(found * (found > allowed))


def _is_cut(model: Model, species: str, end: Numbers | None) -> Mask:
    """Whether its limit blocks anything. A rate that vanishes there makes the limit a real one."""
    span = end if end is not None else 1.0 if model.period is None else model.period
    return compiled(_blocks, model, model.scheme.blocked[species], span)


def _blocks(model: Model, jumps: Array, span: Array) -> Array:
    return (jax.vmap(model.rates)(span * PARTS)[:, jumps] != 0).any()


def _error(
    asked: Asked, lower: Callable[[int], Model | None], again: Again, allowed: float
) -> Array:
    """What the missing layers would add, by Aitken's extrapolation from the last two."""
    once, twice = lower(1), lower(2)
    if once is None:
        return jnp.zeros(())
    first = asked.changes(asked.values, values := again(once)).max()

    def extrapolated() -> Array:
        second = first if twice is None else asked.changes(values, again(twice)).max()
        return jnp.minimum(first * first / jnp.maximum(second - first, first / SLOWEST), 1)

    return when(SLOWEST * first > allowed, extrapolated, first)


@jax.jit
def _evidence(sizes: Array, least: float, status: Array, ok: Mask) -> Array:
    return jnp.where(ok, jnp.append(jnp.where(sizes > least, sizes, 0), status), 0)


def _shares(
    model: Model, end: Numbers | None, effort: Effort, p: Array | None, blocked: Array | None
) -> tuple[Array, Report]:
    """For each species, the blocked reactions for each filling of its range."""
    scheme, counting = model.scheme, tallied(model)
    limits = np.array([max(scheme.limits[name], 1) for name in scheme.blocked], effort.dtype)
    shares, report = jnp.zeros_like(limits), Report.blank(jnp.zeros((), effort.dtype))
    constant, tiny = not scheme.network.rates.timing, float(np.finfo(effort.dtype).tiny)
    begins_steady = scheme.start == "stationary" or (constant and scheme.start == "periodic")
    if constant if end is None else begins_steady:
        if p is None:
            job = Limit(0, 0, effort) if end is None else Start(0, 0, effort)
            found, report = launch(run, job, Problem(marked(model)))
            p = found[-1]
        owner, counter, _ = counting.scheme.network.counted
        flux = _flux(
            compiled(Model.rates, model), p, scheme.network.source[owner], owner, counter, limits
        )
        shares = _share(flux, limits, tiny)
        if constant:
            record_truncation(flux[::2].sum() * (1 if end is None else end))
            return shares, report
    unknown = blocked is None and scheme.start != "periodic"
    if end is not None and (unknown or in_sweep.value is not None):
        (blocked,), first = blocked_reactions(model, end.reshape(1), effort)
        record_truncation(blocked)
        report = report.merge(first)
    if end is None or scheme.start == "periodic":
        rates, last = expected_counts(counting, None, effort)
        if end is None:
            record_truncation(rates[::2].sum())
        return _share(rates, limits, tiny), report.merge(last)

    def each_species() -> tuple[Array, Report]:
        counts, last = expected_counts(counting, end.reshape(1), effort)
        return jnp.maximum(shares, _share(counts[:, 0], limits, 1)), report.merge(last)

    assert blocked is not None
    return when(~(blocked <= MATTERS / MARGIN), each_species, (shares, report))


@jax.jit
def _flux(
    rates: Array, p: Array, source: Array, owner: Array, counter: Array, like: Array
) -> Array:
    return jax.ops.segment_sum(rates[owner].astype(p.dtype) * p[source], counter, 2 * len(like))


@jax.jit
def _share(counts: Array, limits: Array, fewest: float) -> Array:
    """From the counters of a `tallied` model, whose ranges fill at least `fewest` times."""
    blocked, made = counts.reshape(-1, 2).T
    return blocked / jnp.maximum((blocked + made) / limits, fewest)
