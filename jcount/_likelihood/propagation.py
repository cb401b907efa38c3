"""How a model moves between two observations: by exponentials if its rates are constant, and by
the engine if they are driven."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Numbers, Real
from .._engine import Effort, Evolve, Job, Problem, Report, Start, Status, check, launch, run, vouch
from .._model.model import Model
from .._model.variants import from_start, marked
from .exponential import exponentials
from .matrices import Scaled

T = TypeVar("T")

DENSE = 64  # states, up to which exponentials give a distribution faster than the engine does
UNSEEN = -800.0  # a counting field at which e^s is exactly 0, so that only paths with no count stay
RESOLVED = 1e4  # times `atol`: the smallest probability of which the engine gives some digits


class Context(eqx.Module):
    """A model, and how to integrate it. Unless it is `strict`, a probability that is too small
    for the engine is raised to the least that it resolves, so that a fit can start anywhere."""

    model: Model = eqx.field(converter=from_start)
    effort: Effort = eqx.field(static=True)
    strict: bool = eqx.field(static=True, default=True)

    def with_params(self, params: Mapping[str, Array]) -> "Context":
        model = self.model.changed(params={**self.model.params, **params})
        return Context(model, self.effort, self.strict)

    @property
    def driven(self) -> bool:
        return bool(self.model.scheme.network.rates.timing)

    def rates(self, t: Real = 0.0, factor: Real = 1.0) -> Array:
        """[from, to]: the rates at `t`, each jump's times its `factor`. A quantum model's are
        between the basis' `starts`, whose shares sum to 1 as probabilities do, but have signs."""
        scheme, scope = self.model.scheme, self.model.scope
        network, basis = scheme.network, scheme.basis
        channels = network.rates(jnp.asarray(t, float), scope)[:, None]
        good = scheme.allows_rates(channels, 0 * channels).all()
        check(self.model, Report.blank(channels[0, 0]).fail(~good, Status.BAD_RATE, t))
        rates = network.rate.of(channels[:, 0]) * factor * jnp.where(good, 1, np.nan)
        matrix = jnp.zeros((basis.size,) * 2).at[network.source, network.target].add(rates)
        return basis.shares(basis.starts @ matrix, 1) if scheme.is_quantum else matrix

    def solved(self, recipe: Callable[..., tuple[T, Report]], job: Job, *given: Any) -> T:
        """One launch. It is part of a compiled likelihood, so it cannot be tried again."""
        values, report = launch(recipe, job, *given)
        check(self.model, report)
        return values

    def free(self, start: Array, span: Array) -> Scaled:
        """The propagators over the intervals from `start` for `span`."""
        if self.driven:
            return self.integrated(marked(self.model), start, span)
        rates = self.rates()[..., None]
        return exponentials(rates, jnp.zeros(rates.shape[1:]), jnp.zeros(len(span), int), span)

    def integrated(
        self,
        model: Model,
        start: Array,
        span: Array,
        states: Numbers | None = None,
        field: Array | None = None,
    ) -> Scaled:
        """The propagators [row, state, k] of `model`, a variant of this one, from the
        `states[row, k]` and at the counting `field[k]`."""
        if states is None:
            states = np.arange(len(model.scheme.states))[:, None]
        states = jnp.broadcast_to(states, (len(states), len(span)))
        job = Evolve(0, 0, self.effort)
        K, p = self.solved(_from_states, job, Problem(model), start, span, states, field)
        log, p = jax.lax.stop_gradient(K).max(0), model.scheme.basis.shares(p, 2)
        return Scaled(jnp.moveaxis(p * jnp.exp(K - log)[..., None], 2, 1), log)

    def resolved(self, found: Scaled) -> Scaled:
        """Probabilities from the engine, none of which may be lost in its absolute error."""
        least = RESOLVED * (self.effort.atol or 0)
        if not self.strict:
            return found._replace(matrix=found.matrix + least)
        size = abs(found.matrix).max((0, 1))
        message = (
            f"The model gives some entry a probability below {least:g}, too small to integrate. "
            "Check the parameters and the unit of time, or lower `atol`."
        )
        return vouch(found, ((size == 0) | (size >= least)).all(), message)

    def start(self) -> Array:
        """The distribution at t = 0."""
        p = self.solved(run, Start(0, 0, self.effort), Problem(marked(self.model)))[0]
        return self.model.scheme.basis.shares(p)

    @property
    def integrates(self) -> bool:
        """Whether distributions at later times come from the engine."""
        scheme = self.model.scheme
        return self.driven or (scheme.start == "given" and len(scheme.states) > DENSE)

    def distributions(self, times: Numbers | None) -> Scaled:
        """[1, state, k]: the distributions at ascending `times`, or with None at t = 0."""
        if times is None:
            return Scaled(self.start()[None, :, None], jnp.zeros(1))
        if self.integrates:
            job = Evolve(0, 0, self.effort)
            _, p = self.solved(run, job, Problem(marked(self.model), times))
            return Scaled(
                jnp.moveaxis(self.model.scheme.basis.shares(p, 2), 0, 2), jnp.zeros(len(times))
            )
        found = self.free(*[jnp.asarray(times)] * 2)
        return found._replace(matrix=jnp.tensordot(self.start(), found.matrix, 1)[None])


def _from_states(
    job: Evolve, problem: Problem, start: Array, span: Array, states: Array, field: Array | None
) -> tuple[tuple[Array, Array], Report]:
    basis = problem.model.scheme.basis

    def one(
        start: Array, span: Array, state: Array, field: Array | None
    ) -> tuple[tuple[Array, Array], Report]:
        initial, tilt = basis.start(state), None if field is None else (field,)
        (K, p), report = run(
            job, problem._replace(ts=span[None], start=start, initial=initial, tilt=tilt)
        )
        return (K[0, 0], p[0, 0]), report

    return jax.vmap(jax.vmap(one), (None, None, 0, None))(start, span, states, field)
