"""Units of time and of rate, and the conversions between them."""

import re
from fractions import Fraction
from unicodedata import normalize

import numpy as np

from ..moments.rows import number

_SPELLINGS = {
    "ps psec picosecond": Fraction(1, 10**12),
    "ns nsec nanosecond": Fraction(1, 10**9),
    "us μs usec μsec microsecond": Fraction(1, 10**6),
    "ms msec millisecond": Fraction(1, 1000),
    "s sec second": Fraction(1),
    "min minute": Fraction(60),
    "h hr hour": Fraction(3600),
    "d day": Fraction(86_400),
    "wk week": Fraction(604_800),
    "yr year": Fraction(31_557_600),  # 365.25 days
}
_SECONDS = {
    word + plural: length
    for words, length in _SPELLINGS.items()
    for word in words.split()
    for plural in ("", "s" * (len(word) > 2 or word in ("hr", "yr")))
}
# The lower-case "mhz" is left out, because it is typed for both millihertz and megahertz.
_HERTZ = {"mHz": Fraction(1000), "MHz": _SECONDS["us"], "MHZ": _SECONDS["us"]}
_HERTZ_IN_ANY_CASE = {"hz": "s", "cps": "s", "khz": "ms", "kcps": "ms", "ghz": "ns"}
COUNTED = r"1|e|#|-|(?:count|event|photon|spike|molecule|electron|cop(?:y|ie))s?"
_PER = re.compile(rf"(?:(?:{COUNTED})\^?2?)?\s*(?:(?:/|per )\s*(\w+)|(\w+?)\^?\(?[-−]1\)?)", re.I)


def seconds(unit: str) -> Fraction | None:
    """The length of a unit of time such as "ms", or None if it is not one."""
    return _SECONDS.get(normalize("NFKC", unit).casefold())


def period(unit: str) -> Fraction | None:
    """The seconds in which a rate such as "kHz" or "counts/min" counts, or None."""
    found = _PER.fullmatch(normalize("NFKC", unit))
    if found:
        return seconds(found[1] or found[2])
    return _HERTZ.get(unit) or seconds(_HERTZ_IN_ANY_CASE.get(unit.lower(), ""))


def scaled(values: np.ndarray, factor: Fraction) -> np.ndarray:
    """`values` × `factor`, rounded once where the factor or its inverse is whole."""
    if factor == 1:
        return values
    return np.asarray(values, float) * float(factor.numerator) / float(factor.denominator)


class Clock:
    """The unit of a result's times: the one asked for, or else the first that is stated."""

    def __init__(self, unit: str | None, sample_rate: float | None) -> None:
        if unit is not None and not (isinstance(unit, str) and unit.strip()):
            raise ValueError(f"`time_unit` is {unit!r:.80}. Give a name such as 's' or 'ms'.")
        self.unit, self.asked, self.tick = unit, unit is not None, None
        if sample_rate is not None:
            if (hertz := number(sample_rate, "`sample_rate`")) <= 0:
                raise ValueError(f"`sample_rate` is {sample_rate}. Give a positive rate in Hz.")
            self.unit, self.tick = unit or "s", 1 / Fraction(hertz)

    @property
    def step(self) -> float | None:
        """The time from one sample to the next, or None without a sample rate."""
        return None if self.tick is None else float(self.convert(1, "", "A sample"))

    def factor(self, length: Fraction | None, stated: str, what: str) -> Fraction:
        """How many of the result's units make `length` seconds, which `stated` stands for."""
        own = seconds(self.unit or "")
        if length is None or own is None:
            raise ValueError(
                f"{what} has the unit {stated!r}, which cannot be converted to {self.unit!r}. "
                "Known are ps, ns, us, ms, s, min, h, days, weeks and years, rates such as kHz and "
                "1/ms, and samples at a `sample_rate`."
            )
        return length / own

    def ratio(self, stated: str, what: str) -> Fraction:
        """How many of the result's units make one `stated` unit, which may be empty."""
        if self.tick is not None:
            if seconds(stated):
                raise ValueError(f"{what} is in {stated}, not samples. Leave `sample_rate` out.")
            return self.factor(self.tick, "samples", what)
        self.unit = self.unit or stated or None
        same = stated in ("", self.unit)
        return Fraction(1) if same else self.factor(seconds(stated), stated, what)

    def convert(self, times: np.ndarray | float, stated: str, what: str) -> np.ndarray:
        """Times in the `stated` unit in the unit of the result."""
        return scaled(np.asarray(times), self.ratio(stated, what))
