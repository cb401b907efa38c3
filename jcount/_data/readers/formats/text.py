"""Text files. Their first lines show the layout, and pandas reads the rest in blocks."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...._extras import pd
from ..dates import DATE
from ..headings import read_heading
from ..numerals import decimal_mark, is_numeral
from ..options import Options
from ..tables import MAX_COLUMNS, Block, Table, Text
from ..units import seconds
from .layout import COMMENT, Layout, Line, sample, tabulate, text_columns

HEAD_LINES = 1000  # enough to get past any titles, and to meet the ways that numbers are written
BLOCK_BYTES = 500_000  # a block with an odd line is split in Python, in under a second
FEW = 100  # a column with no more distinct cells may hold names, where 01 is not 1
MAX_LINE = 100 * MAX_COLUMNS
_ONE_CELL = rf'"[^"]*"|(?i:{DATE.pattern})(?![^\s,;|])'  # even if it holds spaces or commas
_WORDS = re.compile(rf"{_ONE_CELL}|[^ \t]+(?:[ \t]+[(\[][^)\]]{{0,40}}[)\]])?")
_ONE_NUMBER = re.compile(r"\s*[+-]?\d+(?:,\d+)?(?:[eE][+-]?\d+)?\s*")
_TIME_UNIT = re.compile(
    r"\W{0,9}(?:\w+ )?(?:times? (?:are )?in |(?:time_?)?units?\W{1,9})(\w+)\W{0,99}", re.I
)
Numbered = list[tuple[int, str]]
DType = str | type | None


def _separator(texts: list[str], decimal: str | None) -> str | None:
    """The separator of most lines, or None for spaces and for a single column."""
    plain = [re.sub(_ONE_CELL, "x", text).strip(" ") for text in sample(texts)]
    for mark in ";\t|":
        if 2 * sum(mark in text for text in plain) > len(plain):
            return mark
    quoted = any('",' in text or ',"' in text for text in sample(texts))
    spaced = any(re.search(r",\d+ +[+-]?\d|^[+-]?\d+ +[+-]?\d+,\d", text) for text in plain)
    commas = 2 * sum("," in text for text in plain) > len(plain)
    if commas and (quoted or not (spaced or decimal == ",")):
        return ","
    return None


def _split(texts: Numbered, separator: str | None) -> list[Line]:
    if separator is None:
        return [Line.of(n, (w[0].strip('"') for w in _WORDS.finditer(text))) for n, text in texts]
    lines, done = [], 0
    reader = csv.reader((t + "\n" for _, t in texts), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            # A quoted cell may hold a line break, but must not swallow rows of data.
            for _, text in texts[done + 1 : reader.line_num]:
                if sum(is_numeral(c.strip()) for c in text.split('"')[0].split(separator)):
                    raise csv.Error("a quotation mark is not closed")
            lines.append(Line.of(texts[done][0], cells))
            done = reader.line_num
    except csv.Error as error:
        raise ValueError(f"Line {texts[done][0]} cannot be split into cells: {error}.") from None
    return [line for line in lines if line.cells]


def _lone_commas(texts: Numbered, decimal: str | None) -> bool:
    """Whether lines such as 12,5 are one number each. Only the header can tell."""
    if decimal or not all(_ONE_NUMBER.fullmatch(text) for _, text in sample(texts)):
        return False
    first = next(i for i, (_, text) in enumerate(texts) if _ONE_NUMBER.fullmatch(text))
    names = _split(texts[first - 1 : first], ",")[0].cells if first else []
    if len(names) == 2 and not seconds(names[1]):
        return False
    if first > 1 and "," in texts[first - 1][1] and "," in texts[first - 2][1]:
        return False  # two names above two units
    if len(names) == 1 and read_heading(names[0]).role:
        return True
    number, text = next(pair for pair in sample(texts) if "," in pair[1])
    raise ValueError(
        f"Line {number}: {text.strip()!r} is one number with a decimal comma, or two numbers. "
        "Give decimal=',' for the first, or decimal='.' for the second."
    )


def _filled(lines: list[str], first: int) -> Numbered:
    """The lines that hold data, with their numbers and without their remarks."""
    return [
        # In a single column, pandas writes a missing value as two quotation marks.
        (number, "NaN" if text == '""' else text if '"' in text else text.partition(" # ")[0])
        for number, text in enumerate(lines, first)
        if text.strip(' \t,;|"\xa0') or text.strip() in ('"', '""')
        if text[0].isdigit() or not COMMENT.match(text)
    ]


def _layout(lines: list[str], first: int, how: Options, word: str) -> Layout:
    decimal, second = how.decimal, "2" in map(str, how.asked)
    declared = re.fullmatch(r'"?sep=([,;|\t])"?[,;\s]*', lines[0], re.I)
    texts = _filled(lines, first)[bool(declared) :]
    if any(len(text) > MAX_LINE for _, text in texts):
        raise ValueError(
            f"A line is longer than {MAX_LINE:,} characters. Give a row for each entry."
        )
    separator = declared[1] if declared else _separator([text for _, text in texts], decimal)
    if separator == "," and not (declared or second) and _lone_commas(texts, decimal):
        separator = None
    split = _split(texts, separator)
    if separator is None and all(len(line.cells) == 1 for line in sample(split)):
        # Above a single column, a name with spaces in it is still one name.
        split = [
            line if len(line.cells) == 1 else Line(number, [text.strip(' \t,;"')])
            for line, (number, text) in zip(split, texts, strict=True)
        ]
    # A header written as a comment may be spaced or have commas, whatever separates the data.
    comments = []
    for number, text in enumerate(lines[:HEAD_LINES], first):
        if found := COMMENT.match(text):
            note = text[found.end() :][:10_000].replace('"', "")
            note = re.sub(r"^\s*(?:units?|columns?)\s*[:=]", "", note, flags=re.I)
            comments.append(Line.of(number, [note]))
            for mark in (None, ",", separator):
                comments += _split([(number, note)], mark)
    quoted = all(text.startswith('"') for _, text in texts)
    return Layout(split, comments, separator, word, quoted)


def _by_pandas(
    block: bytes, rows: int, layout: Layout, types: list[DType], mark: str
) -> Sequence[Block] | None:
    """The columns of a block, or None if it is not `rows` plain rows."""
    spaces = r"\s+" if b" " in block or b"\t" in block else "\t"  # a fixed separator is faster
    try:
        frame = pd.read_csv(
            io.BytesIO(block),
            sep=layout.separator or spaces,
            header=None,
            dtype={i: kind for i, kind in enumerate(types) if kind},
            decimal=mark,
            na_filter=False,
            skipinitialspace=layout.separator is not None,
            low_memory=False,
            # Before version 3.1, pandas drops digits unless it is told not to.
            **{"float_precision": "round_trip"} if pd.__version__ < "3.1" else {},
        )
    except ValueError:
        return None
    found = [c.to_numpy() if c.dtype.kind in "iuf" else Text.of(c) for _, c in frame.items()]
    while len(found) > len(types) and type(found[-1]) is Text and found[-1].distinct == [""]:
        found.pop()
    gaps = [type(column) is Text and "" in column.distinct for column in found]
    plain = not (all(gaps) if layout.separator else any(gaps))
    return found if plain and (len(frame), len(found)) == (rows, len(types)) else None


def _type(cells: list[str], settled: bool) -> DType:
    """How pandas is to read a column that begins with `cells`. With None it reads numbers."""
    if not any(map(is_numeral, cells)):
        return "category" if len(cells) <= FEW else object
    padded = len({len(cell) for cell in cells}) == 1 and len(cells[0]) > 1 and cells[0].isdigit()
    named = (padded and len(cells) <= FEW) or any(re.match(r"0\d", cell) for cell in cells)
    return None if settled and all(map(is_numeral, cells)) and not named else object


def _read_rest(table: Table, data: bytes, start: int, first: int, layout: Layout) -> None:
    """Add the lines from byte `start` on, whose numbers begin at `first`."""
    head = [cells.distinct for cells, *_ in table.columns if type(cells) is Text]
    mark = table.decimal or decimal_mark(head, layout.separator)
    marked = any(re.search("[.,]", cell) and is_numeral(cell) for cells in head for cell in cells)
    # Where the first lines leave the decimal mark open, numbers stay text until it is known.
    settled = mark not in (None, layout.separator)
    whole = not (marked or table.decimal or layout.separator == ",")
    usual, doubtful = ([_type(cells, known) for cells in head] for known in (settled, False))
    mark = mark if settled and mark else "."
    model = Line(table.header_line or table.lines[0][0], table.names)
    while start < len(data):
        end = data.find(b"\n", start + BLOCK_BYTES) + 1 or len(data)
        block = data[start:end]
        lines: Any = range(first, first + block.count(b"\n") + (not block.endswith(b"\n")))
        start, first, found = end, lines.stop, None
        types = doubtful if whole and b"." in block else usual
        if not (b"#" in block or b"%" in block or b"/" in block):
            found = _by_pandas(block, len(lines), layout, types, mark)
        if found is None:
            texts = _filled(block.decode().split("\n"), lines.start)
            lines, block = [n for n, _ in texts], "\n".join([t for _, t in texts]).encode()
            found = _by_pandas(block, len(lines), layout, types, mark)
        if found is None:
            split = _split(texts, layout.separator)
            lines, found = [line.number for line in split], text_columns(split, model, layout)
        if lines:
            table.lines.append(lines if type(lines) is range else np.array(lines))
            for column, cells in zip(table.columns, found, strict=True):
                column.append(cells)


def _head(data: bytes) -> tuple[list[str], int]:
    """The first lines, which hold `HEAD_LINES` of data if there are so many, and their end."""
    lines, filled, stream = [], 0, io.BytesIO(data)
    for line in stream:
        lines.append(line.decode().removesuffix("\n"))
        filled += len(_filled(lines[-1:], 0))
        if filled == HEAD_LINES or (filled > 20 and stream.tell() > 10 * BLOCK_BYTES):
            break
        if len(lines) - filled > 1000 * HEAD_LINES:
            raise ValueError("It begins with over a million blank lines or comments. Remove them.")
    return lines or [""], stream.tell()


def _as_column(lines: list[str], decimal: str | None) -> tuple[bytes, int] | None:
    """Entries that stand in one row, each on a line of its own, and the first line's number."""
    texts = _filled(lines, 1)
    if not 1 <= len(texts) <= 3:
        return None
    number, row = texts[-1][0], texts[-1][1].strip(" []")
    mark = _separator([row[:1000]], decimal)
    *titles, width = (len(re.split(re.escape(mark or " "), t[:1000].strip())) for _, t in texts)
    if width < max(4, 2 * max(titles, default=0)) or (mark is None and DATE.match(row)):
        return None
    return "\n".join([*lines[: number - 1], row.replace(mark or " ", "\n")]).encode(), 2 - number


