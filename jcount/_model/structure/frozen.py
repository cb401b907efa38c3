"""Objects that cannot change once they are built, since compiled programs are kept by their key."""

from collections.abc import Iterator
from dataclasses import FrozenInstanceError

import numpy as np

from ..._digest import digest


class Frozen:
    """A constructor ends with `_freeze`, which also makes the arrays read-only."""

    key: str  # equal keys mean equal objects
    _frozen = False

    def __setattr__(self, name: str, value: object) -> None:
        self._require_unfrozen(name)
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        self._require_unfrozen(name)
        super().__delattr__(name)

    def _require_unfrozen(self, name: str) -> None:
        if self._frozen:
            kind = type(self).__name__
            raise FrozenInstanceError(f"Cannot change {name!r} of a {kind}. Use its `derive`.")

    def _freeze(self) -> None:
        for part in _parts(tuple(vars(self).values())):
            if isinstance(part, np.ndarray):
                part.flags.writeable = False
        self._frozen = True

    def _inherit(self, base: "Frozen", changes: dict[str, object]) -> None:
        """Take the fields of `base` with `changes`, and a key that names both. A change is made
        of arrays, plain values, tuples and things that have a key."""
        parts = _parts(tuple(sorted(changes.items())))
        key = digest(base.key, *(getattr(part, "key", part) for part in parts))
        vars(self).update(vars(base), **changes, key=key, _frozen=False)


def _parts(value: object) -> Iterator[object]:
    """`value`, with its tuples laid out."""
    if isinstance(value, tuple):
        for part in value:
            yield from _parts(part)
    else:
        yield value
