"""Statistics that the user has already worked out."""

import numpy as np

from .covariance import read_covariance
from .measurement import Curve
from .rows import (
    Estimate,
    Row,
    check_size,
    read_columns,
    read_counter,
    read_kind,
    read_times,
    reals,
)

LEAST_ERROR, LARGEST_ERROR = 1e-150, 1e150  # beyond these its square leaves the range of floats


def from_values(
    ts: object, values: object, errors: object, kind: str, covariance: object, counter: str | None
) -> Estimate:
    """Rows in the order of the keys of `values`, with time running fastest."""
    times, kind, counter = read_times(ts, infinite=True), read_kind(kind), read_counter(counter)
    columns = read_columns(values, "values", times, kind, counter)
    check_size(len(columns) * times.size)
    rows = [Row(*statistic, t) for statistic in columns for t in times.tolist()]
    if len({row.counter is None for row in rows}) > 1:
        raise ValueError("Some values name a counter and some do not. Name it in every key.")
    if errors is not None and covariance is not None:
        raise ValueError("Both errors and a covariance are given. Keep one.")
    matrix = None if covariance is None else read_covariance(covariance, len(rows))
    if errors is not None:
        widths = read_columns(errors, "errors", times, kind, counter, spread=True)
        for statistic in sorted(columns.keys() ^ widths.keys(), key=str):
            raise ValueError(
                f"The {Row(*statistic, times[0]).name} has "
                f"{'values but no errors' if statistic in columns else 'errors but no values'}. "
                "Give errors for every statistic, or for none."
            )
        flat = np.concatenate([widths[statistic] for statistic in columns])
        for i in np.flatnonzero((flat < LEAST_ERROR) | (flat > LARGEST_ERROR)):
            raise ValueError(
                f"The error of the {rows[i].name} at t = {rows[i].t:g} is {flat[i]:g}. "
                "Give a positive error, or leave that time out."
            )
        matrix = np.diag(flat**2)
    return Estimate(rows, np.concatenate(list(columns.values())), matrix)


def from_curve(curve: Curve, values: object, errors: object, covariance: object) -> Estimate:
    """Rows in the order of the flattened `values`. Their `t` is the curve's x, or their place."""
    found = reals(values, "`values`")
    if not found.size:
        raise ValueError("`values` is empty. Give what was measured.")
    check_size(found.size)
    if curve.x is not None and curve.x.size != found.size:
        raise ValueError(f"`x` has {curve.x.size:,} entries for {found.size:,} values.")
    if errors is not None and covariance is not None:
        raise ValueError("Both errors and a covariance are given. Keep one.")
    matrix = None if covariance is None else read_covariance(covariance, found.size)
    if errors is not None:
        widths = reals(errors, "`errors`")
        if widths.ndim and widths.shape != found.shape:
            raise ValueError(
                f"`errors` has shape {widths.shape}, and `values` {found.shape}. Give one error "
                "for each value, or one for all."
            )
        widths = np.broadcast_to(widths, found.shape).ravel()
        for i in np.flatnonzero((widths < LEAST_ERROR) | (widths > LARGEST_ERROR)):
            raise ValueError(f"`errors` holds {widths[i]:g} at index {i}. Give positive errors.")
        matrix = np.diag(widths**2)
    xs = np.arange(found.size, dtype=float) if curve.x is None else curve.x
    rows = [Row("curve", None, i, x) for i, x in enumerate(xs.tolist())]
    return Estimate(rows, found.ravel(), matrix, measurement=curve)
