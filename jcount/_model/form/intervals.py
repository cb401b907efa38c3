"""Interval arithmetic: bounds on a function over a stretch of time, up to rounding."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..._jax.jaxprs import ARRANGING, Equation, Shaped, argument_types, bind, result_types
from ..terms.term import is_real
from .flow import follow

# Each rises with all of its arguments, or falls with its one argument.
MONOTONE = """and asinh atan ceil convert_element_type erf erfc exp exp2 expm1 floor logistic max
    min neg not or reduce_and reduce_max reduce_min reduce_or round sign sinh tanh""".split()
# The same, within their domains.
DOMAINS = {"sqrt": 0, "rsqrt": 0, "log": 0, "log1p": -1, "asin": -1, "acos": -1}
EVEN = ("abs", "cosh", "square")
ORDERINGS = ("sub", "lt", "le", "gt", "ge")
OTHERS = "mul div pow integer_pow rem sin cos tan eq ne select_n".split()
KNOWN = frozenset([*ARRANGING, *MONOTONE, *DOMAINS, *EVEN, *ORDERINGS, *OTHERS])


class Interval(NamedTuple):
    low: Array
    high: Array

    def joined(self, other: "Interval") -> "Interval":
        return _hull(*self, *other)

    @property
    def distance(self) -> Array:
        """From zero."""
        return jnp.maximum(jnp.maximum(self.low, -self.high), 0)

    @property
    def size(self) -> Array:
        return jnp.maximum(self.high, -self.low)


def is_bounded(equation: Equation) -> bool:
    """Whether the bounds of this operation follow from those of its floats and truth values."""
    kinds = [x.dtype.kind if x.dtype.kind != "V" else "c" for x in result_types(equation)]
    if equation.primitive.name == "convert_element_type" and kinds != ["f"]:
        return argument_types(equation)[0].dtype.kind == "b"
    indexed = equation.primitive.name in ("gather", "dynamic_slice")
    return equation.primitive.name in KNOWN and "c" not in kinds and not indexed


def enclose(function: Callable[[Array], object], start: Array, stop: Array) -> Any:
    """An `Interval` for each array that `function` gives, at all times from `start` to `stop`."""
    found = follow(function, start, Interval(start, stop), _rule)
    return jax.tree.map(_interval, found, is_leaf=lambda x: isinstance(x, Interval))


def _interval(x: Interval | Array) -> Interval:
    return x if isinstance(x, Interval) else Interval(x, x)


def _hull(*values: Array) -> Interval:
    """A NaN among them, such as 0 × ∞, is left out."""
    return Interval(functools.reduce(jnp.fmin, values), functools.reduce(jnp.fmax, values))


def _rule(equation: Equation, arguments: list[Interval | Array]) -> list[Interval]:
    if not is_bounded(equation):
        return list(map(_anything, result_types(equation)))
    bounds = list(map(_interval, arguments))
    if equation.primitive.name in ARRANGING:
        ends = (bind(equation, end) for end in zip(*bounds, strict=True))
        return list(map(Interval, *ends))
    return [_elementwise(equation, *bounds)]


def _anything(x: Shaped) -> Interval:
    ends = (-math.inf, math.inf) if is_real(x) else (0, 1)
    return Interval(*(jnp.full(x.shape, end, x.dtype) for end in ends))


def _elementwise(equation: Equation, x: Interval, *rest: Interval) -> Interval:
    name, power = equation.primitive.name, equation.params.get("y", 1)

    def at(*values: Array) -> Array:
        return bind(equation, values)[0]

    def corners(x: Interval, y: Interval) -> Interval:
        return _hull(*(at(a, b) for a in _ends(x) for b in _ends(y)))

    def unless(pole: Array, found: Interval) -> Interval:
        return Interval(
            jnp.where(pole, -math.inf, found.low), jnp.where(pole, math.inf, found.high)
        )

    if name in DOMAINS:
        x = Interval(*(jnp.maximum(end, DOMAINS[name]) for end in x))
    if name in EVEN or power % 2 == 0:
        x = Interval(x.distance, x.size)
    if name in MONOTONE or name in DOMAINS or name in EVEN:
        return _hull(*map(at, x, *rest))
    if name == "integer_pow":
        return unless((power < 0) & (x.low < 0) & (x.high >= 0), _hull(*map(at, x)))
    if name == "tan":
        return unless((x.high - x.low >= math.pi) | (at(x.low) > at(x.high)), _hull(*map(at, x)))
    if name in ("sin", "cos"):
        low, high = _hull(*map(at, x))
        first, last = ((end - (name == "sin") * math.pi / 2) / (2 * math.pi) for end in x)
        crest, trough = (jnp.floor(first + s) != jnp.floor(last + s) for s in (0, 0.5))
        return Interval(jnp.where(trough, -1, low), jnp.where(crest, 1, high))
    if name == "select_n":
        chosen = [
            jnp.where((x.low <= i) & (i <= x.high), end, at(x.low, *ends))
            for ends in zip(*rest, strict=True)
            for i, end in enumerate(ends)
        ]
        return _hull(*chosen)
    (y,) = rest
    if name in ORDERINGS:
        return _hull(at(x.low, y.high), at(x.high, y.low))
    if name in ("eq", "ne"):
        may, must = (x.low <= y.high) & (y.low <= x.high), (x.low == y.high) & (x.high == y.low)
        return Interval(must, may) if name == "eq" else Interval(~may, ~must)
    if name == "div":
        return unless((y.low < 0) & (y.high > 0), corners(x, y))
    if name == "pow":  # a negative number may have a whole power
        zero = jnp.clip(0, *x)
        return corners(x, y).joined(corners(Interval(zero, zero), y))
    if name == "rem":
        turns = _hull(*(jnp.floor(abs(a / b)) for a in x for b in _ends(y)))
        wraps = (turns.low != turns.high) | ((x.low < 0) & (x.high > 0))
        whole = jnp.where(x.low < 0, -y.size, 0), jnp.where(x.high > 0, y.size, 0)
        return Interval(
            *(jnp.where(wraps, a, b) for a, b in zip(whole, corners(x, y), strict=True))
        )
    return corners(x, y)


def _ends(x: Interval) -> tuple:
    return x[:1] if x.low is x.high else x
