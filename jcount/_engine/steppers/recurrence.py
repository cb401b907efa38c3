"""The Taylor series of the solution of y′ = f, from (k + 1) yₖ₊₁ = fₖ."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.tuning.barrier import stored
from ..._jax.version import is_fused

T = TypeVar("T")  # a pytree of arrays, or of their series along a new first axis


def expand(slope: Callable[[Array, T], T], terms: T, degree: int) -> T:
    """`terms`, with the last `degree` of each series filled in from the entry before them, y₀.
    `slope(k, terms)` gives fₖ, and may read the terms up to yₖ."""

    def extend(terms: T, k: Array) -> tuple[T, None]:
        def put(series: Array, f: Array) -> Array:
            term = f * stored(1 / (k + 1).astype(f.real.dtype))
            # Only within a fused loop does XLA vectorise a formula that it writes into place.
            term = term if is_fused() else stored(term)
            place = k + (len(series) - degree)
            return lax.dynamic_update_index_in_dim(
                series, term, place, 0, allow_negative_indices=False
            )

        return jax.tree.map(put, terms, slope(k, terms)), None

    return lax.scan(extend, terms, jnp.arange(degree, dtype=np.int32))[0]


def evaluate(series: Array, degree: int, x: Array | None = None) -> Array:
    """The sum of the last `degree` + 1 terms at `x`, or at 1, by Horner's rule."""
    *lower, total = jnp.unstack(series[-degree - 1 :])
    for term in reversed(lower):
        total = term + (total if x is None else x * total)
    return total
