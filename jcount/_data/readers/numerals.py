"""Numbers as people write them."""

import re
from collections.abc import Iterable

from .dates import DATE

GROUPED_ALIKE = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234: one and a bit, or a thousand?
PRINTED = 1e-3  # the relative error of a time that was printed to about four digits
TRUTH = {"false": 0, "true": 1}
_PLAIN = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.I | re.A)
_LOOSE = re.compile(r"[+\-−–]?(?:[.,]?\d[\d.,'’\s]*(?:[ed][+\-−–]?\d+)?|inf(?:inity)?|∞)", re.I)
_SPELLING = str.maketrans({"−": "-", "–": "-", "∞": "inf", "’": "'", "d": "e", "D": "e"})
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([\s'.,])\d{3}(?:\2\d{3})*)([.,]\d*)?")


def is_numeral(cell: str) -> bool:
    """Whether `cell` is a number under some convention."""
    return _LOOSE.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Whether `cell` is a number, a date or a truth value, and so no column's name."""
    return is_numeral(cell) or bool(DATE.fullmatch(cell)) or cell.lower() in TRUTH


def decimal_mark(columns: Iterable[list[str]], separator: str | None) -> str | None:
    """The mark that the cells show to be decimal, or None if it may separate thousands."""
    doubtful = False
    for cells in columns:
        marked = [cell for cell in cells if ("." in cell or "," in cell) and is_numeral(cell)]
        for cell in marked:
            last = max(".,", key=cell.rfind)
            if cell.count(last) == 1 and not GROUPED_ALIKE.fullmatch(cell):
                return last
        # Numbers printed to three places are common. They are doubted only beside bare integers,
        # or where semicolons point to a country that groups digits by points.
        mixed = separator == ";" or (separator != "," and len(marked) < len(cells))
        doubtful |= any(mixed or "," in cell for cell in marked)
    return None if doubtful else "."


def parse(cell: str, mark: str | None, groups: bool) -> float:
    """The number in `cell`. With `groups`, the other of point and comma may separate thousands."""
    if cell.isascii() and cell.isdigit() and len(cell) < 20 and int(cell) < 2**63:
        return int(cell)  # a time stamp may have more digits than a float
    if (mark == "." or "." not in cell) and _PLAIN.fullmatch(cell):
        return float(cell)
    if cell.lower() in TRUTH:
        return TRUTH[cell.lower()]
    if re.match(r"\d+([/.-])\d\d?\1\d\d?\b|\d+([/.-])\d\d?\2\d{4}|\d+:\d\d", cell):
        raise ValueError("is not a number. Write a column of dates like 2024-01-31T12:00:00")
    if not is_numeral(cell):
        raise ValueError("is not a number" if cell else "is empty")
    text = cell.translate(_SPELLING)
    grouped = _GROUPED.fullmatch(text)
    if grouped and grouped[2] != mark and (groups or grouped[2] not in ".," or grouped[3]):
        text = grouped[1].replace(grouped[2], "") + (grouped[3] or "")
    if any(other in text for other in ".," if other != mark):
        if mark is None:
            raise ValueError("could hold decimals or thousands. Give decimal='.' or decimal=','")
        hint = "" if groups else f". If it marks thousands, give decimal={mark!r}"
        raise ValueError(f"does not use the decimal mark {mark!r} of the rest{hint}")
    if not _PLAIN.fullmatch(text := text.replace(",", ".")):
        raise ValueError("is not a number")
    return float(text)
