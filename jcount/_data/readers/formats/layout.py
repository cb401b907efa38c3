"""Telling the titles, the header and the data of a text file or sheet apart."""

import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ...._warn import warn
from ..numerals import is_numeral, is_value
from ..tables import MAX_COLUMNS, Table, Text
from ..units import COUNTED, period, seconds

# A spreadsheet's #N/A or ##### is a missing value, not a comment.
_FAILED = r"#(?:N/A|NV|[A-Z/0]+[!?]|##+\s*[,;\t]\s*[-\d])"
COMMENT = re.compile(rf"\s*\"?(?!{_FAILED})(?:#+|%+|//|```)")
_MISSING = re.compile(rf"nan|n/?a|null|none|missing|[-?]|{_FAILED}|=.*", re.I)
_UNIT = re.compile(
    rf"[(\[].*[)\]]|:?[-=]{{3,}}:?|samples?|ticks?|frames?|(?:{COUNTED})\^?[2-9²³]?", re.I
)
MAX_CELLS = 20_000_000  # in the rows that are split one by one


class Line(NamedTuple):
    """The cells of one line, without empty ones at its end."""

    number: int
    cells: list[str]

    @classmethod
    def of(cls, number: int, cells: Iterable[str]) -> "Line":
        trimmed = [cell.strip() for cell in cells]
        while trimmed and not trimmed[-1]:
            trimmed.pop()
        return cls(number, trimmed)


class Layout(NamedTuple):
    """Lines that may hold data, comment lines, what separated the cells, and "Line" or "Row".

    `quoted` says that every line begins with a quotation mark.
    """

    lines: list[Line]
    comments: list[Line]
    separator: str | None
    word: str
    quoted: bool = False


