"""Adaptive integrals over one period.

The period is first cut into the integrator's own segments. The panels with the largest errors are
then halved until Clenshaw and Curtis' rules of 17 and 9 points agree. Both rules hold the ends of
a panel, so they see a quick decay after a switch, however long the panel is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import Real
from .._engine import MAX_PANELS, Report, Status, Want, list_cuts, time_rounding
from .._jax.control import iterate
from .._model.form.periods import cycle_start
from .._model.model import Model

DEGREE = 16  # of the fine rule; the coarse one has every second node
RTOL = 1e-6  # for the coarse rule; the fine one is far better
SEGMENTS, HALVINGS = 16, 96  # that there is room for, for each of the user's `panels`
AT_ONCE = 4  # panels halved together, whose nodes are enough to fill the engine's lanes

# From a time to: the values, a known antiderivative of the first one or None, and a report.
Integrand = Callable[[Array], tuple[Array, Array | None, Report]]


def _weights(degree: int) -> np.ndarray:
    """Those that integrate Chebyshev's polynomials exactly over [0, 1]."""
    k = np.arange(degree + 1)
    moments = np.where(k % 2, 0, 1 / (1 - k**2 + k % 2))
    return np.linalg.solve(np.cos(np.pi * np.outer(k, k) / degree), moments)


NODES = (1 - np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE)) / 2
FINE = _weights(DEGREE)
_ERROR = FINE - np.kron(_weights(DEGREE // 2), [1, 0])[:-1]


class _Panels(NamedTuple):
    left: Array
    right: Array
    integral: Array  # [panel, value]
    size: Array  # the same of the absolute values
    error: Array  # inf until it has been evaluated


def room(model: Model, panels: int) -> int:
    """For so many segments in a period."""
    if not isinstance(panels, int) or not 1 <= panels <= 100 * MAX_PANELS:
        raise ValueError(f"panels is {panels!r}. Give an integer from 1 to {100 * MAX_PANELS:,}.")
    switches = jax.eval_shape(lambda: model.switches(float))
    return sum(times.size for times, _ in switches) + SEGMENTS * panels


def phases(model: Model, panels: int) -> Array:
    """The ends of the segments in one period, after `cycle_start`. The last is the period, unless
    there was not room for all."""
    start, period = cycle_start(model), jnp.asarray(model.period)
    cuts = list_cuts(model, start, start + period, room(model, panels))
    return jnp.where(cuts < start + period, cuts - start, period)


def integrate(
    integrand: Integrand,
    model: Model,
    panels: int,
    floor: Callable[[Array], Real],
    delay: Array | None = None,
) -> tuple[Array, Report]:
    """The integrals over the phase from 0 to the period.

    An error is judged beside the integral of the absolute value, plus `floor` of all those.
    With a `delay`, the integrand also reads the rates that much later.
    """
    period, cuts = jnp.asarray(model.period), phases(model, panels)
    complete, at_once = cuts[-1] == period, AT_ONCE * (1 + len(cuts) // (2 * SEGMENTS * panels))
    if delay is not None:
        cuts = jnp.concatenate([cuts, (cuts - delay) % period])
    edges = jnp.sort(jnp.concatenate([cuts, period * np.linspace(0, 1, panels + 1)]))
    margin = 4 * time_rounding(cycle_start(model) + period + (0 if delay is None else delay))
    rounds = (len(edges) + HALVINGS * panels) // at_once
    value = jax.eval_shape(integrand, period)[0]
    rtol = max(RTOL, 1e3 * float(jnp.finfo(value.dtype).eps))

    def measure(left: Array, right: Array) -> tuple[_Panels, Report]:
        ts = left[:, None] + (right - left)[:, None] * NODES
        gap = lax.stop_gradient(jnp.minimum(margin, (right - left) / 2))
        ts = ts.at[:, 0].add(gap).at[:, -1].add(-gap)  # the rates may jump at the very ends
        values, known, reports = jax.vmap(jax.vmap(integrand))(ts)
        values *= (right - left).astype(values.dtype)[:, None, None]
        fine, error = (w.astype(values.dtype) @ values for w in (FINE, _ERROR))
        if known is not None:  # it has an error of its own, a small part of its whole rise
            missed = abs(known[:, -1] - known[:, 0] - fine[:, 0]) - rtol * abs(known[:, -1])
            error = error.at[:, 0].set(jnp.maximum(abs(error[:, 0]), missed))
        found = lax.stop_gradient((FINE.astype(values.dtype) @ abs(values), abs(error)))
        return _Panels(left, right, fine, *found), reports.merge()

    def shares(table: _Panels) -> Array:
        """Of each panel in the error that is allowed."""
        size = table.size.sum(0)
        allowed = rtol * (size + floor(size))
        return jnp.where(table.error > 0, table.error / allowed, 0)

    def good(table: _Panels) -> Array:
        return (shares(table).sum(0) <= 1).all()

    def halve(carry: tuple[_Panels, Report, Array]) -> tuple[_Panels, Report, Array]:
        table, before, free = carry
        worst = lax.top_k(shares(table).max(1), at_once)[1]
        left, right = table.left[worst], table.right[worst]
        middle = (left + right) / 2
        new, report = measure(jnp.append(left, middle), jnp.append(middle, right))
        places = jnp.append(worst, free + jnp.arange(at_once))
        table = jax.tree.map(lambda old, x: old.at[places].set(x), table, new)
        return table, before.merge(report), free + at_once

    left, right = (jnp.pad(x, (0, rounds * at_once)) for x in (edges[:-1], edges[1:]))
    zero = jnp.zeros((len(left), *value.shape), value.dtype)
    table = _Panels(left, right, zero, zero, jnp.where((right > left)[:, None], np.inf, zero))
    first = table, Report.blank(jnp.zeros((), value.dtype)), jnp.array(len(edges) - 1)
    table, report, _ = iterate(lambda x: ~good(x[0]) & x[1].ok & complete, halve, first, rounds)
    report = report.needs(~(good(table) & complete), Status.QUADRATURE, Want.PANELS)
    return table.integral.sum(0), report
