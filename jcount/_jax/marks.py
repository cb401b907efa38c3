"""Leaving numbers in a traced program, for whoever runs it to observe."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import jaxprs, primitives
from .jaxprs import Equation
from .walker import Step, Walker

T = TypeVar("T")


def mark(note: Hashable, numbers: Array) -> Array:
    """Mark a vector of floats, of which the largest count, and none below 0. `note` says what they
    mean, and prints alike in every process.

    The result is 0. Only a mark whose result is used is sure to stay in the program.
    """
    return _mark_p.bind(lax.stop_gradient(numbers), note=note)[0]


def _zeros(numbers: Array, note: Hashable = None) -> list[Array]:
    return [jnp.zeros(numbers.shape[:-1], numbers.dtype)]


def _batch(inputs: Sequence[Array], axes: Sequence[int], *, note: Hashable) -> tuple[list, list]:
    return [mark(note, jnp.moveaxis(inputs[0], axes[0], 0))], [0]


_mark_p = primitives.define(
    "jcount_mark",
    shapes=lambda numbers, note: [(numbers.shape[:-1], numbers.dtype)],
    lowering={None: _zeros},
    batch=_batch,
    jvp=lambda inputs, _, note: ([mark(note, *inputs)], [None]),
)


class Sighting(NamedTuple):
    """A kind of mark. It is `bare` if it lies in no loop, branch, `jit` or `vmap`."""

    note: Hashable
    bare: bool


@dataclasses.dataclass(frozen=True)
class _Observer(Walker[list[Array]]):
    """Its state holds the largest numbers so far, and `places` says where."""

    places: dict[Equation, int]

    def selects(self, equation: Equation) -> bool:
        return equation.primitive is _mark_p

    def apply(self, equation: Equation, inputs: list[Array], state: list[Array]) -> Step:
        numbers, place, state = jnp.asarray(inputs[0]), self.places[equation], list(state)
        largest = jnp.where(numbers > 0, numbers, 0).max(tuple(range(numbers.ndim - 1)), initial=0)
        state[place] = jnp.maximum(state[place], largest)
        return _zeros(numbers), state


def observe(function: Callable[[], T]) -> tuple[T, dict[Sighting, Array]]:
    """`function()`, which gives arrays, and the largest numbers that it marked."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    outermost, found, places = set(jaxprs.body(program).eqns), {}, {}
    for equation in jaxprs.all_equations(program):
        if equation.primitive is _mark_p:
            *batch, size = jaxprs.argument_types(equation)[0].shape
            sighting = Sighting(equation.params["note"], equation in outermost and not batch)
            found[sighting] = jnp.zeros(size)
            places[equation] = list(found).index(sighting)
    results, state = _Observer(places).run(program, [], list(found.values()))
    seen = dict(zip(found, state, strict=True))
    return jax.tree.unflatten(jax.tree.structure(shapes), results), seen
