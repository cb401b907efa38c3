"""The points of a sweep, and their division into chunks."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._model.model import Model
from .._model.names import unknown

PAIRED = "point"


class Grid:
    """Every combination of the `axes`, the last running fastest; or if `paired`, their rows."""

    def __init__(self, model: Model, axes: object, paired: bool) -> None:
        if not isinstance(axes, Mapping) or not axes:
            raise ValueError(f"The axes are {axes!r:.80}. Give {{parameter: values}}.")
        self.axes = {name: _read_axis(model, name, values) for name, values in axes.items()}
        self.paired, lengths = paired, [len(values) for values in self.axes.values()]
        if paired and len(set(lengths)) > 1:
            raise ValueError(f"Paired lists must have one length, and these have {lengths}.")
        self.dims = (PAIRED,) if paired else tuple(self.axes)
        self.shape = tuple(lengths[:1] if paired else lengths)
        self.size = math.prod(self.shape)

    def points(self, start: int, stop: int, lanes: int) -> list[np.ndarray]:
        """The value of each parameter at these points, with the last repeated to fill the lanes."""
        places = np.unravel_index(np.minimum(np.arange(start, start + lanes), stop - 1), self.shape)
        return [
            values[places[0 if self.paired else i]] for i, values in enumerate(self.axes.values())
        ]

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
        """An axis of arrays is labelled by their positions."""
        return {
            name: ((PAIRED if self.paired else name,), x if x.ndim == 1 else np.arange(len(x)))
            for name, x in self.axes.items()
        }


def _read_axis(model: Model, name: str, given: object) -> np.ndarray:
    model.scheme.require_undefined(name)
    if name not in model.params:
        raise unknown("parameter", name, model.params, "the axes")
    values, shape = np.asarray(given), getattr(model.params[name], "shape", None)
    if values.dtype.kind not in "biuf" or shape is None:
        raise ValueError(
            f"The axis {name!r} is {given!r:.60}. Give numbers, for a parameter that is one."
        )
    values = values[None] if values.shape == shape else values
    if values.shape[1:] != shape or not values.size:
        raise ValueError(
            f"The axis {name!r} has shape {values.shape}, for a parameter of shape {shape}. Give a "
            "list of its values; for matching lists of several parameters add paired=True."
        )
    return values.astype(float)


class Chunks(NamedTuple):
    """Runs of at most `lanes` consecutive points, none of which crosses a multiple of `row`."""

    size: int
    lanes: int
    row: int

    @classmethod
    def of_blocks(cls, shape: tuple[int, ...], block: tuple[int, ...]) -> "Chunks":
        """Chunks that are the blocks of `block_shape`."""
        whole = len(shape) - 1
        while whole > 0 and block[whole] == shape[whole]:
            whole -= 1
        return cls(math.prod(shape), math.prod(block), math.prod(shape[whole:]))

    @property
    def number(self) -> int:
        return self.size // self.row * -(-self.row // self.lanes)

    def span(self, chunk: int) -> tuple[int, int]:
        row, place = divmod(chunk, -(-self.row // self.lanes))
        start = row * self.row + place * self.lanes
        return start, min(start + self.lanes, (row + 1) * self.row)


def block_shape(shape: tuple[int, ...], lanes: int) -> tuple[int, ...]:
    """A box of at most `lanes` consecutive points, which tiles the grid evenly."""
    block = []
    for length in reversed(shape):
        parts = -(-length // max(lanes, 1))
        block.append(-(-length // parts))
        lanes = lanes // length
    return tuple(reversed(block))
