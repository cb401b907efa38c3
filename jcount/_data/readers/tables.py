"""A data file as named columns that remember their lines."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..moments.rows import is_integer
from . import layout, numerals, sources
from .headings import bare, read_heading


@dataclass
class Table:
    """Columns of text, or of numbers from an array. `names` are empty where there is no header."""

    names: list[str]
    columns: list[Any]
    lines: Sequence[int]
    word: str = "Line"
    header_line: int | None = None
    separator: str | None = None
    decimal: str | None = None
    guessed_encoding: bool = False
    ignored: set[int] = field(default_factory=set)

    def __post_init__(self) -> None:
        self.headings = [read_heading(name) for name in self.names]
        self._marks: list[str | None] = []

    def label(self, column: int) -> str:
        """The column, for messages."""
        return repr(self.names[column][:60]) if self.names[column] else str(column + 1)

    def error(self, row: int, column: int, cause: str) -> ValueError:
        """The error for one cell."""
        cell = str(self.columns[column][row])[:60]
        shown = repr(cell) if cell else "the cell"
        return ValueError(
            f"{self.word} {self.lines[row]}, column {self.label(column)}: {shown} {cause}."
        )

    def require(self, good: np.ndarray, column: int, cause: str) -> None:
        """Refuse the first cell of `column` that is not `good`."""
        if not good.all():
            raise self.error(int(good.argmin()), column, cause)

    def find(self, name: str | int) -> int:
        """The column with this name, or at this position counted from 1."""
        for same in (str.strip, bare):
            found = [i for i, own in enumerate(self.names) if own and same(own) == same(str(name))]
            if len(found) == 1:
                return found[0]
        if (is_integer(name) or str(name).isdecimal()) and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        listed = ", ".join(self.label(i) for i in range(min(len(self.names), 20)))
        raise ValueError(
            f"No single column is called {name!r}. Give a name or a position from 1: {listed}."
        )

    def with_role(self, role: str) -> int | None:
        """The one column whose heading has this role, if any."""
        found = [i for i in self.rest() if self.headings[i].role == role]
        if len(found) > 1:
            raise ValueError(
                f"The columns {self.label(found[0])} and {self.label(found[1])} both give the "
                f"{role}. Leave one out with `ignore`."
            )
        return found[0] if found else None

    def rest(self, *used: int | None) -> list[int]:
        """The columns that are neither ignored nor `used`."""
        return [i for i in range(len(self.names)) if i not in self.ignored and i not in used]

    def _mark(self) -> str | None:
        if not self._marks:
            columns = (self.columns[i] for i in self.rest() if isinstance(self.columns[i], list))
            self._marks.append(self.decimal or numerals.decimal_mark(columns, self.separator))
        return self._marks[0]

    def numbers(self, column: int, infinite: bool = False) -> np.ndarray:
        """The numbers in a column, all finite unless `infinite` lets +inf pass."""
        cells = self.columns[column]
        values = cells if isinstance(cells, np.ndarray) else numerals.whole_numbers(cells)
        if values is None:
            values, mark = np.empty(len(cells)), self._mark()
            for row, cell in enumerate(cells):
                try:
                    values[row] = numerals.parse(cell, mark, self.decimal is not None)
                except ValueError as cause:
                    raise self.error(row, column, str(cause)) from None
        self.require(np.isfinite(values) | (infinite & (values == np.inf)), column, "is not finite")
        return values

    def check_name(self, name: str) -> None:
        """Refuse a counter's name that a guessed code page may have garbled."""
        if self.guessed_encoding and not name.isascii():
            raise ValueError(
                f"It is not UTF-8, so the name {name!r} may be garbled. "
                "Give its `encoding`, such as 'cp1252'."
            )

    def texts(self, column: int) -> np.ndarray:
        """The cells of a column as text, none empty."""
        cells = self.columns[column]
        self.require(np.array([0 < len(str(c)) <= 200 for c in cells]), column, "is not a name")
        return np.array(cells, str)


def _of_array(array: np.ndarray) -> Table:
    if array.dtype.names and array.ndim == 1:
        names, columns = list(array.dtype.names), [array[name] for name in array.dtype.names]
    elif array.ndim in (1, 2) and array.size and array[0].size <= 10_000:
        columns = list(array.reshape(len(array), -1).T)
        names = [""] * len(columns)
    else:
        raise ValueError(f"The array has shape {array.shape}. Give a row for each entry.")
    if not len(array) or any(c.ndim > 1 or c.dtype.kind not in "biufUS" for c in columns):
        raise ValueError(
            f"The array holds {len(array)} × {array.dtype}. Give real numbers or text."
        )
    cells = [c.astype(str).tolist() if c.dtype.kind in "US" else c for c in columns]
    return Table(names, cells, range(1, len(array) + 1), "Row")


def _of_lines(found: layout.Layout, header: bool | None, asked: Sequence[Any], word: str) -> Table:
    wanted = {bare(name) for name in asked if isinstance(name, str) and not name.isdecimal()}
    names, data = layout.find_header(
        found, header, lambda cell: bool(read_heading(cell).role) or bare(cell[:200]) in wanted
    )
    if not data:
        raise ValueError("It holds no rows of data.")
    model = names or data[0]
    width = len(model.cells)
    if width * len(data) > 4 * sources.MAX_CELLS:
        raise ValueError(f"{width:,} columns of {len(data):,} rows are too many cells.")
    for line in data:
        # Between spaces an empty cell leaves no trace, and would shift the others.
        if len(line.cells) > width or (len(line.cells) < width and found.separator is None):
            raise ValueError(
                f"{word} {line.number} has {len(line.cells)} cells, but {word.lower()} "
                f"{model.number} has {width}. Give every column a name and every row one value "
                "for each; start a remark with #."
            )
    columns = [[ln.cells[i] if i < len(ln.cells) else "" for ln in data] for i in range(width)]
    labels = names.cells if names else [""] * width
    numbers = [line.number for line in data]
    table = Table(labels, columns, numbers, word, names and names.number, found.separator)
    table.ignored = {i for i in range(width) if not labels[i] and not any(columns[i])}
    return table


def read_table(
    path: Path,
    asked: Sequence[Any],
    header: bool | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> Table:
    """The table in a file of any supported kind. `asked` are column names that the user gave."""
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` is {decimal!r}. Give '.' or ','.")
    if not path.is_file():
        raise ValueError("It is not a file." if path.exists() else "There is no such file.")
    with path.open("rb") as stream:
        magic = stream.read(6)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("It is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    if magic.startswith(b"PK\x03\x04"):
        table = _of_lines(layout.of_sheet(sources.sheet_rows(path, sheet)), header, asked, "Row")
    elif sheet is not None:
        raise ValueError(f"It is not a workbook, so it has no sheet {sheet!r}.")
    elif magic == b"\x93NUMPY":
        table = _of_array(sources.array(path))
    else:
        lines, guessed = sources.text_lines(path, encoding)
        table = _of_lines(layout.of_text(lines, decimal), header, asked, "Line")
        table.guessed_encoding = guessed
    table.decimal = decimal
    return table
