"""The steady state and its cumulant rates in `Extended` numbers, for rates that underflow.

It is the elimination of `banded_gth.py` and the recursion of `orders.py`, on dense matrices.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Numbers
from ..._model.form.extended import FARTHEST, Extended, extended, may_underflow
from ..._model.model import Model
from ..lanes import Lanes
from ..problem import Problem

FAINT = 1e-30  # of the fastest rate: only products with a smaller one can underflow
HEADROOM = 0.9  # of the range of exponents, past which a number may have lost terms to underflow
LEAK = 2.0**20 * FARTHEST  # an exponent beyond that of any product of rates


class Steady(NamedTuple):
    """`scaled` has the `rates` over a common factor, and `traffic` the sum of their terms."""

    p: Array
    unique: Array
    rates: Array
    scaled: Array
    traffic: Array


def least(dtype: str) -> float:
    return float(np.finfo(dtype).tiny) ** HEADROOM


def _rates(model: Model) -> Callable[[Array], Array]:
    return lambda t: model.scheme.network.rates(t, model.scope)


def has_faint_rates(lanes: Lanes, t: Array) -> Array | None:
    """Whether a rate is positive by its form, and far below the fastest. None if none can be."""
    if not lanes.plan.algorithms.underflow:
        return None

    def faint(problem: Problem, t: Array) -> Array | None:
        model, t = lax.stop_gradient((problem.model, t))
        if not may_underflow(_rates(model), t):
            return None
        sizes = extended(_rates(model), t).size
        slow = sizes < jnp.maximum(sizes.max(), 0) + math.log2(FAINT)
        return (slow & (sizes > -np.inf)).any()

    return lanes.each(faint, t)


def steady(lanes: Lanes, t: Array, order: int) -> Steady:
    """For the rates at the time `t`."""

    def lane(problem: Problem, t: Array) -> Steady:
        counters = np.arange(len(problem.model.counters))
        direction = problem.direction if lanes.counter is None else counters == lanes.counter
        return _steady(problem.model, t, direction, order)

    return lanes.each(lane, t)


def _eliminate(flow: Extended, leak: Extended) -> tuple[Callable[[Extended], Extended], Extended]:
    """A solver for (diag(`leak`) − L) x = b, where `flow` is [source, target]; and the pivots."""
    index = jnp.arange(len(leak.mantissa))

    def remove(carry: tuple[Extended, Extended], k: Array) -> tuple[tuple, tuple]:
        (flow, leak), later = carry, (index > k).astype(carry[1].mantissa.dtype)
        out, into = flow[k] * later, flow[:, k] * later
        pivot = out.sum(0) + leak[k]
        return (flow + into[:, None] * (out / pivot), leak + into * (leak[k] / pivot)), (
            out / pivot,
            into,
            pivot,
        )

    shares, returns, pivots = lax.scan(remove, (flow, leak), index)[1]

    def forward(b: Extended, k: Array) -> tuple[Extended, None]:
        return b + shares[k] * b[k], None

    def backward(x: Extended, k: Array) -> tuple[Extended, None]:
        own = (x[k] + (returns[k] * x).sum(0)) / pivots[k]
        return jax.tree.map(lambda whole, one: whole.at[k].set(one), x, own), None

    return lambda b: lax.scan(backward, lax.scan(forward, b, index)[0], index[::-1])[0], pivots


def _steady(model: Model, t: Array, direction: Numbers, order: int) -> Steady:
    network, n = model.scheme.network, len(model.scheme.states)
    source, target, ones = network.source, network.target, jnp.ones(n, t.dtype)
    rates = extended(_rates(model), t)[network.rate.channel] * network.rate.scale.astype(t.dtype)
    flow = rates.sum_into(source * n + target, n * n).map(lambda x: x.reshape(n, n))
    # Each closed class leaves one pivot that is no more than the leak.
    solve, pivots = _eliminate(flow, Extended(ones, -LEAK * ones))
    unique, x = (pivots.size < -LEAK / 2).sum() == 1, solve(Extended.of(ones))
    series, growth = [p := x / x.sum(0)], [Extended.of(0 * t)]
    if not order:
        return Steady(p.value, unique, 0 * t[None], 0 * t[None], 0 * t)
    solve = _eliminate(flow, Extended.of(ones * (jnp.arange(n) == p.size.argmax()), LEAK))[0]
    jumps, dwells = network.weights_at(t, model.scope, direction, n)
    factors = jnp.cumprod(jumps / np.arange(1, order + 1, dtype=t.dtype)[:, None], 0)
    for k in range(1, order + 1):
        lower = Extended.stack(series[::-1])
        arrivals = ((lower[:, source] * factors[:k]).sum(0) * rates).sum_into(target, n)
        arrivals += series[-1] * dwells
        growth.append(arrivals.sum(0))
        if k < order:
            x = solve(arrivals - (Extended.stack(growth[1:])[:, None] * lower).sum(0))
            series.append(x - p * x.sum(0))
    found = Extended.stack(growth) * np.cumprod([1.0, *range(1, order + 1)]).astype(t.dtype)
    traffic = (p[source] * rates * abs(jumps)).sum(0) + (p * abs(dwells)).sum(0)
    unit = Extended(jnp.ones_like(t), traffic.exponent)
    return Steady(p.value, unique, found.value, (found / unit).value, traffic.mantissa)
