"""The errors of cumulants that rest on a few rare values.

If the samples took only r distinct values, their r-th cumulant would follow from the lower ones.
Whatever more it tells therefore comes from the k samples that have some other value. The jackknife
estimates the variance of k as k itself, though the true variance is the expected value of k. If k
falls short by chance, its error is too small as well, and the shortfall looks significant. As in
the "plus four" interval for a proportion, k is therefore given a larger variance.
"""

from math import comb

import numpy as np
from numpy.polynomial import polynomial

EXTRA = 5  # with the variance k + 5, a shortfall of 3.3 errors is about as rare as it should be
FEW = 100  # samples, beyond which the extra ones no longer matter
RARE = 0.05  # of all samples; a count of common values is binomial, and its variance is steady
SUBSAMPLE = 20_000  # samples that usually suffice to show that nothing is rare
SAME = 1e-9  # the part of their range within which two values differ only by rounding


def _tally(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values that differ by more than rounding, commonest first, and how often each occurs."""
    low, step = x.min(), SAME * np.ptp(x) or 1.0
    values, numbers = np.unique(np.rint((x - low) / step), return_counts=True)
    order = np.argsort(-numbers, kind="stable")
    return low + step * values[order], numbers[order]


def _influences(cumulants: np.ndarray) -> list[np.ndarray]:
    """n × the change of each cumulant when a sample x is added, but for a constant, as polynomials
    in x. They are the Appell polynomials, the derivatives in s of exp(sx − K(s))."""
    found = [np.ones(1)]
    for j in range(len(cumulants)):
        lower = [comb(j, i) * cumulants[i] * np.pad(found[j - i], (0, i + 1)) for i in range(j + 1)]
        found.append(np.append([0], found[j]) - sum(lower))
    return found[1:]


def allowance(x: np.ndarray, cumulants: np.ndarray, unseen: bool, step: float = 0) -> np.ndarray:
    """A [order, any], such that A Aᵀ is to be added to the covariance of the `cumulants` of `x`.

    With `unseen` it also allows for a next value, where the samples take too few to fix an order.
    If they are all equal, that needs the `step` to the next.
    """
    top, columns = len(cumulants), []
    none = np.zeros((top, 0))
    if len(x) > SUBSAMPLE and _tally(x[:: len(x) // SUBSAMPLE])[1][top:].sum() >= FEW:
        return none
    if np.ptp(x) > 2 * np.spacing(abs(cumulants[0])):
        values, numbers = _tally(x)
    elif step:
        values, numbers = x[0] + np.array([0, step]), np.array([len(x), 0])
    else:
        return none
    scale, powers = np.ptp(values), np.arange(1, top + 1)
    values = (values - cumulants[0]) / scale
    influences = _influences(np.append([0], cumulants[1:]) / scale**powers)
    for r in powers:
        rare = numbers[r:].sum()
        if rare >= min(FEW, RARE * len(x)) or not (rare or unseen):
            continue
        if r == len(values):
            values = np.append(values, values.max() + np.diff(np.sort(values))[-1])
        # What vanishes on the common values is the part that the lower orders do not fix.
        vanishing, others = polynomial.polyfromroots(values[:r]), values[r:]
        if rare:
            others = np.repeat(others, numbers[r:])
        sizes = polynomial.polyval(others, vanishing)
        typical = np.argsort(abs(sizes))[len(others) // 2]
        quotients = [polynomial.polydiv(influence, vanishing)[0] for influence in influences]
        columns.append([sizes[typical] * polynomial.polyval(others[typical], q) for q in quotients])
    if not columns:
        return none
    return np.transpose(columns) * scale ** powers[:, None] * (np.sqrt(EXTRA) / len(x))


def placed(part: np.ndarray, rows: np.ndarray, size: int) -> np.ndarray:
    """An allowance for some of `size` rows, as one for all of them."""
    whole = np.zeros((size, part.shape[1]))
    whole[rows] = part
    return whole
