"""How large the rounding of a formula is, by running error analysis."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax.jaxprs import Equation, bind, result_types
from ..._jax.simplify import simplified
from ..terms.term import Elementwise, Scope, is_real
from .flow import follow
from .intervals import is_bounded


class _Rounded(NamedTuple):
    value: Array
    size: Array


class Rounding(Elementwise):
    """The size of the numbers that a term's value is rounded beside. That is about the value
    itself, unless a difference such as 1 + cos(t) cancels."""

    def __call__(self, t: Array, scope: Scope) -> Array:
        return rounded_beside(lambda t: self.parts[0](t, scope), t)


def rounded_beside(function: Callable[[Array], Array], t: Array) -> Array:
    """`function(t)` is uncertain by about ε times this."""
    found = follow(simplified(function, t), t, _Rounded(t, abs(t)), _rule)
    return found.size if isinstance(found, _Rounded) else jnp.zeros_like(found)


def _rule(equation: Equation, inputs: list[_Rounded | Array]) -> Sequence[_Rounded | Array]:
    arguments = [x.value if isinstance(x, _Rounded) else x for x in inputs]
    values = bind(equation, arguments)
    if not all(map(is_real, result_types(equation))):
        return values
    if not is_bounded(equation):
        return [_Rounded(value, jnp.full_like(value, jnp.inf)) for value in values]
    sizes = list(map(abs, values))
    for i, x in enumerate(inputs):
        if isinstance(x, _Rounded):

            def moved(y: Array, i: int = i) -> list[Array]:
                return bind(equation, [*arguments[:i], y, *arguments[i + 1 :]])

            effects = jax.jvp(moved, (x.value,), (x.size,))[1]
            sizes = [size + abs(effect) for size, effect in zip(sizes, effects, strict=True)]
    return list(map(_Rounded, values, sizes))
