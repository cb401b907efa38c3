"""What all figures share."""

from typing import Any

import numpy as np

from .._extras import require


def pyplot() -> Any:
    return require("matplotlib.pyplot", "plot")


def or_new(ax: Any, size: tuple[float, float] = (4.8, 3.4)) -> Any:
    return pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def plain(text: object) -> str:
    """A user's name as a label. matplotlib would read $…$ as mathematics, and drop a leading _."""
    escaped = str(text).replace("$", r"\$")
    return "\u200a" + escaped if escaped.startswith("_") else escaped


def is_logarithmic(values: Any) -> bool:
    """Whether positive values are spaced more evenly in their logarithm, over a decade or so."""
    x = np.unique(np.asarray(values, float))
    if x.size < 3 or x[0] <= 0 or x[-1] < 8 * x[0]:
        return False
    steps = [np.diff(y) for y in (np.log(x), x)]
    return bool(steps[0].std() / steps[0].mean() < 0.5 * steps[1].std() / steps[1].mean())


def scale(axis: Any, values: Any) -> bool:
    """Make `axis` logarithmic if `values` are, and say whether it is."""
    logarithmic = is_logarithmic(values)
    if logarithmic:
        getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
        ticker = require("matplotlib.ticker", "plot")
        axis.set_minor_formatter(ticker.NullFormatter())  # they would overlap
        if np.max(values) < 100 * np.min(values):
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    return logarithmic


def statistic_label(kind: str, order: int) -> str:
    """The symbol of a statistic of the count N."""
    power = "" if order == 1 else f"^{{{order}}}"
    if kind == "fano":
        return "Fano factor"
    if kind == "cumulant" and order <= 2:
        return (r"mean $\langle N\rangle$", r"variance $\langle\!\langle N^2\rangle\!\rangle$")[
            order - 1
        ]
    symbols = {
        "cumulant": rf"\langle\!\langle N{power}\rangle\!\rangle",
        "moment": rf"\langle N{power}\rangle",
        "central_moment": rf"\langle (N-\langle N\rangle){power}\rangle",
        "factorial_moment": rf"\langle N{power}\rangle_\mathrm{{F}}",
        "factorial_cumulant": rf"\langle\!\langle N{power}\rangle\!\rangle_\mathrm{{F}}",
    }
    return f"${symbols[kind]}$"


def points(ax: Any, x: Any, y: Any, errors: Any, color: Any, label: str | None = None) -> None:
    """Measured or sampled values."""
    ax.errorbar(
        x,
        y,
        errors,
        fmt="o",
        ms=4,
        mfc="white",
        capsize=2,
        lw=1,
        color=color,
        label=label,
        zorder=3,
    )


def reference(ax: Any, y: float) -> None:
    """A thin level line behind the data."""
    ax.axhline(y, color="0.6", lw=0.8, zorder=1)
