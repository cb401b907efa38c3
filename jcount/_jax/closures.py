"""Closure conversion. `jax.closure_convert` leaves integers and booleans closed over."""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array

from .jaxprs import constants_of, evaluate, opened

T = TypeVar("T")


def explicit(
    function: Callable[..., T], *example: object
) -> tuple[Callable[..., T], list[Array], T]:
    """A function that first takes the arrays that `function` closes over; those; its shapes."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
    jaxpr, tree = opened(program), jax.tree.structure(shapes)

    def given(constants: list[Array], *arguments: object) -> T:
        return jax.tree.unflatten(tree, evaluate(jaxpr, [*constants, *jax.tree.leaves(arguments)]))

    return given, list(constants_of(program)), shapes
