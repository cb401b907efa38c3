"""A fit beside its data."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.moments.measurement import Curve
from .._data.moments.rows import Row
from .._data.observations import Observations
from .._extras import pd
from .._fit.prediction import is_curve
from .._fit.result import Fit, p_text
from .axes import figure_of, legend, or_new, plain, points, scale, scale_y, statistic_label, symbol
from .predictions import Curves, key_of, over_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BAND = 1.358  # the Kolmogorov distribution's 95% point
NAMED = 5  # checks that get a colour and a label, the worst first
CURVES = {
    "spectrum": (r"frequency $\omega$", r"$S(\omega)$"),
    "g2": (r"delay $\tau$", r"$g^{(2)}(\tau)$"),
    "waiting-times": (r"waiting time $\tau$", r"$w(\tau)$"),
    "distribution": ("count $n$", "$P(n)$"),
}
MAX_SERIES = 10  # the colours of matplotlib's cycle
MAX_PANELS = 12  # beyond which the counters share the panel of their order


def _rows(found: Fit) -> pd.DataFrame:
    """A table with a line for each observed number, and the texts that describe it."""
    table = pd.DataFrame({"residual": found.residuals})  # which a fit to records refuses
    table["model"], lines = np.concatenate(found.predictions), []
    for i, data in enumerate(found.observations):
        errors = np.zeros(len(data)) if data.errors is None else data.errors
        for row, value, error in zip(data.rows, data.values, errors, strict=True):
            when = f"$t$ = {row.t:g}" * (row.t < np.inf)
            name = _curve_labels(data)[1] if row.kind == "curve" else _statistic(row, data.units)
            texts = plain(row.counter or ""), name, when
            lines.append((i, key_of(row), row.t, value, error, *texts))
    columns = ["condition", "key", "t", "value", "error", "counter", "statistic", "when"]
    table = table.join(pd.DataFrame(lines, columns=columns))
    return table.assign(setting=np.array(_settings(found))[table.condition])


def _curve_labels(data: Observations) -> tuple[str, str]:
    assert isinstance(curve := data._estimate.measurement, Curve)
    if "resolution" in curve.options:
        return "count $n$", "probability density"
    return CURVES.get(curve.statistic or "", ("point" if curve.x is None else "$x$", "value"))


def _settings(found: Fit) -> list[str]:
    """For each condition, the value of a parameter that tells them all apart, or its number."""
    params = [model.params if model else {} for model in found.models]
    for name in (name for name in params[0] if all(np.isscalar(p.get(name)) for p in params)):
        if len(set(texts := [f"{symbol(name)} = {p[name]:.4g}" for p in params])) == len(params):
            return texts
    return [f"condition {i + 1}" for i in range(len(params))]


def _statistic(row: Row, units: dict[str, str]) -> str:
    label = statistic_label(row.kind, row.order)
    if row.t == np.inf and row.kind != "fano":
        label = row._replace(counter=None).name if row.order <= 2 else f"{label} / $t$"
    return f"{label} [{plain(unit)}]" if (unit := row.unit(units)) else label


def _names(rows: pd.DataFrame, *columns: str) -> list[str]:
    """For each row, the entries in which the rows differ."""
    differing = rows[[column for column in columns if rows[column].nunique() > 1]]
    return [", ".join(filter(None, entries)) for entries in differing.values]


def _abscissa(found: Fit, rows: pd.DataFrame, ax: Axes) -> pd.DataFrame:
    """The rows with their `series` and `x`: the time, or else places side by side."""
    names, unit = _names(rows, "counter", "statistic", "setting"), found.units.get("time")
    if np.isfinite(rows.t).all() and len(set(names)) <= min(MAX_SERIES, len(rows) - 1):
        data = found.observations[rows.condition.iloc[0]]
        time = "time $t$" + (f" [{plain(unit)}]" if unit else "")
        ax.set_xlabel(_curve_labels(data)[0] if is_curve(data) else time)
        scale(ax.xaxis, rows.t)
        return rows.assign(x=rows.t, series=names)
    ticks = _names(rows, "counter", "statistic", "setting", "when")
    ax.set_xticks(range(len(rows)), ticks, rotation=45, ha="right", fontsize="small")
    ax.set(xlim=(-0.6, len(rows) - 0.4), xlabel=rows.when.iloc[0] * (rows.t.nunique() == 1))
    return rows.assign(x=range(len(rows)), series=None)


def _residuals(rows: pd.DataFrame, ax: Axes) -> None:
    if rows.error.any():
        ax.axhspan(-2, 2, color="0.92", lw=0)
    ax.axhline(0, color="0.4", lw=0.8)
    for i, (_, mine) in enumerate(rows.groupby("series", sort=False, dropna=False)):
        ax.plot(mine.x, mine.residual, "o", ms=3, color=f"C{i}", label=mine.series.iloc[0])
    ax.set_ylabel(r"residual / $\sigma$" if rows.error.any() else "residual")
    ax.margins(y=0.15)


def _values(rows: pd.DataFrame, ax: Axes, curves: Callable[[int], Curves], title: str = "") -> None:
    """The data, with the model as a curve, or as marks where there is no curve to draw."""
    for i, (_, mine) in enumerate(rows.groupby("series", sort=False, dropna=False)):
        name, errors = mine.series.iloc[0], mine.error if rows.error.any() else None
        points(ax, mine.x, mine.value, errors, f"C{i}", label=name or "observed")
        color, label = (f"C{i}", None) if name else ("k", "model")
        curve = name is not None and curves(mine.condition.iloc[0]).get(mine.key.iloc[0])
        ax.plot(*(curve or (mine.x, mine.model, "_")), ms=14, lw=1.2, color=color, label=label)
    if ax.get_xscale() != "linear" or rows.statistic.nunique() > 1:
        scale_y(ax)
    ax.set_ylabel(rows.statistic.iloc[0] if rows.statistic.nunique() == 1 else "statistic")
    ax.set_title(title, fontsize="medium")


def residuals(found: Fit, *, ax: Axes | None = None) -> Axes:
    """Observed minus predicted, in units of the errors. The band is ±2."""
    rows, ax = _rows(found), or_new(ax)
    _residuals(_abscissa(found, rows, ax), ax)
    return legend(ax)


def _checks(found: Fit, ax: Axes) -> Axes:
    ax.axhspan(-BAND, BAND, fc="0.92", ec="0.7", lw=0.6, label="95% band")
    ax.margins(y=0.12)
    ax.axhline(0, color="0.4", lw=0.8)
    for i, check in enumerate(found.checks):
        x = np.linspace(0, 1, len(check.fractions))
        style: Any = {"color": f"C{i}", "label": f"{plain(check.name)}, {p_text(check.p_value)}"}
        style = style if i < NAMED else {"color": "0.6", "lw": 0.6, "zorder": 1}
        ax.plot(x, np.sqrt(check.size) * (check.fractions - x), **style)
    ax.set_xlim(0, 1)
    ax.set_xlabel("model's quantile (short or low on the left)")
    ax.set_ylabel(r"$\sqrt{n}\,$(share of data below $-$ quantile)")
    verdict = rf"$\ln L = {found.log_likelihood:.1f}$, {p_text(found.p_value)}"
    ax.set_title(verdict if found.converged else "not converged", fontsize="medium")
    return legend(ax, framed=True)  # the band's edge may pass behind it


def fit(found: Fit, *, ax: Axes | None = None) -> Axes:
    """The data as points, and the fitted model as a curve. A new figure has a panel for each
    statistic, with its residuals below, and the first is returned. A given `ax` holds them all.

    For records it draws the checks. A curve that leaves the band rejects the model: it is below
    where the data hold too few short waits or low counts, and above where they hold too many.
    """
    if found.of_records:
        return _checks(found, or_new(ax, (7.0 if len(found.checks) > 3 else 4.8, 3.4)))
    rows, curves = _rows(found), functools.cache(functools.partial(over_time, found))
    verdict = rf"$\chi^2$ = {found.chi2:.1f}, {found.dof} dof"
    verdict += f", {p_text(found.p_value)}" * (found.dof > 0)
    verdict = verdict * bool(rows.error.any()) if found.converged else "not converged"
    if ax is not None:
        _values(_abscissa(found, rows, ax), ax, curves, verdict)
        return legend(ax)
    groups = rows.groupby(["counter", "statistic"], sort=False)
    if groups.ngroups > min(MAX_PANELS, len(rows) - 1):
        groups = rows.groupby("statistic", sort=False)
    (figure, (height, width)), shown = figure_of(groups.ngroups, (3.7, 3.7)), None
    grid = figure.add_gridspec(2 * height, width, height_ratios=[3, 1] * height)
    for i, (_, mine) in enumerate(groups):
        ax = figure.add_subplot(grid[i // width * 2, i % width])
        below = figure.add_subplot(grid[i // width * 2 + 1, i % width], sharex=ax)
        _residuals(mine := _abscissa(found, mine, below), below)
        own = mine.counter.nunique() == 1 < rows.counter.nunique()
        _values(mine, ax, curves, mine.counter.iloc[0] * own)
        ax.tick_params(labelbottom=False)
        if shown != (shown := ax.get_legend_handles_labels()[1]):
            legend(ax)
    (figure.suptitle if groups.ngroups > 1 else figure.axes[0].set_title)(
        verdict, fontsize="medium"
    )
    figure.align_ylabels()
    return figure.axes[0]
