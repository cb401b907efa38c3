"""Newton's method in a trust region, for a cost whose gradient is known and dear.

The Hessian is taken from differences of the gradient at the start and at the end, and follows the
BFGS update between them. The loop runs on the host, so that it can show progress and be stopped.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .descent import ACCEPTED, FAIR, SMALLEST_STEP, Quadratic, next_radius

# The cost is −ln L, and gains are in −2 ln L, where 1 is one standard error.
SMALLEST_GAIN = 1e-6
CONVERGED = 1e-4  # by the true Hessian
STALE = 3  # poor steps in a row, after which the updated Hessian is replaced
DAMPING = 0.2  # the least part of a curvature that one update keeps, as Powell chose
POLISHING = 4  # last steps, which follow the gradient where the cost is lost in rounding
ROUNDS = 6  # times that the true Hessian may show a descent to be unfinished
DIFFERENCE = 0.003, 1e-3  # the step of a difference, in standard errors, and its largest length
FIRST_DIFFERENCE = 1e-6  # before any standard error is known
FLAT = 1e-2  # the curvature at which a standard error is 10, that is a factor of e¹⁰ in a rate
COLLINEAR = 1e-7  # the part of a diagonal entry of the Hessian that differences cannot resolve
PLAIN = 0.01  # the part of it that one-sided differences give to a thousandth

Cost = Callable[[np.ndarray], tuple[float, np.ndarray]]
_step, _next_radius = jax.jit(Quadratic.step), jax.jit(next_radius)


class Optimum(NamedTuple):
    u: np.ndarray
    cost: float
    gradient: np.ndarray
    hessian: np.ndarray
    converged: bool
    iterations: int


def minimise(
    cost: Cost, u: np.ndarray, guess: np.ndarray | None, limit: int, tick: Callable
) -> Optimum | None:
    """None if the cost is not finite at the start. There may be a `guess` at its Hessian."""
    value, gradient = cost(u)
    if not np.isfinite([value, *gradient]).all():
        return None
    hessian = _hessian(cost, u, gradient, FIRST_DIFFERENCE + 0 * u) if guess is None else guess
    count = 0
    for _ in range(ROUNDS):
        hessian, radius, poor = _positive(hessian), 1.0, 0
        while count < limit:
            step, gain = _proposal(hessian, gradient, radius)
            length = np.linalg.norm(step)
            if gain < SMALLEST_GAIN or length < SMALLEST_STEP:
                break
            (trial, slope), count = cost(u + step), count + 1
            finite = np.isfinite([trial, *slope]).all()
            ratio = 2 * (value - trial) / gain if finite else np.nan
            radius = float(_next_radius(radius, ratio, length))
            poor = 0 if ratio > FAIR else poor + 1
            if ratio > ACCEPTED:
                hessian = _bfgs(hessian, step, slope - gradient)
                u, value, gradient = u + step, trial, slope
            if poor == STALE:
                hessian = _positive(_hessian(cost, u, gradient, _differences(hessian)))
            tick(1, f"ln L = {-value:.3f}")
        if not is_plain(hessian):
            u, value, gradient = _polished(cost, u, value, gradient, hessian)
        steps = _differences(hessian)
        hessian = _hessian(cost, u, gradient, steps)
        if not is_plain(hessian):  # central differences tell a flat direction from a weak one
            hessian = (hessian + _hessian(cost, u, gradient, -steps)) / 2
        # From a start that treats two states alike, the descent can end on a saddle.
        curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian))
        saddle = curvatures[0] < -FLAT - COLLINEAR * axes[:, 0] ** 2 @ abs(hessian.diagonal())
        converged = not saddle and _proposal(hessian, gradient, 1.0)[1] < CONVERGED
        found = Optimum(
            u, value, gradient, hessian, converged and np.isfinite(hessian).all(), count
        )
        if converged or count >= limit:
            break
        if saddle:
            u = u + axes[:, 0] * min(0.3, (-curvatures[0]) ** -0.5)
            value, gradient = cost(u)
            if not np.isfinite([value, *gradient]).all():
                break
    if not found.converged:
        return found
    # One Newton step with the true Hessian squares the error, and is too short to need a check.
    step = -np.linalg.solve(absolute(hessian, FLAT + COLLINEAR * abs(hessian.diagonal())), gradient)
    return found._replace(u=u + step, cost=value + gradient @ step / 2)


def absolute(hessian: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """With every curvature made positive, and `floor` added to the diagonal."""
    hessian = np.nan_to_num(hessian, posinf=0, neginf=0)
    size = np.sqrt(abs(hessian.diagonal()) + floor)
    values, axes = np.linalg.eigh(hessian / size / size[:, None])
    return (axes * abs(values)) @ axes.T * size * size[:, None] + floor * np.eye(len(size))


def _positive(hessian: np.ndarray) -> np.ndarray:
    return absolute(hessian, SMALLEST_GAIN / 10 + 1e-13 * abs(np.nan_to_num(hessian.diagonal())))


def _bfgs(hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The update for a `change` of the gradient, with Powell's damping to keep it positive."""
    expected = hessian @ step
    curvature, seen = step @ expected, step @ change
    if seen < DAMPING * curvature:
        change = expected + (change - expected) * (1 - DAMPING) * curvature / (curvature - seen)
    return (
        hessian
        + np.outer(change, change) / (step @ change)
        - np.outer(expected, expected) / curvature
    )


def _proposal(hessian: np.ndarray, gradient: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
    """The step within `radius`, and its gain. −2 ln L is treated as χ² is."""
    axes: Any
    _, curvatures, axes = np.linalg.svd(_positive(hessian))
    values = np.sqrt(curvatures)
    step, gain = _step(Quadratic(values, axes, axes @ gradient / values), radius)
    return np.asarray(step), float(gain)


def _polished(
    cost: Cost, u: np.ndarray, value: float, gradient: np.ndarray, hessian: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """A curved ridge looks flat only from its very top. Flat directions are left alone."""
    inverse = np.linalg.inv(absolute(hessian, 1 + COLLINEAR * abs(hessian.diagonal())))
    for _ in range(POLISHING):
        trial, slope = cost(u - inverse @ gradient)
        if not (
            slope @ inverse @ slope < gradient @ inverse @ gradient and trial < value + CONVERGED
        ):
            break
        u, value, gradient = u - inverse @ gradient, trial, slope
    return u, value, gradient


def _differences(hessian: np.ndarray) -> np.ndarray:
    return np.minimum(DIFFERENCE[0] / np.sqrt(abs(hessian.diagonal())), DIFFERENCE[1])


def _hessian(cost: Cost, u: np.ndarray, gradient: np.ndarray, steps: np.ndarray) -> np.ndarray:
    found = np.array([cost(u + step)[1] - gradient for step in np.diag(steps)]) / steps[:, None]
    return (found + found.T) / 2


def is_plain(hessian: np.ndarray) -> bool:
    """Whether every direction is so well determined that one-sided differences serve."""
    margin = np.diag(1 + PLAIN * abs(hessian.diagonal()))
    return bool(np.isfinite(hessian).all() and np.linalg.eigvalsh(hessian - margin)[0] > 0)
