"""Events, traces and bins in a table, as the arguments of a constructor for each record."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from math import lgamma, log
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._warn import warn
from ..moments.rows import JITTER, number, reals
from . import roles
from .formats.sources import Source, named, read_table
from .options import Options
from .tables import Rows, Table
from .units import Clock

Arguments = dict[str, Any]
UNLIKELY = 1e-3  # the chance that trials with their own clocks are taken to share one
ROUNDED_DT = 0.01  # the part by which a rounded `dt` may differ from the step of the times
MANY = 30  # so many rows do not show a pattern by chance
_UNSORTED = (
    "is earlier than the event before it, so the column is not one record of event times. "
    "For waiting times give columns={{'wait': {0}}}, for states columns={{'state': {0}}}, and for "
    "counts in bins columns={{'count': {0}}}. Trials need a column with the role record. "
    "Events that are all on one clock must be in order"
)


class Events(NamedTuple):
    """Ascending times and their weights, by counter. A part that was `cut` has its own clock."""

    times: dict[str | None, np.ndarray]
    weights: dict[str | None, np.ndarray]  # empty if there are none
    start: float | None
    stop: float | None
    cut: bool = False

    @property
    def size(self) -> int:
        return sum(times.size for times in self.times.values())

    def between(
        self, start: float, stop: float, side: Literal["left", "right"] = "left"
    ) -> "Events":
        """The part in [start, stop], or in (start, stop] with the `side` "right"."""
        rows = {
            name: slice(times.searchsorted(start, side), times.searchsorted(stop, "right"))
            for name, times in self.times.items()
        }
        times = {name: own[rows[name]] for name, own in self.times.items()}
        weights = {name: own[rows[name]] for name, own in self.weights.items()}
        return Events(times, weights, start, stop, True)

    def from_zero(self) -> "Events":
        """The events after the start, on a clock that begins there."""
        assert self.start is not None and self.stop is not None  # a part that was cut has both
        part = self.between(self.start, self.stop, "right")
        times = {name: times - self.start for name, times in part.times.items()}
        return Events(times, part.weights, 0, self.stop - self.start)


def events(table: Table, given: Mapping[str, Any], waits: tuple[str, ...]) -> list[Events]:
    """The events of each record. `waits` are the roles that mean the time since the last one."""
    weight, label, record = (table.with_role(role) for role in ("weight", "counter", "record"))
    timed = not table.named and any(table.headings[i].role == "time" for i in table.rest())
    column = roles.main_column(table, ("time", *waits * (not timed)), weight, label, record)
    start, stop, spans = (given.get(name) for name in ("start", "stop", "spans"))
    if spans is not None and (start is not None or stop is not None):
        raise ValueError("`spans` says where each record starts and stops. Leave those out.")
    parts = roles.records(table, record)
    if table.headings[column].role in waits:
        times, origin, start = roles.lengths(table, column).astype(float), None, start or 0
        for rows in parts:
            times[rows] = np.cumsum(times[rows])
    else:
        times, origin = roles.times(table, column, start)
    if weight is None and table.rest(column, label, record) and roles.grid_step(times[parts[0]]):
        raise ValueError(
            f"The times in {table.label(column)} are evenly spaced, so they are the clock of "
            f"samples or bins, and not events. {roles.ROLES_HELP}."
        )
    # If the clock runs on from trial to trial, a start, a stop or spans refer to that whole clock.
    # With dates, which always run on, a stop alone gives the length of each trial instead.
    ends = {"start", "spans"} | ({"stop", "column"} if origin is None else set())
    if given.keys() & ends and _on_one_clock(times, parts):
        parts = [slice(None)]
        if spans is None:
            warn(
                "The clock runs on from one trial to the next, so they are taken as one unbroken "
                "record. If the recording paused, give each trial's (start, stop) in `spans`."
            )
    elif record is not None:
        _check_absent(table, record, len(parts))
    weights, only = None if weight is None else roles.amounts(table, weight), given.get("counter")
    masks = {only: None} if label is None else roles.counters(table, label, only)
    lasting = origin is not None and stop is not None and origin.ticks_to(stop) is None
    start, stop = (roles.instant(t, origin) for t in (start, stop))
    found = []
    for rows in parts:
        own = {name: _in_order(table, column, times, rows, mask) for name, mask in masks.items()}
        amounts = {} if weights is None else {name: weights[r] for name, r in own.items()}
        whole = Events({name: times[r] for name, r in own.items()}, amounts, start, stop)
        if origin is not None and start is None and spans is None:
            # Dates do not say when the recording began, so its first event marks that.
            first = times[rows].min()
            whole = whole.between(
                first, times[rows].max() if stop is None else first * lasting + stop
            )
            whole = whole.from_zero() if len(parts) > 1 else whole
        found.append(whole)
    return found if spans is None else _cut(found, _read_spans(spans, origin))


def _on_one_clock(times: np.ndarray, parts: Sequence[Rows]) -> bool:
    """Whether each trial's events follow those of the last, beyond what chance would do."""
    if len(parts) < 2 or any(times[a].max() > times[b].min() for a, b in pairwise(parts)):
        return False
    return sum(lgamma(times[r].size + 1) for r in parts) - lgamma(len(times) + 1) < log(UNLIKELY)