def sample(items: list) -> list:
    """Some items from the later half, which titles and headers do not reach."""
    later = items[len(items) // 2 :]
    return later[:: max(1, len(later) // 200)]


def _mistyped(cell: str) -> bool:
    """Whether a cell is a value, a gap, or a number with a slip such as O.5. c3 is a name."""
    if is_value(cell) or _MISSING.fullmatch(cell):
        return True
    slip = re.match(r"\S?[+-]?[.,]?\d", cell) and sum(map(str.isalpha, cell)) <= 2
    return bool(slip) and not re.fullmatch(r"[a-km-np-z]\d\d?", cell, re.I)


def _damaged(line: Line, places: list[int]) -> bool:
    """Whether a line above the data may be a mistyped row, which must not pass for a title."""
    return any(_mistyped(line.cells[i]) for i in places if i < len(line.cells))


def _is_units(line: Line, places: Iterable[int]) -> bool:
    """Whether a line gives a known unit in one of `places`, and holds no number but 1."""
    known = {i for i, c in enumerate(line.cells) if seconds(c) or period(c) or _UNIT.fullmatch(c)}
    if any(
        is_value(c) and c != "1" or i not in known and _mistyped(c)
        for i, c in enumerate(line.cells)
    ):
        return False
    return any(line.cells[i] not in "1#-" for i in known.intersection(places))


def _with_units(names: Line, units: Line) -> Line:
    cells = list(names.cells)
    for i, unit in enumerate(units.cells[: len(cells)]):
        if unit.strip("-=:"):
            cells[i] += f" [{unit[1:-1] if unit[0] in '([' else unit}]"
    return Line(names.number, cells)


def _find_header(
    layout: Layout, known: Callable[[str], bool], places: list[int]
) -> tuple[Line | None, list[Line]]:
    """The line of names, if any, and the lines below it. `places` are the columns of numbers."""
    lines, usual = layout.lines, [line.cells for line in sample(layout.lines)]

    def is_data(line: Line) -> bool:
        return all(i < len(line.cells) and is_value(line.cells[i]) for i in places)

    def is_header(line: Line) -> bool:
        # A state may be called "run" or "wait", but then its line recurs.
        recurs = not places and len(lines) > 2 and line.cells in usual
        return any(map(known, line.cells)) and not recurs

    first = next((i for i, line in enumerate(lines) if is_data(line)), len(lines))
    above, width = lines[: first if places else 20], max(places, default=0) + 1
    if first and _lacks_row_names(lines[first - 1], lines[first:], layout):
        return Line(lines[first - 1].number, ["", *lines[first - 1].cells]), lines[first:]
    if lines[0].cells == ["", *map(str, range(len(lines[-1].cells) - 1))]:  # by pandas
        return lines[0], lines[1:]
    named = [i for i, line in enumerate(above) if is_header(line) and not _damaged(line, places)]
    if any(len(line.cells) >= width for line in above):  # then a shorter line is a title
        named = [i for i in named if len(lines[i].cells) >= width]
    if named:
        at = named[-1] if places else named[0]
        if at and _is_units(lines[at], places) and len(lines[at - 1].cells) >= len(lines[at].cells):
            at -= at - 1 in named
        return lines[at], lines[at + 1 :]
    first = next((i for i, line in enumerate(above) if _damaged(line, places)), first)
    if first and width == 1 and any(map(is_numeral, lines[first - 1].cells[0].split())):
        return None, lines[first - 1 :]  # a row "about 8" cannot be told from a title "Run 8"
    if first and len(lines[first - 1].cells) >= width and first < len(lines):
        if layout.separator or len(lines[first - 1].cells) == len(lines[first].cells):
            return lines[first - 1], lines[first:]
    # numpy.savetxt writes the names as a comment.
    data = lines[first:]
    fitting = [
        line
        for line in (layout.comments if data else [])
        if line.number < data[0].number and len(line.cells) == len(data[0].cells)
        if is_header(line) and not any(map(is_numeral, line.cells))
    ]
    fitting = [line for line in fitting if not _is_units(line, places)] or fitting
    return (fitting[-1] if fitting else None), data


def _lacks_row_names(names: Line, data: list[Line], layout: Layout) -> bool:
    """Whether the header leaves out a first column of row names, as R's write.table does."""
    if len(data) < 2 or len(names.cells) != len(data[0].cells) - 1 or _mistyped(names.cells[0]):
        return False
    labels = [line.cells[0] for line in data]
    if layout.quoted:
        return len(set(labels)) == len(labels) and not any("." in label for label in labels)
    return labels == [str(row + 1) for row in range(len(data))]


def _check_first_row(data: list[Line], layout: Layout) -> None:
    """pandas names columns 0, 1, …. Ask where such a line is unlike the data below it."""
    first, rest = data[0], data[1:]
    if first.cells != [str(i) for i in range(len(first.cells))] or len(rest) < 10:
        return
    question = (
        f"{layout.word} {first.number} may name the columns, as pandas does, or be data. "
        "Give header=True if it names them, or header=False."
    )
    for i in range(len(first.cells)):
        cells = [line.cells[i].replace(",", ".") for line in rest if i < len(line.cells)]
        try:
            values = np.sort(np.array(cells, float))
        except ValueError:
            if any(map(is_numeral, cells)):
                continue  # the fault is named when the column is read
            raise ValueError(question) from None
        if cells and max(values[0] - i, i - values[-1]) > 1.01 * np.diff(values).max(initial=0):
            raise ValueError(question)
    # Among fractions, pandas and NumPy write a true zero as 0.0.
    fractions = all("." in line.cells[0] for line in rest)
    if fractions and (len(first.cells) == 1 or layout.separator == ","):
        warn(f"{question} It is taken as data.")


def text_columns(data: list[Line], model: Line, layout: Layout) -> list[Text]:
    """The cells of lines that are as wide as `model`."""
    width, word = len(model.cells), layout.word
    if width > MAX_COLUMNS or width * len(data) > MAX_CELLS:
        raise ValueError(f"{width:,} columns are too many. Give a row for each entry.")
    for line in data:
        # Between spaces an empty cell leaves no trace, and would shift the others.
        if len(line.cells) > width or (len(line.cells) < width and layout.separator is None):
            raise ValueError(
                f"{word} {line.number} has {len(line.cells)} cells, but {word.lower()} "
                f"{model.number} has {width}. Give every column a name and every row one value "
                "for each; start a remark with #."
            )
    return [
        Text.of([ln.cells[i] if i < len(ln.cells) else "" for ln in data]) for i in range(width)
    ]


def tabulate(layout: Layout, header: bool | None, known: Callable[[str], bool]) -> Table:
    """The table in some lines. `known` recognises a column's name."""
    if not layout.lines:
        raise ValueError("It holds no data.")
    usual = sample(layout.lines)
    tally = Counter(i for line in usual for i, cell in enumerate(line.cells) if is_value(cell))
    places = [i for i, seen in tally.items() if 2 * seen >= len(usual)]
    if header is None:
        names, data = _find_header(layout, known, places)
    else:
        names, data = (layout.lines[0], layout.lines[1:]) if header else (None, layout.lines)
        if names and _lacks_row_names(names, data, layout):
            names = Line(names.number, ["", *names.cells])
    if names and data:
        for line in layout.comments:
            if names.number < line.number < data[0].number and _is_units(line, places):
                if len(line.cells) == len(names.cells):
                    names = _with_units(names, line)
                    break
        # Where there are only names, "h" or "s" is a state.
        while data and _is_units(data[0], places or [0] * (not data[0].cells[0].isalnum())):
            names, data = _with_units(names, data[0]), data[1:]
    if not data:
        raise ValueError("It holds no rows of data.")
    if header is None and names is None:
        _check_first_row(data, layout)
    columns = text_columns(data, names or data[0], layout)
    return Table(
        names.cells if names else [""] * len(columns),
        [[column] for column in columns],
        [[line.number for line in data]],
        layout.word,
        names.number if names else None,
        layout.separator,
    )
