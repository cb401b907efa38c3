"""Quantum jumps of kets, by the same thinning as classical paths.

Between two candidates a ket follows H − (i/2) Σ rate c†c, and is normalised. A candidate becomes a
jump by c in proportion to rate ‖cψ‖². It uses the operators, and not the engine's generator.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._engine import Status, inside
from .sampler import Runs, Sampler

TOLERANCE = 1e-7, 1e-9  # relative and absolute, on a ket: far below any sampling error


def _times(matrix: Any, ket: Array) -> Array:
    """A SciPy sparse matrix times kets [level, …], by gathers, since a scatter is slow."""
    matrix = matrix.tocsr()
    slots = matrix.indptr[:-1] + np.arange(max(np.diff(matrix.indptr).max(), 1))[:, None]
    slots = np.where(slots < matrix.indptr[1:], slots, matrix.nnz)  # the last reads the 0 below
    values = np.append(matrix.data, [0])[slots].reshape(*slots.shape, *[1] * (ket.ndim - 1))
    return (values.astype(ket.dtype) * ket[np.append(matrix.indices, [0])[slots]]).sum(0)


def _squared(ket: Array, axis: int = 0) -> Array:
    return (ket.real**2 + ket.imag**2).sum(axis)


class KetSampler(Sampler):
    """The `state` of its runs is kets [level, run]."""

    network: Any

    def draw(self, key: Array, p: Array, size: int) -> Array:
        """The eigenvectors of the density matrix, each as often as its eigenvalue says."""
        weights, kets = jnp.linalg.eigh(self.network.elements.matrix(p))
        return kets[:, jax.random.choice(key, len(kets), (size,), p=jnp.maximum(weights, 0))]

    def _between(self, ket: Array, start: Array, stop: Array, ends: Any) -> tuple[Array, Array]:
        """One ket after a time without jumps, and whether diffrax got there."""
        network = self.network

        def field(t: Any, y: Any, _: Any) -> Array:
            ket, values = lax.complex(*y), network.rates(inside(t, *ends), self.model.scope)
            slope = sum(-1j * values[k] * _times(H, ket) for k, H in network.unitary.items())
            for c, (channel, scale), _ in network.collapses:
                slope -= values[channel[0]] * _times(scale[0] / 2 * (c.conj().T @ c), ket)
            return jnp.stack([slope.real, slope.imag])

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            diffrax.Tsit5(),
            start,
            stop,
            stop - start,
            jnp.stack([ket.real, ket.imag]),
            stepsize_controller=diffrax.PIDController(
                *np.maximum(TOLERANCE, 100 * jnp.finfo(start.dtype).eps).tolist()
            ),
            adjoint=diffrax.ForwardMode(),
            max_steps=self.limit,
            throw=False,
        )
        end: Any = solution.ys
        return lax.complex(*end[0]), solution.result == diffrax.RESULTS.successful

    def _cross(self, runs: Runs, left: Array, right: Array) -> Runs:
        network, scheme = self.network, self.model.scheme
        grid, rates, bounds = self._bounds(left, right)
        bad = ~scheme.allows_rates(rates, abs(rates).max(1, keepdims=True)).all(0)
        report = runs.report.fail(bad.any(), Status.BAD_RATE, grid[bad.argmax()])
        channel, scale = network.collapse_rates
        # ‖c‖² is at most the largest sum of a row of c†c.
        norms = np.array([abs(c.conj().T @ c).sum(0).max() for c, *_ in network.collapses])
        top = (bounds[channel] * scale * norms).sum().astype(left.dtype)

        def candidate(runs: Runs) -> Runs:
            key, draw = jax.random.split(runs.key)
            wait, pick = jax.random.uniform(draw, (2, len(runs.t)), left.dtype)
            t = jnp.where(top > 0, jnp.minimum(runs.t - jnp.log1p(-wait) / top, right), right)
            each = jax.vmap(self._between, (1, 0, 0, None), (1, 0))
            ket, arrived = each(runs.state, runs.t, t, (left, right))
            ket, now = ket / jnp.sqrt(_squared(ket)), inside(t, left, right)
            jumped = jnp.stack([_times(c, ket) for c, *_ in network.collapses])
            own = self._values(network.rates, now)[channel] * scale[:, None] * _squared(jumped, 1)
            reached, counts = jnp.cumsum(own, 0), runs.counts
            slot = jnp.where(t < right, (reached <= pick * top).sum(0), -1)
            weights = self._values(network.weights, now)
            for i, (*_, tallied) in enumerate(network.collapses):
                ket = jnp.where(slot == i, jumped[i] / jnp.sqrt(_squared(jumped[i])), ket)
                for counter, weight in tallied.items():
                    gain = (slot == i) * float(weight.scale[0]) * weights[weight.channel[0]]
                    counts = counts.at[counter].add(gain.astype(counts.dtype))
            above = reached[-1] > top * (1 + 1e-6)
            report = runs.report._replace(steps=runs.report.steps + 1)
            report = report.fail(above.any(), Status.SPIKE, now[above.argmax()])
            stopped = (report.steps > self.limit) | ~arrived.all()
            return Runs(t, ket, counts, key, report.fail(stopped, Status.STEP_LIMIT, t.min()))

        return self._until(right, candidate, runs._replace(report=report))
