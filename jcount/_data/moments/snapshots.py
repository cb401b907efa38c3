"""Cumulants of cells or runs that are each seen once."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..._warn import warn
from .k_statistics import covariance_of, k_statistics, read_orders
from .measurement import Of, StateFunction
from .rare import allowance, placed
from .rows import Estimate, check_size, cumulant_rows, read_counter, reals
from .windows.pooling import is_nested

# With fewer cells for each order than this, a time's errors follow its values and bias a fit.
CELLS_PER_ORDER = 20
PRINTED = 1e-6  # the part of the range of `of` that a printed value may have lost


def _read_cells(ts: ArrayLike, values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The time and the value of each cell."""
    times = reals(ts, "`ts`")
    if is_nested(values):
        groups = [reals(group, f"`values[{i}]`") for i, group in enumerate(values)]
        if times.shape != (len(groups),) or any(group.ndim != 1 for group in groups):
            raise ValueError(
                f"`values` holds {len(groups)} lists for {times.size} times. Give a flat list of "
                "cells for each time, or one time and one value for each cell."
            )
        return np.repeat(times, [group.size for group in groups]), np.concatenate(groups)
    cells = reals(values, "`values`")
    if cells.ndim != 1 or times.shape not in ((), (1,), cells.shape):
        raise ValueError(
            f"`values` has shape {cells.shape} and `ts` {times.shape}. "
            "Give one time and one value for each cell."
        )
    return np.broadcast_to(times, cells.shape), cells


def _read_of(of: Of) -> tuple[str | None, StateFunction | None]:
    if isinstance(of, str):
        return read_counter(of), None
    states = tuple(np.asarray(list(of)).tolist()) if isinstance(of, Mapping) else None
    numbers = reals(list(of.values()) if isinstance(of, Mapping) else of, "`of`")
    if numbers.ndim != 1 or not numbers.size:
        raise ValueError(
            f"`of` is {of!r:.80}. Give one number for each state, {{state: number}}, "
            "an expression in the species, or the name of a counter."
        )
    return None, StateFunction(numbers, states)


def _check_sizes(times: np.ndarray, sizes: np.ndarray, top: int) -> None:
    fewest, when = sizes.min(), times[sizes.argmin()]
    remedy = "Use a lower order, or Record.from_snapshots, which takes any number at each time."
    if fewest < top + 3:
        raise ValueError(
            f"Only {fewest} of the cells are seen at t = {when:g}, and the errors of {top} "
            f"cumulants take at least {top + 3}. {remedy}"
        )
    if fewest < CELLS_PER_ORDER * top and times.size > 1:
        warn(
            f"Only {fewest} cells are seen at t = {when:g}. The errors of {top} cumulants are too "
            f"rough to weigh the times of a fit below {CELLS_PER_ORDER * top}. {remedy}"
        )


def from_snapshots(ts: ArrayLike, values: ArrayLike, of: Of, order: int) -> Estimate:
    """k-statistics of the cells at each distinct time. Different times are independent."""
    (when, cells), (counter, function) = _read_cells(ts, values), _read_of(of)
    top = read_orders(order, [counter])[counter]
    if not cells.size or when.min() < 0:
        what = f"the time {when.min():g}" if cells.size else "nothing"
        raise ValueError(f"`ts` holds {what}. Give the times since the model's start at t = 0.")
    times, sizes = np.unique(when, return_counts=True)
    _check_sizes(times, sizes, top)
    if function is not None:
        low, high = function.values.min(), function.values.max()
        slack = PRINTED * (high - low)
        for value in cells[(cells < low - slack) | (cells > high + slack)][:1]:
            warn(
                f"A cell shows {value:g}, but `of` runs from {low:g} to {high:g}. A model that "
                "cannot reach the data gives biased rates. Add states, or check `of`."
            )
    size = top * times.size
    check_size(size)
    found, covariance, extras = np.empty(size), np.zeros((size, size)), []
    groups = np.split(cells[np.argsort(when, kind="stable")], sizes.cumsum()[:-1])
    # A time at which all cells are alike bounds how many could have shown the nearest value.
    step = 0 if function is None else min(np.diff(np.unique(function.values)), default=0)
    for j, group in enumerate(groups):
        place = j + times.size * np.arange(top)
        found[place], shares = k_statistics(group, top)
        covariance[np.ix_(place, place)] = covariance_of(shares)
        extras.append(placed(allowance(group, found[place], True, step), place, size))
    extra = np.hstack(extras)
    return Estimate(
        cumulant_rows(counter, top, times),
        found,
        covariance + extra @ extra.T,
        cells.size,
        measurement=function
        or StateFunction(np.zeros(0), None, counter, bool(cells[when == 0].any())),
        allowance=extra,
        groups=tuple(zip(times.tolist(), sizes.tolist(), strict=True)),
    )
