"""What the name of a column means."""

import re
import unicodedata
from typing import NamedTuple

_ROLES = {
    "time": "t ts time times timestamp timestamps date dates eventtime eventtimes spiketime "
    "spiketimes arrivaltime arrivaltimes window windows windowlength",
    "state": "state states level",
    "dwell": "dwell dwells dwelltime dwelltimes duration durations",
    "weight": "weight weights",
    "counter": "counter channel detector",
    "index": "index idx rownames row id no nr # run trial unnamed:0",
    "note": "note notes comment comments remark remarks",
}
ROLES = {word: role for role, words in _ROLES.items() for word in words.split()}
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
_UNIT = re.compile(r"\s*(?:[(\[{](.*)[)\]}]|/\s*([mµμunpk]?s|sec|min|h))$")
TIME_UNIT = re.compile(r"[mµμunp]?s|[mu]?sec|seconds|min|h|years?", re.I)


class Heading(NamedTuple):
    """A column's role: a value of `ROLES`, "value", "error", or "" if it is unknown."""

    role: str
    unit: str = ""
    counter: str | None = None
    kind: str = "cumulant"
    key: int | str = 0


def bare(name: str) -> str:
    """`name` without its unit, letter case, spaces and underscores."""
    name = _UNIT.sub("", unicodedata.normalize("NFKC", name).strip())
    return re.sub(r"[\s_.\-]", "", name).casefold()


def read_heading(name: str) -> Heading:
    """The meaning of a heading such as "Time [s]", "c3_err" or "left:mean"."""
    if len(name) > 200:
        return Heading("")
    found = _UNIT.search(name)
    unit, word = (found[1] or found[2] or "").strip() if found else "", bare(name)
    if word in ROLES:
        return Heading(ROLES[word], unit)
    stem, _, suffix = name.rpartition("_")
    if TIME_UNIT.fullmatch(suffix) and ROLES.get(bare(stem)) in ("time", "dwell"):
        return Heading(ROLES[bare(stem)], suffix)
    counter, _, rest = _UNIT.sub("", name).rpartition(":")
    word = bare(rest)
    stem = re.sub(f"^(?:{_ERROR})|(?:{_ERROR})$", "", word, count=1)
    role = "value" if stem == word else "error"
    if re.fullmatch(_ERROR, bare(unit)):
        role, unit = "error", ""
    if stem in _NAMED:
        return Heading(role, unit, counter.strip() or None, key=_NAMED[stem])
    parts = re.fullmatch(r"(\D+)([1-9]\d?)", stem)
    if parts and parts[1] in _KINDS:
        return Heading(role, unit, counter.strip() or None, _KINDS[parts[1]], int(parts[2]))
    return Heading("")
