"""A sweep on disk, as a Zarr group that xarray opens.

Each chunk of points is one Zarr chunk of every variable. Its flag in progress/done is written
after them, so a run that is killed at any moment leaves nothing that passes for finished.
"""

import os
import shutil
import tempfile
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._digest import digest
from .._extras import require
from .._model.formats.descriptions import describe
from .._model.model import Model
from .._version import VERSION
from . import program
from .grid import Chunks, Grid, block_shape
from .kernel import Traced

FORMAT = 1
DESCRIBED = 10_000  # jumps, up to which the model is written out in full


def record(model: Model, grid: Grid, traced: Traced) -> dict[str, Any]:
    """What a store holds about the sweep that made it."""
    fixed = {name: value for name, value in model.params.items() if name not in grid.axes}
    numbers = [np.asarray(x) for x in jax.tree.leaves(fixed) if hasattr(x, "dtype")]
    small = model.scheme.network.source.size <= DESCRIBED
    variables = {
        name: [list(v.dims), list(v.shape), v.dtype.name] for name, v in traced.variables.items()
    }
    return {
        "format": FORMAT,
        "versions": {"jcount": VERSION, "jax": jax.__version__},
        "model": describe(model.arguments) if small else None,
        "options": program.describe(traced.program),
        "variables": variables,
        "hashes": {
            "model": digest(model.scheme.key, sorted(fixed), *numbers),
            "grid": digest(grid.dims, list(grid.axes), *grid.axes.values()),
            "function": traced.identity,
        },
    }


class Store:
    """Opens the store at `path`, or makes it with chunks of at most `lanes` points."""

    def __init__(
        self,
        path: Any,
        facts: dict[str, Any],
        grid: Grid,
        coordinates: Mapping[str, Any],
        lanes: int,
    ) -> None:
        self.zarr, self.path = require("zarr", "store"), Path(path).expanduser()
        self.facts, self.shape = facts, grid.shape
        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            self._create(grid, coordinates, block_shape(grid.shape, lanes))
        try:
            group = self.zarr.open_group(self.path, mode="r+")
            self.saved = dict(group.attrs["jcount"])
        except (OSError, KeyError, ValueError, TypeError):
            raise self._refusal("is not a store of a jcount sweep") from None
        if self.saved["format"] > FORMAT:
            raise self._refusal(f"has format {self.saved['format']}, from a later jcount")
        # A program's hash changes with the libraries. Its values are then compared instead.
        self.upgraded = self.saved["versions"] != facts["versions"]
        for name in ["grid"] if self.upgraded else ["model", "grid", "function"]:
            if self.saved["hashes"][name] != facts["hashes"][name]:
                raise self._refusal(f"was made with a different {name}")
        if self.saved["variables"] != facts["variables"]:
            raise self._refusal("was made with a different function")
        self.arrays = [group[name] for name in facts["variables"]]
        self.flags = group["progress/done"]
        self.done = self.flags[:]
        self.chunks = Chunks.of_blocks(grid.shape, tuple(self.saved["block"]))

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(f"{self.path} {cause}. It is left as it was: give another path.")

    def _create(self, grid: Grid, coordinates: Mapping[str, Any], block: tuple[int, ...]) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=f".{self.path.name}-", dir=self.path.parent))
        try:
            draft = scratch / "store"
            group = self.zarr.create_group(
                draft, attributes={"jcount": {**self.facts, "block": block}}
            )
            for name, (dims, values) in coordinates.items():
                kind = str if values.dtype.kind == "U" else values.dtype
                group.create_array(name, shape=values.shape, dtype=kind, dimension_names=dims)[
                    ...
                ] = values
            scalars = " ".join(name for name, (dims, _) in coordinates.items() if dims != (name,))
            for name, (dims, shape, dtype) in self.facts["variables"].items():
                group.create_array(
                    name,
                    shape=(*grid.shape, *shape),
                    chunks=(*block, *(max(size, 1) for size in shape)),
                    dtype=dtype,
                    fill_value=np.nan
                    if np.dtype(dtype).kind in "fc"
                    else np.zeros((), dtype).item(),
                    dimension_names=(*grid.dims, *dims),
                    attributes={"coordinates": scalars} if scalars else {},
                )
            number = Chunks.of_blocks(grid.shape, block).number
            progress = group.create_group("progress")
            progress.create_array(
                "done", shape=(number,), chunks=(1,), dtype=bool, dimension_names=["chunk"]
            )
            with warnings.catch_warnings(action="ignore"):  # xarray warns without it, Zarr with it
                self.zarr.consolidate_metadata(draft)
            if self.path.exists():
                self.path.rmdir()
            os.replace(draft, self.path)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def _box(self, chunk: int) -> tuple[slice, ...]:
        start, stop = self.chunks.span(chunk)
        corners = zip(*(np.unravel_index(i, self.shape) for i in (start, stop - 1)), strict=True)
        return tuple(slice(int(first), int(last) + 1) for first, last in corners)

    def read(self, chunk: int) -> list[np.ndarray]:
        """The variables of a finished chunk, with its points along one axis."""
        box, (start, stop) = self._box(chunk), self.chunks.span(chunk)
        return [array[box].reshape(stop - start, *array.shape[len(box) :]) for array in self.arrays]

    def write(self, chunk: int, values: list[np.ndarray]) -> None:
        box = self._box(chunk)
        for array, found in zip(self.arrays, values, strict=True):
            array[box] = found.reshape(*(side.stop - side.start for side in box), *found.shape[1:])
        self.flags[chunk] = True

    def verify(self, compute: Callable[[int], list[np.ndarray]]) -> None:
        """After an upgrade, check that this sweep gives what some finished chunks hold."""
        finished = np.flatnonzero(self.done)
        for chunk in (
            np.unique(finished[[0, len(finished) // 2, -1]])
            if self.upgraded and finished.size
            else ()
        ):
            for old, new in zip(self.read(chunk), compute(chunk), strict=True):
                old, new = old * 1.0, new * 1.0
                size = abs(np.where(np.isfinite(old), old, 0)).max(initial=0)
                tolerance = max(1e-6, 1e3 * float(np.finfo(old.dtype).eps))
                if not np.allclose(new, old, tolerance, 1e-2 * tolerance * size, equal_nan=True):
                    raise self._refusal("was made with a different model or function")
