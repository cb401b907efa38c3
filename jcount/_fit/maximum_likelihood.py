"""Maximum likelihood on records."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._data.record import Record
from .._engine import Settings
from .._likelihood import likelihood
from .._likelihood.check import checks
from .._likelihood.propagation import Context
from .._model.model import Model
from .._statistics.arguments import Counter
from . import newton
from .bounds import Bounds, Shapes, by_name, labels, plain_values, updated
from .exploring import Ended
from .result import Fit

SAME = 1e-3  # the difference in −2 ln L below which two fits are equally good
PRESSED = 1e-3  # the distance from a bound, as a part of the start, within which a value is on it
UNBOUNDED = 1e-6  # how much flatter ln L may be along a parameter whose start need not be its size
WEAKER = 1e-4  # the second prior of `_covariance`, as a part of the first


class MaximumLikelihood:
    """The records of each condition of a fit."""

    retries = 8  # further starts, when the first gives a poor or doubtful fit

    def __init__(
        self, models: list[Model], data: list[list[Record]], counter: Counter, settings: Settings
    ) -> None:
        self.models, self.data, self.effort = models, data, likelihood.read_settings(settings)
        self.groups = [
            likelihood.grouped(*pair, counter) for pair in zip(models, data, strict=True)
        ]
        self.tried = [Context(model, self.effort, strict=False) for model in models]

    @staticmethod
    def cost(found: Fit) -> tuple[float, float]:
        """What is minimised, and the difference in it below which two fits are equally good."""
        return -2 * found.log_likelihood, SAME

    def _cost(self, shapes: Shapes, bounds: Bounds, u: np.ndarray) -> tuple[float, np.ndarray]:
        parts = [
            likelihood.compiled(
                _cost,
                Context(model, self.effort, strict=False),
                group.arranged.measurement,
                group.blocks,
                shapes,
                bounds,
                u,
            )
            for model, groups in zip(self.models, self.groups, strict=True)
            for group in groups
        ]
        values, gradients = zip(*parts, strict=True)
        return float(np.sum(values)), np.sum(gradients, 0)

    def cost_at(self, shapes: Shapes, x: np.ndarray) -> float:
        """−2 ln L, by the program of the descent."""
        with np.errstate(invalid="ignore"):
            return 2 * self._cost(shapes, Bounds.at(x), 0 * x)[0]

    def descend(
        self, shapes: Shapes, bounds: Bounds, starts: np.ndarray, limit: int, tick: Callable
    ) -> list[Ended]:
        """The fit from each of the `starts` at which the records are possible."""
        cost = functools.partial(self._cost, shapes, bounds)
        ends = (newton.minimise(cost, u, limit, tick) for u in starts)
        return list(filter(None, (end and self._conclude(shapes, bounds, end) for end in ends)))

    def _conclude(self, shapes: Shapes, bounds: Bounds, end: newton.Optimum) -> Ended | None:
        x, slopes = map(np.asarray, bounds.with_slopes(end.u))
        below, above = x - bounds.low, bounds.high - x
        covariance, hidden, flatness = _covariance(end.hessian, np.isinf(below) & np.isinf(above))
        covariance *= np.outer(slopes, slopes)
        gradient = end.gradient / np.where(slopes == 0, np.inf, slopes)
        pressed = hidden & (np.where(gradient > 0, below, above) < PRESSED * bounds.scale)
        pressed &= gradient != 0
        covariance[hidden, :] = covariance[:, hidden] = np.nan
        covariance[pressed, :] = covariance[:, pressed] = 0
        # On a bound ln L falls linearly, and the error is where it has fallen by ½.
        covariance[hidden, hidden] = np.inf
        covariance[pressed, pressed] = (2 * gradient[pressed]) ** -2.0
        params, names = plain_values(shapes, x), np.array(labels(shapes))
        models = [updated(model, params) for model in self.models]
        self.tried = [Context(model, self.effort) for model in models]
        found = checks(self.tried, self.groups)
        if found is None:
            return None
        fit = Fit(
            params,
            covariance,
            chi2=math.nan,
            dof=0,
            p_value=min(found[0].p_value * len(found), 1.0),  # Bonferroni's correction
            converged=bool(end.converged),
            unidentified=names[hidden & ~pressed].tolist(),
            at_bound=names[pressed].tolist(),
            iterations=end.iterations,
            models=list(models),
            observations=list(self.data),
            predictions=[],
            log_likelihood=-end.cost,
            checks=found,
        )
        return Ended(fit, flatness)

    def explain(self) -> None:
        """Raise for the last values tried, which make the records impossible or a solve fail."""
        for context, groups in zip(self.tried, self.groups, strict=True):
            for group in groups:
                if cause := likelihood.explain(context, group):
                    raise ValueError(cause)
        raise ValueError(
            "The derivative of the likelihood is not finite at the start. Start from other values."
        )


def _cost(
    context: Context, measurement: Any, blocks: Any, shapes: Any, bounds: Bounds, u: Any
) -> Any:
    """−ln L of one group, and its gradient."""

    def value(u: Any) -> Any:
        model = updated(context.model, by_name(shapes, bounds.value(u)))
        moved = Context(model, context.effort, context.strict)
        return -likelihood.group_likelihood(moved, measurement, blocks)

    return jax.value_and_grad(value)(u)


def _covariance(hessian: np.ndarray, unbounded: np.ndarray) -> tuple[np.ndarray, ...]:
    """The covariance of the coordinates, which of them the data do not fix, and the part of each
    in the flat directions.

    It is found under two priors, both far too wide to matter if the data fix a parameter. If they
    do not, its variance follows the prior.
    """
    prior = newton.FLAT * np.where(unbounded, UNBOUNDED, 1)
    prior = prior + newton.COLLINEAR * abs(np.nan_to_num(hessian.diagonal()))
    narrow, wide = (np.linalg.inv(newton.absolute(hessian, prior * part)) for part in (1, WEAKER))
    return wide, wide.diagonal() > 2 * narrow.diagonal(), np.sqrt(abs(narrow.diagonal()) * prior)
