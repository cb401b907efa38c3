"""A model's arguments as plain data, in the words of a model file, and back."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..jumps import Collapse, Dwell, Entry, Homodyne, Jump, Reaction
from ..levels import Levels
from ..names import unknown
from ..quantum.hamiltonian import Part
from ..species.populations import Populations
from ..terms.change import Change
from ..terms.drives import Multiplied, Piecewise, Pulse, Sampled
from ..terms.log_ratio import LogRatio
from ..terms.reader import Drive

DRIVES: dict[str, type] = {
    "piecewise": Piecewise,
    "pulse": Pulse,
    "sampled": Sampled,
    "log_ratio": LogRatio,
    "multiplied": Multiplied,
    "change": Change,
}
ENTRIES = {"jumps": Jump, "reactions": Reaction, "dwells": Dwell}
COLLAPSES = {"collapses": Collapse, "homodynes": Homodyne}
SETTINGS = ("initial", "period", "breakpoints", "states", "reachable_from")
KEYS = (*ENTRIES, "params", *SETTINGS, "species", "levels")
QUANTUM_KEYS = ("hamiltonian", *COLLAPSES, "params", *SETTINGS[:3], "truncated")
MAX_LEVELS = 64  # of a model in a file, whose matrices are written out whole
MAX_DEPTH = 10
MAX_ENTRIES = 5000


def arguments(description: Mapping[str, Any], typed: bool = True) -> dict[str, Any]:
    """The arguments of `Model` that a description stands for. One that a person `typed` is also
    checked for a setting that has slipped under [params]."""
    _check(description, 0)
    quantum = bool(description.keys() & QUANTUM_KEYS[:3])
    keys, kinds = (QUANTUM_KEYS, COLLAPSES) if quantum else (KEYS, ENTRIES)
    for key in description.keys() - set(keys):
        raise unknown("key", key, keys if quantum else KEYS + QUANTUM_KEYS[:3])
    found = {key: value for key, value in description.items() if key not in kinds}
    if quantum:
        terms = found.setdefault("hamiltonian", [])
        if isinstance(terms, list) and all(isinstance(term, Mapping) for term in terms):
            found["hamiltonian"] = [
                _build(Part, term, f"hamiltonian[{i}]") for i, term in enumerate(terms)
            ]
    params = found.get("params", {})
    if not isinstance(params, Mapping) or any(
        isinstance(x, Mapping) and not x.keys() & DRIVES.keys() for x in params.values()
    ):
        raise ValueError("[params] must hold names with numbers, lists, expressions or drives.")
    if params:
        found["params"] = {k: _value(x, f"the parameter {k!r}", False) for k, x in params.items()}
    for key in params.keys() & {"initial", "breakpoints", "period"} - found.keys() if typed else ():
        if not re.search(rf"\b{key}\b(?!':)", repr(description)):  # no expression reads it
            raise ValueError(f"`{key}` stands under [params]. Set it at the top of the file.")
    if isinstance(found.get("levels"), list):
        found["levels"] = Levels.restore(found["levels"])
    found["jumps"] = []
    for key, kind in kinds.items():
        entries = description.get(key, [])
        if not isinstance(entries, list) or len(entries) > MAX_ENTRIES:
            raise ValueError(
                f"Write each of at most {MAX_ENTRIES:,} {key} under its own [[{key}]]."
            )
        for i, entry in enumerate(entries):
            is_dwell = isinstance(entry, Mapping) and entry.keys() == {"state", "count"}
            is_homodyne = quantum and isinstance(entry, Mapping) and "phase" in entry
            own = Homodyne if is_homodyne else Dwell if is_dwell else kind
            found["jumps"].append(_build(own, entry, f"{key}[{i}]"))
    return found


def _check(value: object, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ValueError(f"It nests more than {MAX_DEPTH} levels deep.")
    if isinstance(value, Mapping | list):
        for inner in value.values() if isinstance(value, Mapping) else value:
            _check(inner, depth + 1)
    elif isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"It holds {value}, where a number or text is needed.")


def _build(kind: type, entry: object, where: str) -> object:
    fields = dataclasses.fields(kind)
    names = [field.name for field in fields]
    if not isinstance(entry, Mapping):
        raise ValueError(f"{where} is {entry!r:.80}. Give a table with {', '.join(names)}.")
    for key in entry.keys() - set(names):
        raise unknown("key", key, names, where)
    for field in fields:
        if field.default is dataclasses.MISSING and field.name not in entry:
            raise ValueError(f"{where} has no `{field.name}`.")
    return kind(**{key: _value(value, where, key == "count") for key, value in entry.items()})


def _value(value: object, where: str, counters: bool) -> object:
    """A table is a drive, such as {pulse = {…}}, or for a count the weights by counter."""
    if not isinstance(value, Mapping):
        return value
    name = next(iter(value), "")
    # A counter may have the name of a drive, and a drive as its weight.
    is_drive = len(value) == 1 and name in DRIVES and isinstance(value[name], Mapping)
    if is_drive and not (counters and value[name].keys() & DRIVES.keys()):
        return _build(DRIVES[name], value[name], f"the {name} of {where}")
    if not counters:
        raise unknown("drive", name, DRIVES, where)
    return {name: _value(weight, where, False) for name, weight in value.items()}


def describe(given: Mapping[str, Any]) -> dict[str, Any] | None:
    """A model's arguments as plain data, or None if they hold a function or a network."""
    try:
        found = {key: _plain(x) for key, x in _with_text_keys(given).items() if x is not None}
    except TypeError:
        return None
    if "hamiltonian" in given:
        return {"collapses": found.pop("jumps"), **found}
    entries = list(zip(found["jumps"], given["jumps"], strict=True))
    lists = {key: [e for e, x in entries if isinstance(x, kind)] for key, kind in ENTRIES.items()}
    return found | {key: part for key, part in lists.items() if part or key != "reactions"}


