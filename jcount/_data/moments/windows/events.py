"""Event times, cut into windows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..k_statistics import by_counter, read_orders
from ..rows import Estimate, number, reals
from .estimate import estimate, read_windows

EPS = np.finfo(float).eps


def _read_events(given: Any, name: str | None) -> np.ndarray:
    """The times in their own type, which says how they were rounded."""
    what = "`times`" if name is None else f"`times[{name!r}]`"
    floats, times = reals(given, what), np.asarray(given)
    if times.ndim != 1 or (times.dtype.kind == "b" and times.size):
        raise ValueError(f"{what} is {given!r:.80}. Give a flat list with the time of each event.")
    return times if times.dtype.kind in "iu" or times.dtype == np.float32 else floats


def _read_weights(
    weights: Any, events: Mapping[str | None, np.ndarray]
) -> dict[str | None, np.ndarray]:
    if not isinstance(weights, Mapping):
        weights = dict.fromkeys(events, 1.0 if weights is None else weights)
    if set(weights) != set(events):
        raise ValueError(f"`weights` has the counters {list(weights)}, `times` has {list(events)}.")
    found = {name: reals(weights[name], "`weights`") for name in events}
    for name, times in events.items():
        if found[name].shape not in ((), times.shape):
            raise ValueError(f"`weights` has shape {found[name].shape} for {times.size} events.")
    return {name: np.broadcast_to(found[name], events[name].shape) for name in events}


def _span(events: Mapping[str | None, np.ndarray], start: Any, stop: Any) -> tuple[Any, Any]:
    """The ends of the record, as Python numbers so that integers stay exact."""
    seen = [times for times in events.values() if times.size]
    if not seen:
        raise ValueError("`times` holds no events.")
    if start is None:
        start = min(times.min().item() for times in seen)
        # The clock began with the record only if the first wait is like the others.
        if 0 < start <= np.diff(np.sort(np.concatenate(seen))).max(initial=0):
            start = 0
    if stop is None:
        stop = max(times.max().item() for times in seen)
    if number(start, "`start`") >= number(stop, "`stop`"):
        raise ValueError(f"The record runs from {start} to {stop}. `stop` must be after `start`.")
    return np.asarray(start).item(), np.asarray(stop).item()


def _elapsed(times: np.ndarray, start: Any) -> tuple[np.ndarray, np.ndarray]:
    """The time since `start`, and how far rounding may have moved it."""
    if times.dtype.kind in "iu" and start == int(start):
        # Nanosecond stamps have more digits than a float.
        elapsed = (times.astype(np.int64) - int(start)).astype(float)
        return elapsed, 4 * EPS * abs(elapsed)
    elapsed = times.astype(float) - start
    stored = np.spacing(abs(times if times.dtype.kind == "f" else times.astype(float)))
    return elapsed, 4 * EPS * abs(elapsed) + (stored + np.spacing(abs(float(start)))) / 2


def from_events(
    times: Any, windows: Any, order: Any, start: Any, stop: Any, weights: Any, blocks: Any
) -> Estimate:
    """Cumulants of the count in the windows [start + i w, start + (i + 1) w)."""
    lengths = read_windows(windows)
    events = {name: _read_events(given, name) for name, given in by_counter(times).items()}
    orders, amounts = read_orders(order, list(events)), _read_weights(weights, events)
    start, stop = _span(events, start, stop)
    numbers = np.floor(np.add(*_elapsed(np.array([stop]), start)) / lengths)
    clocks = {name: _elapsed(events[name], start) for name in orders}
    if not any(((t + slack >= 0) & (t < stop - start)).any() for t, slack in clocks.values()):
        raise ValueError(f"No event lies between start={start} and stop={stop}. Check their unit.")

    def cut(name: str | None, j: int) -> np.ndarray:
        elapsed, slack = clocks[name]
        # An event within rounding of an edge is on it: 0.3 / 0.1 is 2.9999999999999996.
        index = np.floor((elapsed + slack) / lengths[j])
        inside = (index >= 0) & (index < numbers[j])
        if slack[inside].max(initial=0) > 0.01 * lengths[j]:
            raise ValueError(
                f"The times are rounded by {slack[inside].max():.2g}, too coarse for windows of "
                f"{lengths[j]:g}. Record them in float64, measured from the start of the record."
            )
        counts = np.bincount(index[inside].astype(int), amounts[name][inside], int(numbers[j]))
        return counts.astype(float)

    return estimate(cut, lengths, numbers, orders, blocks)
