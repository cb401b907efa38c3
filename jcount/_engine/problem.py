"""The numbers that the engine is given."""

from typing import Any, NamedTuple

import jax

from .._model.model import Model


class Problem(NamedTuple):
    """The inputs of one solve. Those that are None cost nothing."""

    model: Model
    ts: Any = None  # ascending durations
    start: Any = None  # the time at which they begin
    initial: Any = None  # probabilities, in place of the model's
    direction: Any = None  # the coefficient of each counter
    tilt: Any = None  # the counting field to expand about: (real,) or (real, imaginary)
    factorial: Any = None  # 1 to expand in λ − 1, 0 to expand in s
    gauge: Any = None  # [counter, state]: the part of the count that the state alone fixes
    tables: Any = None  # of a large model, which would be slow to compile as constants


class Layout(NamedTuple):
    """All of a pytree but its arrays. Quicker than `eqx.partition`, and hashable."""

    tree: Any
    others: tuple[tuple[int, Any], ...]
    hidden: tuple[str, ...] = ()  # fields of a problem that read as None

    def rebuild(self, arrays: Any) -> Any:
        leaves = list(arrays)
        for place, other in self.others:
            leaves.insert(place, other)
        tree = self.tree.unflatten(leaves)
        return tree._replace(**dict.fromkeys(self.hidden)) if self.hidden else tree


def take_apart(tree: Any) -> tuple[list[Any], Layout]:
    """The arrays of a pytree, and the rest."""
    leaves, structure = jax.tree.flatten(tree)
    arrays, others = [], []
    for place, leaf in enumerate(leaves):
        if isinstance(leaf, float) or hasattr(leaf, "dtype"):
            arrays.append(leaf)
        else:
            others.append((place, leaf))
    return arrays, Layout(structure, tuple(others))
