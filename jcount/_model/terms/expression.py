"""Expressions as terms: their values, how they depend on time, and when they switch."""

import math
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Real
from ..._digest import digest
from .arithmetic import COMPARISONS, evaluate, whole_power, without_cancellation
from .syntax import Node, is_constant, names, number, substituted, walk
from .term import Scope, Switches, Term, Timing

_EDGES = (*COMPARISONS, "%", "floor", "abs", "min", "max")


class Expression(Term):
    """Arithmetic on `t`, the parameters, and fixed `columns` of numbers."""

    def __init__(
        self, tree: Node, shapes: Mapping[str, tuple[int, ...]], columns: Mapping[str, np.ndarray]
    ) -> None:
        shapes = {**shapes, **{name: x.shape for name, x in columns.items()}}
        self.tree, read = tree, names(tree) - {"t"}
        self.columns = {name: x for name, x in sorted(columns.items()) if name in read}
        self.key = repr(self.tree) + "".join(digest(*item) for item in self.columns.items())
        self.timing = _timing(self.tree)
        self.reads = read.difference(self.columns)
        self.shape = jnp.broadcast_shapes((), *(shapes[name] for name in read))
        self._stable = without_cancellation(self.tree)
        edges = [node for node in walk(self.tree) if node.op in _EDGES]
        self.has_edges = bool(edges) or any(node.op == "where" for node in walk(self.tree))
        self.sudden = not all(map(is_constant, edges))
        self.solved = all(_timing(node) < Timing.GENERAL or _crossing(node) for node in edges)

    def __call__(self, t: Array, scope: Scope) -> Array:
        return evaluate(self._stable, t, {**scope.params, **self.columns})

    def formula(self, t: Array, scope: Scope) -> Array:
        return evaluate(self.tree, t, {**scope.params, **self.columns}, scaled=False)

    def switches(self, t: Array, scope: Scope) -> list[Switches]:
        found = dict.fromkeys(filter(None, map(_crossing, walk(self.tree))))
        values = {**scope.params, **self.columns}
        return [_crossing_times(*sides, jnp.zeros_like(t), values) for sides in found]


def _is_line(node: Node, variable: Node) -> bool:
    """Whether `node` is a + b × `variable`, with no other dependence on time."""
    if node == variable or is_constant(node):
        return True
    if node.op not in ("+", "-", "*", "/"):
        return False
    left, right = node.args
    if node.op == "*" and is_constant(left):
        return _is_line(right, variable)
    return _is_line(left, variable) and (
        _is_line(right, variable) if node.op in "+-" else is_constant(right)
    )


def _crossing(node: Node) -> tuple[Node, Node] | None:
    """Where `node` switches, if that can be solved for: a gap that is zero there, and the clock
    (t, or a sine, cosine or remainder of a line in t) in which the gap is linear."""
    if node.op == "%":
        gap = node
    elif node.op == "floor":
        gap = Node("%", (node.args[0], number(1.0)))
    elif node.op == "abs":
        gap = node.args[0]
    elif node.op in (*COMPARISONS, "min", "max") and len(node.args) == 2:
        gap = Node("-", node.args)
    else:
        return None
    if is_constant(gap):
        return None
    time = Node("t")
    clocks = [
        inner
        for inner in walk(gap)
        if inner.op in ("sin", "cos", "%")
        and not is_constant(inner)
        and _is_line(inner.args[0], time)
        and all(map(is_constant, inner.args[1:]))
    ]
    return next(((gap, clock) for clock in [time, *clocks[:1]] if _is_line(gap, clock)), None)


def _line(
    node: Node, variable: Node, zero: Array, values: Mapping[str, Real]
) -> tuple[Array, Array]:
    """The intercept and slope of `node` in `variable`."""
    line = substituted(node, {variable: Node("t")})
    return jax.jvp(lambda x: evaluate(line, x, values), (zero,), (zero + 1,))


def _crossing_times(gap: Node, clock: Node, zero: Array, values: Mapping[str, Real]) -> Switches:
    def solve(value: Array, intercept: Array, slope: Array) -> Array:
        return (value - intercept) / jnp.where(slope == 0, 1, slope)

    level = solve(zero, *_line(gap, clock, zero, values))
    if clock.op == "t":
        return Switches(jnp.ravel(level))
    if clock.op == "%":
        phases, cycle = [level], evaluate(clock.args[1], zero, values)
    else:
        # A level out of reach gives a harmless extra switch.
        angle = jnp.arcsin(jnp.where(jnp.abs(level) < 1, level, 0))
        shift = math.pi / 2 if clock.op == "cos" else 0.0
        phases, cycle = [angle - shift, math.pi - angle - shift], zero + 2 * math.pi
    intercept, slope = _line(clock.args[0], Node("t"), zero, values)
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
        return Timing.STEPS if node.op in (*COMPARISONS, "floor") else worst
    gentle = (
        node.op in ("+", "-", "*")
        or (node.op == "/" and parts[1] <= Timing.STEPS)
        or (node.op == "where" and parts[0] <= Timing.STEPS)
        or (node.op in ("sin", "cos") and _is_line(node.args[0], Node("t")))
        or whole_power(node, range(5))
    )
    return worst if gentle else Timing.GENERAL
