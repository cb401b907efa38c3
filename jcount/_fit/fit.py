"""Parameters from data: the arguments of a fit, and the choice among its starts."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from .. import _interrupt
from .._data.observations import Observations
from .._data.record import Record
from .._engine import Settings, read_effort
from .._likelihood.likelihood import as_records
from .._model.model import Model
from .._statistics.arguments import Counter, read_model, statistic
from .objective import Objective, objective_of
from .optimisation.bounds import Bounds, read_free
from .optimisation.exploring import Ended, along_ridges, off_the_bounds, scaled
from .prediction import guard_limits, is_curve, predict
from .result import Fit
from .setup import Priors, Setup

SPREAD = np.log(10)  # of the further starts
PLAUSIBLE = 1e-3  # the p-value above which a fit is believed without other starts
AGREEING = 3  # starts that must end alike before a poor fit is believed
PATIENCE = 5.0  # seconds, after which a fit shows its progress

Data = Observations | Record | Sequence[Record]


@statistic
def fit(
    model: Model | Sequence[Model],
    observations: Data | Sequence[Data],
    free: Sequence[str] | Mapping[str, Any],
    *,
    conditions: Sequence[Mapping[str, Any]] | None = None,
    priors: Mapping[str, tuple[ArrayLike, ArrayLike]] | None = None,
    starts: int | None = None,
    seed: int = 0,
    max_iterations: int = 200,
    counter: Counter = None,
    progress: bool | None = None,
    **settings: Unpack[Settings],
) -> Fit:
    """The values of the `free` parameters that best explain the data: by least squares for
    `Observations`, and by maximum likelihood for a `Record` or a list of independent ones.

    `free` is a list of names, each of which keeps its sign, or `{name: (low, high)}`. For several
    conditions give a list of data, with the parameter values of each in `conditions`, or with a
    list of models. `starts` fits begin from the model's values and from random ones within a
    factor of 10. By default there is one, and more only if it ends badly. A long fit shows its
    progress, unless `progress` is False. `priors={name: (mean, sd)}` adds independent Gaussian
    knowledge of free parameters.

    >>> errors = {"current": 0.01, "fano": 0.01}
    >>> data = jc.Observations.from_rates({"current": 0.75, "fano": 0.625}, errors)
    >>> found = jc.fit(jc.examples.single_level(0.5, 5.0), data, ["k_in", "k_out"])
    >>> [round(value, 6) for value in found.params.values()]
    [1.0, 3.0]
    """
    if (effort := read_effort(settings)).dtype != "float64":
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
    setup = Setup(bounds, Priors.read(priors, shapes), counter, settings)
    cost = (objective := objective_of(models, data, shapes, setup)).cost_at
    start, bounds = scaled(cost, start, bounds)
    first, random = bounds.coordinate(start), np.random.default_rng(seed)

    def elsewhere(count: int, widen: float = 1) -> np.ndarray:
        return first + widen * random.uniform(-SPREAD, SPREAD, (count, first.size))

    with _Progress(progress) as tick:

        def descend(bounds: Bounds, us: np.ndarray) -> list[Ended]:
            return objective.descend(bounds, us, int(max_iterations), tick)

        found = descend(bounds, np.vstack([first, elsewhere((starts or 1) - 1)]))
        freed = (
            off_the_bounds(cost, _best(objective, found, start)[0].fit, bounds) if found else None
        )
        if freed is not None:
            found += descend(bounds, bounds.coordinate(freed)[None])
        for retry in range(objective.retries * (starts is None and bool(found))):
            if _convincing(_best(objective, found, start)):
                break
            found += descend(bounds, elsewhere(1, min(1 + retry / 4, 2)))
        if not found:
            objective.explain()
        best = along_ridges(
            _best(objective, found, start)[0],
            bounds,
            lambda bounds, u: next(iter(descend(bounds, u[None])), None),
            lambda fit: objective.cost(fit)[0],
        )
    for fitted, observed in zip(map(read_model, best.models), data, strict=True):
        guard_limits(fitted, observed, effort)
        if is_curve(observed):  # a direct call of its statistics gives their warnings
            predict(fitted, observed)
    return Fit(**vars(best), _setup=setup._replace(bounds=bounds))


def _conditions(model: Any, observations: Any, conditions: Any) -> tuple[list[Model], list[Any]]:
    """A model for each condition, with its observations or its list of records."""
    several = isinstance(model, list | tuple)
    data = list(observations) if isinstance(observations, list | tuple) else [observations]
    if as_records(data) and conditions is None and not several:
        data = [data]
    models = list(model) if several else [model] * len(data)
    given = [{}] * len(data) if conditions is None else conditions
    if not data or isinstance(given, Mapping) or not len(models) == len(data) == len(given):
        raise ValueError(
            f"There are {len(data)} sets of observations. Give one model or condition for each."
        )
    if all(map(as_records, data)):
        data = list(map(as_records, data))
    elif not all(isinstance(d, Observations) for d in data):
        raise ValueError(
            f"The observations are {observations!r:.80}. Give either jc.Observations or jc.Record."
        )
    else:
        for name in {name for d in data for name in d.units} - {"time"}:
            if len(units := {d.units[name] for d in data if name in d.units}) > 1:
                raise ValueError(f"The observations give {name} in {units}. Convert to one unit.")
    return [read_model(m).with_params(**c) for m, c in zip(models, given, strict=True)], data


def _convincing(equals: list[Ended]) -> bool:
    """A poor fit is believed once other starts agree. One on a plateau is not: many end there."""
    best = equals[0].fit
    good = best.chi2 < 1e-10 or best.p_value > PLAUSIBLE
    inside = not best.unidentified and not best.at_bound
    return best.converged and ((good and inside) or ((good or inside) and len(equals) >= AGREEING))


def _best(objective: Objective, found: list[Ended], start: np.ndarray) -> list[Ended]:
    """The fits that are equally good, such as two that swap states, nearest the start first."""

    def distance(end: Ended) -> tuple[bool, float]:
        values = end.fit._values
        apart = abs(values - start) / (abs(values) + abs(start) + 1e-300)
        return not end.fit.converged, float(apart.sum())

    limit = sum(min(objective.cost(end.fit) for end in found))
    return sorted((end for end in found if objective.cost(end.fit)[0] <= limit), key=distance)


class _Progress:
    """Counts iterations on a bar, which appears only once the work has proved long."""

    def __init__(self, shown: bool | None) -> None:
        self.patience = PATIENCE if shown is None else 0 if shown else np.inf
        self.began, self.hidden = np.inf, shown is False
        self.count, self.bar = 0, None

    def __enter__(self) -> "_Progress":
        self.token = _interrupt.shown.set(not self.hidden)
        return self

    def __call__(self, iterations: int, note: str = "") -> None:
        # The wait is counted from the first iteration, so that compilation alone shows no bar.
        self.began = min(self.began, time.monotonic())
        if self.bar is None and time.monotonic() - self.began >= self.patience:
            from tqdm import tqdm

            self.bar = tqdm(desc="fit", initial=self.count, unit=" iterations", leave=False)
        self.count += iterations
        if self.bar is not None:
            self.bar.set_postfix_str(note, refresh=False)
            self.bar.update(iterations)

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        _interrupt.shown.reset(self.token)
        _interrupt.shorten(error)
        if self.bar is not None:
            self.bar.close()
