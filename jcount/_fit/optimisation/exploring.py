"""What a descent cannot see from where it stands: other decades, and the far end of a ridge."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .bounds import INSIDE, Bounds
from .optimum import Optimum

DECADES = 10.0 ** np.arange(-30, 31)  # hold a rate or a time in any unit
VISIBLE = 1.0  # the change of χ² or −2 ln L that gives a parameter its scale
PAST = 3  # decades in which the cost has risen, after which a scan ends
MINOR = 0.3  # a parameter with a smaller part in the flat directions may still be fixed
WALK = 1.0, 2.0, 4.0, 8.0, 14.0  # distances along a ridge: the last is a factor of a million
STEADY = 1.0  # errors by which a parameter that is fixed may move along a ridge

Cost = Callable[[np.ndarray], float]  # χ² or −2 ln L, at some values of the parameters


class Ended(NamedTuple):
    """A fit, with each parameter's part in the directions that the data do not fix."""

    fit: Optimum
    flatness: np.ndarray


def _scan(cost: Cost, x: np.ndarray, i: np.intp, values: np.ndarray) -> np.ndarray:
    """The cost at each of the `values` of one parameter, until it has clearly risen. Then inf."""
    found = np.full(len(values), np.inf)
    for k, value in enumerate(values):
        here = cost(np.where(np.arange(len(x)) == i, value, x))
        found[k] = here if np.isfinite(here) else np.inf
        if np.isfinite(best := found.min()) and (found[: k + 1][-PAST:] > best + VISIBLE).all():
            break
    return found


def scaled(cost: Cost, start: np.ndarray, bounds: Bounds) -> tuple[np.ndarray, Bounds]:
    """A parameter that starts at 0 has no unit. It gets the decade in which it begins to matter,
    and one on a bound starts where the cost is least."""
    x, scale, width = start.copy(), bounds.scale.copy(), bounds.high - bounds.low
    zeros, signs = np.flatnonzero(start == 0), np.where(bounds.high > 0, 1.0, -1.0)
    x[zeros] = signs[zeros] * DECADES[0]
    for i in zeros:
        values = signs[i] * DECADES[DECADES < (bounds.high[i] if signs[i] > 0 else -bounds.low[i])]
        found = _scan(cost, x, i, values)
        if not np.isfinite(found).any():
            continue
        best, known = int(found.argmin()), np.isfinite(found)
        matters = known & (abs(np.where(known, found, 0) - found[known][0]) > VISIBLE)
        improves = found[best] < found[known][0] - VISIBLE
        if improves or matters.any():
            scale[i] = min(abs(values[best if improves else matters.argmax()]), width[i])
        if 0 in (bounds.low[i], bounds.high[i]):
            x[i] = signs[i] * scale[i] * (1 if improves else INSIDE)
    x[zeros] *= (bounds.low[zeros] == 0) | (bounds.high[zeros] == 0)
    x[abs(x) == DECADES[0]] = start[abs(x) == DECADES[0]]
    return x, bounds._replace(scale=scale)


def off_the_bounds(cost: Cost, fit: Optimum, bounds: Bounds) -> np.ndarray | None:
    """Better values than the `fit`'s, if a parameter is so near a bound that its slope is lost."""
    x, stuck = fit._values, np.isin(fit.names, [*fit.at_bound, *fit.unidentified])
    lowest, better = cost(x) if stuck.any() else np.nan, False
    for i in np.flatnonzero(stuck & (np.isfinite(bounds.low) | np.isfinite(bounds.high))):
        below = x[i] - bounds.low[i] <= bounds.high[i] - x[i]
        bound, sign = (bounds.low[i], 1) if below else (bounds.high[i], -1)
        steps = DECADES[(DECADES > abs(x[i] - bound)) & (DECADES < bounds.high[i] - bounds.low[i])]
        # Further out than its first rise lies another optimum, which is the work of other starts.
        found = _scan(cost, x, i, bound + sign * steps)
        if found.min(initial=np.inf) < lowest - VISIBLE:
            x[i], lowest, better = bound + sign * steps[found.argmin()], found.min(), True
    return x if better else None


Refit = Callable[[Bounds, np.ndarray], Ended | None]  # from some coordinates


def along_ridges(
    end: Ended, bounds: Bounds, refit: Refit, cost: Callable[[Optimum], float]
) -> Optimum:
    """The fit, with errors for the parameters that barely move along its flat directions.

    The curvature cannot tell one that tends to a limit from one that changes later, as the larger
    part of a sum does. So the ridge is followed, with its leading parameters held.
    """
    fit, x = end.fit, end.fit._values
    names = np.array(fit.names)
    minor = np.isin(names, fit.unidentified) & (end.flatness < MINOR * end.flatness.max())
    if not minor.any() or not fit.converged:
        return fit
    u, held, inner = bounds.coordinate(x), np.zeros(len(x), bool), end

    def holding(u: np.ndarray) -> Ended | None:
        at = np.asarray(bounds.with_slopes(u)[0])
        return refit(bounds.holding(held, at), np.where(held, 0, u))

    while (loose := np.isin(names, inner.fit.unidentified) & ~held & ~minor).any():
        held[np.where(loose, inner.flatness, -1).argmax()] = True
        if (found := holding(u)) is None:
            return fit
        inner = found
    shift = np.zeros(len(x))
    for i, sign in ((i, sign) for i in np.flatnonzero(held) for sign in (1, -1)):
        here, slope, done = u, sign * np.eye(len(x))[i], 0.0
        for distance in WALK:
            found = holding(guess := here + slope * (distance - done))
            if found is None or cost(found.fit) > cost(fit) + VISIBLE:
                break
            there = np.where(held, guess, bounds.coordinate(found.fit._values))
            here, slope, done = there, (there - here) / (distance - done), distance
            shift = np.maximum(shift, abs(found.fit._values - x))
    fixed = minor & (shift**2 <= STEADY**2 * inner.fit.covariance.diagonal())
    fixed &= np.isfinite(inner.fit.covariance.diagonal())
    known = fixed | ~np.isin(names, fit.unidentified)
    block = np.outer(fixed, known) | np.outer(known, fixed)
    covariance = np.where(block, inner.fit.covariance + np.diag(shift**2), fit.covariance)
    unidentified = [name for name in fit.unidentified if name not in names[fixed]]
    return dataclasses.replace(fit, covariance=covariance, unidentified=unidentified)
