"""Probabilities of counts, densities, and the joint distribution of two counters."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Numbers
from .._statistics.distributions.distribution import Distribution, JointDistribution
from .axes import count_label, curve, or_new, plain, points
from .curves import legend_with_points
from .maps import colours

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VISIBLE = 1e-4  # of the peak: a linear axis shows nothing that is lower
BINS = 40  # of sampled values, which leaves many runs in each


def distribution(
    found: Distribution | JointDistribution,
    *,
    sampled: Numbers | None = None,
    log: bool = False,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """P(N = n), or the density of a result with a resolution, for each of its times. `sampled` adds
    the frequencies of counts [run, time], which for a density get the same noise as it has.

    The joint distribution of two counters at one time is a map. `label` names a curve or a map.
    """
    if isinstance(found, JointDistribution):
        if sampled is not None:
            raise ValueError("A joint distribution is drawn as a map, which takes no `sampled`.")
        return _joint(found, log, label, ax)
    if not isinstance(found, Distribution):
        raise ValueError(f"The distribution is {found!r:.80}. Give the result of jc.distribution.")
    ax, times, n = or_new(ax), np.atleast_1d(found.t), np.asarray(found.n)
    smooth, order = found.resolution is not None, n.argsort()
    x = n[order]
    for i, (p, error) in enumerate(zip(*np.atleast_2d(found.p, found.error), strict=True)):
        style: dict[str, Any] = {
            "lw": 1.3,
            "label": plain(label) if label else f"$t$ = {times[i]:g}",
        }
        # On a log scale the rounding of a zero would look like a tail.
        shown = np.asarray(np.where(p > error, p, np.nan) if log else p)[order]
        if smooth:
            color, area = curve(ax, x, shown, **style).get_color(), (x, shown)
        else:
            color = ax.plot(x, shown, drawstyle="steps-mid", **style)[0].get_color()
            # The outer halves of the end steps are apart, so that the line holds only the data.
            ends = x[[0, -1]] + np.array([-0.5, 0.5])
            ax.hlines(shown[[0, -1]], x[[0, -1]], ends, color, lw=style["lw"])
            area = np.r_[ends[0], x, ends[1]], np.pad(shown, 1, "edge")
        if not log:
            ax.fill_between(*area, step=None if smooth else "mid", alpha=0.2, color=color, lw=0)
        if sampled is not None:
            counts = np.asarray(sampled).reshape(len(sampled), -1)[:, i]
            points(ax, *_frequencies(counts, found), color)
    if log:
        ax.set_yscale("log")
    elif (visible := n[(np.atleast_2d(found.p) > VISIBLE * np.max(found.p)).any(0)]).size:
        margin = 1 if found.resolution is None else float(found.resolution)
        ax.set_xlim(visible.min() - margin, visible.max() + margin)
        ax.set_ylim(0, 1.05 * ax.dataLim.y1)
    ax.locator_params("x", integer=not smooth)
    name = f"probability density (resolution {found.resolution:.3g})" if smooth else "$P(N = n)$"
    ax.set(xlabel="count $n$", ylabel=name)
    return legend_with_points(ax, None if sampled is None else len(sampled), named=bool(label))


def _frequencies(
    counts: np.ndarray, found: Distribution
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Values, how often they were seen for each run and unit of width, and the errors of that."""
    if found.resolution is None:
        (values, seen), width = np.unique(counts, return_counts=True), 1.0
    else:
        noisy = np.random.default_rng(0).normal(counts, float(found.resolution))
        seen, edges = np.histogram(noisy, BINS)
        width = edges[1] - edges[0]
        values, seen = edges[:-1][seen > 0] + width / 2, seen[seen > 0]
    # The interval of one standard deviation in √count, which never reaches zero.
    errors = np.sqrt(seen) + [[-0.25], [0.25]]
    return values, seen / (counts.size * width), errors / (counts.size * width)


def _joint(found: JointDistribution, log: bool, label: str | None, ax: Axes | None) -> Axes:
    if len(found.counters) != 2 or np.size(found.t) != 1:
        raise ValueError(
            f"The distribution has {len(found.counters)} counters and {np.size(found.t)} times. "
            "A map shows two counters at one time."
        )
    p, error = (np.reshape(x, tuple(map(len, found.n))).T for x in (found.p, found.error))
    shown = np.where(p > error, p, np.nan) if log else p.clip(0)
    colours(ax := or_new(ax), found.n[0], found.n[1], shown, "probability", log=log)
    ax.locator_params(integer=True)
    ax.set(xlabel=count_label(found.counters[0]), ylabel=count_label(found.counters[1]))
    ax.set_title(plain(label) if label else f"$t$ = {np.ravel(found.t)[0]:g}", fontsize="medium")
    return ax
