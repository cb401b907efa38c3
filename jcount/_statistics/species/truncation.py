"""Reactions that the limits of the species block, and the warning when that matters."""

import contextlib
import contextvars
import copy
import dataclasses
import functools
import inspect
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, Unpack, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._digest import digest
from ..._engine.errors import SolveError, known
from ..._engine.jobs.evolve import Evolve, Start
from ..._engine.jobs.long_time import Limit
from ..._engine.lanes import Lanes
from ..._engine.launch import launch
from ..._engine.options import Options, Settings, read_options
from ..._engine.problem import Problem
from ..._engine.report import Report, Status
from ..._engine.transforms.primitive import run
from ..._model.marked import marked
from ..._model.model import Model
from ..._model.names import unknown
from ..._model.structure.network import Scaled, Tally
from ..._model.structure.scheme import Scheme
from ..._warn import warn
from ..arguments import ascending, is_traced, read_model, read_times
from . import top_levels

# Blocked reactions for each filling of the whole range. A variance errs by about this share.
MATTERS = 1e-5
ROUGH: Any = {"rtol": 1e-4, "atol": 1e-14}  # enough to compare with that
GROWTH = 1.25, 4  # the least and the most by which the advice raises a limit

F = TypeVar("F", bound=Callable[..., Any])
# Within a call that will be checked, this holds what it has told that check.
_told: contextvars.ContextVar[dict[str, Any] | None] = contextvars.ContextVar("told", default=None)


@dataclasses.dataclass(frozen=True)
class BlockedUntil(Evolve):
    """A solve for blocked reactions, which a sweep finds in its function by this type."""

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        # This count only rises. One that is lost below `atol` must not be taken for cancelled.
        values, report = super().run(lanes)
        status = jnp.where(report.status == int(Status.CANCELLED), 0, report.status)
        return values, report._replace(status=status, rounding=0 * lanes.zero)


@dataclasses.dataclass(frozen=True)
class BlockedRate(Limit):
    """The same, in the long-time limit."""


def truncation(
    model: Model, ts: Any = None, *, species: str | None = None, **settings: Unpack[Settings]
) -> Array:
    """The expected number of reactions that were blocked up to the times `ts`, because they would
    have passed the limit of a species, or of the one named. Without `ts`, it is their number per
    unit time in the long-time limit. For a quantum model it is the population of the levels that
    are marked as `truncated`.

    >>> full = jc.Model.from_reactions([jc.Reaction("-> X", 2.0)], {"X": 3}, initial={"X": 3})
    >>> round(float(jc.truncation(full, 5.0)), 9)
    10.0
    """
    scheme, options = read_model(model).scheme, read_options(settings)
    if species is not None and species not in scheme.limits:
        raise unknown("species", species, scheme.limits)
    times = None if ts is None else read_times(ts)
    if not scheme.truncated.size:
        model.require_classical("truncation without `truncated=`", "mark its top levels")
    if model.is_quantum and times is None:
        return top_levels.highest_population(model, None, options)
    if model.is_quantum:
        stops, place = ascending(times)
        return top_levels.population(model, stops, options)[place]
    if not any(species in (None, name) for name in scheme.blocked):
        return jnp.zeros(() if times is None else times.shape, options.dtype)
    return _expected(counting_blocked(model, species), times, options)


def counting_blocked(model: Model, species: str | None = None) -> Model:
    """`model`, counting only the blocked reactions of one species, or of all."""
    chosen = [jumps for name, jumps in model.scheme.blocked.items() if species in (None, name)]
    return marked(model, np.concatenate(chosen))


def _expected(model: Model, times: Any, options: Options, direction: Any = None) -> Array:
    problem, index = Problem(model, direction=direction), 0 if direction is None else None
    if times is None:
        return launch(run, BlockedRate(1, index, options), problem)[0][0][1]
    stops, place = ascending(times)
    job = BlockedUntil(1, index, options, keep=0)
    return launch(run, job, problem._replace(ts=stops))[0][0][place, 1]


@functools.lru_cache(maxsize=4)
def _tallied(base: Scheme) -> Scheme:
    """Two counters for each species that can be blocked: those reactions, and all that make it."""
    scheme = copy.copy(base)
    scheme.network = network = copy.copy(base.network)
    groups = []
    for name, jumps in base.blocked.items():
        numbers = (base.states.species or {})[name]
        groups += [jumps, np.flatnonzero(numbers[network.target] > numbers[network.source])]
    owner = np.concatenate(groups).astype(np.int32)
    counter = np.repeat(np.arange(len(groups), dtype=np.int32), list(map(len, groups)))
    network.counted = Tally(owner, counter, Scaled(0 * owner, np.ones(owner.size)))
    network.counters = tuple(map(str, range(len(groups))))
    scheme.key = digest(base.key, "tallied")
    return scheme


