"""The program of one lane with its inner loops in single numbers, which is a GPU's best form.

A GPU launches a kernel for each shape of array, and each passes its results on through memory.
Here an array inside a loop becomes a NumPy array of traced scalars, so that slicing, gathering and
short loops are done while tracing. Under `vmap` all that is left has one shape, that of the lanes,
and XLA joins it into a few kernels.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn

from ..._arrays import Numbers
from ..context import eagerly, is_tracer
from ..jaxprs import Program, bind, called, constants_of, inner_programs, interpret, scan_arguments
from .rewrites import avals

T = TypeVar("T")
Scalar = Array | np.ndarray | np.number | np.bool_  # traced, or known

MOST = 15_000  # operations in a loop that is written out; with more, compiling takes minutes
SAME = "copy", "stop_gradient", "jcount_stored"
ELEMENTWISE = frozenset(
    """abs add add_any and ceil clamp complex conj convert_element_type cos cosh div eq erf erfc exp
    exp2 expm1 floor ge gt imag integer_pow is_finite le log log1p logistic lt max min mul ne neg
    not or pow real rem round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical
    sign sin sinh sqrt square sub tan tanh xor""".split()
)
NEUTRAL = {"add": 0, "add_any": 0, "sub": 0, "mul": 1, "div": 1}
FOLDS = {
    "sum": lax.add,
    "max": lax.max,
    "min": lax.min,
    "and": lax.bitwise_and,
    "or": lax.bitwise_or,
}
MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, tuple(set(range(len(shape))) - set(broadcast_dimensions))), shape
    ),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "slice": lambda x, start_indices, limit_indices, strides: x[
        ..., *map(slice, start_indices, limit_indices, strides or [1] * x.ndim)
    ],
    "squeeze": lambda x, dimensions: x.squeeze(dimensions),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "unstack": lambda x, axis: [x.take([i], axis).squeeze(axis) for i in range(x.shape[axis])],
}
# These only move numbers too, from that many arguments. The others are indices.
INDEXED = {"dynamic_slice": 1, "dynamic_update_slice": 2, "gather": 1, "pad": 2, "rev": 1}
INDEXED |= {"split": 1, "tile": 1}
MARK = 0.375  # added to a place, to tell it from a value that fills in for one out of range


def in_scalars(function: Callable[[], T]) -> T:
    """`function()`, with each innermost loop written out if it is short enough."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    found = map(_join, _run(program, [], False), program.out_avals)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _run(program: Program, inputs: Sequence[Numbers], written: bool) -> list[Numbers]:
    """A value is a JAX array, a known NumPy array, or once `written` out an array of objects."""
    consts = [np.asarray(x) if _is_numbers(x) else x for x in constants_of(program)]
    return interpret(program, [*consts, *inputs], functools.partial(_rule, written), np.asarray)


def _rule(written: bool, equation: JaxprEqn, inputs: list[Numbers]) -> Sequence[Numbers]:
    name, params = equation.primitive.name, equation.params
    if (inner := called(equation)) is not None:
        return _run(inner, inputs, written)
    if name in SAME:
        return inputs
    if name in ("while", "scan"):
        short = written or _size(equation) <= MOST
        return (_while if name == "while" else _scan)(equation, inputs, short)
    if name == "cond" and _known(inputs[0]):
        return _run(params["branches"][int(inputs[0])], inputs[1:], written)
    inputs = list(map(_typed, inputs, avals(equation.invars)))
    known = all(map(_known, inputs))
    if name in MOVES and (written or known):
        found = MOVES[name](*(inputs if known else map(_split, inputs)), **params)
        return found if equation.primitive.multiple_results else [found]
    if known and not inner_programs(equation):
        return _now(equation, inputs)
    if written and name in INDEXED and all(map(_known, inputs[INDEXED[name] :])):
        arrays = list(map(_split, inputs[: INDEXED[name]]))
        if moved := _move(equation, arrays, inputs[len(arrays) :]):
            return moved
    if written and name == "optimization_barrier":
        return [_each(_held, _split(x)) for x in inputs]
    if written and name in ELEMENTWISE:
        return [_each(functools.partial(_scalar, equation), *map(_split, inputs))]
    fold = FOLDS.get(name.removeprefix("reduce_").removeprefix("p"))
    if written and fold and "axes" in params and inputs[0].size:
        axes, x = params["axes"], _split(inputs[0])
        rows = np.moveaxis(x, axes, range(len(axes))).reshape(-1, *avals(equation.outvars)[0].shape)
        return [_each(lambda *terms: functools.reduce(fold, terms), *_rows(rows))]
    return bind(equation, list(map(_join, inputs, avals(equation.invars))))


