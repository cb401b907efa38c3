"""Data as columns that know their roles, their units and their lines in the file."""

import contextlib
import copy
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, final

import numpy as np

from ..._extras import pd
from ..._warn import warn
from ..moments.rows import is_integer
from . import dates, numerals
from .headings import MAX_NAME, Heading, bare, read_heading
from .units import Clock, seconds

MAX_COLUMNS = 10_000
Rows = slice | np.ndarray
DWARFS = 3  # a last number so many times any other is hardly their sum by chance
SUMMED = 1e-4  # the relative error of a sum of rounded numbers
_TOTALS = "If that is a row of totals, remove it: it is read as data."
SUMMARY = re.compile(
    r"(?:(?:grand |sub-?)?totals?(?: .*)?|sum|summe|gesamt|somme|итого|合[计計]"
    r"|mean|average|median)(?: *\(.*\))?[ :]*",
    re.I,
)


@final
class Text(NamedTuple):
    """Cells of text, each held as its place among the distinct ones."""

    codes: np.ndarray
    distinct: list[str]

    @classmethod
    def of(cls, cells: "list[str] | np.ndarray | pd.Series") -> "Text":
        """From a list, an array or a pandas Series."""
        codes, distinct = pd.factorize(np.array(cells, object) if type(cells) is list else cells)
        names = [str(name).strip() for name in distinct.tolist()]
        if (codes < 0).any():  # pandas' mark for a gap
            codes, names = np.where(codes < 0, len(names), codes), [*names, ""]
        return cls(codes.astype(np.int32), names)

    def cell(self, row: int) -> str:
        return self.distinct[self.codes[row]]


Block = Text | np.ndarray


