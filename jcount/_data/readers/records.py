"""`Record.from_file`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._model.levels import Levels
from ..._warn import warn
from . import roles, runs, series
from .formats.sources import Source, named, read_table
from .options import Options
from .tables import Table
from .units import Clock

# The arguments that go to the constructor as they are, and those that the reader uses.
_ARGUMENTS = {
    "samples": ("levels given_first exact", "dt times"),
    "signal": ("mean sd", "dt times"),
    "dwells": ("levels resolution merge unfinished given_first", "times"),
    "events": ("dead_time", "start stop spans counter"),
    "waits": ("shortest longest", ""),
    "bins": ("", "dt"),
    "snapshots": ("of", "ts start"),
}
KINDS = tuple(_ARGUMENTS)


def from_file(
    cls: Any,
    path: Source,
    kind: str,
    columns: Mapping[str, str | int] | None = None,
    *,
    ignore: str | Sequence[str] = (),
    time_unit: str | None = None,
    sample_rate: float | None = None,
    header: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **arguments: Any,
) -> Any:
    """Read "samples", "signal", "dwells", "events", "waits", "bins" or "snapshots" from a file or
    a DataFrame.

    `columns` is `{role: name or position from 1}`, and `arguments` are those of the constructor,
    where `times` may be another file. Events also take `spans`, a list of each trial's (start,
    stop), and `counter`. Stated units are converted to `time_unit`, and times that count samples
    are divided by `sample_rate` in Hz. A record column or `spans` gives a list.

    >>> import io
    >>> text = io.StringIO("cell,ms,level\\na,0,1\\na,250,2\\nb,0,1\\n")
    >>> jc.Record.from_file(text, "samples", {"record": "cell"}, time_unit="s")
    [Record(2 samples, t = 0 to 0.25 s), Record(1 samples, t = 0 to 0 s)]
    """
    if kind not in KINDS:
        raise ValueError(f"`kind` is {kind!r:.80}. Give one of: {', '.join(KINDS)}.")
    given = {name: value for name, value in arguments.items() if value is not None}
    passed, used = (names.split() for names in _ARGUMENTS[kind])
    for name in sorted(given.keys() - {*passed, *used, "column"}):
        listed = ", ".join(f"`{own}`" for own in used + passed)
        raise ValueError(f"`{name}` has no meaning for {kind}, which take {listed}.")
    if kind == "snapshots" and "of" not in given:
        raise ValueError("Snapshots need `of`, which says what each value measures.")

    if kind == "signal" and not given.keys() >= {"mean", "sd"}:
        raise ValueError("A signal needs `mean` and `sd`, the reading of each state and its noise.")
    clock = Clock(time_unit, sample_rate)
    how = Options(columns, given.get("column"), ignore, header, decimal, encoding, sheet)
    how.flat = kind != "snapshots"
    if "times" in given:
        given["times"] = series.read_clock(given["times"], how, clock)
    with named(path):
        table = read_table(path, how, clock)
        record = table.with_role("record")
        # Cells are independent anyway, so snapshots are split only on request.
        record = None if kind == "snapshots" and record not in table.named else record
        parts = _parts(table, kind, given, record)
    shared = {name: given[name] for name in passed if name in given} | {"time_unit": clock.unit}
    found = []
    for place, part in enumerate(parts, 1):
        with named(path, f", record {place}" * (len(parts) > 1)):
            found.append(getattr(cls, f"from_{kind}")(**shared | part))
    return found if record is not None or "spans" in given else found[0]


def _parts(
    table: Table, kind: str, given: Mapping[str, Any], record: int | None
) -> list[series.Arguments]:
    """What the table gives the constructor of each record."""
    if kind == "bins":
        counts, dt = series.bins(table, given.get("dt"))
        return [{"counts": own, "dt": dt} for own in counts]
    if kind == "events":
        return _events(table, given)
    if kind == "signal":
        return series.signal(table, given)
    if kind == "waits":
        waits = roles.lengths(table, roles.main_column(table, ("wait", "dwell", "time"), record))
        return [{"durations": waits[rows]} for rows in roles.records(table, record)]
    if kind == "snapshots":
        listed = given["of"] if isinstance(given["of"], list | tuple) else ()
        several = [name for name in listed if isinstance(name, str)]
        ts, values, kept = runs.snapshots(table, given.get("ts"), given.get("start"), several)
        return [{"ts": ts[r], "values": values[r]} for r in roles.records(table, record, kept)]
    names = Levels.read(given["levels"]).labels if "levels" in given else None
    traces = series.trace(table, given, names, kind == "samples")
    if kind == "samples" and "dt" in traces[0]:
        return traces
    repeats = sum(int(np.ma.filled(t["values"][1:] == t["values"][:-1], 0).sum()) for t in traces)
    changes = len(table) - len(traces) - repeats
    if kind == "samples":
        always_changes = not repeats and changes > series.MANY * len(traces)
        if "dwells" in traces[0] or (always_changes and not roles.grid_step(traces[0]["times"])):
            raise ValueError(
                "It holds dwells or the times of changes, and not samples. Read it as the kind "
                "'dwells'."
            )
        return traces
    if "dwells" in traces[0]:
        ending = {"unfinished": given.get("unfinished", table.unfinished)}
        return [{"values": t["values"], "durations": t["dwells"], **ending} for t in traces]
    if "dt" in traces[0] or repeats > len(traces) + changes / 10:
        raise ValueError("It holds samples, and not dwells. Read it as the kind 'samples'.")
    # Each stay begins at its time, so the recording stops as the last one begins.
    return [
        {"values": x, "durations": np.diff(times, append=times[-1]), "unfinished": True}
        for x, times in (t.values() for t in traces)
    ]


def _events(table: Table, given: Mapping[str, Any]) -> list[series.Arguments]:
    """Events for a likelihood, in which the stretches before the first and after the last count."""
    if (weight := table.with_role("weight")) is not None:
        cause = "is not 1, and a record of events has no weights. Tell them apart as counters"
        table.require(table.numbers(weight) == 1, weight, cause)
    parts = [p.from_zero() if p.cut else p for p in series.events(table, given, ("wait", "dwell"))]
    size, clocks = sum(p.size for p in parts), [t for p in parts for t in p.times.values()]
    if parts[0].start is None and size - len(clocks) > series.MANY:
        firsts = (min((t[0] for t in p.times.values() if t.size), default=0) for p in parts)
        if (first := max(firsts)) > 3 * max(np.diff(t).max(initial=0) for t in clocks):
            warn(
                f"A record's first event is at {first:g}, far later than any other wait, and it "
                "is taken to begin at 0. Give its beginning as `start`, or for trials on one "
                "clock give `spans`."
            )
    # The bias is one event in each record, and the statistical error √size.
    if parts[0].stop is None and len(parts) >= 10 and len(parts) ** 2 > size:
        warn("Each record is cut at its last event, which raises the rate. Give its end as `stop`.")
    return [
        {"times": p.times, "start": 0 if p.start is None else p.start, "stop": p.stop}
        for p in parts
    ]
