"""The states of a model, and their indices."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._jax.context import is_traced
from ..jumps import Label, Labels
from ..names import unknown
from ..species.populations import Populations

MAX_STATES = 100_000_000


def _labels(value: object) -> np.ndarray:
    labels = np.asarray(value)
    if isinstance(value, list | tuple) and len({isinstance(v, str) for v in value}) > 1:
        raise ValueError(f"The states {value!r:.80} mix names and integers. Use one kind.")
    if labels.dtype.kind in "OT" and all(isinstance(v, str) for v in labels.flat):
        labels = np.array(labels.tolist(), dtype=str)
    if labels.size == 0:
        return labels.astype(int)
    if labels.dtype.kind not in "iuU" or labels.ndim > 1:
        raise ValueError(
            f"The state {value!r:.80} is not a string, an integer or a flat array of them."
        )
    return labels


class States:
    """Names in order of first appearance, or integers that are their own index."""

    def __init__(
        self, mentions: Sequence[tuple[Labels, ...]], names: Sequence[Label] | None
    ) -> None:
        """`mentions` holds each entry's states; `names`, if given, lists all states in order."""
        groups = [[_labels(value) for value in group] for group in mentions]
        kinds = {labels.dtype.kind == "U" for group in groups for labels in group if labels.size}
        self.names: Sequence[Label]
        self.species = names.species if isinstance(names, Populations) else None
        if (
            isinstance(names, Populations)
            or isinstance(names, range)
            and names == range(len(names))
        ):
            self.names = names
        elif names is not None:
            self.names = tuple(_labels(list(names)).tolist())
            if len(set(self.names)) != len(self.names):
                raise ValueError("The list of states holds a name twice. Give each once.")
            if self.names and not isinstance(self.names[0], str):
                if self.names != tuple(range(len(self.names))):
                    raise ValueError("Integer states are their own index: list 0, 1, 2, …")
                self.names = range(len(self.names))
        elif len(kinds) > 1:
            raise ValueError("The states mix names and integers. Use one kind, or give `states`.")
        elif kinds == {True}:
            paired = [np.stack(np.broadcast_arrays(*group), axis=-1) for group in groups]
            self.names = tuple(dict.fromkeys(n for p in paired for n in p.ravel().tolist()))
        else:
            tops = [int(labels.max()) for group in groups for labels in group if labels.size]
            if max(tops, default=0) >= MAX_STATES:
                raise ValueError(
                    f"The state {max(tops)} is past the limit of {MAX_STATES:,} states. "
                    "An integer state is its own index; write a mere label as a string."
                )
            self.names = range(max([0, *tops]) + 1)
        named = isinstance(self.names, tuple)
        self._index = {name: i for i, name in enumerate(self.names)} if named else {}

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: str) -> bool:
        return name in self._index

    def index(self, value: object, where: str = "") -> np.ndarray:
        """The index of a state, or of each in an array."""
        labels = _labels(value)
        if labels.dtype.kind == "U" and isinstance(self.names, Populations):
            distinct, inverse = np.unique(labels, return_inverse=True)
            places = [self.names.index(name, where) for name in distinct.tolist()]
            return np.array(places, np.int32)[inverse].reshape(labels.shape)
        if labels.dtype.kind == "U":
            try:
                found = [self._index[name] for name in labels.ravel().tolist()]
            except KeyError as error:
                raise unknown("state", error.args[0], self.names, where) from None
            return np.array(found, np.int32).reshape(labels.shape)
        outside = (labels < 0) | (labels >= len(self))
        if outside.any():
            raise unknown("state", int(labels[outside][0]), self.names, where)
        return labels.astype(np.int32)

    def named(self, names: Iterable[Label], where: str) -> np.ndarray:
        """As `index`, for keys and labels. A number matches a name only as text, since taking it
        for a position could swap two states unseen."""
        if isinstance(self.names[0], str):
            return self.index(list(map(str, names)), where)
        # The keys of a TOML or JSON table are always text.
        return self.index([int(s) if str(s).isdecimal() else s for s in names], where)

    def numbers(self, values: Any, where: str) -> Any:
        """One number for each state, from a list in their order or from `{state: number}`.
        They are in NumPy unless some are traced."""
        if len(values) != len(self):
            raise ValueError(
                f"{where} has {len(values):,} numbers, and the model has {len(self):,} states. "
                "Give one for each state."
            )
        xp = jnp if is_traced(values) else np
        if not isinstance(values, Mapping):
            return xp.asarray(values, float)
        return xp.asarray(list(values.values()), float)[np.argsort(self.named(values, where))]
