"""The stiff stepper: implicit Euler steps, extrapolated to order 8.

Every substep is exact in the fast rates, however they vary, so the order does not fall as they
grow. It costs one n × n factorisation, for all orders of the series.
"""

from collections.abc import Sequence
from fractions import Fraction
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..equation import series
from ..equation.generator import Generator, Instant, State
from ..lanes import at_index, select
from ..linalg.orders import solve_orders
from ..linalg.solvers import resolvent
from .stepper import Step, Stepper

# Bulirsch's numbers of substeps. 1, 2, …, 8 would magnify rounding thirty times as much.
DIVISIONS = (1, 2, 3, 4, 6, 8, 12, 16)


def _limit_weights(divisions: Sequence[int]) -> np.ndarray:
    """Of the results for these divisions, in the value that they approach."""
    weights = [prod(Fraction(n, n - m) for m in divisions if m != n) for n in divisions]
    return np.array(weights, float)


_BEST = _limit_weights(DIVISIONS)
_ERROR = _BEST - np.append(0, _limit_weights(DIVISIONS[1:]))
_RUN, _SUBSTEP = np.array([(j, i + 1) for j, n in enumerate(DIVISIONS) for i in range(n)]).T
_COUNT = np.array(DIVISIONS)[_RUN]
_LAST = _SUBSTEP == _COUNT
# The divisions are independent, so an accelerator takes these groups side by side. The last is
# filled up with repeats that have no weight.
GROUPS = (16,), (12, 4), (8, 6, 2), (3, 1) + (1,) * 12
_GROUPED = np.array([np.hstack([np.flatnonzero(_COUNT == n) for n in group]) for group in GROUPS])
_WEIGHED = np.isin(np.arange(_GROUPED.size), np.unique(_GROUPED, return_index=True)[1])


def euler(generator: Generator, now: Instant, h: Array, y: State) -> State:
    """One implicit Euler step."""
    drift = generator.drift(now, y.psi[0]) if generator.tilted else jnp.zeros_like(h)
    invert = resolvent(generator, now, h, drift)

    def solve(k: Array, source: Array, p: Array) -> Array:
        x = invert(y.psi[k] + h * source, y.psi[k])
        # A long step adds up large terms that cancel. Their rounding must not reach the next order.
        return x if generator.tilted else x - p * jnp.where(k > 0, generator.trace(x), 0)

    rho = series.constant(drift, generator.length)
    rho, psi = solve_orders(generator, now, rho, y.psi, solve, 0)
    y = State(y.K + h * rho, psi)
    if not generator.tilted or generator.complex:
        return y
    # The trace of the step's equation gives tr ψ − 1 without rounding, which a small K needs.
    excess = h * (generator.drift(now, psi[0]) - drift) * generator.trace(psi[0])
    return generator.normalise(y, excess)


class ExtrapolatedEuler(Stepper):
    """Aitken and Neville's extrapolation of `euler` to substeps of length 0.

    If ψ jumps by δ within one substep, as in the burst after a switch, every division makes the
    same error of about δ², and their differences show nothing. The squared changes of the substeps
    are therefore summed and extrapolated too. That limit is 0 for a smooth ψ, and δ² for a burst.
    """

    nodes = np.append(0, _SUBSTEP / _COUNT)
    rounding = float(abs(_BEST).sum())

    def advance(self, step: Step, now: Instant, y0: State) -> tuple[State, State, None]:
        h, mode = step.h, step.generator.lanes.mode
        table = np.stack([1 / _COUNT, _BEST[_RUN] * _LAST, _ERROR[_RUN] * _LAST, _BEST[_RUN]], 1)
        start = y0.reset_count()
        scale = lax.stop_gradient(1 / (1 + abs(y0.psi).max(1, keepdims=True)))

        def substep(carry: tuple[State, State, State], row: tuple) -> tuple[tuple, None]:
            (old, best, error), ((part, weight, error_weight, run_weight), last, now) = carry, row
            y = euler(step.generator, now, h * part, old)
            change = jax.tree.map(jnp.subtract, y, start)
            best = jax.tree.map(lambda total, x: total + weight * x, best, change)
            error = jax.tree.map(lambda total, x: total + error_weight * x, error, change)
            burst = run_weight * scale * (y.psi - old.psi) ** 2
            return (select(last, start, y), best, State(error.K, error.psi + burst)), None

        def sums(rows: tuple) -> tuple[State, State]:
            zero = jax.tree.map(jnp.zeros_like, y0)
            return lax.scan(substep, (start, zero, zero), rows)[0][1:]

        if mode.accelerator and step.generator.tables.band is not None:
            table = table[_GROUPED]
            table[..., 1:] *= _WEIGHED.reshape(*_GROUPED.shape, 1)
            rows = table.astype(h.dtype), _LAST[_GROUPED], at_index(now, 1 + _GROUPED)
            found = lax.map(sums, rows) if mode.scalars else jax.vmap(sums)(rows)
            best, error = jax.tree.map(lambda x: x.sum(0), found)
        else:
            best, error = sums((table.astype(h.dtype), _LAST, at_index(now, slice(1, None))))
        return jax.tree.map(jnp.add, y0, best), error, None

    def unseen(self, rates: Array) -> Array:
        """How far the rates at a step's start are from what its substeps take them to be."""
        firsts = rates[1 + np.flatnonzero(_SUBSTEP == 1)]
        return abs(rates[0] - (_BEST.astype(rates.dtype)[:, None, None] * firsts).sum(0))
