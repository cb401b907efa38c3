"""A trace of states or levels: reading it, and telling samples from stays."""

import numpy as np
from numpy.typing import ArrayLike

from ...._model.levels import Levels, factorize
from ...._model.model import Model
from ...._model.terms.term import Timing
from ...._warn import warn
from ..k_statistics import read_orders
from ..measurement import MAX_SAMPLED, Sampling
from ..rows import (
    JITTER,
    LARGEST_WHOLE,
    Estimate,
    Order,
    not_whole,
    number,
    positive,
    reals,
    without_gaps,
)
from .bins import from_steps
from .counters import Counters
from .estimate import Request, read_windows, whole_steps
from .pooling import end_to_end, records_of
from .stays import GAP, from_stays

PAUSE = 1.5  # steps, from which a wait between samples is a gap
DRIFT = 1e-3  # the part by which the steps of separate records may differ and count as one
WHOLE = 1e-6  # the relative error of a whole number of periods or steps
MAX_EXPANDED = 20_000_000  # samples, to which a list of stays on a grid is written out


def _index(model: Model, levels: Levels | None, values: np.ndarray) -> np.ndarray:
    if levels is not None:
        return levels.index(values, "the trace")
    if values.dtype.kind in "biufO":
        numbers = reals(values, "`states`")
        for broken in numbers[not_whole(numbers)]:
            raise ValueError(f"`states` holds {broken:g}. Assign the signal to states first.")
        values = numbers.astype(np.int64)
    distinct, inverse = factorize(values)
    try:
        return model.scheme.states.named(distinct.tolist(), "the trace")[inverse]
    except ValueError as error:
        hint = "If some states look alike, say which each value stands for with `levels=`."
        raise ValueError(f"{error} {hint}") from None


def _read_paths(model: Model, levels: Levels | None, states: ArrayLike) -> list[np.ndarray]:
    """The level of each entry of each record, or `GAP`."""
    records = records_of(states)
    for shape in map(np.shape, records):
        if len(shape) != 1:
            raise ValueError(f"`states` has shape {shape}. Give a flat list of two or more.")
    values, kept = zip(*map(without_gaps, records), strict=True)
    if sum(map(len, values)) < 2 or max(map(len, kept)) < 2:
        raise ValueError(f"`states` is {states!r:.60}. Give two or more that are not missing.")
    path, seen = np.full(sum(map(len, kept)), GAP), [part for part in values if part.size]
    path[np.concatenate(kept)] = _index(model, levels, np.concatenate(seen))
    return np.split(path, np.cumsum([len(part) for part in kept])[:-1])


def _from_first(times: ArrayLike) -> ArrayLike:
    """Stamps with more digits than a float holds, counted from the first."""
    array = np.asarray(times)
    stamps = array.dtype.kind in "iu" and array.size and array.min() > LARGEST_WHOLE
    return array - array.min() if stamps else times


def _read_clocks(given: object, what: str, paths: list[np.ndarray]) -> list[np.ndarray]:
    """One number for each entry of each record. One flat list may serve all records."""
    clocks = [reals(_from_first(record), what) for record in records_of(given)]
    clocks *= len(paths) if len(clocks) == 1 and what == "`times`" else 1
    if len(clocks) != len(paths):
        raise ValueError(f"{what} has {len(clocks)} records, and `states` has {len(paths)}.")
    for clock, path in zip(clocks, paths, strict=True):
        if clock.shape != path.shape:
            raise ValueError(
                f"{what} has shape {clock.shape} for {path.size} states. Give one for each."
            )
        steps = np.diff(clock) if what == "`times`" else clock
        if steps.size and (steps.min() < 0 or not steps.any()):
            raise ValueError(
                f"Entry {steps.argmin()} of the trace lasts {steps.min():g}. Check {what}. "
                "Give several records as a list of them."
            )
    return clocks


def _even_step(paths: list[np.ndarray], clocks: list[np.ndarray]) -> float | None:
    """The step of times that are evenly spaced but for gaps, or None."""
    steps = np.concatenate([np.diff(clock) for clock in clocks])
    usual = np.median(steps)
    regular = np.mean(abs(steps - usual) <= 2 * JITTER * usual)
    # The times of jumps on a grid can be mostly one step apart too, but no state follows itself.
    repeats = any((path[1:] == path[:-1]).any() for path in paths)
    if not usual or regular < (0.5 if repeats else 0.9):
        return None
    parts = [p for c in clocks for p in np.split(c, np.flatnonzero(np.diff(c) > PAUSE * usual) + 1)]
    parts = [part - part[0] for part in parts if part.size > 1]
    step = sum(part[-1] for part in parts) / sum(part.size - 1 for part in parts)
    for part in parts:
        scatter = abs(part - np.linspace(0, part[-1], part.size)).max()
        drift = abs(part[-1] - step * (part.size - 1))
        if scatter > JITTER * step or drift > 2 * JITTER * step + DRIFT * part[-1]:
            return None
    return float(step)


def _common_step(stays: np.ndarray, lengths: np.ndarray) -> float | None:
    """The sampling step, if all stays and windows are whole multiples of the shortest stay."""
    stays = stays[stays > 0]
    samples = np.rint(stays / stays.min()) if stays.size else stays
    if not samples.size or samples.sum() > MAX_EXPANDED:
        return None
    step = stays.sum() / samples.sum()
    on_grid = abs(stays / step - samples).max() < 0.1 * JITTER
    return float(step) if on_grid and is_whole(lengths / step).all() else None


