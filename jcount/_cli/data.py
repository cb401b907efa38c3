"""From the flags of `jcount fit` to observations or records."""

import contextlib
import re
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._data.moments.measurement import Of
from .._data.observations import Observations
from .._data.readers.formats.sources import named, read_table
from .._data.readers.moment_table import read_moments
from .._data.readers.options import Options
from .._data.readers.tables import Table
from .._data.readers.units import Clock
from .._data.record import Record
from .._engine import SolveError
from .._model.model import Model
from . import inputs, outputs
from .conditions import by_condition
from .curves import read_curve
from .parser import instant

PLAIN = (
    "order blocks dt times given_first resolution merge unfinished dead_time start stop column "
    "ignore time_unit sample_rate header decimal encoding sheet exact shortest longest"
).split()
OF_RECORDS = set("given_first merge unfinished dead_time exact mean sd shortest longest".split())
LAYOUT = "columns", "ignore", "header", "decimal", "encoding", "sheet"
# Data, each with the parameter values of its condition.
Parts = Sequence[tuple[Observations | list[Record], dict[str, float]]]
_OTHERS = (
    "mean|sd|priors|ts|windows|levels|spans|of|columns|counter|taus|omegas|currents|after|"
    "conditions|free|counters|n"
)
# Messages name Python's arguments, and each of those has a flag.
_FLAGS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"columns=\{role: name or position\}": "--columns ROLE=NAME",
    r"columns=\{'(\w+)': ('[^']*'|\d+)\}": r"--columns \1=\2",
    r"\b(header|merge|given_first|unfinished)=True": r"`\1`",
    r"counter=('[^']*') or counter=\{name: coefficient\}": r"--counter \1",
    r"(Unknown kind .*)\.$": r"\1, fano.",
    r"`energies`": "--work",
    r"\bjc\.(g2|correlation)\b": r"`jcount \1`",
    r"\bmax_steps\b": "--max-steps",
    r"\bheader=False": "--no-header",
    r"\bdecimal=('.')": r"--decimal \1",
    r"\bthe kind '(\w+)'": r"--record \1",
    rf"`({'|'.join(PLAIN)}|{_OTHERS})=?`": lambda found: "--" + found[1].replace("_", "-"),
}


def read(options: Namespace, model: Model) -> Parts:
    """The data that the flags describe, and the parameter values for each part of them."""
    varied, files = inputs.lists(options.conditions or (), "--conditions"), len(options.data)
    if any(len(values) != files for values in varied.values()):
        raise ValueError(f"Each parameter in --conditions needs {files} values, one for each file.")
    if files > 1 and options.times:
        raise ValueError("`times` belongs to one file. Give each file a column of times, or `dt`.")
    given = {name: getattr(options, name) for name in PLAIN}
    for name in ("ts", "windows"):
        given[name] = getattr(options, name) and inputs.values(getattr(options, name), f"--{name}")
    given["levels"] = options.levels and _levels(options.levels, model)
    given["exact"] = options.exact and [instant(level) for level in options.exact]
    for name in ("mean", "sd"):
        given[name] = getattr(options, name) and _by_state(
            getattr(options, name), f"--{name}", model
        )
    given["spans"] = options.spans and _spans(options.spans)
    given["of"] = options.of and _of(options.of, model)
    given["columns"] = options.columns and {
        role: int(name) if name.isdecimal() else name
        for role, name in inputs.named(options.columns, "--columns").items()
    }
    given = {name: value for name, value in given.items() if value is not None}
    found: list[Parts]
    if options.curve is not None:
        if options.record is not None:
            raise ValueError("Both --curve and --record are given. Keep one.")
        found = [read_curve(x, options.curve, model, options.counter, given) for x in options.data]
    elif options.record is not None:
        given["counter"] = options.counter if options.record == "events" else None
        each = _records(options.data, options.record, given)
        found = [[(part, {})] for part in (each if varied else [sum(each, [])])]
    else:
        found = [_observations(path, model, options.counter, given) for path in options.data]
        firsts = [own[0][0] for own in found]
        units = {frozenset(x.units.values()) for x in firsts if isinstance(x, Observations)}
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
    for name in sorted(given.keys() & OF_RECORDS):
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
            elif "order" not in given and (found := _computed(table, model, counter)):
                return found
    return [(Observations.from_file(path, model=model, counter=counter, **given), {})]


