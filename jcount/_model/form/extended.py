"""Numbers with an exponent of their own, and a model's rates in them.

A Boltzmann factor of e⁻¹⁰⁰⁰ is 0 as a float, but it still decides where a cold model stays.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr

from ..._arrays import Numbers
from ..._jax.jaxprs import Equation, all_equations, bind, result_types
from .flow import follow_program

FARTHEST = 2.0**22  # the largest exponent of a rate, which a float32 still holds exactly
EXPONENTIAL = "exp", "exp2", "logistic", "erfc", "pow"  # the operations that readily underflow
MOVING = "broadcast_in_dim concatenate copy gather reshape select_n slice squeeze stack".split()


@jax.tree_util.register_pytree_node_class
class Extended:
    """`mantissa` × 2^`exponent`. The mantissa carries the sign and all derivatives."""

    def __init__(self, mantissa: Array, exponent: Array) -> None:
        self.mantissa, self.exponent = mantissa, exponent

    def tree_flatten(self) -> tuple[tuple[Array, Array], None]:
        return (self.mantissa, self.exponent), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple[Array, Array]) -> "Extended":
        return cls(*parts)

    @classmethod
    def of(cls, x: "Numbers | Extended", exponent: Array | float = 0.0) -> "Extended":
        if isinstance(x, Extended):
            return x
        shift = jnp.frexp(lax.stop_gradient(x := jnp.asarray(x)))[1].astype(x.dtype)
        return cls(_shifted(x, -shift), shift + exponent)

    @classmethod
    def exp(cls, x: Array) -> "Extended":
        exponent = jnp.clip(jnp.round(lax.stop_gradient(x) / math.log(2)), -FARTHEST, FARTHEST)
        return cls(jnp.exp(x - exponent * math.log(2)), exponent)

    @property
    def value(self) -> Array:
        return _shifted(self.mantissa, self.exponent)

    @property
    def size(self) -> Array:
        """The exponent, or −inf for 0."""
        return jnp.where(self.mantissa == 0, -np.inf, self.exponent)

    def map(self, move: Callable[[Array], Array]) -> "Extended":
        return jax.tree.map(move, self)

    def __getitem__(self, index: object) -> "Extended":
        return self.map(lambda x: x[index])

    def __neg__(self) -> "Extended":
        return Extended(-self.mantissa, self.exponent)

    def __abs__(self) -> "Extended":
        return Extended(abs(self.mantissa), self.exponent)

    def __mul__(self, other: "Numbers | Extended") -> "Extended":
        other = Extended.of(other)
        return Extended.of(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def __truediv__(self, other: "Extended") -> "Extended":
        return Extended.of(self.mantissa / other.mantissa, self.exponent - other.exponent)

    def __add__(self, other: "Extended") -> "Extended":
        return Extended.stack([self, other]).sum(0)

    def __sub__(self, other: "Extended") -> "Extended":
        return self + -other

    @staticmethod
    def stack(parts: Sequence["Extended"]) -> "Extended":
        return jax.tree.map(lambda *x: jnp.stack(jnp.broadcast_arrays(*x)), *parts)

    def sum(self, axis: int) -> "Extended":
        top = _finite(self.size.max(axis, initial=-np.inf))
        return Extended.of(self._beside(jnp.expand_dims(top, axis)).sum(axis), top)

    def sum_into(self, places: np.ndarray, size: int) -> "Extended":
        top = _finite(jax.ops.segment_max(self.size, places, size))
        return Extended.of(jax.ops.segment_sum(self._beside(top[places]), places, size), top)

    def _beside(self, exponent: Array) -> Array:
        return _shifted(self.mantissa, self.exponent - exponent)


def _finite(exponent: Array) -> Array:
    return jnp.where(exponent > -np.inf, exponent, 0)


def _shifted(x: Array, exponent: Array) -> Array:
    """x × 2^exponent, in two factors that are both finite, so that 0 stays 0."""
    most = jnp.finfo(x.dtype).maxexp - 2
    exponent = jnp.clip(exponent, -2 * most, 2 * most).astype(jnp.int32)
    one, half = jnp.ones((), x.dtype), exponent // 2
    return x * jnp.ldexp(one, half) * jnp.ldexp(one, exponent - half)


def may_underflow(function: Callable[[Array], Array], t: Array) -> bool:
    """Whether it holds an exponential."""
    return any(e.primitive.name in EXPONENTIAL for e in all_equations(jax.make_jaxpr(function)(t)))


def extended(function: Callable[[Array], Array], t: Array) -> Extended:
    """`function(t)`, without underflow in its exponentials or in its sums and products of them."""
    # Every value is an `object`, so the rule also sees the operations on constants.
    kind = cast(type[Extended], object)
    return Extended.of(follow_program(jax.make_jaxpr(function)(t), [t], kind, _rule)[0])


def _power(x: Array, y: Array) -> Extended:
    positive = Extended.exp(y * jnp.log(jnp.where(x > 0, x, 1)))
    other = Extended.of(jnp.where(x > 0, 1, x) ** y)
    return jax.tree.map(functools.partial(jnp.where, x > 0), positive, other)


_SOURCES: dict[str, Callable[..., Extended]] = {
    "exp": Extended.exp,
    "exp2": lambda x: Extended.exp(x * math.log(2)),
    "logistic": lambda x: Extended.exp(jax.nn.log_sigmoid(x)),
    "erfc": lambda x: Extended.exp(math.log(2) + log_ndtr(-math.sqrt(2) * x)),
    "pow": _power,
}
_ARITHMETIC: dict[str, Callable[..., Extended]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "neg": operator.neg,
    "abs": operator.abs,
}


def _rule(equation: Equation, arguments: list[Extended | Array]) -> Sequence[Extended | Array]:
    name, results = equation.primitive.name, result_types(equation)
    plain = [x.value if isinstance(x, Extended) else x for x in arguments]
    real = [jnp.result_type(x).kind == "f" for x in plain]
    if not results or results[0].dtype.kind != "f":
        return bind(equation, plain)
    if name in _SOURCES and real[0]:
        return [_SOURCES[name](*(jnp.asarray(x, results[0].dtype) for x in plain))]
    if not any(isinstance(x, Extended) for x in arguments):
        return bind(equation, plain)
    given = [Extended.of(x) if is_real else x for x, is_real in zip(arguments, real, strict=True)]
    if name in _ARITHMETIC:
        return [_ARITHMETIC[name](*given)]
    if name == "integer_pow":
        x, y = Extended.of(given[0]), equation.params["y"]
        return [Extended.of(x.mantissa**y, x.exponent * y)]
    if name not in (*MOVING, "convert_element_type"):
        return bind(equation, plain)
    parts = ([getattr(x, part, x) for x in given] for part in ("mantissa", "exponent"))
    return [Extended(*(bind(equation, part)[0] for part in parts))]
