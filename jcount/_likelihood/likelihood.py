"""The exact log-likelihood of records."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._data.record import Record
from .._engine import RARE, Effort, Guard, Settings, SolveError, compiled, read_effort
from .._jax.context import is_traced, known
from .._model.model import Model
from .._model.variants import from_start
from .._statistics.arguments import Counter, read_model
from .._warn import warn
from .kinds.bins import Bins
from .kinds.dwells import Dwells
from .kinds.events import Events
from .kinds.measurement import Arranged, Measurement
from .kinds.samples import Samples
from .kinds.snapshots import Snapshots
from .matrices import Scaled
from .propagation import Context
from .recursion import Blocks, Steps, conditionals, in_blocks, log_probability

MEASUREMENTS: dict[str, type[Measurement]] = {
    "samples": Samples,
    "dwells": Dwells,
    "events": Events,
    "bins": Bins,
    "snapshots": Snapshots,
}
RTOL = 1e-10  # the errors of thousands of intervals add up
IMPOSSIBLE = (
    "The model gives {} the probability 0, or one too small to compute. Check its jumps, "
    "`initial`, `levels` and the unit of time; if short stays go unseen, give a `resolution`."
)
DARK = " Or it is lost in the rounding of a dark state: give symmetric terms one parameter."


class Group(NamedTuple):
    """Records of one kind and with the same settings. `numbers` are their places in the data."""

    arranged: Arranged
    blocks: Blocks
    numbers: list[int]


def as_records(data: Any) -> list[Record] | None:
    """`data` as a list, if it is a record or a list of them."""
    found = list(data) if isinstance(data, list | tuple) else [data]
    return found if found and all(isinstance(record, Record) for record in found) else None


def read_settings(settings: Settings) -> Effort:
    effort = read_effort(settings)
    if effort.dtype != "float64":
        raise ValueError("The likelihood of a record needs float64: it is a sum of many terms.")
    # An outcome that the model finds unlikely must still have digits.
    return effort.with_defaults(RTOL, RARE[effort.dtype])


def grouped(model: Model, records: Sequence[Record], counter: Counter) -> list[Group]:
    """The records, ready for the recursion. The first of them keeps this for the next call."""
    mix = tuple(counter.items()) if isinstance(counter, dict) else counter
    model = from_start(read_model(model))
    key, kept = (model.scheme, model.levels, tuple(records), mix), records[0]._cache
    if kept.get("key") != key:
        if len(units := {record.time_unit for record in records} - {None}) > 1:
            raise ValueError(f"The records' times are in {sorted(map(str, units))}. Use one unit.")
        numbers: dict[tuple, list[int]] = {}
        for i, r in enumerate(records):
            settings = r.kind, r.levels, r.given_first, r.resolution, r.counters, r.of
            numbers.setdefault((*settings, r.values.dtype.kind == "U"), []).append(i)
        groups = []
        for (kind, *_), mine in numbers.items():
            arranged = MEASUREMENTS[kind].arrange(model, [records[i] for i in mine], counter)
            blocks = in_blocks(arranged.steps, arranged.measurement.floats)
            groups.append(Group(arranged, blocks, mine))
        kept.update(key=key, groups=groups)
    return kept["groups"]


def _operators(context: Context, measurement: Measurement) -> Callable[[Steps], Scaled]:
    return functools.partial(measurement.operators, context, measurement.prepare(context))


def group_likelihood(context: Context, measurement: Measurement, blocks: Blocks) -> Array:
    return log_probability(_operators(context, measurement), blocks, measurement.size)


def _conditionals(
    context: Context, measurement: Measurement, blocks: Blocks
) -> tuple[Array, Array]:
    return conditionals(_operators(context, measurement), blocks, measurement.size)


def step_probabilities(context: Context, group: Group) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of the conditional probabilities of the steps, and of their alternatives."""
    measurement, steps, *_ = group.arranged
    pairs = zip(steps, measurement.alternatives(steps), strict=True)
    blocks = in_blocks(Steps(*(np.stack(pair, 1).ravel() for pair in pairs)), measurement.floats)
    seen, other = compiled(_conditionals, context, measurement, blocks)
    return np.asarray(seen)[: len(steps.span)], np.asarray(other)[: len(steps.span)]


def explain(context: Context, group: Group) -> str | None:
    """Why a log-likelihood is not finite. A failure raises; an impossible entry is described."""
    context = known(context)
    # Without compilation each check sees numbers, and raises its own error.
    operators = _operators(context, group.arranged.measurement)
    for distinct in zip(*group.blocks.distinct, strict=True):
        operators(Steps(*map(jnp.asarray, distinct)))
    seen = step_probabilities(context, group)[0]
    if np.isfinite(seen).all():
        return None
    step, (*_, record, times) = int(np.isfinite(seen).argmin()), group.arranged
    where = f"the entry at t = {times[step]:.9g} of record {group.numbers[record[step]]}"
    if seen[step] != -np.inf:
        raise SolveError(f"The likelihood is not finite at {where}. Check the parameters.")
    return IMPOSSIBLE.format(where) + DARK * context.model.scheme.may_have_symmetry()


@dataclasses.dataclass(frozen=True)
class Impossible(Guard):
    """Where the likelihood is traced, the entry at fault cannot be looked for."""

    def message(self, entry: int, size: float) -> str:
        return IMPOSSIBLE.format("an entry of a record")

    def in_a_program(self, evidence: Array) -> Array:
        """−∞ speaks for itself, and samplers meet it all the time."""
        return jnp.zeros(())


def log_likelihood(
    model: Model, records: Sequence[Record], counter: Counter, effort: Effort
) -> Array:
    context, parts = Context(read_model(model), effort), []
    for group in grouped(model, records, counter):
        part = compiled(group_likelihood, context, group.arranged.measurement, group.blocks)
        if is_traced(value := known(part)):
            part += Impossible().watch(1.0 * jnp.isneginf(value)[None])
        elif not np.isfinite(value):
            warn(explain(context, group) or "The likelihood underflows.")
        parts.append(part)
    return functools.reduce(jnp.add, parts)
