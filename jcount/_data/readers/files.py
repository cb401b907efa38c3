"""`Observations.from_file`: what a table holds, and the constructor that takes it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._model.levels import Levels
from ..._model.model import Model
from ..._warn import warn
from ..moments.measurement import Of, Reports
from ..moments.rows import Order, number, read_counter
from . import roles, runs, series
from .formats.sources import Source, named, read_table
from .moment_table import read_moments
from .numerals import PRINTED
from .options import Options
from .tables import Table
from .units import Clock


def observations(
    cls: Any,
    path: Source,
    *,
    ts: ArrayLike | None = None,
    windows: ArrayLike | None = None,
    model: Model | None = None,
    order: Order | None = None,
    start: Any = None,
    stop: Any = None,
    spans: Iterable[Sequence[roles.Instant]] | np.ndarray | None = None,
    dt: float | None = None,
    times: Source | Sequence[float] | None = None,
    levels: Reports | None = None,
    resolution: float | None = None,
    of: Of | None = None,
    blocks: int | None = None,
    counter: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    column: str | int | None = None,
    ignore: str | Sequence[str] = (),
    time_unit: str | None = None,
    sample_rate: float | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Any:
    """Read a file, an open file or a DataFrame. Its records are pooled.

    The arguments say what it holds. With none it is a table of statistics (t, mean, mean_err,
    variance, c3, fano …); with `ts`, counts per run; with `of`, snapshots; with `windows`, events,
    counts in bins, or a trace of the states of `model`. `columns` is `{role: name or position from
    1}`, and `column` picks the main one. Stated units are converted to `time_unit`, and times that
    count samples are divided by `sample_rate` in Hz. `spans` lists each trial's (start, stop).

    >>> import io
    >>> jc.Observations.from_file(io.StringIO("t [ms];Mean\\n500;0,5\\n"), time_unit="s")
    Observations(mean; t = 0.5 s; no errors)
    """
    if spans is None and np.ndim(start) == 1 == np.ndim(stop) and len(start) == len(stop):
        spans, start, stop = list(zip(start, stop, strict=True)), None, None
    given: series.Arguments
    given = dict(ts=ts, windows=windows, order=order, start=start, stop=stop, spans=spans, dt=dt)
    given |= dict(times=times, levels=levels, resolution=resolution, of=of, blocks=blocks)
    given |= dict(counter=read_counter(counter), column=column)
    given = {name: value for name, value in given.items() if value is not None}
    clock = Clock(time_unit, sample_rate)
    how = Options(columns, column, ignore, header, decimal, encoding, sheet, windows is not None)
    if times is not None:
        given["times"] = series.read_clock(times, how, clock)
    with named(path):
        table, order = read_table(path, how, clock), given.get("order", 2)
        content = _content(table, given, model)
        for name in sorted(given.keys() - set(_ARGUMENTS[content].split())):
            raise ValueError(f"It is read as {content}, for which `{name}` has no meaning.")
        if content == "event times":
            data = cls.from_events(**_events(table, given), order=order, blocks=blocks)
        elif content == "a trace":
            order = order if counter is None else {counter: order}
            data = cls.from_trace(model, **_trace(table, given, model), order=order, blocks=blocks)
        elif content == "counts in bins":
            counts, dt = series.bins(table, dt)
            data = cls.from_bins({counter: counts}, dt, windows, order, blocks=blocks)
        elif content == "snapshots":
            data = cls.from_snapshots(*runs.snapshots(table, ts, start)[:2], of, order)
        elif content == "counts per run":
            ts, table_of_counts = runs.counts(table, ts, header is None)
            data = cls.from_counts(ts, {counter: table_of_counts}, order)
        else:
            data = read_moments(cls, table, counter)
    return data.with_units({"time": clock.unit}) if clock.unit else data


_STATISTICS = "a table of statistics, since neither `windows` nor `ts` is given"
_ARGUMENTS = {
    _STATISTICS: "counter",
    "counts per run": "ts order counter column",
    "snapshots": "of ts start order column",
    "event times": "windows order start stop spans blocks counter column",
    "counts in bins": "windows order dt blocks counter column",
    "a trace": "windows order dt times levels resolution blocks counter column",
}


def _content(table: Table, given: Mapping[str, Any], model: Model | None) -> str:
    """What a table holds, by the arguments and then by the roles of its columns."""
    if "windows" in given and not table.named and table.with_role("time") is None:
        _check_lone_column(table, given, model)
    has = {table.headings[i].role for i in table.rest()}
    named = {table.headings[i].role for i in table.named}
    if "of" in given:
        return "snapshots"
    if "windows" not in given:
        long = {"record", "time", "count"} <= has
        return "counts per run" if "ts" in given or long else _STATISTICS
    if named & {"count", "total"}:
        return "counts in bins"
    if "state" in has or named & {"dwell", "value"} or given.keys() & {"times", "levels"}:
        return "a trace"
    if has & {"count", "total"} and "weight" not in has and _is_binned(table, "dt" in given):
        return "counts in bins"
    return "a trace" if "dt" in given else "event times"


def _check_lone_column(table: Table, given: Mapping[str, Any], model: Model | None) -> None:
    """Without a clock, a lone column headed "counts" may as well hold event times or states."""
    rest = [i for i in table.rest() if table.headings[i].role not in ("weight", "counter")]
    i, *others = [table.chosen] if table.chosen is not None else rest or table.rest() or [0]
    role = table.headings[i].role
    if others or role not in ("count", "total", "wait", "record", "counter") or table.clock.tick:
        return
    if "dt" in given:
        states = set(map(str, getattr(model, "states", ())))
        seen = "state" if states.issuperset(table.labels(i).distinct) else role
    else:
        steps = np.diff(roles.times(table, i)[0].astype(float))
        seen = "time" if (steps >= 0).all() or (steps <= 0).all() else role
    if seen != role:
        table.headings[i] = table.headings[i]._replace(role=seen)
        warn(
            f"The column {table.label(i)} is read as {seen}s. If so, give "
            f"columns={{'{seen}': {i + 1}}}, and if not, columns={{'{role}': {i + 1}}}."
        )


def _is_binned(table: Table, stepped: bool) -> bool:
    """Whether counts stand beside an even clock. Then its times are no events, even if chosen."""
    role = "count" if table.chosen is None else table.headings[table.chosen].role
    if role not in ("time", "count", "total"):
        return False
    if (time := table.with_role("time")) is None:
        return True
    rows = roles.records(table, table.with_role("record"))[0]
    stepped = stepped or bool(roles.grid_step(roles.times(table, time)[0][rows]))
    if stepped and role == "time":
        table.chosen = table.with_role("count", "total")
    return stepped


def _events(table: Table, given: Mapping[str, Any]) -> series.Arguments:
    """For `from_events`. The events must not be bins or sorted waits in disguise."""
    parts = series.events(table, given, ("wait",))
    first, times = parts[0], max(parts[0].times.values(), key=len)
    if first.weights and (step := roles.grid_step(times)):
        bins = np.array([number(w, "`windows`") for w in np.ravel(given["windows"])]) / step
        if not np.allclose(bins, np.rint(bins), rtol=PRINTED, atol=0):
            raise ValueError(f"The rows are bins of {step:g}. Give windows that are whole bins.")
    bare = not table.named and not any(heading.role for heading in table.headings)
    # Half of many exponential waits are shorter than a sixth of the longest.
    if bare and len(times) > series.MANY and "stop" not in given and "spans" not in given:
        if times[len(times) // 2] - times[0] < (times[-1] - times[0]) / 4:
            warn(
                "Half of the times lie in the first quarter of their range, which steady events "
                "do not. If they are waiting times, give their column the role wait in `columns`, "
                "and keep them in the order in which they occurred."
            )
    found = {"windows": given["windows"], "start": first.start, "stop": first.stop}
    if first.cut:
        found |= {"start": [p.start for p in parts], "stop": [p.stop for p in parts]}
    if first.weights:
        found["weights"] = {name: [p.weights[name] for p in parts] for name in first.times}
    return found | {"times": {name: [p.times[name] for p in parts] for name in first.times}}


def _trace(table: Table, given: Mapping[str, Any], model: Model | None) -> series.Arguments:
    """For `from_trace`."""
    if not hasattr(model, "scheme"):
        raise ValueError(
            "It is read as a trace of states. Give the jc.Model that counts them, or for "
            "counts in bins give their column the role count in `columns`."
        )
    parts = series.trace(table, given, Levels.of(model, given.get("levels")).labels, True)
    found = {key: parts[0][key] if key == "dt" else [p[key] for p in parts] for key in parts[0]}
    found["states"] = found.pop("values")
    return found | {key: given[key] for key in ("windows", "levels", "resolution") if key in given}
