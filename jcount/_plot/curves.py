"""Statistics against time."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Numbers
from .._data.moments.rows import Key, read_key, read_kind
from .._data.observations import Observations
from .._statistics import conversions
from .._statistics.solve import Statistics
from .axes import curve, legend, or_new, points, pyplot, scale, scale_y, statistic_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

GROUPS = 100  # of runs, for the jackknife


def statistics(
    stats: Statistics,
    orders: Key | Iterable[Key] | None = None,
    kind: str = "cumulant",
    *,
    sampled: tuple[ArrayLike, Numbers] | None = None,
    observed: Observations | None = None,
    counter: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Curves against time of the `orders` (numbers, "mean", "variance" or "fano") of one `kind`.

    `sampled=(ts, counts)` adds points with error bars from counts [run, time]. `observed` adds
    the rows of those observations that match, for the `counter` if they have several. The counter
    "work" is labelled W.
    """
    ax, kind = or_new(ax), read_kind(kind)
    lowest = range(1, min(stats.order, 4) + 1)
    chosen = np.array(lowest if orders is None else orders, object).ravel()
    ts = np.atleast_1d(stats.ts)
    for own, _, order in (read_key(key, kind, None) for key in chosen):
        if order > stats.order:
            raise ValueError(f"This result stops at order {stats.order}. Solve with order={order}.")
        values = stats.fano if own == "fano" else getattr(stats, f"{own}s")[..., order]
        label = statistic_label(own, order, counter)
        color = curve(ax, ts, np.atleast_1d(values), label=label).get_color()
        if sampled is not None:
            points(ax, np.atleast_1d(sampled[0]), *_estimate(sampled[1], own, order), color)
        if observed is not None:
            _add_rows(ax, observed, own, order, counter, color)
    ax.set(xlabel="time $t$", ylabel=label if len(chosen) == 1 else kind.replace("_", " "))
    if scale(ax.xaxis, ts):
        scale_y(ax)
    return legend_with_points(
        ax, None if sampled is None else len(sampled[1]), observed is not None
    )


def legend_with_points(
    ax: Axes, runs: int | None, observed: bool = False, named: bool = False
) -> Axes:
    """Name the curves, and each kind of point once. A lone curve is `named`, or the axis does."""
    handles, labels = ax.get_legend_handles_labels()
    color = ax.lines[0].get_color() if len(handles) == 1 else "0.3"
    labels = ["computed"] if len(handles) == 1 and not named else labels
    kinds = {"o": runs and f"sampled, {runs:,} runs", "s": observed and "observed"}
    for marker, text in kinds.items():
        if text:
            handles.append(pyplot().Line2D([], [], ls="", marker=marker, ms=4, c=color, mfc="w"))
            labels.append(text)
    return legend(ax, handles, labels) if len(handles) > 1 or named else ax


def _estimate(counts: Numbers, kind: str, order: int) -> tuple[np.ndarray, np.ndarray]:
    """A statistic of sampled counts, and its error by leaving groups of runs out."""
    counts = np.asarray(counts, float).reshape(len(counts), -1)
    centre = counts.mean(0)
    groups = np.array_split(counts - centre, min(GROUPS, len(counts)))
    sums = np.stack([(group[..., None] ** np.arange(order + 1)).sum(0) for group in groups])
    totals = np.concatenate([sums.sum(0)[None], sums.sum(0) - sums])
    cumulants = conversions.logarithm(jnp.asarray(totals / totals[..., :1])).at[..., 1].add(centre)
    if kind.startswith("factorial"):
        cumulants = conversions.factorial_cumulants(cumulants)
    if kind.endswith("moment"):
        convert = conversions.central_moments if kind[0] == "c" else conversions.exponentiate
        cumulants = convert(cumulants)
    values = np.asarray(cumulants[..., order] / (cumulants[..., 1] if kind == "fano" else 1))
    return values[0], values[1:].std(0) * np.sqrt(len(groups) - 1)


def _add_rows(
    ax: Axes, data: Observations, kind: str, order: int, counter: str | None, color: ColorType
) -> None:
    if counter is None and len(data.counters) > 1:
        raise ValueError(
            f"The observations have the counters {data.counters}. Choose with counter=."
        )
    rows = [
        i
        for i, row in enumerate(data.rows)
        if row.order == order
        and (row.kind == kind or order == 1)
        and counter in (None, row.counter)
        and row.t < np.inf
    ]
    errors = None if data.errors is None else data.errors[rows]
    points(ax, [data.rows[i].t for i in rows], data.values[rows], errors, color, fmt="s")
