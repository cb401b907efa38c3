"""A fit beside its data."""

from typing import Any

import numpy as np

from .._fit.result import Fit, p_text
from .axes import or_new, plain, points, pyplot, scale

BAND = 1.358  # the Kolmogorov distribution's 95% point
NAMED = 5  # checks that get a colour and a label, the worst first


def _series(found: Fit) -> tuple[list[tuple[str, Any, list[int]]], list[str]]:
    """A name, the places and the rows of each statistic. Without a time axis, also tick labels."""
    rows = [(i, row) for i, data in enumerate(found.observations) for row in data.rows]
    names = [plain(row.name) + f" ({i + 1})" * (len(found.observations) > 1) for i, row in rows]
    ts = np.array([row.t for _, row in rows])
    groups = {
        name: [j for j, other in enumerate(names) if other == name] for name in dict.fromkeys(names)
    }
    if np.isfinite(ts).all() and np.ptp(ts) > 0 and len(groups) <= 10:
        ordered = {name: sorted(mine, key=ts.__getitem__) for name, mine in groups.items()}
        return [(name, ts[mine], mine) for name, mine in ordered.items()], []
    if len(groups) < len(names):
        names = [
            name + f", t = {t:g}" * bool(t < np.inf) for name, t in zip(names, ts, strict=True)
        ]
    return [("observed", np.arange(len(rows)), list(range(len(rows))))], names


def _abscissa(ax: Any, found: Fit, x: Any, ticks: list[str]) -> None:
    if ticks:
        ax.set_xticks(range(len(ticks)), ticks, rotation=45, ha="right", fontsize="small")
    else:
        unit = found.units.get("time")
        ax.set_xlabel("time $t$" + (f" [{plain(unit)}]" if unit else ""))
        scale(ax.xaxis, x)


def residuals(found: Fit, *, ax: Any = None) -> Any:
    """Observed minus predicted, in units of the errors. The band is ±2."""
    values = found.residuals  # which a fit to records refuses
    ax, (series, ticks) = or_new(ax), _series(found)
    has_errors = found.observations[0].errors is not None
    if has_errors:
        ax.axhspan(-2, 2, color="0.92", lw=0)
    ax.axhline(0, color="0.4", lw=0.8)
    for i, (name, x, rows) in enumerate(series):
        ax.plot(x, values[rows], "o", ms=4, color=f"C{i}", label=name)
    ax.set_ylabel(r"residual / $\sigma$" if has_errors else "residual")
    _abscissa(ax, found, series[0][1], ticks)
    return ax


def _checks(found: Fit, ax: Any) -> Any:
    ax.axhspan(-BAND, BAND, color="0.92", lw=0, label="95% band")
    ax.axhline(0, color="0.4", lw=0.8)
    for i, check in enumerate(found.checks):
        x = np.linspace(0, 1, len(check.fractions))
        style: Any = {"color": f"C{i}", "label": f"{plain(check.name)}, {p_text(check.p_value)}"}
        style = style if i < NAMED else {"color": "0.6", "lw": 0.6, "zorder": 1}
        ax.plot(x, np.sqrt(check.size) * (check.fractions - x), **style)
    ax.set_xlim(0, 1)
    ax.set_xlabel("model's quantile (short or low on the left)")
    ax.set_ylabel(r"$\sqrt{n}\,$(share of the data below $-$ quantile)")
    verdict = rf"$\ln L$ = {found.log_likelihood:.1f}, {p_text(found.p_value)}"
    ax.set_title(verdict if found.converged else "not converged", fontsize="medium")
    ax.legend(frameon=False, fontsize="small")
    return ax


def fit(found: Fit, *, ax: Any = None) -> Any:
    """The data as points, and the fitted model through them. A new figure has residuals too.

    For records it draws the checks. A curve that leaves the band rejects the model: it is below
    where the data hold too few short waits or low counts, and above where they hold too many.
    """
    if found.of_records:
        return _checks(found, or_new(ax))
    series, ticks = _series(found)
    if ax is None:
        options = {
            "sharex": True,
            "height_ratios": [3, 1],
            "figsize": (4.8, 4.4),
            "layout": "constrained",
        }
        _, (ax, below) = pyplot().subplots(2, **options)
        residuals(found, ax=below)
    else:
        _abscissa(ax, found, series[0][1], ticks)
    values, predicted = (
        np.concatenate([d.values for d in found.observations]),
        np.concatenate(found.predictions),
    )
    errors = np.concatenate(
        [np.zeros(len(d)) if d.errors is None else d.errors for d in found.observations]
    )
    for i, (name, x, rows) in enumerate(series):
        points(ax, x, values[rows], errors[rows] if errors.any() else None, f"C{i}", label=name)
        style = (
            {"ls": "", "marker": "_", "ms": 14, "color": "k", "label": "model"}
            if ticks
            else {"color": f"C{i}"}
        )
        ax.plot(x, predicted[rows], **style)
    if values.min() > 0 and values.max() > 30 * values.min():
        ax.set_yscale("log")
    verdict = rf"$\chi^2$ = {found.chi2:.1f}, {found.dof} dof, $p$ = {found.p_value:.2g}" * bool(
        errors.any()
    )
    ax.set_title(verdict if found.converged else "not converged", fontsize="medium")
    ax.set_ylabel("statistic of the count")
    ax.legend(frameon=False, fontsize="small")
    return ax
