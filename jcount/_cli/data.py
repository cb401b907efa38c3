"""From the flags of `jcount fit` to observations or records."""

import contextlib
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._data.observations import Observations
from .._data.record import Record
from .._model.model import Model
from . import inputs
from .parser import instant

PLAIN = (
    "order blocks dt times given_first resolution merge unfinished dead_time start stop column "
    "ignore time_unit sample_rate header decimal encoding sheet"
).split()
_NAMES = "|".join([*PLAIN, "ts", "windows", "levels", "spans", "of", "columns", "counter"])
# Messages name Python's arguments, and each of those has a flag.
_FLAGS = {
    r"columns=\{role: name or position\}": "--columns ROLE=NAME",
    r"columns=\{'(\w+)': ('[^']*'|\d+)\}": r"--columns \1=\2",
    r"\b(header|merge|given_first|unfinished)=True": r"`\1`",
    r"\bheader=False": "--no-header",
    r"\bdecimal=('.')": r"--decimal \1",
    r"\bthe kind '(\w+)'": r"--record \1",
    rf"`({_NAMES})=?`": lambda found: "--" + found[1].replace("_", "-"),
}


def read(options: Namespace, model: Model) -> Any:
    """The data that the flags describe."""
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
        return _records(options.data, options.record, given)
    for name in sorted(given.keys() & {"given_first", "merge", "unfinished", "dead_time"}):
        raise ValueError(f"`{name}` belongs to an exact likelihood. Add --record KIND.")
    if len(options.data) > 1:
        raise ValueError("Several files need --record KIND. Or join them, with a column record.")
    return Observations.from_file(options.data[0], model=model, counter=options.counter, **given)


def _records(paths: Sequence[str], kind: str, given: dict[str, Any]) -> Any:
    if len(paths) > 1 and "times" in given:
        raise ValueError("`times` belongs to one file. Give each file a column of times, or `dt`.")
    each = [Record.from_file(path, kind, **given) for path in paths]
    found = [r for own in each for r in (own if isinstance(own, list) else [own])]
    if len({r.time_unit for r in found}) > 1:
        raise ValueError("The files' units of time differ. Give one `time_unit`.")
    # A counter that one file does not mention would pass for unobserved, though it was silent.
    if len({frozenset(r.counters) for r in found}) > 1:
        raise ValueError("The files name different counters. Join them, with a column record.")
    return found if len(each) > 1 else each[0]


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
        except ValueError as error:
            raise ValueError(_with_flags(error)) from None
