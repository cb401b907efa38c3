"""A check of a fitted model, by time rescaling.

Each wait, dwell or count is replaced by the probability that the model gives to a smaller one,
given all that came before. If the model is true, these numbers are independent and uniform on
(0, 1). The Kolmogorov–Smirnov test measures how far they are from that.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .likelihood import Group, step_probabilities
from .propagation import Context

POINTS = 201  # of a distribution that are kept for a figure
SEPARATE = 8  # conditions, up to which each is checked by itself


class Check(NamedTuple):
    """The test of `size` values. `fractions[i]` of them lie below i ÷ (len(fractions) − 1)."""

    name: str
    size: int
    distance: float  # the largest gap between their distribution and the uniform one
    p_value: float
    fractions: np.ndarray


def checks(contexts: Sequence[Context], groups: Sequence[Sequence[Group]]) -> list[Check] | None:
    """A check for each level or time of each condition, the worst first. It is None if some
    entry has no probability."""
    from scipy.stats import kstwo

    random = np.random.default_rng(0)
    pooled: dict[str, list[np.ndarray]] = {}
    for condition, (context, mine) in enumerate(zip(contexts, groups, strict=True), 1):
        suffix = f" ({condition})" * (1 < len(contexts) <= SEPARATE)
        for group in mine:
            measurement, steps, *_ = group.arranged
            logs = step_probabilities(context, group)
            if not np.isfinite(logs[0]).all():
                return None
            with np.errstate(over="ignore", divide="ignore"):
                seen, other = np.exp(logs)
                found = measurement.rescale(steps, seen, other, random.random(len(seen)))
            for i in np.unique(found.group):
                pooled.setdefault(found.names[i] + suffix, []).append(
                    found.values[found.group == i]
                )
    results = []
    for name, parts in pooled.items():
        values = np.sort(np.concatenate(parts))
        gaps = values - np.arange(values.size) / values.size
        distance = float(max(gaps.max(), 1 / values.size - gaps.min()))
        fractions = np.searchsorted(values, np.linspace(0, 1, POINTS)) / values.size
        p_value = float(kstwo.sf(distance, values.size))
        results.append(Check(name, values.size, distance, p_value, fractions))
    return sorted(results, key=lambda check: (check.p_value, -check.distance * check.size**0.5))
