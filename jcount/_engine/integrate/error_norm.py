"""The size of a step's error, beside what is allowed: for every order, state and derivative."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax.tuning.barrier import stored
from ..cpu.operations import maximum
from ..equation.generator import State


class Bounds(NamedTuple):
    """The sizes beside which the traffic and each entry of ψ₀ are judged, if they are less."""

    traffic: Array
    p: Array


class StepError(NamedTuple):
    """A step's error, and what it is compared with. `Allowances` explains the last five."""

    estimate: State
    after: State
    before: State
    references: Array  # numbers of size 1, whose derivatives show how large a derivative is natural
    floor: Array
    traffic: Array  # the counted jumps in this step, whatever their sign
    lower_bounds: Bounds
    rtol: Array
    rate_noise: State | None = None


def error_norm(rounding: float, spread: float, errors: list[StepError]) -> Array:
    """The largest ratio of error to allowance; inf if an error is not finite.

    Errors are relative, state by state, so that rare events keep their digits; `spread` adds a part
    of the largest state's. `errors[m]` is the derivative in the directions that are m's bits.
    """
    value, rtol = errors[0], errors[0].rtol
    references = [stored(abs(error.references).max(0)) for error in errors]
    noise = rounding * value.traffic
    counted = rtol * jnp.minimum(value.traffic + value.lower_bounds.traffic, 1) + noise

    def with_rate_noise(rows: list[Array], part: str) -> list[Array]:
        if value.rate_noise is None:
            return rows
        sizes = _sizes(getattr(value.rate_noise, part), None, None)
        return [row + rounding * size for row, size in zip(rows, sizes[: len(rows)], strict=True)]

    def allowed_K(m: int) -> list[Array]:
        sizes = _sizes(errors[m].after.K, None if m else value.before.K, None)
        if len(sizes) > 2:  # a mean that cancels is judged beside the variance
            sizes[1] = sizes[2]
        rows = [rtol * size + (0 if m else counted) for size in sizes]
        return rows if m else with_rate_noise(rows, "K")

    def allowed_psi(m: int) -> list[Array]:
        known = (None, None) if m else (value.before.psi, value.lower_bounds.p)
        sizes = _sizes(errors[m].after.psi, *known)
        if spread:
            sizes = [size + spread * size.max(0) for size in sizes]
        if m:
            return [rtol * size for size in sizes]
        return with_rate_noise([(rtol + rounding + noise) * x + value.floor for x in sizes], "psi")

    K = _worst([error.estimate.K for error in errors], allowed_K, references)
    psi = _worst([error.estimate.psi for error in errors], allowed_psi, references)
    return maximum(K, stored(psi).max(0))


def _sizes(after: Array, before: Array | None, least: Array | None) -> list[Array]:
    """The size of each order. One that happens to vanish is judged beside the lower ones, with
    the k! that turns a coefficient into a cumulant."""
    sizes: list[Array] = []
    for k in range(len(after)):
        size = abs(after[k]) if before is None else maximum(abs(after[k]), abs(before[k]))
        lower = sizes[-1] * (1 / k) if k else least
        sizes.append(size if lower is None else maximum(size, lower))
    return sizes


def _worst(errors: list[Array], allowed: Callable, references: list[Array]) -> Array:
    """Over all orders and derivatives. A derivative may also err by its natural size, which is a
    reference's derivative times the allowance of the derivative below."""
    allowances: list[list[Array]] = []
    ratios = []
    for m, error in enumerate(errors):
        rows = allowed(m)
        for lower in (lower for lower in range(m) if lower & m == lower):
            pairs = zip(rows, allowances[lower], strict=True)
            rows = [a + references[m - lower] * b for a, b in pairs]
        allowances.append(rows)
        tiny = float(jnp.finfo(rows[0].dtype).tiny)
        ratios += [abs(error[k]) / (row + tiny) for k, row in enumerate(rows)]
    sound = functools.reduce(jnp.add, ratios) < np.inf
    return jnp.where(sound, functools.reduce(maximum, ratios), np.inf)
