"""Cumulants from the windows of steady records, with a covariance from blocks of them."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from ...._warn import warn
from ..k_statistics import covariance_of, k_statistics
from ..rare import allowance, placed
from ..rows import Estimate, Row, check_size, cumulant_rows, is_integer, read_times
from .pooling import pooling_bias

MAX_WINDOWS = 20_000_000
MIN_BLOCKS = 10  # with fewer, the errors are themselves too uncertain to use
USUAL_BLOCKS = 50  # these give each error to about a tenth
BLOCKS_PER_VALUE = 10  # with these the inverse of the covariance is about a tenth too large
MAX_PIECES = 20_000  # far more than there are blocks, so that blocks are of nearly equal length
MISSED = 0.01  # the part by which a window may miss a whole number of steps, since users round
ROUNDING = 1e-12  # a window that misses it by less keeps the length that was asked for
SIGNIFICANT = 3.5  # standard errors, from which a correlation between blocks is believed
HARMLESS = 0.08  # a correlation of neighbouring blocks that hides only about 8% of an error


class Request(NamedTuple):
    """The lengths of the windows, the highest order of each counter, and the blocks if chosen."""

    lengths: np.ndarray
    orders: Mapping[str | None, int]
    blocks: int | None


def read_windows(windows: object) -> np.ndarray:
    """Distinct positive window lengths."""
    lengths = read_times(windows, "`windows`")
    if lengths.min() == 0:
        raise ValueError("`windows` holds 0. Give the lengths of the windows, not their edges.")
    return lengths


def whole_steps(lengths: np.ndarray, dt: float, steps: str) -> tuple[np.ndarray, np.ndarray]:
    """Window lengths in `steps` and in time. A fraction of a step would add false variance."""
    whole = np.maximum(np.rint(lengths / dt), 1)
    miss = abs(whole * dt / lengths - 1)
    if miss.max() > MISSED:
        j = miss.argmax()
        raise ValueError(
            f"A window of {lengths[j]:g} is {lengths[j] / dt:.4g} {steps} of {dt:g}. "
            f"Give a whole number of them, such as a window of {whole[j] * dt:.6g}."
        )
    exact = read_windows(np.where(miss < ROUNDING, lengths, whole * dt))
    return np.minimum(whole, 2**62).astype(np.int64), exact


def count_windows(durations: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """How many windows of each span fit in each segment."""
    numbers = np.floor(np.maximum(durations, 0)[:, None] / spans)
    if numbers.sum(0).max() > MAX_WINDOWS:
        raise ValueError(
            f"The record holds {numbers.sum(0).max():.3g} of the shortest windows, past the "
            f"limit of {MAX_WINDOWS:,}. Check that windows and times are in the same unit."
        )
    return numbers.astype(np.int64)


def estimate(
    cut: Callable[[str | None, int], np.ndarray], numbers: np.ndarray, asked: Request
) -> Estimate:
    """`cut(counter, j)` gives the counts in all windows of length `lengths[j]`, of which segment i
    holds `numbers[i, j]`. Every window has the same weight, whatever the length of its segment."""
    lengths, orders, blocks = asked
    size, totals = sum(orders.values()) * lengths.size, numbers.sum(0)
    check_size(size)
    free = sum(1 + (top - 1) * lengths.size for top in orders.values())
    fewest = max(MIN_BLOCKS, 2 * free)
    _check_blocks(blocks, fewest, int(totals.min()), lengths.max(), free)
    firsts = _pieces(numbers, lengths, max(MAX_PIECES, blocks or fewest))
    # Means of different lengths differ only by the segments' leftover ends. A fit would give
    # those small differences enormous weight, so all means are computed from one rate.
    best = np.argmax(totals * lengths)
    rows: list[Row] = []
    values, pieces, extras, doubts = np.empty(size), np.empty((size, len(firsts))), [], []
    for name, top in orders.items():
        means = len(rows) + np.arange(lengths.size)
        for j in range(lengths.size):
            place, counts = means[j] + lengths.size * np.arange(top), cut(name, j)
            values[place], shares = k_statistics(counts, top)
            pieces[place] = _sums(shares, firsts[:, j])
            extras.append(placed(allowance(counts, values[place], True), place, size))
            doubts.append(pooling_bias(shares[0], numbers[:, j]))
        ratios = lengths / lengths[best]
        for table in (values, pieces, *extras[-lengths.size :]):
            table[means] = np.multiply.outer(ratios, table[means[best]])
        rows += cumulant_rows(name, top, lengths)
    for doubt in list(filter(None, doubts))[:1]:
        warn(doubt)
    chosen = _choose_blocks(pieces, fewest, free) if blocks is None else int(blocks)
    extra = np.hstack(extras)
    covariance = covariance_of(_merge(pieces, chosen)) + extra @ extra.T
    return Estimate(rows, values, covariance, chosen, True, allowance=extra)


def _pieces(numbers: np.ndarray, lengths: np.ndarray, most: int) -> np.ndarray:
    """The first window of each length in each piece. Blocks are made of pieces, and pieces of
    whole longest windows, or of whole segments that are too short for one."""
    longest = numbers[:, lengths.argmax()]
    short = (longest == 0) & numbers.any(1)
    # The short segments fill half the pieces at most, so that many blocks hold longest windows.
    sizes = longest + short * min(1, longest.sum() / max(short.sum(), 1))
    total, begins = int(sizes.sum()), sizes.cumsum() - sizes
    edges = np.arange(min(total, most)) * total // min(total, most)
    segment = np.searchsorted(begins, edges, "right") - 1
    elapsed = np.floor(edges - begins[segment]) * lengths.max()
    within = np.minimum((elapsed[:, None] / lengths + 1e-6).astype(int), numbers[segment])
    return (numbers.cumsum(0) - numbers)[segment] + within


def _sums(shares: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """The sum of the shares from each of the `firsts` to the next, which may be the same."""
    filled = np.diff(firsts, append=shares.shape[1]) > 0
    sums = np.zeros((len(shares), len(firsts)))
    sums[:, filled] = np.add.reduceat(shares, firsts[filled], axis=1)
    return sums


def _check_blocks(blocks: int | None, fewest: int, longest: int, length: float, free: int) -> None:
    if longest < fewest * (2 if blocks is None else 1):
        hint = f" If the windows are independent, pass blocks={longest}." * (longest >= fewest)
        raise ValueError(
            f"The record holds {longest} windows of length {length:g}, too few. Pool several "
            "records by giving a list of them in one call, or use shorter windows, fewer lengths "
            f"or a lower order: the errors of {free} independent values take {fewest} blocks of 2 "
            f"such windows.{hint}"
        )
    if blocks is not None and not (is_integer(blocks) and fewest <= blocks <= longest):
        raise ValueError(f"`blocks` is {blocks!r:.80}. Give an integer from {fewest} to {longest}.")


def _merge(pieces: np.ndarray, blocks: int) -> np.ndarray:
    return np.add.reduceat(pieces, np.arange(blocks) * pieces.shape[1] // blocks, axis=1)


def _are_correlated(pieces: np.ndarray, blocks: int) -> bool:
    """Whether neighbouring blocks are correlated enough to make the errors too small."""
    # With few blocks a correlation is lost in noise. Between their quarters it is four times as
    # large, and is measured better.
    for split in (1, 4):
        if split * blocks <= pieces.shape[1]:
            sums = _merge(pieces, split * blocks)
            limit = max(SIGNIFICANT / np.sqrt(split * blocks), HARMLESS * split)
            if ((sums[:, 1:] * sums[:, :-1]).sum(1) > limit * (sums**2).sum(1)).any():
                return True
    return False


def _choose_blocks(pieces: np.ndarray, fewest: int, free: int) -> int:
    """Enough blocks for a steady covariance, halved until neighbours are uncorrelated."""
    count = pieces.shape[1]
    wanted = max(USUAL_BLOCKS, BLOCKS_PER_VALUE * free, int(np.sqrt(count)))
    blocks = max(fewest, min(wanted, count // 4))
    while _are_correlated(pieces, blocks):
        if blocks == fewest:
            warn(
                f"Even {blocks} blocks of this record are correlated: it drifts, or is short "
                "beside its memory. The errors are probably too small. Use a longer record or a "
                "steady part of it, or choose `blocks` yourself."
            )
            break
        blocks = max(fewest, blocks // 2)
    return blocks
