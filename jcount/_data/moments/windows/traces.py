"""A trace of states, turned into the counts that a model names."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from ...._model.model import Model
from ...._model.terms.term import Timing
from ..k_statistics import read_orders
from ..rows import Estimate, number, reals
from .estimate import estimate, read_windows

SLACK = 8 * np.finfo(float).eps


def _read_states(model: Model, states: Any) -> np.ndarray:
    labels = np.asarray(states)
    if labels.dtype == object:
        labels = np.array(labels.tolist())
    if labels.ndim != 1 or labels.size < 2:
        raise ValueError(f"`states` has shape {labels.shape}. Give a flat list of two or more.")
    if labels.dtype.kind in "biufO":
        numbers = reals(states, "`states`")
        broken = np.flatnonzero((numbers != np.rint(numbers)) | (abs(numbers) > 2**53))
        if broken.size:
            raise ValueError(
                f"`states` holds {numbers[broken[0]]:g} at index {broken[0]}. "
                "Assign the signal to states first."
            )
        labels = numbers.astype(np.int64)
    distinct, inverse = np.unique(labels, return_inverse=True)
    # Integers match names only as text: taking them for positions could swap two states unseen.
    if isinstance(model.scheme.states.names[0], str):
        distinct = distinct.astype(str)
    return model.scheme.states.index(distinct, "the trace")[inverse].astype(np.int64)


def _read_clock(size: int, dt: Any, times: Any, dwells: Any) -> tuple[np.ndarray, float | None]:
    """When each entry begins and the last ends; for a sampled trace in steps of the second."""
    if sum(given is not None for given in (dt, times, dwells)) != 1:
        raise ValueError(
            "Give exactly one of dt (the sampling step), times (when each entry begins) "
            "and dwells (how long each lasts)."
        )
    if dt is not None:
        if number(dt, "`dt`") <= 0:
            raise ValueError(f"`dt` is {dt}. It must be positive.")
        return np.arange(size, dtype=float), number(dt, "`dt`")
    what = "`times`" if dwells is None else "`dwells`"
    given = reals(times if dwells is None else dwells, what)
    if given.shape != (size,):
        raise ValueError(f"{what} has shape {given.shape} for {size} states. Give one for each.")
    steps = np.diff(given) if dwells is None else given
    if steps.min() < 0 or not steps.any():
        raise ValueError(
            f"Entry {steps.argmin()} of the trace lasts {steps.min():g}. Check {what}."
        )
    if dwells is not None:
        return np.append(0, np.cumsum(given, dtype=np.longdouble)).astype(float), None
    clock, step = given - given[0], (given[-1] - given[0]) / (size - 1)
    if abs(clock - step * np.arange(size)).max() <= 0.1 * step:
        return np.arange(size, dtype=float), float(step)
    usual = np.median(steps)
    if np.mean(abs(steps - usual) <= 0.1 * usual) > 0.9 and steps.max() > 2.5 * usual:
        raise ValueError(
            f"The samples are {usual:g} apart, but {steps.max():g} passes after t = "
            f"{given[steps.argmax()]:g}. Use one unbroken part, or `dwells` if the state was held."
        )
    return clock, None


def _whole_samples(lengths: np.ndarray, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Window lengths in samples and in time. A fraction of a sample would add false variance."""
    samples = np.maximum(np.rint(lengths / dt), 1)
    miss = abs(samples * dt / lengths - 1)
    if miss.max() > 0.01:
        j = miss.argmax()
        raise ValueError(
            f"A window of {lengths[j]:g} is {lengths[j] / dt:.4g} samples of {dt:g}. "
            f"Give a whole number of them, such as a window of {samples[j] * dt:.6g}."
        )
    return samples, read_windows(np.where(miss < 1e-12, lengths, samples * dt))


def _check_model(model: Model, lengths: np.ndarray) -> None:
    """Every window must be a copy of the model's interval from 0 to its length."""
    scheme = model.scheme
    model.direction(next(iter(model.counters), None))  # refuses a model that counts nothing
    if scheme.network.weights.timing != Timing.CONSTANT:
        raise ValueError(
            "The model's weights depend on time, so the states alone do not give the count. "
            "Work out each jump's weight and use from_events(times, windows, weights=…)."
        )
    if scheme.timing != Timing.CONSTANT:
        period = np.inf if model.period is None else model.period
        cycles = lengths / float(period)
        if (cycles < 0.5).any() or not np.allclose(cycles, np.rint(cycles), rtol=1e-6, atol=0):
            raise ValueError(
                "The model is driven, so windows are alike only if each is a whole number of its "
                "`period`. Give it one and choose such windows, or use from_counts."
            )


