"""Sines and cosines of one frequency from a single pair, by angle addition.

A travelling wave has a phase for each jump, and its sines would cost a tenth of a step.
"""

import functools
import math
from collections import defaultdict
from typing import TypeGuard

import jax.numpy as jnp
from jax import Array, lax

from ..._jax.tuning.barrier import stored
from ..._model.terms.arithmetic import evaluate, without_cancellation
from ..._model.terms.expression import Expression
from ..._model.terms.syntax import Node, is_constant, walk
from ..._model.terms.term import Composite, Scope, Stack, Term, Timing

SMOOTH = {"t", "+", "-", "*", "/", "**", "sin", "cos"}
ZERO = Node("number", value=0.0)


@functools.lru_cache(maxsize=16)
def with_shared_waves(stack: Stack) -> Stack:
    """The same terms, where more than two sines and cosines of a frequency share their work."""
    waves: dict[Node, dict[Node, int]] = defaultdict(dict)
    for part in filter(_is_smooth, stack.parts):
        for node in (node for node in walk(part.tree) if node.op in ("sin", "cos")):
            turning = _divide(node.args[0])[0]
            if not any(inner.value in part.columns for inner in walk(turning)):
                waves[turning][node] = math.prod(part.shape)
    shared = {angle for angle, users in waves.items() if sum(users.values()) > 2} - {ZERO}
    # XLA finds that the terms repeat the shared pair.
    return Stack([_Waves(p, shared) if shared and _is_smooth(p) else p for p in stack.parts])


def _is_smooth(term: Term) -> TypeGuard[Expression]:
    """A root or a comparison could magnify the changed rounding, so those are left alone."""
    if not isinstance(term, Expression) or term.timing != Timing.GENTLE:
        return False
    return all(node.op in SMOOTH or is_constant(node) for node in walk(term.tree))


def _divide(angle: Node) -> tuple[Node, Node]:
    """An angle that is linear in time, as the part that turns and the phase."""
    if is_constant(angle):
        return ZERO, angle
    if angle.op == "t":
        return angle, ZERO
    (a, phase), (b, other) = map(_divide, angle.args)
    if angle.op in ("+", "-"):
        turning = a if b == ZERO else b if (a, angle.op) == (ZERO, "+") else Node(angle.op, (a, b))
        return turning, ZERO if phase == other == ZERO else Node(angle.op, (phase, other))
    turning = Node(angle.op, (a, other) if b == ZERO else (phase, b))
    return turning, ZERO if ZERO in (phase, other) else Node(angle.op, (phase, other))


class _Waves(Composite):
    """An expression, with angle addition for the turning angles that are `shared`."""

    def __init__(self, expression: Expression, shared: set[Node]) -> None:
        super().__init__([expression])
        self.expression, self.shared, self.shape = expression, shared, expression.shape

    def __call__(self, t: Array, scope: Scope) -> Array:
        values = {**scope.params, **self.expression.columns}

        def pair(angle: Node) -> tuple[Array, Array]:
            x = evaluate(angle, t, values)
            return stored((jnp.sin(x), jnp.cos(x)))

        def replace(node: Node) -> Node:
            turning, phase = _divide(node.args[0]) if node.op in ("sin", "cos") else (ZERO, ZERO)
            if turning not in self.shared or evaluate(turning, t, values).size > 1:
                return node._replace(args=tuple(map(replace, node.args)))
            (s, c), name = pair(turning), f"wave {len(values)}"
            if phase == ZERO:
                values[name] = s if node.op == "sin" else c
            else:
                sine, cosine = pair(phase)
                x = s * cosine + c * sine if node.op == "sin" else c * cosine - s * sine
                # Rounding must not take 1 + cos below zero.
                values[name] = x + lax.stop_gradient(jnp.clip(x, -1, 1) - x)
            return Node("parameter", value=name)

        tree = without_cancellation(replace(self.expression.tree))
        return evaluate(tree, t, values)
