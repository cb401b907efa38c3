"""From the flags of `jcount fit` to observations or records."""

import contextlib
import copy
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._data.observations import Observations
from .._data.readers.formats.sources import named, read_table
from .._data.readers.headings import read_heading
from .._data.readers.moment_table import read_moments
from .._data.readers.options import Options
from .._data.readers.tables import Table
from .._data.readers.units import Clock
from .._data.record import Record
from .._engine.errors import SolveError
from .._model.model import Model
from . import inputs
from .parser import instant

PLAIN = (
    "order blocks dt times given_first resolution merge unfinished dead_time start stop column "
    "ignore time_unit sample_rate header decimal encoding sheet"
).split()
LAYOUT = "columns", "ignore", "header", "decimal", "encoding", "sheet"
Parts = list[tuple[Any, dict[str, Any]]]  # data, each with the parameter values of its condition
_OTHERS = "ts|windows|levels|spans|of|columns|counter|taus|omegas|currents|after|conditions|free"
# Messages name Python's arguments, and each of those has a flag.
_FLAGS = {
    r"columns=\{role: name or position\}": "--columns ROLE=NAME",
    r"columns=\{'(\w+)': ('[^']*'|\d+)\}": r"--columns \1=\2",
    r"\b(header|merge|given_first|unfinished)=True": r"`\1`",
    r"counter=('[^']*') or counter=\{name: coefficient\}": r"--counter \1",
    r"\bmax_steps\b": "--max-steps",
    r"\bheader=False": "--no-header",
    r"\bdecimal=('.')": r"--decimal \1",
    r"\bthe kind '(\w+)'": r"--record \1",
    rf"`({'|'.join(PLAIN)}|{_OTHERS})=?`": lambda found: "--" + found[1].replace("_", "-"),
}


def read(options: Namespace, model: Model) -> Parts:
    """The data that the flags describe, and the parameter values for each part of them."""
    varied, files = inputs.lists(options.conditions or (), "--conditions"), len(options.data)
    for name in (name for name, values in varied.items() if len(values) != files):
        raise ValueError(f"--conditions {name} needs {files} values, one for each file.")
    if files > 1 and options.times:
        raise ValueError("`times` belongs to one file. Give each file a column of times, or `dt`.")
    given = {name: getattr(options, name) for name in PLAIN}
    for name in ("ts", "windows"):
        given[name] = getattr(options, name) and inputs.values(getattr(options, name), f"--{name}")
    given["levels"] = options.levels and _levels(options.levels, model)
    given["spans"] = options.spans and _spans(options.spans)
    given["of"] = options.of and _of(options.of, model)
    given["columns"] = options.columns and {
        role: int(name) if name.isdecimal() else name
        for role, name in inputs.named(options.columns, "--columns").items()
    }
    given = {name: value for name, value in given.items() if value is not None}
    if options.record is not None:
        given["counter"] = options.counter if options.record == "events" else None
        each = _records(options.data, options.record, given)
        found = [[(part, {})] for part in (each if options.conditions else [sum(each, [])])]
    else:
        found = [_observations(path, model, options.counter, given) for path in options.data]
        units = {frozenset(own[0][0].units.values()) for own in found}
        if len(units) > 1 and not options.time_unit:
            raise ValueError("The files' units differ. Give one `time_unit`.")
    return [
        (part, {name: values[i] for name, values in varied.items()} | condition)
        for i, own in enumerate(found)
        for part, condition in own
    ]


def _records(paths: Sequence[str], kind: str, given: dict[str, Any]) -> list[list[Record]]:
    each = [Record.from_file(path, kind, **given) for path in paths]
    each = [own if isinstance(own, list) else [own] for own in each]
    if len({r.time_unit for own in each for r in own}) > 1:
        raise ValueError("The files' units of time differ. Give one `time_unit`.")
    # A counter that one file does not mention would pass for unobserved, though it was silent.
    if len({frozenset(r.counters) for own in each for r in own}) > 1:
        raise ValueError("The files name different counters. Join them, with a column record.")
    return each


