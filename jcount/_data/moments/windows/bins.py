"""Counts in consecutive bins, summed into windows."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from ..k_statistics import read_orders
from ..rows import Estimate, by_counter, positive, with_gaps
from .estimate import Request, count_windows, estimate, read_windows, whole_steps
from .pooling import end_to_end, records_of, runs_of, window_starts


def from_steps(
    amounts: Callable[[str | None], np.ndarray],
    present: np.ndarray,
    phases: np.ndarray,
    cycle: int,
    spans: np.ndarray,
    asked: Request,
) -> Estimate:
    """Cumulants of the `amounts` of a counter over the steps that are `present`.

    `phases` numbers each step within its record, and a segment's first window begins at a multiple
    of `cycle`, so that a drive has the same phase in all. `spans` is each window in steps.
    """
    begins, ends = runs_of(present)
    begins = begins + -phases[begins] % cycle
    numbers = count_windows(ends - begins, spans)

    def cut(name: str | None, j: int) -> np.ndarray:
        starts = window_starts(begins, numbers[:, j], spans[j])
        edges = np.column_stack([starts, starts + spans[j]]).ravel()
        return np.add.reduceat(np.append(amounts(name), [0]), edges)[::2]

    return estimate(cut, numbers, asked)


def by_record(given: object, what: str) -> Mapping[str | None, Sequence[object]]:
    """`{counter: records}`, from that or from a list of `{counter: record}`."""
    if isinstance(given, list | tuple) and any(isinstance(record, Mapping) for record in given):
        records = [by_counter(record) for record in given]
        if any(record.keys() != records[0].keys() for record in records):
            raise ValueError(f"The records of {what} have different counters. Give all in each.")
        return {name: [record[name] for record in records] for name in records[0]}
    found = {name: records_of(part) for name, part in by_counter(given).items()}
    sizes = sorted({len(records) for records in found.values()})
    if len(sizes) > 1 or not sizes[0]:
        raise ValueError(f"The counters of {what} have {sizes} records. Give the same for each.")
    return found


def from_bins(
    counts: object, dt: float, windows: object, order: object, blocks: int | None
) -> Estimate:
    """Cumulants of the sums of consecutive bins. A NaN or masked bin is a gap."""
    spans, lengths = whole_steps(read_windows(windows), positive(dt, "`dt`"), "bins")
    given = by_record(counts, "`counts`")
    orders = read_orders(order, list(given))
    tables = {name: [with_gaps(bins, "`counts`") for bins in given[name]] for name in orders}
    shapes = [[bins.shape for bins in records] for records in tables.values()]
    if any(len(shape) != 1 for shape in shapes[0]) or any(s != shapes[0] for s in shapes):
        raise ValueError(
            f"`counts` has the shapes {shapes!s:.80}. Give a flat list of bins for each record, "
            "with the same bins for every counter."
        )
    joined = {name: end_to_end(records, np.nan) for name, records in tables.items()}
    phases = np.concatenate([np.arange(size + 1) for (size,) in shapes[0]])
    present = ~np.isnan(np.sum(list(joined.values()), axis=0))
    # Where each window is whole periods of some drive, so is their greatest common divisor.
    cycle, asked = int(np.gcd.reduce(spans)), Request(lengths, orders, blocks)
    return from_steps(joined.__getitem__, present, phases, cycle, spans, asked)
