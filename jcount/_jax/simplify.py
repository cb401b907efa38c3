"""Traced programs without their repeated and unused equations.

XLA removes those too, but only after each has been transformed and lowered, which takes most of
the time of a first call.
"""

import functools
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from .jaxprs import constants_of, evaluate, map_inner, map_programs, variables

T = TypeVar("T")
Atom = Var | Literal


def simplify(program: Jaxpr) -> Jaxpr:
    """The same program, at every depth. Its arguments and results stay."""

    @functools.cache  # inner programs are shared
    def visit(jaxpr: Jaxpr) -> Jaxpr:
        jaxpr = _without_unused(_without_repeats(jaxpr))
        return jaxpr.replace(eqns=[map_inner(equation, visit) for equation in jaxpr.eqns])

    return visit(program)


def simplified(function: Callable[..., T], *examples: object) -> Callable[..., T]:
    """`function`, traced once for arguments like the `examples`, for a caller that will run or
    transform it many times."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    program, tree = map_programs(traced, simplify), jax.tree.structure(shapes)
    return lambda *xs: jax.tree.unflatten(
        tree, evaluate(program, [*constants_of(program), *jax.tree.leaves(xs)])
    )


def _without_repeats(jaxpr: Jaxpr) -> Jaxpr:
    first: dict[Hashable, JaxprEqn] = {}
    renamed: dict[Var, Var] = {}
    equations = []

    def read(atoms: list[Atom]) -> list[Atom]:
        return [x if isinstance(x, Literal) else renamed.get(x, x) for x in atoms]

    for equation in jaxpr.eqns:
        equation = equation.replace(invars=read(equation.invars))
        key = _key(equation)
        earlier = equation if key is None else first.setdefault(key, equation)
        if earlier is equation:
            equations.append(equation)
        else:
            renamed.update(zip(equation.outvars, earlier.outvars, strict=True))
    return jaxpr.replace(eqns=equations, outvars=read(jaxpr.outvars))


def _key(equation: JaxprEqn) -> Hashable:
    """Equal keys mean equal results. None if that cannot be told."""
    key = equation.primitive, *equation.params.items(), *map(_atom, equation.invars)
    # JAX may have dropped a result that nothing read, and a repeat could need it.
    if equation.effects or any(type(x) is not Var for x in equation.outvars):
        return None
    try:
        hash(key)
    except TypeError:
        return None
    return key


def _atom(x: Atom) -> Hashable:
    if not isinstance(x, Literal):
        return x
    return x.aval, id(x.val) if np.ndim(x.val) else np.asarray(x.val).tobytes()


def _without_unused(jaxpr: Jaxpr) -> Jaxpr:
    needed, equations = set(variables(jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(variables(equation.invars))
            equations.append(equation)
    return jaxpr.replace(eqns=equations[::-1])
