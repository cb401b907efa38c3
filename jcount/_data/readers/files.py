"""Observations from a file: statistics, counts per run, event times or a trace."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np

from ..moments.rows import read_counter, read_times
from .moment_table import read_moments
from .tables import Table, read_table


class Request(NamedTuple):
    """The arguments of `Observations.from_file` that say what the table holds."""

    ts: Any
    windows: Any
    model: Any
    order: Any
    start: Any
    stop: Any
    dt: Any
    blocks: Any
    counter: Any
    column: Any

    def allow(self, content: str, *names: str) -> None:
        """Refuse arguments that would have no effect."""
        for name, value in self._asdict().items():
            if value is not None and name not in (*names, "model"):
                raise ValueError(f"It is read as {content}, for which `{name}` has no meaning.")

    @property
    def top(self) -> Any:
        """The highest order."""
        return 2 if self.order is None else self.order


def observations(
    cls: Any,
    path: str | os.PathLike[str],
    *,
    ts: Any = None,
    windows: Any = None,
    model: Any = None,
    order: Any = None,
    start: float | None = None,
    stop: float | None = None,
    dt: float | None = None,
    blocks: int | None = None,
    counter: str | None = None,
    column: str | int | None = None,
    ignore: str | Sequence[str] = (),
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Any:
    """Read a CSV, TSV, text, .npy or .xlsx file. The arguments say what it holds.

    With none it is a table of statistics (t, mean, mean_err, variance, c3, fano …); with `ts`,
    counts per run; with `windows`, event times; with `windows` and `model`, a trace, unless
    the file has neither states nor `dt`. `column` is a name, or a position from 1.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "moments.csv")
    ...     _ = path.write_text("t [s];Mean\\n1;0,5\\n2;1,25\\n")
    ...     jc.Observations.from_file(path).values.tolist()
    [0.5, 1.25]
    """
    request = Request(ts, windows, model, order, start, stop, dt, blocks, counter, column)
    unwanted = [ignore] if isinstance(ignore, str | int) else list(ignore or ())
    read_counter(request.counter)
    try:
        asked = [request.column, *unwanted]
        table = read_table(Path(path).expanduser(), asked, header, decimal, encoding, sheet)
        table.ignored |= {table.find(name) for name in unwanted}
        _ignore_labels(table, request)
        if request.windows is not None:
            traced = request.dt is not None or table.with_role("state") is not None
            return _trace(cls, table, request) if traced else _events(cls, table, request)
        if request.ts is not None:
            return _counts(cls, table, request, header)
        request.allow("a table of statistics, since neither `windows` nor `ts` is given", "counter")
        return read_moments(cls, table, request.counter)
    except (ValueError, OSError) as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def _ignore_labels(table: Table, request: Request) -> None:
    """Set aside remarks and row numbers."""
    chosen = None if request.column is None else table.find(request.column)
    for i in table.rest(chosen):
        role, cells = table.headings[i].role, table.columns[i]
        unnamed = i == 0 and table.header_line is not None and not table.names[0]
        if role == "index" or unnamed:
            # A row labelled "Total" among numbered ones is not data.
            if isinstance(cells, list) and cells[0].isdigit():
                table.require(np.array([c.isdigit() for c in cells]), i, "is not a row number")
            # A label that repeats, such as a trial's, divides the rows into groups.
            if len(set(cells)) == len(cells) or len(set(cells)) == 1:
                table.ignored.add(i)
        elif role == "note":
            table.ignored.add(i)


def _main_column(table: Table, request: Request, role: str, *used: int | None) -> int:
    """The column of event times or states. Others may change its meaning, so must be known."""
    if request.column is not None:
        return table.find(request.column)
    found, rest = table.with_role(role), table.rest(*used)
    if len(rest) == 1 and table.headings[rest[0]].role in ("", role):
        return rest[0]
    listed = ", ".join(table.label(i) for i in rest[:12]) or "none"
    if found is None:
        raise ValueError(f"Which column holds the {role}s? Choose with `column` from: {listed}.")
    raise ValueError(
        f"The columns are {listed}, and only {table.label(found)} is understood. "
        f"If the others do not matter, give column={table.label(found)}."
    )


def _counters(table: Table, column: int, only: str | None) -> dict[Any, np.ndarray]:
    """The rows of each counter that `column` names."""
    labels = table.texts(column)
    seen = Counter(labels.tolist())
    if len(seen) > 100 or only not in (None, *seen):
        raise ValueError(
            f"The column {table.label(column)} names {len(seen)} counters: "
            f"{', '.join(list(seen)[:12])}. Choose one of at most 100 with `counter`."
        )
    # A stray spelling would quietly take events away from their counter.
    plain = {name: "".join(normalize("NFKC", name).casefold().split()) for name in seen}
    for name in seen:
        table.check_name(name)
        table.require((labels != name) | name.isprintable(), column, "has a hidden character")
    for (usual, _), (name, times) in combinations(seen.most_common(), 2):
        words = re.findall(r"[^\W_]+", plain[name]) if times == 1 and usual.isalpha() else []
        if plain[usual] in (plain[name], plain[name].rstrip("."), *words):
            table.require(labels != name, column, f"looks like {usual!r}. Spell them alike")
    return {name: labels == name for name in seen if only in (None, name)}


def _events(cls: Any, table: Table, request: Request) -> Any:
    request.allow("event times", "windows", "order", "start", "stop", "blocks", "counter", "column")
    weight, label = table.with_role("weight"), table.with_role("counter")
    column = _main_column(table, request, "time", weight, label)
    times = table.numbers(column)
    weights = np.ones(times.size) if weight is None else table.numbers(weight)
    groups: dict[Any, np.ndarray] = {request.counter: np.ones(times.size, bool)}
    if label is not None:
        groups = _counters(table, label, request.counter)
    for mine in groups.values():
        # Times that go back are several trials, waiting times or states, but not one record.
        own, good = times[mine], np.ones(times.size, bool)
        if not (own[1:] <= own[:-1]).all() or own[0] == own[-1]:
            good[np.flatnonzero(mine)[1:]] = own[1:] >= own[:-1]
        table.require(
            good,
            column,
            "is earlier than the event before it. Sort the times if they are one record; "
            "for a trace give `dt`, or call the column state",
        )
    events, amounts = ({name: a[mine] for name, mine in groups.items()} for a in (times, weights))
    span = {"start": request.start, "stop": request.stop, "blocks": request.blocks}
    return cls.from_events(events, request.windows, request.top, weights=amounts, **span)


def _states(table: Table, column: int, names: Sequence[str | int]) -> np.ndarray:
    cause = f"is not a state of the model ({', '.join(map(str, names[:12]))})"
    if not isinstance(names[0], str):
        values = table.numbers(column)
        table.require((values >= 0) & (values < len(names)) & (values % 1 == 0), column, cause)
        return values
    cells = table.columns[column]
    if isinstance(cells, np.ndarray) and (table.numbers(column) % 1 == 0).all():
        labels = cells.astype(int).astype(str)
    else:
        labels = table.texts(column)
    folded = {str(name).casefold(): name for name in names}
    if len(folded) == len(names):
        distinct, inverse = np.unique(labels, return_inverse=True)
        labels = np.array([folded.get(label.casefold(), label) for label in distinct])[inverse]
    table.require(np.isin(labels, names), column, cause)
    return labels


def _trace(cls: Any, table: Table, request: Request) -> Any:
    request.allow("a trace", "windows", "order", "dt", "blocks", "counter", "column")
    if not hasattr(request.model, "scheme"):
        raise ValueError("It is read as a trace of states. Give the jc.Model that counts them.")
    time, dwell = table.with_role("time"), table.with_role("dwell")
    column = _main_column(table, request, "state", time, dwell)
    states = _states(table, column, request.model.scheme.states.names)
    if sum(given is not None for given in (request.dt, time, dwell)) != 1:
        raise ValueError(
            "A trace takes exactly one of `dt`, a column time and a column dwell. "
            "Add one, or leave a column out with `ignore`."
        )
    times = dwells = None
    if time is not None:
        times = table.numbers(time)
        table.require(np.append(True, times[1:] >= times[:-1]), time, "goes back in time")
    if dwell is not None:
        dwells = table.numbers(dwell)
        table.require(dwells >= 0, dwell, "is negative")
    order = request.top
    if request.counter is not None:
        order = {request.counter: order}
    timing = {"dt": request.dt, "times": times, "dwells": dwells, "blocks": request.blocks}
    return cls.from_trace(request.model, states, request.windows, order, **timing)


def _counts(cls: Any, table: Table, request: Request, header: bool | None) -> Any:
    request.allow("counts per run", "ts", "order", "counter", "column")
    ts = read_times(request.ts)
    columns = table.rest() if request.column is None else [table.find(request.column)]
    if len(columns) != ts.size:
        raise ValueError(
            f"It has {len(columns)} columns of counts for {ts.size} times. "
            "Give a row for each run, and leave other columns out with `ignore`."
        )
    for i, t in zip(columns, ts, strict=True):
        stated = re.fullmatch(r"(?:t\s*=\s*)?(\d+\.?\d*)\s*[a-z]*", table.names[i], re.I)
        numbered = table.names[i] == str(columns.index(i))  # pandas' default names
        if stated and not numbered and not np.isclose(float(stated[1]), t, rtol=1e-3, atol=0):
            raise ValueError(f"The column {table.label(i)} would be read as t = {t:g}. Check `ts`.")
        if table.headings[i].role in ("time", "value", "error") and request.column is None:
            if not re.fullmatch(r"[a-z]\d+", table.names[i], re.I):
                raise ValueError(f"The column {table.label(i)} holds no counts. Leave `ts` out.")
    counts = np.stack([table.numbers(i) for i in columns], axis=1)
    if header is None and table.header_line is None and isinstance(table.columns[0], list):
        if np.allclose(counts[0], ts, rtol=1e-3, atol=0) or (
            ts.size > 2 and (counts[0] == np.arange(ts.size)).all()
        ):
            raise ValueError(
                f"{table.word} {table.lines[0]} may name the columns, or be the first run. "
                "Give header=True if it names them, or header=False."
            )
    growth = np.diff(counts[:, ts.argsort()], axis=1)
    if counts.min() >= 0 and ((growth <= 0).all(0) & ((growth < 0).sum(0) > 5)).any():
        raise ValueError("The runs' counts only fall with time. Give `ts` in the columns' order.")
    return cls.from_counts(ts, {request.counter: counts}, request.top)
