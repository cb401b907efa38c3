"""What a descent ends with."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..._likelihood.check import Check
from ..._model.model import Model
from .bounds import Shapes, labels
from .uncertainty import Directions


@dataclasses.dataclass(frozen=True, repr=False)
class Optimum:
    """The numbers of a `Fit`, which describes them."""

    params: dict[str, Any]
    covariance: np.ndarray
    chi2: float
    dof: int
    p_value: float
    converged: bool
    unidentified: list[str]
    at_bound: list[str]
    iterations: int
    models: list[Model | None]
    observations: list[Any]
    predictions: list[np.ndarray]
    log_likelihood: float = math.nan
    checks: list[Check] = dataclasses.field(default_factory=list)
    _directions: Directions | None = None

    @property
    def names(self) -> list[str]:
        """The free numbers, in order: k, or k[0], k[1], … for an array."""
        return labels(self._shapes)

    @property
    def _shapes(self) -> Shapes:
        return tuple((name, np.shape(value)) for name, value in self.params.items())

    @property
    def _values(self) -> np.ndarray:
        return np.concatenate([np.ravel(value) for value in self.params.values()])
