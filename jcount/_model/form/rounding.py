"""How large the rounding of a formula is, by running error analysis."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._jaxprs import bind
from ..terms.term import Composite, Scope, Term
from .flow import follow, is_real
from .intervals import is_bounded


class _Rounded(NamedTuple):
    value: Array
    size: Any


class Rounding(Composite):
    """The size of the numbers that a term's value is rounded beside. That is about the value
    itself, unless a difference such as 1 + cos(t) cancels."""

    def __init__(self, term: Term) -> None:
        super().__init__([term])
        self.shape = term.shape

    def __call__(self, t: Array, scope: Scope) -> Array:
        return rounded_beside(lambda t: self.parts[0](t, scope), t)


def rounded_beside(function: Callable[[Array], Array], t: Array) -> Array:
    """`function(t)` is uncertain by about ε times this."""
    found = follow(function, t, _Rounded(t, abs(t)), _rule)
    return found.size if isinstance(found, _Rounded) else jnp.zeros_like(found)


def _rule(equation: Any, inputs: list[Any]) -> list[Any]:
    arguments = [x.value if isinstance(x, _Rounded) else x for x in inputs]
    values = bind(equation, arguments)
    if not all(map(is_real, equation.outvars)):
        return values
    if not is_bounded(equation):
        return [_Rounded(value, jnp.full_like(value, jnp.inf)) for value in values]
    sizes = list(map(abs, values))
    for i, x in enumerate(inputs):
        if isinstance(x, _Rounded):

            def moved(y: Array, i: int = i) -> list[Any]:
                return bind(equation, [*arguments[:i], y, *arguments[i + 1 :]])

            effects = jax.jvp(moved, (x.value,), (x.size,))[1]
            sizes = [size + abs(effect) for size, effect in zip(sizes, effects, strict=True)]
    return list(map(_Rounded, values, sizes))
