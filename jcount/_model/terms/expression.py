"""Expressions as terms: their values, how they depend on time, and when they switch."""

import functools
import math
import operator
from collections.abc import Callable, Collection, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .syntax import Node, parse
from .term import Scope, Switches, Term, Timing

_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **_COMPARISONS,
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
    **{
        name: getattr(jnp, name)
        for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "abs")
    },
}


class Expression(Term):
    """Arithmetic on `t` and the parameters."""

    def __init__(self, text: str, shapes: dict[str, tuple[int, ...]]) -> None:
        self.tree = parse(text, shapes)
        self.key = repr(self.tree)
        self.timing = _timing(self.tree)
        self.reads = _parameters(self.tree)
        self.shape = jnp.broadcast_shapes((), *(shapes[name] for name in self.reads))
        steps = (node for node in _walk(self.tree) if node.op in (*_COMPARISONS, "%"))
        unsolved = (node for node in steps if _timing(node) == Timing.GENERAL)
        self.hidden = frozenset().union(*map(_parameters, unsolved))

    def __call__(self, t: Array, scope: Scope) -> Array:
        return _evaluate(self.tree, t, scope)

    def switches(self, t: Array, scope: Scope) -> list[Switches]:
        found = dict.fromkeys(filter(None, map(_crossing, _walk(self.tree))))
        return [_crossing_times(*sides, jnp.zeros_like(t), scope) for sides in found]


def _walk(node: Node) -> Iterator[Node]:
    yield node
    for child in node.args:
        yield from _walk(child)


def _parameters(tree: Node) -> frozenset[str]:
    return frozenset(str(node.value) for node in _walk(tree) if node.op == "parameter")


def _whole_power(node: Node, allowed: Collection[int]) -> bool:
    return node.op == "**" and node.args[1].op == "number" and node.args[1].value in allowed


def _evaluate(node: Node, t: Array, scope: Scope) -> Array:
    if node.op == "t":
        return t
    if node.op == "number":
        return jnp.asarray(node.value, t.dtype)
    if node.op == "parameter":
        return jnp.asarray(scope.params[str(node.value)], t.dtype)
    if _whole_power(node, range(-64, 65)):  # differentiable at zero and below
        return _evaluate(node.args[0], t, scope) ** int(node.args[1].value)
    return _OPERATIONS[node.op](*[_evaluate(arg, t, scope) for arg in node.args]).astype(t.dtype)


def _is_constant(node: Node) -> bool:
    return all(inner.op != "t" for inner in _walk(node))


def _is_line(node: Node, variable: Node) -> bool:
    """Whether `node` is a + b × `variable`, with no other dependence on time."""
    if node == variable or _is_constant(node):
        return True
    if node.op not in ("+", "-", "*", "/"):
        return False
    left, right = node.args
    if node.op == "*" and _is_constant(left):
        return _is_line(right, variable)
    return _is_line(left, variable) and (
        _is_line(right, variable) if node.op in "+-" else _is_constant(right)
    )


def _crossing(node: Node) -> tuple[Node, Node] | None:
    """Where `node` switches, if that can be solved for: a gap that is zero there, and the clock
    (t, or a sine, cosine or remainder of a line in t) in which the gap is linear."""
    if node.op == "%":
        gap = node
    elif node.op == "abs":
        gap = node.args[0]
    elif node.op in (*_COMPARISONS, "min", "max") and len(node.args) == 2:
        gap = Node("-", node.args)
    else:
        return None
    if _is_constant(gap):
        return None
    time = Node("t")
    clocks = [
        inner
        for inner in _walk(gap)
        if inner.op in ("sin", "cos", "%")
        and not _is_constant(inner)
        and _is_line(inner.args[0], time)
        and all(map(_is_constant, inner.args[1:]))
    ]
    return next(((gap, clock) for clock in [time, *clocks[:1]] if _is_line(gap, clock)), None)


def _line(node: Node, variable: Node, zero: Array, scope: Scope) -> tuple[Array, Array]:
    """The intercept and slope of `node` in `variable`."""

    def substitute(inner: Node) -> Node:
        if inner == variable:
            return Node("t")
        return inner._replace(args=tuple(map(substitute, inner.args)))

    return jax.jvp(lambda x: _evaluate(substitute(node), x, scope), (zero,), (zero + 1,))


def _crossing_times(gap: Node, clock: Node, zero: Array, scope: Scope) -> Switches:
    def solve(value: Array, intercept: Array, slope: Array) -> Array:
        return (value - intercept) / jnp.where(slope == 0, 1, slope)

    level = solve(zero, *_line(gap, clock, zero, scope))
    if clock.op == "t":
        return Switches(jnp.ravel(level))
    if clock.op == "%":
        phases, cycle = [level], _evaluate(clock.args[1], zero, scope)
    else:
        # A level out of reach gives a harmless extra switch.
        angle = jnp.arcsin(jnp.where(jnp.abs(level) < 1, level, 0))
        shift = math.pi / 2 if clock.op == "cos" else 0.0
        phases, cycle = [angle - shift, math.pi - angle - shift], zero + 2 * math.pi
    intercept, slope = _line(clock.args[0], Node("t"), zero, scope)
    if slope.size > 1 or cycle.size > 1:
        raise ValueError("A family cannot switch at several frequencies. Use one Jump for each.")
    times = jnp.concatenate([jnp.ravel(solve(phase, intercept, slope)) for phase in phases])
    repeat = jnp.where(slope == 0, jnp.inf, jnp.abs(solve(cycle, zero, slope)))
    return Switches(times, repeat.reshape(()))


def _timing(node: Node) -> Timing:
    if node.op == "t":
        return Timing.GENTLE
    parts = [_timing(arg) for arg in node.args]
    worst = max(parts, default=Timing.CONSTANT)
    if worst <= Timing.STEPS:
        return worst
    if _crossing(node):
        return Timing.STEPS if node.op in _COMPARISONS else worst
    gentle = (
        node.op in ("+", "-", "*")
        or (node.op == "/" and parts[1] <= Timing.STEPS)
        or (node.op == "where" and parts[0] <= Timing.STEPS)
        or (node.op in ("sin", "cos") and _is_line(node.args[0], Node("t")))
        or _whole_power(node, range(5))
    )
    return worst if gentle else Timing.GENERAL
