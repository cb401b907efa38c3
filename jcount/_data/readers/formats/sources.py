"""Paths, open files, data frames and arrays, each as a table."""

import contextlib
import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ...._extras import pd
from ...._text import to_utf8
from ..options import Options
from ..tables import Table
from ..units import Clock
from .arrays import load, mat_size, of_array, of_frame, of_variables
from .text import read_dwt, read_text
from .workbooks import of_workbook

Source: TypeAlias = (
    "str | os.PathLike[str] | IO | pd.DataFrame | pd.Series | np.ndarray | Mapping[str, ArrayLike]"
)
MAX_BYTES = 2_000_000_000  # unpacked; numpy.savetxt writes 80 million numbers in so many
MAX_SHEETS = 30_000_000  # unpacked
# What a format begins with or its name ends in, and what reads it.
_UNREAD: dict[tuple[str | bytes, ...], tuple[str, str]] = {
    (b"\x89HDF", b"MATLAB 7.3", ".h5"): ("HDF5, like MATLAB 7.3 and NWB files", "h5py"),
    (b"PAR1", ".parquet"): ("Parquet", "pandas.read_parquet"),
    (b"ARROW1", ".feather"): ("Feather", "pandas.read_feather"),
    (".scn",): ("a SCAN file (.scn)", "DCPROGS' dcpyps"),
    (b"ABF ", b"ABF2"): ("an Axon file", "pyabf"),
    (b"PQTTTR", ".ptu"): ("a PicoQuant file", "ptufile"),
    (b"TDSm", ".tdms"): ("a LabVIEW TDMS file", "npTDMS"),
    (b"\x80\4\x95", b"\x80\5\x95", ".pkl"): ("a pickle, which can run code", "pickle"),
    (b"RDX3", b"X\n\0\0", ".rds"): ("an R data file", "pyreadr"),
    (b"\xd0\xcf\x11\xe0",): ("an old or encrypted Excel file", "pandas.read_excel"),
    (b"BZh", b"\xfd7zXZ"): ("packed by bzip2 or xz", "pandas.read_csv"),
    (".json",): ("JSON", "json"),
}
_BINARY = re.compile(rb"[\0-\x08\x0e-\x1f\x80-\xff]")
_OCTAVE = re.compile(rb"[#%] name: \S+\n[#%] type: (.*)")
_PASS_ARRAYS = (
    "give the DataFrame or a dictionary of its arrays to from_file, or the arrays to a "
    "constructor such as from_events."
)


def _name(source: object) -> str:
    name = getattr(source, "name", None) if hasattr(source, "read") else source
    return (
        os.fspath(name) if isinstance(name, str | os.PathLike) else f"The {type(source).__name__}"
    )


@contextlib.contextmanager
def named(source: object, part: str = "") -> Iterator[None]:
    """Begin each message with the name of the source."""
    try:
        yield
    except (ValueError, OSError) as error:
        raise ValueError(f"{_name(source)}{part}: {error}") from None


def _check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise ValueError(
            f"It is past the limit of {limit / 1e6:,.0f} MB for {what}. "
            f"Load it yourself, and {_PASS_ARRAYS}"
        )


def _contents(stream: IO | gzip.GzipFile) -> Any:
    """All that is left in an open file."""
    blocks, size = [], 0
    while block := stream.read(2**24):
        blocks.append(block)
        _check_size(size := size + len(block), MAX_BYTES, "a file")
    return block.join(blocks)


def _of_archive(data: bytes, how: Options) -> Table:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            sizes = {member.filename: member.file_size for member in archive.infolist()}
    except zipfile.BadZipFile:
        raise ValueError("It is a damaged workbook or .npz file. Save it again.") from None
    if all(name.endswith(".npy") for name in sizes):
        _check_size(sum(sizes.values()), MAX_BYTES, "unpacked arrays")
        return of_variables(load(data), how)
    if "[Content_Types].xml" not in sizes:
        raise ValueError("It is a zip archive, but no .xlsx or .npz file. Unpack it, or save CSV.")
    _check_size(sum(sizes.values()), MAX_SHEETS, "an unpacked workbook")
    return of_workbook(data, how)


def _of_bytes(data: bytes, name: str, how: Options) -> Table:
    if data.startswith(b"\x1f\x8b"):
        try:
            data, name = _contents(gzip.open(io.BytesIO(data))), name.removesuffix(".gz")
        except (EOFError, OSError, zlib.error) as error:
            raise ValueError(f"It cannot be unpacked ({error}).") from None
    binary = _BINARY.search(data[:1000])  # a column may be called PAR1
    for signs, (kind, reader) in _UNREAD.items():
        if any(
            name.endswith(s) if isinstance(s, str) else binary and data.startswith(s) for s in signs
        ):
            raise ValueError(
                f"It is {kind}, and is not read. Load it with {reader}, and {_PASS_ARRAYS}"
            )
    if data.startswith(b"PK\3\4"):
        return _of_archive(data, how)
    if data.startswith(b"MATLAB 5.0 MAT-file"):
        _check_size(mat_size(data, MAX_BYTES), MAX_BYTES, "unpacked arrays")
        return of_variables(load(data), how)
    if how.sheet is not None:
        raise ValueError(f"It is not a workbook, so it has no sheet {how.sheet!r}.")
    if data.startswith(b"\x93NUMPY"):
        return of_array(load(data), "", how.flat)
    try:
        data, guessed = to_utf8(data, how.encoding)
    except ValueError as error:
        raise ValueError(
            f"{error} If it has a format of its own, load it, and {_PASS_ARRAYS}"
        ) from None
    # The lines that part Octave's variables would pass for comments within one table.
    if name.endswith(".mat") or data.startswith(b"# Created by Octave"):
        if _OCTAVE.findall(data) not in ([], [b"matrix"]):
            raise ValueError("It holds variables as Octave's text. Write them with `save -v7`.")
    if re.match(rb"\s*Segment:.*Dwells:" + rb"|\s*\d" * name.endswith(".dwt"), data):
        return read_dwt(data)
    table = read_text(data, how)
    table.guessed_encoding = guessed
    return table


def _of_source(source: Source, how: Options) -> Table:
    if isinstance(source, pd.Series | pd.DataFrame):
        return of_frame(source)
    if isinstance(source, Mapping):
        return of_variables(source, how)
    if isinstance(source, np.ndarray):
        return of_array(source, "", how.flat)
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        if not path.is_file():
            raise ValueError("It is not a file." if path.exists() else "There is no such file.")
        _check_size(path.stat().st_size, MAX_BYTES, "a file")
        return _of_bytes(path.read_bytes(), path.name.lower(), how)
    if not hasattr(source, "read"):
        raise ValueError(
            "It is not a path, an open file, a DataFrame or an array. To pool several, join them "
            "with a column record. Or read them one by one, and fit the list."
        )
    data = _contents(source)
    if isinstance(data, str):
        data, how = data.encode(), replace(how, encoding="utf-8")
    return _of_bytes(data, _name(source).lower(), how)


def read_table(source: Source, how: Options, clock: Clock) -> Table:
    """The table in a source of any supported kind, with the roles that were asked for."""
    table = _of_source(source, how)
    table.decimal, table.clock = how.decimal or table.decimal, clock
    table.ignored = {table.find(name) for name in how.ignored if name not in table.omitted}
    table.assign(how.roles, how.column)
    table.ignore_labels()
    return table.without_totals()
