"""Which column holds what, and the times, levels and counts that columns hold."""

import re
from collections.abc import Hashable, Sequence
from datetime import date
from fractions import Fraction
from typing import NamedTuple, cast
from unicodedata import normalize

import numpy as np

from ..._extras import pd
from ..._warn import warn
from ..moments.rows import JITTER, LARGEST_WHOLE, number
from . import dates
from .numerals import PRINTED
from .tables import Rows, Table, Text
from .units import COUNTED, period, scaled, seconds

ROLES_HELP = (
    "Say what the columns hold with columns={role: name or position}. The roles are time, "
    "wait (since the last event), state, dwell, count, weight, counter and record (a run or trial)"
)
_SERIAL_HELP = "Choose a `time_unit`, or to keep the numbers give it the role 'time [days]'."
_PLAIN_HELP = "In `columns`, give it the role 'date', or one with a unit such as 'time [s]'."
MAX_COUNTERS = 100
FEWEST_ON_GRID, MOST_ON_GRID = 10, 10_000  # the times that are needed, and read, to tell a grid
REGULAR = 0.9  # the part of the steps of a sampling clock that must be alike; the rest are pauses
_GAPS = ("", "nan", "na", "n/a", "#n/a", "<na>")
Instant = float | str | date | np.datetime64


class Origin(NamedTuple):
    """The date or the stamp from which times count, and a second or a tick in the result's unit."""

    at: "pd.Timestamp | int"
    tick: Fraction
    serial: bool = False  # the file gave its dates as numbers

    def ticks_to(self, value: Instant) -> Fraction | None:
        """The ticks until a start or a stop, or None if that counts from the origin already."""
        stamped = isinstance(self.at, int)
        # Beside a spreadsheet's dates, a number like them could be a date or a length of time.
        if is_date(value) or (self.serial and dates.within(np.asarray(value), dates.SERIAL)):
            elapsed = _date(value, None if stamped else self.at) - self.at
            return Fraction(elapsed / pd.Timedelta(1, "s"))
        if not stamped:
            return None
        number(value, "A start or stop")
        exact = Fraction(np.asarray(value).item())
        # A stamp is so large that its size tells whether it is in the file's unit or the result's.
        ticks = min(exact - self.at, exact / self.tick - self.at, key=abs)
        return ticks if abs(ticks) < abs(exact / self.tick) else None


Times = tuple[np.ndarray, Origin | None]


def main_column(table: Table, roles: tuple[str, ...], *used: int | None) -> int:
    """The column with one of `roles`. Others may change its meaning, so must be known."""
    found = table.with_role(*roles) if table.chosen is None else table.chosen
    rest = table.rest(*used)
    if found is None and len(rest) == 1 and table.headings[rest[0]].role in ("", "value"):
        found = rest[0]
    listed = ", ".join(table.label(i) for i in table.rest()[:12]) or "none"
    if found is None:
        raise ValueError(f"Which column of {listed} holds the {roles[0]}s? {ROLES_HELP}.")
    for i in table.rest(found, *used):
        role = table.headings[i].role
        if i in table.named or (role in ("counter", "weight") and "state" not in roles):
            raise ValueError(
                f"The column {table.label(i)} gives the {role}, which these {roles[0]}s cannot "
                "have. If it does not matter, leave it out with `ignore`."
            )
        if table.chosen is None and not table.named:
            raise ValueError(
                f"The columns are {listed}, and of {table.label(found)} and {table.label(i)} only "
                f"{table.label(found)} is understood. {ROLES_HELP}. Leave one that has no "
                "bearing on the result out with `ignore`."
            )
    return found


def records(table: Table, column: int | None, kept: Rows = slice(None)) -> Sequence[Rows]:
    """The rows of each record among those `kept`, in the order in which records first appear."""
    if column is None:
        return [slice(None)]
    text = table.labels(column)
    _check_spelling(table, column, text, 1)
    codes = pd.factorize(text.codes[kept])[0]
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def lengths(table: Table, column: int) -> np.ndarray:
    """Dwells or waits, in the unit of the result."""
    values = table.numbers(column)
    table.require(values >= 0, column, "is negative")
    return table.in_time_unit(values, column)


