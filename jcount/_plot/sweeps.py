"""A sweep as lines or as a heat map."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

from .._data.moments.rows import KINDS
from .._model.names import unknown
from .axes import curve, legend, or_new, plain, scale, scale_y, statistic_label, symbol
from .maps import FEW, colours, family

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from xarray import DataArray, Dataset

    Grid = Dataset | DataArray

Select = dict[str, float | str]

DERIVATIVE = re.compile(r"d\((\w+)\)/d\((.+)\)")
NAMES = {
    "t": "time $t$",
    "fano": "Fano factor",
    "g2": "$g^{(2)}$",
    "spectrum": r"$S(\omega)$",
    "emission_spectrum": r"emission $S(\omega)$",
    "rate_function": "$I(j)$",
    "real": "real part",
    "imaginary": "imaginary part",
}


def derivative_name(variable: str, parameter: str) -> str:
    """The name by which a figure knows a derivative."""
    return f"d({variable})/d({parameter})"


def _choose(grid: Any, name: str | None, select: Select, dims: tuple[int, ...]) -> DataArray:
    if hasattr(grid, "data_vars"):
        name = name or next((n for n in ("value", "current", "mean") if n in grid), "")
        if name not in grid:
            raise unknown("variable", name, grid.data_vars)
        grid = grid[name]
    for dim, value in select.items():
        grid = grid.sel({dim: value}, method=None if isinstance(value, str) else "nearest")
    grid = grid.squeeze()
    if grid.ndim not in dims or grid.dtype.kind == "c":
        raise ValueError(
            f"{grid.name!r} has the axes {grid.dims}, and this figure takes real values on "
            f"{' or '.join(map(str, dims))}. Fix the others, as in order=2."
        )
    return grid


def _label(name: Hashable, order: DataArray | None = None) -> str:
    """The name of an axis or a variable. `order` is that at which the variable was taken."""
    parts = re.fullmatch(rf"({'|'.join(KINDS)})(?:_([0-9]+)|s|_(rate)s)", name := str(name or ""))
    taken = None if order is None or order.ndim else order
    if parts and (k := parts[2] or taken) is not None:
        return statistic_label(parts[1], int(k)) + " / $t$" * bool(parts[3])
    if slope := DERIVATIVE.fullmatch(name):
        return rf"$\partial$({_label(slope[1], order)}) / $\partial${symbol(slope[2])}"
    return NAMES.get(name) or symbol(name)


def _axis_label(axis: DataArray) -> str:
    """By xarray's convention, the attribute `long_name` stands for the name."""
    return plain(axis.attrs["long_name"]) if "long_name" in axis.attrs else _label(axis.name)


def sweep(
    grid: Grid,
    name: str | None = None,
    *,
    x: str | None = None,
    ax: Axes | None = None,
    **select: float | str,
) -> Axes:
    """`heatmap` if there are two axes of more than eight numbers each, and otherwise `lines`."""
    values = _choose(grid, name, select, (1, 2))
    many = [values.sizes[dim] > FEW and values[dim].dtype.kind in "fiu" for dim in values.dims]
    return (heatmap if sum(many) == 2 else lines)(values, x=x, ax=ax)


def _along(values: DataArray, dim: Hashable) -> Hashable:
    """The name of an axis, or for the axis of a paired sweep that of its first parameter."""
    return next((key for key, c in values.coords.items() if c.dims == (dim,) != (key,)), dim)


def lines(
    grid: Grid,
    name: str | None = None,
    *,
    x: str | None = None,
    ax: Axes | None = None,
    **select: float | str,
) -> Axes:
    """The variable `name` against the axis `x` (by default the longest), with a line for each value
    of a second axis. Keywords such as `order=2` fix any others, at the nearest value."""
    ax, values = or_new(ax), _choose(grid, name, select, (1, 2))
    longest = max(values.dims, key=lambda dim: (values[dim].dtype.kind in "fiu", values.sizes[dim]))
    along = values[x or _along(values, longest)]
    others = [dim for dim in values.dims if dim not in along.dims]
    if not others:
        curve(ax, along, values)
    for other in others:
        levels = values[_along(values, other)]
        family(ax, along, symbol(levels.name), levels.values, values.transpose(other, ...))
    if scale(ax.xaxis, along.values):
        scale_y(ax)
    ax.set(xlabel=_axis_label(along), ylabel=_label(values.name, values.coords.get("order")))
    return legend(ax) if others else ax


def heatmap(
    grid: Grid,
    name: str | None = None,
    *,
    x: str | None = None,
    ax: Axes | None = None,
    **select: float | str,
) -> Axes:
    """The variable `name` over two axes; keywords such as `order=2` fix any others.

    Values of both signs get a diverging scale centred on 0. Positive ones that span over three
    decades on a logarithmic grid get a logarithmic scale. Points that failed are grey.
    """
    ax, values = or_new(ax), _choose(grid, name, select, (2,))
    values = values.transpose(..., x or values.dims[1])
    up, across = values.dims
    colours(ax, values[across], values[up], values, _label(values.name, values.coords.get("order")))
    ax.set(xlabel=_axis_label(values[across]), ylabel=_axis_label(values[up]))
    return ax
