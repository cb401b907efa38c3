"""Dwells at a finite resolution τ, exactly, for constant rates.

While the level A is seen, let y(t) be the distribution given that no stay in another level has
yet lasted τ. It obeys the delay equation y′(t) = y(t)Q − y(t − τ)B, where B leads into another
level and stays there for τ. Cut time into intervals of τ, and let y(z, r) = Σ z^k y(kτ + r). Then
∂y/∂r = y(Q − zB), so with exp((Q − zB)r) = Σ z^j C_j(r),

    y(kτ + r) = Σ_j y((k − j)τ) C_j(r).

At r = τ this is a linear recurrence, and a power of its companion matrix reaches any k. No
eigenvalues are needed, so cycles without detailed balance are no special case.

One part of C_j(τ) is taken out: the paths that stay in an unseen level until the interval ends,
from its start or from a factor B. Their sum is zero, but its rounding would decay only as slowly
as that level does, and in a long dwell it would outgrow y.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._statistics.result import vouch
from .exponential import poisson
from .matrices import Scaled, binary_digits, last_digit, repeat, rescaled

DELAYS = 14  # the powers of z that are kept; C_j falls at least as fast as 1/j!
REACH = 4.0  # the fastest rate × the step of the Taylor series
TERMS = 32  # of that series, since 4³²/32! is below the rounding of a float64
TRUNCATION = 1e-8  # the part of y that the last power of z may hold
MAX_JUMPS = 1e11  # the fastest rate × the longest dwell, at which rounding may reach 1e-5


class Delayed(NamedTuple):
    """What all dwells in one level share. A history is y at the last DELAYS multiples of τ."""

    series: Array  # [term, history, state]: C(r) is their sum with Poisson weights
    histories: Scaled  # [k, start, history], for the first few k
    strides: Scaled  # take a history past all those k, and past one step of the series
    last: Array  # the size of the last C_j that is kept


def delayed(Q: Array, tau: Array, digits: int, unseen: Any, B: Array, start: Any) -> Delayed:
    """For one seen level. `unseen` marks the pairs of states that share another level, and the
    rows of `start` are the values of y(0). Histories are listed for k below 2^`digits`."""
    size, (halvings, step) = len(Q), _step(Q, tau)
    # The second block of states follows the paths that are taken out.
    zero = jnp.zeros_like(Q)
    now = jnp.eye(2 * size) + jnp.block([[Q, zero], [zero, Q * unseen]]) * step / REACH
    before = -jnp.block([[B, B], [zero, zero]]) * step / REACH

    def multiply(term: Array, _: None) -> tuple[Array, Array]:
        return (term @ now).at[1:].add(term[:-1] @ before), term

    identity = jnp.zeros((DELAYS, 2 * size, 2 * size)).at[0].set(jnp.eye(2 * size))
    series = lax.scan(multiply, identity, length=TERMS)[1]
    one_step = jnp.tensordot(poisson(jnp.array(REACH), TERMS), series, 1)

    def square(C: Array) -> Array:
        C = (_toeplitz(C) @ C.reshape(-1, 2 * size)).reshape(C.shape)
        # C_0 = exp(Qr) conserves probability, and each squaring would double its rounding.
        return C.at[0, :size].divide(C[0, :size].sum(1, keepdims=True))

    C = repeat(square, one_step, halvings)
    kept = C[:, :size, :size] - C[:, :size, size:] - C[:, size:, size:] * unseen
    kept = kept.reshape(-1, size)

    def later(history: Scaled, _: None) -> tuple[Scaled, Scaled]:
        rows = jnp.concatenate([history.matrix @ kept, history.matrix[:, :-size]], 1)
        return rescaled(rows, history.log), history

    first = Scaled(jnp.pad(start, ((0, 0), (0, len(kept) - size))), jnp.zeros(()))
    histories = lax.scan(later, first, length=2**digits)[1]
    companion = Scaled(jnp.eye(len(kept), k=size).at[:, :size].set(kept), jnp.zeros(()))
    power = lax.scan(lambda power, _: (_times(power, power), None), companion, length=digits)[0]
    advance = Scaled(_toeplitz(one_step[:, :size, :size]), jnp.zeros(()))
    strides = jax.tree.map(lambda *pair: jnp.stack(pair), power, advance)
    series = series[:, :, :size, :size].reshape(TERMS, -1, size)
    return Delayed(series, histories, strides, abs(kept[-size:]).max())


def survivors(tables: Delayed, Q: Array, tau: Array, level: Array, times: Array) -> Scaled:
    """y(times[k]) [start, state, k] in the seen `level[k]`. The tables have the level first."""
    mine = level == jnp.arange(len(tables.series))[:, None]

    def digit(carry: Any) -> Any:
        (matrix, log), whole, power = carry
        odd, half = last_digit(whole)
        matrix = jnp.where(
            odd[:, None, None], jnp.einsum("kih,lhg,lk->kig", matrix, power.matrix, mine), matrix
        )
        found = jax.vmap(rescaled)(matrix, log + odd * power.log[level])
        return found, half, jax.vmap(_times)(power, power)

    def stride(found: Scaled, given: tuple[Array, Scaled]) -> tuple[Scaled, None]:
        return repeat(digit, (found, *given), binary_digits(given[0]))[0], None

    intervals, rest = jnp.divmod(times / tau, 1)
    steps, fraction = jnp.divmod(jnp.ldexp(rest, _step(Q, tau)[0]), 1)
    rounds, listed = jnp.divmod(intervals, tables.histories.log.shape[1])
    found = jax.tree.map(lambda x: x[level, listed.astype(int)], tables.histories)
    given = jnp.stack([rounds, steps]), jax.tree.map(lambda x: x.swapaxes(0, 1), tables.strides)
    further = jax.checkpoint(lambda found, given: lax.scan(stride, found, given)[0])
    found = lax.cond(given[0].any(), further, lambda found, _: found, found, given)
    weights = poisson(REACH * fraction, TERMS) * mine[:, None]
    C = jnp.einsum("ltk,lthj->khj", weights, tables.series)
    y = jnp.moveaxis(found.matrix @ C, 0, 2)
    last = found.matrix[..., -len(Q) :].max((1, 2)) * tables.last[level]
    y = vouch(
        y,
        (last <= TRUNCATION * abs(y).max((0, 1))).all(),
        "The stays in some level are so much shorter than the resolution that hardly any is seen. "
        "Check that the rates and the resolution are in the same unit of time.",
    )
    y = vouch(
        y,
        -Q.diagonal().min() * times.max() <= MAX_JUMPS,
        f"The fastest rate × the longest dwell is past the limit of {MAX_JUMPS:g}, where rounding "
        "shows. Join the states that the fastest jumps connect into one.",
    )
    return Scaled(y, found.log)


def _step(Q: Array, tau: Array) -> tuple[Array, Array]:
    """How often τ is halved for the Taylor series, and the step that results."""
    reach = lax.stop_gradient(-Q.diagonal().min()) * tau / REACH
    halvings = jnp.maximum(binary_digits(reach), 0)
    return halvings, jnp.ldexp(tau, -halvings)


def _toeplitz(C: Array) -> Array:
    """The block matrix that multiplies by Σ z^j C_j: block [i, k] is C_(i − k)."""
    lag = np.arange(DELAYS)[:, None] - np.arange(DELAYS)
    blocks = C[np.maximum(lag, 0)] * (lag >= 0)[..., None, None]
    return blocks.transpose(0, 2, 1, 3).reshape(DELAYS * C.shape[1], -1)


def _times(left: Scaled, right: Scaled) -> Scaled:
    return rescaled(left.matrix @ right.matrix, left.log + right.log)
