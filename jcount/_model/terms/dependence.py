"""What a traced function reads, and which of that can move a time at which it jumps.

This errs towards seeing a jump, and looks inside loops, so that a derivative which might miss one
is refused. `form/features.py` finds the times of many jumps, but that does not make their
derivatives safe: the search cannot always tell how an edge moves, as when two edges coincide.
"""

from collections.abc import Iterable, Sequence

import jax.numpy as jnp

from ..._jax.jaxprs import (
    Equation,
    Program,
    all_equations,
    argument_types,
    has_one_operand,
    inner_programs,
    input_types,
    interpret,
    result_types,
)

# These can jump as a real argument moves, and so does any operation that turns it into integers.
STEPS = ("sign", "floor", "ceil", "round", "rem", "atan2")
# These test for single values, such as a pole, unless their argument is flat somewhere.
EQUALITIES, FLAT = ("eq", "ne", "is_finite"), ("max", "min", "abs", "clamp")
PAIRS = {"abs": "div", "tan": "atan"}  # the second, taken of the first, jumps: x/|x|
MARKS = {("from", first) for first in PAIRS}
# These compare inside, but do not jump.
CONTINUOUS = ("elu", "selu", "celu", "leaky_relu", "hard_tanh", "softplus", "sinc", "log_ndtr")
LOOPS = ("while", "scan")

# Beside the names that a value depends on, it holds ("flat",) and ("from", the last operation).
Names = set[str | tuple[str, ...]]


def dependence(program: Program, sources: Sequence[Iterable[str]]) -> tuple[set[str], set[str]]:
    """The names that the result depends on, and those that meet "t" in a step function. `sources`
    has the names in each of the program's constants and arguments."""
    hidden: Names = set()

    def follow(program: Program, inputs: list[Names]) -> list[Names]:
        constants = [Names()] * (len(input_types(program)) - len(inputs))
        return interpret(program, constants + inputs, depend, lambda _: Names())

    def depend(equation: Equation, inputs: list[Names]) -> list[Names]:
        name, used = equation.primitive.name, Names().union(*inputs) - MARKS
        for inner in () if _is_continuous(equation) else inner_programs(equation):
            if name not in (*LOOPS, "cond") and len(argument_types(inner)) == len(inputs):
                return follow(inner, inputs)
            # In a loop each value may come to depend on all the others.
            given = inputs[1:] if name == "cond" else [used] * len(argument_types(inner))
            used = used.union(*follow(inner, given)) - MARKS
        if "t" in used and _jumps(equation, inputs):
            hidden.update(used)
        used |= MARKS & {("from", name)} | ({("flat",)} if name in FLAT else set())
        return [used] * len(result_types(equation))

    (used,) = follow(program, list(map(Names, sources)))
    return {x for x in used if isinstance(x, str)}, {x for x in hidden if isinstance(x, str)}


def _is_continuous(equation: Equation) -> bool:
    name = equation.params.get("name")
    if name == "_interp":  # it jumps to the values `left` and `right`, unless it has a period
        inside = (e for inner in inner_programs(equation) for e in all_equations(inner))
        return len(argument_types(equation)) == 3 or any(e.primitive.name == "rem" for e in inside)
    return name in CONTINUOUS


def _jumps(equation: Equation, inputs: list[Names]) -> bool:
    name = equation.primitive.name
    before, after = (
        [jnp.issubdtype(x.dtype, jnp.inexact) for x in types]
        for types in (argument_types(equation), result_types(equation))
    )
    if name in EQUALITIES:
        return any(("flat",) in x for x in inputs) and not has_one_operand(equation)
    if any(name == second and ("from", first) in inputs[-1] for first, second in PAIRS.items()):
        return "t" in inputs[-1]
    return any(before) and not inner_programs(equation) and (name in STEPS or not all(after))