def _scalar(equation: JaxprEqn, *xs: Scalar) -> Scalar:
    """One entry of an elementwise operation. The many zeros of series and bands cost nothing."""
    name, known = equation.primitive.name, [not isinstance(x, jax.Array) for x in xs]
    if all(known):
        return _now(equation, list(xs))[0][()]
    if name == "select_n" and (known[0] or all(x is xs[1] for x in xs[2:])):
        return xs[1 + (known[0] and int(xs[0]))]
    if name in NEUTRAL and (known[1] or (known[0] and name not in ("sub", "div"))):
        number, other = xs if known[0] else xs[::-1]
        if number == NEUTRAL[name]:
            return other
        if name == "mul" and number == 0:
            return number
    return bind(equation, list(xs))[0]


def _held(x: Scalar) -> Scalar:
    return lax.optimization_barrier(x) if isinstance(x, jax.Array) else x


def _size(equation: JaxprEqn) -> float:
    """The operations in one turn of a loop, once it is written out; inf if it holds another."""

    def count(e: JaxprEqn) -> float:
        if inner := inner_programs(e):
            scans = e.primitive.name == "scan" and not _is_map(e)
            turns = math.inf if e.primitive.name == "while" else e.params["length"] if scans else 1
            return turns * sum(count(part) for program in inner for part in program.eqns)
        free = e.primitive.name in (*MOVES, *INDEXED, *SAME)
        return 0 if free else max((x.size for x in avals([*e.invars, *e.outvars])), default=0)

    if equation.primitive.name == "scan":
        return count(equation)
    return sum(count(e) for program in inner_programs(equation) for e in program.eqns)


def _is_map(equation: JaxprEqn) -> bool:
    """Whether a scan has no carry, so that its turns can run side by side."""
    return not scan_arguments(equation, equation.invars)[1]


def _while(equation: JaxprEqn, inputs: list[Numbers], written: bool) -> list[Numbers]:
    params, shapes = equation.params, avals(equation.outvars)
    a, b = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def pack(values: Sequence[Numbers]) -> list[Any]:
        pairs = zip(map(_typed, values, shapes), shapes, strict=True)
        return [list(_split(x).flat) if written else _join(x, aval) for x, aval in pairs]

    def unpack(carry: list[Any]) -> list[Numbers]:
        pairs = zip(carry, shapes, strict=True)
        return [_objects(x, aval.shape) if written else x for x, aval in pairs]

    def going(carry: list[Any]) -> Array:
        test = params["cond_jaxpr"]
        return _join(_run(test, inputs[:a] + unpack(carry), written)[0], test.out_avals[0])

    def step(carry: list[Any]) -> list[Any]:
        return pack(_run(params["body_jaxpr"], inputs[a:b] + unpack(carry), written))

    return unpack(lax.while_loop(going, step, pack(inputs[b:])))


