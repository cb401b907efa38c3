"""Gathers in the form that XLA's GPU back end can join with their neighbours.

It follows a gather along a middle axis with a transpose, and a kernel that transposes can have no
second result. With the leading axes merged, a stage's slope and the next state are one kernel.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from .rewrites import avals, rewrite, run_changed

T = TypeVar("T")


def with_flat_gathers(function: Callable[[list[Array]], T], arrays: list[Array]) -> T:
    """`function(arrays)`, with each gather of whole rows along the first axis."""
    return run_changed(function, arrays, lambda program: rewrite(program, _recipe))


def _recipe(equation: JaxprEqn) -> tuple | None:
    if equation.primitive is not lax.gather_p:
        return None
    params, (x, index) = equation.params, avals(equation.invars)
    numbers, ndim = params["dimension_numbers"], avals(equation.outvars)[0].ndim
    axis = numbers.start_index_map[0] if len(numbers.start_index_map) == 1 else 0
    rows = lax.GatherDimensionNumbers(
        (*range(axis), *range(axis + index.ndim - 1, ndim)), (axis,), (axis,)
    )
    whole = params["slice_sizes"] == (*x.shape[:axis], 1, *x.shape[axis + 1 :])
    within = params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return (_rows, axis) if axis and x.size and numbers == rows and whole and within else None


def _rows(axis: int, x: Array, index: Array) -> Array:
    count, index = math.prod(x.shape[: axis + 1]), index[..., 0]
    starts = np.arange(0, count, x.shape[axis], dtype=np.promote_types(index.dtype, "int32"))
    places = starts.reshape(*x.shape[:axis], *[1] * index.ndim) + index
    flat = x.reshape(count, *x.shape[axis + 1 :])
    return flat.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