def _period(model: Model, lengths: np.ndarray) -> float | None:
    """The period of a driven model. Every window must be a copy of its interval from t = 0."""
    if model.scheme.timing == Timing.CONSTANT:
        return None
    if model.period is None:
        raise ValueError(
            "The model is driven and has no `period`, so the windows of a trace are not alike. "
            "Fit Record.from_dwells or Record.from_samples, which follow rates that change with "
            "time. If the rates do repeat, give the model its `period`."
        )
    if not is_whole(lengths / float(model.period)).all():
        raise ValueError(
            "The model is driven, so windows are alike only if each is a whole number of its "
            f"`period`, {float(model.period):.9g}. Choose such windows, or fit a Record."
        )
    return float(model.period)


def is_whole(cycles: np.ndarray | float) -> np.ndarray:
    """Whether each is a positive whole number."""
    return abs(cycles - np.rint(cycles)) < WHOLE * cycles


def _from_samples(
    counters: Counters,
    given: Levels | None,
    paths: list[np.ndarray],
    dt: float,
    asked: Request,
    clocks: list[np.ndarray] | None = None,
) -> Estimate:
    """The `clocks` hold the time of each level since the first, in steps, if some may be skipped.
    The levels are `given` if they are not the model's own."""
    spans, lengths = whole_steps(asked.lengths, dt, "samples")
    levels, period, cycle = counters.levels, _period(counters.model, lengths), None
    clock = end_to_end(clocks or [np.arange(path.size, dtype=float) for path in paths], -2)
    path = end_to_end(paths, GAP)
    present = (path[:-1] != GAP) & (path[1:] != GAP) & (np.diff(clock) < PAUSE)
    if period is not None:
        common = int(np.gcd.reduce(spans))
        divisors = np.flatnonzero(common % np.arange(1, min(common, path.size) + 1) == 0) + 1
        cycle = int(min(divisors[is_whole(divisors * dt / period)], default=common))
        if abs(clock - np.rint(clock)).max() > 2 * JITTER:
            raise ValueError(
                "After a gap the samples fall at other phases of the drive. "
                "Use Record.from_samples(values, times=…)."
            )
    moves = np.flatnonzero(present & (path[:-1] != path[1:]))
    for move in moves[~counters.allows(path[moves], path[moves + 1])]:
        before, after = (counters.labels[level] for level in path[move : move + 2])
        raise ValueError(
            f"The trace goes {before} → {after} after entry {clock[move]:.0f}, and no jumps of the "
            "model lead that way. Add one, or give `levels=` for a detector that errs."
        )

    def amounts(name: str | None) -> np.ndarray:
        found = counters.in_level[name][path[:-1]] * dt
        found[moves] += counters.of_changes(name, path[moves], path[moves + 1])
        return found

    phases = np.rint(clock).astype(np.int64)
    found = from_steps(amounts, present, phases, cycle or 1, spans, asked._replace(lengths=lengths))
    shown = counters.level.size if levels is None else levels.support(counters.model).sum()
    if shown > MAX_SAMPLED:
        warn(
            f"The model has more than {MAX_SAMPLED} pairs of a state and its level, so a fit will "
            "not allow for jumps between samples, and its rates will be too low. "
            "Use Record.from_samples."
        )
        return found
    before, after = np.indices((len(counters.labels),) * 2)
    weights = [
        counters.of_changes(name, before, after) + counters.in_level[name][before] * dt
        for name in asked.orders
    ]
    names = tuple(map(str, asked.orders)), tuple(counters.labels)
    sampling = Sampling(np.array(dt), np.array(weights), *names, given, cycle)
    return found._replace(measurement=sampling)


def from_trace(
    model: Model,
    states: ArrayLike,
    windows: ArrayLike,
    order: Order,
    timing: tuple[float | None, ArrayLike | None, ArrayLike | None],
    levels: object,
    resolution: float | None,
    blocks: int | None,
) -> Estimate:
    """Cumulants of the model's counters in the windows (i w, (i + 1) w] of each record."""
    if not isinstance(model, Model):
        raise ValueError(f"The model is {model!r:.80}. Give a jc.Model.")
    if sum(given is not None for given in timing) != 1:
        raise ValueError(
            "Give exactly one of dt (the sampling step), times (when each entry begins) "
            "and dwells (how long each lasts)."
        )
    if resolution is not None and number(resolution, "`resolution`") != 0:
        raise ValueError(
            f"`resolution` is {resolution}, but the cumulants of a trace that misses short stays "
            "cannot be predicted exactly. Fit Record.from_dwells(values, durations, "
            f"resolution={resolution}), which is exact."
        )
    model.direction(next(iter(model.counters), None))  # refuses a model that counts nothing
    given = None if levels is None else Levels.read(levels)
    (dt, times, dwells), seen = timing, given or model.levels
    lengths, orders = read_windows(windows), read_orders(order, model.counters)
    paths, counters = _read_paths(model, seen, states), Counters(model, seen, list(orders))
    asked = Request(lengths, orders, blocks)
    if dt is not None:
        return _from_samples(counters, given, paths, positive(dt, "`dt`"), asked)
    if times is not None:
        clocks = [clock - clock[:1] for clock in _read_clocks(times, "`times`", paths)]
        if dt := _even_step(paths, clocks):
            return _from_samples(counters, given, paths, dt, asked, [c / dt for c in clocks])
        stays = [np.diff(clock, append=clock[-1:]) for clock in clocks]
    else:
        stays = _read_clocks(dwells, "`dwells`", paths)
    records, timed = list(zip(paths, stays, strict=True)), dwells is None
    if dt := _common_step(np.concatenate(stays), lengths):
        # The dwells of a lone record include its last step, whose far sample is not known.
        ended = timed or len(records) == 1
        paths = [
            np.append(path.repeat(np.rint(lasts / dt).astype(int)), path[-1:][:ended])
            for path, lasts in records
        ]
        return _from_samples(counters, given, paths, dt, asked)
    return from_stays(counters, records, timed, _period(model, lengths), asked)