@dataclass
class Table:
    """Each column, like `lines`, is a list of blocks of rows.

    `names` are empty where there is no header. The user gave roles to the columns `named`, and
    picked `chosen` as the main one.
    """

    names: list[str]
    columns: list[list[Block]]
    lines: list[Sequence[int] | np.ndarray]
    word: str = "Row"
    header_line: int | None = None
    separator: str | None = None
    decimal: str | None = None
    guessed_encoding: bool = False
    titled_unit: str = ""  # of time, from a line such as "Times in ms" above the table
    unfinished: bool = False  # the format ends each record where the recording stopped
    omitted: Sequence[str] = ()  # ignored variables that would not have fitted as columns
    ignored: set[int] = field(default_factory=set)
    named: set[int] = field(default_factory=set)
    chosen: int | None = None
    clock: Clock = field(default_factory=lambda: Clock(None, None))

    def __post_init__(self) -> None:
        self.headings = [read_heading(name) for name in self.names]

    def __len__(self) -> int:
        return sum(map(len, self.lines))

    def label(self, column: int) -> str:
        """The column as an argument would name it."""
        return repr(self.names[column][:60]) if self.names[column] else str(column + 1)

    def error(self, row: int, column: int, cause: str) -> ValueError:
        """The error for one cell."""
        for lines, block in zip(self.lines, self.columns[column], strict=True):
            if row < len(lines):
                cell = block.cell(row) if type(block) is Text else str(block[row])
                break
            row -= len(lines)
        shown = repr(cell[:60]) if cell else "the cell"
        where = f"{self.word} {lines[row]}, column {self.label(column)}"
        return ValueError(f"{where}: {shown} {cause}.")

    def require(self, good: np.ndarray, column: int, cause: str, rows: Rows = slice(None)) -> None:
        """Refuse the first cell of `column` that is not `good`, which covers the last of `rows`."""
        if not good.all():
            raise self.error(np.arange(len(self))[rows][good.argmin() - len(good)], column, cause)

    def find(self, name: str | int, by_name: bool = True) -> int:
        """The column with this name, or at this position counted from 1."""
        for same in (str.strip, bare) * by_name:
            found = [i for i, own in enumerate(self.names) if own and same(own) == same(str(name))]
            if len(found) == 1:
                return found[0]
        if (is_integer(name) or str(name).isdecimal()) and 1 <= int(name) <= len(self.names):
            return int(name) - 1
        self.check_name(", ".join(self.names[:20]))
        listed = ", ".join(self.label(i) for i in range(min(len(self.names), 20)))
        raise ValueError(
            f"No single column is called {name!r}. Give a name or a position from 1: {listed}."
        )

    def assign(self, columns: Mapping[str, str | int], main: str | int | None) -> None:
        """Give columns their roles. A role is spelled like a heading, so it may hold a unit."""
        self.chosen = i = None if main is None else self.find(main)
        if i is not None and self.headings[i].role in ("record", "counter"):
            self.headings[i] = self.headings[i]._replace(role="")
        for role, name in columns.items():
            heading, i = read_heading(str(role)), self.find(name, not is_integer(name))
            if not heading.role:
                raise ValueError(
                    f"`columns` has the unknown role {role!r}. Write {{role: name or position}} "
                    "with time, state, value, dwell, wait, count, total, weight, counter, record, "
                    "or a statistic such as mean."
                )
            if i in self.named | self.ignored:
                raise ValueError(f"The column {self.label(i)} is named twice. Give it one role.")
            own, dated = self.headings[i].unit, heading.dated or self.headings[i].dated
            if seconds(own) and heading.unit and seconds(heading.unit) != seconds(own):
                raise ValueError(f"The column {self.label(i)} is in {own}, not {heading.unit}.")
            self.headings[i] = heading._replace(unit=heading.unit or own, dated=dated)
            self.named.add(i)
        taken = {self.headings[i].role for i in self.named} - {"statistic", "error"}
        for i in self.rest(*self.named):
            if self.headings[i].role in taken:
                self.headings[i] = Heading("")

    def ignore_labels(self) -> None:
        """Set aside remarks, empty columns and row numbers."""
        for i in self.rest(self.chosen, *self.named):
            empty = all(type(b) is Text and b.distinct == [""] for b in self.columns[i])
            if self.headings[i].role == "note" or (empty and not self.names[i]):
                self.ignored.add(i)
        for i in self.rest(self.chosen, *self.named):
            role, head = self.headings[i].role, self.columns[i][0]
            unnamed = i == 0 and self.header_line is not None and not self.names[0]
            if (role in ("index", "record") and len(self.rest()) > 1) or unnamed:
                numbered = type(head) is Text and head.cell(0).isdigit()
                if numbered:  # then a row labelled "Total" is not data
                    self.require_text(i, str.isdigit, "is not a row number. Leave totals out")
                labels = self.numbers(i) if numbered else self.labels(i, empty=True).codes
                # A label that repeats, such as a trial's, divides the rows into groups.
                distinct = len(self) if (labels[1:] > labels[:-1]).all() else len(pd.unique(labels))
                if distinct == len(self) or (distinct == 1 and role != "record"):
                    self.ignored.add(i)

    def subset(self, rows: np.ndarray) -> "Table":
        """The table with only the rows for which `rows` is true."""

        def cut(block: Block, own: np.ndarray) -> Block:
            if type(block) is Text:
                return Text.of(np.array(block.distinct, object)[block.codes[own]])
            return block[own]

        each = np.split(rows, np.cumsum([*map(len, self.lines)])[:-1])
        part, kept = copy.copy(self), [(i, own) for i, own in enumerate(each) if own.any()]
        part.lines = [np.array(self.lines[i])[own] for i, own in kept]
        part.columns = [[cut(column[i], own) for i, own in kept] for column in self.columns]
        return part

    def without_totals(self) -> "Table":
        """The table without last rows that bear a label such as "Total", which no other row has."""
        for i, (*_, last) in enumerate(self.columns):
            if type(last) is Text and SUMMARY.fullmatch(label := last.cell(-1)) and len(self) > 1:
                texts = [b for b in self.columns[i] if type(b) is Text and label in b.distinct]
                seen = sum((b.codes == b.distinct.index(label)).sum() for b in texts)
                if seen == 1 and self.headings[i].role != "note":
                    warn(f"{self.word} {self.lines[-1][-1]} is labelled {label!r}, and left out.")
                    return self.subset(np.arange(len(self)) < len(self) - 1).without_totals()
        return self

    def with_role(self, *roles: str) -> int | None:
        """The one column with one of these roles, if any. One that the user named comes first."""
        found = [i for i in self.rest() if self.headings[i].role in roles]
        found = [i for i in found if i in self.named or i == self.chosen] or found
        if len(found) > 1:
            raise ValueError(
                f"The columns {self.label(found[0])} and {self.label(found[1])} both give the "
                f"{roles[0]}. Say what each is with `columns`, or leave one out with `ignore`."
            )
        return found[0] if found else None

    def rest(self, *used: int | None) -> list[int]:
        """The columns that are neither ignored nor `used`."""
        return [i for i in range(len(self.names)) if i not in self.ignored and i not in used]

    @cached_property
    def _mark(self) -> str | None:
        texts = (b.distinct for i in self.rest() for b in self.columns[i] if type(b) is Text)
        return self.decimal or numerals.decimal_mark(texts, self.separator)

    def number(self, cell: str) -> float:
        """The number in one cell."""
        return numerals.parse(cell, self._mark, self.decimal is not None)

    def unit(self, column: int) -> str:
        """The unit of a column's times, which is empty if none is stated."""
        unit = self.headings[column].unit or self.titled_unit
        if unit or not self.clock.asked:
            return unit
        # A unit that is garbled or unknown must not pass for the one that was asked for.
        self.check_name(self.names[column])
        return self.names[column].partition("/")[2].strip()

    def in_time_unit(self, values: np.ndarray, column: int) -> np.ndarray:
        """A column's times in the unit of the result."""
        return self.clock.convert(values, self.unit(column), f"The column {self.label(column)}")

    def numbers(self, column: int, infinite: bool = False) -> np.ndarray:
        """The numbers in a column, all finite unless `infinite` lets +inf pass."""
        found: list[np.ndarray] = []
        for block in self.columns[column]:
            if type(block) is Text:
                parsed = []
                for code, cell in enumerate(block.distinct):
                    try:
                        parsed.append(self.number(cell))
                    except ValueError as cause:
                        row = sum(map(len, found)) + (block.codes == code).argmax()
                        raise self.error(row, column, str(cause)) from None
                block = np.array(parsed)[block.codes]
            elif block.dtype.kind == "M":
                raise self.error(0, column, "is a date, not a number")
            found.append(block.astype(int) if block.dtype == bool else block)
        values = np.concatenate(found)
        self.require(np.isfinite(values) | (infinite & (values == np.inf)), column, "is not finite")
        above, last = values[:-1], float(values[-1])
        if last > DWARFS * float(above.max(initial=0)):
            if abs(last - above.sum(dtype=float)) < SUMMED * last:
                warn(f"{self.error(len(above), column, 'is the sum of those above')} {_TOTALS}")
        return values

    def labels(self, column: int, empty: bool = False) -> Text:
        """A column of names, which may be empty only if `empty` says so."""
        places: dict[str, int] = {}
        found, mixed = [], any(type(block) is not Text for block in self.columns[column])
        for block in self.columns[column]:
            codes, distinct = block if type(block) is Text else Text.of(block)
            own = [places.setdefault(self._name(cell, mixed), len(places)) for cell in distinct]
            found.append(np.array(own, np.int32).take(codes))
        text = Text(np.concatenate(found), list(places))
        self.require_each(text, [empty or name != "" for name in places], column, "is empty")
        self.require_each(text, [len(name) <= MAX_NAME for name in places], column, "is too long")
        return text

    def _name(self, cell: str, mixed: bool) -> str:
        """One spelling for 1, 1.0 and 1e0, and beside blocks of numbers for any number."""
        if cell.isdigit() or not numerals.is_numeral(cell):
            return cell
        for mark in (self._mark or ".", "."):  # a block of numbers is printed with a point
            with contextlib.suppress(ValueError):
                value = numerals.parse(cell, mark, False)
                return str(int(value)) if value % 1 == 0 else repr(value) if mixed else cell
        return cell

    def require_each(self, text: Text, good: Sequence[bool], column: int, cause: str) -> None:
        """Refuse the first cell of `text` whose distinct value is not `good`."""
        if not all(good):
            self.require(np.array(good)[text.codes], column, cause)

    def require_text(self, column: int, test: Callable[[str], bool], cause: str) -> None:
        """Refuse a cell that is held as text and fails `test`."""
        done = 0
        for lines, block in zip(self.lines, self.columns[column], strict=True):
            if type(block) is Text and not all(good := list(map(test, block.distinct))):
                raise self.error(done + np.array(good)[block.codes].argmin(), column, cause)
            done += len(lines)

    def dates(self, column: int) -> "pd.DatetimeIndex | None":
        """The dates in a column, or None if it does not begin with one."""
        first, heading = self.columns[column][0], self.headings[column]
        if type(first) is not Text and first.dtype.kind == "M":
            found = pd.DatetimeIndex(first)
        elif type(first) is Text and (model := dates.DATE.fullmatch(first.cell(0))):
            text = self.labels(column)
            cells = [dates.DATE.fullmatch(cell) for cell in text.distinct]
            alike = [bool(c and bool(c["zone"]) == bool(model["zone"])) for c in cells]
            self.require_each(text, alike, column, f"is not a date written like {model[0]!r}")
            try:
                found = dates.of_text([c for c in cells if c], heading.unit)[text.codes]
            except ValueError as cause:
                raise self.error(0, column, str(cause)) from None
        elif not heading.dated or seconds(heading.unit) or self.clock.tick:
            return None
        elif (found := dates.of_numbers(self.numbers(column))) is None:
            return None
        self.require(found.notna(), column, "is not a date")
        return found

    def check_name(self, name: str) -> None:
        """Refuse a name that a guessed code page may have garbled."""
        if self.guessed_encoding and not name.isascii():
            raise ValueError(
                f"It is not UTF-8, so the name {name!r} may be garbled. "
                "Give its `encoding`, such as 'cp1252'."
            )
