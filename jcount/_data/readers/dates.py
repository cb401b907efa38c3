"""Dates as people and spreadsheets write them."""

import re
from collections.abc import Sequence

import numpy as np

from ..._extras import pd

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY, _YEAR = r"\d\d?(?:st|nd|rd|th)?", r"(?:\d{4}|\d\d)"
DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
    rf"(?P<day>\d{{4}}[-/.年](?:\d\d?|{_MONTH})[-/.月]\d\d?日?|\d\d?[-/.]\d\d?[-/.]{_YEAR}"
    rf"|{_DAY}\.?[-/ ]?{_MONTH},?[-/ ]?{_YEAR}|{_MONTH}[- ]{_DAY},?[- ]{_YEAR})"
    r"(?:(?:T|,? +)(?P<clock>\d\d?:\d\d[\d:.]*(?:\s?[ap]m)?) ?(?P<zone>Z|UTC|[+-]\d\d:?\d*)?)?",
    re.I,
)
SERIAL = 20_000, 80_000  # a spreadsheet's numbers for 1954 to 2119, which no year is mistaken for
RECENT = 36_526, 54_789  # those for 2000 to 2050, among which few other clocks stay
_COMPACT = 1900_01_01, 2100_01_01
_FORMATS = {
    "ymd": ("%Y %m %d", "%Y %b %d", "%y %m %d"),
    "dmy": ("%d %m %Y", "%d %m %y", "%d %b %Y", "%d %b %y"),
    "mdy": ("%m %d %Y", "%m %d %y", "%b %d %Y", "%b %d %y"),
}


def within(values: np.ndarray, limits: tuple[int, int]) -> bool:
    """Whether all `values` lie between the two `limits`."""
    return bool(limits[0] <= values.min() and values.max() <= limits[1])


def of_numbers(values: np.ndarray) -> "pd.DatetimeIndex | None":
    """The dates that numbers such as 45304.5 or 20240113 stand for, or None."""
    if within(values, SERIAL):  # a spreadsheet keeps no more than milliseconds
        return pd.to_datetime(values.astype(float), unit="D", origin="1899-12-30").round("ms")
    if within(values, _COMPACT) and not (values % 1).any():
        return pd.to_datetime(values.astype(int).astype(str), format="%Y%m%d", errors="coerce")
    return None


def of_text(cells: Sequence[re.Match[str]], stated: str) -> "pd.DatetimeIndex":
    """The dates that `DATE` matched, all in one order, which a unit such as dd/mm/yy may state."""
    days = list(dict.fromkeys(cell["day"] for cell in cells))
    fields = [" ".join(re.findall(rf"\d+|(?={_MONTH})...", day, re.I)) for day in days]
    order = "".join(dict.fromkeys(re.findall("[ymd]", stated.lower())))
    if order not in _FORMATS and re.match(r"\d\d?\.", days[0]):
        order = "dmy"  # no country writes the month first with points
    readings = []
    for formats in [_FORMATS[order]] if order in _FORMATS else _FORMATS.values():
        each = [pd.Series(pd.to_datetime(fields, format=f, errors="coerce")) for f in formats]
        readings.append(pd.concat(each).groupby(level=0).first())
    best = max(readings, key=pd.Series.count)
    if any(other.notna().all() and (other != best).any() for other in readings):
        raise ValueError(
            "could be in more than one order of day, month and year. Write dates like 2024-01-31, "
            "or state the order in the heading or in `columns`, as 'date [dmy]' or 'date [mdy]'"
        )
    plain = dict(zip(days, best.dt.strftime("%Y-%m-%d").fillna("?"), strict=True))
    texts = [f"{plain[c['day']]} {c['clock'] or '00:00'}{c['zone'] or ''}" for c in cells]
    texts = [text.replace("UTC", "Z") for text in texts]
    return pd.to_datetime(texts, format="mixed", utc=bool(cells[0]["zone"]), errors="coerce")
