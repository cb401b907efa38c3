"""The arguments that both `from_file` methods share."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from .headings import bare, read_heading
from .units import seconds


@dataclass
class Options:
    """What the columns of a source are, and how it is written. If `flat`, a row is a column."""

    columns: Mapping[str, str | int] | None = None
    column: str | int | None = None
    ignore: str | int | Sequence[str | int] | None = None
    header: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    flat: bool = False

    def __post_init__(self) -> None:
        self.roles = {} if self.columns is None else self.columns
        self.ignored = [self.ignore] if isinstance(self.ignore, str | int) else self.ignore or ()
        if not isinstance(self.roles, Mapping):
            raise ValueError(f"`columns` is {self.columns!r:.80}. Give {{role: name or position}}.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"`decimal` is {self.decimal!r}. Give '.' or ','.")
        # Every name and position that the arguments mention.
        self.asked = [self.column, *self.roles.values(), *self.ignored]

    def knows(self, cell: str) -> bool:
        """Whether `cell` is the name of a column."""
        heading = read_heading(cell)
        wanted = [bare(n) for n in self.asked if isinstance(n, str) and not n.isdecimal()]
        # In "exposure 10 ms" the unit is not that of a column.
        timed = seconds(heading.unit) and not re.search(r"\d", cell)
        return bool(heading.role or timed) or bare(cell) in wanted
