"""A table of a spectrum, a g2 curve, a density of waits or a distribution, as observations."""

from typing import Any

import numpy as np

from .._data.moments.given import from_curve
from .._data.moments.measurement import Curve
from .._data.observations import Observations
from .._data.readers.formats.sources import named, read_table
from .._data.readers.options import Options
from .._data.readers.tables import Table
from .._data.readers.units import Clock
from .._model.model import Model
from .conditions import by_condition

# The headings that the commands of these names write for the points, and for the values.
WRITTEN = {
    "spectrum": ("omega", ["spectrum"]),
    "g2": ("tau", ["g2"]),
    "waiting-times": ("tau", ["density"]),
    "distribution": ("n", ["p", "density"]),
}
LAYOUT = {"ignore", "header", "decimal", "encoding", "sheet"}
ERRORS = "error", "errors", "err", "stderr", "sigma", "sd", "uncertainty"
# What each kind calls its time, if it may have one.
TIMES = {"distribution": "t", "g2": "after", "waiting-times": "after"}


def read_curve(
    path: str, kind: str, model: Model, counter: str | None, given: dict[str, Any]
) -> list[tuple[Observations, dict[str, float]]]:
    """The columns are the points, the values and perhaps their errors: in that order, or named so
    by `columns` as x, value and error. There is a curve for each condition and each time."""
    own = {"ts"} if kind in TIMES else set()
    own |= {"resolution"} if kind == "distribution" else set()
    for name in sorted(given.keys() - LAYOUT - {"columns", "time_unit"} - own):
        raise ValueError(f"`{name}` has no meaning for a curve of the kind {kind}.")
    options: dict[str, object] = {"counters" if kind == "g2" else "counter": counter}
    if "resolution" in given:
        options["resolution"] = given["resolution"]
    with named(path):
        how = Options(**{name: given[name] for name in LAYOUT & given.keys()})
        table = read_table(path, how, Clock(given.get("time_unit"), None))
        columns = _columns(table, kind, given.get("columns", {}))
        return [
            (_curve(rows, kind, columns, options | when), condition)
            for part, condition in by_condition(table, model, *columns)
            for rows, when in _by_time(part, kind, columns, given.get("ts"))
        ]


def _curve(table: Table, kind: str, columns: list[int], options: dict[str, object]) -> Observations:
    x, *rest = columns
    points = table.numbers(x).astype(float)
    if kind == "spectrum" and table.headings[x].unit:
        raise ValueError(
            f"The column {table.label(x)} has a unit. Give plain angular frequencies, in the "
            "inverse of the model's unit of time."
        )
    if kind == "distribution" and "resolution" not in options:
        if (points % 1).any() or table.names[rest[0]].lower() == "density":
            raise ValueError("It holds a density, and not whole counts. Give its `resolution`.")
    if kind in ("g2", "waiting-times"):
        converted = table.in_time_unit(points, x)
        if kind == "waiting-times" and (converted != points).any():
            raise ValueError("A density changes with the unit of time. Give it in the model's.")
        points = converted
    values, *errors = (table.numbers(i) for i in rest)
    curve = Curve(None, len(points), points, kind, options)
    return Observations._of(from_curve(curve, values, errors[0] if errors else None, None))


def _by_time(
    table: Table, kind: str, columns: list[int], ts: np.ndarray | None
) -> list[tuple[Table, dict[str, float]]]:
    """The rows of each time of a distribution, or of each time of a first jump."""
    clocks = [i for i in table.rest(*columns) if table.headings[i].role == "time"]
    if kind not in TIMES or (kind != "distribution" and not clocks and ts is None):
        return [(table, {})]
    each = [table.in_time_unit(table.numbers(i), i) for i in clocks]
    each += [np.full(len(table), t) for t in (() if ts is None else ts)]
    if not each or np.ptp(each, axis=0).any():
        raise ValueError("Each row needs one time. Give one in `ts`, or give a column t.")
    return [(table.subset(each[0] == t), {TIMES[kind]: float(t)}) for t in np.unique(each[0])]


def _columns(table: Table, kind: str, roles: dict[str, str | int]) -> list[int]:
    if roles:
        if not {"x", "value"} <= roles.keys() <= {"x", "value", "error"}:
            raise ValueError("For a curve, `columns` has the roles x, value and perhaps error.")
        return [table.find(roles[role]) for role in ("x", "value", "error") if role in roles]
    rest, names = table.rest(), [name.lower() for name in table.names]
    x, values = WRITTEN[kind]
    # A sweep renames its points if a parameter is called like them.
    if points := [name for name in (f"{x}_value", x) if name in names]:
        for value in (name for name in values if name in names):
            errors = [i for i in rest if names[i] in ERRORS]
            return [names.index(points[0]), names.index(value), *errors[:1]]
    if kind == "distribution":
        rest = [i for i in rest if table.headings[i].role != "time"]
    if len(rest) == 2 or (len(rest) == 3 and (not names[rest[2]] or names[rest[2]] in ERRORS)):
        return rest
    raise ValueError(
        f"It has the columns {', '.join(map(table.label, rest[:12]))}. Say which are the points, "
        "the values and their errors, as in --columns x=1 value=2 error=3."
    )
