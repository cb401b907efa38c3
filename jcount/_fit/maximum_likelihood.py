"""Maximum likelihood on records."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from .._data.record import Record
from .._likelihood import likelihood
from .._likelihood.check import checks
from .._likelihood.kinds.measurement import Measurement
from .._likelihood.propagation import Context
from .._likelihood.recursion import MANY
from .._likelihood.steps import Blocks, first_tables
from .._model.model import Model
from .optimisation import newton
from .optimisation.bounds import Bounds, Shapes, by_name, labels, plain_values, updated
from .optimisation.exploring import Ended
from .optimisation.optimum import Optimum
from .optimisation.uncertainty import Directions
from .setup import Priors, Setup

SAME = 1e-3  # the difference in −2 ln L below which two fits are equally good
PRESSED = 1e-3  # the distance from a bound, as a part of the start, within which a value is on it
UNBOUNDED = 1e-6  # how much flatter ln L may be along a parameter whose start need not be its size
WEAKER = 1e-4  # the second prior of `_covariance`, as a part of the first


Part = tuple[Context, likelihood.Varied, Measurement, Blocks]  # of one group of records


class MaximumLikelihood:
    """The records of each condition of a fit."""

    retries = 8  # further starts, when the first gives a poor or doubtful fit

    def __init__(
        self, models: list[Model], data: list[list[Record]], shapes: Shapes, setup: Setup
    ) -> None:
        self.models, self.data, self.shapes, self.setup = models, data, shapes, setup
        self.effort, self.priors = likelihood.read_settings(setup.settings), setup.priors
        self.groups = likelihood.grouped(models, data, setup.counter)
        self.tried, self.strict = models, False
        self.parts: list[Part] = [
            (
                Context(models[group.conditions[0]], self.effort, strict=False),
                group.varied(models, dict(shapes)),
                group.arranged.measurement,
                jax.device_put(group.blocks),
            )
            for group in self.groups
        ]

    def cost(self, found: Optimum) -> tuple[float, float]:
        """What is minimised, and the difference in it below which two fits are equally good."""
        return -2 * found.log_likelihood + self.priors.chi2(found._values), SAME

    def _cost(
        self, bounds: Bounds, u: np.ndarray, parts: list[Part] | None = None
    ) -> tuple[float, np.ndarray]:
        priors = [self.priors] + [Priors(0 * u, 0 * u)] * (len(self.parts) - 1)
        found = [
            likelihood.compiled(_cost, *part, self.shapes, prior, bounds, u)
            for part, prior in zip(parts or self.parts, priors, strict=True)
        ]
        values, gradients = zip(*found, strict=True)
        return float(sum(map(float, values))), np.sum(gradients, 0)

    def cost_at(self, x: np.ndarray) -> float:
        """−2 ln L, by the program of the descent."""
        with np.errstate(invalid="ignore"):
            return 2 * self._cost(Bounds.at(x), 0 * x)[0]

    def least(self, bounds: Bounds, u: np.ndarray, limit: int) -> tuple[float, np.ndarray]:
        """−2 ln L and the parameters, where a descent from `u` ends."""
        with np.errstate(invalid="ignore"):
            end = newton.minimise(functools.partial(self._cost, bounds), u, None, limit, _silent)
        x = np.asarray(bounds.with_slopes(u if end is None else end.u)[0])
        return self.cost_at(x) if end is None else 2 * end.cost, x

    def descend(
        self, bounds: Bounds, starts: np.ndarray, limit: int, tick: Callable
    ) -> list[Ended]:
        """The fit from each of the `starts` at which the records are possible."""
        cost = functools.partial(self._cost, bounds)

        def fit_from(u: np.ndarray) -> Ended | None:
            # What fits the beginning of a record may make the rest of it impossible.
            warm = self._warm(bounds, u, limit)
            end = warm and newton.minimise(cost, *warm, limit, tick)
            end = end or newton.minimise(cost, u, None, limit, tick)
            return end and self._conclude(bounds, end)

        return list(filter(None, map(fit_from, starts)))

    def _warm(
        self, bounds: Bounds, u: np.ndarray, limit: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """A start and its Hessian. The beginning of a long record gives them for a part of the
        work, if it determines all the parameters."""
        (context, varied, measurement, blocks), *others = self.parts
        if others or varied or (tables := len(blocks.index)) < MANY:
            return None
        count = round(tables / MANY)
        part = (
            context,
            None,
            measurement,
            jax.device_put(first_tables(self.groups[0].blocks, count)),
        )
        cost = functools.partial(self._cost, bounds, parts=[part])
        end = newton.minimise(cost, u, None, limit, _silent)
        if end is None or not (end.converged and newton.is_plain(end.hessian)):
            return None
        return end.u, end.hessian * tables / count

    def _conclude(self, bounds: Bounds, end: newton.Optimum) -> Ended | None:
        x, slopes = map(np.asarray, bounds.with_slopes(end.u))
        below, above = x - bounds.low, bounds.high - x
        prior = _prior(end.hessian, np.isinf(below) & np.isinf(above))
        covariance, hidden, flatness = _covariance(end.hessian, prior)
        covariance *= np.outer(slopes, slopes)
        gradient = end.gradient / np.where(slopes == 0, np.inf, slopes)
        pressed = hidden & (np.where(gradient > 0, below, above) < PRESSED * bounds.scale)
        pressed &= gradient != 0
        covariance[hidden, :] = covariance[:, hidden] = np.nan
        covariance[pressed, :] = covariance[:, pressed] = 0
        # On a bound ln L falls linearly, and the error is where it has fallen by ½.
        covariance[hidden, hidden] = np.inf
        covariance[pressed, pressed] = (2 * gradient[pressed]) ** -2.0
        params, names = plain_values(self.shapes, x), np.array(labels(self.shapes))
        models = [updated(model, params) for model in self.models]
        self.tried, self.strict = models, True
        found = checks(models, self.effort, self.groups)
        if found is None:
            return None
        fit = Optimum(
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
            log_likelihood=self.priors.chi2(x) / 2 - end.cost,
            checks=found,
            _directions=_directions(end.hessian, prior, slopes, covariance.diagonal(), pressed),
        )
        return Ended(fit, flatness)

    def explain(self) -> None:
        """Raise for the last values tried, which make the records impossible or a solve fail."""
        for model, records in zip(self.tried, self.data, strict=True):
            for group in likelihood.grouped([model], [records], self.setup.counter):
                if cause := likelihood.explain(Context(model, self.effort, self.strict), group):
                    raise ValueError(cause)
        raise ValueError(
            "The derivative of the likelihood is not finite at the start. Start from other values."
        )


def _silent(iterations: int, note: str) -> None:
    """In place of a progress bar."""


def _cost(
    context: Context,
    varied: likelihood.Varied,
    measurement: Measurement,
    blocks: Blocks,
    shapes: Shapes,
    priors: Priors,
    bounds: Bounds,
    u: Array,
) -> tuple[Array, Array]:
    """−ln L of one group and the priors, and its gradient."""

    def value(u: Array) -> Array:
        model = updated(context.model, by_name(shapes, x := bounds.value(u)))
        moved = Context(model, context.effort, context.strict)
        known = (((x - priors.mean) * priors.weight) ** 2).sum() / 2
        return known - likelihood.group_likelihood(moved, varied, measurement, blocks)

    return jax.value_and_grad(value)(u)


def _prior(hessian: np.ndarray, unbounded: np.ndarray) -> np.ndarray:
    """The curvature below which each coordinate is flat."""
    flat = newton.FLAT * np.where(unbounded, UNBOUNDED, 1)
    return flat + newton.COLLINEAR * abs(np.nan_to_num(hessian.diagonal()))


def _directions(
    hessian: np.ndarray,
    prior: np.ndarray,
    slopes: np.ndarray,
    variances: np.ndarray,
    own: np.ndarray,
) -> Directions:
    """A parameter on a bound has an error of its `own`."""
    unit = np.diag(prior**-0.5)[~own]
    curvatures, axes = np.linalg.eigh(unit @ np.nan_to_num(hessian, posinf=0, neginf=0) @ unit.T)
    axes, flat = axes.T @ unit * slopes, curvatures < 1
    apart = np.diag(np.sqrt(np.where(own, variances, 0)))[own]
    return Directions(np.vstack([axes[~flat] / curvatures[~flat, None] ** 0.5, apart]), axes[flat])


def _covariance(hessian: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, ...]:
    """The covariance of the coordinates, which of them the data do not fix, and the part of each
    in the flat directions.

    It is found under two priors, both far too wide to matter if the data fix a parameter. If they
    do not, its variance follows the prior.
    """
    narrow, wide = (np.linalg.inv(newton.absolute(hessian, prior * part)) for part in (1, WEAKER))
    return wide, wide.diagonal() > 2 * narrow.diagonal(), np.sqrt(abs(narrow.diagonal()) * prior)
