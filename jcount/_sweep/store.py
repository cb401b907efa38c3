"""A sweep on disk, as a Zarr group that xarray opens.

Each chunk of points is one Zarr chunk of every variable. It counts as finished only if it matches
its checksum, which also covers the model, the function and the version of jcount that computed it.
"""

import contextlib
import json
import os
import re
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._digest import digest
from .._engine import solves_in
from .._extras import require
from .._model.formats.descriptions import describe
from .._model.model import Model
from .._version import VERSION
from .grid import Chunks, Grid, block_shape
from .kernel import Traced
from .settling import Chunk

FORMAT = 3
DESCRIBED = 10_000  # jumps, up to which the model is written out in full
AGREEMENT = 1e-6  # between versions: the accuracy that results are meant to have
ROUNDINGS = 1e3  # that two versions may differ by, where that is more than `AGREEMENT`
FLOOR = 1e-2  # of the largest value: a smaller one need only agree as if it had this size
LONGEST_NAME = 200  # bytes; file systems allow 255
PROGRESS = ""  # stands for the group of flags among the names, since no variable is called that


def _record(model: Model, grid: Grid, traced: Traced) -> dict[str, Any]:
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
        "options": sorted({repr(job) for job, _ in solves_in(traced.program)}),
        "variables": variables,
        "hashes": {
            "model": digest(model.scheme.key, sorted(fixed), *numbers),
            "grid": digest(grid.dims, list(grid.axes), *grid.axes.values()),
            "function": traced.identity,
        },
    }


