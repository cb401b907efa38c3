"""Arrays and data frames, and the files that hold arrays."""

import contextlib
import io
import math
import struct
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...._extras import pd
from ..headings import bare
from ..options import Options
from ..tables import MAX_COLUMNS, Table, Text

COMPRESSED = 15  # the type of a packed variable in a .mat file


def _of_columns(arrays: list[tuple[str, Any]]) -> Table:
    names, columns = [], []
    for name, given in arrays:
        if getattr(given.dtype, "tz", None):
            given = given.astype(str)  # as text the dates keep their zone
        array = np.asarray(given)
        kind = array.dtype.kind
        nested = kind == "O" and not all(map(pd.api.types.is_scalar, array.flat))
        if np.ma.is_masked(given) or array.ndim != 1 or kind not in "biufUSOMm" or nested:
            raise ValueError(
                f"An array of {array.dtype} is masked, nested or not real. Give a number or a "
                "text in each cell, and several records as a list of arrays."
            )
        if kind == "m":
            name, array = f"{bare(name)} [s]", array / np.timedelta64(1, "s")
        names.append(name)
        array = array.astype(str) if kind == "S" else array
        columns.append([Text.of(array) if kind in "USO" else array])
    if not arrays or not len(arrays[0][1]):
        raise ValueError("It holds no rows of data.")
    return Table(names, columns, [range(1, len(arrays[0][1]) + 1)])


def of_frame(source: Any) -> Table:
    """A frame's columns, and its index if that has a name or holds times."""
    frame = source.to_frame(source.name or "") if source.ndim == 1 else source
    columns, index = [(str(name), column) for name, column in frame.items()], frame.index
    if any(index.names) or index.dtype.kind in "fMm":
        columns[:0] = [
            (str(n or "time"), index.get_level_values(i)) for i, n in enumerate(index.names)
        ]
    return _of_columns(columns)


def of_array(array: np.ndarray, name: str, flat: bool) -> Table:
    """An array with a row for each entry. If `flat`, a single row is a column."""
    if array.dtype.names:
        return _of_columns([(field, array[field]) for field in array.dtype.names])
    if array.ndim == 1 or (array.ndim == 2 and (array.shape[1] == 1 or flat and len(array) == 1)):
        return _of_columns([(name, array.ravel())])
    if array.ndim != 2 or array.shape[1] > MAX_COLUMNS:
        raise ValueError(f"The array has shape {array.shape}. Give a row for each entry.")
    return _of_columns([("", column) for column in array.T])


def of_variables(variables: Mapping[Any, Any], how: Options) -> Table:
    """One array of those in a file, or several of one length as columns."""
    found = {str(name): np.asanyarray(value) for name, value in variables.items()}
    found = {name: array for name, array in found.items() if array.ndim}
    chosen = [name for name in found if name in ([how.sheet] if how.sheet else how.asked)]
    if how.sheet is None and chosen:
        chosen = [name for name in found if found[name].shape == found[chosen[0]].shape]
    elif how.sheet is None:
        chosen = list(found)
    if len(chosen) == 1:
        return of_array(found[chosen[0]], chosen[0], how.flat)
    if len({found[name].shape for name in chosen}) != 1 or found[chosen[0]].ndim > 1:
        listed = ", ".join(f"{name} {array.shape}" for name, array in list(found.items())[:20])
        raise ValueError(
            f"Its arrays do not make one table: {listed or 'there are none'}. "
            "Name those to use with `columns`, or choose one with `sheet`."
        )
    return _of_columns([(name, found[name]) for name in chosen])


def mat_size(data: bytes, limit: int) -> int:
    """About the bytes that a .mat file takes once it is loaded, counted only up to `limit`."""
    from scipy.io import whosmat  # slow to import

    size, start, order = 0, 128, "<" if data[126:128] == b"IM" else ">"
    with contextlib.suppress(Exception):  # `load` names any damage
        for _, shape, kind in whosmat(io.BytesIO(data)):
            form, length = struct.unpack_from(f"{order}II", data, start)
            stored, start = io.BytesIO(data[start + 8 : start + 8 + length]), start + 8 + length
            size, stream = size + 8 * math.prod(shape) * (kind != "sparse"), zlib.decompressobj()
            # A shape does not show what a cell or a struct holds, so that is unpacked and counted.
            packed = form == COMPRESSED and kind in ("cell", "struct", "object", "sparse")
            while packed and size <= limit and (part := stored.read(2**14)):
                size += 8 * len(stream.decompress(part))  # a double may be stored in one byte
    return size


def load(data: bytes) -> Any:
    """The array in a .npy file, or those in a .npz or .mat file. Pickles are never loaded."""
    try:
        if data.startswith(b"MATLAB"):
            from scipy.io import loadmat  # slow to import

            found: dict[str, Any] = {}
            for name, value in loadmat(io.BytesIO(data), simplify_cells=True).items():
                found |= value if isinstance(value, dict) else {name: value}
            return {n: v for n, v in found.items() if isinstance(v, np.ndarray)}
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        return loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    except Exception as error:  # a damaged header fails in these parsers in many ways
        raise ValueError(
            f"It is not a whole .npy array, .npz or .mat file of numbers or text ({error})."
        ) from None
