"""The factor e^{sw} on each counted jump, as a series in ε = unit × (s − s₀)."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.jet import jet

from ..._arrays import Numbers, Real
from ..._jax.context import eagerly
from ..._jax.tuning.barrier import stored
from ..._model.terms.term import Number
from ..cpu.unrolled import stack
from ..lanes import Lanes
from . import series


class Tilt(NamedTuple):
    factor: Numbers  # [order, counted, lane]: the series of e^{sw} − 1, or of s w for a dwell
    gain: Numbers  # [counted, lane]: the part of its flux that reaches its target at order 0


def expand(
    lanes: Lanes,
    w: Numbers,
    unit: Real,
    length: int,
    dwells: Numbers,
    moves: Numbers,
    x: Array | None = None,
) -> Tilt:
    """The tilt for the weights `w`. `x` takes the place of s₀w, as after a balance."""
    scaled = w / unit
    if lanes.problem.scale is None:
        powers = _exponential(scaled * (1 - dwells), length)
        line = [scaled * (k == 1) for k in range(length)]
    else:  # in λ − 1 they are the binomial and the logarithmic series, whose zeros must be exact
        powers, line, step = [jnp.ones((len(w), lanes.count), w.dtype)], [0 * scaled], 1 / unit
        for k in range(1, length):
            powers.append(powers[-1] * (scaled * unit - (k - 1)) * step / k)
            line.append(scaled * (-step) ** (k - 1) / k)
    if lanes.problem.tilt is None:
        dwells, moves = dwells.astype(w.dtype), moves.astype(w.dtype)
        rows = [dwells * a + (1 - dwells) * b for a, b in zip(line, powers, strict=True)]
        return Tilt(stack([0 * rows[0], *rows[1:]]), moves)
    x = exponent(lanes, w) if x is None else x
    gain = jnp.exp(jnp.where(dwells, 0, x))
    first = jnp.where(dwells, x, jnp.expm1(jnp.where(dwells, 0, x)))
    rest = [jnp.where(dwells, a, gain * b) for a, b in zip(line, powers, strict=True)]
    return Tilt(jnp.stack([first, *rest[1:]]), jnp.where(moves, gain, first))


def exponent(lanes: Lanes, w: Numbers) -> Array:
    """s₀w."""
    real, *imaginary = lanes.read("tilt")
    # λ = 0 is s = −∞, which must leave a weight of 0 alone.
    x = jnp.maximum(real, -(float(jnp.finfo(w.dtype).max) ** 0.5)) * w
    return lax.complex(x, imaginary[0] * w) if imaginary else x


def with_noise(lanes: Lanes, tilt: Tilt, noise: Numbers) -> Tilt:
    """Where `noise` is 1, the factor of a dwell is (sw)²/2."""
    factor = 0 * lanes.zero + tilt.factor
    factor = jnp.where(noise, series.product(factor, factor) / 2, factor)
    gain = tilt.gain if lanes.problem.tilt is None else jnp.where(noise, factor[0], tilt.gain)
    return Tilt(factor, gain)


@functools.partial(jax.jit, static_argnums=1, inline=True)
def _taylor(w: Array, length: int) -> Array:
    """The Taylor coefficients of e^{wε}, by Taylor-mode differentiation."""
    zero = jnp.zeros((), w.dtype)
    path = [zero + (k == 1) for k in range(1, max(length, 2))]
    value, rest = jet(lambda s: jnp.exp(w * s), (zero,), (path,), factorial_scaled=False)
    return jnp.stack([value, *rest][:length])


def _exponential(w: Numbers, length: int) -> list[Numbers]:
    if length == 1:
        return [0 * w + 1]
    if not isinstance(w, np.ndarray):
        return list(stored(_taylor(w, length)))
    with eagerly():
        return list(np.asarray(_taylor(w, length)))


def weights(lanes: Lanes, ts: Array) -> Numbers:
    """w [time, counted, lane]; in NumPy if it is known while tracing."""
    problem, terms, counted = lanes.problem, lanes.scheme.network.weights, lanes.tables.counted
    inputs = problem.direction, problem.gauge, problem.tables
    if all(x is None for x in inputs) and all(isinstance(part, Number) for part in terms.parts):
        return counted.weight.total(np.ones((1, *terms.shape, 1), ts.dtype))
    w = _of_counted(lanes, lanes.evaluate(terms, ts))
    if problem.gauge is None:
        return w
    level = potential(lanes)
    return w - (level[counted.target] - level[counted.rate.column])


def _of_counted(lanes: Lanes, values: Array) -> Array:
    """From the channels of the weights, [time, channel, lane]."""
    if lanes.problem.direction is not None:
        mixed = lanes.read("direction")[:, None] * values[:, None]
        values = mixed.reshape(len(values), -1, lanes.count)
    return lanes.tables.counted.weight.total(values)


def impulses(lanes: Lanes, before: Array, after: Array) -> Array:
    """What the count gains at once in each state [state, lane], where a protocol steps."""
    terms, counted = lanes.scheme.network.weights, lanes.tables.counted
    values = lanes.each(lambda p, a, b: terms.impulse(a, b, p.model.scope), before, after)
    return counted.leave.total(_of_counted(lanes, values[None])[0] * counted.dwells)


def potential(lanes: Lanes) -> Array:
    """The gauge of the job's counter, [state, lane]."""
    gauge, counter = lanes.read("gauge"), lanes.counter
    return (lanes.read("direction")[:, None] * gauge).sum(0) if counter is None else gauge[counter]
