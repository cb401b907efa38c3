"""Several records of one process, and the ways in which pooling them can mislead.

A segment is an unbroken part of a record. Windows are laid end to end from the start of each.
They are fair samples of the steady state if the segments begin in it, and if the signal did not
decide where they end.
"""

from collections.abc import Iterable
from typing import Any, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ...._warn import warn

MANY = 10  # records, below which their ends add less bias than noise
LIKELY = 2.5  # standard errors, to choose between two ways in which records may have ended
CERTAIN = 4.5  # standard errors, so that dozens of checks of honest data raise no warning


def is_nested(given: Any) -> TypeGuard[Iterable[object]]:
    """Whether `given` is a list of lists or arrays, and not one flat list."""
    if hasattr(given, "dtype"):
        return np.ndim(given) == 1 and given.dtype == object and is_nested(list(given[:1]))
    if not isinstance(given, list | tuple) or not given:
        return False
    return isinstance(given[0], list | tuple | range | dict) or np.ndim(given[0]) > 0


def records_of(given: Any) -> list[ArrayLike]:
    """The records in a list of them, or in the rows of an array; or the one that `given` is."""
    rows = hasattr(given, "dtype") and np.ndim(given) == 2
    return list(given) if rows or is_nested(given) else [given]


def end_to_end(records: Iterable[np.ndarray], gap: float) -> np.ndarray:
    """The entries of all records. A `gap` after each keeps windows from spanning two."""
    return np.concatenate([np.append(record, [gap]) for record in records])


def runs_of(present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of true values begins, and where it has ended."""
    edges = np.flatnonzero(np.diff(present, prepend=False, append=False))
    return edges[::2], edges[1::2]


def window_starts(begins: np.ndarray, numbers: np.ndarray, span: float) -> np.ndarray:
    """The starts of `numbers[i]` windows from each of the `begins`."""
    within = np.arange(numbers.sum()) - np.repeat(numbers.cumsum() - numbers, numbers)
    return np.repeat(begins, numbers) + within * span


def window_counts(
    index: np.ndarray, segment: np.ndarray, numbers: np.ndarray, amounts: np.ndarray
) -> np.ndarray:
    """The sum of the `amounts` in every window, given their window's `index` in their segment."""
    inside = (index >= 0) & (index < numbers[segment])
    place = (index + (numbers.cumsum() - numbers)[segment])[inside].astype(int)
    return np.bincount(place, amounts[inside], numbers.sum()).astype(float)


def _trend(excess: np.ndarray, sizes: np.ndarray) -> float:
    """How many standard errors the `excess` of the records grows with their sizes."""
    if np.ptp(sizes) <= 1e-9 * sizes.max():
        return 0.0
    terms = excess * (sizes - sizes @ sizes / sizes.sum())
    return float(terms.sum() / np.sqrt(terms @ terms)) if terms.any() else 0.0


def ended_by_count(numbers: np.ndarray, durations: np.ndarray, remedy: str) -> bool:
    """Whether records stop after some number of jumps, and not when a clock says so.

    `numbers` includes a last jump at the very end of each. If the clock ended them, the rate of
    the others does not depend on the duration. If the count did, the mean wait does not depend on
    the number. The two readings differ by one jump in each record.
    """
    if len(numbers) < MANY or numbers.sum() == len(numbers):
        return False
    others = numbers - 1
    against_clock = -_trend(others - durations * others.sum() / durations.sum(), durations)
    against_count = abs(_trend(numbers - durations * numbers.sum() / durations.sum(), numbers))
    if max(against_clock, against_count) < LIKELY and len(numbers) ** 2 > numbers.sum():
        warn(
            f"These {len(numbers):,} records are taken to be cut off by a clock. If each ends at "
            f"a jump instead, the rates are {1 / numbers.mean():.1%} too low. {remedy}"
        )
    return against_clock > max(against_count, LIKELY)


def pooling_bias(shares: np.ndarray, numbers: np.ndarray) -> str | None:
    """Why the windows are not fair samples, judged by their `shares` of the mean; or None."""
    numbers = numbers[numbers > 0]
    if len(numbers) < MANY or not shares.any():
        return None
    firsts = numbers.cumsum() - numbers
    first, variance = shares[firsts], shares @ shares
    spread = max(first @ first, variance * len(first) / len(shares))
    if first.sum() ** 2 > max(CERTAIN**2 * spread, variance / 4):
        return (
            "The first windows of these records differ from the later ones, so the records do not "
            "begin in the steady state, and the cumulants are biased. Leave their beginnings out, "
            "or give the model its `initial` and use from_counts or a list of Record."
        )
    if abs(_trend(np.add.reduceat(shares, firsts), numbers)) > CERTAIN:
        return (
            "The short records have another mean than the long ones, so the signal decided where "
            "they end, or they come from different processes. The cumulants are biased. Cut all "
            "to one length fixed in advance, or fit a list of Record."
        )
    return None
