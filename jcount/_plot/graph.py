"""A model as a graph."""

import textwrap
from collections import Counter
from typing import Any

import numpy as np

from .._extras import require
from .._model.formats.descriptions import brief
from .._model.jumps import Firing
from .._model.model import Model
from .axes import or_new, plain

MAX_STATES, MAX_JUMPS = 40, 300
LINE = 36  # characters, beyond which a label would hide its arrow
LABELLED = 24  # jumps, beyond which only the counted ones have text
COUNTED = "C3"


def model(process: Model, *, rates: bool = True, ax: Any = None) -> Any:
    """States on a circle, with an arrow for each jump. Counted jumps, and states in which time is
    counted, are red; a jump shows its weight in brackets."""
    scheme, network = process.scheme, process.scheme.network
    n = len(scheme.states)
    if n > MAX_STATES or network.source.size > MAX_JUMPS:
        raise ValueError(
            f"A graph is limited to {MAX_STATES} states and {MAX_JUMPS} jumps. Draw a smaller case."
        )
    ax = or_new(ax, (4.8, 4.0))
    places = -np.exp(-2j * np.pi * (np.arange(n) + 0.5 * (n > 2)) / n) * (n > 1)
    discs = []  # drawn first, since an arrow stops at a box, which is placed only when it is drawn
    for i, (name, z) in enumerate(zip(scheme.states.names, places, strict=True)):
        edge = COUNTED if i in network.dwells.owner else "0.25"
        box = {"boxstyle": "round,pad=0.45,rounding_size=0.8", "fc": "#eef3f8", "ec": edge}
        discs.append(
            ax.text(z.real, z.imag, plain(name), ha="center", va="center", bbox=box, zorder=1)
        )
    drawn: Counter[tuple[int, int]] = Counter()
    extent = [*places]
    for jump, (a, b) in enumerate(
        zip(network.source.tolist(), network.target.tolist(), strict=True)
    ):
        rate, weight = _texts(process, jump)
        text = " ".join(filter(None, [rate * (rates and network.source.size <= LABELLED), weight]))
        color = COUNTED if weight else "0.35"
        style = {
            "arrowstyle": "-|>",
            "mutation_scale": 13,
            "color": color,
            "lw": 1.6 if weight else 1.0,
        }
        if a == b:
            spot, angle = _loop(ax, places[a], drawn[a, b], style), 0.0
        else:
            bend = 0.16 + 0.3 * drawn[a, b]
            _arrow(ax, places[a], places[b], bend, discs[a], discs[b], style)
            chord = places[b] - places[a]
            # The two labels of a crossing would meet at the middle.
            u = 0.5 if min(abs(a - b), n - abs(a - b)) == 1 else 0.3
            spot = places[a] + chord * (u - 2j * bend * u * (1 - u))
            angle = (np.angle(chord, deg=True) + 90) % 180 - 90
        drawn[a, b] += 1
        extent.append(spot)
        if text:
            box = {"boxstyle": "round,pad=0.12", "fc": "white", "ec": "none"}
            ax.text(
                spot.real,
                spot.imag,
                "\n".join(map(plain, textwrap.wrap(text, LINE))),
                ha="center",
                va="center",
                rotation=angle * (len(text) > 6),
                fontsize=8,
                color=color,
                bbox=box,
                zorder=3,
            )
    x, y = np.real(extent), np.imag(extent)
    ax.set(
        xlim=(x.min() - 0.35, x.max() + 0.35), ylim=(y.min() - 0.3, y.max() + 0.3), aspect="equal"
    )
    ax.set_axis_off()
    return ax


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
        return (
            format(value, f"{sign}.3g")
            if isinstance(value, int | float | np.number)
            else brief(value)
        )

    rate, factor = own(given.rate), own(given.factor)
    rate = factor if rate == "1" else rate + f" × {factor}" * (factor != "1")
    if jump not in network.counted.owner:
        return rate, ""
    if isinstance(given.count, dict):
        return rate, "[" + ", ".join(
            f"{name} {own(w, '+')}" for name, w in given.count.items()
        ) + "]"
    return rate, f"[{own(given.count, '+')}]"


def _arrow(ax: Any, a: complex, b: complex, bend: float, tail: Any, head: Any, style: dict) -> None:
    ends = {
        "patchA": tail.get_bbox_patch(),
        "patchB": head.get_bbox_patch(),
        "connectionstyle": f"arc3,rad={bend}",
    }
    ax.annotate("", (b.real, b.imag), (a.real, a.imag), arrowprops=style | ends, zorder=2)


def _loop(ax: Any, z: complex, earlier: int, style: dict) -> complex:
    """Draw a jump to the same state, and return the place for its label."""
    path, patches = require("matplotlib.path", "plot").Path, require("matplotlib.patches", "plot")
    up = 1j * (-1) ** earlier if abs(z.imag) < 1e-9 else z / abs(z)
    reach = 0.75 + 0.35 * (earlier // 2 if abs(z.imag) < 1e-9 else earlier)
    corners = z + up * np.array([0.14 + 0.06j, reach + 0.4j, reach - 0.4j, 0.14 - 0.06j])
    curve = path(np.column_stack([corners.real, corners.imag]), [path.MOVETO, *[path.CURVE4] * 3])
    ax.add_patch(patches.FancyArrowPatch(path=curve, **style))
    return z + up * (0.75 * reach + 0.15)
