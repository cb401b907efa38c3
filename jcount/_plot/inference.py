"""The profile of a parameter, and a decoded path over its record."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._fit.profile import Profile
from .._likelihood.decoding import Decoded
from .axes import legend, or_new, plain, scale, symbol

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ABOVE = 1.6  # times the threshold: the top of a profile's figure
BETWEEN = 8  # points of its curve for each that was fitted
SHOWN = 500  # entries, beyond which single stays could not be told apart


def profile(found: Profile, *, ax: Axes | None = None) -> Axes:
    """The rise of the cost from `Fit.profile`, with its threshold and the interval."""
    if not isinstance(found, Profile):
        raise ValueError(f"The profile is {found!r:.80}. Give the result of Fit.profile.")
    ax = or_new(ax)
    (line,) = ax.plot(*_smoothed(found.values, found.rise))
    ax.plot(found.values, found.rise, "o", ms=3, color=line.get_color())
    ax.axhline(found.threshold, color="0.4", lw=0.8, ls="--")
    low, high = np.clip([found.low, found.high], found.values[0], found.values[-1])
    label = f"{100 * found.level:g}%: {found.low:.4g} to {found.high:.4g}"
    ax.axvspan(low, high, fc="0.92", ec="0.7", lw=0.6, label=label)
    scale(ax.xaxis, found.values)
    cost = r"\chi^2" if found.cost == "χ²" else r"(-2\ln L)"
    ax.set(xlabel=symbol(found.name), ylabel=rf"$\Delta {cost}$")
    ax.set_ylim(min(found.rise.min(), 0) - found.threshold / 20, ABOVE * found.threshold)
    return legend(ax, framed=True)


def _smoothed(values: np.ndarray, rise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The signed root of the rise is nearly straight, so that is interpolated."""
    values, rise = (x[np.isfinite(rise)] for x in (values, rise))
    places, least = np.arange(len(rise)), rise.min()
    root = np.sign(places - rise.argmin()) * np.sqrt(rise - least)
    between = np.arange(BETWEEN * places[-1] + 1) / BETWEEN
    return np.interp(between, places, values), least + np.interp(between, places, root) ** 2


def path(
    found: Decoded, start: float | None = None, stop: float | None = None, *, ax: Axes | None = None
) -> Axes:
    """The likeliest path from `decode` between two of the record's times, over the signal if it is
    one. By default it shows the first 500 entries."""
    if not isinstance(found, Decoded):
        raise ValueError(f"The path is {found!r:.80}. Give the result of jc.decode.")
    ts, unit = found.record.times, found.record.time_unit
    first = 0 if start is None else int(ts.searchsorted(start))
    part = slice(first, first + SHOWN if stop is None else int(ts.searchsorted(stop, "right")))
    if not ts[part].size:
        raise ValueError(f"No entry lies from {start} to {stop}. Give times of the record.")
    # The ticks of a clock such as Unix time would all look alike.
    origin = ts[first] if ts[first] > SHOWN * np.ptp(ts[part]) > 0 else 0
    ax, x, states = or_new(ax, (7.0, 2.8)), ts[part] - origin, found.path[part]
    if found.means is None:
        ax.step(x, states, where="post", color="C1")
        ax.set_yticks(seen := np.unique(states), [plain(found.states[i]) for i in seen])
    else:
        ax.plot(x, found.record.values[part], color="0.6", lw=0.7, label="signal")
        ax.step(x, found.means[states], where="mid", color="C1", lw=1.3, label="likeliest path")
    time = "time $t$" + f" − {origin:.12g}" * bool(origin) + (f" [{plain(unit)}]" if unit else "")
    ax.set(xlabel=time, ylabel="state" if found.means is None else "reading")
    return legend(ax)