def _computed(table: Table, model: Model, counter: str | None) -> Parts:
    """Statistics as `solve` and `sweep` write them. Columns of parameters give the conditions."""
    if {table.headings[i].role for i in table.rest()} & {"statistic", "count"} != {"statistic"}:
        return []
    found = []
    for rows, condition in by_condition(table, model):
        data = read_moments(Observations, rows, counter)
        found.append(
            (data.with_units({"time": table.clock.unit} if table.clock.unit else {}), condition)
        )
    return found


def _state(name: str, model: Model) -> int | str:
    name = name.strip()
    return int(name) if name.isdecimal() and not isinstance(model.states[0], str) else name


def _levels(words: Sequence[str], model: Model) -> dict[str, dict[int | str, float | str]]:
    """LEVEL=STATE,STATE, where a state may be followed by :PROBABILITY."""
    found = {}
    for level, text in inputs.named(words, "--levels").items():
        members = (member.partition(":") for member in re.split(r",(?![^()]*\))", text))
        found[level] = {_state(state, model): instant(p or "1") for state, _, p in members}
    return found


def _by_state(words: Sequence[str], flag: str, model: Model) -> object:
    """One entry, an entry for each state in order, or STATE=ENTRY pairs."""
    entries = re.split(r",(?![^()]*\))", ",".join(word.strip() for word in words))
    if all(re.fullmatch(r"[^=<>!]+=[^=]+", entry) for entry in entries):
        return {_state(k, model): instant(x) for k, x in inputs.named(entries, flag).items()}
    return [instant(entry) for entry in entries] if len(entries) > 1 else instant(entries[0])


def energies(words: Sequence[str], model: Model) -> Any:
    """STATE=ENERGY pairs, or one expression in the species."""
    found = _by_state(words, "--work", model)
    if isinstance(found, dict) or (model.species and isinstance(found, str)):
        return found
    raise ValueError(f"--work is {' '.join(words)!r}. Give STATE=ENERGY for each state that moves.")


def _spans(words: Sequence[str]) -> list[list[float]]:
    pairs = [word.split(":") for word in ",".join(words).split(",")]
    for pair in pairs:
        if len(pair) != 2:
            raise ValueError(f"--spans holds {':'.join(pair)!r}. Give START:STOP.")
    # A stamp in nanoseconds has more digits than a float.
    return [[int(x) if x.isdecimal() else inputs.number(x, "--spans") for x in p] for p in pairs]


def _of(words: Sequence[str], model: Model) -> Of | list[str]:
    """STATE=NUMBER pairs, or a number for each state, or a name, or several species."""
    names = ",".join(words).split(",")
    if len(names) > 1 and set(names) <= set(model.species or ()):
        return names
    text = " ".join(words)
    if all(re.fullmatch(r"[^=<>!]+=[^=]+", word) for word in ",".join(words).split(",")):
        pairs = inputs.named(",".join(words).split(","), "--of")
        return {_state(state, model): inputs.number(x, "--of") for state, x in pairs.items()}
    numbers = re.fullmatch(r"[-+.,:\deE ]+(?::log)?", text) and re.search("[,: ]", text)
    return inputs.values(words, "--of") if numbers else text


def _with_flags(message: Exception | str) -> str:
    text = " ".join(str(message).split())
    for pattern, flag in _FLAGS.items():
        text = re.sub(pattern, flag, text)
    return text


@contextlib.contextmanager
def naming_flags() -> Iterator[None]:
    """Let errors and warnings advise flags, and show each warning as one line."""

    def show(message: Warning | str, *_: object, **__: object) -> None:
        outputs.note(f"warning: {_with_flags(message)}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        try:
            yield
        except (ValueError, SolveError) as error:
            raise ValueError(_with_flags(error)) from None
