"""The numbers that a statistic gives, for the guards that solve a variant and compare."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._arrays import Numbers, Real
from ...._jax.context import is_traced
from ...._model.model import Model
from ...effort import Effort
from ...jobs.cancellation import LIMITS

EXPECTED = 100  # times a given rtol: an error that its user expects, and needs no warning of
BESIDE = 1e-3  # of the largest value: one that passes through 0 is judged as if it had this size


class Cumulants(NamedTuple):
    """The last axes of `values` have the shape of `orders`, which holds the order of each entry."""

    values: Array
    orders: np.ndarray

    @classmethod
    def of(cls, values: Array) -> "Cumulants":
        """Those of one counter."""
        return cls(values, np.arange(values.shape[-1]))

    @property
    def highest(self) -> int:
        return int(self.orders.max())

    def asked(self) -> "Asked":
        """A cumulant may vanish, so each is judged beside the lower ones and the variance."""
        xp, orders = _library(self.values), self.orders.ravel()
        values = xp.asarray(self.values).reshape(-1, orders.size)
        lower = np.arange(max(self.highest, 2) + 1)[:, None] >= orders
        sizes = (abs(values)[:, None] * lower).max(2)[:, np.maximum(orders, 2)]
        return Asked(values, sizes, self.highest, orders=orders)


class Asked(NamedTuple):
    """An error of the `values` is judged beside their `sizes`. They weigh a state with about its
    distance to the power `order`, and depend on events whose probability is as low as `rarest`."""

    values: Numbers
    sizes: Numbers
    order: int = 2
    rarest: Real = 1.0
    orders: np.ndarray | None = None  # along the last axis, if the values are cumulants

    @classmethod
    def of(cls, values: Numbers, order: int = 2, rarest: Real = 1.0) -> "Asked":
        """Values that may pass through 0."""
        xp = _library(values)
        sizes = abs(xp.asarray(values))
        largest = xp.where(xp.isfinite(sizes), sizes, 0).max()
        return cls(values, xp.maximum(sizes, BESIDE * largest), order, rarest)

    def changes(self, first: Numbers, second: Numbers) -> Array:
        """The relative differences of two sets of values. One that is not finite is 1."""
        ratio = abs(jnp.asarray(first) - second) / self.sizes
        return jnp.where(first == second, 0, jnp.where(ratio < 1, ratio, 1)).astype(float)


# The values that were asked for, of a variant of the model. They are NaN if it has failed.
Again = Callable[[Model], Numbers]


def allowed_error(effort: Effort) -> float:
    """The relative error past which a guard warns."""
    return max(LIMITS[effort.dtype][1], EXPECTED * (effort.rtol or 0))


def _library(values: Numbers) -> ModuleType:
    """NumPy is far quicker for a direct call."""
    return jnp if is_traced(values) else np
