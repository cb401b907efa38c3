"""The propagator of a bin, resolved by the count in it.

P(λ) = exp(Q(λ)t) = Σ P_k λ^k is found by scaling and squaring, as a polynomial in λ. Every term is
nonnegative and each P_k has its own scale, so a count far in a tail keeps its digits.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .exponential import LONGEST_PATH, TERMS, conserving, fastest, poisson
from .matrices import Scaled, binary_digits, repeat, rescaled

ABSENT = -1e300  # the logarithm of a count that cannot happen
STEEPEST = 300.0  # the logarithm of the largest relative slope of a probability that is kept
Pair = tuple[Array, Array]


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

    def jump(carry: Pair, _: None) -> tuple[Pair, Pair]:
        term, lost = carry
        after, escaped = term * (1 - escape * step), lost
        for weight, matrix in zip(weights, rates, strict=True):
            moved = term @ matrix * step
            stays = (low <= counts + weight) & (counts + weight <= high)
            after += jnp.roll(moved * stays[:, None, None], weight, 0)
            escaped += (moved * ~stays[:, None, None]).sum((0, 2))
        return (after, escaped), carry

    def square(carry: tuple[Pair, Array, Array]) -> tuple[Pair, Array, Array]:
        (matrix, log), lost, _ = carry
        # A count that cannot happen adds nothing, but its derivative does if a rate is 0.
        logs, present = log + log[place], (matrix != 0).any((1, 2))
        top = jnp.where(followed & present & present[place], logs, ABSENT).max(1)
        top = _filled(top, top > ABSENT)
        factor = jnp.where(followed, jnp.exp(jnp.minimum(logs - top[:, None], STEEPEST)), 0)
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


def _scaled(matrix: Array, log: Array | float) -> Pair:
    """`rescaled`, for the count on the first axis."""
    found = rescaled(jnp.moveaxis(matrix, 0, -1), log)
    log = _filled(found.log, (matrix != 0).any((1, 2)))
    return jnp.moveaxis(found.matrix * jnp.exp(jnp.minimum(found.log - log, STEEPEST)), -1, 0), log


def _filled(log: Array, present: Array) -> Array:
    """A count that is not `present` takes the scale of the nearest that is, for its slope."""
    index = jnp.arange(len(log))
    return log[jnp.where(present, abs(index[:, None] - index), len(log)).argmin(1)]
