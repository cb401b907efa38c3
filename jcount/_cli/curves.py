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

# The headings that the commands of these names write for the points and the values.
WRITTEN = {
    "spectrum": ("omega", "spectrum"),
    "g2": ("tau", "g2"),
    "waiting-times": ("tau", "density"),
    "distribution": ("n", "p"),
}
LAYOUT = {"ignore", "header", "decimal", "encoding", "sheet"}
ERRORS = "error", "errors", "err", "stderr", "sigma", "sd", "uncertainty"


def read_curve(path: str, kind: str, counter: str | None, given: dict[str, Any]) -> Observations:
    """The columns are the points, the values and perhaps their errors: in that order, or named so
    by `columns` as x, value and error. A distribution also needs its time."""
    for name in sorted(
        given.keys() - LAYOUT - {"columns", "time_unit"} - {"ts" * (kind == "distribution")}
    ):
        raise ValueError(f"`{name}` has no meaning for a curve of the kind {kind}.")
    options: dict[str, object] = {"counters" if kind == "g2" else "counter": counter}
    with named(path):
        how = Options(**{name: given[name] for name in LAYOUT & given.keys()})
        table = read_table(path, how, Clock(given.get("time_unit"), None))
        if kind == "distribution":
            options["t"] = _time(table, given.get("ts"))
        x, *columns = _columns(table, kind, given.get("columns", {}))
        points = table.numbers(x).astype(float)
        if kind == "spectrum" and table.headings[x].unit:
            raise ValueError(
                f"The column {table.label(x)} has a unit. Give plain angular frequencies, in the "
                "inverse of the model's unit of time."
            )
        if kind in ("g2", "waiting-times"):
            converted = table.in_time_unit(points, x)
            if kind == "waiting-times" and (converted != points).any():
                raise ValueError("A density changes with the unit of time. Give it in the model's.")
            points = converted
        values, *errors = (table.numbers(i) for i in columns)
        curve = Curve(None, len(points), points, kind, options)
        return Observations._of(from_curve(curve, values, errors[0] if errors else None, None))


def _time(table: Table, ts: np.ndarray | None) -> float:
    if (column := table.with_role("time")) is not None and table.headings[column].role == "time":
        table.ignored.add(column)
        own = np.unique(table.in_time_unit(table.numbers(column), column))
        ts = own if ts is None else np.union1d(ts, own)
    if ts is None or len(ts) != 1:
        raise ValueError("A distribution is that of one time. Give one in `ts`, or in a column t.")
    return float(ts[0])


def _columns(table: Table, kind: str, roles: dict[str, str | int]) -> list[int]:
    if roles:
        if not {"x", "value"} <= roles.keys() <= {"x", "value", "error"}:
            raise ValueError("For a curve, `columns` has the roles x, value and perhaps error.")
        return [table.find(roles[role]) for role in ("x", "value", "error") if role in roles]
    rest, names = table.rest(), [name.lower() for name in table.names]
    if set(WRITTEN[kind]) <= set(names):
        errors = [i for i in rest if names[i] in ERRORS]
        return [*map(names.index, WRITTEN[kind]), *errors[:1]]
    if len(rest) == 2 or (len(rest) == 3 and (not names[rest[2]] or names[rest[2]] in ERRORS)):
        return rest
    raise ValueError(
        f"It has the columns {', '.join(map(table.label, rest[:12]))}. Say which are the points, "
        "the values and their errors, as in --columns x=1 value=2 error=3."
    )
