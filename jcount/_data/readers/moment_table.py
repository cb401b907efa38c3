"""A table with a row for each time and a column for each statistic."""

import re
from collections.abc import Callable
from fractions import Fraction
from typing import TypeVar

import numpy as np

from ..moments.rows import RATES, Key, Row, Statistic, read_key
from .tables import Table
from .units import period, scaled, seconds

Columns = dict[Statistic, int]
Made = TypeVar("Made")


def _columns(table: Table, time: int | None, counter: str | None) -> tuple[Columns, Columns]:
    """The columns of the values and of the errors, by statistic."""
    found: dict[str, Columns] = {"statistic": {}, "error": {}}
    for i in table.rest(time):
        heading = table.headings[i]
        where = f"{table.word} {table.header_line}: the" if table.header_line else "The"
        if heading.role not in found:
            raise ValueError(
                f"{where} column {table.label(i)} names no statistic. Use names such as t, mean, "
                "mean_err, variance, c3, fano, current or noise, or leave it out with `ignore`. "
                "For events, bins or a trace give `windows`, and for counts per run `ts`."
            )
        if re.search(r"%|percent|\brel|10|\de[+-]?\d|log|dB", heading.unit, re.I):
            raise ValueError(f"{where} column {table.label(i)} is scaled. Give plain values.")
        table.check_name(heading.counter or "")
        statistic = read_key(heading.key, heading.kind, heading.counter or counter)
        other = found[heading.role].setdefault(statistic, i)
        if other != i:
            raise ValueError(
                f"{where} columns {table.label(other)} and {table.label(i)} give the same "
                "statistic. Keep one, or name their counters, as in 'left:mean'."
            )
    for statistic, i in found["error"].items():
        j = found["statistic"].get(statistic, i)
        if len({table.headings[k].unit for k in (i, j)} - {""}) > 1:
            raise ValueError(f"The columns {table.label(j)} and {table.label(i)} differ in unit.")
    return found["statistic"], found["error"]


def _times(table: Table, time: int | None, values: Columns) -> np.ndarray:
    keys = {table.headings[i].key for i in values.values()}
    of_count = bool(keys & {"mean", "variance"})  # these must not pass for current and noise
    if time is None:
        if of_count or not keys & {*RATES, "fano"}:
            raise ValueError("No column gives the time. Add t, or call rates current and noise.")
        if len(table.lines) > 1:
            raise ValueError(f"{table.word} {table.lines[1]}: long-time rates take a single row.")
        return np.array([np.inf])
    ts = table.numbers(time, infinite=not of_count)
    table.require(ts >= 0, time, "is before counting starts at t = 0")
    first = np.isin(np.arange(ts.size), np.unique(ts, return_index=True)[1])
    table.require(first, time, "repeats an earlier time")
    return table.in_time_unit(ts, time)


def _factors(table: Table, units: dict[int, str], ts: np.ndarray) -> dict[int, Fraction]:
    """What converts each column with a unit of rate. The statistics must share their time unit."""
    asked, rates = table.clock.asked, [i for i in units if table.headings[i].key != "fano"]
    for i in rates:
        if np.isfinite(ts).any() and (period(units[i]) or (asked and seconds(units[i]))):
            raise ValueError(
                f"The column {table.label(i)} is in {units[i]}, but at a given time a statistic "
                "is that of a count. Give plain counts, or call a long-time rate current or noise."
            )
    stated = {period(units[i]) or units[i] for i in rates} - {""}
    if np.isfinite(ts).any() or not stated:
        return {}
    if not asked:
        if len({period(units[i]) for i in rates} - {None}) > 1:
            raise ValueError("The rates have different units. Give one `time_unit` for all.")
        return {}
    return {
        i: 1 / table.clock.factor(period(units[i]), units[i], f"The column {table.label(i)}")
        for i in rates
    }


def read_moments(cls: Callable[..., Made], table: Table, counter: str | None) -> Made:
    """The statistics in a table whose header names them."""
    time = table.with_role("time")
    values, errors = _columns(table, time, counter)
    if not values:
        raise ValueError(
            "No column names a statistic, such as mean. For events, bins or a trace give `windows`."
        )
    kinds = {h.kind for i in values.values() if isinstance((h := table.headings[i]).key, int)}
    if len(kinds) > 1:
        raise ValueError(f"The columns mix the kinds {', '.join(sorted(kinds))}. Keep one kind.")

    ts, units = _times(table, time, values), {}
    for statistic, i in values.items():
        units[i] = table.headings[i].unit or table.headings[errors.get(statistic, i)].unit
    factors = _factors(table, units, ts)

    def read(columns: Columns) -> dict[Key, np.ndarray]:
        found: dict[Key, np.ndarray] = {}
        for statistic, i in columns.items():
            heading, factor = table.headings[i], factors.get(values.get(statistic, i), Fraction(1))
            found[heading.counter or counter, heading.key] = scaled(table.numbers(i), factor)
        return found

    for i in errors.values():
        table.require(table.numbers(i) > 0, i, "is not a positive error")
    shown = {
        Row._make([*statistic, t]).name: f"1/{table.clock.unit}" if i in factors else units[i]
        for statistic, i in values.items()
        for t in ts
        if units[i]
    }
    kind = kinds.pop() if kinds else "cumulant"
    return cls(ts, read(values), read(errors) or None, kind, units=shown)
