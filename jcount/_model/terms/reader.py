"""From what a user writes for a rate, weight or time to a term."""

from abc import ABC, abstractmethod
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.core import Tracer

from .expression import Expression
from .function import Function
from .term import Captured, Number, Stack, Term, Timing


class Drive(ABC):
    """A waveform that knows its own breakpoints."""

    @abstractmethod
    def term(self, reader: "Reader") -> Term: ...


class Reader:
    """Reads the quantities of one model, and collects the traced values among them."""

    def __init__(self, params: dict[str, Any]) -> None:
        self.params = params
        self.shapes = {name: value.shape for name, value in params.items() if eqx.is_array(value)}
        self.captured: list[Array] = []

    def read(self, value: Any, what: str) -> Term:
        """A number, array, expression, function or drive; `what` names it in errors."""
        if isinstance(value, str):
            return Expression(value, self.shapes)
        if isinstance(value, Drive):
            return value.term(self)
        if isinstance(value, Tracer):
            self.captured.append(value)
            return Captured(len(self.captured) - 1, value.shape)
        if callable(value):
            return Function(value, self.params, self.captured)
        if isinstance(value, list | tuple) and any(isinstance(v, str | Tracer) for v in value):
            return Stack([self.read(entry, what) for entry in value])
        return Number(real_array(value, what))

    def fixed(self, value: Any, what: str, ndim: int = 0) -> Term:
        """As `read`, for a number (or with `ndim=1` a list) that may not depend on time."""
        term = self.read(value, what)
        if term.timing != Timing.CONSTANT:
            raise ValueError(f"{what} is {value!r}, but it may not depend on t.")
        if len(term.shape) != ndim:
            wanted = "a list of numbers or expressions" if ndim else "one number or expression"
            raise ValueError(f"{what} has shape {term.shape}. Give {wanted}.")
        return term


def real_array(value: Any, what: str) -> np.ndarray:
    """A float64 copy of finite real numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"{what} is {value!r:.80}. Give real numbers.")
    if not np.isfinite(array).all():
        raise ValueError(f"{what} holds {array[~np.isfinite(array)][0]}. Give finite numbers.")
    return array.astype(np.float64)


def parameter(name: str, value: Any) -> Any:
    """A parameter as a model keeps it. NumPy holds the numbers, so that a model built before
    64-bit mode is switched on loses no digits."""
    if isinstance(value, float):
        return np.float64(value)
    if isinstance(value, Tracer):
        return value if eqx.is_inexact_array(value) else value.astype(float)
    if isinstance(value, str) or value is None:
        raise ValueError(f"The parameter {name!r} is {value!r:.80}. Give a number.")
    is_numbers = isinstance(value, list | tuple) and all(map(np.isscalar, jax.tree.leaves(value)))
    if is_numbers or eqx.is_array_like(value):
        array = np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise ValueError(f"The parameter {name!r} is {value!r:.80}. Give real numbers.")
        return array.astype(np.float64)[()]
    return jax.tree.map(lambda leaf: np.float64(leaf) if type(leaf) is float else leaf, value)
