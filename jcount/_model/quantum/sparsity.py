"""Which entries of a function's result are the same for all arguments, such as a matrix's zeros.

The program runs with NaN for every number that may vary. A product with a known 0 is then 0.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax.context import eagerly, is_tracer
from ..._jax.jaxprs import (
    ARRANGING,
    Equation,
    Program,
    Shaped,
    bind,
    called,
    constants_of,
    interpret,
    result_types,
)

# NaN passes through these entry by entry, as long as their integers are known.
ENTRYWISE = {*ARRANGING, *"""sub neg conj convert_element_type dynamic_update_slice scatter
    scatter-add select_n""".split()}  # fmt: skip
Value = Array | None  # None for integers or truth values that may vary


def constant_entries(function: Callable[..., Array], *arguments: object) -> np.ndarray:
    """The result for arguments of these shapes, with NaN wherever it may depend on them."""
    program = jax.make_jaxpr(function)(*arguments)
    with eagerly(), jax.debug_nans(False):
        constants = [_unknown(x) if is_tracer(x) else x for x in constants_of(program)]
        return np.asarray(_run(program, [*constants, *map(_unknown, program.in_avals)])[0])


def _unknown(like: Array | Shaped) -> Value:
    if not jnp.issubdtype(like.dtype, jnp.inexact):
        return None
    return jnp.full(like.shape, np.nan * (1 + 1j if like.dtype.kind == "c" else 1), like.dtype)


def _run(program: Program, inputs: Sequence[Value]) -> list[Value]:
    return interpret(program, inputs, _rule)


def _rule(equation: Equation, inputs: list[Value]) -> Sequence[Value]:
    if (inner := called(equation)) is not None:
        return _run(inner, [*constants_of(inner), *inputs])
    name, anything = equation.primitive.name, [*map(_unknown, result_types(equation))]
    given = [x for x in inputs if x is not None]
    if name == "select_n" and inputs[0] is None and len(given) == len(inputs) - 1:
        if (unknown := anything[0]) is not None:
            return [functools.reduce(lambda a, b: jnp.where(a == b, a, unknown), given)]
    if len(given) < len(inputs):
        return anything
    varying = [
        np.isnan(x) if jnp.issubdtype(jnp.result_type(x), jnp.inexact) else False for x in given
    ]
    if not any(map(np.any, varying)):
        return bind(equation, given)
    if (other := anything[0]) is None:
        return anything
    if name in (*ENTRYWISE, "real", "imag", "complex"):
        return bind(equation, given)
    if name in ("mul", "div"):
        zero = (given[0] == 0) | ((given[1] == 0) & (name == "mul"))
        return [jnp.where(zero, 0, bind(equation, given)[0])]
    if name == "dot_general":
        a, b = (jnp.where(v, 0, x) for v, x in zip(varying, given, strict=True))
        masks = zip(varying, given, strict=True)
        (u, p), (v, q) = ([jnp.asarray(m, x.dtype) for m in (own, x != 0)] for own, x in masks)
        moved = bind(equation, [u, q])[0] + bind(equation, [p, v])[0]
        return [jnp.where(moved == 0, bind(equation, [a, b])[0], other)]
    return anything
