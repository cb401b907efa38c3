"""The arguments that several statistics share."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Numbers, Real, Values
from .._engine import Problem
from .._jax.context import is_traced, is_tracer, is_tracing
from .._jax.meshes import without_mesh
from .._model.model import Model
from .._model.terms.reader import real_array
from .._model.terms.term import Number

Counter = str | Mapping[str, Real] | None
Place = Numbers | int  # the index that puts sorted times back in their own order
P = ParamSpec("P")
T = TypeVar("T")


def statistic(function: Callable[P, T]) -> Callable[P, T]:
    """What all public functions of a model share: they work under `disable_jit` and on sharded
    arguments, and the model's Python functions are those of its present parameters."""

    @functools.wraps(function)
    def entered(*arguments: P.args, **keywords: P.kwargs) -> T:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            with jax.disable_jit(False):
                return entered(*arguments, **keywords)
        given = [
            x.retraced() if isinstance(x, Model) else x for x in (*arguments, *keywords.values())
        ]

        def run(traced: dict[int, Any]) -> T:
            values = [traced.get(i, x) for i, x in enumerate(given)]
            named = dict(zip(keywords, values[len(arguments) :], strict=True))
            return function(*values[: len(arguments)], **named)  # type: ignore[call-arg]

        if not is_tracing():
            return run({})
        traced = {i: x for i, x in enumerate(given) if is_tracer(x) or isinstance(x, Model)}
        return without_mesh(run, traced)

    entered.__signature__ = inspect.signature(function)  # type: ignore[attr-defined]
    return entered


def read_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise ValueError(f"The model is {model!r:.80}. Give a jc.Model.")
    return model


def read_reals(values: Values, what: str) -> Numbers:
    """Finite real numbers of any shape, in NumPy unless they are being traced."""
    found = jnp.asarray(values, float) if is_traced(values) else real_array(values, what)
    if not found.size:
        raise ValueError(f"{what} is empty. Give at least one number.")
    return found


def read_times(ts: Values, what: str = "`ts`") -> Numbers:
    """A time, or a flat array of them."""
    if type(ts) is float and 0 <= ts < np.inf:
        return np.array(ts)
    times = read_reals(ts, what)
    if times.ndim > 1:
        raise ValueError(f"{what} has shape {times.shape}. Give a number or a flat array.")
    if isinstance(times, np.ndarray) and times.min() < 0:
        raise ValueError(f"{what} holds the negative time {times.min():g}. Counting starts at 0.")
    return times


def ascending(times: Numbers) -> tuple[Numbers, Place]:
    """`times` flat and sorted, and the index that gives results in their own order and shape."""
    xp = np if isinstance(times, np.ndarray) else jnp
    if times.ndim == 0:
        return times.reshape(1), 0
    order = xp.argsort(times)
    return times[order], xp.argsort(order)


def pose(model: Model, counter: Counter, **fields: Any) -> tuple[int | None, Problem]:
    """The index of the counter, or None for a combination, and the problem that counts it."""
    if counter is None and read_model(model).scheme.network.sole_counter:
        return 0, Problem(model, **fields)
    direction = read_model(model).direction(counter)
    if isinstance(counter, Mapping):
        return None, Problem(model, direction=direction, **fields)
    return int(direction.argmax()), Problem(model, **fields)


def jump_weights(model: Model, counter: Counter, t: Real = 0.0) -> Numbers:
    """What each jump adds to the count at time `t`; in NumPy if that is known."""
    network, direction = model.scheme.network, model.direction(counter)
    tally = network.counted
    if all(isinstance(part, Number) for part in network.weights.parts):
        values: Numbers = np.ones(network.weights.shape)
    else:
        values = network.weights(jnp.asarray(t, float), model.scope)
    rows = direction[tally.counter] * values[tally.weight.channel] * tally.weight.scale
    if is_traced(rows):
        return jnp.zeros(network.source.size).at[tally.owner].add(rows)
    return np.bincount(tally.owner, np.asarray(rows), network.source.size)


def largest_weight(model: Model, counter: Counter, span: Real) -> Real:
    """About the most that one jump adds before the time `span`."""
    times = [0.13, 0.38, 0.62, 0.91] if model.scheme.network.weights.timing else [0.0]
    weights = [jump_weights(model, counter, part * span) for part in times]
    if is_traced(weights):
        return jax.lax.stop_gradient(jnp.abs(jnp.stack(weights)).max(initial=0))
    return np.abs(weights).max(initial=0)


def counts_dwells(model: Model, counter: Counter) -> bool:
    """Whether time spent in some state adds to the count."""
    names = counter if isinstance(counter, Mapping) else [counter or model.counters[0]]
    chosen = [model.counters.index(name) for name in names]
    return bool(np.isin(model.scheme.network.dwells.counter, chosen).any())
