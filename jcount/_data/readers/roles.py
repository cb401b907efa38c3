"""Which column holds what, and the times, levels and counts that columns hold."""

import re
from datetime import date
from typing import Any
from unicodedata import normalize

import numpy as np

from ..._extras import pd
from ..._warn import warn
from ..moments.rows import JITTER
from .numerals import PRINTED
from .tables import Table, Text
from .units import COUNTED, period

ROLES_HELP = (
    "Say what the columns hold with columns={role: name or position}. The roles are time, "
    "wait (since the last event), state, dwell, count, weight, counter and record (a run or trial)"
)
MAX_COUNTERS = 100
FEWEST_ON_GRID, MOST_ON_GRID = 10, 10_000  # the times that are needed, and read, to tell a grid
REGULAR = 0.9  # the part of the steps of a sampling clock that must be alike; the rest are pauses
_GAPS = ("", "nan", "na", "n/a", "#n/a", "<na>")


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


def records(table: Table, column: int | None, kept: Any = ...) -> list[Any]:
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


def times(table: Table, column: int, origin: Any = None) -> tuple[np.ndarray, Any]:
    """Times in the unit of the result. Dates count from `origin` if it is one, or the earliest."""
    dates = table.dates(column)
    if dates is None:
        return table.in_time_unit(table.numbers(column), column), None
    origin = _date(origin, dates[0]) if is_date(origin) else dates.min()
    elapsed = ((dates - origin) / pd.Timedelta(1, "s")).to_numpy()
    return table.clock.convert(elapsed, "s", f"The column {table.label(column)}"), origin


def is_date(value: Any) -> bool:
    """Whether an argument is meant as a date."""
    return isinstance(value, str | date | np.datetime64)


def _date(value: Any, like: Any) -> Any:
    found = pd.to_datetime(value, format="ISO8601", errors="coerce")
    if like is None or pd.isna(found) or (found.tz is None) != (like.tz is None):
        example = "a number" if like is None else f"a date like {like.isoformat()}"
        raise ValueError(f"A start or stop is {value!r:.80}. Give {example}, as in the file.")
    return found


def instant(table: Table, value: Any, origin: Any) -> Any:
    """A start or stop that is a time or a date, on the clock that `times` gave."""
    if not is_date(value):
        return value
    elapsed = (_date(value, origin) - origin) / pd.Timedelta(1, "s")
    return float(table.clock.convert(elapsed, "s", "A date"))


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


def counters(table: Table, column: int, only: str | None) -> dict[Any, np.ndarray]:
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
        usual[plain] = name


def levels(table: Table, column: int, names: Any, gaps: bool) -> np.ndarray:
    """A column of levels, as the `names` that they match. With `gaps`, missing ones are masked."""
    text, known = table.labels(column, empty=gaps), {str(name): name for name in names or ()}
    missing = np.array([gaps and c.lower() in _GAPS and c not in known for c in text.distinct])
    cells = [cell for cell, gap in zip(text.distinct, missing, strict=True) if not gap]
    if not cells:
        raise table.error(0, column, "is missing, like all below it")
    found: list[Any] = [_level_number(table, cell) for cell in cells]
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
