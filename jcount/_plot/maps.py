"""Values over two axes, as a map of colours or as a family of curves."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .axes import curve, plain, pyplot, scale

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FEW = 8  # curves that can be told apart, and that a legend names
FAINT = 1e-6  # of the largest value: a smaller one of the other sign is taken for rounding
DECADES = 1e-12, 1e-3  # the smallest over the largest value, between which colours are logarithmic


def colours(
    ax: Axes,
    x: ArrayLike,
    y: ArrayLike,
    values: ArrayLike,
    label: str,
    centre: float = 0.0,
    log: bool = False,
) -> None:
    """`values` [y, x] with a colour bar. Those on both sides of `centre` get a diverging scale."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    values = np.asarray(values)[np.ix_(y.argsort(), x.argsort())]
    finite = values[np.isfinite(values)]
    away = finite - centre
    top = float(abs(away).max(initial=0))
    signed = min(away.max(initial=0), -away.min(initial=0)) > FAINT * top
    limits: dict[str, Any] = {"vmin": centre - top, "vmax": centre + top} if signed else {}
    if signed and centre:  # a ratio has far more room above 1 than below
        ends = {"vmin": finite.min(), "vmax": finite.max()}
        limits = {"norm": pyplot().matplotlib.colors.TwoSlopeNorm(centre, **ends)}
    low, high = np.multiply(DECADES, abs(finite).max(initial=0))
    edges, wide = [], low < finite.min(initial=np.inf) < high
    for centres, axis in ((np.sort(x), ax.xaxis), (np.sort(y), ax.yaxis)):
        if (scale(axis, centres) and wide and not signed) or log:
            limits = {"norm": "log"}
        u = np.pad(axis.get_transform().transform(centres), 1, "reflect", reflect_type="odd")
        u = u + np.array([-1, 0, 1]) if centres.size == 1 else u
        edges.append(axis.get_transform().inverted().transform((u[1:] + u[:-1]) / 2))
    shades = pyplot().get_cmap("RdBu_r" if signed else "viridis").with_extremes(bad="0.7")
    mesh = ax.pcolormesh(*edges, values, cmap=shades, rasterized=True, **limits)
    bar = ax.figure.colorbar(mesh, ax=ax, label=label)
    if signed:  # or else each side of the centre would fill half of the bar
        bar.ax.set_yscale("linear")


def family(ax: Axes, x: ArrayLike, name: str, levels: np.ndarray, values: ArrayLike) -> None:
    """A curve of `values` [level, x] for each of the `levels` of the quantity `name`."""
    shades = pyplot().get_cmap("viridis")(np.linspace(0, 0.85, levels.size))
    named = np.linspace(0, levels.size - 1, min(levels.size, FEW)).round()
    for i, (level, y) in enumerate(zip(_distinct(levels), np.asarray(values), strict=True)):
        curve(ax, x, y, color=shades[i], label=f"{name} = {level}" if i in named else None)


def _distinct(values: np.ndarray) -> list[str]:
    """Labels for `values`, with four digits, or as many more as tell them apart."""
    if values.dtype.kind != "f":
        return list(map(plain, values))
    texts = ([f"{value:.{digits}g}" for value in values] for digits in range(4, 18))
    return next(found for found in texts if len(set(found)) >= np.unique(values).size)
