"""`Observations.from_file`: what a table holds, and the constructor that takes it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._model.levels import Levels
from ..moments.rows import number, read_counter, warn
from . import roles, runs, series
from .moment_table import read_moments
from .reader import Reader, named
from .tables import Table


def observations(
    cls: Any,
    path: Any,
    *,
    ts: Any = None,
    windows: Any = None,
    model: Any = None,
    order: Any = None,
    start: Any = None,
    stop: Any = None,
    spans: Any = None,
    dt: float | None = None,
    times: Any = None,
    levels: Any = None,
    resolution: float | None = None,
    of: Any = None,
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
    """Read a file, an open file or a DataFrame, or pool a list of them.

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
    given = dict(ts=ts, windows=windows, order=order, start=start, stop=stop, spans=spans, dt=dt)
    given |= dict(times=times, levels=levels, resolution=resolution, of=of, blocks=blocks)
    given |= dict(counter=read_counter(counter), column=column)
    given = {name: value for name, value in given.items() if value is not None}
    how = columns, column, ignore, time_unit, sample_rate, header, decimal, encoding, sheet

    def read(table: Table, apart: Table | None) -> tuple[str, Any]:
        content = _content(table, given)
        for name in sorted(given.keys() - set(_ARGUMENTS[content].split())):
            raise ValueError(f"It is read as {content}, for which `{name}` has no meaning.")
        if content == "event times":
            return content, _steady_events(table, given)
        if content == "counts in bins":
            return content, series.bins(table, dt)
        if content == "a trace":
            if not hasattr(model, "scheme"):
                raise ValueError(
                    "It is read as a trace of states. Give the jc.Model that counts them, or for "
                    "counts in bins give their column the role count in `columns`."
                )
            return content, series.trace(table, dt, apart, Levels.of(model, levels).labels, True)
        if content == "snapshots":
            return content, runs.snapshots(table, ts, start)
        if content == "counts per run":
            if ts is None or runs.is_long(table):
                return content, [runs.long(table, ts)]
            return content, [(ts, runs.wide(table, ts, header is None))]
        return content, [read_moments(cls, table, counter)]

    found, unit = Reader(*how).each(path, times, windows is not None, read)
    with named(path):
        content, *others = {content for content, _ in found}
        if others:
            raise ValueError(f"One is read as {content}, and another as {others[0]}.")
        data = _pool(cls, content, [part for _, parts in found for part in parts], model, given)
    return data.with_units({"time": unit}) if unit else data


_STATISTICS = "a table of statistics, since neither `windows` nor `ts` is given"
_ARGUMENTS = {
    _STATISTICS: "counter",
    "counts per run": "ts order counter column",
    "snapshots": "of ts start order column",
    "event times": "windows order start stop spans blocks counter column",
    "counts in bins": "windows order dt blocks counter column",
    "a trace": "windows order dt times levels resolution blocks counter column",
}


def _content(table: Table, given: Mapping[str, Any]) -> str:
    """What a table holds, by the arguments and then by the roles of its columns."""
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


def _is_binned(table: Table, stepped: bool) -> bool:
    """Whether counts stand beside an even clock. Then its times are no events, even if chosen."""
    role = "count" if table.chosen is None else table.headings[table.chosen].role
    if role not in ("time", "count", "total"):
        return False
    if not stepped and (time := table.with_role("time")) is not None:
        rows = roles.records(table, table.with_role("record"))[0]
        stepped = bool(roles.grid_step(roles.times(table, time)[0][rows]))
    if stepped and role == "time":
        table.chosen = table.with_role("count", "total")
    return stepped


def _steady_events(table: Table, given: Mapping[str, Any]) -> list[series.Events]:
    """Events for windows, which must not be bins or sorted waits in disguise."""
    found = series.events(table, given, ("wait",))
    times = max(found[0].times.values(), key=len)
    if found[0].weights is not None and (step := roles.grid_step(times)):
        bins = np.array([number(w, "`windows`") for w in np.ravel(given["windows"])]) / step
        if not np.allclose(bins, np.rint(bins), rtol=1e-3, atol=0):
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
    return found


def _pool(cls: Any, content: str, parts: list[Any], model: Any, given: Mapping[str, Any]) -> Any:
    """The observations of all records."""
    order, counter, windows = given.get("order", 2), given.get("counter"), given.get("windows")
    blocks = given.get("blocks")
    if content == _STATISTICS:
        if len(parts) > 1:
            raise ValueError("Tables of statistics cannot be pooled. Read each, and fit the list.")
        return parts[0]
    if content == "snapshots":
        ts, values = map(np.concatenate, zip(*parts, strict=True))
        return cls.from_snapshots(ts, values, given["of"], order)
    if content == "counts per run":
        if any(not np.array_equal(ts, parts[0][0]) for ts, _ in parts):
            raise ValueError("Their times differ. Choose those that all share with `ts`.")
        return cls.from_counts(parts[0][0], {counter: np.concatenate([c for _, c in parts])}, order)
    if content == "event times":
        names = list(dict.fromkeys(name for part in parts for name in part.times))
        times = {n: [part.times.get(n, []) for part in parts] for n in names}
        ends = {key: getattr(parts[0], key) for key in ("start", "stop")}
        ends |= {k: [getattr(p, k) for p in parts] for k, x in ends.items() if np.isscalar(x)}
        if any(part.weights for part in parts):
            ends["weights"] = {n: [(p.weights or {}).get(n, 1.0) for p in parts] for n in names}
        return cls.from_events(times, windows, order, blocks=blocks, **ends)
    if any(part.keys() != parts[0].keys() for part in parts):
        raise ValueError("Some have times and some have dwells. Read each, and fit the list.")
    joined = {key: [part[key] for part in parts] for key in parts[0]}
    if "dt" in joined:
        if not np.allclose(joined["dt"], parts[0]["dt"], rtol=1e-3, atol=0):
            raise ValueError(f"Their steps differ: {joined['dt']}. Read each, and fit the list.")
        joined["dt"] = parts[0]["dt"]
    if content == "counts in bins":
        return cls.from_bins(
            {counter: joined["counts"]}, joined["dt"], windows, order, blocks=blocks
        )
    joined |= {name: given[name] for name in ("levels", "resolution") if name in given}
    order = order if counter is None else {counter: order}
    return cls.from_trace(model, joined.pop("values"), windows, order, blocks=blocks, **joined)
