"""A model's arguments as plain data, in the words of a model file, and back."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..jumps import Dwell, Jump, Reaction
from ..levels import Levels
from ..names import unknown
from ..terms.drives import Multiplied, Piecewise, Pulse, Sampled
from ..terms.log_ratio import LogRatio

DRIVES: dict[str, Any] = {
    "piecewise": Piecewise,
    "pulse": Pulse,
    "sampled": Sampled,
    "log_ratio": LogRatio,
    "multiplied": Multiplied,
}
ENTRIES = {"jumps": Jump, "reactions": Reaction, "dwells": Dwell}
SETTINGS = ("initial", "period", "breakpoints", "states", "reachable_from")
KEYS = (*ENTRIES, "params", *SETTINGS, "species", "levels")
MAX_DEPTH = 10
MAX_ENTRIES = 5000


def arguments(description: Mapping[str, Any], typed: bool = True) -> dict[str, Any]:
    """The arguments of `Model` that a description stands for. One that a person `typed` is also
    checked for a setting that has slipped under [params]."""
    _check(description, 0)
    for key in description.keys() - set(KEYS):
        raise unknown("key", key, KEYS)
    found = {key: value for key, value in description.items() if key not in ENTRIES}
    params = found.get("params", {})
    if not isinstance(params, Mapping) or any(isinstance(v, Mapping) for v in params.values()):
        raise ValueError("[params] must hold names with numbers, lists of numbers or expressions.")
    for key in params.keys() & {"initial", "breakpoints", "period"} - found.keys() if typed else ():
        raise ValueError(f"`{key}` stands under [params]. Set it at the top of the file.")
    if not typed and "levels" in found:
        found["levels"] = Levels.restore(found["levels"])
    found["jumps"] = []
    for key, kind in ENTRIES.items():
        entries = description.get(key, [])
        if not isinstance(entries, list) or len(entries) > MAX_ENTRIES:
            raise ValueError(
                f"Write each of at most {MAX_ENTRIES:,} {key} under its own [[{key}]]."
            )
        found["jumps"] += [_build(kind, entry, f"{key}[{i}]") for i, entry in enumerate(entries)]
    return found


def _check(value: Any, depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ValueError(f"It nests more than {MAX_DEPTH} levels deep.")
    if isinstance(value, Mapping | list):
        for inner in value.values() if isinstance(value, Mapping) else value:
            _check(inner, depth + 1)
    elif isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"It holds {value}, where a number or text is needed.")


def _build(kind: Any, entry: Any, where: str) -> Any:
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


def _value(value: Any, where: str, counters: bool) -> Any:
    """A table is a drive, such as {pulse = {…}}, or for a count the weights by counter."""
    if not isinstance(value, Mapping):
        return value
    name = next(iter(value), "")
    if len(value) == 1 and name in DRIVES and isinstance(value[name], Mapping):
        return _build(DRIVES[name], value[name], f"the {name} of {where}")
    if not counters:
        raise unknown("drive", name, DRIVES, where)
    return {name: _value(weight, where, False) for name, weight in value.items()}


def describe(given: Mapping[str, Any]) -> dict[str, Any] | None:
    """A model's arguments as plain data, or None if they hold a function or a network."""
    initial = given["initial"]
    if isinstance(initial, Mapping) and isinstance(given["states"], range):
        given = {**given, "initial": [initial.get(state, 0) for state in given["states"]]}
    try:
        found = {key: _plain(value) for key, value in given.items() if value is not None}
    except TypeError:
        return None
    entries = list(zip(found["jumps"], given["jumps"], strict=True))
    lists = {key: [e for e, x in entries if type(x) is kind] for key, kind in ENTRIES.items()}
    return found | {key: part for key, part in lists.items() if part or key != "reactions"}


def _plain(value: Any) -> Any:
    if isinstance(value, Levels):
        return value.plain()
    if type(value) in (*ENTRIES.values(), *DRIVES.values()):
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
    raise TypeError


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


def summary(entry: Jump | Reaction | Dwell) -> tuple[str, str]:
    """The rate and the count of an entry, in a few words."""
    count = brief(entry.count)
    if isinstance(entry, Dwell):
        return "", count
    factor = brief(entry.factor)
    return brief(entry.rate) + f" × {factor}" * (factor != "1"), count * (count != "0")