def for_file(given: Mapping[str, Any]) -> dict[str, Any]:
    """As `describe`, without the defaults, and with an error that names what is not plain data."""

    def plain(value: object, what: str) -> Any:
        try:
            return _plain(value)
        except TypeError as error:
            raise ValueError(
                f"{what} holds {brief(error.args[0])}, which is not a number, an expression or a "
                "drive. Write it as one of those, or keep the model with pickle."
            ) from None

    if isinstance(given.get("states"), Populations):
        raise ValueError("Its reactions have a detector's `bandwidth`. Save them without it.")
    for name, value in given["params"].items():
        if not isinstance(value, str | np.ndarray | np.generic | Drive):
            raise ValueError(f"The parameter {name!r} is a {type(value).__name__}, not numbers.")
    settings = {k: x for k, x in _with_text_keys(given).items() if k != "jumps" and x is not None}
    found = {key: plain(value, f"`{key}`") for key, value in settings.items()}
    entries = given["jumps"]
    # A dwell that comes before a jump stays there, since that orders the counters.
    last = max((i for i, entry in enumerate(entries) if not isinstance(entry, Dwell)), default=-1)
    for i, entry in enumerate(entries):
        key = "dwells" if i > last else "reactions" if "species" in given else "jumps"
        key = "collapses" if "hamiltonian" in given else key
        fields = plain(entry, f"jumps[{i}] ({entry})")
        defaults = [("factor", 1)] + [("count", 0)] * (not isinstance(entry, Dwell | Homodyne))
        found.setdefault(key, []).append(
            {k: x for k, x in fields.items() if (k, x) not in defaults}
        )
    return found


def _with_text_keys(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """The arguments, with a list for initial probabilities that are given by integers."""
    initial = given["initial"]
    if isinstance(initial, Mapping) and not all(isinstance(key, str) for key in initial):
        return {**given, "initial": [initial.get(i, 0) for i in range(len(given["states"]))]}
    return given


def _plain(value: Any) -> Any:
    if isinstance(value, Levels):
        return value.plain()
    if hasattr(value, "toarray") or (isinstance(value, np.ndarray) and value.dtype.kind == "c"):
        if len(value if isinstance(value, np.ndarray) else value.diagonal()) > MAX_LEVELS:
            raise TypeError(f"a matrix of over {MAX_LEVELS} levels")
        dense = value if isinstance(value, np.ndarray) else value.toarray()
        return [[str(x).strip("()") if x.imag else x.real for x in row] for row in dense.tolist()]
    if isinstance(value, (Part, *ENTRIES.values(), *COLLAPSES.values(), *DRIVES.values())):
        fields = {key: _plain(part) for key, part in vars(value).items() if part is not None}
        return next(({n: fields} for n, kind in DRIVES.items() if type(value) is kind), fields)
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(_plain, value))
    if isinstance(value, str | int | float) and not isinstance(value, bool | np.generic):
        return value
    if isinstance(value, bool) or hasattr(value, "dtype"):
        array = np.asarray(value)
        return (array.astype(int) if array.dtype == bool else array).tolist()
    raise TypeError(value)


def brief(value: Any) -> str:
    """A few words for a number, expression, array, drive or function."""
    if isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{k}: {brief(v)}" for k, v in list(value.items())[:6]) + "}"
    if isinstance(value, list | tuple) or len(getattr(value, "shape", ())):
        return f"[{len(value)} values]"
    try:
        return f"{float(value):.6g}"
    except TypeError:
        return getattr(value, "__name__", type(value).__name__)


def summary(entry: Entry) -> tuple[str, str]:
    """The rate and the count of an entry, in a few words."""
    count = brief(entry.count)
    if isinstance(entry, Dwell):
        return "", count
    factor = brief(entry.factor)
    return brief(entry.rate) + f" × {factor}" * (factor != "1"), count * (count != "0")
