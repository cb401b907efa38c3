"""Moments and cumulants of the count at given times."""

from collections.abc import Sequence
from typing import Any, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._display import Table
from .._engine.jobs.cancellation import warn_of_lost_variance
from .._engine.jobs.evolve import Evolve
from .._engine.launch import launch_at
from .._engine.options import Options, Settings, read_options, read_order
from .._engine.problem import Problem
from .._engine.report import Report
from .._engine.transforms.primitive import run
from .._model.model import Model
from . import conversions
from .arguments import Counter, ascending, is_traced, pose, read_times
from .dark_states import warn_of_dark_states
from .factorial import LOW_ORDER, Factorials
from .result import Labelled, Result, density_matrix, method_name, order_name, over
from .species.truncation import checked

KINDS = ("cumulants", "moments", "central_moments", "factorial_moments", "factorial_cumulants")


class InTime(Result):
    """Cumulants at some times."""

    ts: Float[Array, "*time"]
    cumulants: Float[Array, "*time order"]

    @property
    def mean(self) -> Float[Array, "*time"]:
        return cumulant(self.cumulants, 1)

    @property
    def variance(self) -> Float[Array, "*time"]:
        return cumulant(self.cumulants, 2)


class Statistics(InTime):
    """The statistics of a count. On an order axis, index k is order k."""

    probabilities: Float[Array, "*time state"]
    steps: Array
    _rho: Array | None
    _method: Array
    _factorials: tuple[Array | Factorials, Array | Factorials]  # the cumulants, and the moments
    _states: Sequence[str | int] = eqx.field(static=True)

    @property
    def order(self) -> int:
        """The highest order."""
        return self.cumulants.shape[-1] - 1

    @property
    def states(self) -> Sequence[str | int]:
        """The states, in the order of `probabilities`."""
        return tuple(self._states) if isinstance(self._states, range) else self._states

    @property
    def rho(self) -> Array:
        """The density matrices [time, level, level] of a quantum model."""
        return density_matrix(self._rho)

    @property
    def method(self) -> Any:
        """The methods that ran, such as "explicit+periodic"."""
        return method_name(self._method)

    @property
    def fano(self) -> Float[Array, "*time"]:
        """Variance ÷ mean."""
        return self.variance / self.mean

    @property
    def moments(self) -> Float[Array, "*time order"]:
        """⟨Nᵏ⟩."""
        return conversions.exponentiate(self.cumulants)

    @property
    def central_moments(self) -> Float[Array, "*time order"]:
        """⟨(N − ⟨N⟩)ᵏ⟩."""
        return conversions.central_moments(self.cumulants)

    @property
    def factorial_cumulants(self) -> Float[Array, "*time order"]:
        """The derivatives of ln F in λ at 1."""
        return self._factorial(moments=False)

    @property
    def factorial_moments(self) -> Float[Array, "*time order"]:
        """⟨N (N − 1) … (N − k + 1)⟩."""
        return self._factorial(moments=True)

    def _factorial(self, moments: bool) -> Array:
        found, kept = self._factorials[moments], vars(self).setdefault("_kept", {})
        if isinstance(found, Factorials):
            if moments in kept:
                return kept[moments]
            found = found(self.ts, self.cumulants, moments, self.ok.ndim)
            if not is_traced(found):
                kept[moments] = found
        return found

    def __getstate__(self) -> dict[str, Any]:
        """With values in place of the model, which may hold a function that cannot be pickled."""
        return vars(self) | {"_factorials": (self.factorial_cumulants, self.factorial_moments)}

    def _labelled(self) -> Labelled:
        time = over("t", self.ts)
        variables = {kind: ((*time, "order"), getattr(self, kind)) for kind in KINDS}
        for name in ("mean", "variance", "fano")[: (0, 1, 3)[min(self.order, 2)]]:
            variables[name] = time, getattr(self, name)
        variables["probabilities"] = (*time, "state"), self.probabilities
        orders = np.arange(self.order + 1)
        return Labelled(
            variables, {"t": self.ts, "order": orders, "state": np.asarray(self._states)}
        )

    def _table(self) -> Table:
        shown = range(1, min(self.order, 6) + 1)
        rows = np.column_stack([np.ravel(self.ts), np.atleast_2d(self.cumulants)[:, shown]])
        return Table(
            f"order {self.order}, {self.method}", ["t", *map(order_name, shown)], list(rows)
        )


def cumulant(cumulants: Array, order: int) -> Array:
    """One order, which must be there: JAX would quietly give the last."""
    if order >= cumulants.shape[-1]:
        raise ValueError(
            f"This result stops at order {cumulants.shape[-1] - 1}. Ask for order={order}."
        )
    return cumulants[..., order]


@checked("ts")
def solve(
    model: Model, ts: Any, order: int = 2, *, counter: Counter = None, **settings: Unpack[Settings]
) -> Statistics:
    """The statistics of the count from t = 0 to each of the times `ts`, through `order`.

    The cumulants are the derivatives in s of ln Σφ, where φ′ = L(s, t) φ. All orders are integrated
    together, each under error control. `counter` is a name or `{name: coefficient}`.
    `method="diffrax"` runs one `diffrax.diffeqsolve` in place of jcount's own loop.

    >>> stats = jc.solve(jc.examples.pump(), [1.0, 10.0], order=3)
    >>> stats.cumulants.shape, round(float(stats.variance[1]), 4)
    ((2, 4), 5.0425)
    """
    times = read_times(ts)
    stops, place = ascending(times)
    index, problem = pose(model, counter, ts=stops)
    if settings.get("method") == "diffrax":
        from .._plain.settings import read_choices  # diffrax is a slow import

        choices = read_choices(settings)
        options = Options(dtype=choices.options.dtype, max_step=choices.options.max_step)
        job = Evolve(read_order(order, options), index, options)
        fields, report = _by_diffrax(model, counter, stops, place, job.order, choices)
    else:
        options = read_options(settings)
        job = Evolve(read_order(order, options), index, options)
        fields, report = launch_at(_recipe, job, problem, place)
    if job.order > 1:
        warn_of_lost_variance(report, options)
        warn_of_dark_states(problem.model, fields["cumulants"], options)
    fields.setdefault("_factorials", (Factorials.of(job, problem),) * 2)
    labels = {"ts": times, "_states": model.scheme.labels}
    return Statistics._of(**fields, **labels, steps=report.steps, _method=report.method)


def _recipe(job: Evolve, problem: Problem, place: Any) -> tuple[Any, Report]:
    (cumulants, psi), report = run(job, problem)
    state = problem.model.scheme.outputs(psi[place, 0])
    return {"ok": report.ok, "cumulants": cumulants[place], **state}, report


def _by_diffrax(
    model: Model, counter: Counter, ts: Any, place: Any, order: int, choices: Any
) -> tuple[Any, Report]:
    from .._plain.route import evolve

    direction = model.direction(counter)
    K, psi, report = evolve(model, direction, ts, order, choices)
    cumulants = K[:, : order + 1].at[:, 0].multiply(0)  # ln F is 0, and only its rounding is not
    fields: Any = {
        "cumulants": cumulants[place],
        **model.scheme.outputs(model.scheme.basis.clip(psi)[place]),
    }
    if order > LOW_ORDER:
        in_lambda, _, second = evolve(model, direction, ts, order, choices, factorial=True)
        converted = conversions.factorial_cumulants(cumulants)
        factorial = jnp.where(second.ok, in_lambda.at[:, 0].multiply(0), converted)[place]
        fields["_factorials"] = factorial, conversions.exponentiate(factorial)
    return {"ok": report.ok, **fields}, report
