"""What a prediction must know about the measurement, beyond the rows."""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from numpy.typing import ArrayLike

from ..._model.levels import Levels
from ..._model.model import Model

MAX_SAMPLED = 500  # pairs of a state and its level, since the prediction has dense matrices of them


class Sampling(eqx.Module):
    """A trace seen every `dt`. A step from the level a to b added `weights[counter, a, b]`.

    `levels` is None if the model says how its states look. After `cycle` steps the drive repeats;
    it is None if the trace was cut into windows for a model without one.
    """

    dt: np.ndarray
    weights: np.ndarray
    counters: tuple[str, ...] = eqx.field(static=True)
    labels: tuple[Hashable, ...] = eqx.field(static=True)
    levels: Levels | None = eqx.field(static=True)
    cycle: int | None = eqx.field(static=True)


class StateFunction(eqx.Module):
    """The number that a snapshot shows for each of the `states`, or with None for all in order.

    Or `text` names a counter or is an expression in the species, which only a model can tell. It
    is no counter if some cell `begins_above_zero`.
    """

    values: np.ndarray
    states: tuple[Hashable, ...] | None = eqx.field(static=True)
    text: str | None = eqx.field(static=True, default=None)
    begins_above_zero: bool = eqx.field(static=True, default=False)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Curve:
    """The values of a `function` of the model. In place of one, `statistic` names one of jcount's,
    which is taken at the `x` with these `options`. Only that can be saved."""

    function: Callable[[Model], object] | None
    size: int
    x: np.ndarray | None = None
    statistic: str | None = None
    options: Mapping[str, object] = dataclasses.field(default_factory=dict)


Measurement = Sampling | StateFunction | Curve
# What a snapshot shows, and what a detector reports, as a user gives them.
Of = str | ArrayLike | Mapping[Any, float]
Reports = Levels | Mapping[Any, object]


def to_plain(measurement: Measurement | None) -> dict[str, object] | None:
    """Numbers, text and lists, under the name of the kind."""
    if measurement is None:
        return None
    if isinstance(measurement, Curve):
        x = None if measurement.x is None else measurement.x.tolist()
        return {"curve": vars(measurement) | {"function": None, "x": x}}
    if isinstance(measurement, StateFunction):
        return {"snapshots": vars(measurement) | {"values": measurement.values.tolist()}}
    fields = {name: getattr(measurement, name) for name in ("counters", "labels", "cycle")}
    numbers = {"dt": float(measurement.dt), "weights": measurement.weights.tolist()}
    levels = measurement.levels and measurement.levels.plain()
    return {"sampling": {**fields, **numbers, "levels": levels}}


def from_plain(saved: Mapping[str, Any] | None) -> Measurement | None:
    """The inverse of `to_plain`."""
    if saved is None:
        return None
    if "curve" in saved:
        x = saved["curve"]["x"]
        return Curve(**saved["curve"] | {"function": None, "x": x and np.array(x, float)})
    if "snapshots" in saved:
        found = saved["snapshots"]
        values, states = np.array(found["values"], float), found["states"]
        text = found.get("text"), bool(found.get("begins_above_zero"))
        return StateFunction(values, states and tuple(states), *text)
    found = saved["sampling"]
    numbers = np.array(found["dt"], float), np.array(found["weights"], float)
    levels = found["levels"] and Levels.restore(found["levels"])
    names = tuple(found["counters"]), tuple(found["labels"])
    return Sampling(*numbers, *names, levels, found["cycle"])
