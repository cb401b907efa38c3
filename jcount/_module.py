"""An equinox module without the overhead that would exceed a small solve."""

from typing import Any, Self

import equinox as eqx


class LightModule(eqx.Module):
    """Its methods are plain ones: equinox would build a pytree at each look-up."""

    __getattribute__ = object.__getattribute__

    @classmethod
    def _of(cls, **fields: Any) -> Self:
        """An instance with these fields, unchecked."""
        instance = object.__new__(cls)
        vars(instance).update(fields)
        return instance
