"""The free parameters, and coordinates in which they have no bounds and no scale."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..._arrays import Numbers, Real
from ..._model.model import Model
from ..._model.names import unknown

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
MAX_FREE = 200
INSIDE = 1e-2  # a start on a bound has no finite coordinate, and is moved by this part of its scale


class Bounds(NamedTuple):
    """Near a bound a coordinate is the logarithm of the distance to it, so units do not matter."""

    low: np.ndarray
    high: np.ndarray
    scale: np.ndarray  # of a parameter that is far from any bound

    def value(self, u: Array) -> Array:
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low, high = jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0)
        between = low * jax.nn.sigmoid(-u) + high * jax.nn.sigmoid(u)
        line, grown = self.scale * jnp.sinh(u), jnp.exp(u)
        return jnp.select(
            [has_low & has_high, has_low, has_high], [between, low + grown, high - grown], line
        )

    @classmethod
    def at(cls, x: np.ndarray) -> "Bounds":
        """Those that hold the parameters at `x`, for the coordinates 0."""
        return cls(x, x, np.ones_like(x))

    def holding(self, held: np.ndarray, x: np.ndarray) -> "Bounds":
        """With the `held` parameters at `x`. Their coordinates are then 0."""
        return Bounds(np.where(held, x, self.low), np.where(held, x, self.high), self.scale)

    @jax.jit
    def with_slopes(self, u: Array) -> tuple[Array, Array]:
        """The parameters, and the derivative of each in its coordinate."""
        return jax.jvp(self.value, (u,), (jnp.ones_like(u),))

    def coordinate(self, x: np.ndarray) -> np.ndarray:
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        least = INSIDE * np.minimum(self.scale, self.high - self.low)
        above, below = (
            np.log(np.where(np.isfinite(d), np.where(d > 0, d, least), 1))
            for d in (x - self.low, self.high - x)
        )
        return np.select(
            [has_low & has_high, has_low, has_high],
            [above - below, above, below],
            np.arcsinh(x / self.scale),
        )


def read_free(models: Sequence[Model], free: object) -> tuple[Shapes, np.ndarray, Bounds]:
    """The names and shapes of the free parameters, their starting values, and their bounds."""
    free = [free] if isinstance(free, str) else free
    if not isinstance(free, Mapping | list | tuple) or not free or len(set(free)) != len(free):
        raise ValueError(f"free is {free!r:.80}. Give distinct names, or {{name: (low, high)}}.")
    known = {name: value for model in models[::-1] for name, value in model.params.items()}
    shapes, columns = [], []
    for name in free:
        if name not in known:
            models[0].scheme.require_undefined(name)
            raise unknown("parameter", name, known, "`free`")
        if not hasattr(known[name], "shape"):
            raise ValueError(f"{name!r} is not a number or array. Train it on jc.log_likelihood.")
        start = np.asarray(known[name], float)
        shapes.append((name, start.shape))
        limits = _limits(name, start, free[name] if isinstance(free, Mapping) else None)
        columns.append([np.broadcast_to(part, start.shape).ravel() for part in (start, *limits)])
    start, low, high = map(np.concatenate, zip(*columns, strict=True))
    if start.size > MAX_FREE:
        raise ValueError(
            f"{start.size} free parameters are past the limit of {MAX_FREE}. Use jc.log_likelihood."
        )
    scale = np.where(start != 0, abs(start), np.minimum(high - low, 1))
    return tuple(shapes), start, Bounds(low, high, scale)


def _limits(
    name: str, start: np.ndarray, given: Iterable[ArrayLike | None] | None
) -> tuple[np.ndarray, np.ndarray]:
    if given is None:
        if not (np.isfinite(start) & (start != 0)).all():
            raise ValueError(f"{name!r} starts at {start}, which has no sign to keep. Give bounds.")
        return np.where(start > 0, 0, -np.inf), np.where(start > 0, np.inf, 0)
    try:
        pairs = zip(given, (-np.inf, np.inf), strict=True)
        low, high = (np.asarray(end if x is None else x, float) for x, end in pairs)
    except (TypeError, ValueError):
        raise ValueError(f"The bounds of {name!r} are {given!r:.60}. Give (low, high).") from None
    if not ((low <= start) & (start <= high) & (low < high)).all():
        raise ValueError(
            f"{name!r} starts at {start}, which is not between its bounds {low} and {high}."
        )
    return low, high


def by_name(shapes: Shapes, flat: Numbers) -> dict[str, Numbers]:
    ends = np.cumsum([0, *(math.prod(shape) for _, shape in shapes)])
    return {
        name: flat[ends[i] : ends[i + 1]].reshape(shape) for i, (name, shape) in enumerate(shapes)
    }


def plain_values(shapes: Shapes, flat: np.ndarray) -> dict[str, Any]:
    """As `by_name`, with Python's floats for single numbers."""
    return {name: x if x.ndim else float(x) for name, x in by_name(shapes, flat).items()}


def updated(model: Model, params: Mapping[str, Real]) -> Model:
    """The model with those of `params` that it has."""
    return model.with_params(**{name: x for name, x in params.items() if name in model.params})


def labels(shapes: Shapes) -> list[str]:
    """A name for each number: k, or k[0], k[1], …"""
    return [name + str(list(i)) * bool(i) for name, shape in shapes for i in np.ndindex(shape)]
