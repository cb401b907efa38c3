"""Excel workbooks."""

import io
import warnings

from ...._extras import require
from ..numerals import GROUPED_ALIKE, is_numeral
from ..options import Options
from ..tables import Table
from .layout import COMMENT, Layout, Line, tabulate

MAX_CELLS = 5_000_000


def _cell(value: object, formula: object) -> str:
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


def of_workbook(data: bytes, how: Options) -> Table:
    """The table in a workbook's only filled sheet, or in the one that is asked for."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which are not read
            names, found = _sheets(data, how.sheet)
    except ImportError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for a bad file
        raise ValueError(f"It cannot be read as .xlsx ({error}). Save it as CSV.") from None
    if len(found) > 1:
        found = {n: rows for n, rows in found.items() if _may_hold_data(rows)} or found
    if len(found) != 1:
        state = "Several sheets hold data" if found else "No sheet holds data"
        state += "" if how.sheet is None else f" under the name {how.sheet!r}"
        raise ValueError(f"{state}. Choose with `sheet` from: {', '.join(found or names)}.")
    layout = Layout([], [], "\t", "Row")
    for number, row in enumerate(found.popitem()[1], 1):
        if any(row) and (remark := COMMENT.match(row[0])):
            layout.comments.append(Line.of(number, [row[0][remark.end() :], *row[1:]]))
        elif any(row):
            layout.lines.append(Line.of(number, row))
    if how.flat and len(layout.lines) == 1:
        cells = [Line(i, [cell]) for i, cell in enumerate(layout.lines[0].cells, 1) if cell]
        layout = layout._replace(lines=cells, word="Entry")
    return tabulate(layout, how.header, how.knows)