def _weights(model: Model, name: str | None) -> tuple[np.ndarray, np.ndarray]:
    """What the counter adds at each jump, and per unit time in each state."""
    network = model.scheme.network
    channels = np.asarray(network.weights(jnp.asarray(0.0), model.scope), float)
    found = []
    sizes = network.source.size, len(model.scheme.states)
    for tally, size in zip((network.counted, network.dwells), sizes, strict=True):
        mine = tally.counter == network.counters.index(str(name))
        weight = reals(channels[tally.weight.channel] * tally.weight.scale, "The model's weight")
        found.append(np.bincount(tally.owner[mine], weight[mine], size))
    return found[0], found[1]


def _jumps(model: Model, path: np.ndarray, moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A jump of the model for each move, and for each jump the first that looks the same."""
    network, size = model.scheme.network, len(model.scheme.states)
    codes = network.source.astype(np.int64) * size + network.target
    codes[network.rate.scale == 0] = -1  # a jump that cannot happen explains nothing
    pairs, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
    seen = path[moves] * size + path[moves + 1]
    lacking = moves[~np.isin(seen, pairs)]
    if lacking.size:
        source, target = (model.scheme.states.names[s] for s in path[lacking[0] :][:2])
        raise ValueError(
            f"The trace goes {source} → {target} after entry {lacking[0]}, and the model has no "
            f"such jump ({lacking.size} of {moves.size} transitions are not in it). Add the jump. "
            "If a short visit fell between two samples, sample faster."
        )
    return first[np.searchsorted(pairs, seen)], first[inverse]


def _check_visible(model: Model, name: str | None, weights: np.ndarray, twin: np.ndarray) -> None:
    network, describe = model.scheme.network, model.scheme.jump_name
    possible = network.rate.scale != 0
    for jump in np.flatnonzero(
        possible & (network.source == network.target) & (weights != 0)
    ).tolist():
        raise ValueError(
            f"The counter {name!r} counts {describe(jump)}, which leaves no mark in a trace of "
            "states. Use from_events on the times of those jumps."
        )
    for jump in np.flatnonzero(possible & (weights != weights[twin])).tolist():
        raise ValueError(
            f"The counter {name!r} weighs {describe(twin[jump])} and {describe(jump)} differently, "
            "but a trace of states cannot tell them apart. Count both alike, or use from_events."
        )


def _accrued(clock: np.ndarray, speeds: np.ndarray, length: float, windows: int) -> np.ndarray:
    """The integral over each window of `speeds`, which are constant between the clock's times."""
    totals = np.append(0, np.cumsum(speeds * np.diff(clock), dtype=np.longdouble))
    edges = np.arange(windows + 1) * length
    entry = np.minimum(np.searchsorted(clock, edges, "right") - 1, speeds.size - 1)
    amounts = np.diff(totals[entry] + speeds[entry] * (edges - clock[entry])).astype(float)
    # A sum that is the same in every window must not pass its rounding off as a variance.
    constant = np.ptp(amounts) <= SLACK * clock[-1] * abs(speeds).max()
    return np.full(windows, amounts.mean()) if constant else amounts


def from_trace(
    model: Model, states: Any, windows: Any, order: Any, timing: tuple[Any, Any, Any], blocks: Any
) -> Estimate:
    """Cumulants of the model's counters in the windows (i w, (i + 1) w] of a trace."""
    if not isinstance(model, Model):
        raise ValueError(f"The model is {model!r:.80}. Give a jc.Model.")
    path = _read_states(model, states)
    clock, dt = _read_clock(path.size, *timing)
    spans = lengths = read_windows(windows)
    if dt is not None:
        spans, lengths = _whole_samples(lengths, dt)
    _check_model(model, lengths)
    orders = read_orders(order, model.counters)
    moves = np.flatnonzero(path[1:] != path[:-1])
    jumps, twin = _jumps(model, path, moves)
    weights = {name: _weights(model, name) for name in orders}
    for name in orders:
        _check_visible(model, name, weights[name][0], twin)
    numbers = np.floor(clock[-1] * (1 + SLACK) / spans)

    def cut(name: str | None, j: int) -> np.ndarray:
        (at_jump, in_state), size = weights[name], int(numbers[j])
        index = np.maximum(np.ceil(clock[moves + 1] * (1 - SLACK) / spans[j]) - 1, 0)
        counts = np.bincount(index.astype(int), at_jump[jumps], size)[:size].astype(float)
        if in_state.any():
            counts += _accrued(clock, in_state[path[: clock.size - 1]], spans[j], size) * (dt or 1)
        return counts

    return estimate(cut, lengths, numbers, orders, blocks)
