"""Cumulant rates: the current, the noise and beyond, in the long-time limit."""

from collections.abc import Sequence
from typing import Any, Unpack

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from .._display import Table
from .._engine import (
    Attempt,
    Cumulants,
    Effort,
    Limit,
    Outcome,
    Problem,
    Ratios,
    Report,
    Settings,
    read_effort,
    read_order,
    run,
    settle,
)
from .._model.model import Model
from .arguments import Counter, pose, statistic
from .joint import joint
from .result import Fields, Labelled, Result, density_matrix, method_name, order_name
from .solve import cumulant


class LongTime(Result):
    """`cumulant_rates[k]` is the k-th cumulant per unit time. Under a drive the `probabilities`
    are those at t = 0, T, 2T, …"""

    cumulant_rates: Float[Array, " order"]
    probabilities: Float[Array, " state"]
    _method: Array
    _states: Sequence[str | int] = eqx.field(static=True)
    _rho: Array | None = None
    _scaled: Array | None = None  # the rates over a common factor, if they may have underflowed

    @property
    def rho(self) -> Array:
        """The density matrix of a quantum model."""
        return density_matrix(self._rho)

    @property
    def method(self) -> str | np.ndarray:
        """The methods that ran, such as "elimination"."""
        return method_name(self._method)

    @property
    def current(self) -> Float[Array, ""]:
        return cumulant(self.cumulant_rates, 1)

    @property
    def noise(self) -> Float[Array, ""]:
        """Variance per unit time. It has no factor of 2."""
        return cumulant(self.cumulant_rates, 2)

    @property
    def fano(self) -> Float[Array, ""]:
        """Noise ÷ current."""
        rates = self.cumulant_rates if self._scaled is None else self._scaled
        return cumulant(rates, 2) / cumulant(rates, 1)

    def _labelled(self) -> Labelled:
        size = self.cumulant_rates.shape[-1]
        variables: Fields = {"cumulant_rates": (("order",), self.cumulant_rates)}
        for name in ("current", "noise", "fano")[: (0, 1, 3)[min(size - 1, 2)]]:
            variables[name] = (), getattr(self, name)
        variables["probabilities"] = ("state",), self.probabilities
        return Labelled(variables, {"order": np.arange(size), "state": np.asarray(self._states)})

    def _table(self) -> Table:
        rates = list(enumerate(self.cumulant_rates))[1:]
        rows = [[order_name(k, ("current", "noise")), rate] for k, rate in rates]
        return Table(f"order {len(rows)}, {self.method}", ["cumulant", "per unit time"], rows)


@statistic
def long_time(
    model: Model,
    order: int = 2,
    *,
    counter: Counter = None,
    counters: Sequence[Counter] | None = None,
    **settings: Unpack[Settings],
) -> Any:
    """The cumulants per unit time as t → ∞, for constant or periodic rates, as a `LongTime`.

    With a list of `counters` it gives their `JointCumulants` per unit time, and so their
    `.covariance`.

    >>> rates = jc.long_time(jc.examples.single_level(k_in=1.0, k_out=1.0))
    >>> round(float(rates.current), 9), round(float(rates.fano), 9)
    (0.5, 0.5)
    """
    if counters is None:
        return rates(model, order, counter, read_effort(settings))
    if counter is not None:
        raise ValueError("Both counter and counters are given. Keep one.")
    return joint(model, None, order, counters, read_effort(settings))


def rates(model: Model, order: int, counter: Counter, effort: Effort) -> LongTime:
    """`long_time` for one counter, and settings that have been read."""
    (index, problem), order = pose(model, counter), read_order(order, effort)

    def in_the_limit(attempt: Attempt) -> Outcome[Fields]:
        job = (Ratios if order > 1 else Limit)(order, index, attempt.effort)
        found, fields = attempt.launch(_recipe, job, problem._replace(model=attempt.model))
        return Outcome(fields, cumulants=Cumulants.of(found), steady=fields["probabilities"])

    fields, found, ok, report = settle(in_the_limit, model, effort, endless=True)
    fields |= {"cumulant_rates": found, "_states": model.scheme.labels}
    return LongTime._of(**fields, ok=ok, _method=report.method)


def _recipe(job: Limit, problem: Problem) -> tuple[tuple[Array, Fields], Report]:
    (found, p, *scaled), report = run(job, problem)
    fields = {**problem.model.scheme.outputs(p), "_scaled": scaled[0] if scaled else None}
    return (found, fields), report
