"""The factor e^{sw} on each counted jump, as a series in ε = unit × (s − s₀)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.jet import jet

from ..._model.terms.term import Number
from ..cpu.barrier import stored
from ..cpu.unrolled import stack
from ..lanes import Lanes
from . import series


class Tilt(NamedTuple):
    factor: Any  # [order, counted, lane]: the series of e^{sw} − 1, or of s w for a dwell
    gain: Any  # [counted, lane]: the part of its flux that reaches its target at order 0


def expand(
    lanes: Lanes, w: Any, unit: Any, length: int, dwells: Any, moves: Any, noise: Any = None
) -> Tilt:
    """The tilt for the weights `w`. Where `noise` is 1, the factor of a dwell is (sw)²/2."""
    tilt = _expand(lanes, w, unit, length, dwells, moves)
    if noise is None:
        return tilt
    factor = tilt.factor + 0 * lanes.zero
    factor = jnp.where(noise, series.product(factor, factor) / 2, factor)
    return Tilt(
        factor, tilt.gain if lanes.problem.tilt is None else jnp.where(noise, factor[0], tilt.gain)
    )


def _expand(lanes: Lanes, w: Any, unit: Any, length: int, dwells: Any, moves: Any) -> Tilt:
    scaled = w / unit
    powers = _exponential(scaled * (1 - dwells), length)
    line = [scaled * (k == 1) for k in range(length)]
    if lanes.problem.factorial is not None:
        # In λ − 1 they are the binomial and the logarithmic series, whose zeros must be exact.
        chosen, step = lanes.read("factorial") != 0, 1 / unit
        binomial = powers[0] = jnp.ones((len(w), lanes.count), w.dtype)
        for k in range(1, length):
            binomial = binomial * (scaled * unit - (k - 1)) * step / k
            powers[k] = jnp.where(chosen, binomial, powers[k])
            line[k] = jnp.where(chosen, scaled * (-step) ** (k - 1) / k, line[k])
    if lanes.problem.tilt is None:
        dwells, moves = dwells.astype(w.dtype), moves.astype(w.dtype)
        rows = [dwells * a + (1 - dwells) * b for a, b in zip(line, powers, strict=True)]
        return Tilt(stack([0 * rows[0], *rows[1:]]), moves)
    real, *imaginary = lanes.read("tilt")
    # λ = 0 is s = −∞, which must leave a weight of 0 alone.
    exponent = w * jnp.maximum(real, -(float(jnp.finfo(w.dtype).max) ** 0.5))
    exponent = lax.complex(exponent, w * imaginary[0]) if imaginary else exponent
    gain = jnp.exp(jnp.where(dwells, 0, exponent))
    first = jnp.where(dwells, exponent, jnp.expm1(jnp.where(dwells, 0, exponent)))
    rest = [jnp.where(dwells, a, gain * b) for a, b in zip(line, powers, strict=True)]
    return Tilt(jnp.stack([first, *rest[1:]]), jnp.where(moves, gain, first))


@functools.partial(jax.jit, static_argnums=1, inline=True)
def _taylor(w: Array, length: int) -> Array:
    """The Taylor coefficients of e^{wε}, by Taylor-mode differentiation."""
    zero = jnp.zeros((), w.dtype)
    path = [zero + (k == 1) for k in range(1, max(length, 2))]
    value, rest = jet(lambda s: jnp.exp(w * s), (zero,), (path,), factorial_scaled=False)
    return jnp.stack([value, *rest][:length])


def _exponential(w: Any, length: int) -> list[Any]:
    if length == 1:
        return [0 * w + 1]
    if not isinstance(w, np.ndarray):
        return list(stored(_taylor(w, length)))
    with jax.core.eval_context():
        return list(np.asarray(_taylor(w, length)))


def weights(lanes: Lanes, ts: Array) -> Any:
    """w [time, counted, lane]; in NumPy if it is known while tracing."""
    problem, terms, counted = lanes.problem, lanes.scheme.network.weights, lanes.tables.counted
    inputs = problem.direction, problem.gauge, problem.tables
    if all(x is None for x in inputs) and all(isinstance(part, Number) for part in terms.parts):
        return counted.weight.total(np.ones((1, *terms.shape, 1), ts.dtype))
    values = lanes.evaluate(terms, ts)
    if problem.direction is not None:
        mixed = lanes.read("direction")[:, None] * values[:, None]
        values = mixed.reshape(len(ts), -1, lanes.count)
    if problem.gauge is None:
        return counted.weight.total(values)
    level = potential(lanes)
    return counted.weight.total(values) - (level[counted.target] - level[counted.rate.column])


def potential(lanes: Lanes) -> Array:
    """The gauge of the job's counter, [state, lane]."""
    gauge, counter = lanes.read("gauge"), lanes.counter
    return (lanes.read("direction")[:, None] * gauge).sum(0) if counter is None else gauge[counter]
