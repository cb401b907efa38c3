"""Spectra, correlations, waiting times and rate functions: one value for each argument."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._statistics.waiting.passage import Passage
from .axes import curve, legend, or_new, plain, scale, scale_y, symbol
from .maps import FEW, colours, family

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DELAY = r"delay $\tau$"
REAL = 1e-9  # of the largest magnitude: a smaller imaginary part is rounding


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


def _two_times(
    ax: Axes | None,
    taus: ArrayLike,
    after: ArrayLike | None,
    values: ArrayLike,
    name: str,
    centre: float = 0.0,
) -> Axes:
    """`values` [after, τ] as a map, or as curves if the first times are few."""
    taus, values = np.atleast_1d(taus), np.asarray(values)
    if after is None or values.shape != (np.size(after), taus.size) or values.dtype.kind == "c":
        raise ValueError(
            f"The values have the shape {values.shape} and the type {values.dtype}. Give the flat "
            "lists of delays and of `after`, and the result that they gave."
        )
    ax, times = or_new(ax), np.ravel(after).astype(float)
    if times.size > FEW and taus.size > 1:
        colours(ax, taus, times, values, name, centre)
        ax.set(xlabel=DELAY, ylabel="first time $t$")
        return ax
    family(ax, taus, "$t$", times, values)
    scale(ax.xaxis, taus)
    ax.set(xlabel=DELAY, ylabel=name)
    return legend(ax)


def g2(
    taus: ArrayLike,
    values: ArrayLike,
    *,
    after: ArrayLike | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The correlation from `g2`, with a thin line at 1, the value for independent jumps.

    A list for `after` gives a curve for each time, or for more than eight a map that is white at 1.
    """
    name = r"$g^{(2)}(\tau)$" if after is None else r"$g^{(2)}(t, t + \tau)$"
    if np.ndim(values) > 1:
        ax = _two_times(ax, taus, after, values, name, 1.0)
    else:
        ax = _curve(ax, taus, values, label, DELAY, name)
    if ax.lines:
        ax.axhline(1, color="0.6", lw=0.8, zorder=1)
    return ax


def correlation(
    taus: ArrayLike,
    values: ArrayLike,
    *,
    after: ArrayLike | None = None,
    operators: tuple[str, str] = ("A", "B"),
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """⟨A(t + τ) B(t)⟩ from `correlation`: its real part, and its imaginary part if it has one.

    A list for `after` gives a curve for each time, or for more than eight a map. These show the
    magnitude of complex values. `operators` names A and B.
    """
    values, (a, b) = np.asarray(values), map(symbol, operators)
    later, first = (r"\tau", "0") if after is None else (r"t + \tau", "t")
    name = rf"$\langle${a}$({later})\,${b}$({first})\rangle$"
    sizes = abs(np.nan_to_num([values.imag, values]))
    real = sizes[0].max(initial=0) <= REAL * sizes[1].max(initial=0)
    if values.ndim > 1:
        shown, name = (values.real, name) if real else (abs(values), f"|{name}|")
        return _two_times(ax, taus, after, shown, name)
    if real:
        return _curve(ax, taus, values.real, label, DELAY, name)
    start = f"{label}: " if label else ""
    ax = _curve(ax, taus, values.real, f"{start}real part", DELAY, name)
    return _curve(ax, taus, values.imag, f"{start}imaginary part", DELAY, name)


def emission_spectrum(
    omegas: ArrayLike,
    values: ArrayLike,
    *,
    log: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The incoherent light from `emission_spectrum`."""
    return _curve(ax, omegas, values, label, r"frequency $\omega$", r"emission $S(\omega)$", log)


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