def _scan(equation: JaxprEqn, inputs: list[Numbers], written: bool) -> list[Numbers]:
    program, length, reverse = (equation.params[key] for key in ("jaxpr", "length", "reverse"))
    fixed, carry, xs = scan_arguments(equation, inputs)
    n = len(carry)
    if written and length and not n:

        def turn(i: Array) -> list[list[Array]]:
            # A choice is elementwise, where stacking each column would be a kernel of its own.
            x = [_each(functools.partial(_choose, i), *_rows(whole)) for whole in xs]
            found = map(_typed, _run(program, [*fixed, *x], True), program.out_avals)
            return [list(_split(y).flat) for y in found]

        turns = jax.vmap(turn)(jnp.arange(length, dtype="int32"))
        pairs = zip(turns, avals(equation.outvars), strict=True)
        return [np.stack(list(map(_split, y)), 1).reshape(aval.shape) for y, aval in pairs]
    if written and length:
        xs, rows = [x if _known(x) else _split(x) for x in xs], {}
        for i in range(length)[:: -1 if reverse else 1]:
            found = _run(program, [*fixed, *carry, *(x[i, ...] for x in xs)], True)
            carry, rows[i] = found[:n], list(map(_typed, found[n:], program.out_avals[n:]))
        ys = zip(*(rows[i] for i in range(length)), strict=True)
        return [*carry, *(np.stack(list(map(_split, y))) for y in ys)]

    def step(carry: list[Array], x: list[Array]) -> tuple[list[Array], list[Array]]:
        found = list(map(_join, _run(program, [*fixed, *carry, *x], False), program.out_avals))
        return found[:n], found[n:]

    _, first, whole = scan_arguments(equation, list(map(_join, inputs, avals(equation.invars))))
    last, stacked = lax.scan(step, first, whole, length, reverse)
    return [*last, *stacked]


def _choose(i: Array, *cases: Scalar) -> Scalar:
    same = all(
        x is cases[0] or (np.isscalar(x) and np.isscalar(cases[0]) and x == cases[0]) for x in cases
    )
    return cases[0] if same else lax.select_n(i, *cases)


def _rows(x: Numbers) -> list[np.ndarray]:
    whole = _split(x)
    return [whole[i, ...] for i in range(len(whole))]


def _move(
    equation: JaxprEqn, arrays: list[np.ndarray], indices: list[Numbers]
) -> list[np.ndarray] | None:
    """The operation is done on the places of the numbers. None if it fills in any others."""
    pool, ends = np.concatenate([x.ravel() for x in arrays]), np.cumsum([x.size for x in arrays])
    marks = np.split(np.arange(pool.size, dtype="float32") + MARK, ends[:-1])
    found = _now(
        equation, [m.reshape(x.shape) for m, x in zip(marks, arrays, strict=True)] + indices
    )
    if not all((x % 1 == MARK).all() for x in found):
        return None
    return [_objects(pool[x.astype(int).ravel()], x.shape) for x in found]


def _now(equation: JaxprEqn, inputs: Sequence[Scalar]) -> list[np.ndarray]:
    with eagerly():
        return list(map(np.asarray, bind(equation, inputs)))


def _each(function: Callable[..., Scalar], *arrays: np.ndarray) -> np.ndarray:
    """`function` of each entry. One that repeats along a broadcast axis is computed once."""
    entries, made = np.broadcast(*arrays, np.empty((), object)), {}
    keys = []
    for *arguments, _ in entries:
        keys.append(key := tuple(map(id, arguments)))
        if key not in made:
            made[key] = function(*arguments)
    return _objects([made[key] for key in keys], entries.shape)


def _is_numbers(x: Numbers) -> bool:
    return not (is_tracer(x) or jnp.issubdtype(x.dtype, jax.dtypes.prng_key))


def _known(x: Numbers) -> bool:
    return isinstance(x, np.ndarray) and x.dtype != object


def _typed(x: Numbers, aval: ShapedArray) -> Numbers:
    return x.astype(aval.dtype) if _known(x) else x


def _objects(scalars: Iterable[Scalar], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(scalars, object, math.prod(shape)).reshape(shape)


def _split(x: Numbers) -> np.ndarray:
    if isinstance(x, np.ndarray):
        return x if x.dtype == object else _objects(x.flat, x.shape)
    return _objects(jnp.unstack(x.ravel()) if x.ndim and x.size else [x], x.shape)


def _join(x: Numbers, aval: ShapedArray) -> Array:
    if not isinstance(x, np.ndarray) or _known(x) or not x.size:
        return jnp.asarray(x.astype(aval.dtype))
    return jnp.stack(list(x.flat)).reshape(x.shape) if x.ndim else x.item()
