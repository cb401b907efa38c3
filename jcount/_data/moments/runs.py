"""Cumulants from the counts of independent runs."""

import numpy as np

from .k_statistics import covariance_of, k_statistics, read_orders
from .rare import allowance, placed
from .rows import Estimate, Row, by_counter, check_size, cumulant_rows, read_times, reals


def _read_counts(given: object, name: str | None, ts: np.ndarray) -> np.ndarray:
    what = "`counts`" if name is None else f"`counts[{name!r}]`"
    counts = reals(given, what)
    if counts.ndim == 1 and ts.size == 1:
        counts = counts[:, None]
    if counts.ndim != 2 or counts.shape[1] != ts.size:
        raise ValueError(
            f"{what} has shape {counts.shape}, but there are {ts.size} times. "
            "Give [run, time]: a row for each run and a column for each time."
        )
    if counts[:, ts == 0].any():
        raise ValueError(
            f"{what} is not 0 at t = 0. Give each run's count since t = 0. For copies that "
            "are present at the start use from_snapshots, with `of` for each state."
        )
    return counts


def from_counts(ts: object, counts: object, order: object) -> Estimate:
    """k-statistics of `counts` [run, time], with their jackknife covariance."""
    times, given = read_times(ts), by_counter(counts)
    orders = read_orders(order, list(given))
    tables = {name: _read_counts(given[name], name, times) for name in orders}
    sizes = {len(table) for table in tables.values()}
    if len(sizes) > 1:
        raise ValueError(f"The counters have {sorted(sizes)} runs. Give the same runs for each.")
    runs, size = sizes.pop(), sum(orders.values()) * times.size
    check_size(size)
    if runs < size + 3:
        raise ValueError(
            f"{runs} runs cannot give the covariance of {size} values: that takes at least "
            f"{size + 3}. Use more runs, fewer times or a lower order."
        )
    rows: list[Row] = []
    values, shares, extras = np.empty(size), np.empty((size, runs)), []
    for name, top in orders.items():
        for j, column in enumerate(tables[name].T):
            place = len(rows) + j + times.size * np.arange(top)
            values[place], shares[place] = k_statistics(column, top)
            extras.append(placed(allowance(column, values[place], False), place, size))
        rows += cumulant_rows(name, top, times)
    extra = np.hstack(extras)
    return Estimate(rows, values, covariance_of(shares) + extra @ extra.T, runs, allowance=extra)
