"""Tables in which the columns of parameters give the condition of each row."""

from collections.abc import Iterator

import numpy as np

from .._data.readers.headings import read_heading
from .._data.readers.tables import Table
from .._model.model import Model
from .._plot.sweeps import DERIVATIVE
from .._warn import warn


def by_condition(table: Table, model: Model, *own: int) -> Iterator[tuple[Table, dict[str, float]]]:
    """The rows of each condition, without the points at which a sweep failed. The columns `own`
    hold data, even if they are called like a parameter."""
    columns = {table.names[i].removeprefix("'"): i for i in table.rest(*table.named, *own)}
    # Outside a sweep's table, a heading such as k1 names a cumulant.
    swept = "ok" in columns and columns.keys() & model.params
    names = [k for k in model.params if k in columns and (swept or not read_heading(k).role)]
    unused = {*names, "central_moment_1"}  # that moment is always 0
    unused |= {"ok", *filter(DERIVATIVE.fullmatch, columns)} if swept else set()
    table.ignored |= {columns[name] for name in unused & columns.keys()}
    kept = np.ones(len(table), bool)
    if {"t", "fano"} <= columns.keys():  # it is 0/0 at t = 0
        kept &= table.numbers(columns["t"], True) != 0
    if swept:
        codes, words = table.labels(columns["ok"])
        kept &= ~np.isin(np.char.lower(words), ["false", "0"])[codes]
    if not kept.all():
        warn(f"{(~kept).sum()} rows are left out: failed points, or a Fano factor at t = 0.")
    values = np.reshape([table.numbers(columns[k]) for k in names], (-1, len(kept))).T
    for row in dict.fromkeys(map(tuple, values[kept])):
        yield table.subset(kept & (values == row).all(1)), dict(zip(names, row, strict=True))
