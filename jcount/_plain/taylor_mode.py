"""The Taylor series of a function of series, operation by operation.

`jet` alone would do, but it lacks many operations, and it traces each product term by term.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.jet import jet

from .._engine import series
from .._jax.jaxprs import ARRANGING, Equation, bind, result_types
from .._model.form.flow import follow_program

# Between their bends these are linear, so their slope gives every higher term.
LINEAR = frozenset(
    ARRANGING
    + """abs ceil clamp complex conj convert_element_type dynamic_update_slice floor imag max min
    neg real reduce_max reduce_min rem round scatter scatter-add select_n sign sub tile
    jcount_stored optimization_barrier""".split()
)
BILINEAR = "mul", "dot_general"
# But for their value, the same functions in operations that `jet` has.
OTHERWISE: dict[str, Callable[[Array], Array]] = {
    "tan": lambda x: jnp.sin(x) / jnp.cos(x),
    "erfc": lambda x: -lax.erf(x),
    "square": lambda x: x * x,
}


class _Series(NamedTuple):
    terms: Array


def series_of(function: Callable[..., Array], *arguments: Array) -> Array:
    """The series of `function`. Those of its `arguments` lie along their first axes."""
    program = jax.make_jaxpr(function)(*(x[0] for x in arguments))
    (found,) = follow_program(program, list(map(_Series, arguments)), _Series, _rule)
    return _terms(found, len(arguments[0]))


def _terms(x: _Series | Array, length: int) -> Array:
    return x.terms if isinstance(x, _Series) else series.constant(jnp.asarray(x), length)


def _rule(equation: Equation, inputs: list[_Series | Array]) -> Sequence[_Series | Array]:
    name, given = equation.primitive.name, [x.terms for x in inputs if isinstance(x, _Series)]

    def operation(*moving: Array) -> list[Array]:
        rest = iter(moving)
        return bind(equation, [next(rest) if isinstance(x, _Series) else x for x in inputs])

    firsts, length = [x[0] for x in given], len(given[0])
    values = operation(*firsts)
    if not any(jnp.issubdtype(x.dtype, jnp.inexact) for x in result_types(equation)):
        return values
    if name == "div" and isinstance(inputs[1], _Series):
        a, b = (jnp.moveaxis(_terms(x, length), 0, -1) for x in inputs)
        return [
            _Series(series.quotient(*(jnp.moveaxis(x, -1, 0) for x in jnp.broadcast_arrays(a, b))))
        ]
    if name in BILINEAR and len(given) == 2:
        lag = np.arange(length)[:, None] - np.arange(length)
        earlier = jnp.concatenate([given[1], jnp.zeros_like(given[1])])[lag]
        return [_Series(jax.vmap(lambda b: jax.vmap(operation)(given[0], b)[0].sum(0))(earlier))]
    if name in LINEAR or name in (*BILINEAR, "div"):
        higher = jax.vmap(lambda x: jax.jvp(operation, firsts, x)[1])([x[1:] for x in given])
    else:
        function = OTHERWISE.get(name, lambda *x: operation(*x)[0])
        try:
            found = jet(function, firsts, [list(x[1:]) for x in given], factorial_scaled=False)
        except (KeyError, NotImplementedError):
            raise ValueError(
                f"Taylor steps cannot expand the operation {name!r} in time. "
                "Give another solver, such as diffrax.Dopri8()."
            ) from None
        higher = [jnp.stack(found[1])]
    return [_Series(jnp.concatenate([x[None], y])) for x, y in zip(values, higher, strict=True)]
