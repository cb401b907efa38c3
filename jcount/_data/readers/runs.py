"""Tables with a count or a value for each run or cell, in a wide or a long form."""

import contextlib
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..._warn import warn
from ..moments.rows import read_times
from . import roles
from .numerals import PRINTED
from .tables import Table, Text
from .units import seconds

SAME = 1e-6  # the relative difference within which a row is at a time of `ts`, also in float32
STRAY = 5  # counts that may fall with time by chance, without a warning or an error
_VALUES = ("count", "total", "value", "state")
_STATED = re.compile(
    r"(?:t(?:ime)?\s*[=_]?\s*(?=.*[a-z)\]]$)|t\s*=\s*)?(\d+\.?\d*)[\s_(\[]*([^\W\d]*)[)\]]?", re.I
)


def counts(table: Table, ts: ArrayLike | None, ask: bool) -> tuple[np.ndarray, np.ndarray]:
    """The times and the counts [run, time]. A table is long if its times recur."""
    time = table.with_role("time")
    if time is not None and ts is not None and time not in table.named:
        if table.dates(time) is not None or len(np.unique(table.numbers(time))) == len(table):
            time = None
    return (read_times(ts), _wide(table, ts, ask)) if time is None else _long(table, ts)


def snapshots(
    table: Table, ts: ArrayLike | None, start: roles.Instant | None, names: Sequence[str] = ()
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The time and the value of each cell, at `ts` or at all times, and which rows those are.
    With `names`, a cell has a value in each of those columns."""
    if names and table.with_role("time") is None and ts is not None and np.size(ts) == 1:
        values = _named(table, names)
        return np.full(len(values), read_times(ts)[0]), values, np.arange(len(values))
    if table.with_role("time") is None and ts is not None and not names:
        values = _wide(table, ts, False)
        rows = np.arange(len(values)).repeat(values.shape[1])
        return np.tile(read_times(ts), len(values)), values.ravel(), rows
    (times, values, kept), record = _at_times(table, ts, start, names), table.with_role("record")
    if record is not None:
        codes = table.labels(record).codes[kept]
        if len(set(zip(codes, times, strict=True))) == len(times) > len(set(codes)):
            warn(
                f"Each {table.label(record)} is seen at several times, but snapshots are of "
                "different cells. The errors will be too small. If it is no cell, use `ignore`."
            )
    return times, values, kept


def _named(table: Table, names: Sequence[str]) -> np.ndarray:
    return np.stack([roles.amounts(table, table.find(name)) for name in names], 1)


def _at_times(
    table: Table,
    ts: ArrayLike | None,
    start: roles.Instant | None = None,
    names: Sequence[str] = (),
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times and values in the rows that are at `ts`, and which rows those are."""
    time = table.with_role("time")
    if time is None:
        raise ValueError(f"No column gives the time of each row. {roles.ROLES_HELP}, or give `ts`.")
    if names:
        values = _named(table, names)
    else:
        column = roles.main_column(table, _VALUES, time, table.with_role("record"))
        values = roles.amounts(table, column)
    times = roles.times(table, time, start)[0].astype(float)
    kept = np.full(len(times), ts is None)
    for t in () if ts is None else read_times(ts):
        rows = np.isclose(times, t, rtol=SAME, atol=0)
        if not rows.any():
            listed = ", ".join(f"{x:g}" for x in np.unique(times)[:20])
            raise ValueError(
                f"No row is at t = {t:g}. The column {table.label(time)} has {listed}."
            )
        times[rows], kept[rows] = t, True
    return times[kept], values[kept], kept


def _long(table: Table, ts: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    """The times, and the counts [run, time], of a table with a row for each run and time."""
    times, values, kept = _at_times(table, ts)
    ts, record = np.unique(times) if ts is None else read_times(ts), table.with_role("record")
    if record is None and ts.size > 1:
        raise ValueError(
            "No column says which rows belong to one run. Give it the role record in `columns`. "
            "If each row is another cell or run, say what was measured with `of`."
        )
    if record is None:
        return ts, values
    codes, names = table.labels(record)
    runs, place = np.unique(codes[kept], return_inverse=True)
    order = ts.argsort()
    cells = place * ts.size + order[np.searchsorted(ts[order], times)]
    seen = np.bincount(cells, minlength=min(runs.size * ts.size, cells.max() + 2))
    for cell in np.flatnonzero(seen != 1)[:1]:
        raise ValueError(
            f"The run {names[runs[cell // ts.size]]!r} has {seen[cell]} rows at t = "
            f"{ts[cell % ts.size]:g}, and needs one. Choose times that all runs share with `ts`. "
            "If each row is another cell, say what was measured with `of`."
        )
    counts = values[cells.argsort()].reshape(-1, ts.size)
    growth = np.diff(counts[:, order].astype(float), axis=1)
    # A net count that often steps back would also be negative at times.
    if counts.min() >= 0 and (growth < 0).sum() > max(STRAY, growth.size / 4):
        warn(
            "The counts often fall with time, but are read as each run's count since t = 0. For "
            "counts in bins give `windows`, and for numbers of molecules `of`."
        )
    return ts, counts


def _wide(table: Table, ts: ArrayLike | None, ask: bool) -> np.ndarray:
    """The values [run, time] of a table with a column for each time."""
    ts, record = read_times(ts), table.with_role("record")
    picked = [i for i in table.rest(record) if i in table.named or i == table.chosen]
    columns = picked if len(picked) == 1 else table.rest(record)
    if len(columns) != ts.size:
        raise ValueError(
            f"It has {len(columns)} columns of counts for {ts.size} times. Give a row for each "
            "run, and leave other columns out with `ignore`. If it has a row for each run and "
            "time, give the roles record, time and count in `columns`."
        )
    found = [
        _wide_column(table, i, t, place)
        for place, (i, t) in enumerate(zip(columns, ts, strict=True))
    ]
    counts = np.stack(found, axis=1)
    _check_not_times(table, ts, columns)
    if ask and table.header_line is None and type(table.columns[0][0]) is Text:
        if np.allclose(counts[0], ts, rtol=PRINTED, atol=0) or (
            ts.size > 2 and (counts[0] == np.arange(ts.size)).all()
        ):
            raise ValueError(
                f"{table.word} {table.lines[0][0]} may name the columns, or be the first run. "
                "Give header=True if it names them, or header=False."
            )
    growth = np.diff(counts[:, ts.argsort()].astype(float), axis=1)
    if counts.min() >= 0 and ((growth <= 0).all(0) & ((growth < 0).sum(0) > STRAY)).any():
        raise ValueError("The runs' counts only fall with time. Give `ts` in the columns' order.")
    return counts


def _wide_column(table: Table, i: int, t: float, place: int) -> np.ndarray:
    name, heading, what = table.names[i], table.headings[i], f"The column {table.label(i)}"
    if heading.role in ("time", "statistic", "error") and i != table.chosen:
        if not re.fullmatch(r"[a-z]\d+", name, re.I):
            raise ValueError(
                f"{what} holds no counts. Leave it out with `ignore`, or leave `ts` out."
            )
    stated = _STATED.fullmatch(name)
    if not stated or name == str(place):  # pandas' default names are 0, 1, …
        return roles.amounts(table, i)
    own = table.clock.convert(float(stated[1]), stated[2] if seconds(stated[2]) else "", what)
    if not np.isclose(own, t, rtol=PRINTED, atol=0):
        raise ValueError(f"{what} would be read as t = {t:g}. Check `ts`.")
    return table.numbers(i)


def _check_not_times(table: Table, ts: np.ndarray, counted: list[int]) -> None:
    """A column that runs through `ts` again and again gives the times of a long table."""
    found = {}
    for i in table.rest():
        with contextlib.suppress(ValueError):
            found[i] = table.numbers(i).astype(float)
    for i, values in found.items():
        distinct, repeats = np.unique(values, return_counts=True)
        size = distinct.size
        if size < 2 or repeats.min() < 3 or not np.isin(ts, distinct).all():
            continue
        cycles = (values[size:] == values[:-size]).all()
        # Among counts, other times than `ts` are believed only beside a column that numbers runs.
        numbered = any((np.diff(x) != 0).sum() + 1 == len(x) / size for x in found.values())
        if cycles or (np.diff(values) >= 0).all():
            if size == ts.size or i not in counted or (cycles and numbered):
                raise ValueError(
                    f"The column {table.label(i)} runs through `ts`, as the times of a long table "
                    "do. Give the roles time, count and record (the run) in `columns`."
                )