class Store:
    """Opens the store at `place`, or makes it with chunks of at most `lanes` points.

    One that exists is only read until `prepare` is called.
    """

    def __init__(
        self,
        place: Any,
        model: Model,
        grid: Grid,
        traced: Traced,
        coordinates: Mapping[str, tuple[tuple[str, ...], np.ndarray]],
        lanes: int,
    ) -> None:
        self.zarr, self.place = require("zarr", "store"), place
        self.grid, self.coordinates, self.variables = grid, coordinates, traced.variables
        facts = _record(model, grid, traced)
        layout = {
            "block": block_shape(grid.shape, lanes),
            "renamed": _renamed([*grid.dims, *coordinates, *facts["variables"]]),
        }
        try:
            self.group = self._open(facts | layout)
            saved: dict[str, Any] = {"renamed": {}, **_from_attribute(self.group.attrs["jcount"])}
            later = saved["format"] > FORMAT
            stamp = None if later else _stamp(saved)
        except (json.JSONDecodeError, UnicodeError):
            raise self._refusal("has a damaged zarr.json") from None
        except (OSError, KeyError, ValueError, TypeError, AttributeError) as error:
            cause = f"is not a store of a jcount sweep, nor an empty place for one ({error})"
            raise self._refusal(cause) from None
        if later:
            raise self._refusal(f"has format {saved['format']}, from a later jcount")
        self.saved = saved
        self._check(facts)
        self.facts = facts | {key: saved[key] for key in layout}
        self.stamp, self.inherited = _stamp(facts), stamp != _stamp(facts)
        self.chunks = Chunks.of_blocks(grid.shape, tuple(saved["block"]))
        self.keys = {name: self._key(name) for name in [*coordinates, *facts["variables"]]}
        progress = saved["renamed"].get(PROGRESS, "progress")
        self.done, self.checksums = f"{progress}/done", f"{progress}/checksums"
        self.arrays = {k: self._array(k) for k in [*self.keys.values(), self.done, self.checksums]}

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(f"{self.place} {cause}. It is left as it was: give another store.")

    def _open(self, facts: dict[str, Any]) -> Any:
        place = self.place
        if isinstance(place, str) and place.startswith("file://"):
            place = place.removeprefix("file://")
        if isinstance(place, os.PathLike) or (isinstance(place, str) and "://" not in place):
            place = Path(place).expanduser()
        if not getattr(place, "supports_deletes", True):
            raise TypeError("it cannot replace what it holds")
        with contextlib.suppress(FileExistsError):
            self.zarr.open_group(place, mode="w-", zarr_format=3, attributes=_attributes(facts))
        return self.zarr.open_group(place, mode="r+", use_consolidated=False)

    def _check(self, facts: dict[str, Any]) -> None:
        saved = self.saved
        # A program's hash changes with the libraries. Its values are then compared instead.
        upgraded = any(saved[key] != facts[key] for key in ("format", "versions"))
        for name in ["grid"] if upgraded else ["model", "grid", "function"]:
            if saved["hashes"][name] != facts["hashes"][name]:
                raise self._refusal(f"was made with a different {name}")
        if any(facts["variables"].get(name) != form for name, form in saved["variables"].items()):
            raise self._refusal("was made with a different function")
        written = (_from_attribute(_attributes(x)["jcount"]) for x in (saved, facts))
        old, new = ((x["model"] or {}).get("params", {}) for x in written)
        for name in old.keys() & new.keys() - self.grid.axes.keys() if upgraded else ():
            if not np.array_equal(old[name], new[name]):
                raise self._refusal(f"was made with a different model or function: see {name!r}")

    def _key(self, name: str) -> str:
        return self.saved["renamed"].get(name, name)

    def _array(self, key: str) -> Any:
        try:
            return self.group.get(key)
        except (ValueError, TypeError):
            raise ValueError(
                f"{self.place} has a damaged file {key}/zarr.json, and is left as it was. Delete "
                "that one file, and it will be written again."
            ) from None

    def prepare(self) -> None:
        """Claim the store for this sweep, and make what it lacks."""
        changed = self.inherited or any(array is None for array in self.arrays.values())
        if self.inherited:  # from here on, no checksum of the earlier sweep matches
            self.group.attrs.update(_attributes(self.facts))
        for name, (dims, values) in self.coordinates.items():
            kind = str if values.dtype.kind == "U" else values.dtype
            array = self._require(self.keys[name], dims, shape=values.shape, dtype=kind)
            if not np.array_equal(_read(array, ...), values):
                array[...] = values
        scalars = " ".join(
            self.keys[k] for k, (dims, _) in self.coordinates.items() if dims != (k,)
        )
        for name, (dims, shape, dtype) in self.facts["variables"].items():
            self._require(
                self.keys[name],
                (*self.grid.dims, *dims),
                shape=(*self.grid.shape, *shape),
                chunks=(*self.facts["block"], *(max(size, 1) for size in shape)),
                dtype=dtype,
                fill_value=np.nan if np.dtype(dtype).kind in "fc" else np.zeros((), dtype).item(),
                attributes={"coordinates": scalars} if scalars else {},
            )
        for key, dtype in (self.done, "bool"), (self.checksums, "uint64"):
            self._require(key, ["chunk"], shape=(self.chunks.number,), chunks=(1,), dtype=dtype)
        if changed:
            with warnings.catch_warnings(action="ignore"):  # xarray warns without it, Zarr with it
                self.zarr.consolidate_metadata(self.group.store_path)

    def _require(self, key: str, dims: Iterable[str], **form: Any) -> Any:
        if self.arrays[key] is None:
            self.arrays[key] = self.group.create_array(
                key,
                dimension_names=[self._key(dim) for dim in dims],
                compressors=self.zarr.codecs.ZstdCodec(checksum=True),  # for other readers
                **form,
            )
        return self.arrays[key]

    def _box(self, chunk: int) -> tuple[slice, ...]:
        start, stop = self.chunks.span(chunk)
        ends = (np.unravel_index(i, self.grid.shape) for i in (start, stop - 1))
        return tuple(slice(int(a), int(b) + 1) for a, b in zip(*ends, strict=True))

    def _stored(self, chunk: int) -> list[Any]:
        box = self._box(chunk)
        return [_read(self.arrays[self.keys[name]], box) for name in self.facts["variables"]]

    def _checksum(self, chunk: int, values: list[Any]) -> int:
        parts = (x if x is None else x.ravel() for x in values)
        return int(digest(self.stamp, chunk, *parts)[:15], 16)

    def flagged(self) -> list[int]:
        """The chunks that were once written."""
        array = self.arrays[self.done]
        flags = _read(array, ...)
        if flags is None:
            flags = [_read(array, chunk) for chunk in range(self.chunks.number)]
        return np.flatnonzero(flags).tolist()

    def read(self, chunk: int) -> list[np.ndarray] | None:
        """The variables of a chunk, with its points along one axis; None unless it is whole."""
        values, (start, stop) = self._stored(chunk), self.chunks.span(chunk)
        if _read(self.arrays[self.checksums], chunk) != self._checksum(chunk, values):
            return None
        return [x.reshape(stop - start, *x.shape[len(self.grid.shape) :]) for x in values]

    def write(self, chunk: int, values: list[np.ndarray]) -> None:
        box = self._box(chunk)
        sides = [side.stop - side.start for side in box]
        for name, found in zip(self.facts["variables"], values, strict=True):
            self.arrays[self.keys[name]][box] = found.reshape(*sides, *found.shape[1:])
        self.arrays[self.checksums][chunk : chunk + 1] = self._checksum(chunk, values)
        self.arrays[self.done][chunk : chunk + 1] = True

    def reconcile(self, chunk: int, found: Chunk) -> list[np.ndarray]:
        """What another version stored, where it agrees with today's values, and else those.

        A clear difference is refused, as it may be another function's work. It is no such sign in
        an estimate of an error, nor at a point that had failed or that needs a second attempt.
        """
        merged, stored = [], self._stored(chunk)
        compared = ~found.retried & (
            True if stored[-1] is None else stored[-1].ravel() | found.values[-1]
        )
        for (name, variable), held, new in zip(
            self.variables.items(), stored, found.values, strict=True
        ):
            held = new if held is None else held.reshape(new.shape)
            old = held * 1.0
            precision = np.finfo(old.dtype)
            tolerance = max(AGREEMENT, ROUNDINGS * float(precision.eps))
            # A failed point, a missing chunk and a zero-filled one hold NaN or zero.
            known = np.isfinite(old) & (abs(old) >= precision.tiny)
            floor = FLOOR * tolerance * abs(old[known]).max(initial=0)
            known = (known.T & compared).T & (not variable.estimate)
            if not np.allclose(new[known] * 1.0, old[known], tolerance, floor):
                raise self._refusal(
                    f"holds other values of {name!r}. It was made with a different model or "
                    f"function, or jcount {self.saved['versions']['jcount']} gave other results"
                )
            merged.append(np.where(np.isclose(old, new * 1.0, tolerance, 0), held, new))
        return merged