def read_text(data: bytes, how: Options) -> Table:
    """The table in a text."""
    (lines, end), first, word = _head(data), 1, "Line"
    if how.flat and (column := _as_column(lines, how.decimal)):
        (data, first), word = column, "Entry"
        lines, end = _head(data)
    layout = _layout(lines, first, how, word)
    table = tabulate(layout, how.header, how.knows)
    table.decimal = how.decimal
    for found in map(_TIME_UNIT.fullmatch, lines[: table.lines[0][0] - first]):
        table.titled_unit = found[1] if found and seconds(found[1]) else table.titled_unit
    _read_rest(table, data, end, first + len(lines), layout)
    return table


def read_dwt(data: bytes) -> Table:
    """A QuB file: rows of a class and a dwell in ms, with a line above each segment."""
    starts, line, done = [], 1, 0
    segments = list(re.finditer(rb"Segment:.*", data))
    for found in segments:
        line, done = line + data.count(b"\n", done, found.start()), found.start()
        starts.append(line)
    # Two files may be joined, so a segment is known by its place and not by its number.
    rows = re.sub(rb"Segment:.*", b"", data).replace(b"\t", b" ")
    table = read_text(rows, Options(header=False, decimal="."))
    if len(table.names) != 2:
        raise ValueError("A .dwt file has two numbers in each row: a class and a dwell in ms.")
    names, columns = ["level", "dwell [ms]"], table.columns
    if segments:
        names.append("segment")
        columns.append([np.searchsorted(starts, lines) for lines in table.lines])
    return Table(names, columns, table.lines, "Line", decimal=".", unfinished=True)
