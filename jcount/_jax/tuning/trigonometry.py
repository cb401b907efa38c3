"""Sine and cosine as polynomials.

XLA evaluates a float64 sine on the CPU by one library call for each number, which costs more than
the rest of a driven step. These vectorise. Their error is that of rounding the argument.
"""

import math

import jax.numpy as jnp
from jax import Array

# π in three parts, the first two short enough that their multiples are exact.
_PI_HIGH = math.floor(math.pi * 2**22) / 2**22
_PI_MIDDLE = math.pi - _PI_HIGH
_PI_LOW = math.sin(math.pi)
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(1, 12)]


def _reduce(x: Array) -> tuple[Array, Array]:
    """The angle `x - kπ` in [-π/2, π/2], and (-1)^k."""
    k = jnp.floor(x * (1 / math.pi) + 0.5)
    angle = ((x - k * _PI_HIGH) - k * _PI_MIDDLE) - k * _PI_LOW
    return angle, 1 - 2 * (k - 2 * jnp.floor(0.5 * k))


def _tail(square: Array, coefficients: list[float]) -> Array:
    total = square * coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = square * (total + coefficient)
    return total


def sin(x: Array) -> Array:
    angle, sign = _reduce(x)
    return sign * _bounded(angle + angle * _tail(angle * angle, _SINE))


def cos(x: Array) -> Array:
    angle, sign = _reduce(x)
    return sign * _bounded(1 + _tail(angle * angle, _COSINE))


def _bounded(x: Array) -> Array:
    return jnp.where(x > 1, 1, jnp.where(x < -1, -1, x))
