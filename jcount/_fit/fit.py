"""Weighted least squares on observed statistics."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._data.observations import Observations
from .._engine.cpu.compiler import compiler_options
from .._engine.options import Settings, read_options
from .._engine.problem import Layout, take_apart
from .._model.model import Model
from .._statistics.arguments import Counter, read_model
from .bounds import Bounds, Shapes, by_name, labels, read_free
from .descent import Minimum, minimise
from .prediction import Plan, as_observed
from .result import Fit
from .uncertainty import assess

RETRIES = 32  # further starts, when the first gives a poor or doubtful fit
SPREAD = np.log(10)  # of the further starts


class _Data(NamedTuple):
    """Conditions of one shape, stacked. The whitening is padded with zeros to be square."""

    model: Model
    ts: Any
    values: Any
    whitening: Any


class _Shape(NamedTuple):
    """What a compiled fit is specific to."""

    free: Shapes
    plans: tuple[Plan, ...]
    layout: Layout
    settings: tuple[tuple[str, Any], ...]
    limit: int


def fit(
    model: Model | Sequence[Model],
    observations: Observations | Sequence[Observations],
    free: Sequence[str] | Mapping[str, Any],
    *,
    conditions: Sequence[Mapping[str, Any]] | None = None,
    starts: int | None = None,
    seed: int = 0,
    max_iterations: int = 200,
    counter: Counter = None,
    **settings: Unpack[Settings],
) -> Fit:
    """The values of the `free` parameters that best explain the observations.

    `free` is a list of names, each of which keeps its sign, or `{name: (low, high)}`. For several
    conditions give a list of observations, with the parameter values of each in `conditions`, or
    with a list of models. `starts` fits run side by side, from the model's values and from random
    ones within a factor of 10. By default there is one, and more only if it ends badly.

    >>> errors = {"current": 0.01, "fano": 0.01}
    >>> data = jc.Observations.from_rates({"current": 0.75, "fano": 0.625}, errors)
    >>> found = jc.fit(jc.examples.single_level(0.5, 5.0), data, ["k_in", "k_out"])
    >>> [round(value, 6) for value in found.params.values()]
    [1.0, 3.0]
    """
    if read_options(settings).dtype != "float64":
        raise ValueError("A fit needs float64 to tell which parameters the data determine.")
    for name, value in {
        "starts": starts or 1 * (starts is None),
        "max_iterations": max_iterations,
    }.items():
        if not isinstance(value, int | np.integer) or value < 1:
            raise ValueError(f"{name} is {value!r}. Give a positive integer.")
    models, data = _conditions(model, observations, conditions)
    shapes, start, bounds = read_free(models, free)
    for name in dict(shapes).keys() & {name for given in conditions or () for name in given}:
        raise ValueError(f"{name!r} is both free and set by `conditions`. Keep one.")
    problem = _Problem(models, data, counter)
    settings = {**settings, "adjoint": diffrax.ForwardMode()}
    leaves, layout = take_apart(problem.groups)
    shape = _Shape(shapes, problem.plans, layout, tuple(settings.items()), int(max_iterations))
    first, random = bounds.coordinate(start), np.random.default_rng(seed)

    def descend(us: np.ndarray) -> list[Fit]:
        batch = jax.tree.map(np.asarray, _compiled()(shape, leaves, bounds, us))
        each = (jax.tree.map(lambda x, i=i: x[i], batch) for i in range(len(us)))
        return [
            problem.conclude(shapes, bounds, *end)
            for end in each
            if np.isfinite(end[0].jacobian).all() and np.isfinite(end[0].residuals).all()
        ]

    def elsewhere(count: int, widen: float = 1) -> np.ndarray:
        return first + widen * random.uniform(-SPREAD, SPREAD, (count, first.size))

    found = descend(np.vstack([first, elsewhere((starts or 1) - 1)]))
    for retry in range(RETRIES * (starts is None and bool(found))):
        if _convincing(_best(found, start), found):
            break
        found += descend(elsewhere(1, min(1 + retry / 4, 2)))
    if not found:
        problem.explain(settings)
    return _best(found, start)


def _conditions(
    model: Any, observations: Any, conditions: Any
) -> tuple[list[Model], list[Observations]]:
    data = list(observations) if isinstance(observations, list | tuple) else [observations]
    models = list(model) if isinstance(model, list | tuple) else [model] * len(data)
    given = [{}] * len(data) if conditions is None else conditions
    if not data or isinstance(given, Mapping) or not len(models) == len(data) == len(given):
        raise ValueError(
            f"There are {len(data)} sets of observations. Give one model or condition for each."
        )
    if not all(isinstance(d, Observations) for d in data):
        raise ValueError(f"The observations are {observations!r:.80}. Give jc.Observations.")
    if len({d.covariance is None for d in data}) > 1:
        raise ValueError(
            "Some observations have errors and some do not. Give them for all, or none."
        )
    return [read_model(m).with_params(**c) for m, c in zip(models, given, strict=True)], data


def _convincing(best: Fit, found: list[Fit]) -> bool:
    """A poor fit is believed once other starts agree. One on a plateau is not: many end there."""
    agreeing = sum(fit.chi2 <= best.chi2 * (1 + 1e-5) + 1e-11 for fit in found)
    good, inside = (
        best.chi2 < 1e-10 or best.p_value > 1e-3,
        not best.unidentified and not best.at_bound,
    )
    return best.converged and ((good and inside) or ((good or inside) and agreeing >= 3))


def _best(found: list[Fit], start: np.ndarray) -> Fit:
    """Of fits that are equally good, such as two that swap states, the one nearest the start."""

    def distance(fit: Fit) -> tuple[bool, float]:
        values = np.concatenate([np.ravel(value) for value in fit.params.values()])
        return not fit.converged, float(
            (abs(values - start) / (abs(values) + abs(start) + 1e-300)).sum()
        )

    least = min(fit.chi2 for fit in found)
    return min((fit for fit in found if fit.chi2 <= least * (1 + 1e-5) + 1e-11), key=distance)


class _Problem:
    """The conditions of a fit, grouped so that those of one shape are solved side by side."""

    def __init__(self, models: list[Model], data: list[Observations], counter: Counter) -> None:
        self.models, self.data, self.ranks = models, data, []
        self.members: dict[Any, dict[int, _Data]] = {}
        for i, (model, observed) in enumerate(zip(models, data, strict=True)):
            (plan, ts), whitening = Plan.of(observed, counter), _whitening(observed)
            self.ranks.append(len(whitening))
            padded = np.pad(whitening, ((0, len(observed) - len(whitening)), (0, 0)))
            entry = _Data(as_observed(model, observed), ts, observed.values, padded)
            leaves, layout = take_apart(entry)
            self.members.setdefault((plan, layout, tuple(map(np.shape, leaves))), {})[i] = entry
        self.plans = tuple(key[0] for key in self.members)
        self.groups = [
            layout.rebuild(
                map(np.stack, zip(*(take_apart(entry)[0] for entry in group.values()), strict=True))
            )
            for (_, layout, _), group in self.members.items()
        ]

    def conclude(self, shapes: Shapes, bounds: Bounds, end: Minimum, x: Any, slopes: Any) -> Fit:
        chi2, has_errors = float(end.residuals @ end.residuals), self.data[0].covariance is not None
        at_zero = (bounds.low == 0) & np.isinf(bounds.high) | (bounds.high == 0) & np.isinf(
            bounds.low
        )
        sizes = np.where(
            at_zero, abs(x), np.maximum(abs(x), np.minimum(bounds.scale, abs(slopes) * 1e6))
        )
        jacobian = end.jacobian / np.where(slopes == 0, np.inf, slopes)
        found = assess(jacobian, sizes, chi2, self.data, self.ranks)
        noise = max(chi2 / max(found.dof, 1), float(has_errors))
        params = {name: v if v.ndim else float(v) for name, v in by_name(shapes, x).items()}
        names = np.array(labels(shapes))
        pressed = np.minimum(x - bounds.low, bounds.high - x) < 1e-3 * np.minimum(
            np.sqrt(np.diag(found.covariance)), bounds.scale
        )
        places = [i for group in self.members.values() for i in group]
        predictions = dict(
            zip(places, (row for group in end.predicted for row in group), strict=True)
        )
        return Fit(
            params,
            found.covariance,
            chi2,
            found.dof,
            found.p_value,
            bool(end.gain <= 1e-3 * noise or end.step < 1e-6 or chi2 < 1e-16),
            names[found.hidden].tolist(),
            names[pressed].tolist(),
            int(end.iterations),
            [_updated(model, params) for model in self.models],
            self.data,
            [predictions[i] for i in range(len(self.data))],
        )

    def explain(self, settings: Settings) -> None:
        """Raise for a start at which the model cannot be solved."""
        for (plan, *_), group in self.members.items():
            for entry in group.values():
                for counter in {row[1] for row in plan.rows}:
                    Plan(tuple(row for row in plan.rows if row[1] == counter)).predict(
                        entry.model, entry.ts, settings
                    )
        raise ValueError(
            "A predicted value or its derivative is not finite at the start, as a Fano factor is "
            "where the mean is 0. Start from other parameter values."
        )


def _whitening(observed: Observations) -> np.ndarray:
    """Without errors, each statistic is weighed by its own size, so that none drowns the rest."""
    if observed.covariance is not None:
        return observed.whitening()
    kinds = np.unique(
        [f"{row.name} {row.t == np.inf}" for row in observed.rows], return_inverse=True
    )[1]
    sizes = np.sqrt(np.bincount(kinds, observed.values**2) / np.bincount(kinds))
    return np.diag(1 / np.where(sizes > 1e-9 * sizes.max(), sizes, sizes.max() or 1)[kinds])


def _updated(model: Model, params: Mapping[str, Any]) -> Model:
    return model.with_params(**{name: x for name, x in params.items() if name in model.params})


def _descend(shape: _Shape, leaves: list[Any], bounds: Bounds, starts: Array) -> Any:
    settings: Any = dict(shape.settings)

    def residuals(u: Array) -> tuple[Array, list[Array]]:
        params, found = by_name(shape.free, bounds.value(u)), []
        for plan, group in zip(shape.plans, shape.layout.rebuild(leaves), strict=True):
            arrays, layout = take_apart(group)

            def condition(arrays: list[Array], plan: Plan = plan, layout: Layout = layout) -> Any:
                data = layout.rebuild(arrays)
                predicted = plan.predict(_updated(data.model, params), data.ts, settings)
                return data.whitening @ (predicted - data.values), predicted

            found.append(jax.vmap(condition)(arrays))
        return jnp.concatenate([r.ravel() for r, _ in found]), [predicted for _, predicted in found]

    def from_start(u: Array) -> Any:
        end = minimise(residuals, u, shape.limit)
        return end, *jax.jvp(bounds.value, (end.u,), (jnp.ones_like(u),))

    return jax.vmap(from_start)(starts)


@functools.cache
def _compiled() -> Any:
    return jax.jit(_descend, static_argnums=0, compiler_options=compiler_options())
