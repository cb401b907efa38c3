"""A trace that holds every change of level, cut into windows."""

import numpy as np

from ...._model.terms.term import Timing
from ...._warn import warn
from ..rows import Estimate
from .counters import Counters
from .estimate import Request, count_windows, estimate
from .pooling import end_to_end, ended_by_count, runs_of, window_counts, window_starts

GAP = -1  # the level of an entry that is missing
SLACK = 8 * np.finfo(float).eps
SHORTEST = 50  # stays, from which the shape of the lower edge is judged
UNLIKELY = 1e-6  # the chance that honest stays of one level are taken to have an edge
REPEATS = 0.05  # of the entries; a few may be left by editing a list of jumps

Stays = tuple[np.ndarray, np.ndarray]  # levels, and how long each lasts


def _check_changes(counters: Counters, path: np.ndarray, moves: np.ndarray) -> None:
    if counters.levels is not None and not counters.levels.certain:
        raise ValueError(
            "A detector that errs has no stays of its own. Give samples with `dt`, or say how "
            "fast its reading changes with with_detector(model, bandwidth=…, levels=…)."
        )
    lacking = moves[~counters.explains(path[moves], path[moves + 1])]
    for move in lacking:
        before, after = (counters.labels[level] for level in path[move : move + 2])
        entry = move - 1 - np.flatnonzero(path[:move] == GAP).max(initial=-1)
        raise ValueError(
            f"The trace goes {before} → {after} after entry {entry}, and the model has no such "
            f"jump ({lacking.size} of {moves.size} transitions are not in it). Add the jump. If "
            "short stays were missed, fit Record.from_dwells(…, resolution=…); if these are "
            "samples at uneven times, Record.from_samples(…, times=…)."
        )


def _looks_sampled(
    counters: Counters, path: np.ndarray, durations: np.ndarray, timed: bool
) -> bool:
    """Whether levels follow themselves, with no jump of the model to account for it."""
    same = path[1:][(path[1:] == path[:-1]) & (path[1:] != GAP) & (durations[1:] > 0)]
    network = counters.model.scheme.network
    # No instrument times the jumps within a level, though a simulation may list their stays.
    loops = counters.level[network.source[network.source == network.target]]
    explained = np.isin(same, loops) if timed else counters.explains(same, same)
    return bool((~explained).sum() > REPEATS * (path != GAP).sum())


def _check_edge(counters: Counters, path: np.ndarray, clock: np.ndarray) -> None:
    """Warn if the stays in a level stop short of zero, where a Markov process has the most."""
    if counters.model.scheme.timing not in (Timing.CONSTANT, Timing.GENTLE):
        return  # a pulsed rate makes edges of its own
    firsts = np.flatnonzero(np.diff(path, prepend=GAP - 1))
    level, lasts = path[firsts], np.diff(clock[firsts])
    whole = np.flatnonzero((level[:-2] != GAP) & (level[1:-1] != GAP) & (level[2:] != GAP)) + 1
    whole = whole[np.lexsort((lasts[whole], level[whole]))]
    sizes = np.bincount(counters.level)
    for part in np.split(whole, np.flatnonzero(np.diff(level[whole])) + 1):
        stays, k = lasts[part], min(part.size, SHORTEST)
        if k < 2 or stays[0] <= 0:
            continue
        # Through n hidden states in a row, P(stay < t) starts as tⁿ, and no rise is steeper.
        chance = (1 - (stays[0] / stays[k - 1]) ** sizes[level[part[0]]]) ** (k - 1)
        missed = stays[0] / stays.mean()
        if chance < UNLIKELY and missed > 0.5 / np.sqrt(stays.size):
            warn(
                f"None of the {stays.size:,} stays in {counters.labels[level[part[0]]]!r} is "
                f"shorter than {stays[0]:.3g}, though many are only just longer. If shorter ones "
                "were missed, the rates of a fit will be too low: use Record.from_dwells(…, "
                f"resolution={stays[0]:.3g}). If the trace was sampled, give the samples and `dt`."
            )
            return


def _spliced(records: list[Stays]) -> Stays:
    """One path, in which each record takes over at its first visit to the state where the one
    before it ended. By the strong Markov property that is a path of the same process, wherever
    the records began. The jump that ends a record's last stay is unknown, so that stay is dropped.
    """
    parts: list[Stays] = []
    state = records[0][0][0]
    for path, durations in records:
        for first in np.flatnonzero(path == state)[:1]:
            parts.append((path[first:-1], durations[first:-1]))
            state = path[-1]
    paths, lasting = zip(*parts, strict=True)
    return np.append(np.concatenate(paths), state), np.append(np.concatenate(lasting), [0])


