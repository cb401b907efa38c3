"""The size of a step's error, beside what is allowed: for every order, state and derivative."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..cpu.barrier import stored
from ..cpu.operations import maximum
from ..equation.state import State


class Evidence(NamedTuple):
    """What a step is judged by."""

    size: State  # the result
    error: State
    gauges: Array  # numbers of size 1, whose derivatives show how large a derivative is natural
    before: State
    floor: Any  # the error allowed in any probability
    traffic: Array  # the counted jumps in this step, whatever their sign
    prospect: State  # at order 0: the traffic and the probabilities that are sure to come
    jitter: State | None = None  # what the rates' own rounding does, per unit of it


class Tolerance(NamedTuple):
    """Errors are relative, state by state, so that rare events keep their digits."""

    rtol: float
    rounding: float  # of the stepper, relative to the terms that it adds up
    shared: float = 0.0  # the part of the largest probability that every state may be off by

    def measure(self, layers: list[Evidence]) -> Array:
        """The largest ratio of error to allowance; inf if an error is not finite.

        Layer m holds the derivative in the directions that are the bits of m.
        """
        primal = layers[0]
        gauges = [stored(abs(layer.gauges).max(0)) for layer in layers]
        noise = self.rounding * primal.traffic
        counted = self.rtol * jnp.minimum(primal.traffic + primal.prospect.K, 1) + noise

        def with_jitter(rows: list[Array], part: str) -> list[Array]:
            if primal.jitter is None:
                return rows
            jitter = _sizes(getattr(primal.jitter, part), None, None)
            return [row + self.rounding * size for row, size in zip(rows, jitter, strict=True)]

        def allowed_K(m: int) -> list[Array]:
            sizes = _sizes(layers[m].size.K, None if m else primal.before.K, None)
            if len(sizes) > 2:  # a mean that cancels is judged beside the variance
                sizes[1] = sizes[2]
            rows = [self.rtol * size + (0 if m else counted) for size in sizes]
            return rows if m else with_jitter(rows, "K")

        def allowed_psi(m: int) -> list[Array]:
            known = (None, None) if m else (primal.before.psi, primal.prospect.psi)
            sizes = _sizes(layers[m].size.psi, *known)
            if self.shared:
                sizes = [size + self.shared * size.max(0) for size in sizes]
            if m:
                return [self.rtol * size for size in sizes]
            rows = [(self.rtol + self.rounding + noise) * size + primal.floor for size in sizes]
            return with_jitter(rows, "psi")

        K = _worst([layer.error.K for layer in layers], allowed_K, gauges)
        psi = _worst([layer.error.psi for layer in layers], allowed_psi, gauges)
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


def _worst(
    errors: list[Array], allowed: Callable[[int], list[Array]], gauges: list[Array]
) -> Array:
    """Over all orders and layers. A derivative may also err by its natural size, which is a
    gauge's derivative times the allowance of the layer below."""
    allowances: list[list[Array]] = []
    ratios = []
    for m, error in enumerate(errors):
        rows = allowed(m)
        for lower in (lower for lower in range(m) if lower & m == lower):
            rows = [a + gauges[m - lower] * b for a, b in zip(rows, allowances[lower], strict=True)]
        allowances.append(rows)
        tiny = float(jnp.finfo(rows[0].dtype).tiny)
        ratios += [abs(error[k]) / (row + tiny) for k, row in enumerate(rows)]
    sound = functools.reduce(jnp.add, ratios) < np.inf
    return jnp.where(sound, functools.reduce(maximum, ratios), np.inf)
