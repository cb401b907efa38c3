"""The arguments that several statistics share."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._engine.problem import Problem
from .._model.model import Model
from .._model.terms.reader import real_array
from .._model.terms.term import Number

Counter = str | Mapping[str, Any] | None


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def read_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise ValueError(f"The model is {model!r:.80}. Give a jc.Model.")
    return model


def read_reals(values: Any, what: str) -> Any:
    """Finite real numbers of any shape, in NumPy unless they are being traced."""
    found = jnp.asarray(values, float) if is_traced(values) else real_array(values, what)
    if not found.size:
        raise ValueError(f"{what} is empty. Give at least one number.")
    return found


def read_times(ts: Any, what: str = "`ts`") -> Any:
    """A time, or a flat array of them."""
    if type(ts) is float and 0 <= ts < np.inf:
        return np.array(ts)
    times = read_reals(ts, what)
    if times.ndim > 1:
        raise ValueError(f"{what} has shape {times.shape}. Give a number or a flat array.")
    if isinstance(times, np.ndarray) and times.min() < 0:
        raise ValueError(f"{what} holds the negative time {times.min():g}. Counting starts at 0.")
    return times


def ascending(times: Any) -> tuple[Any, Any]:
    """`times` flat and sorted, and the index that gives results in their own order and shape."""
    xp = np if isinstance(times, np.ndarray) else jnp
    if times.ndim == 0:
        return times.reshape(1), 0
    order = xp.argsort(times)
    return times[order], xp.argsort(order)


def from_start(model: Any) -> Model:
    """`model`, for a run from its own start. Its states may then be other ones."""
    smaller = read_model(model).scheme.within_reach
    return model if smaller is None else model.changed(scheme=smaller)


def pose(model: Any, counter: Counter, **fields: Any) -> tuple[int | None, Problem]:
    """The index of the counter, or None for a combination, and the problem that counts it."""
    model = from_start(model) if "ts" in fields else model
    if counter is None and read_model(model).scheme.network.sole_counter:
        return 0, Problem(model, **fields)
    direction = read_model(model).direction(counter)
    if isinstance(counter, Mapping):
        return None, Problem(model, direction=direction, **fields)
    return int(direction.argmax()), Problem(model, **fields)


def jump_weights(model: Model, counter: Counter, t: Any = 0.0) -> Any:
    """What each jump adds to the count at time `t`; in NumPy if that is known."""
    network, direction = model.scheme.network, model.direction(counter)
    tally = network.counted
    if all(isinstance(part, Number) for part in network.weights.parts):
        values: Any = np.ones(network.weights.shape)
    else:
        values = network.weights(jnp.asarray(t, float), model.scope)
    rows = direction[tally.counter] * values[tally.weight.channel] * tally.weight.scale
    if is_traced(rows):
        return jnp.zeros(network.source.size).at[tally.owner].add(rows)
    return np.bincount(tally.owner, np.asarray(rows), network.source.size)


def largest_weight(model: Model, counter: Counter, span: Any) -> Any:
    """About the most that one jump adds before the time `span`."""
    times = [0.13, 0.38, 0.62, 0.91] if model.scheme.network.weights.timing else [0.0]
    sizes = [abs(jump_weights(model, counter, part * span)).max(initial=0) for part in times]
    return jax.lax.stop_gradient(jnp.stack(sizes).max()) if is_traced(sizes) else max(sizes)


def counts_dwells(model: Model, counter: Counter) -> bool:
    """Whether time spent in some state adds to the count."""
    names = counter if isinstance(counter, Mapping) else [counter or model.counters[0]]
    chosen = [model.counters.index(name) for name in names]
    return bool(np.isin(model.scheme.network.dwells.counter, chosen).any())
