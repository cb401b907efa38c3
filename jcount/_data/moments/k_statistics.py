"""Unbiased estimates of cumulants, and each sample's share of their error."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from math import factorial, perm, prod

import numpy as np
from numpy.polynomial.polynomial import polyval

from .rows import by_counter, is_integer

MAX_ORDER = 12
ROUNDING = 1e-13  # of a polynomial's value on [−1, 1], as a part of its coefficients' sizes


def _partitions(total: int, largest: int) -> Iterator[tuple[int, ...]]:
    if total == 0:
        yield ()
    for part in range(min(total, largest), 0, -1):
        for rest in _partitions(total - part, part):
            yield (part, *rest)


def _bernoulli_cumulant(order: int) -> np.ndarray:
    """The cumulant of a coin as a polynomial in its probability p, by κ ↦ p (1 − p) dκ/dp."""
    polynomial = np.array([0, 1], object)
    for _ in range(order - 1):
        slope = polynomial[1:] * np.arange(1, len(polynomial)).astype(object)
        polynomial = np.convolve(slope, np.array([0, 1, -1], object))
    return polynomial


@lru_cache(maxsize=512)
def _terms(order: int, n: int) -> tuple[tuple[tuple[int, ...], float], ...]:
    """k = Σ coefficient × Π S[part] over the partitions of `order`, where S[j] = Σ xʲ.

    The coefficients alternate and cancel, so they are summed in exact arithmetic.
    """
    terms = []
    bernoulli = {part: _bernoulli_cumulant(part) for part in range(1, order + 1)}
    for parts in _partitions(order, order):
        polynomial = np.array([1], object)
        for part in parts:
            polynomial = np.convolve(polynomial, bernoulli[part])
        total = sum(
            Fraction((-1) ** (j - 1) * factorial(j - 1) * polynomial[j], perm(n, j))
            for j in range(1, order + 1)
        )
        ways = factorial(order) // prod(map(factorial, (*parts, *Counter(parts).values())))
        terms.append((parts, float(ways * total)))
    return tuple(terms)


def _shares(z: np.ndarray, sums: np.ndarray, order: int) -> np.ndarray:
    """The jackknife's (n − 1)/n × (mean of k₋ᵢ − k₋ᵢ), where k₋ᵢ leaves sample i out."""
    n = len(z)
    # k₋ᵢ is a polynomial in zᵢ. Dropping its constant avoids subtracting nearly equal numbers.
    polynomial = np.zeros(order + 1)
    for parts, coefficient in _terms(order, n - 1):
        term = np.array([coefficient])
        for part in parts:
            term = np.convolve(term, [sums[part], *[0.0] * (part - 1), -1.0])
        polynomial += term
    polynomial[0] = 0
    left_out = polyval(z, polynomial)
    if np.ptp(left_out) <= ROUNDING * abs(polynomial).sum():
        return np.zeros(n)  # only rounding varies, which must not pass for a tiny error
    return (left_out.mean() - left_out) * ((n - 1) / n)


def k_statistics(x: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The k-statistics of `x`, [order], and each sample's share of their error, [order, sample].

    The shares sum to zero. For independent samples, n/(n − 1) × their Gram matrix is the
    jackknife covariance.
    """
    n = len(x)
    values, shares = np.zeros(order), np.zeros((order, n))
    z = x - x[0]  # exact for whole counts, however large
    shift = z.mean()
    values[0] = x[0] + shift
    z -= shift
    scale = abs(z).max()
    if scale <= 2 * np.spacing(abs(values[0])):
        return values, shares
    z /= scale
    sums, power = np.zeros(order + 1), np.ones(n)
    for j in range(1, order + 1):
        power *= z
        sums[j] = power.sum()
    for r in range(1, order + 1):
        shares[r - 1] = _shares(z, sums, r) * scale**r
        if r > 1:
            values[r - 1] = scale**r * sum(c * sums[list(p)].prod() for p, c in _terms(r, n))
    return values, shares


def covariance_of(shares: np.ndarray) -> np.ndarray:
    """The covariance of estimates, from the shares [row, sample] of independent samples."""
    n = shares.shape[1]
    return shares @ shares.T * (n / (n - 1))


def read_orders(order: object, counters: Sequence[str | None]) -> dict[str | None, int]:
    """The highest order of each counter. A dictionary also chooses the counters."""
    orders = by_counter(order) if isinstance(order, Mapping) else dict.fromkeys(counters, order)
    found = {}
    for name, value in orders.items():
        if name not in counters:
            known = ", ".join(repr(c) for c in counters if c) or "unnamed, so give one order"
            raise ValueError(f"`order` names the counter {name!r}. The counters are {known}.")
        if not is_integer(value) or not 1 <= value <= MAX_ORDER:
            raise ValueError(f"The order is {value!r:.80}. Give an integer from 1 to {MAX_ORDER}.")
        found[name] = int(value)
    return found
