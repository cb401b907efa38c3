"""The outcome of a fit, and its file."""

import dataclasses
import functools
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._data.observations import Observations
from .._data.record import Record
from .._display import Table
from .._files import write_file
from .._likelihood.check import SERIAL, Check
from .._model.formats import descriptions
from .._model.model import Model, built
from .._model.names import unknown
from .._version import VERSION
from .._warn import warn
from .estimates import Estimate, Quantity, linearised, propagated
from .objective import objective_of
from .optimisation.bounds import labels, plain_values
from .optimisation.optimum import Optimum
from .optimisation.uncertainty import Directions
from .profile import Profile, Profiler
from .setup import Setup

FORMAT = 3
MAX_BYTES = 1_000_000_000
DESCRIBED = 100_000  # jumps, up to which a model is saved
REJECTED = 0.01
ITERATIONS = 200  # of the fit at each point of a profile


@dataclasses.dataclass(frozen=True, repr=False)
class Fit(Optimum):
    """Fitted parameters, with their errors and a verdict on the model.

    `covariance` follows `names`. A parameter in `unidentified` has an infinite error. `models`,
    `observations` and `predictions` have one entry for each condition.

    A fit to records has `log_likelihood`, `aic` and `checks`, and no `chi2` or `predictions`. Each
    entry of its `observations` is a list of records, and `p_value` covers all its checks.
    """

    _setup: Setup | None = None

    @property
    def aic(self) -> float:
        """Akaike's criterion, 2 × the free numbers − 2 ln L. The better model has the lower one."""
        return 2 * len(self.covariance) - 2 * self.log_likelihood

    @property
    def of_records(self) -> bool:
        """Whether the data are records, and not moments."""
        return not isinstance(self.observations[0], Observations)

    @property
    def units(self) -> dict[str, str]:
        """The units that the data state, of "time" and of statistics."""
        if self.of_records:
            units = [r.time_unit for data in self.observations for r in data if r.time_unit]
            return {"time": units[0]} if units else {}
        return {name: unit for data in self.observations for name, unit in data.units.items()}

    @property
    def model(self) -> Model:
        """The model at the fitted parameters; with several conditions, the first."""
        if self.models[0] is None:
            raise ValueError("This model could not be saved. Give it again: Fit.load(path, model).")
        return self.models[0]

    @property
    def stderr(self) -> dict[str, Any]:
        return plain_values(self._shapes, np.sqrt(np.diag(self.covariance)))

    @property
    def residuals(self) -> np.ndarray:
        """Observed minus predicted for every row, in units of its error if it has one."""
        if self.of_records:
            raise ValueError("A fit to records has no residuals. See its `checks`, or plot.fit.")
        found = []
        for data, predicted in zip(self.observations, self.predictions, strict=True):
            errors = 1.0 if data.errors is None else np.where(data.errors > 0, data.errors, np.inf)
            found.append((data.values - predicted) / errors)
        return np.concatenate(found)

    def estimate(self, f: Quantity, condition: int = 0) -> Estimate:
        """The `value` and `stderr` of an expression in the parameters, or of a JAX function of the
        model of that `condition`. The error is finite if the data fix the combination."""
        if not isinstance(condition, int) or not 0 <= condition < len(self.models):
            raise ValueError(f"condition is {condition!r}. Give 0 to {len(self.models) - 1}.")
        model = self.models[condition] or self.model
        found = linearised(f, model, self._shapes, self._values)
        if self._directions is None and (found[1] * np.isinf(self.covariance.diagonal())).any():
            warn("This fit was saved without its ridges, so the error may be finite. Fit again.")
        return propagated(*found, self.covariance, self._directions)

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """The values of one of the `names` at which −2 ln L or χ², with all else refitted, rises
        by less than the `level` quantile of χ² with one degree of freedom."""
        if name not in self.names:
            raise unknown("free number", name, self.names)
        if not isinstance(level, float) or not 0 < level < 1:
            raise ValueError(f"level is {level!r}. Give a probability between 0 and 1, as 0.95.")
        x, i, models = self._values, self.names.index(name), [m or self.model for m in self.models]
        if self._setup is None:
            warn("This fit was saved without its bounds, so each value is taken to keep its sign.")
        setup = self._setup or Setup.by_default(x)
        objective = objective_of(models, self.observations, self._shapes, setup)
        # Without errors, the scatter of the data sets the size of χ².
        scatter = not self.of_records and self.observations[0].covariance is None
        if not (unit := self.chi2 / self.dof if scatter and self.dof > 0 else 1.0 - scatter) > 0:
            raise ValueError("The data have neither errors nor scatter, so there is no interval.")
        least = functools.partial(objective.least, limit=ITERATIONS)
        profiler = Profiler(least, setup.bounds, x, i, objective.cost_at(x), unit)
        cost = "−2 ln L" if self.of_records else "χ²"
        return profiler.profile(name, math.sqrt(self.covariance[i, i]), level, cost)

    def _defined(self) -> list[tuple[str, float, float]]:
        """The numbers that the first model defines from free parameters, with their errors."""
        if (model := self.models[0]) is None:
            return []
        terms = {name: model.reader().read(name, name) for name in model.scheme.definitions}
        names = [
            k for k, term in terms.items() if term.reads & self.params.keys() and not term.timing
        ]
        found: list[tuple[str, float, float]] = []
        for name in names:
            linear = linearised(name, model, self._shapes, self._values)
            value, error = propagated(*linear, self.covariance, self._directions)
            found += zip(
                labels(((name, np.shape(value)),)), *map(np.ravel, (value, error)), strict=True
            )
        return found

    def _verdict(self) -> str:
        if self.of_records:
            worst = f"; the {self.checks[0].name} fit worst" * (len(self.checks) > 1)
            return (
                f"ln L = {self.log_likelihood:.3f}, AIC = {self.aic:.3f}. "
                f"Check by time rescaling: {p_text(self.p_value)}{worst}."
            )
        if self.observations[0].covariance is None:
            return "The data have no errors: these come from their scatter, and test nothing."
        return f"χ² = {self.chi2:.4g} on {self.dof} degrees of freedom, p = {self.p_value:.2g}."

    def _table(self) -> Table:
        free = zip(self.names, self._values, np.sqrt(np.diag(self.covariance)), strict=True)
        defined = [(f"{name} (defined)", *rest) for name, *rest in self._defined()]
        rows = [
            (k, x, "unidentified" if e == math.inf else f"{e:.2g}") for k, x, e in (*free, *defined)
        ]
        notes = [self._verdict()]
        if not self.converged:
            notes = ["The fit DID NOT CONVERGE: do not use these values. Try other starts."]
        elif self.p_value < REJECTED:
            notes.append("The data reject this model, so the errors above are too small.")
        for check in self.checks:
            if check.name.startswith(SERIAL) and check.p_value < REJECTED:
                notes.append(f"The noise of {check.name} is correlated: use fewer, or averages.")
        if self._setup and (known := np.array(self.names)[self._setup.priors.weight > 0]).size:
            notes.append(f"With priors on {', '.join(known)}.")
        if self.unidentified:
            notes.append(f"The data do not determine {', '.join(self.unidentified)}.")
        if self.at_bound:
            notes.append(f"At a bound, where errors are one-sided: {', '.join(self.at_bound)}.")
        if self.units:
            listed = ", ".join(f"{name} in {unit}" for name, unit in self.units.items())
            notes.append(f"The values are in the units of the data: {listed}.")
        title = f"Fit({'not ' * (not self.converged)}converged, {self.iterations} iterations)"
        return Table(title, ["parameter", "value", "error"], rows, notes, None)

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write everything as JSON. A model that holds a Python function is left out."""
        content = {"format": "jcount fit", "version": FORMAT, "jcount": VERSION, **vars(self)}
        del content["_setup"], content["_directions"]
        content["setup"], content["directions"] = (
            self._setup and self._setup.plain(),
            self._directions,
        )
        content["stderr"] = self.stderr
        content["models"] = [_describe(model) for model in self.models]
        content["observations"] = [
            [record._to_plain() for record in data] if self.of_records else data._to_plain()
            for data in self.observations
        ]
        content["checks"] = [check._asdict() for check in self.checks]
        write_file(path, json.dumps(_encode(content), allow_nan=False))

    @classmethod
    def load(cls, path: str | os.PathLike[str], model: Model | None = None) -> "Fit":
        """Read a saved fit. `model` stands in for one that could not be saved."""
        try:
            if Path(path).expanduser().stat().st_size > MAX_BYTES:
                raise ValueError(f"it is past the limit of {MAX_BYTES / 1e9:g} GB")
            content = json.loads(Path(path).expanduser().read_bytes(), object_hook=_decode)
            if content["format"] != "jcount fit" or content["version"] > FORMAT:
                raise ValueError(
                    f"its format is {content['format']!r}, version {content['version']}"
                )
            return cls._from(content, model)
        except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
            raise ValueError(
                f"{os.fspath(path)} is not a fit that this jcount reads: {error}"
            ) from None

    @classmethod
    def _from(cls, content: dict[str, Any], model: Model | None) -> "Fit":
        if content["version"] == 1:
            content = {"log_likelihood": math.nan, "checks": []} | content
        found = {f.name: content[f.name] for f in dataclasses.fields(cls) if f.name[0] != "_"}
        if setup := content.get("setup"):
            found["_setup"] = Setup.restore(setup)
        if directions := content.get("directions"):
            shape = -1, len(found["covariance"])
            found["_directions"] = Directions(
                *(np.array(x, float).reshape(shape) for x in directions)
            )
        found["params"] = {
            k: np.array(x) if isinstance(x, list) else x for k, x in found["params"].items()
        }
        spare = model and model.with_params(**found["params"])
        found["models"] = [
            built(descriptions.arguments(m, False)) if m else spare for m in found["models"]
        ]
        found["covariance"] = np.array(found["covariance"], float)
        found["predictions"] = [np.array(values, float) for values in found["predictions"]]
        found["observations"] = [
            list(map(Record._from_plain, x)) if isinstance(x, list) else Observations._from_plain(x)
            for x in found["observations"]
        ]
        found["checks"] = [
            Check(**check | {"fractions": np.array(check["fractions"])})
            for check in found["checks"]
        ]
        return cls(**found)


def p_text(p: float) -> str:
    """A p-value in words. One that has underflowed is small, but not 0."""
    return "p < 1e-300" if p < 1e-300 else f"p = {p:.2g}"


def _describe(model: Model | None) -> object:
    if model is None or model.scheme.network.source.size > DESCRIBED:
        return None
    return descriptions.describe(model.arguments)


def _encode(value: object) -> object:
    """JSON has no inf or NaN, so they become {"float": "inf"}."""
    if isinstance(value, np.ndarray | np.generic):
        finite = value.dtype.kind != "f" or np.isfinite(value).all()
        return value.tolist() if finite else _encode(value.tolist())
    if isinstance(value, dict):
        return {key: _encode(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_encode, value))
    return {"float": str(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _decode(table: dict[str, object]) -> object:
    for word in ("inf", "-inf", "nan"):
        if table == {"float": word}:
            return float(word)
    return table