def times(table: Table, column: int, start: Instant | None = None) -> Times:
    """Times in the unit of the result. Dates and stamps count from `start`, or the earliest."""
    what, days = f"The column {table.label(column)}", table.dates(column)
    if days is not None:
        first = table.columns[column][0]
        serial = type(first) is not Text and first.dtype.kind != "M"
        serial |= type(first) is Text and not dates.DATE.fullmatch(first.cell(0))
        if serial and not table.clock.asked:
            warn(f"{what} is read as dates, which become seconds. {_SERIAL_HELP}")
        at = _date(start, days[0]) if is_date(start) else days.min()
        origin = Origin(at, table.clock.ratio("s", what), serial)
        return scaled(((days - at) / pd.Timedelta(1, "s")).to_numpy(), origin.tick), origin
    values, unit = table.numbers(column), table.unit(column)
    least, most, stated = values.min().item(), values.max().item(), unit or table.clock.tick
    if not stated and dates.within(values, dates.RECENT):
        warn(f"{what} may hold a spreadsheet's dates, but is read as plain times. {_PLAIN_HELP}")
    # Stamps such as nanoseconds since 1970 keep their digits only if they are subtracted first.
    if not isinstance(least, int) or least <= max(LARGEST_WHOLE, 2 * (most - least)):
        return table.in_time_unit(values, column), None
    if not stated and (seconds(table.clock.unit or "") or 0) > Fraction(1, 10**9):
        raise ValueError(f"{what} has stamps of no stated unit. Give it the role 'time [ns]'.")
    origin = Origin(least, table.clock.ratio(unit, what))
    shift = (start is not None and origin.ticks_to(start) or 0) // 1
    ticks = (values - least).astype(np.int64 if most - least < LARGEST_WHOLE else float) - shift
    return scaled(ticks, origin.tick), origin._replace(at=least + shift)


def is_date(value: object) -> bool:
    """Whether an argument is meant as a date."""
    return isinstance(value, str | date | np.datetime64)


def _date(value: object, like: "pd.Timestamp | None") -> "pd.Timestamp":
    found = pd.to_datetime(value, format="ISO8601", errors="coerce") if is_date(value) else pd.NaT
    if like is None or pd.isna(found) or (found.tz is None) != (like.tz is None):
        example = "a number, as in the file" if like is None else f"a date like {like.isoformat()}"
        raise ValueError(f"A start or stop is {value!r:.80}. Give {example}.")
    return found


def instant(value: Instant | None, origin: Origin | None) -> float | None:
    """A start or stop that is a time, a stamp or a date, on the clock that `times` gave."""
    if origin and value is not None and (ticks := origin.ticks_to(value)) is not None:
        return float(ticks * origin.tick)
    return _date(value, None) if is_date(value) else cast(float | None, value)


def even_step(ts: np.ndarray) -> float | None:
    """The step between evenly spaced times, or None if they are not."""
    step = (ts[-1].item() - ts[0].item()) / max(len(ts) - 1, 1)
    even = step > 0 and abs(ts - ts[0] - step * np.arange(len(ts))).max() <= JITTER * step
    return step if even else None


def grid_step(ts: np.ndarray) -> float | None:
    """The step of a sampling clock that may have paused, or None if the times are no such thing."""
    ts = ts[:MOST_ON_GRID]
    if len(ts) < FEWEST_ON_GRID:
        return None
    steps = np.diff(ts)
    usual = float(np.median(steps))
    alike = abs(steps - usual) < PRINTED * usual
    return even_step(ts) or (usual if alike.mean() > REGULAR else None)


