"""Running a function of time on another kind of value, such as an interval, in place of t."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array

from ..._jax.jaxprs import Equation, Program, argument_types, bind, called, constants_of, interpret

F = TypeVar("F")  # what flows in place of an array
Rule = Callable[[Equation, list[F | Array]], Sequence[F | Array]]


def follow(function: Callable[[Array], object], t: Array, seed: F, rule: Rule[F]) -> Any:
    """`function`, with `seed` for its argument `t`. An operation on a value of the seed's type is
    done by `rule(equation, arguments)`, and all others as usual."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(t)
    found = follow_program(program, [seed], type(seed), rule)
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def follow_program(
    program: Program, inputs: Sequence[F | Array], kind: type[F], rule: Rule[F]
) -> list[F | Array]:
    """As `follow`, for a traced program."""

    def operate(equation: Equation, arguments: list[F | Array]) -> Sequence[F | Array]:
        if (inner := called(equation)) is not None and not is_table_search(equation):
            return follow_program(inner, arguments, kind, rule)
        timed = any(isinstance(x, kind) for x in arguments)
        return rule(equation, arguments) if timed else bind(equation, arguments)

    return interpret(program, [*constants_of(program), *inputs], operate)


def is_table_search(equation: Equation) -> bool:
    """Whether it is `searchsorted(table, x)`, which `jnp.interp` uses too."""
    name = equation.params.get("name")
    return name in ("searchsorted", "_searchsorted") and len(argument_types(equation)) == 2
