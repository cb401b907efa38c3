"""A model as a graph."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np

from .._extras import require
from .._model.formats.descriptions import brief
from .._model.jumps import Firing
from .._model.model import Model
from .axes import or_new, plain, symbol
from .layout import circle, route

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.patches import Patch

MAX_STATES, MAX_JUMPS = 40, 300
LABELLED = 24  # jumps, beyond which only the counted ones have text
LONGEST = 100  # characters of a rate, which fill the width of a page
COUNTED = "C3"
PLACES = 0.5, 0.4, 0.6, 0.3, 0.7, 0.2  # along an arrow, where its label is tried
GAP = 0.62  # of a label's height, from its middle line to anything else
COVERED = 0.8  # of an arrow, beyond which a label would hide it


def model(process: Model, *, rates: bool = True, ax: Axes | None = None) -> Axes:
    """States on a circle, with an arrow for each jump. Counted jumps, and states in which time is
    counted, are red; a jump shows its weight in brackets. A label that has no room on its arrow
    leaves a number there, and stands below."""
    process.require_classical("Drawing a model", "it has no graph of states. Print it")
    scheme, network = process.scheme, process.scheme.network
    n, ends = len(scheme.states), np.column_stack([network.source, network.target])
    if n > MAX_STATES or len(ends) > MAX_JUMPS:
        raise ValueError(
            f"A graph is limited to {MAX_STATES} states and {MAX_JUMPS} jumps. Draw a smaller case."
        )
    places = circle(n, ends)
    paths = np.array([route(places, ends, jump) for jump in range(len(ends))])
    low, high = np.quantile(_xy(np.append(paths, places)), [0, 1], 0) + [[-0.6, -0.3], [0.6, 0.3]]
    fresh, ax = ax is None, or_new(ax, tuple(high - low + 0.1))
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    boxes, key, taken = [], dict[str, str](), places
    for i, (name, z) in enumerate(zip(scheme.states.names, places, strict=True)):
        edge = COUNTED if i in network.dwells.owner else "0.25"
        box = {"boxstyle": "round,pad=0.45,rounding_size=0.8", "fc": "#eef3f8", "ec": edge}
        state = ax.text(z.real, z.imag, plain(name), ha="center", va="center", bbox=box, zorder=1)
        boxes.append(state.get_bbox_patch())
    ax.figure.figure.draw_without_rendering()  # which places the boxes, so they can be measured
    for jump, (a, b) in enumerate(ends):
        rate, weight = _texts(process, jump)
        words = [_symbols(rate) * (rates and len(ends) <= LABELLED), plain(weight)]
        text, color = " ".join(filter(None, words)), COUNTED if weight else "0.35"
        path = _arrow(ax, paths[jump], boxes[a], boxes[b], color)
        if text:
            box = {"boxstyle": "round,pad=0.08", "fc": "white", "ec": "none"}
            label = ax.text(0, 0, text, ha="center", va="center", size=8, c=color, bbox=box)
            others = np.append(taken, np.delete(paths, jump, 0))
            outline, fits = _place(label, path, others, a == b)
            if not fits and len(text) > 4:  # a shorter one is no longer than a number
                label.set_text(key.setdefault(text, f"({len(key) + 1})"))
                outline, _ = _place(label, path, others, a == b)
            taken = np.append(taken, outline)
    if key:
        lines = "\n".join(f"{number}  {text}" for text, number in key.items())
        below = ax.text(
            (low + high)[0] / 2, low[1], lines, ha="center", va="top", ma="left", size=8
        )
        room = below.get_window_extent().transformed(ax.transData.inverted())
        ax.set(xlim=(min(low[0], room.x0), max(high[0], room.x1)), ylim=(room.y0 - 0.1, high[1]))
        if fresh:
            ax.figure.figure.set_size_inches(np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1) + 0.1)
    return ax


def _symbols(rate: str) -> str:
    """An expression, with its names set as symbols."""
    rate = " ".join(rate.replace("**", "^").replace("*", "·").split())
    parts = re.split(r"(?<![\w.$\\])([A-Za-z]\w*)", rate[:LONGEST] + "…" * (len(rate) > LONGEST))
    return "".join(symbol(part) if i % 2 else plain(part) for i, part in enumerate(parts))


def _texts(process: Model, jump: int) -> tuple[str, str]:
    network = process.scheme.network
    entry = process.scheme.family(jump)
    family = process.scheme.families[entry]
    given = family.reaction if isinstance(family, Firing) else family
    if given is not family and (family.blocked or family.lacking):
        return "blocked", ""

    def own(value: Any, sign: str = "") -> str:
        if isinstance(value, list | tuple) or np.ndim(value):
            value = value[min(jump - network.first[entry], len(value) - 1)]
        is_number = isinstance(value, int | float | np.number)
        return format(value, f"{sign}.3g") if is_number else brief(value)

    rate, factor = own(given.rate), own(given.factor)
    rate = factor if rate == "1" else rate + f" × {factor}" * (factor != "1")
    if jump not in network.counted.owner:
        return rate, ""
    counts = given.count if isinstance(given.count, dict) else {"": given.count}
    weights = (f"{name} {own(weight, '+')}".strip() for name, weight in counts.items())
    return rate, f"[{', '.join(weights)}]"


def _arrow(ax: Axes, path: np.ndarray, tail: Patch, head: Patch, color: str) -> np.ndarray:
    """Draw an arrow along `path`, and return the part that lies outside the boxes at its ends."""
    width, pixels = 1.5 if color == COUNTED else 1, ax.transData.transform(_xy(path))
    style = {"arrowstyle": "-|>", "mutation_scale": 12, "color": color, "lw": width}
    outside = ~(tail.contains_points(pixels, radius=6) | head.contains_points(pixels, radius=6))
    seen = path[outside] if outside.sum() > 1 else path
    if tail is head:
        loop = require("matplotlib.path", "plot").Path(_xy(seen))
        ax.add_patch(require("matplotlib.patches", "plot").FancyArrowPatch(path=loop, **style))
    else:
        bend = -2 * ((path[len(path) // 2] - path[0]) / (path[-1] - path[0])).imag
        style |= {"patchA": tail, "patchB": head, "connectionstyle": f"arc3,rad={bend:.6f}"}
        ax.annotate("", tuple(_xy(path[-1])), tuple(_xy(path[0])), arrowprops=style, zorder=2)
    return seen


def _place(label: Any, path: np.ndarray, taken: np.ndarray, loop: bool) -> tuple[np.ndarray, bool]:
    """Move a label along its arrow, away from the `taken` points. Return points of its outline,
    and whether it found room."""
    label.set_rotation(0)
    width, height = label.get_window_extent().transformed(label.axes.transData.inverted()).size
    tried = (np.array(PLACES) * (len(path) - 1)).astype(int)
    spots, angles = path[tried], np.angle(np.gradient(path)[tried], deg=True)
    angles = ((angles + 89) % 180 - 89) * (width > 2.5 * height and not loop)
    if loop:  # which is too small to write on
        away = (spots - path.mean()) / abs(spots - path.mean())
        spots = spots + away.real * (width + height) / 2 + 1j * away.imag * height
    turns, line = np.exp(1j * np.radians(angles)), np.linspace(-width, width, 30) / 2
    gaps = abs((spots + np.outer(line, turns))[..., None] - taken).min((0, 2), initial=np.inf)
    best = np.argmax(np.minimum(gaps, GAP * height))  # the first that has room
    label.set(position=_xy(spots[best]), rotation=angles[best])
    fits = gaps[best] >= GAP * height and width < COVERED * abs(np.diff(path)).sum()
    return spots[best] + turns[best] * np.r_[line + 0.45j * height, line - 0.45j * height], fits


def _xy(z: np.ndarray) -> np.ndarray:
    return np.stack([z.real, z.imag], -1)
