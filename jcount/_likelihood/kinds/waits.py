"""Independent waits for the first count: M is one number, the density of the wait over the
probability of the window within which waits were kept."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._data.record import Record
from ..._engine import Evolve, Problem, Start, run, vouch
from ..._model.model import Model
from ..._model.variants import CountResolved, count_resolved, marked
from ..._statistics.arguments import Counter
from ..._statistics.waiting.jumps import arrival
from ..._statistics.waiting.passage import fixed_weights
from ..exponential import exponentials
from ..matrices import Scaled, rescaled, take
from ..propagation import Context
from ..steps import Steps
from .measurement import Arranged, Measurement, Rescaled, dense_size, joined, padded

DENSITY, SHORTER = 0, 1
# Times the longest wait: two ends that stand for an endless window, and must agree. Driven rates
# are followed step by step.
HORIZONS = {False: (2.0**30, 2.0**34), True: (16.0, 64.0)}
SETTLED = 1e-8  # the part of the window's probability that may lie between those

Shared = tuple[Array, Array, Array, Array]  # the window's probability, the survival before it, …


class Waits(Measurement):
    """A step's `level` asks for the DENSITY of its span, or for any SHORTER wait. For driven rates
    its `mark` is the place of the span in `times`. The `window` has its start and two ends."""

    window: np.ndarray
    times: np.ndarray | None
    counted: tuple[bool, ...] = eqx.field(static=True)  # of each jump
    states: int = eqx.field(static=True)

    @classmethod
    def arrange(cls, model: Model, records: Sequence[Record], counter: Counter) -> Arranged:
        counted = tuple((fixed_weights(model, counter) != 0).tolist())
        waits, (shortest, longest) = np.concatenate([r.times for r in records]), records[0].window
        driven = bool(model.scheme.network.rates.timing)
        ends = (
            np.multiply(HORIZONS[driven], waits.max() or 1) if longest == np.inf else [longest] * 2
        )
        times, mark = np.unique(waits, return_inverse=True)
        zero = np.zeros(len(waits), np.int32)
        steps = Steps(0 * waits, waits, zero + DENSITY, zero + mark * driven, zero)
        given = np.append([shortest], ends), padded(times) if driven else None
        return Arranged(
            cls(1, *given, counted, dense_size(model)), steps, joined(records)[0], waits
        )

    @property
    def floats(self) -> int:
        return self.states**2

    def prepare(self, context: Context) -> Shared:
        """The last two parts are the start and the rates, with the goal as their last state. For
        driven rates they are the density and the survival at the `times`."""
        model = count_resolved(context.model, np.array(self.counted), 1, 0)
        sizes, before, *rest = (self._driven if context.driven else self._constant)(context, model)
        message = (
            "The model gives the window no probability, or has waits far longer than any in the "
            "record. Check the parameters and the unit of time, or give `longest`."
        )
        size = vouch(
            sizes[1], (sizes[1] > 0) & (sizes[1] - sizes[0] <= SETTLED * sizes[1]), message
        )
        return size, before, rest[0], rest[1]

    def _constant(self, context: Context, model: Model) -> Shared:
        rates, start = Context(model, context.effort).rates()[1:, 1:], context.start()
        spans = jnp.append(self.window[0], self.window[1:] - self.window[0])
        matrix, log = exponentials(
            rates[..., None], jnp.zeros((len(rates), 1)), jnp.zeros(3, int), spans
        )
        moved = (matrix * jnp.exp(log))[:-1]
        waiting = start @ moved[:, :-1, 0]
        return waiting @ moved[:, -1, 1:], waiting.sum(), start, rates

    def _driven(self, context: Context, model: Model) -> Shared:
        assert isinstance(model.scheme, CountResolved) and self.times is not None
        (p,) = context.solved(run, Start(0, 0, context.effort), Problem(marked(context.model)))
        ts = jnp.concatenate([self.window[:1], self.times, self.window[1:]])
        problem = Problem(model, ts, initial=model.scheme.at_zero(p))
        psi = context.solved(run, Evolve(0, 0, context.effort), problem)[1][:, 0]
        density, survival = jax.vmap(arrival, (None, 0, 0))(model, ts, psi).T
        # Of the two ways to the window's probability, that with the smaller terms cancels less.
        early, late = psi[-2:, -1] - psi[0, -1], survival[0] - survival[-2:]
        return jnp.where(survival[0] > 0.5, early, late), survival[0], density[1:], survival[1:]

    def operators(self, context: Context, shared: Shared, steps: Steps) -> Scaled:
        size, before, first, second = shared
        if context.driven:
            density, survival, log = (
                take(first, steps.mark),
                take(second, steps.mark),
                jnp.zeros(()),
            )
        else:
            inner, loss = second[:-1, :-1, None], second[:-1, -1:]
            matrix, log = exponentials(inner, loss, steps.mark, steps.span)
            waiting = jnp.tensordot(first, matrix, 1)
            density, survival = loss[:, 0] @ waiting, waiting.sum(0) * jnp.exp(log)
        shorter = steps.level == SHORTER
        found = jnp.where(shorter, jnp.maximum(before - survival, 0), density)
        return rescaled(found[None, None] / size, jnp.where(shorter, 0, log))

    def alternatives(self, steps: Steps) -> Steps:
        return steps._replace(level=np.full_like(steps.level, SHORTER))

    def rescale(self, steps: Steps, seen: np.ndarray, other: np.ndarray, u: np.ndarray) -> Rescaled:
        return Rescaled(other, 0 * steps.level, ["waits"])
