"""What a traced function reads, and which of that can move a time at which it jumps.

This errs towards seeing a jump, and looks inside loops, so that a derivative which might miss one
is refused. `form/features.py` finds the times of many jumps, but that does not make their
derivatives safe: the search cannot always tell how an edge moves, as when two edges coincide.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp

from ..._jaxprs import all_equations, body, inner_programs, interpret

# These can jump as a real argument moves, and so does any operation that turns it into integers.
STEPS = ("sign", "floor", "ceil", "round", "rem", "atan2")
# These test for single values, such as a pole, unless their argument is flat somewhere.
EQUALITIES, FLAT = ("eq", "ne", "is_finite"), ("max", "min", "abs", "clamp")
PAIRS = {"abs": "div", "tan": "atan"}  # the second, taken of the first, jumps: x/|x|
MARKS = {("from", first) for first in PAIRS}
# These compare inside, but do not jump.
CONTINUOUS = ("elu", "selu", "celu", "leaky_relu", "hard_tanh", "softplus", "sinc", "log_ndtr")
LOOPS = ("while", "scan")


def dependence(program: Any, sources: Sequence[Iterable[str]]) -> tuple[set[str], set[str]]:
    """The names that the result depends on, and those that meet "t" in a step function. `sources`
    has the names in each of the program's constants and arguments."""
    hidden: set[Any] = set()

    def follow(program: Any, inputs: list[set[Any]]) -> list[set[Any]]:
        constants: list[set[Any]] = [set()] * (_arity(program) - len(inputs))
        return interpret(program, constants + inputs, depend, lambda _: set())

    def depend(equation: Any, inputs: list[set[Any]]) -> list[set[Any]]:
        # Beside the names, a set holds ("flat",) and ("from", the last operation) as marks.
        name, used = equation.primitive.name, set[Any]().union(*inputs) - MARKS
        for inner in () if _is_continuous(equation) else inner_programs(equation):
            if name not in (*LOOPS, "cond") and len(inner.invars) == len(inputs):
                return follow(inner, inputs)
            # In a loop each value may come to depend on all the others.
            given = inputs[1:] if name == "cond" else [used] * len(inner.invars)
            used = used.union(*follow(inner, given)) - MARKS
        if "t" in used and _jumps(equation, inputs):
            hidden.update(used)
        used |= MARKS & {("from", name)} | ({("flat",)} if name in FLAT else set())
        return [used] * len(equation.outvars)

    (used,) = follow(program, list(map(set, sources)))
    return {x for x in used if isinstance(x, str)}, {x for x in hidden if isinstance(x, str)}


def _arity(program: Any) -> int:
    return len(body(program).constvars) + len(body(program).invars)


def _is_continuous(equation: Any) -> bool:
    name = equation.params.get("name")
    if name == "_interp":  # it jumps to the values `left` and `right`, unless it has a period
        inside = (e for inner in inner_programs(equation) for e in all_equations(inner))
        return len(equation.invars) == 3 or any(e.primitive.name == "rem" for e in inside)
    return name in CONTINUOUS


def _jumps(equation: Any, inputs: list[set[Any]]) -> bool:
    name = equation.primitive.name
    before, after = (
        [jnp.issubdtype(atom.aval.dtype, jnp.inexact) for atom in atoms]
        for atoms in (equation.invars, equation.outvars)
    )
    if name in EQUALITIES:
        return any(("flat",) in x for x in inputs) and equation.invars[0] is not equation.invars[-1]
    if any(name == second and ("from", first) in inputs[-1] for first, second in PAIRS.items()):
        return "t" in inputs[-1]
    return any(before) and not inner_programs(equation) and (name in STEPS or not all(after))
