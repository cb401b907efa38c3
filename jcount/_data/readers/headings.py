"""What the name of a column means."""

import re
import unicodedata
from typing import NamedTuple

from .units import period, seconds

_ROLES = {
    "time": "t ts time timestamp date datetime eventtime spiketime arrivaltime timetag window "
    "windowlength",
    "state": "state level",
    "value": "value copies",
    "dwell": "dwell dwelltime duration",
    "wait": "wait waitingtime interval isi",
    "count": "count",
    "total": "total cumulative cumulativecount totalcount",
    "weight": "weight",
    "counter": "counter channel detector",
    "record": "record run trial replicate subject segment sweep",
    "index": "index idx rowname row id no nr # unnamed:0",
    "note": "note comment remark",
}
ROLES = {w + s: role for role, words in _ROLES.items() for w in words.split() for s in ("", "s")}
_NAMED = {
    **dict.fromkeys(("mean", "average", "avg"), "mean"),
    **dict.fromkeys(("variance", "var"), "variance"),
    **dict.fromkeys(("fano", "fanofactor"), "fano"),
    "current": "current",
    "noise": "noise",
}
_KINDS = {
    **dict.fromkeys(("c", "k", "kappa", "κ", "cumulant"), "cumulant"),
    **dict.fromkeys(("m", "moment"), "moment"),
    "centralmoment": "central_moment",
    "factorialmoment": "factorial_moment",
    "factorialcumulant": "factorial_cumulant",
}
_ERROR = "stderror|stderr|errors|error|err|sem|se|uncertainty|unc"
_BRACKETED = re.compile(r"(.*?)\s*[(\[{（［](.*)[)\]}）］]")
_SUFFIXED = re.compile(r"(.*?)(?:^|[ _]in[ _]|[\s_/,.]+|(?<=\d))([^\W\d_]+)")
_CAMEL_CASE = re.compile(r"(?<=[a-z]{3})(?:In)?([A-Z][a-z]+)$")
_DATED = re.compile(r"(?<![a-z])(?i:date|datum)|Date")
MAX_NAME = 200


class Heading(NamedTuple):
    """A column's role: a value of `ROLES`, "statistic", "error", or "" if it is unknown."""

    role: str
    unit: str = ""
    counter: str | None = None
    kind: str = "cumulant"
    key: int | str = 0
    dated: bool = False  # the name says that any numbers in it stand for dates


def split_unit(name: str) -> tuple[str, str]:
    """The two parts of "t [ms]", "t/ms", "t_ms", "timeMs" or "t in ms". The unit may be empty."""
    name = name[:MAX_NAME].strip()
    if found := _BRACKETED.fullmatch(name):
        return found[1], found[2].strip().removeprefix("in ")
    found = _SUFFIXED.fullmatch(_CAMEL_CASE.sub(lambda last: f"_{last[1].lower()}", name))
    # A last word "d" or "H" is more often a label than a unit.
    if found and (seconds(found[2]) or period(found[2])) and found[2] not in ("d", "D", "H"):
        return found[1], found[2]
    return name, ""


def bare(name: str) -> str:
    """`name` without its unit, letter case, spaces and underscores."""
    stem = unicodedata.normalize("NFKC", split_unit(name)[0] or name[:MAX_NAME])
    return re.sub(r"[\s_.,\-]", "", stem).casefold()


def read_heading(name: str) -> Heading:
    """The meaning of a heading such as "Time [s]", "hours", "c3_err" or "left:mean"."""
    (stem, unit), dated = split_unit(name), bool(_DATED.search(name))
    if bare(name) in ROLES:
        return Heading(ROLES[bare(name)], unit, dated=dated)
    if not stem:
        return Heading("time" if seconds(unit) and len(unit) > 1 else "", unit)
    counter, _, rest = stem.rpartition(":")
    word = bare(rest)
    stem = word if word in _NAMED else re.sub(f"^(?:{_ERROR})|(?:{_ERROR})$", "", word, count=1)
    role = "statistic" if stem == word else "error"
    if re.fullmatch(_ERROR, bare(unit)):
        role, unit = "error", ""
    if stem in _NAMED:
        return Heading(role, unit, counter.strip() or None, key=_NAMED[stem])
    parts = re.fullmatch(r"(\D+)([1-9]\d?)", stem)
    if parts and parts[1] in _KINDS:
        return Heading(role, unit, counter.strip() or None, _KINDS[parts[1]], int(parts[2]))
    return Heading("", unit, dated=dated)
