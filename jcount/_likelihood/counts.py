"""The propagator of a bin, resolved by the count in it.

P(λ) = exp(Q(λ)t) = Σ P_k λ^k is found by scaling and squaring, as a polynomial in λ. Every term is
nonnegative and each P_k has its own scale, so a count far in a tail keeps its digits.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .exponential import LONGEST_PATH, TERMS, conserving, fastest, poisson
from .matrices import Scaled, binary_digits, repeat, rescaled

ABSENT = -1e300  # the logarithm of a count that cannot happen


def count_resolved(
    rates: Array, weights: tuple[int, ...], span: Array, low: int, high: int
) -> tuple[Scaled, Array]:
    """P_k for k from `low` to `high`, where `rates[w]` holds the jumps that add `weights[w]`.

    Paths are followed only within those counts. The second result is the share of each P_k that
    is at their very edge halfway through the bin: if it is small, so is what was left out.
    """
    size, counts = rates.shape[1], np.arange(low, high + 1)
    escape = rates.sum((0, 2))
    # A slice of the bin holds about one jump, even on a path to the largest count.
    squarings = binary_digits(
        lax.stop_gradient(jnp.maximum(fastest(rates, (0, 2)) * span, len(counts)))
    )
    step = jnp.ldexp(span, -squarings)
    # For each pair of counts (k, j): the place of k − j, and whether it and k + j are followed.
    rest = counts[:, None] - jnp.asarray(counts)
    followed, place = (low <= rest) & (rest <= high), jnp.clip(rest - low, 0, len(counts) - 1)
    total = counts[:, None] + jnp.asarray(counts)
    beyond = (total < low) | (total > high)
    edge = (counts < low + max(map(abs, weights))) | (counts > high - max(map(abs, weights)))

    def jump(carry: Any, _: None) -> Any:
        term, lost = carry
        after, escaped = term * (1 - escape * step), lost
        for weight, matrix in zip(weights, rates, strict=True):
            moved, stays = (
                term @ matrix * step,
                (low <= counts + weight) & (counts + weight <= high),
            )
            after += jnp.roll(moved * stays[:, None, None], weight, 0)
            escaped += (moved * ~stays[:, None, None]).sum((0, 2))
        return (after, escaped), carry

    def square(carry: Any) -> Any:
        (matrix, log), lost, _ = carry
        logs = jnp.where(followed, log + log[place], ABSENT)
        top = logs.max(1)
        factor = jnp.where(followed, jnp.exp(logs - top[:, None]), 0)
        second = matrix[place] * factor[..., None, None]
        found = jnp.einsum("jab,kjbc->kac", matrix, second)
        parts = lax.stop_gradient(jnp.einsum("jb,kjb->kj", matrix.sum(1), second.sum(3)))
        share = (parts * edge).sum(1) / jnp.where(parts.sum(1) > 0, parts.sum(1), 1)
        plain = matrix * jnp.exp(log)[:, None, None]
        lost = lost + jnp.einsum("jab,jb->a", plain, lost + beyond @ plain.sum(2))
        found *= conserving(jnp.exp(top) @ found.sum(2), lost)[:, None]
        return _scaled(found, top), lost, share

    terms = TERMS + min(size, LONGEST_PATH)
    identity = jnp.zeros((len(counts), size, size)).at[-low].set(jnp.eye(size))
    series = lax.scan(jump, (identity, jnp.zeros(size)), length=terms)[1]
    first, lost = (jnp.tensordot(poisson(jnp.ones(()), terms), part, 1) for part in series)
    carry = _scaled(first, 0.0), lost, jnp.zeros(len(counts))
    (matrix, log), _, share = repeat(square, carry, squarings)
    return Scaled(jnp.moveaxis(matrix, 0, -1), log), share


def _scaled(matrix: Array, log: Any) -> tuple[Array, Array]:
    """`rescaled`, for the count on the first axis."""
    found = rescaled(jnp.moveaxis(matrix, 0, -1), log)
    absent = (matrix == 0).all((1, 2))
    return jnp.moveaxis(found.matrix, -1, 0), jnp.where(absent, ABSENT, found.log)
