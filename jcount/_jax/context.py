"""Whether values are numbers or are being traced, and the parts of a pytree that can be."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import jax
from jax import Array, lax
from jax.core import Tracer
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import PyTreeDef

T = TypeVar("T")

eagerly = jax.core.eval_context  # within this, operations on numbers give numbers

with eagerly():
    _EAGER = get_opaque_trace_state()

# While a sweep traces its function: the pairs of a call and the effort that it gets instead of its
# first. Only then is anything marked. A `jit` traces again when this changes, as it would not for a
# context variable. It is made here, on the first import, since making it changes every jit's key.
in_sweep = jax.make_user_context(None)


def is_tracing() -> bool:
    """Whether some JAX transformation is under way."""
    return get_opaque_trace_state() != _EAGER


def is_staged() -> bool:
    """Whether operations are written into a program, as under `jit`, and are not run."""
    return is_tracing() and isinstance(jax.device_put(False), Tracer)


def is_tracer(x: object) -> bool:
    return isinstance(x, Tracer)


def is_traced(tree: object) -> bool:
    """Whether a transformation follows any leaf."""
    return any(map(is_tracer, jax.tree.leaves(tree)))


def known(tree: T) -> T:
    """The values of what `jax.grad` is following. Under `jit` or `vmap` they stay traced."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_tracer(x) else x, tree)


class Layout(NamedTuple):
    """All of a pytree but its arrays. Quicker than `eqx.partition`, and hashable."""

    tree: PyTreeDef
    others: tuple[tuple[int, object], ...]
    hidden: tuple[str, ...] = ()  # fields of a named tuple that read as None

    def rebuild(self, arrays: Iterable[object]) -> Any:
        leaves = list(arrays)
        for place, other in self.others:
            leaves.insert(place, other)
        tree = self.tree.unflatten(leaves)
        return tree._replace(**dict.fromkeys(self.hidden)) if self.hidden else tree


def take_apart(tree: object) -> tuple[list[Array], Layout]:
    """The arrays of a pytree, and the rest."""
    leaves, structure = jax.tree.flatten(tree)
    arrays: list[Any] = []
    others = []
    for place, leaf in enumerate(leaves):
        if isinstance(leaf, float) or hasattr(leaf, "dtype"):
            arrays.append(leaf)
        else:
            others.append((place, leaf))
    return arrays, Layout(structure, tuple(others))
