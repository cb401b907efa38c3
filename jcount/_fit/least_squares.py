"""Weighted least squares on observed statistics."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _engine
from .._arrays import Numbers
from .._data.observations import Observations
from .._engine import Effort, Want, call, read_effort
from .._jax.context import Layout, take_apart
from .._model.model import Model
from .optimisation.bounds import Bounds, Shapes, by_name, labels, plain_values, updated
from .optimisation.descent import Minimum, minimise
from .optimisation.exploring import Ended
from .optimisation.optimum import Optimum
from .optimisation.uncertainty import assess
from .prediction import Plan, Times, as_observed
from .setup import Priors, Setup

BRIEF = 1.5  # times the periods at which powers begin to pay: a fit then loses little speed
ON_BOUND = 1e-3  # of its error or its start: a value this near to a bound is on it
# A fit has converged if a step would gain this part of one unit of χ², or be this short, or if
# χ² is only rounding.
SETTLED, SHORT, EXACT = 1e-3, 1e-6, 1e-16
NEGLIGIBLE = 1e-9  # of the largest statistic: a smaller one is a rounded 0


class _Data(NamedTuple):
    """Conditions of one shape, stacked. The whitening is padded with zeros to be square."""

    model: Model
    ts: Times
    values: Numbers
    whitening: Numbers


class _Shape(NamedTuple):
    """What a compiled fit is specific to."""

    free: Shapes
    plans: tuple[Plan, ...]
    layout: Layout
    effort: Effort


class LeastSquares:
    """The conditions of a fit, grouped so that those of one shape are solved side by side."""

    retries = 32  # further starts, when the first gives a poor or doubtful fit

    def __init__(
        self, models: list[Model], data: list[Observations], shapes: Shapes, setup: Setup
    ) -> None:
        self.shapes, (_, self.priors, counter, settings) = shapes, setup
        if self.priors.count_given and data[0].covariance is None:
            raise ValueError("The data have no errors, so no prior can be weighed against them.")
        if len({d.covariance is None for d in data}) > 1:
            raise ValueError(
                "Some observations have errors and some do not. Give them for all, or none."
            )
        if len(units := {d.units.get("time") for d in data} - {None}) > 1:
            raise ValueError(f"The observations' times are in {units}. Convert them to one unit.")
        self.models, self.data, self.ranks = models, data, []
        # There are fewer parameters than observed values, so forward derivatives are cheaper.
        effort = read_effort(settings).unguarded()
        self.effort = dataclasses.replace(effort, adjoint=effort.adjoint or "forward")
        self.members: dict[tuple, dict[int, _Data]] = {}
        for i, (model, observed) in enumerate(zip(models, data, strict=True)):
            (plan, ts), whitening = Plan.of(observed, counter), _whitening(observed)
            self.ranks.append(len(whitening))
            padded = np.pad(whitening, ((0, len(observed) - len(whitening)), (0, 0)))
            entry = _Data(as_observed(model, observed), ts, observed.values, padded)
            leaves, layout = take_apart(entry)
            self.members.setdefault((plan, layout, tuple(map(np.shape, leaves))), {})[i] = entry
        entries = (entry for group in self.members.values() for entry in group.values())
        if all(_is_brief(entry, effort) for entry in entries):
            self.effort = self.effort.without(Want.PERIODIC)
        self.plans = tuple(key[0] for key in self.members)
        self.groups = [
            layout.rebuild(
                map(np.stack, zip(*(take_apart(entry)[0] for entry in group.values()), strict=True))
            )
            for (_, layout, _), group in self.members.items()
        ]

    @staticmethod
    def cost(found: Optimum) -> tuple[float, float]:
        """What is minimised, and the difference in it below which two fits are equally good."""
        return found.chi2, 1e-5 * found.chi2 + 1e-11

    def _run(self, bounds: Bounds, starts: np.ndarray, limit: int) -> Any:
        leaves, layout = take_apart(self.groups)
        shape = _Shape(self.shapes, self.plans, layout, self.effort)
        given = leaves, self.priors, bounds, starts, np.array(limit)
        return jax.tree.map(np.asarray, call(_descend, (shape,), given))

    def least(self, bounds: Bounds, u: np.ndarray, limit: int) -> tuple[float, np.ndarray]:
        """χ² and the parameters, where a descent from `u` ends."""
        end, x, _ = self._run(bounds, u[None], limit)
        with np.errstate(over="ignore"):
            return float(end.point.residuals[0] @ end.point.residuals[0]), x[0]

    def cost_at(self, x: np.ndarray) -> float:
        """χ², by the program of the descent."""
        return self.least(Bounds.at(x), 0 * x, 1)[0]

    def descend(
        self, bounds: Bounds, starts: np.ndarray, limit: int, tick: Callable
    ) -> list[Ended]:
        """The fit from each of the `starts` at which the model can be solved."""
        batch = self._run(bounds, starts, limit)
        tick(int(batch[0].iterations.sum()))
        each = (jax.tree.map(lambda x, i=i: x[i], batch) for i in range(len(starts)))
        return [
            self._conclude(bounds, *end)
            for end in each
            if np.isfinite(end[0].point.jacobian).all()
            and np.isfinite(end[0].point.residuals).all()
        ]

    def _conclude(self, bounds: Bounds, end: Minimum, x: np.ndarray, slopes: np.ndarray) -> Ended:
        _, residuals, jacobian, predicted, _ = end.point
        chi2, has_errors = float(residuals @ residuals), self.data[0].covariance is not None
        at_zero = (bounds.low == 0) & np.isinf(bounds.high) | (bounds.high == 0) & np.isinf(
            bounds.low
        )
        sizes = np.where(
            at_zero, abs(x), np.maximum(abs(x), np.minimum(bounds.scale, abs(slopes) * 1e6))
        )
        jacobian = jacobian / np.where(slopes == 0, np.inf, slopes)
        found = assess(jacobian, sizes, chi2, self.data, self.ranks, self.priors.count_given)
        noise = max(chi2 / max(found.dof, 1), float(has_errors))
        params = plain_values(self.shapes, x)
        names = np.array(labels(self.shapes))
        pressed = np.minimum(x - bounds.low, bounds.high - x) < ON_BOUND * np.minimum(
            np.sqrt(np.diag(found.covariance)), bounds.scale
        )
        places = [i for group in self.members.values() for i in group]
        predictions = dict(zip(places, (row for group in predicted for row in group), strict=True))
        fit = Optimum(
            params,
            found.covariance,
            chi2,
            found.dof,
            found.p_value,
            bool(end.gain <= SETTLED * noise or end.step < SHORT or chi2 < EXACT),
            names[found.hidden].tolist(),
            names[pressed].tolist(),
            int(end.iterations),
            [updated(model, params) for model in self.models],
            self.data,
            [predictions[i] for i in range(len(self.data))],
            _directions=found.directions,
        )
        return Ended(fit, found.flatness)

    def explain(self) -> None:
        """Raise for a start at which the model cannot be solved."""
        for (plan, *_), group in self.members.items():
            for entry in group.values():
                for counter in {row[1] for row in plan.rows}:
                    Plan(tuple(row for row in plan.rows if row[1] == counter)).predict(
                        entry.model, entry.ts, self.effort
                    )
        raise ValueError(
            "A predicted value or its derivative is not finite at the start, as a Fano factor is "
            "where the mean is 0. Start from other parameter values."
        )


def _is_brief(data: _Data, effort: Effort) -> bool:
    """Whether the times span so few periods that their powers are not worth compiling."""
    plan = _engine.Plan(effort, data.model.scheme)
    if not plan.may_go_straight or not isinstance(data.ts, np.ndarray):
        return False
    return bool(data.ts.max(initial=0) <= BRIEF * plan.break_even * np.asarray(data.model.period))


def _whitening(observed: Observations) -> np.ndarray:
    """Without errors, each statistic is weighed by its own size, so that none drowns the rest."""
    if observed.covariance is not None:
        return observed.whitening()
    kinds = np.unique(
        [f"{row.name} {row.t == np.inf}" for row in observed.rows], return_inverse=True
    )[1]
    sizes = np.sqrt(np.bincount(kinds, observed.values**2) / np.bincount(kinds))
    return np.diag(1 / np.where(sizes > NEGLIGIBLE * sizes.max(), sizes, sizes.max() or 1)[kinds])


def _descend(
    shape: _Shape, leaves: list[Any], priors: Priors, bounds: Bounds, starts: Array, limit: Array
) -> Any:

    def residuals(u: Array) -> tuple[Array, list[Array]]:
        params, found = by_name(shape.free, x := bounds.value(u)), []
        for plan, group in zip(shape.plans, shape.layout.rebuild(leaves), strict=True):
            arrays, layout = take_apart(group)

            def condition(arrays: list[Array], plan: Plan = plan, layout: Layout = layout) -> Any:
                data = layout.rebuild(arrays)
                predicted = plan.predict(updated(data.model, params), data.ts, shape.effort)
                return data.whitening @ (predicted - data.values), predicted

            found.append(jax.vmap(condition)(arrays))
        rows = [*(r.ravel() for r, _ in found), (x - priors.mean) * priors.weight]
        return jnp.concatenate(rows), [predicted for _, predicted in found]

    def from_start(u: Array) -> Any:
        forward = shape.effort.adjoint == "forward"
        end = minimise(residuals, u, limit, jax.jacfwd if forward else jax.jacrev)
        return end, *bounds.with_slopes(end.point.u)

    return jax.vmap(from_start)(starts)