def _pooled(counters: Counters, records: list[Stays], timed: bool) -> tuple[list[Stays], bool]:
    """The records in a form whose whole windows are fair samples, and whether it is spliced."""
    records = [(path, durations) for path, durations in records if durations.any()]
    if any(GAP in path or (timed and path[-1] == path[-2]) for path, _ in records):
        return records, False  # the clock ran on after the last jump
    numbers = np.array([np.count_nonzero(np.diff(path)) + (not timed) for path, _ in records])
    remedy = (
        "Record.from_dwells ends each at a jump. To say that a clock ended them, give `times`, "
        "with the last state repeated at the end."
    )
    if not ended_by_count(numbers, np.array([part.sum() for _, part in records]), remedy):
        return records, False
    visible = len(set(counters.level.tolist())) == counters.level.size
    if visible and counters.model.scheme.timing == Timing.CONSTANT:
        return [_spliced(records)], True
    warn(
        "These records stop after some number of jumps, so the short ones are the fast ones, and "
        f"their windows hold about {1 / numbers.mean():.1%} too few jumps. Fit a list of "
        "Record.from_dwells."
    )
    return records, False


def _concatenated(records: list[Stays]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The levels of all records with gaps between, their durations, and when each begins."""
    paths, lasting = zip(*records, strict=True)
    path, durations = end_to_end(paths, GAP), end_to_end(lasting, 0)
    return path, durations, np.append([0], np.cumsum(durations, dtype=np.longdouble)).astype(float)


def _accrued(clock: np.ndarray, speeds: np.ndarray, starts: np.ndarray, span: float) -> np.ndarray:
    """The integral over each window of `speeds`, which are constant between the clock's times."""
    totals = np.append([0], np.cumsum(speeds * np.diff(clock), dtype=np.longdouble))
    edges = np.stack([starts, starts + span])
    entry = np.minimum(np.searchsorted(clock, edges, "right") - 1, speeds.size - 1)
    before, after = totals[entry] + speeds[entry] * (edges - clock[entry])
    amounts = (after - before).astype(float)
    # A sum that is the same in every window must not pass its rounding off as a variance.
    constant = np.ptp(amounts) <= SLACK * clock[-1] * abs(speeds).max()
    return np.full(starts.size, amounts.mean()) if constant else amounts


def from_stays(
    counters: Counters, records: list[Stays], timed: bool, period: float | None, asked: Request
) -> Estimate:
    """If the entries were `timed`, the last of each record only marks its end."""

    def changes(path: np.ndarray) -> np.ndarray:
        return np.flatnonzero((path[1:] != path[:-1]) & (path[1:] != GAP) & (path[:-1] != GAP))

    path, durations, clock = _concatenated(records)
    _check_changes(counters, path, changes(path))
    if _looks_sampled(counters, path, durations, timed):
        warn(
            "Levels follow themselves in this trace, so it seems to be sampled, but it is read as "
            "holding every jump. Jumps between samples would make the rates of a fit too low. "
            "Give `dt` for even samples, and fit Record.from_samples(…, times=…) for uneven ones."
        )
    else:
        _check_edge(counters, path, clock)
    records, joined = _pooled(counters, records, timed)
    path, durations, clock = _concatenated(records)
    moves, (firsts, ends) = changes(path), runs_of(path != GAP)
    begins, lengths = clock[firsts], asked.lengths
    if period is not None:  # after a gap, windows wait for the drive's next phase 0
        heads = np.cumsum([0, *(len(part) + 1 for part, _ in records)])
        origins = clock[heads[np.searchsorted(heads, firsts, "right") - 1]]
        begins = origins + np.ceil((begins - origins) / period * (1 - SLACK)) * period
    numbers = count_windows(clock[ends] * (1 + SLACK) - begins, lengths)
    segment = np.searchsorted(firsts, moves, "right") - 1
    elapsed = clock[moves + 1] - begins[segment]
    # A jump within rounding of an edge belongs to the window before it, if there is one.
    elapsed = np.where(elapsed < 0, elapsed, np.maximum(elapsed - SLACK * clock[moves + 1], 0))

    def cut(name: str | None, j: int) -> np.ndarray:
        weights = counters.of_changes(name, path[moves], path[moves + 1])
        counts = window_counts(np.floor(elapsed / lengths[j]), segment, numbers[:, j], weights)
        if counters.in_level[name].any():
            starts = window_starts(begins, numbers[:, j], lengths[j])
            counts += _accrued(clock, counters.in_level[name][path], starts, lengths[j])
        return counts

    return estimate(cut, numbers, asked)._replace(joined=joined)
