"""Tables and figures, on the screen and in files."""

import csv
import gzip
import io
import math
import re
import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._display import Table
from .._extras import require
from .._files import is_stream, write_file
from .._plot import axes
from .parser import TABLES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SHOWN = 30  # rows of a table that is also saved or drawn
LONG = 1000  # rows, beyond which nobody reads a table in a terminal
SHEET_ROWS = 2**20 - 1  # Excel's limit, less the headings
TEXT = "", ".txt", ".text", ".dat", ".out", ".log", ".tmp"  # these promise no particular format
LONE, PANEL = (4.8, 3.4), (4.2, 3.0)  # inches, which leave room for a colour bar or a legend
GAP = 0.06  # of the figure's width, so that a colour bar's label stays apart from the next panel
STDOUT = "/dev/stdout", "/dev/fd/1"


def _suffix(path: str) -> str:
    """What names the format. The end of "V=0.5" does not."""
    found = re.search(r"(\.csv\.gz|\.[a-z]\w*)$", path.lower())
    return found[0] if found else ""


def check(path: str | None, formats: Sequence[str] = TABLES, rows: int = 0) -> None:
    """Refuse a file whose format cannot be written."""
    if path and _suffix(path) not in (*formats, *TEXT) and not is_stream(path):
        raise ValueError(f"Cannot write {path}. End its name in one of {', '.join(formats)}.")
    if path and _suffix(path) == ".xlsx":
        require("openpyxl", "excel")
        if rows > SHEET_ROWS:
            raise ValueError(f"{rows:,} rows do not fit in a workbook. Write .csv or .npz.")


def note(message: str) -> None:
    print(f"jcount: {message}", file=sys.stderr)


def unless_failed(path: str | None, failed: bool) -> str | None:
    """Where to write. What a failed run found does not replace an earlier file."""
    if path and failed and Path(path).is_file() and not is_stream(path):
        note(f"{path} is left as it was.")
        return None
    return path


def report(
    options: Namespace, head: Sequence[str], columns: Sequence[np.ndarray], path: str | None
) -> None:
    """Write a table and print it. A pipe gets every row, unless the table is saved."""
    if path:  # first, since printing fails if the reader of a pipe has left
        _write(path, head, columns)
    if path in STDOUT:
        return
    size, terminal = len(columns[0]), sys.stdout.isatty()
    unread = size > LONG and (terminal or vars(options).get("store"))
    short = size > SHOWN and (path or unread or (terminal and options.plot))
    shown = [column[np.r_[:SHOWN, -2:0]] if short else column for column in columns]
    cells = [(x.astype(str) if x.dtype.kind == "i" else x).tolist() for x in shown]  # not rounded
    print(Table("", head, list(zip(*cells, strict=True)), shown=SHOWN if short else None).text())
    if short and not path:
        note(f"the table has {size:,} rows. --out FILE writes them all.")


def _write(path: str, head: Sequence[str], columns: Sequence[Any]) -> None:
    """A table in the format of the suffix. `jcount fit` reads each of them."""
    check(path, rows=len(columns[0]))
    kind, stream, named = _suffix(path), io.BytesIO(), dict(zip(head, columns, strict=True))
    if kind == ".npy":
        np.save(stream, np.rec.fromarrays(columns, [(k, x.dtype) for k, x in named.items()]))
    elif kind == ".npz":
        np.savez(stream, **named)
    else:
        rows = zip(*(column.tolist() for column in columns), strict=True)
        stream.write(_workbook([head, *rows]) if kind == ".xlsx" else _text(head, rows, kind))
    write_file(path, stream.getvalue())


def _text(head: Sequence[str], rows: Iterable[Sequence[float | str]], kind: str) -> bytes:
    writer = csv.writer(text := io.StringIO(), delimiter="\t" if kind == ".tsv" else ",")
    # A spreadsheet would run a name that begins like a formula.
    writer.writerow("'" * (name.lstrip()[:1] in "=+-@") + name for name in head)
    writer.writerows(rows)
    return (gzip.compress if kind == ".csv.gz" else bytes)(text.getvalue().encode())


def _workbook(rows: Iterable[Sequence[float | str]]) -> bytes:
    openpyxl = require("openpyxl", "excel")
    sheet = (book := openpyxl.Workbook(write_only=True)).create_sheet("jcount")

    def cell(x: float | str) -> object:
        if not isinstance(x, str) and math.isfinite(x):  # a workbook has no inf or NaN
            return x
        text = openpyxl.cell.WriteOnlyCell(sheet, re.sub(r"[\0-\x1f]", " ", str(x)))
        text.data_type, text.quotePrefix = "s", True  # never a formula, even once it is edited
        return text

    for row in rows:
        sheet.append(list(map(cell, row)))
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def panels(count: int) -> list["Axes"]:
    found = axes.panels(count, LONE if count == 1 else PANEL)
    found[0].figure.figure.set_layout_engine("constrained", wspace=GAP)
    return found


def save(ax: "Axes", path: str) -> None:
    ax.figure.figure.savefig(stream := io.BytesIO(), dpi=150, format=Path(path).suffix[1:].lower())
    write_file(path, stream.getvalue())
    axes.pyplot().close("all")
    print(f"Wrote {path}.", file=sys.stderr)
