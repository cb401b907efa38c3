"""Plain operations in place of those that XLA's CPU back end does slowly, or cannot fuse."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, Var, jaxpr_as_fun
from jax.interpreters import mlir

from ..jaxprs import map_inner, map_programs
from ..version import is_tuned
from . import trigonometry
from .barrier import read_stored, stored

T = TypeVar("T")

UNROLLED = 16  # slices or rows that are written out one by one
SMALL = 4096  # numbers in an array that may be rewritten whole for each row scattered
WAVES = {"sin": trigonometry.sin, "cos": trigonometry.cos}
FOLDS = {"reduce_sum": lax.add, "reduce_max": lax.max, "pmax": lax.max, "reduce_min": lax.min}


def avals(atoms: Sequence[Var | Literal]) -> list[ShapedArray]:
    """The shapes and types of some arguments or results, which are all arrays."""
    return [cast(ShapedArray, atom.aval) for atom in atoms]


def run_changed(
    function: Callable[[list[Array]], T], arrays: list[Array], change: Callable[[Jaxpr], Jaxpr]
) -> T:
    """`function(arrays)`, by the program that `change` makes of the traced one."""
    if not is_tuned():
        return function(arrays)
    program, shapes = jax.make_jaxpr(function, return_shape=True)(arrays)
    results = jaxpr_as_fun(map_programs(program, change))(*arrays)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def rewrite(program: Jaxpr, recipes: Callable[[JaxprEqn], tuple | None]) -> Jaxpr:
    """The program with each equation replaced for which `recipes` has one, and with each stored
    array read as such."""

    def replacement(equation: JaxprEqn) -> JaxprEqn:
        if (recipe := recipes(equation)) is None:
            return equation
        params = {"recipe": recipe, "aval": equation.outvars[0].aval}
        return equation.replace(primitive=_rewritten_p, params=params)

    @functools.cache  # inner programs are shared
    def visit(jaxpr: Jaxpr) -> Jaxpr:
        equations = [map_inner(replacement(e), visit) for e in jaxpr.eqns]
        return read_stored(jaxpr.replace(eqns=equations))

    return visit(program)


def plain(equation: JaxprEqn) -> tuple | None:
    """A function and its first arguments, which do the work of `equation` by plain operations."""
    name, params = equation.primitive.name, equation.params
    if name in FOLDS:
        return _fold, tuple(params["axes"]), FOLDS[name]
    if name == "reduce_and" and (x := avals(equation.invars)[0]).size and x.ndim > 2:
        return _fold, tuple(params["axes"]), lax.bitwise_and  # such as the check of all rates
    if name in WAVES and avals(equation.invars)[0].dtype == "float64":
        return (WAVES[name],)
    if name == "argmax" and (x := avals(equation.invars)[0]).ndim == 1 and x.dtype.kind == "i":
        return _first_largest, params["index_dtype"]
    return _scatter_recipe(equation) if name in ("scatter", "scatter-add") else None


def _scatter_recipe(equation: JaxprEqn) -> tuple | None:
    name, params = equation.primitive.name, equation.params
    numbers, (x, index, update) = params["dimension_numbers"], avals(equation.invars)
    axes, mode = numbers.scatter_dims_to_operand_dims, params["mode"].name
    if name == "scatter" and mode in ("CLIP", "PROMISE_IN_BOUNDS") and index.ndim == 1:
        return _put, axes, numbers.inserted_window_dims  # as `vmap` makes of a slice update
    window = [update.shape[i] for i in numbers.update_window_dims]
    rows = axes == numbers.inserted_window_dims and len(axes) == 1 and mode != "CLIP"
    rows = rows and window == [n for i, n in enumerate(x.shape) if i not in axes]
    if rows and not numbers.operand_batching_dims and index.size <= UNROLLED and x.size <= SMALL:
        return _put_rows, axes[0], numbers.update_window_dims, name == "scatter-add"
    return None


def _first_largest(dtype: np.dtype, x: Array) -> Array:
    places = jnp.where(x == _fold((0,), lax.max, x), jnp.arange(len(x), dtype=dtype), len(x))
    return _fold((0,), lax.min, places)


def _put_rows(axis: int, window: tuple, add: bool, x: Array, index: Array, update: Array) -> Array:
    """A scatter of a few whole rows, each by a mask."""
    rows = jnp.moveaxis(update, window, range(update.ndim - len(window), update.ndim))
    rows = rows.reshape(index.size, *x.shape[:axis], 1, *x.shape[axis + 1 :])
    places = lax.broadcasted_iota(index.dtype, x.shape, axis)
    for place, row in zip(index.ravel(), rows, strict=True):
        x = x + jnp.where(places == place, row, 0) if add else jnp.where(places == place, row, x)
    return x


def _put(axes: tuple, inserted: tuple, x: Array, index: Array, update: Array) -> Array:
    starts = [index[axes.index(i)] if i in axes else index.dtype.type(0) for i in range(x.ndim)]
    return lax.dynamic_update_slice(x, lax.expand_dims(update, inserted), starts)


def _fold(axes: tuple[int, ...], combine: Callable[[Array, Array], Array], x: Array) -> Array:
    """A reduction by whole slices, which vectorises. A long axis is shortened in stages."""
    for axis in sorted(axes, reverse=True):
        while x.shape[axis] > 1:
            length = x.shape[axis]
            part = max(length // UNROLLED, 1)
            ends = range(0, length - part + 1, part)
            rows = [lax.slice_in_dim(x, start, start + part, axis=axis) for start in ends]
            rest = lax.slice_in_dim(x, len(rows) * part, length, axis=axis)
            x = functools.reduce(combine, rows)
            if rest.size or part > 1:
                x = stored(lax.concatenate([x, rest], axis) if rest.size else x)
        x = x.squeeze(axis) if x.shape[axis] else x.sum(axis)
    return x


_rewritten_p = Primitive("jcount_rewritten")
_rewritten_p.def_abstract_eval(lambda *_, recipe, aval: aval)
_lower = mlir.lower_fun(lambda *xs, recipe, aval: [recipe[0](*recipe[1:], *xs)])
mlir.register_lowering(_rewritten_p, _lower)
