"""The exact log-likelihood of records."""

import dataclasses
import functools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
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
from .kinds.signal import Signal
from .kinds.snapshots import Snapshots
from .kinds.waits import Waits
from .matrices import Scaled
from .propagation import Context
from .recursion import Operators, conditionals, log_probability
from .steps import Blocks, Steps, in_blocks

MEASUREMENTS: dict[str, type[Measurement]] = {
    "samples": Samples,
    "dwells": Dwells,
    "events": Events,
    "bins": Bins,
    "snapshots": Snapshots,
    "signal": Signal,
    "waits": Waits,
}
Varied = dict[str, np.ndarray] | None
SEPARATE = 8  # conditions, up to which each is computed and checked by itself
RTOL = 1e-10  # the errors of thousands of intervals add up
IMPOSSIBLE = (
    "The model gives {} the probability 0, or one too small to compute. Check its jumps, "
    "`initial`, `levels` and the unit of time; if short stays go unseen, give a `resolution`."
)
DARK = " Or it is lost in the rounding of a dark state: give symmetric terms one parameter."


class Group(NamedTuple):
    """Records of one kind and with the same settings. `numbers` are their places in the data.
    They belong to some `conditions`, whose models differ only in the values of parameters."""

    arranged: Arranged
    blocks: Blocks
    numbers: list[int]
    conditions: list[int]

    def varied(self, models: Sequence[Model], free: Collection[str] = ()) -> Varied:
        """Those parameters [condition, …], but for the `free` ones."""
        if len(self.conditions) == 1:
            return None
        params = [models[i].params for i in self.conditions]
        names = (k for k, x in params[0].items() if k not in free and eqx.is_array(x))
        columns = {name: np.array([own[name] for own in params]) for name in names}
        return {name: x for name, x in columns.items() if (x != x[0]).any()} or None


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


def grouped(
    models: Sequence[Model], data: Sequence[Sequence[Record]], counter: Counter
) -> list[Group]:
    """The records of each condition, ready for the recursion. Many conditions are one batch.
    The first record keeps the result for the next call."""
    mix = tuple(counter.items()) if isinstance(counter, dict) else counter
    models = [from_start(read_model(model)) for model in models]
    kinds = list(map(_kind, models)) if len(models) > SEPARATE else list(range(len(models)))
    key = [(m.scheme, m.levels) for m in models], kinds, list(map(tuple, data)), mix
    if (kept := data[0][0]._cache).get("key") != key:
        records = [record for own in data for record in own]
        if len(units := {record.time_unit for record in records} - {None}) > 1:
            raise ValueError(f"The records' times are in {sorted(map(str, units))}. Use one unit.")
        condition = np.repeat(np.arange(len(data)), list(map(len, data)))
        numbers: dict[tuple, list[int]] = {}
        for i, record in enumerate(records):
            numbers.setdefault((kinds[condition[i]], record._settings), []).append(i)
        groups = []
        for mine in numbers.values():
            conditions, place = np.unique(condition[mine], return_inverse=True)
            kind, model = MEASUREMENTS[records[mine[0]].kind], models[conditions[0]]
            arranged = kind.arrange(model, [records[i] for i in mine], counter)
            if conditions.size > 1:
                steps = arranged.steps._replace(condition=place[arranged.record].astype(np.int32))
                arranged = arranged._replace(steps=steps)
            blocks = in_blocks(arranged.steps, arranged.measurement.floats)
            groups.append(Group(arranged, blocks, mine, conditions.tolist()))
        kept.update(key=key, groups=groups)
    return kept["groups"]


def _kind(model: Model) -> tuple:
    """Models of one kind differ only in the numbers of their parameters."""
    shapes = [(k, x.shape if eqx.is_array(x) else id(x)) for k, x in model.params.items()]
    return model.scheme, model.levels, *shapes


def operators_of(context: Context, varied: Varied, measurement: Measurement) -> Operators:
    """What gives the operators of a table of steps."""
    if varied is None:
        shared = measurement.prepare(context)
        return lambda steps: measurement.operators(context, shared, jax.tree.map(jnp.ravel, steps))
    each = varied, jax.vmap(lambda params: measurement.prepare(context.with_params(params)))(varied)

    def of_part(steps: Steps) -> Scaled:
        params, shared = jax.tree.map(lambda x: jnp.asarray(x)[steps.condition[0]], each)
        return measurement.operators(context.with_params(params), shared, steps)

    def operators(steps: Steps) -> Scaled:
        found = jax.vmap(of_part, out_axes=-2)(steps)
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-2], -1), found)

    return operators


def group_likelihood(
    context: Context, varied: Varied, measurement: Measurement, blocks: Blocks
) -> Array:
    operators = operators_of(context, varied, measurement)
    return log_probability(operators, blocks, measurement.size, measurement.mixes)


def _conditionals(
    context: Context, varied: Varied, measurement: Measurement, blocks: Blocks
) -> tuple[Array, Array]:
    operators = operators_of(context, varied, measurement)
    return conditionals(operators, blocks, measurement.size, measurement.mixes)


def step_probabilities(
    context: Context, varied: Varied, group: Group
) -> tuple[np.ndarray, np.ndarray]:
    """The logarithms of the conditional probabilities of the steps, and of their alternatives."""
    measurement, steps, *_ = group.arranged
    pairs = jax.tree.map(lambda *x: np.stack(x, 1).ravel(), steps, measurement.alternatives(steps))
    blocks = in_blocks(pairs, measurement.floats)
    seen, other = compiled(_conditionals, context, varied, measurement.checking(), blocks)
    return np.asarray(seen)[: len(steps.span)], np.asarray(other)[: len(steps.span)]


def explain(context: Context, group: Group) -> str | None:
    """Why a log-likelihood is not finite. A failure raises; an impossible entry is described."""
    context = known(context)
    # Without compilation each check sees numbers, and raises its own error.
    operators = operators_of(context, None, group.arranged.measurement)
    for table in range(len(group.blocks.index)):
        operators(Steps(*(jnp.asarray(x[table]) for x in jax.tree.leaves(group.blocks.distinct))))
    seen = step_probabilities(context, None, group)[0]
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
    for group in grouped([model], [records], counter):
        part = compiled(group_likelihood, context, None, group.arranged.measurement, group.blocks)
        if is_traced(value := known(part)):
            part += Impossible().watch(1.0 * jnp.isneginf(value)[None])
        elif not np.isfinite(value):
            warn(explain(context, group) or "The likelihood underflows.")
        parts.append(part)
    return functools.reduce(jnp.add, parts)
