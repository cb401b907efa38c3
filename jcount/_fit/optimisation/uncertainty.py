"""Error bars, and the verdict on the model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._data.observations import Observations

# Derivatives have about eight digits, so a small singular value of the Jacobian may be their error.
ROUNDING = 1e-9  # of the largest singular value: below this a direction is always flat
DOUBTFUL = 1e-6  # of the largest: below this it is flat if its error exceeds the parameters too
NEGLIGIBLE = 1e-6  # a direction whose error is a million times the parameters is flat
INVOLVED = 1e-4  # the part that a parameter must have in a flat direction to be unidentified


class Directions(NamedTuple):
    """Changes of the parameters, as rows. The data fix those in `fixed`, each of which is one
    standard error long, and say nothing along those in `flat`."""

    fixed: np.ndarray
    flat: np.ndarray


class Uncertainty(NamedTuple):
    covariance: np.ndarray
    hidden: np.ndarray  # which parameters the data do not fix
    flatness: np.ndarray  # the part of each in the flat directions
    dof: int
    p_value: float
    directions: Directions


def assess(
    jacobian: np.ndarray,
    sizes: np.ndarray,
    chi2: float,
    data: Sequence[Observations],
    ranks: Sequence[int],
    priors: int,
) -> Uncertainty:
    """From the Jacobian of the whitened residuals in the parameters, which have the `sizes`."""
    count = len(sizes)
    scaled = np.vstack([jacobian * sizes, np.zeros((count, count))])
    _, values, axes = np.linalg.svd(scaled, full_matrices=False)
    flat = (
        (values <= ROUNDING * values[0])
        | ((values < DOUBTFUL * values[0]) & (values < 1))
        | (values < NEGLIGIBLE)
    )
    hidden = (flatness := np.linalg.norm(axes[flat], axis=0)) > INVOLVED
    root = axes[~flat] / values[~flat, None] * sizes
    covariance, dof = root.T @ root, sum(ranks) + priors - int((~flat).sum())
    if data[0].covariance is None:
        factor, p_value = chi2 / dof if dof > 0 else math.nan, math.nan
    else:

        def parts(dof: int) -> list[np.ndarray]:
            return [_samples(d, dof * r / sum(ranks)) for d, r in zip(data, ranks, strict=True)]

        factor = max(map(_widening, parts(dof)))
        # What was added to the covariance for rare values is no scatter that χ² will show.
        dof = max(dof - round(sum(map(_added, data))), min(dof, 1))
        p_value = _p_value(chi2, dof, np.hstack(parts(dof)))
    covariance = covariance * factor
    covariance[hidden, :] = covariance[:, hidden] = np.nan
    covariance[hidden, hidden] = np.inf
    directions = Directions(root * factor**0.5, axes[flat] * sizes)
    return Uncertainty(covariance, hidden, flatness, dof, p_value, directions)


def _added(data: Observations) -> float:
    """How many degrees of freedom the allowance for rare values takes up."""
    allowance = data._estimate.allowance
    if allowance is None or not allowance.size:
        return 0.0
    return float(((data.whitening() @ allowance) ** 2).sum())


def _samples(data: Observations, dof: float) -> np.ndarray:
    """For each independent part of the data: the samples behind its covariance, which are endless
    if that was given, and its share of the `dof`."""
    if not data._estimate.groups:
        return np.array([[data.samples or np.inf], [dof]])
    sizes = dict(data._estimate.groups)
    times, rows = np.unique([row.t for row in data.rows], return_counts=True)
    return np.array([[sizes[t] for t in times.tolist()], dof * rows / rows.sum()])


def _widening(samples: np.ndarray) -> float:
    """A covariance estimated from n samples makes the variance of a parameter seem too small."""
    n, k = samples
    if np.isinf(n).any():
        return 1.0
    factors = (n - 1) * (n - 2) / (np.maximum(n - k - 2, 1) * np.maximum(n - k - 1, 1))
    return float(np.average(factors, weights=n))


def _p_value(chi2: float, dof: int, samples: np.ndarray) -> float:
    """With an estimated covariance, χ² of one part follows Hotelling's scaled F distribution.
    A sum of parts is given the F distribution with their mean scale and their mean excess spread.
    """
    from scipy import special

    if dof <= 0:
        return math.nan
    n, k = samples[:, np.isfinite(samples[0]) & (samples[1] > 0)]
    if not n.size:
        return float(special.chdtrc(dof, chi2))
    spare = np.maximum(n - k, 1)
    scale = dof + k @ ((n - 1) / spare - 1)
    return float(special.fdtrc(dof, dof**2 / (k @ (k / spare)), chi2 / scale))
