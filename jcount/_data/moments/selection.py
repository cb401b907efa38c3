"""Finding rows by order, counter and time."""

from collections.abc import Callable, Sequence
from math import isclose

import numpy as np

from .rows import Key, Row, read_key, reals


def _is(row: Row, key: object) -> bool:
    """Whether the row is the statistic `key`. An order stands for any kind but the Fano factor."""
    kind, counter, order = read_key(key, "", row.counter)
    # The first moment of every kind is the mean.
    same_kind = row.kind == kind if kind and order > 1 else row.kind != "fano"
    return same_kind and (row.order, row.counter) == (order, counter)


def _absent(what: str, value: object, known: Sequence[object]) -> ValueError:
    listed = ", ".join(map(str, list(dict.fromkeys(known))[:12]))
    return ValueError(f"The observations have no {what} {value!r}. They have: {listed}.")


def choose(
    rows: Sequence[Row],
    predicate: Callable[[Row], object] | None,
    orders: object,
    counters: object,
    ts: object,
) -> np.ndarray:
    """The indices of the rows that meet every condition."""
    if predicate is not None and not callable(predicate):
        raise ValueError(f"select got {predicate!r:.80}. Give a function, orders, counters or ts.")
    keep = np.array([predicate is None or bool(predicate(row)) for row in rows])
    times = None if ts is None else reals(ts, "`ts`", infinite=True)
    conditions: list[tuple[str, object, Callable[..., bool], list[object]]] = [
        ("statistic", orders, _is, [row.name for row in rows]),
        ("counter", counters, lambda row, c: row.counter == c, [row.counter for row in rows]),
        ("time", times, lambda row, t: isclose(row.t, t, rel_tol=1e-12), [row.t for row in rows]),
    ]
    for what, wanted, matches, known in conditions:
        if wanted is None:
            continue
        found = np.zeros(len(rows), bool)
        listed = list(wanted) if isinstance(wanted, set) else wanted
        for value in listed if isinstance(listed, list) else np.array(listed, object).ravel():
            hits = [matches(row, value) for row in rows]
            if not any(hits):
                raise _absent(what, value, known)
            found |= hits
        keep &= found
    if not keep.any():
        raise ValueError("No row meets all the conditions of this selection.")
    return np.flatnonzero(keep)


def column(rows: Sequence[Row], values: np.ndarray, key: Key, counter: str | None) -> np.ndarray:
    """The statistic `key` at each distinct time of `rows`."""
    counters = list(dict.fromkeys(row.counter for row in rows))
    if isinstance(key, tuple) and len(key) == 2:
        counter, key = key
    if counter is None and len(counters) > 1:
        raise ValueError(f"The counters are {counters}. Choose with get({key!r}, counter=…).")
    if counter is not None and counter not in counters:
        raise _absent("counter", counter, counters)
    mine = [i for i, row in enumerate(rows) if counter in (None, row.counter) and _is(row, key)]
    if not mine and read_key(key, "", None)[0] == "fano":
        variance, mean = (column(rows, values, name, counter) for name in ("variance", "mean"))
        return variance / np.where(mean == 0, np.nan, mean)
    if not mine:
        raise _absent("statistic", key, [row.name for row in rows])
    # Beside "variance", the order 2 is the statistic that was given under that key.
    mine = [i for i in mine if rows[i].kind != "cumulant"] or mine
    found = {rows[i].t: values[i] for i in mine}
    return np.array([found.get(t, np.nan) for t in dict.fromkeys(row.t for row in rows)])
