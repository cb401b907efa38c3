"""Error bars, and the verdict on the model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._data.observations import Observations


class Uncertainty(NamedTuple):
    covariance: np.ndarray
    hidden: np.ndarray  # which parameters the data do not fix
    dof: int
    p_value: float


def assess(
    jacobian: np.ndarray,
    sizes: np.ndarray,
    chi2: float,
    data: Sequence[Observations],
    ranks: Sequence[int],
) -> Uncertainty:
    """From the Jacobian of the whitened residuals in the parameters, which have the `sizes`."""
    from scipy import special

    count = len(sizes)
    scaled = np.vstack([jacobian * sizes, np.zeros((count, count))])
    _, values, axes = np.linalg.svd(scaled, full_matrices=False)
    # Derivatives have about eight digits. Below that, a direction's curvature is their error.
    flat = (
        (values <= 1e-9 * values[0])
        | ((values < 1e-6 * values[0]) & (values < 1))
        | (values < 1e-6)
    )
    hidden = np.linalg.norm(axes[flat], axis=0) > 1e-4
    root = axes[~flat] / values[~flat, None] * sizes
    covariance, dof = root.T @ root, sum(ranks) - int((~flat).sum())
    if data[0].covariance is None:
        factor, p_value = chi2 / dof if dof > 0 else math.nan, math.nan
    else:
        # A covariance estimated from n samples makes χ² too large and the errors too small.
        shares = [
            (d.samples, dof * rank / sum(ranks))
            for d, rank in zip(data, ranks, strict=True)
            if d.samples
        ]
        factor = max(
            [(n - 1) * (n - 2) / (max(n - k - 2, 1) * max(n - k - 1, 1)) for n, k in shares],
            default=1,
        )
        p_value = float(special.chdtrc(dof, chi2)) if dof > 0 else math.nan
        if shares and dof > 0:
            n, k = min(shares, key=lambda share: share[0] / share[1])
            spare = max(n - k, 1)
            p_value = float(special.fdtrc(dof, spare * dof / k, chi2 / dof * spare / (n - 1)))
    covariance = covariance * factor
    covariance[hidden, :] = covariance[:, hidden] = np.nan
    covariance[hidden, hidden] = np.inf
    return Uncertainty(covariance, hidden, dof, p_value)
