"""Cumulant rates: the current, the noise and beyond, in the long-time limit."""

from collections.abc import Sequence
from typing import Any, Unpack

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from .._display import Table
from .._engine.jobs.cancellation import warn_of_lost_variance
from .._engine.jobs.long_time import Limit
from .._engine.launch import launch
from .._engine.options import Settings, read_options, read_order
from .._engine.problem import Problem
from .._engine.report import Report
from .._engine.transforms.primitive import run
from .._model.model import Model
from .arguments import Counter, pose
from .joint import JointCumulants, polarise, read_counters, read_joint_options
from .result import Labelled, Result, density_matrix, method_name, order_name
from .solve import cumulant
from .species.truncation import checked, tell


class LongTime(Result):
    """`cumulant_rates[k]` is the k-th cumulant per unit time. Under a drive the `probabilities`
    are those at t = 0, T, 2T, …"""

    cumulant_rates: Float[Array, " order"]
    probabilities: Float[Array, " state"]
    _method: Array
    _states: Sequence[str | int] = eqx.field(static=True)
    _rho: Array | None = None

    @property
    def rho(self) -> Array:
        """The density matrix of a quantum model."""
        return density_matrix(self._rho)

    @property
    def method(self) -> Any:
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
        return self.noise / self.current

    def _labelled(self) -> Labelled:
        size = self.cumulant_rates.shape[-1]
        variables: dict[str, Any] = {"cumulant_rates": (("order",), self.cumulant_rates)}
        for name in ("current", "noise", "fano")[: (0, 1, 3)[min(size - 1, 2)]]:
            variables[name] = (), getattr(self, name)
        variables["probabilities"] = ("state",), self.probabilities
        return Labelled(variables, {"order": np.arange(size), "state": np.asarray(self._states)})

    def _table(self) -> Table:
        rates = list(enumerate(self.cumulant_rates))[1:]
        rows = [[order_name(k, ("current", "noise")), rate] for k, rate in rates]
        return Table(f"order {len(rows)}, {self.method}", ["cumulant", "per unit time"], rows)


@checked()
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
    if counters is not None:
        if counter is not None:
            raise ValueError("Both counter and counters are given. Keep one.")
        options = read_joint_options(settings)
        job = Limit(read_order(order, options, 1), None, options)
        names, directions = read_counters(model, counters, order)
        rates, report = launch(polarise, job, Problem(model), directions, 0)
        return JointCumulants(report.ok.all(), np.array(np.inf), rates, names)
    options = read_options(settings)
    index, problem = pose(model, counter)
    found, report = launch(_recipe, Limit(read_order(order, options), index, options), problem)
    if order > 1:
        warn_of_lost_variance(report, options)
    tell(p=found["probabilities"])
    return LongTime._of(**found, _method=report.method, _states=model.scheme.labels)


def _recipe(job: Limit, problem: Problem) -> tuple[Any, Report]:
    (rates, p), report = run(job, problem)
    return {"ok": report.ok, "cumulant_rates": rates, **problem.model.scheme.outputs(p)}, report
