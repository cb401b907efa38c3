"""P(N = n) from the count-resolved master equation, which holds a copy of the states for each n.

For a large model that is not stiff, this one real solve is far cheaper than hundreds of complex
ones. It keeps the tails too, since the error of each probability is relative.
"""

import dataclasses

import numpy as np

from ..._arrays import Numbers
from ..._engine import FLOORS, Attempt, Counts, Evolve, Start, Status, Want, launch, run
from ..._model.model import Model
from ..arguments import Counter, ascending, jump_weights, pose

FEWEST_STATES = 65  # a smaller model has propagators, which make the complex solves cheap
MAX_PAIRS = 4_000_000  # of count and state
MAX_STIFFNESS = 3e4  # the fastest escape rate × the time, which sets the number of explicit steps
RTOL = 1e-8
STRAY = 1e3  # times `atol`: the error of a count, to which many states and steps add
DIGITS = 1e-6  # the relative error up to which a tail is kept
LOST = 1e-12  # the probability that may leave the range, which is known only as 1 − Σp
DEVIATIONS = 12  # standard deviations on each side of the mean, in the first range that is tried


def resolved(
    attempt: Attempt, model: Model, times: Numbers, n: np.ndarray | None, counter: Counter
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Counts that cover `n` or else all the mass, with their probabilities [time, count] and
    errors. None if this method does not suit, or cannot give the tails."""
    network, size, effort = model.scheme.network, len(model.scheme.states), attempt.effort
    explicit = effort.method in ("auto", "explicit") and effort.solver is None
    free = explicit and effort.dtype == "float64" and Want.FLOOR not in effort.pinned
    if size < FEWEST_STATES or network.weights.timing or not free:
        return None
    if model.is_quantum:  # its coherences would need a basis for each count
        return None
    stops, place = ascending(times.ravel())
    rates = np.max([model.rates(part * stops[-1]) for part in (0.13, 0.38, 0.62, 0.91)], axis=0)
    if not np.bincount(network.source, rates).max() * stops[-1] <= MAX_STIFFNESS:
        return None
    steps = np.unique(np.rint(jump_weights(model, counter))).astype(int)
    steps = steps if isinstance(counter, dict) else steps[steps != 0]
    down, up = steps.min(initial=0) < 0, steps.max(initial=0) > 0
    low, high = (0, 0) if n is None else (min(n.min(), 0), max(n.max(), 0))
    # A count that runs one way never returns from beyond `n`.
    whole = n is None or (down and up)
    index, problem = pose(model, counter, ts=stops)
    if whole:
        (K, _), report = launch(run, Evolve(2, index, effort, keep=0), problem)
        if not report.ok:
            return None
        _, mean, variance = np.asarray(K).T
        reach = DEVIATIONS * (np.sqrt(abs(variance)) + abs(steps).max(initial=0))
        low, high = min(low, (mean - reach).min()), max(high, (mean + reach).max())
    # Few sizes, so that calls share programs.
    low, high = (
        int(effort.counts * low // 8 * 8 * down),
        int((effort.counts * high // 8 * 8 + 7) * up),
    )
    if (high - low + 1) * size > MAX_PAIRS or not (up or down):
        return None
    rtol, floor = effort.rtol or RTOL, effort.atol or FLOORS[effort.dtype][0]
    plain = dataclasses.replace(effort, atol=None)
    (start,) = attempt.launch(run, Start(0, index, plain), problem._replace(ts=None))
    stepped = dataclasses.replace(effort, rtol=rtol, atol=floor, method="explicit")
    job = Counts(0, index, stepped, low=low, high=high, steps=tuple(steps.tolist()))
    p = np.asarray(attempt.launch(run, job, problem._replace(initial=start))[0])[place]
    attempt.require(not whole or (1 - p.sum(1)).max() <= LOST, Status.TOO_WIDE, Want.COUNTS)
    counts, stray = np.arange(low, high + 1), STRAY * floor + LOST * (down and up)
    asked = p[:, np.isin(counts, [] if n is None else n)]
    if stray > DIGITS * asked.min(initial=1, where=asked > 0):
        if down and up:
            return None
        attempt.require(effort.more(Want.FLOOR) is None, Status.TOO_SMALL, Want.FLOOR)
    return counts, p, rtol * p + stray
