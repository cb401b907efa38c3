"""A check of a fitted model, by time rescaling.

Each wait, dwell or count is replaced by the probability that the model gives to a smaller one,
given all that came before. If the model is true, these numbers are independent and uniform on
(0, 1). The Kolmogorov–Smirnov test measures how far they are from that.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._engine import Effort
from .._model.model import Model
from .likelihood import SEPARATE, Group, step_probabilities
from .propagation import Context

POINTS = 201  # of a distribution that are kept for a figure
EXACT = 10_000  # values, past which Kolmogorov's corrected limit has four digits and is quicker
LAGS = 5  # between readings, up to which their correlation is tested
SERIAL = "successive readings"


class Check(NamedTuple):
    """The test of `size` values. `fractions[i]` of them lie below i ÷ (len(fractions) − 1)."""

    name: str
    size: int
    distance: float  # the largest gap between their distribution and the uniform one
    p_value: float
    fractions: np.ndarray


def checks(models: Sequence[Model], effort: Effort, groups: Sequence[Group]) -> list[Check] | None:
    """A check for each level or time of each condition, the worst first. It is None if some
    entry has no probability."""
    random = np.random.default_rng(0)
    pooled: dict[tuple[str, bool], list[np.ndarray]] = {}
    for group in groups:
        suffix = f" ({group.conditions[0] + 1})" * (1 < len(models) <= SEPARATE)
        measurement, steps, *_ = group.arranged
        context = Context(models[group.conditions[0]], effort)
        logs = step_probabilities(context, group.varied(models), group)
        if not np.isfinite(logs[0]).all():
            return None
        with np.errstate(over="ignore", divide="ignore"):
            seen, other = np.exp(logs)
            found = measurement.rescale(steps, seen, other, random.random(len(seen)))
        for i in np.unique(found.group):
            name = found.names[i] + suffix
            pooled.setdefault((name, False), []).append(found.values[found.group == i])
        if found.serial and len(found.values) > 4 * LAGS:
            pooled.setdefault((SERIAL + suffix, True), []).append(found.values)
    results = [
        (_serial if serial else _uniform)(name, np.concatenate(parts))
        for (name, serial), parts in pooled.items()
    ]
    return sorted(results, key=lambda check: (check.p_value, -check.distance * check.size**0.5))


def _fractions(ascending: np.ndarray) -> np.ndarray:
    return np.searchsorted(ascending, np.linspace(0, 1, POINTS)) / ascending.size


def _uniform(name: str, values: np.ndarray) -> Check:
    from scipy.special import kolmogorov
    from scipy.stats import kstwo

    values = np.sort(values)
    gaps = values - np.arange(values.size) / values.size
    distance = float(max(gaps.max(), 1 / values.size - gaps.min()))
    root = values.size**0.5
    many = values.size > EXACT
    p_value = float(
        kolmogorov(distance * root + 1 / (6 * root)) if many else kstwo.sf(distance, values.size)
    )
    return Check(name, values.size, distance, p_value, _fractions(values))


def _serial(name: str, values: np.ndarray) -> Check:
    """Box and Pierce's test, on the normal scores of the ranks, so that no outlier sways it.
    The `distance` is the correlation of neighbours, and the `fractions` are those of their sums."""
    from scipy.special import chdtrc, ndtr, ndtri

    scores = np.empty(size := values.size)
    scores[values.argsort()] = ndtri((np.arange(size) + 0.5) / size)
    lagged = np.array([scores[lag:] @ scores[:-lag] for lag in range(1, LAGS + 1)])
    correlations = lagged / (scores @ scores)
    sums = np.sort(ndtr((scores[1::2] + scores[:-1:2]) / 2**0.5))
    p_value = float(chdtrc(LAGS, size * correlations @ correlations))
    return Check(name, sums.size, float(correlations[0]), p_value, _fractions(sums))
