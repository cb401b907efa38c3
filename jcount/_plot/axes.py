"""What all figures share."""

from __future__ import annotations

import re
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._extras import require
from .._model.jumps import DEFAULT_COUNTER

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.typing import ColorType

GREEK = (
    "alpha|beta|[gG]amma|[dD]elta|epsilon|zeta|eta|[tT]heta|kappa|[lL]ambda|mu|nu|[xX]i|[pP]i|rho|"
    "[sS]igma|tau|[pP]hi|chi|[pP]si|[oO]mega"
)
SYMBOL = re.compile(rf"(?:({GREEK})|([A-Za-z]))(?:_?([0-9]+)|_([A-Za-z0-9]+))?")
WORK = "work"  # the counter that `with_work` adds
MARKED = 10  # points, up to which a line shows where they are, since it is not smooth
DECADE, WIDE = 8, 30  # ratios at which an axis turns logarithmic: of one sign, and of both


def pyplot() -> ModuleType:
    return require("matplotlib.pyplot", "plot")


def or_new(ax: Axes | None, size: tuple[float, float] = (4.8, 3.4)) -> Axes:
    return pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def figure_of(count: int, size: tuple[float, float]) -> tuple[Figure, tuple[int, int]]:
    """A new figure for `count` panels, and their rows and columns."""
    if not isinstance(count, int | np.integer) or not 1 <= count <= 100:
        raise ValueError(f"{count!r:.80} panels are asked for. A figure holds 1 to 100.")
    rows = 2 if count == 4 else -(-count // 4)
    shape = rows, -(-count // rows)
    return pyplot().figure(figsize=np.multiply(size, shape[::-1]), layout="constrained"), shape


def panels(count: int, size: tuple[float, float] = (3.4, 2.7)) -> list[Axes]:
    """`count` axes on a new figure, in rows of up to four. `size` is that of each, in inches."""
    figure, shape = figure_of(count, size)
    return [figure.add_subplot(*shape, i + 1) for i in range(count)]


def plain(text: object) -> str:
    """A user's name as a label. matplotlib would read $…$ as mathematics, and drop a leading _."""
    escaped = str(text).replace("$", r"\$")
    return "\u200a" + escaped if escaped.startswith("_") else escaped


def symbol(name: object) -> str:
    """A name such as omega, c3 or k_in as mathematics, and any other as it is."""
    if not (parts := SYMBOL.fullmatch(str(name))):
        return plain(name)
    greek, letter, index = parts[1], parts[2], parts[3] or parts[4]
    return "$" + (letter or "\\" + greek) + (rf"_\mathrm{{{index}}}" if index else "") + "$"


def is_logarithmic(values: ArrayLike) -> bool:
    """Whether positive values are spaced more evenly in their logarithm, over a decade or so."""
    x = np.unique(np.asarray(values, float))
    if x.size < 3 or x[0] <= 0 or x[-1] < DECADE * x[0]:
        return False
    steps = [np.diff(y) for y in (np.log(x), x)]
    return bool(steps[0].std() / steps[0].mean() < 0.5 * steps[1].std() / steps[1].mean())


def scale(axis: Any, values: ArrayLike) -> bool:
    """Make `axis` logarithmic if `values` are, and say whether it is. A 0 may come before them."""
    x = np.unique(values)
    if x.dtype.kind not in "fiu":
        return False
    if x.size > 3 and x[0] == 0 and x[-1] > WIDE**2 * x[1] and is_logarithmic(x[1:]):
        getattr(axis.axes, f"set_{axis.axis_name}scale")("symlog", linthresh=x[1])
        axis.get_major_locator().set_params(numticks=4)
    elif is_logarithmic(x):
        getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
        ticker = require("matplotlib.ticker", "plot")
        axis.set_minor_formatter(ticker.NullFormatter())  # they would overlap
        if x[-1] < 100 * x[0]:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    return bool(axis.get_scale() != "linear")


def scale_y(ax: Axes) -> None:
    """Make y logarithmic if what is drawn spans decades; on both sides of 0 if it has to be."""
    drawn = [a for a in ax.lines if a.get_transform() is ax.transData and a.get_marker() != "_"]
    y = np.concatenate([[], *(np.asarray(line.get_xydata())[:, 1] for line in drawn)])
    y = y[np.isfinite(y)]
    sizes = abs(y[y != 0])
    if sizes.size and y.min() > 0:
        if y.max() >= DECADE * y.min():
            ax.set_yscale("log")
    # A quantile, since the smallest size is an accident where a curve crosses 0.
    elif sizes.size and sizes.max() >= WIDE * (small := np.quantile(sizes, 0.1)):
        linear = 10 ** np.ceil(np.log10(max(small, 1e-12 * sizes.max())))
        ax.set_yscale("symlog", linthresh=linear, linscale=np.log10(sizes.max() / linear) / 4)
        ax.locator_params("y", numticks=7)
        ax.autoscale(axis="y")


def count_label(counter: str | None) -> str:
    """What is counted. Work is a quantity of its own, and no number of jumps."""
    if counter == WORK:
        return "work $W$"
    return "count $n$" if counter in (None, DEFAULT_COUNTER) else f"count $n$ ({plain(counter)})"


def statistic_label(kind: str, order: int, counter: str | None = None) -> str:
    """The symbol of a statistic of the count N, or of the work W."""
    power = "" if order == 1 else f"^{{{order}}}"
    if kind == "fano":
        return "Fano factor"
    symbols = {
        "cumulant": rf"\langle\!\langle N{power}\rangle\!\rangle",
        "moment": rf"\langle N{power}\rangle",
        "central_moment": rf"\langle (N-\langle N\rangle){power}\rangle",
        "factorial_moment": rf"\langle N{power}\rangle_\mathrm{{F}}",
        "factorial_cumulant": rf"\langle\!\langle N{power}\rangle\!\rangle_\mathrm{{F}}",
    }
    word = {1: "mean ", 2: "variance "}.get(order, "") * (kind == "cumulant")
    formula = symbols["moment" if word and order == 1 else kind]
    return f"{word}${formula.replace('N', 'W') if counter == WORK else formula}$"


def curve(ax: Axes, x: ArrayLike, y: ArrayLike, **style: Any) -> Line2D:
    """A line in ascending x, with a gap where y is not finite, and a dot where it stands alone."""
    place = np.argsort(x) if np.asarray(x).dtype.kind in "fiu" else slice(None)
    x, y = np.asarray(x)[place], np.asarray(y)[place]
    known = np.pad(np.isfinite(y), 1)
    dots = known[1:-1] & (~known[:-2] & ~known[2:] | (x.size <= MARKED))
    marks = {"marker": "o", "ms": 3, "markevery": dots.tolist()} if dots.any() else {}
    return ax.plot(x, y, **marks, **style)[0]


def points(
    ax: Axes, x: ArrayLike, y: ArrayLike, errors: ArrayLike | None, color: ColorType, **style: Any
) -> None:
    """Measured or sampled values."""
    usual: dict[str, Any] = {"fmt": "o", "ms": 4, "mfc": "white", "capsize": 2, "lw": 1}
    ax.errorbar(x, y, errors, color=color, zorder=3, **usual | style)


def legend(ax: Axes, *entries: Sequence[object], framed: bool = False) -> Axes:
    """Give `ax` a legend that covers no data, and return it. A long one stands beside the axes,
    and a short one in the freest corner, or else in room that is made above the curves."""
    style = {"frameon": framed, "framealpha": 1, "fontsize": "small", "handlelength": 1.5}
    count = len((entries or ax.get_legend_handles_labels())[0])
    if count > 4 and ax.figure.get_layout_engine():
        ax.legend(*entries, loc="center left", bbox_to_anchor=(1, 0.5), **style)
    elif count:
        low, high = ax.yaxis.get_transform().transform(ax.get_ylim())
        box = ax.legend(*entries, **style).get_window_extent()
        paths = (line.get_transform().transform_path(line.get_path()) for line in ax.lines)
        if ax.get_autoscaley_on() and any(path.intersects_bbox(box, False) for path in paths):
            top = low + (high - low) / max(1 - box.height / ax.bbox.height, 0.5)
            ax.set_ylim(top=ax.yaxis.get_transform().inverted().transform([top])[0], auto=None)
    return ax
