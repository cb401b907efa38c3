"""The entries and settings of a record, read from what a user gives."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .moments.rows import LARGEST_WHOLE, positive, reals, without_gaps

# A number or an expression: for all states, for each in order, or in pairs with their states.
ByState = float | str | tuple[Any, ...]


def flat(given: object, what: str) -> np.ndarray:
    if isinstance(given, list | tuple) and given and np.ndim(given[0]):
        raise ValueError(f"{what} is nested. For several records give a list with a Record each.")
    kind = np.asarray(given).dtype.kind
    if kind in "Mm":
        raise ValueError(
            f"{what} holds dates or time spans. Give numbers in the model's unit of time, or pass "
            "the array to Record.from_file, which converts them to seconds."
        )
    values = reals(given, what)
    if kind in "iu" and abs(values).max(initial=0) > LARGEST_WHOLE:
        raise ValueError(f"{what} has more digits than a float holds. Subtract the first time.")
    if values.ndim != 1:
        raise ValueError(f"{what} has shape {values.shape}. Give a flat list.")
    return values


def instants(
    dt: float | None, times: ArrayLike | None, kept: np.ndarray
) -> tuple[float | None, np.ndarray]:
    """The step, if there is one, and the times of the samples that are `kept`."""
    if (dt is None) == (times is None):
        raise ValueError("Give either `dt`, the sampling step, or the `times` of the samples.")
    if dt is None:
        return None, ascending(one_each(times, "`times`", kept.size), "`times`")[kept]
    return (step := positive(dt, "`dt`")), np.flatnonzero(kept) * step


def quantity(of: object) -> ByState:
    if isinstance(of, Mapping):
        return tuple(zip(of, flat(list(of.values()), "`of`").tolist(), strict=True))
    return of if isinstance(of, str) else tuple(flat(of, "`of`").tolist())


def by_state(given: Any, what: str, read: Callable[[object, str], float]) -> ByState:
    def entry(x: object, where: str = "") -> float | str:
        return x if isinstance(x, str) else read(x, what + where)

    if isinstance(given, Mapping | list | tuple) and not given:
        raise ValueError(f"{what} is empty. Give an entry for each state.")
    if isinstance(given, Mapping):
        return tuple((state, entry(x, f" of the state {state!r}")) for state, x in given.items())
    if isinstance(given, list | tuple) or np.ndim(given):
        return tuple(entry(x, f"[{i}]") for i, x in enumerate(given))
    return entry(given)


def nested(saved: object) -> object:
    """With tuples for lists, at every depth."""
    return tuple(map(nested, saved)) if isinstance(saved, list) else saved


def one_each(given: object, what: str, size: int) -> np.ndarray:
    values = flat(given, what)
    if values.size != size:
        raise ValueError(f"{what} has {values.size:,} entries for {size:,} values. Give one each.")
    return values


def ascending(times: np.ndarray, what: str) -> np.ndarray:
    for i in np.flatnonzero(np.diff(times) < 0):
        raise ValueError(
            f"{what} falls from {times[i]:.9g} to {times[i + 1]:.9g} at index {i + 1}. If the "
            "clock wrapped, unwrap it; if trials were joined, give a list with a Record each; if "
            "these are waits, give their cumulative sum."
        )
    return times


def seen_levels(values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The levels that were seen, as numbers or as text, and where they stand among `values`."""
    if isinstance(values, list | tuple):  # NumPy refuses lists of unequal lengths in its own words
        values = np.array(values, object)
    given = np.asarray(values)
    if given.ndim != 1 or not given.size or (given.dtype == object and np.ndim(given[0])):
        raise ValueError(
            f"`values` is {values!r:.60}. Give a flat list of levels; for several records, a list "
            "with a Record each."
        )
    seen, kept = without_gaps(values)
    if not kept.any():
        raise ValueError("`values` holds only gaps.")
    if seen.dtype.kind not in "biufU":
        raise ValueError(f"`values` is {values!r:.60}. Give numbers or names.")
    return seen, kept


def joined_dwells(
    values: np.ndarray, lengths: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The dwells if only the stays `seen` can change the level. Earlier ones are dropped."""
    starts = seen[np.append(True, values[seen[1:]] != values[seen[:-1]])]
    return values[starts], np.add.reduceat(lengths, starts)
