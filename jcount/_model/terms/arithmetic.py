"""The value of an expression's tree, without needless overflow or cancellation."""

import functools
import operator
from collections.abc import Callable, Collection, Mapping

import jax.numpy as jnp
from jax import Array, lax

from ..._arrays import Real
from .syntax import Node, number, walk

COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_UNARY = "sin cos tan exp log sqrt tanh abs sinh cosh expm1 log1p log10 floor".split()
_OPERATIONS: dict[str, Callable[..., Array]] = {
    **COMPARISONS,
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
    "%": operator.mod,
    "and": lambda *xs: functools.reduce(jnp.logical_and, xs),
    "or": lambda *xs: functools.reduce(jnp.logical_or, xs),
    "min": lambda *xs: functools.reduce(jnp.minimum, xs),
    "max": lambda *xs: functools.reduce(jnp.maximum, xs),
    "where": lambda test, a, b: jnp.where(test != 0, a, b),
    "erf": lax.erf,
    "erfc": lax.erfc,
    **{name: getattr(jnp, name) for name in _UNARY},
}
# Each as a e^x + b e^−x + c.
_EXPONENTIALS = {
    "exp": (1, 0, 0),
    "expm1": (1, 0, -1),
    "cosh": (0.5, 0.5, 0),
    "sinh": (0.5, -0.5, 0),
}
LARGE = 20  # an exponent that is kept apart from its mantissa: the cube of e^20 fits in float32
POWERS = range(-64, 65)  # are taken by products, which are differentiable at zero and below
_ONE = number(1.0)


def whole_power(node: Node, allowed: Collection[int] = POWERS) -> bool:
    return node.op == "**" and node.args[1].op == "number" and node.args[1].value in allowed


def evaluate(node: Node, t: Array, values: Mapping[str, Real], scaled: bool = True) -> Array:
    """The tree's value. If `scaled`, an exponential may overflow in a denominator or a logarithm,
    as in a Fermi function, and the result and its derivatives are still right."""
    if node.op == "t":
        return t
    if node.op == "number":
        return jnp.asarray(node.value, t.dtype)
    if node.op == "parameter":
        return jnp.asarray(values[str(node.value)], t.dtype)
    if scaled and node.op == "log" and _grows(node.args[0]):
        mantissa, exponent = _scaled(node.args[0], t, values)
        return jnp.log(mantissa) + exponent
    inverts = node.op == "/" or whole_power(node, range(POWERS[0], 0))
    if scaled and inverts and _grows(node.args[node.op == "/"]):
        mantissa, exponent = _scaled(node, t, values)
        return mantissa * jnp.exp(exponent)
    if whole_power(node):
        return evaluate(node.args[0], t, values, scaled) ** int(node.args[1].value)
    arguments = [evaluate(arg, t, values, scaled) for arg in node.args]
    return _OPERATIONS[node.op](*arguments).astype(t.dtype)


def _grows(node: Node) -> bool:
    return any(inner.op in _EXPONENTIALS for inner in walk(node))


def _scaled(node: Node, t: Array, values: Mapping[str, Real]) -> tuple[Array, Array | float]:
    """The value as a mantissa × e^exponent. The mantissa carries all derivatives."""
    if node.op in _EXPONENTIALS:
        x, (a, b, c) = evaluate(node.args[0], t, values), _EXPONENTIALS[node.op]
        size = lax.stop_gradient(abs(x) if b else x)
        large = size > LARGE
        exponent = jnp.where(large, jnp.minimum(size, jnp.finfo(t.dtype).max), 0)
        x = jnp.where(jnp.isinf(size) & large, jnp.sign(x) * exponent, x)
        if node.op == "exp":
            return jnp.exp(x - exponent), exponent
        far = a * jnp.exp(x - exponent) + c * jnp.exp(-exponent)
        far += b * jnp.exp(-x - exponent) if b else 0
        return jnp.where(large, far, _OPERATIONS[node.op](jnp.where(large, 0, x))), exponent
    if _grows(node) and whole_power(node):
        (u, m), power = _scaled(node.args[0], t, values), int(node.args[1].value)
        return u**power, m * power
    if not _grows(node) or node.op not in ("+", "-", "*", "/"):
        return evaluate(node, t, values), 0.0
    (u, m), (v, n) = (_scaled(arg, t, values) for arg in node.args)
    if node.op in ("*", "/"):
        return _OPERATIONS[node.op](u, v), m + n if node.op == "*" else m - n
    top = jnp.maximum(m, n)
    return _OPERATIONS[node.op](u * jnp.exp(m - top), v * jnp.exp(n - top)), top


def without_cancellation(node: Node) -> Node:
    """The same function, with 1 − fermi(x), 1 ± tanh(x), 1 ± erf(x) and exp(x) − 1 in forms that
    keep their digits where they are small."""
    node = node._replace(args=tuple(map(without_cancellation, node.args)))
    if node.op not in ("+", "-") or _ONE not in node.args:
        return node
    other = node.args[node.args[0] == _ONE]
    sign = 1.0 if node.op == "+" or node.args[0] == _ONE else -1.0
    if other.op == "tanh":
        slope = number(-2.0 if node.op == "+" else 2.0)
        growth = Node("exp", (Node("*", (slope, other.args[0])),))
        return Node("/", (number(2 * sign), Node("+", (_ONE, growth))))
    if other.op == "erf":
        mirrored = Node("*", (number(-1.0), other.args[0]))
        tail = Node("erfc", (mirrored,) if node.op == "+" else other.args)
        return Node("*", (number(sign), tail))
    if node.op == "-" and other.op == "exp":
        return Node("*", (number(-sign), other._replace(op="expm1")))
    if node.op == "-" and sign > 0 and other.op == "/" and other.args[0] == _ONE:
        total = other.args[1]
        if total.op == "+" and _ONE in total.args:
            return Node("/", (total.args[total.args[0] == _ONE], total))
    return node