def _attributes(facts: Mapping[str, object]) -> dict[str, str]:
    """The facts as one text, since netCDF has no nested attributes."""
    # JSON has no words for the floats that are not finite, so they become strings.
    plain = json.loads(json.dumps(facts), parse_constant=str)
    return {"jcount": json.dumps(plain)}


def _from_attribute(held: str | dict[str, Any]) -> dict[str, Any]:
    """The formats before 3 hold the facts themselves."""
    return json.loads(held) if isinstance(held, str) else held


def _stamp(facts: Mapping[str, Any]) -> str:
    return digest(facts["format"], facts["versions"]["jcount"], sorted(facts["hashes"].items()))


def _read(array: Any, where: Any) -> Any:
    """A part of an array, or None if it is torn. Each codec has its own errors for that."""
    try:
        return None if array is None else array[where]
    except OSError:
        raise
    except Exception:
        return None


def _renamed(names: Iterable[str]) -> dict[str, str]:
    """Keys for the names that a folder cannot have, also where case is ignored."""
    keys, taken = {}, {"zarr.json"}
    for name in dict.fromkeys([*names, PROGRESS]):
        key = re.sub(r"[/\\\x00-\x1f]|^\.(?=\.*$)", lambda m: f"%{ord(m[0]):02X}", name)
        key = key.encode()[:LONGEST_NAME].decode(errors="ignore") or "progress"
        while key.casefold() in taken:
            key += "_"
        taken.add(key.casefold())
        keys[name] = key
    return {name: key for name, key in keys.items() if key != (name or "progress")}