def _shares(
    model: Model, end: float, options: Options, p: Any = None, blocked: Any = None
) -> np.ndarray:
    """For each species, the blocked reactions for each filling of its range, until `end`. The
    stationary `p` and the number of all `blocked` reactions are solved for if not given."""
    scheme, plain = model.scheme, marked(model)
    tallied = plain.changed(scheme=_tallied(plain.scheme))
    limits = np.array([max(scheme.limits[name], 1) for name in scheme.blocked])
    shares, size = np.zeros(len(limits)), 2 * len(limits)

    def include(counts: Any, least: float) -> None:
        blocked, made = np.reshape(counts, (-1, 2)).T
        np.maximum(shares, blocked / np.maximum((blocked + made) / limits, least), out=shares)

    def solved(times: Any) -> list[Any]:
        return [_expected(tallied, times, options, direction) for direction in np.eye(size)]

    tiny, constant = float(np.finfo(float).tiny), not scheme.network.rates.timing
    if constant if end == math.inf else scheme.start == "stationary":
        if p is None:
            job = Start(0, 0, options) if end < math.inf else Limit(0, 0, options)
            p = launch(run, job, Problem(plain))[0][-1]
        tally = tallied.scheme.network.counted
        flux = np.asarray(model.rates()) * np.asarray(p)[scheme.network.source]
        include(np.bincount(tally.counter, flux[tally.owner], size), tiny)
        if constant:
            return shares
    if end == math.inf or scheme.start == "periodic":
        include(solved(None), tiny)
        return shares
    if blocked is None:
        blocked = _expected(counting_blocked(model), np.array(end), options)
    if blocked > MATTERS:
        include(solved(np.array(end)), 1)
    return shares


@contextlib.contextmanager
def unchecked() -> Iterator[dict[str, Any]]:
    """Calls within this are not checked. It gives what they `tell`."""
    told: dict[str, Any] = {}
    token = _told.set(told)
    try:
        yield told
    finally:
        _told.reset(token)


def tell(**found: Any) -> None:
    """Give the check of the running call what `_shares` would otherwise solve for."""
    if (told := _told.get()) is not None:
        told.update(found)


def check(model: Any, end: Any, settings: Any, **told: Any) -> None:
    """Warn if the limits matter up to the time `end`, which may be inf. Under `jit` nothing can
    warn, so the solve for blocked reactions is only traced: a sweep keeps it, and XLA drops it."""
    if not _is_limited(model):
        return
    settings = {name: settings.get(name) for name in ("dtype", "max_step")}
    model, end, told = jax.tree.map(_value, (model, end, told))
    if is_traced(jax.device_put(False)):
        steady = not is_traced(end) and (end == math.inf or (not end and _is_steady(model.scheme)))
        if model.is_quantum:
            top_levels.highest_population(model, None if steady else end, read_options(settings))
        else:
            truncation(model, None if steady else end, **settings)
    elif not is_traced((model, end)):
        advice: Any = top_levels.advice if model.is_quantum else _advice
        try:
            messages = advice(model, float(end), read_options({**settings, **ROUGH}), **told)
        except SolveError as error:
            limits = "top levels" if model.is_quantum else "limits of the species"
            messages = [f"The {limits} could not be checked. {error}"]
        for message in messages:
            warn(message)


def _is_limited(model: Any) -> bool:
    return isinstance(model, Model) and bool(model.scheme.blocked or model.scheme.truncated.size)


def _value(x: Any) -> Any:
    x = known(x)
    return float(x) if isinstance(x, float) else x  # `grad` leaves a subclass of float


def _is_steady(scheme: Scheme) -> bool:
    return scheme.start == "periodic" or (scheme.start == "stationary" and not scheme.timing)


def _advice(model: Model, end: float, options: Options, **told: Any) -> list[str]:
    shares = zip(model.scheme.blocked, _shares(model, end, options, **told), strict=True)
    return [_too_low(name, model.scheme.limits[name], x) for name, x in shares if x > MATTERS]


def _too_low(name: str, limit: int, share: float) -> str:
    """The better limit takes the tail to be exponential."""
    part = min(share / max(limit, 1), 0.99)
    growth = np.clip(math.log(MATTERS / (100 * max(limit, 1))) / math.log(part), *GROWTH)
    return (
        f"The limit {name} ≤ {limit} blocks about {part:.1g} of the reactions that make {name}, "
        f"which changes the result. Raise it: try {name!r}: {math.ceil((limit + 1) * growth)} in "
        "`species`. If the limit is real, write a rate that vanishes there."
    )


def checked(*times: str) -> Callable[[F], F]:
    """For a public function of a model: `check` it until the sum of the last `times` among its
    arguments. If there are none, or one is None, it asks about the long-time limit."""

    def decorate(function: F) -> F:
        signature = inspect.signature(function)

        @functools.wraps(function)
        def call(model: Any, *arguments: Any, **keywords: Any) -> Any:
            if not _is_limited(model) or _told.get() is not None:
                return function(model, *arguments, **keywords)
            with unchecked() as told:
                found = function(model, *arguments, **keywords)
            given = [signature.bind(model, *arguments, **keywords).arguments.get(t) for t in times]
            endless = not given or any(ts is None for ts in given)
            end = math.inf if endless else sum(read_times(t).max() for t in given)
            check(model, end, keywords, **told)
            return found

        vars(call)["__signature__"] = signature  # a sweep checks its keywords against this
        return cast(F, call)

    return decorate