def _observations(path: str, model: Model, counter: str | None, given: dict[str, Any]) -> Parts:
    for name in sorted(given.keys() & {"given_first", "merge", "unfinished", "dead_time"}):
        raise ValueError(f"`{name}` belongs to an exact likelihood. Add --record KIND.")
    if given.keys() <= {*LAYOUT, "time_unit", "order"}:
        how = Options(**{name: given[name] for name in LAYOUT if name in given})
        with named(path):
            table = read_table(path, how, Clock(given.get("time_unit"), None))
            if table.names[:2] == ["run", "t"] and table.names[-1].split(":")[-1] == "count":
                ts = np.unique(table.in_time_unit(table.numbers(1), 1))  # as `simulate` writes it
                given = given | {"ts": ts, "column": "count"}
                if "count" not in table.names:
                    model.direction(counter)  # asks for a counter if none is chosen
                    given["column"] = f"{counter}:count"
            elif "order" not in given and (found := _swept(table, model, counter)):
                return found
    return [(Observations.from_file(path, model=model, counter=counter, **given), {})]


def _swept(table: Table, model: Model, counter: str | None) -> Parts:
    """Statistics beside columns of parameters, as in a sweep. Each set of values is a condition."""
    columns = {table.names[i].removeprefix("'"): i for i in table.rest(*table.named)}
    flag = [columns.pop("ok")] if "ok" in columns else []
    # Outside a sweep's table, a heading such as k1 names a cumulant.
    names = [k for k in model.params if k in columns and (flag or not read_heading(k).role)]
    if not names or "statistic" not in (heading.role for heading in table.headings):
        return []
    table.ignored |= {*flag, *(columns[name] for name in names)}
    values = np.column_stack([table.numbers(columns[name]) for name in names])
    numbers, found = {i: table.numbers(i, True) for i in table.rest() if table.headings[i].role}, []
    for row in np.unique(values, axis=0):
        part, rows = copy.copy(table), (values == row).all(1)
        part.lines = [np.concatenate(table.lines)[rows]]
        part.columns = [[numbers[i][rows]] if i in numbers else [] for i in range(len(table.names))]
        data = read_moments(Observations, part, counter)
        data = data.with_units({"time": table.clock.unit} if table.clock.unit else {})
        found.append((data, dict(zip(names, row, strict=True))))
    return found


def _state(name: str, model: Model) -> Any:
    name = name.strip()
    return int(name) if name.isdecimal() and not isinstance(model.states[0], str) else name


def _levels(words: Sequence[str], model: Model) -> dict[str, Any]:
    """LEVEL=STATE,STATE, where a state may be followed by :PROBABILITY."""
    found = {}
    for level, text in inputs.named(words, "--levels").items():
        members = (member.partition(":") for member in re.split(r",(?![^()]*\))", text))
        found[level] = {_state(state, model): instant(p or "1") for state, _, p in members}
    return found


def _spans(words: Sequence[str]) -> Any:
    pairs = [word.split(":") for word in ",".join(words).split(",")]
    for pair in pairs:
        if len(pair) != 2:
            raise ValueError(f"--spans holds {':'.join(pair)!r}. Give START:STOP.")
    return np.array([[inputs.number(end, "--spans") for end in pair] for pair in pairs])


def _of(words: Sequence[str], model: Model) -> Any:
    """STATE=NUMBER pairs, or a number for each state, or a name."""
    text = " ".join(words)
    if all(re.fullmatch(r"[^=<>!]+=[^=]+", word) for word in ",".join(words).split(",")):
        pairs = inputs.named(",".join(words).split(","), "--of")
        return {_state(state, model): inputs.number(x, "--of") for state, x in pairs.items()}
    numbers = re.fullmatch(r"[-+.,:\deE ]+(?::log)?", text) and re.search("[,: ]", text)
    return inputs.values(words, "--of") if numbers else text


def _with_flags(message: Any) -> str:
    text = " ".join(str(message).split())
    for pattern, flag in _FLAGS.items():
        text = re.sub(pattern, flag, text)  # type: ignore[call-overload]
    return text


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """Let errors and warnings advise flags, and show each warning as one line."""

    def show(message: Any, *_: Any, **__: Any) -> None:
        print(f"jcount: warning: {_with_flags(message)}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except (ValueError, SolveError) as error:
            raise ValueError(_with_flags(error)) from None