def amounts(table: Table, column: int) -> np.ndarray:
    """Counts or weights. No unit applies to them, so one that is stated is pointed out."""
    unit, label = table.headings[column].unit, table.label(column)
    if period(unit) or re.search(r"(/|per[ _])\s*(s|sec|ms|min)$", table.names[column], re.I):
        raise ValueError(f"The column {label} holds rates. Give the number counted in each row.")
    if unit and not re.fullmatch(COUNTED, unit, re.I):
        warn(f"The column {label} is in {unit!r}. Its numbers are taken as they stand.")
    return table.numbers(column)


def readings(table: Table, column: int) -> np.ndarray:
    """A column of numbers in any unit, with NaN where one is missing."""
    present = np.concatenate([
        ~np.isin(np.char.lower(block.distinct), _GAPS)[block.codes]
        if type(block) is Text
        else block == block
        for block in table.columns[column]
    ])  # fmt: skip
    if not present.any():
        raise table.error(0, column, "is missing, like all below it")
    values = np.full(len(table), np.nan)
    values[present] = (table if present.all() else table.subset(present)).numbers(column)
    return values


def counters(table: Table, column: int, only: str | None) -> dict[str | None, np.ndarray]:
    """The rows of each counter that `column` names."""
    text = table.labels(column)
    codes, names = text
    if len(names) > MAX_COUNTERS or only not in (None, *names):
        raise ValueError(
            f"The column {table.label(column)} names {len(names)} counters: "
            f"{', '.join(names[:12])}. Choose one of at most {MAX_COUNTERS} with `counter`."
        )
    for name in names:
        table.check_name(name)
    _check_spelling(table, column, text, len(table))
    return {name: codes == i for i, name in enumerate(names) if only in (None, name)}


def _check_spelling(table: Table, column: int, text: Text, rare: int) -> None:
    """A stray spelling, in at most `rare` rows, would quietly take them from their group."""
    table.require_text(column, str.isprintable, "has a hidden character")
    seen = np.bincount(text.codes)
    usual: dict[str, str] = {}
    for i in np.argsort(-seen, kind="stable").tolist():
        name = text.distinct[i]
        plain = "".join(normalize("NFKC", name).casefold().split())
        words = filter(str.isalpha, re.findall(r"[^\W_]+", plain) if seen[i] == 1 else [])
        for key in (plain, plain.rstrip("."), *words) if seen[i] <= rare else ():
            if key in usual:
                table.require(
                    text.codes != i, column, f"looks like {usual[key]!r}. Spell them alike"
                )
        usual[plain] = usual[plain.rstrip(".")] = name


def levels(table: Table, column: int, names: Sequence[Hashable] | None, gaps: bool) -> np.ndarray:
    """A column of levels, as the `names` that they match. With `gaps`, missing ones are masked."""
    text, known = table.labels(column, empty=gaps), {str(name): name for name in names or ()}
    missing = np.array([gaps and c.lower() in _GAPS and c not in known for c in text.distinct])
    cells = [cell for cell, gap in zip(text.distinct, missing, strict=True) if not gap]
    if not cells:
        raise table.error(0, column, "is missing, like all below it")
    found: Sequence[Hashable] = [_level_number(table, cell) for cell in cells]
    if known:
        folded = {key.casefold(): name for key, name in known.items()}
        folded = folded if len(folded) == len(known) else {}
        found = [
            known.get(cell, folded.get(cell.casefold(), None if x is None else known.get(str(x))))
            for cell, x in zip(cells, found, strict=True)
        ]
        good = missing.copy()
        good[~missing] = [name is not None for name in found]
        cause = f"is not a state or level of the model ({', '.join(list(known)[:12])})"
        table.require_each(text, good.tolist(), column, cause)
    elif None in found or any(re.match(r"0\d", cell) for cell in cells):  # 01 may name two dots
        found = cells
        table.check_name("".join(cells))
    values = np.zeros(missing.size, np.array(found).dtype)
    values[~missing] = found
    values = values.take(text.codes)
    return np.ma.array(values, mask=missing.take(text.codes)) if missing.any() else values


def _level_number(table: Table, cell: str) -> float | None:
    try:
        value = table.number(cell)
    except ValueError:
        return None
    return int(value) if value % 1 == 0 and abs(value) < 2**63 else value
