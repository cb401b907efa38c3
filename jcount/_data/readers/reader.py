"""What both `from_file` methods share: from sources to tables with roles and a clock."""

import contextlib
import os
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from . import roles
from .formats.layout import Format
from .formats.sources import name_of, read_table
from .tables import Table
from .units import Clock


class Reader(NamedTuple):
    """The arguments that say what the columns of a source are, and how it is written."""

    columns: Any = None
    column: Any = None
    ignore: Any = None
    time_unit: Any = None
    sample_rate: Any = None
    header: Any = None
    decimal: Any = None
    encoding: Any = None
    sheet: Any = None

    def table(self, source: Any, flat: bool) -> Table:
        """The source's table, with the roles and the clock that were asked for."""
        columns = {} if self.columns is None else self.columns
        if not isinstance(columns, Mapping):
            raise ValueError(f"`columns` is {columns!r:.80}. Give {{role: name or position}}.")
        unwanted = [self.ignore] if isinstance(self.ignore, str | int) else list(self.ignore or ())
        asked = [self.column, *columns.values(), *unwanted]
        how = Format(self.header, self.decimal, self.encoding, self.sheet, asked, flat)
        table = read_table(source, how)
        table.clock = Clock(self.time_unit, self.sample_rate)
        table.ignored = {table.find(name) for name in unwanted}
        table.chosen = None if self.column is None else table.find(self.column)
        if table.chosen is not None and table.headings[table.chosen].role in ("record", "counter"):
            table.headings[table.chosen] = table.headings[table.chosen]._replace(role="")
        table.assign(columns)
        roles.ignore_labels(table)
        return table

    def numbers(self, source: Any) -> np.ndarray:
        """A table of plain numbers, as [row, column]."""
        with named(source):
            table = self.table(source, False)
            return np.column_stack([roles.times(table, i)[0] for i in table.rest()])

    def each(self, path: Any, times: Any, flat: bool, read: Callable[..., Any]) -> tuple[list, Any]:
        """`read(table, table of times)` for each source, and the unit of time that they share."""
        sources = list(path) if isinstance(path, list | tuple) else [path]
        paired = (
            isinstance(times, list | tuple)
            and len(times)
            and isinstance(times[0], str | os.PathLike)
        )
        clocks = times if paired else [times] * len(sources)
        if not sources or len(clocks) != len(sources):
            raise ValueError(f"There are {len(sources)} files of data and {len(clocks)} of times.")
        found, units = [], {}
        for source, clock in zip(sources, clocks, strict=True):
            apart = None
            if clock is not None:
                with named(clock):
                    plain = self._replace(columns=None, column=None, ignore=(), sheet=None)
                    apart = plain.table(
                        np.array(clock) if isinstance(clock, list | tuple) else clock, True
                    )
            with named(source):
                table = self.table(source, flat)
                table.clock = table.clock if apart is None else apart.clock
                found.append(read(table, apart))
            units[table.clock.unit] = name_of(source)
        if len(units) > 1:
            listed = ", ".join(f"{unit or 'none'} in {name}" for unit, name in units.items())
            raise ValueError(
                f"The units of time differ: {listed}. Give one `time_unit`, which is also taken "
                "to be that of a file that states none."
            )
        return found, table.clock.unit


@contextlib.contextmanager
def named(source: Any, part: str = "") -> Iterator[None]:
    """Begin each message with the name of the source."""
    try:
        yield
    except (ValueError, OSError) as error:
        names = map(name_of, source[:3]) if isinstance(source, list | tuple) else [name_of(source)]
        raise ValueError(f"{', '.join(names)}{part}: {error}") from None
