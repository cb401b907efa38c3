"""Cumulants from the windows of one long record, with a covariance from blocks of them."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..k_statistics import covariance_of, k_statistics
from ..rows import Estimate, Row, check_size, is_integer, read_times

MAX_WINDOWS = 20_000_000
MIN_BLOCKS = 10
MAX_PIECES = 20_000


def read_windows(windows: Any) -> np.ndarray:
    """Distinct positive window lengths."""
    lengths = read_times(windows, "`windows`")
    if lengths.min() == 0:
        raise ValueError("`windows` holds 0. Give the lengths of the windows, not their edges.")
    return lengths


def estimate(
    cut: Callable[[str | None, int], np.ndarray],
    lengths: np.ndarray,
    numbers: np.ndarray,
    orders: Mapping[str | None, int],
    blocks: Any,
) -> Estimate:
    """`cut(counter, j)` gives the counts in the `numbers[j]` windows of length `lengths[j]`."""
    check_size(sum(orders.values()) * lengths.size)
    if numbers.max() > MAX_WINDOWS:
        raise ValueError(
            f"The record holds {numbers.max():.3g} windows of length {lengths.min():g}, past the "
            f"limit of {MAX_WINDOWS:,}. Check that windows and times are in the same unit."
        )
    free = sum(1 + (top - 1) * lengths.size for top in orders.values())
    fewest, longest = max(MIN_BLOCKS, 2 * free), int(numbers.min())
    _check_blocks(blocks, fewest, longest, lengths.max(), free)
    # Blocks are made of pieces, and pieces of whole longest windows.
    count = min(longest, max(MAX_PIECES, blocks or fewest))
    edges = np.arange(count) * longest // count * lengths.max()
    rows: list[Row] = []
    values, pieces = [], []
    for name, top in orders.items():
        value, piece = np.empty((top, lengths.size)), np.empty((top, lengths.size, count))
        for j, length in enumerate(lengths):
            value[:, j], shares = k_statistics(cut(name, j), top)
            firsts = (edges / length + 1e-6).astype(int)
            piece[:, j] = np.add.reduceat(shares, firsts, axis=1)
        # Means of different lengths differ only by the record's leftover end. A fit would give
        # that sliver enormous weight, so all come from one rate and are exactly dependent.
        best = np.argmax(numbers * lengths)
        ratios = lengths / lengths[best]
        value[0], piece[0] = value[0, best] * ratios, np.outer(ratios, piece[0, best])
        rows += [Row("cumulant", name, r + 1, t) for r in range(top) for t in lengths.tolist()]
        values.append(value.ravel())
        pieces.append(piece.reshape(-1, count))
    joined = np.concatenate(pieces)
    chosen = _choose_blocks(joined, fewest, free) if blocks is None else int(blocks)
    return Estimate(
        rows, np.concatenate(values), covariance_of(_merge(joined, chosen)), chosen, True
    )


def _check_blocks(blocks: Any, fewest: int, longest: int, length: float, free: int) -> None:
    if longest < fewest * (2 if blocks is None else 1):
        hint = f" If the windows are independent, pass blocks={longest}." * (longest >= fewest)
        raise ValueError(
            f"The record holds {longest} windows of length {length:g}, too few: the errors of "
            f"{free} independent values take {fewest} blocks of 2 such windows. "
            f"Use shorter windows, fewer lengths or a lower order.{hint}"
        )
    if blocks is not None and not (is_integer(blocks) and fewest <= blocks <= longest):
        raise ValueError(f"`blocks` is {blocks!r:.80}. Give an integer from {fewest} to {longest}.")


def _merge(pieces: np.ndarray, blocks: int) -> np.ndarray:
    return np.add.reduceat(pieces, np.arange(blocks) * pieces.shape[1] // blocks, axis=1)


def _remembers(pieces: np.ndarray, blocks: int) -> bool:
    """Whether neighbouring blocks are correlated enough to make the errors too small."""
    # Few blocks hide a correlation in noise. Their quarters show it, four times as large.
    for split in (1, 4):
        if split * blocks <= pieces.shape[1]:
            sums = _merge(pieces, split * blocks)
            limit = max(3.5 / np.sqrt(split * blocks), 0.08 * split)
            if ((sums[:, 1:] * sums[:, :-1]).sum(1) > limit * (sums**2).sum(1)).any():
                return True
    return False


def _choose_blocks(pieces: np.ndarray, fewest: int, free: int) -> int:
    """Enough blocks for a steady covariance, halved until each outlasts the process's memory."""
    count = pieces.shape[1]
    blocks = max(fewest, min(max(50, 10 * free, int(np.sqrt(count))), count // 4))
    while _remembers(pieces, blocks):
        if blocks == fewest:
            warnings.warn(
                f"Even {blocks} blocks of this record are correlated: it drifts, or is short "
                "beside its memory. The errors are probably too small. Use a longer record or a "
                "steady part of it, or choose `blocks` yourself.",
                stacklevel=5,
            )
            break
        blocks = max(fewest, blocks // 2)
    return blocks
