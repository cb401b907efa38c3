"""Telling the cells, the header and the data of a text file or sheet apart."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

from .headings import TIME_UNIT, read_heading
from .numerals import is_numeral

# A spreadsheet's #N/A or ##### is a missing value, not a comment.
_FAILED = r"#(?:N/A|NV|[A-Z/0]+[!?]|##+\s*[,;\t]\s*[-\d])"
_COMMENT = re.compile(rf"\s*\"?(?!{_FAILED})(?:#+|%+|//)")
_MISSING = re.compile(rf"nan|n/?a|null|none|missing|[-?]|{_FAILED}|=.*", re.I)
_WORDS = re.compile(r'"[^"]*"|[^ \t]+(?:[ \t]+[(\[][^)\]]{0,40}[)\]])?')
_ONE_NUMBER = re.compile(r"\s*[+-]?\d+(?:,\d+)?(?:[eE][+-]?\d+)?\s*")


class Line(NamedTuple):
    """The cells of one line, without empty ones at its end."""

    number: int
    cells: list[str]


class Layout(NamedTuple):
    """Lines that may hold data, comment lines near the top, and what separated the cells."""

    lines: list[Line]
    comments: list[Line]
    separator: str | None = None


def _line(number: int, cells: Iterable[str]) -> Line:
    trimmed = [cell.strip() for cell in cells]
    while trimmed and not trimmed[-1]:
        trimmed.pop()
    return Line(number, trimmed)


def _sample(items: list) -> list:
    """Some items from the later half, which titles and headers do not reach."""
    later = items[len(items) // 2 :]
    return later[:: max(1, len(later) // 200)]


def _separator(texts: list[str], decimal: str | None) -> str | None:
    """The separator of most lines, or None for spaces and for a single column."""
    sample = [re.sub(r'"[^"]*"', "x", text).strip(" ") for text in _sample(texts)]
    for mark in ";\t|":
        if 2 * sum(mark in text for text in sample) > len(sample):
            return mark
    quoted = any('"' in text for text in _sample(texts))
    spaced = any(re.search(r",\d+ +[+-]?\d|^[+-]?\d+ +[+-]?\d+,\d", text) for text in sample)
    commas = 2 * sum("," in text for text in sample) > len(sample)
    if commas and (quoted or not (spaced or decimal == ",")):
        return ","
    return None


def _split(texts: list[tuple[int, str]], separator: str | None) -> list[Line]:
    if separator is None:
        return [_line(n, (w.strip('"') for w in _WORDS.findall(text))) for n, text in texts]
    lines, done = [], 0
    reader = csv.reader((t + "\n" for _, t in texts), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            # A quoted cell may hold a line break, but must not swallow rows of data.
            for _, text in texts[done + 1 : reader.line_num]:
                if sum(is_numeral(c.strip()) for c in text.split('"')[0].split(separator)):
                    raise csv.Error("a quotation mark is not closed")
            lines.append(_line(texts[done][0], cells))
            done = reader.line_num
    except csv.Error as error:
        raise ValueError(f"Line {texts[done][0]} cannot be split into cells: {error}.") from None
    return lines


def _lone_commas(texts: list[tuple[int, str]], decimal: str | None) -> bool:
    """Whether lines such as 12,5 are one number each. Only the header can tell."""
    if decimal or not all(_ONE_NUMBER.fullmatch(text) for _, text in _sample(texts)):
        return False
    first = next(i for i, (_, text) in enumerate(texts) if _ONE_NUMBER.fullmatch(text))
    names = _split(texts[first - 1 : first], ",")[0].cells if first else []
    if len(names) == 2 and not TIME_UNIT.fullmatch(names[1]):
        return False
    if len(names) == 1 and read_heading(names[0]).role:
        return True
    number, text = next(pair for pair in _sample(texts) if "," in pair[1])
    raise ValueError(
        f"Line {number}: {text.strip()!r} is one number with a decimal comma, or two numbers. "
        "Give decimal=',' for the first, or decimal='.' for the second."
    )


def of_text(text_lines: list[str], decimal: str | None) -> Layout:
    """Split the lines of a text file into cells."""
    texts, notes, declared = [], [], None
    for number, text in enumerate(text_lines, 1):
        if number == 1 and (found := re.fullmatch(r'"?sep=([,;|\t])"?[,;\s]*', text, re.I)):
            declared = found[1]
        elif found := _COMMENT.match(text):
            notes.append((number, text[found.end() :].replace('"', "")))
        elif text.strip():
            texts.append((number, text if '"' in text else text.partition(" # ")[0]))
    filled = [pair for pair in texts if pair[1].strip(' \t,;|"')]
    if not filled:
        raise ValueError("It holds no data.")
    separator = declared or _separator([text for _, text in filled], decimal)
    if separator == "," and not declared and _lone_commas(filled, decimal):
        separator = None
    lines = _split(texts if separator else filled, separator)
    if separator is None:
        lines = _single_column(lines, filled)
    # A header written as a comment is often spaced, whatever separates the data.
    comments = [
        line
        for note in notes[:1000]
        for mark in (separator, None)
        for line in _split([(note[0], note[1][:10_000])], mark)
    ]
    return Layout([line for line in lines if line.cells], comments, separator)


def _single_column(lines: list[Line], texts: list[tuple[int, str]]) -> list[Line]:
    """Above a single column, a name with spaces in it is still one name."""
    if any(len(line.cells) > 1 for line in _sample(lines)):
        return lines
    return [
        line if len(line.cells) == 1 else Line(number, [text.strip(' \t,;"')])
        for line, (number, text) in zip(lines, texts, strict=True)
    ]


def of_sheet(rows: list[list[str]]) -> Layout:
    """The filled rows of a worksheet."""
    lines, comments = [], []
    for line in (_line(number, row) for number, row in enumerate(rows, 1) if any(row)):
        found = _COMMENT.match(line.cells[0])
        if found:
            comments.append(_line(line.number, [line.cells[0][found.end() :], *line.cells[1:]]))
        else:
            lines.append(line)
    if not lines:
        raise ValueError("It holds no data.")
    return Layout(lines, comments, "\t")


def _mistyped(cell: str) -> bool:
    """Whether a cell is a number, a gap, or a number with a slip such as O.5. c3 is a name."""
    if is_numeral(cell) or _MISSING.fullmatch(cell):
        return True
    slip = re.match(r"\S?[+-]?[.,]?\d", cell) and sum(map(str.isalpha, cell)) <= 2
    return bool(slip) and not re.fullmatch(r"[a-km-np-z]\d\d?", cell, re.I)


def _damaged(line: Line, places: list[int]) -> bool:
    """Whether a line above the data may be a mistyped row, which must not pass for a title."""
    return any(_mistyped(line.cells[i]) for i in places if i < len(line.cells))


def _is_units(line: Line) -> bool:
    pattern = rf"|[(\[].*[)\]]|:?[-=]{{3,}}:?|(?:1/)?(?:{TIME_UNIT.pattern})|counts?|Hz"
    return all(re.fullmatch(pattern, cell, re.I) for cell in line.cells)


def find_header(
    layout: Layout, header: bool | None, known: Callable[[str], bool]
) -> tuple[Line | None, list[Line]]:
    """The line of names, if any, and the lines of data. `known` recognises a column's name."""
    lines = layout.lines
    if header is not None:
        return (lines[0], lines[1:]) if header else (None, lines)
    sample = _sample(lines)
    tally = Counter(i for line in sample for i, cell in enumerate(line.cells) if is_numeral(cell))
    places = [i for i, seen in tally.items() if 2 * seen >= len(sample)]

    def is_data(line: Line) -> bool:
        return all(i < len(line.cells) and is_numeral(line.cells[i]) for i in places)

    def is_header(line: Line) -> bool:
        return any(map(known, line.cells))

    first = next((i for i, line in enumerate(lines) if is_data(line)), len(lines))
    above = lines[: first if places else min(20, len(lines))]
    named = [i for i, line in enumerate(above) if is_header(line) and not _damaged(line, places)]
    width = max(places, default=0) + 1
    named = [i for i in named if len(lines[i].cells) >= width] or named
    if named:
        at = named[-1] if places else named[0]
        names, data = lines[at], lines[at + 1 :]
        while data and _is_units(data[0]):
            names, data = _with_units(names, data[0]), data[1:]
        return names, data
    first = next((i for i, line in enumerate(above) if _damaged(line, places)), first)
    if first and width == 1 and any(map(is_numeral, lines[first - 1].cells[0].split())):
        return None, lines[first - 1 :]  # a row "about 8" cannot be told from a title "Run 8"
    if first and len(lines[first - 1].cells) >= width and first < len(lines):
        if layout.separator or len(lines[first - 1].cells) == len(lines[first].cells):
            return lines[first - 1], lines[first:]
    return _commented_header(layout, lines[first:], is_header), lines[first:]


def _with_units(names: Line, units: Line) -> Line:
    cells = list(names.cells)
    for i, unit in enumerate(units.cells[: len(cells)]):
        if unit.strip("-=:"):
            cells[i] += f" [{unit.strip('()[]')}]"
    return Line(names.number, cells)


def _commented_header(
    layout: Layout, data: list[Line], is_header: Callable[[Line], bool]
) -> Line | None:
    """The names in a comment above the data, as `numpy.savetxt` writes them."""
    for line in reversed(layout.comments if data else []):
        if line.number < data[0].number and len(line.cells) == len(data[0].cells):
            if is_header(line) and not any(map(is_numeral, line.cells)):
                return line
    return None