def _in_order(
    table: Table, column: int, times: np.ndarray, rows: Rows, mask: np.ndarray | None
) -> Rows:
    """The `rows` that are in `mask`, reversed if the latest event comes first."""
    if mask is not None:
        rows = np.flatnonzero(mask) if isinstance(rows, slice) else rows[mask[rows]]
    own = times[rows]
    if own.size and own[0] > own[-1] and (own[1:] <= own[:-1]).all():
        return np.arange(len(times))[rows][::-1]
    table.require(own[1:] >= own[:-1], column, _UNSORTED.format(table.label(column)), rows)
    return rows


def _check_absent(table: Table, column: int, trials: int) -> None:
    """A trial without events has no row. That is likely only where the others have few."""
    labels = table.labels(column).distinct
    if all(label.isdecimal() for label in labels) and len(table) < 10 * trials:
        absent = max(map(int, labels)) - min(map(int, labels)) + 1 - trials
        if 0 < absent < 100 * trials:
            warn(
                f"{absent} numbers are absent from {table.label(column)}. If those trials had no "
                "event, the rate is too high: give from_events all trials, empty ones too."
            )


def _read_spans(
    spans: Iterable[Sequence[roles.Instant]], origin: roles.Origin | None
) -> np.ndarray:
    try:
        pairs = [(start, stop) for start, stop in spans]
    except (TypeError, ValueError):
        pairs = []
    if not pairs:
        raise ValueError(f"`spans` is {spans!r:.80}. Give a list of (start, stop).")
    ends = reals([[roles.instant(t, origin) for t in pair] for pair in pairs], "`spans`")
    steps = np.diff(ends[ends[:, 0].argsort()].ravel())
    if steps[::2].min() <= 0 or steps.min() < -4 * np.spacing(abs(ends).max()):
        raise ValueError("Each of `spans` must stop after it starts, and overlap no other.")
    return ends


def _cut(whole: list[Events], spans: np.ndarray) -> list[Events]:
    found = [record.between(start, stop) for record in whole for start, stop in spans.tolist()]
    kept, seen = (sum(record.size for record in records) for records in (found, whole))
    if not kept:
        raise ValueError("No event lies within `spans`. Check their unit, and `sample_rate`.")
    if 2 * kept < seen:
        warn(f"Only {kept:,} of {seen:,} events lie within `spans`. Check their unit.")
    return found


def read_clock(source: "Source | Sequence[float]", how: Options, clock: Clock) -> roles.Times:
    """The times of a trace that are kept apart from it, as `roles.times` gives them."""
    how = replace(how, columns=None, column=None, ignore=None, sheet=None)
    with named(source):
        table = read_table(
            np.array(source) if type(source) in (list, tuple) else source, how, clock
        )
        return roles.times(table, roles.main_column(table, ("time",)))


def trace(
    table: Table, given: Mapping[str, Any], names: Sequence[Hashable] | None, gaps: bool
) -> list[Arguments]:
    """`values`, with `dt`, `times` or `dwells`. With `gaps`, a value may be missing."""
    time, dwell, record = (table.with_role(*r) for r in (["time"], ["dwell", "wait"], ["record"]))
    column = roles.main_column(table, ("state", "value"), time, dwell, record)
    values = roles.levels(table, column, names, gaps and dwell is None)
    found, others = _timed(table, given, values, time, dwell, record), table.rest(column, record)
    if "dt" in found[0] and others:
        if len(first := found[0]["values"]) > MANY and (first[1:] != first[:-1]).all():
            raise ValueError(
                "The state changes in every row, so the rows are stays and not samples. Leave `dt` "
                f"out, and give the column {table.label(others[0])} the role dwell or time in "
                "`columns`."
            )
    return found


