"""Spectra, correlations, waiting times and rate functions: one value for each argument."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._statistics.waiting.passage import Passage
from .axes import curve, legend, or_new, plain, scale, scale_y

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _curve(
    ax: Axes | None,
    x: ArrayLike,
    y: ArrayLike,
    label: str | None,
    xlabel: str,
    ylabel: str,
    log: bool | None = False,
) -> Axes:
    """`log` says whether y is logarithmic. With None that follows from x and the values."""
    x, y = np.atleast_1d(x), np.atleast_1d(y)
    if x.shape != y.shape or x.ndim > 1 or y.dtype.kind not in "fiu":
        raise ValueError(
            f"The values have the shape {y.shape} and the type {y.dtype}, and their arguments the "
            f"shape {x.shape}. Give a flat list of arguments, and the result that it gave."
        )
    curve(ax := or_new(ax), x, y, label=label and plain(label))
    logarithmic = scale(ax.xaxis, x)
    if log:
        ax.set_yscale("log", nonpositive="mask")
    elif logarithmic and log is None:
        scale_y(ax)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return legend(ax) if label else ax


def spectrum(
    omegas: ArrayLike,
    values: ArrayLike,
    *,
    counters: Sequence[object] | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """S(ω) from `noise_spectrum`. A matrix [ω, a, b] gives each counter's spectrum, and the real
    and imaginary parts of each cross spectrum; `counters` names them in the legend."""
    curves = {label: (values := np.asarray(values))}
    if values.ndim == np.ndim(omegas) + 2:
        names = range(1, values.shape[-1] + 1) if counters is None else counters
        if len(names) != values.shape[-1]:
            raise ValueError(f"counters is {counters!r:.80}. Give {values.shape[-1]} names.")
        start = f"{label}: " if label else ""
        curves = {f"{start}{name}": values[..., a, a].real for a, name in enumerate(names)}
        for (a, first), (b, second) in itertools.combinations(enumerate(names), 2):
            curves[f"{start}Re ({first}, {second})"] = values[..., a, b].real
            curves[f"{start}Im ({first}, {second})"] = values[..., a, b].imag
    for name, y in curves.items():
        ax = _curve(ax, omegas, y, name, r"frequency $\omega$", r"$S(\omega)$", None)
    return or_new(ax)


def g2(
    taus: ArrayLike, values: ArrayLike, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """The correlation from `g2`, with a thin line at 1, the value for independent jumps."""
    ax = _curve(ax, taus, values, label, r"delay $\tau$", r"$g^{(2)}(\tau)$")
    ax.axhline(1, color="0.6", lw=0.8, zorder=1)
    return ax


def waiting_times(
    taus: ArrayLike,
    values: ArrayLike | Passage,
    *,
    log: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The density from `waiting_times` or `first_passage`: give the result, or its `.density`."""
    density = values.density if isinstance(values, Passage) else values
    return _curve(ax, taus, density, label, r"waiting time $\tau$", r"$w(\tau)$", log)


def rate_function(
    currents: ArrayLike, values: ArrayLike, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """I(j) from `rate_function`. The curve ends at currents that cannot happen, where I = inf."""
    return _curve(ax, currents, values, label, "current $j$", "$I(j)$")
