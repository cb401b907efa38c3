"""Event times, cut into windows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...._warn import warn
from ..k_statistics import read_orders
from ..rows import Counted, Estimate, Order, by_counter, native, number, reals
from .bins import by_record
from .estimate import Request, count_windows, estimate, read_windows
from .pooling import CERTAIN, MANY, ended_by_count, is_nested, window_counts

EPS = np.finfo(float).eps
MEMORY = 0.1  # a correlation of successive waits that changes the long-time variance by a fifth
COARSEST = 0.01  # the rounding of the times that is accepted, as a part of the shortest window
ENDS = "Give `stop` for each record, or use Record.from_events."


class Events(NamedTuple):
    """Ascending times in their own type, which says how they were rounded, and their weights."""

    times: np.ndarray
    weights: np.ndarray


Trial = Mapping[str | None, Events]
Span = tuple[float, float]
Ends = ArrayLike | None  # where all records start or stop, or where each does


def _read_events(given: object, weights: object, name: str | None) -> Events:
    what = "`times`" if name is None else f"`times[{name!r}]`"
    floats, times = reals(given, what), native(given)
    if times.ndim != 1 or (times.dtype.kind == "b" and times.size):
        raise ValueError(f"{what} is {given!r:.80}. Give a flat list with the time of each event.")
    times = times if times.dtype.kind in "iu" or times.dtype == np.float32 else floats
    amounts = reals(weights, "`weights`")
    if amounts.shape not in ((), times.shape):
        raise ValueError(f"`weights` has shape {amounts.shape} for {times.size} events.")
    amounts, back = np.broadcast_to(amounts, times.shape), np.flatnonzero(times[1:] < times[:-1])
    if not back.size:
        return Events(times, amounts)
    if (times[1:] > times[:-1]).any():
        warn(
            f"{what} goes back from {times[back[0]]:g} to {times[back[0] + 1]:g} at index "
            f"{back[0] + 1} ({back.size:,} times in all), and is read as one unsorted record. If "
            "it is, sort it. If it joins several trials, give `times` as a list of records. If "
            "the clock wraps, use numpy.unwrap(times, period=…); for waits, numpy.cumsum."
        )
    order = np.argsort(times, kind="stable")
    return Events(times[order], amounts[order])


def _read_trials(times: Counted, weights: Counted | None) -> list[Trial]:
    for part in () if is_nested(times) else by_counter(times).values():
        if len(shape := getattr(part, "shape", ())) > 1:
            raise ValueError(
                f"`times` has shape {shape}. Give a flat list with the time of each event, "
                "or a Python list with one such for each record."
            )
    given = by_record(times, "`times`")
    amounts = by_record(1.0 if weights is None else weights, "`weights`")
    if list(amounts) == [None]:
        amounts = dict.fromkeys(given, amounts[None])
    if set(amounts) != set(given):
        raise ValueError(f"`weights` has the counters {list(amounts)}, `times` has {list(given)}.")
    size, weighed = (len(next(iter(found.values()))) for found in (given, amounts))
    if weighed not in (1, size):
        raise ValueError(f"`weights` has {weighed} records, and `times` has {size}.")
    return [
        {name: _read_events(given[name][i], amounts[name][i % weighed], name) for name in given}
        for i in range(size)
    ]


def _merged(trial: Trial) -> np.ndarray:
    """The times of all counters."""
    seen = [events.times for events in trial.values() if events.times.size] or [np.zeros(0)]
    return seen[0] if len(seen) == 1 else np.sort(np.concatenate(seen))


def _read_ends(given: Ends, what: str, size: int) -> list[Any]:
    """One time or None for each record, as Python numbers so that integers stay exact."""
    if given is None:
        return [None] * size
    if reals(given, what).shape not in ((), (1,), (size,)):
        raise ValueError(f"{what} has shape {np.shape(given)} for {size} records. Give one each.")
    return np.broadcast_to(given, size).tolist()


def _cut_trials(trial: Trial, start: Ends, stop: Ends) -> list[Trial]:
    """The events of one clock that lie in or near each span from `start` to `stop`."""
    starts, stops = (reals(0 if x is None else x, "`start` or `stop`") for x in (start, stop))
    if starts.ndim != 1 or starts.shape != stops.shape:
        raise ValueError("For several trials on one clock, give `start` and `stop` for each trial.")
    order = np.argsort(starts)
    overlaps = stops[order][:-1] - starts[order][1:]
    for i in order[1:][overlaps > 4 * np.spacing(abs(stops).max())][:1]:
        raise ValueError(f"The trial that starts at {starts[i]:g} overlaps the one before it.")
    margin = COARSEST * abs(stops - starts)
    found: list[dict[str | None, Events]] = [{} for _ in starts]
    for name, events in trial.items():
        ranges = np.searchsorted(events.times, [starts - margin, stops + margin]).T
        for part, (low, high) in zip(found, ranges, strict=True):
            part[name] = Events(events.times[low:high], events.weights[low:high])
    return list(found)


def _spans(clocks: list[np.ndarray], start: Ends, stop: Ends) -> list[Span | None]:
    """The ends of each record, or None for one whose ends are unknown because it is empty."""
    seen = [times for times in clocks if times.size]
    if not seen:
        raise ValueError("`times` holds no events.")
    if start is None:
        # The clock began with the records only if the first waits are like the others.
        firsts = [times[0].item() for times in seen]
        longest = max(np.diff(times).max(initial=0) for times in seen)
        if min(firsts) >= 0 and max(firsts) <= float(longest) * min(len(seen), 2):
            start = 0
        elif len(clocks) > 1 and stop is not None:
            raise ValueError("It is not clear when these records begin. Give `start` too.")
    starts = _read_ends(start, "`start`", len(clocks))
    stops = _read_ends(stop, "`stop`", len(clocks))
    spans: list[Span | None] = []
    for times, begin, end in zip(clocks, starts, stops, strict=True):
        known = begin is not None and end is not None
        if times.size:
            begin = times[0].item() if begin is None else begin
            end = times[-1].item() if end is None else end
        if (known or len(clocks) == 1) and number(begin, "`start`") >= number(end, "`stop`"):
            raise ValueError(
                f"The record runs from {begin} to {end}. `stop` must be after `start`."
            )
        spans.append((begin, end) if known or (times.size and begin < end) else None)
    return spans


def _elapsed(times: np.ndarray, start: float) -> tuple[np.ndarray, np.ndarray]:
    """The time since `start`, and how far rounding may have moved it."""
    if times.dtype.kind in "iu" and start == int(start):
        # Nanosecond stamps have more digits than a float.
        elapsed = (times.astype(np.int64) - int(start)).astype(float)
        return elapsed, 4 * EPS * abs(elapsed)
    elapsed = times.astype(float) - start
    stored = np.spacing(abs(times if times.dtype.kind == "f" else times.astype(float)))
    return elapsed, 4 * EPS * abs(elapsed) + (stored + np.spacing(abs(float(start)))) / 2


def _must_join(records: list[tuple[np.ndarray, Span]], window: float, higher: bool) -> bool:
    """Whether records that end at their last event stopped after some number of events.

    Short ones are then the fast ones, and their whole windows would hold too few events. Joined
    end to end they have the right mean, and for a renewal process the right `higher` cumulants.
    """
    waits = [np.diff(_elapsed(t[t > start], start)[0], prepend=0) for t, (start, _) in records]
    durations = np.array([part.sum() for part in waits])
    numbers, pooled = np.array([len(part) for part in waits]), np.concatenate(waits)
    excess = pooled / pooled.mean() - 1
    variance = excess @ excess / len(excess)
    if ended_by_count(numbers, durations, ENDS):
        correlation = abs(excess[1:] @ excess[:-1]) / (excess @ excess or 1)
        if higher and correlation > max(MEMORY, CERTAIN / np.sqrt(len(excess))):
            warn(
                "These records stop after some number of events, so they were joined end to end. "
                "Their waits are correlated, so the joints bias all but the mean. "
                "Use Record.from_events."
            )
        return True
    # A clock that stopped unseen left an empty stretch, whose mean length grows with bunching.
    # That matters in the records where it may have decided whether one more window was whole.
    stretch = min(pooled.mean() * max(variance, 1), window)
    affected = min((durations % window < stretch).sum() * window / stretch, len(numbers))
    if (affected * (variance - 1) / 2) ** 2 > len(excess) * variance:
        warn(f"Ending each of these short records at its last event biases the mean. {ENDS}")
    return False


def from_events(
    times: Counted,
    windows: ArrayLike,
    order: Order,
    start: Ends,
    stop: Ends,
    weights: Counted | None,
    blocks: int | None,
) -> Estimate:
    """Cumulants of the count in the windows [start + i w, start + (i + 1) w) of each record."""
    lengths, trials = read_windows(windows), _read_trials(times, weights)
    orders = read_orders(order, list(trials[0]))
    if len(trials) == 1 and any(x is not None and np.size(x) > 1 for x in (start, stop)):
        trials = _cut_trials(trials[0], start, stop)
    clocks = [_merged(trial) for trial in trials]
    ends = _spans(clocks, start, stop)
    kept = [(trials[i], clocks[i], span) for i, span in enumerate(ends) if span]
    if not kept:
        raise ValueError("No record lasts for any time. Give `start` and `stop`.")
    records, spans = [(clock, span) for _, clock, span in kept], [span for *_, span in kept]
    durations, margins = np.hstack([_elapsed(np.array([end]), begin) for begin, end in spans])
    open_ended = all(c.size and c[-1] == span[1] for c, span in records)
    higher = max(orders.values()) > 1
    joined = open_ended and len(spans) >= MANY and _must_join(records, lengths.min(), higher)
    offsets = (durations.cumsum() - durations) * joined
    reach = durations + margins
    numbers = count_windows(reach.sum(keepdims=True) if joined else reach, lengths)
    # An event that only marks where one of many records begins would bias their mean.
    marks = len(spans) > 1 and all(c.size and c[0] == span[0] for c, span in records)

    def gather(name: str | None) -> list[np.ndarray]:
        parts = []
        for i, (trial, _, (begin, _)) in enumerate(kept):
            elapsed, slack = _elapsed(trial[name].times, begin)
            keep = (elapsed > 0) if marks else (elapsed + slack >= 0)
            keep &= elapsed <= durations[i]
            # An event within rounding of an edge is on it: 0.3 / 0.1 is 2.9999999999999996.
            columns = elapsed + slack + offsets[i], slack, trial[name].weights
            parts.append([*(x[keep] for x in columns), np.full(keep.sum(), 0 if joined else i)])
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    events = {name: gather(name) for name in orders}
    if not any(found[0].size for found in events.values()):
        begin, end = spans[0]
        raise ValueError(f"No event lies between start={begin} and stop={end}. Check their unit.")
    rounding = max(found[1].max(initial=0) for found in events.values())
    if rounding > COARSEST * lengths.min():
        raise ValueError(
            f"The times are rounded by {rounding:.2g}, too coarse for windows of "
            f"{lengths.min():g}. Record them in float64, measured from the start of the record."
        )

    def cut(name: str | None, j: int) -> np.ndarray:
        elapsed, _, amounts, segment = events[name]
        return window_counts(np.floor(elapsed / lengths[j]), segment, numbers[:, j], amounts)

    return estimate(cut, numbers, Request(lengths, orders, blocks))._replace(joined=bool(joined))