def signal(table: Table, given: Mapping[str, Any]) -> list[Arguments]:
    """The readings as `values`, with `dt` or `times`. An empty cell is a gap."""
    time, record = table.with_role("time"), table.with_role("record")
    rest = table.rest(time, record)  # a reading may be called anything, such as "current"
    alone = len(rest) == 1 and table.chosen is None
    column = rest[0] if alone else roles.main_column(table, ("value", "state"), time, record)
    return _timed(table, given, roles.readings(table, column), time, None, record)


def _timed(
    table: Table,
    given: Mapping[str, Any],
    values: np.ndarray,
    time: int | None,
    dwell: int | None,
    record: int | None,
) -> list[Arguments]:
    parts = roles.records(table, record)
    timings = [f"the column {table.label(i)}" for i in (dwell, time) if i is not None][:1]
    timings += [f"`{name}`" for name in ("dt", "times") if name in given]
    if len(timings) > 1:
        raise ValueError(
            f"Both {timings[0]} and {timings[1]} time the trace. Leave the second out."
        )
    if not timings and not table.clock.tick:
        raise ValueError(
            "Nothing times the trace. If a column does, give it the role time or dwell in "
            "`columns`. For evenly spaced samples give `dt`, and for times in another file `times`."
        )
    if not timings or "dt" in given:
        return [{"values": values[r], "dt": given.get("dt", table.clock.step)} for r in parts]
    times, origin = given.get("times", (None, None)) if time is None else roles.times(table, time)
    dwells = None if dwell is None else roles.lengths(table, dwell)
    if time is not None:
        for rows in parts:
            _check_times(table, time, times[rows], None if dwells is None else dwells[rows], rows)
    if dwells is not None:
        return [{"values": values[rows], "dwells": dwells[rows]} for rows in parts]
    if len(times) != len(table):
        raise ValueError(f"`times` has {len(times):,} entries for {len(table):,} states.")
    dated = origin is not None  # then each record begins at its own first date
    return [{"values": values[r], "times": times[r] - times[r][0] * dated} for r in parts]


def _check_times(
    table: Table, column: int, times: np.ndarray, dwells: np.ndarray | None, rows: Rows
) -> None:
    """A clock ascends. Beside `dwells` it marks their beginnings or their ends."""
    advice = "If a new record begins there, give a column the role record"
    table.require(times[1:] >= times[:-1], column, f"goes back in time. {advice}", rows)
    if dwells is not None:
        steps = np.diff(times.astype(float))
        fits = [abs(steps - part) <= dwells.mean() / 2 for part in (dwells[:-1], dwells[1:])]
        cause = f"is not one dwell after the time before it. Check their units. {advice}"
        table.require(max(fits, key=np.sum), column, cause, rows)


def bins(table: Table, dt: float | None) -> tuple[list[np.ndarray], float]:
    """The counts of each record, and the length of a bin."""
    time, record = table.with_role("time"), table.with_role("record")
    column = roles.main_column(table, ("count", "total", "value"), time, record)
    values, parts = roles.amounts(table, column), roles.records(table, record)
    step = table.clock.step if time is None else _bin_length(table, time, parts)
    if (dt := step if dt is None else dt) is None:
        raise ValueError("Counts in bins need a column of times, or the length of a bin as `dt`.")
    clocked = None if time is None else step
    if clocked and not np.isclose(number(dt, "`dt`"), clocked, rtol=ROUNDED_DT, atol=0):
        raise ValueError(f"`dt` is {dt}, but the times are {step:g} apart. Check its unit.")
    counts = [values[rows] for rows in parts]
    rises = [np.diff(own.astype(float)) for own in counts]
    if table.headings[column].role == "total":
        return rises, dt
    if (signs := np.sign(np.concatenate(rises))).sum() > MANY / 3 and signs.min() >= 0:
        raise ValueError(
            f"The column {table.label(column)} never falls, so it is a running total and not the "
            f"count in each bin. Give columns={{'total': {table.label(column)}}}."
        )
    return counts, dt


def _bin_length(table: Table, column: int, parts: Sequence[Rows]) -> float:
    times = roles.times(table, column)[0]
    longest = max((times[rows] for rows in parts), key=len)
    if len(longest) < 2:
        raise ValueError("One time does not give the length of a bin. Use `ignore` and `dt`.")
    step = roles.even_step(longest) or float(np.median(np.diff(longest)))
    cause = (
        f"is off the grid of bins of {step:g}. Give a row for every bin, empty ones too. "
        "If the recording paused, give a column the role record"
    )
    for rows in parts:
        off = times[rows] - times[rows][0] - step * np.arange(len(times[rows]))
        table.require(abs(off) < 2 * JITTER * step, column, cause, rows)
    return float(f"{step:.13g}")  # 0.01, and not 0.010000000000000002
