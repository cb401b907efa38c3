"""The bytes of a data file, as lines of text, rows of a sheet or an array."""

import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..._extras import require
from ..._text import decode
from .numerals import GROUPED_ALIKE, is_numeral

MAX_TEXT = 20_000_000
MAX_SHEETS = 30_000_000  # unpacked
MAX_ARRAY = 1_000_000_000
MAX_CELLS = 5_000_000


def _check_size(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise ValueError(
            f"It holds {size / 1e6:,.1f} MB, past the limit of {limit / 1e6:,.0f} MB for {what}. "
            "Load it yourself, and give the arrays to from_counts, from_events or from_trace."
        )


def text_lines(path: Path, encoding: str | None) -> tuple[list[str], bool]:
    """The lines of a text file in any common encoding, and whether that was a guess."""
    _check_size(path.stat().st_size, MAX_TEXT, "text")
    return decode(path.read_bytes(), encoding)


def array(path: Path) -> np.ndarray:
    """The contents of a .npy file. Pickled objects are never loaded."""
    _check_size(path.stat().st_size, MAX_ARRAY, "an array")
    try:
        # Mapping checks the header's shape against the file before any memory is taken.
        return np.array(np.load(path, mmap_mode="r", allow_pickle=False))
    except Exception as error:  # a damaged header fails in NumPy's parser in many ways
        raise ValueError(f"It is not a whole .npy array of numbers or text ({error}).") from None


def _cell(value: Any, formula: Any) -> str:
    # A formula that was never computed has no value. Its text is then refused, not skipped.
    text = str(value if value is not None else "" if formula is None else formula).strip()
    # A stored 1.234 is certain, unlike the same typed as text.
    return text + "0" if isinstance(value, float) and GROUPED_ALIKE.fullmatch(text) else text


def _sheets(data: bytes, sheet: str | None) -> tuple[list[str], dict[str, list[list[str]]]]:
    openpyxl = require("openpyxl", "excel")
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
        for computed in (True, False)
    )
    found, cells = {}, 0
    for pair in zip(values.worksheets, formulas.worksheets, strict=True):
        if sheet is not None and pair[0].title.casefold() != str(sheet).casefold():
            continue
        for page in pair:
            page.reset_dimensions()  # some programs record a size that cuts rows off
        rows = []
        for row in zip(*(page.iter_rows(values_only=True) for page in pair), strict=True):
            cells += len(row[0]) + 1
            if cells > MAX_CELLS:
                raise ValueError(f"it is past the limit of {MAX_CELLS:,} cells")
            rows.append(list(map(_cell, *row)))
        if any(map(any, rows)):
            found[pair[0].title] = rows
    return values.sheetnames, found


def _may_hold_data(rows: list[list[str]]) -> bool:
    """Whether a sheet may hold data: numbers, or a long column of named states."""
    return len(rows) > 20 or any(is_numeral(cell) for row in rows for cell in row)


def sheet_rows(path: Path, sheet: str | None) -> list[list[str]]:
    """The cells of a workbook's only filled sheet, or of the one called `sheet`."""
    _check_size(path.stat().st_size, MAX_SHEETS, "a workbook")
    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
    except zipfile.BadZipFile:
        raise ValueError("It is a damaged workbook. Save it again as .xlsx or CSV.") from None
    _check_size(unpacked, MAX_SHEETS, "an unpacked workbook")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which are not read
            names, found = _sheets(path.read_bytes(), sheet)
    except ImportError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for a bad file
        raise ValueError(f"It cannot be read as .xlsx ({error}). Save it as CSV.") from None
    if len(found) > 1:
        found = {n: rows for n, rows in found.items() if _may_hold_data(rows)} or found
    if len(found) != 1:
        state = "Several sheets hold data" if found else "No sheet holds data"
        state += "" if sheet is None else f" under the name {sheet!r}"
        raise ValueError(f"{state}. Choose with `sheet` from: {', '.join(found or names)}.")
    return next(iter(found.values()))
