"""Levenberg–Marquardt steps, in a trust region of bounded radius.

A coordinate is the logarithm of a rate. An unbounded step from a poor start would throw it onto a
plateau, where the rate no longer matters and the fit cannot come back.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

MAX_RADIUS = 1.5  # a factor of 4.5 in a rate
SMALLEST_STEP = 1e-9  # about the accuracy of the predictions
SMALLEST_GAIN = 1e-9  # of χ²
# A step's gain over the gain predicted: above these it is taken, and the radius stays or grows.
ACCEPTED, FAIR, GOOD = 1e-3, 0.2, 0.7


class Quadratic(NamedTuple):
    """The linearised problem, by the singular values of its Jacobian."""

    values: Array
    axes: Array
    residuals: Array  # along the axes

    def step(self, radius: Array | float) -> tuple[Array, Array]:
        """The best step no longer than `radius`, and the fall in χ² that it promises."""
        slope = self.values * self.residuals

        def damped(log_damping: Array) -> Array:
            return -slope / (self.values**2 + jnp.exp(log_damping))

        def bisect(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            long = jnp.linalg.norm(damped(middle)) > radius
            return jnp.where(long, middle, ends[0]), jnp.where(long, ends[1], middle)

        # The least damping keeps the fit from drifting along what the data cannot see.
        least = jnp.log(1e-18 * self.values.max() ** 2 + 1e-300)
        most = jnp.maximum(jnp.log(jnp.linalg.norm(slope) / radius + 1e-300), least)
        step = damped(lax.fori_loop(0, 24, bisect, (least, most))[1])
        change = self.values * step
        return step @ self.axes, -change @ (2 * self.residuals + change)


def next_radius(radius: Array | float, ratio: Array | float, length: Array | float) -> Array:
    """After a step of that `length`. A failed solve gives NaN, which compares as a bad `ratio`."""
    grown = jnp.minimum(jnp.maximum(radius, 2 * length), MAX_RADIUS)
    return jnp.select([ratio > GOOD, ratio > FAIR], [grown, radius], length / 3)


class Point(NamedTuple):
    u: Array
    residuals: Array
    jacobian: Any
    predicted: list[Array]
    quadratic: Quadratic


# The best point, the next step and its gain, the radius, the count, and whether to go on.
Descent = tuple[Point, Array, Array, Array, Array, Array]


class Minimum(NamedTuple):
    point: Point
    gain: Array  # what one more step of length 1 promises
    step: Array  # the length of that step
    iterations: Array


def minimise(
    function: Callable[[Array], tuple[Array, list[Array]]],
    u: Array,
    limit: Array,
    derivative: Callable,
) -> Minimum:
    """Least squares for `function`, which gives residuals and the predictions behind them.
    `derivative` is `jax.jacfwd` or `jax.jacrev`."""

    def twice(u: Array) -> tuple[Array, tuple[Array, list[Array]]]:
        residuals, predicted = function(u)
        return residuals, (residuals, predicted)

    @jax.jit
    def linearised(u: Array) -> Point:
        jacobian, (residuals, predicted) = derivative(twice, has_aux=True)(u)
        left, values, axes = jnp.linalg.svd(jacobian, full_matrices=False)
        return Point(u, residuals, jacobian, predicted, Quadratic(values, axes, residuals @ left))

    def iterate(carry: Descent) -> Descent:
        best, step, gain, radius, count, _ = carry
        trial = linearised(best.u + step)
        ratio = (best.residuals @ best.residuals - trial.residuals @ trial.residuals) / gain
        radius = jnp.where(count == 0, radius, next_radius(radius, ratio, jnp.linalg.norm(step)))
        taken = (count == 0) | (ratio > ACCEPTED)
        best = jax.tree.map(lambda new, old: jnp.where(taken, new, old), trial, best)
        step, gain = best.quadratic.step(radius)
        useful = best.quadratic.step(1.0)[1] > SMALLEST_GAIN * (best.residuals @ best.residuals)
        return best, step, gain, radius, count + 1, useful & (jnp.linalg.norm(step) > SMALLEST_STEP)

    # The start is evaluated inside the loop, so that the model is compiled only once.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(linearised, u))._replace(u=u)
    first = blank, 0 * u, jnp.ones(()), jnp.ones(()), jnp.array(0), jnp.array(True)
    best, *_, count, _ = lax.while_loop(lambda c: c[-1] & (c[-2] < limit), iterate, first)
    step, gain = best.quadratic.step(1.0)
    return Minimum(best, gain, jnp.linalg.norm(step), count)
