"""Arrays and data frames, and the files that hold arrays."""

import contextlib
import io
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...._extras import pd
from ...moments.rows import native
from ..headings import bare
from ..options import Options
from ..tables import MAX_COLUMNS, SUMMARY, Table, Text

COMPRESSED = 15  # the type of a packed variable in a .mat file


def _of_columns(arrays: "list[tuple[str, np.ndarray | pd.Series]]") -> Table:
    names, columns = [], []
    for name, given in arrays:
        if getattr(given.dtype, "tz", None):
            given = given.astype(str)  # as text the dates keep their zone
        array = native(given)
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


def of_frame(source: "pd.DataFrame | pd.Series") -> Table:
    """A frame's columns, and its index if that has a name or holds times."""
    frame = source.to_frame(source.name or "") if source.ndim == 1 else source
    columns, index = [(str(name), column) for name, column in frame.items()], frame.index
    if any(index.names) or index.dtype.kind in "fMm":
        columns[:0] = [
            (str(n or "time"), index.get_level_values(i)) for i, n in enumerate(index.names)
        ]
    elif len(index) and SUMMARY.fullmatch(str(index[-1])):  # only the index tells a row of totals
        columns.append(("row", pd.Series([f"row {i}" for i in range(1, len(index))] + [index[-1]])))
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


def _fields(value: object, path: str) -> Iterator[tuple[str, np.ndarray]]:
    """All that is in a struct or in an array of them, under MATLAB's names such as cell(2).time."""
    if isinstance(value, Mapping):
        for name, field in value.items():
            yield from _fields(field, f"{path}.{name}" if path else str(name))
    elif isinstance(value, list) and value and isinstance(value[0], Mapping):
        if all(isinstance(x, dict) and all(map(np.isscalar, x.values())) for x in value):  # rows
            yield from _fields(dict(pd.DataFrame(value)), path)
        else:
            for place, element in enumerate(value, 1):
                yield from _fields(element, f"{path}({place})")
    else:
        array = np.asanyarray(value)
        # NumPy takes an object such as a sparse matrix for a scalar, but it may hold the data.
        yield path, np.atleast_1d(array) if array.dtype == object and value is not None else array


def _variables(variables: Mapping[str, ArrayLike], sheet: str | None) -> dict[str, np.ndarray]:
    """The arrays in `sheet`, or all of them. A field goes by its own name if none is shared."""
    found, short = dict(_fields(variables, "")), {}
    if sheet is not None:
        own = {p: x for p, x in found.items() if f".{sheet}." in f".{p}."}
        if not own:
            raise ValueError(f"It has no {sheet!r}. Choose `sheet` from: {', '.join(found)}.")
        found = own
    for path, array in found.items():
        short[path if path in variables else path.rpartition(".")[2]] = array
    # A lone number is a setting such as a sample rate, unless its namesake is an array.
    arrays = {path.rpartition(".")[2] for path, array in found.items() if array.ndim}
    return {
        name: np.atleast_1d(array)
        for name, array in (short if len(short) == len(found) else found).items()
        if name.rpartition(".")[2] in arrays or not arrays
    }


def of_variables(variables: Mapping[str, ArrayLike], how: Options) -> Table:
    """One array of those in a file, or several of one length as columns."""
    found = _variables(variables, how.sheet)
    wanted = [name for name in found if name not in how.ignored]
    shapes = {found[name].shape for name in [n for n in wanted if n in how.asked] or wanted}
    chosen = [name for name in found if found[name].shape in shapes]
    if len(shapes) != 1 or (len(chosen) > 1 and found[chosen[0]].ndim > 1):
        listed = ", ".join(f"{name} {array.shape}" for name, array in list(found.items())[:20])
        raise ValueError(
            f"Its arrays do not make one table: {listed or 'there are none'}. "
            "Name those to use with `columns`, or choose an array or a struct with `sheet`."
        )
    columns = [(name, found[name]) for name in chosen]
    table = _of_columns(columns) if chosen[1:] else of_array(found[chosen[0]], chosen[0], how.flat)
    table.omitted = [name for name in found if name not in chosen]
    return table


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

            found = loadmat(io.BytesIO(data), simplify_cells=True, spmatrix=False)
            return {name: value for name, value in found.items() if not name.startswith("__")}
        loaded = np.load(io.BytesIO(data), allow_pickle=False)
        return loaded if isinstance(loaded, np.ndarray) else dict(loaded)
    except Exception as error:  # a damaged header fails in these parsers in many ways
        raise ValueError(
            f"It is not a whole .npy array, .npz or .mat file of numbers or text ({error})."
        ) from None
