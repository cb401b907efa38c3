"""Moments and cumulants of the count at given times."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._arrays import Numbers, Values
from .._display import Table
from .._engine import (
    LOW_ORDER,
    Attempt,
    Cumulants,
    Effort,
    Evolve,
    Outcome,
    Problem,
    Report,
    Settings,
    launch_at,
    read_effort,
    read_order,
    run,
    settle,
)
from .._jax.context import is_traced
from .._model.model import Model
from .._model.variants import from_start
from . import conversions
from .arguments import Counter, Place, ascending, pose, read_model, read_times, statistic
from .factorial import Factorials
from .result import Fields, Labelled, Result, density_matrix, method_name, order_name, over

if TYPE_CHECKING:
    from .._plain.settings import Choices

KINDS = ("cumulants", "moments", "central_moments", "factorial_moments", "factorial_cumulants")


class InTime(Result):
    """Cumulants at some times."""

    ts: Float[Numbers, "*time"]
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
    def method(self) -> str | np.ndarray:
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

    def __getstate__(self) -> dict[str, object]:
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


@statistic
def solve(
    model: Model,
    ts: Values,
    order: int = 2,
    *,
    counter: Counter = None,
    **settings: Unpack[Settings],
) -> Statistics:
    """The statistics of the count from t = 0 to each of the times `ts`, through `order`.

    The cumulants are the derivatives in s of ln Σφ, where φ′ = L(s, t) φ. All orders are integrated
    together, each under error control. `counter` is a name or `{name: coefficient}`.
    `method="diffrax"` runs one `diffrax.diffeqsolve` in place of jcount's own loop.

    >>> stats = jc.solve(jc.examples.pump(), [1.0, 10.0], order=3)
    >>> stats.cumulants.shape, round(float(stats.variance[1]), 4)
    ((2, 4), 5.0425)
    """
    if settings.get("method") != "diffrax":
        return statistics(model, ts, order, counter, read_effort(settings))
    from .._plain.settings import read_choices  # diffrax is a slow import

    choices = read_choices(settings)
    return statistics(model, ts, order, counter, choices.effort, choices)


def statistics(
    model: Model,
    ts: Values,
    order: int,
    counter: Counter,
    effort: Effort,
    choices: "Choices | None" = None,
) -> Statistics:
    """`solve`, for settings that have been read. With `choices` it is solved by diffrax."""
    times = read_times(ts)
    stops, place = ascending(times)
    index, problem = pose(from_start(read_model(model)), counter, ts=stops)
    order = read_order(order, effort)

    def by_engine(attempt: Attempt) -> Outcome[Fields]:
        job, posed = Evolve(order, index, attempt.effort), problem._replace(model=attempt.model)
        cumulants, fields = attempt.add(*launch_at(_recipe, job, posed, place))
        return Outcome(fields, stops[-1], Cumulants.of(cumulants), tallied=True)

    def by_diffrax(attempt: Attempt) -> Outcome[Fields]:
        from .._plain.route import evolve

        assert choices is not None
        model, now = attempt.model, choices._replace(effort=attempt.effort)
        given = model, model.direction(counter), stops, order, now
        K, psi = attempt.add(*evolve(*given))
        cumulants = K[:, : order + 1].at[:, 0].multiply(0)  # ln F is 0, but for its rounding
        fields: Fields = dict(model.scheme.outputs(model.scheme.basis.clip(psi)[place]))
        if order > LOW_ORDER:
            (in_lambda, _), second = evolve(*given, factorial=True)
            converted = conversions.factorial_cumulants(cumulants)
            factorial = jnp.where(second.ok, in_lambda.at[:, 0].multiply(0), converted)[place]
            fields["_factorials"] = factorial, conversions.exponentiate(factorial)
        return Outcome(fields, stops[-1], Cumulants.of(cumulants[place]))

    fields, cumulants, ok, report = settle(by_diffrax if choices else by_engine, model, effort)
    again = Effort(dtype=effort.dtype, max_step=effort.max_step) if choices else effort
    fields.setdefault("_factorials", (Factorials.of(Evolve(order, index, again), problem),) * 2)
    fields |= {"ts": times, "cumulants": cumulants, "_states": model.scheme.labels}
    return Statistics._of(**fields, ok=ok, steps=report.steps, _method=report.method)


def _recipe(job: Evolve, problem: Problem, place: Place) -> tuple[tuple[Array, Fields], Report]:
    (cumulants, psi), report = run(job, problem)
    return (cumulants[place], dict(problem.model.scheme.outputs(psi[place, 0]))), report
