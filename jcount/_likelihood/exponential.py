"""exp(Qt) for many times t, to full relative accuracy in every entry.

With h = 1 ÷ the fastest escape rate, t = (w + f)h for a whole w and a fraction f. Then
exp(Qt) = exp(Qfh) ∏ exp(Qh)^(2^b), over the binary digits b of w. The first factor comes from
uniformisation, exp(Qfh) = Σ e^(−f) f^k/k! (1 + Qh)^k. Every term is nonnegative, so nothing
cancels, and no eigenvalues are needed.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import Mask
from .matrices import UNROLLED, Scaled, binary_digits, last_digit, product, repeat, rescaled, take

TERMS = 18  # of uniformisation, since 1/18! is below the rounding of a float64
SIGNED = 8  # times a negative rate: the norm of 1 + Qh then stays below 1.25
LONGEST_PATH = 46  # further terms, for states that are so many jumps apart
# The products so far, the digits that are left, the next power, and what that power loses.
Digits = tuple[Scaled, Array, Scaled, Array]


def exponentials(
    rates: Array, loss: Array, which: Array, times: Array, used: Mask = True
) -> Scaled:
    """exp(Q[which[k]] × times[k]). Q[g] has the jumps `rates[:, :, g]` between states, and
    `loss[:, g]` out of them. A state that is not `used` only pads the matrix."""
    size = len(rates)
    used = jnp.broadcast_to(used, loss.shape)
    rates = rates * ~np.eye(size, dtype=bool)[..., None] * used[:, None] * used
    # What is lost is followed in one more state, so that every row keeps a known sum.
    flow = jnp.pad(jnp.concatenate([rates, (loss * used)[:, None]], 1), ((0, 1), (0, 0), (0, 0)))
    longest = jnp.where(times.max() > 0, times.max(), 1)
    pace = lax.stop_gradient(jnp.maximum(fastest(flow, 1), 1 / longest))
    identity = jnp.eye(size + 1)[..., None]
    uniformised = flow / pace + identity * (1 - flow.sum(1) / pace)[:, None]
    first = identity * jnp.pad(used, ((0, 1), (0, 0)))
    terms = TERMS + min(size, LONGEST_PATH)
    powers = lax.scan(lambda p, _: (product(p, uniformised), p[:size]), first, length=terms)[1]
    whole, fraction = jnp.divmod(times * pace, 1)
    weights = poisson(fraction, terms)
    if rates.shape[-1] <= UNROLLED:
        mine = which == jnp.arange(rates.shape[-1])[:, None]
        found = jnp.tensordot(powers[:, :, :size], weights[:, None] * mine, ((0, 3), (0, 1)))
    else:
        found = (take(powers[:, :, :size], which) * weights[:, None, None]).sum(0)
    step = jnp.tensordot(poisson(jnp.ones(()), terms), powers, 1)

    def digit(carry: Digits) -> Digits:
        found, whole, power, lost = carry
        odd, half = last_digit(whole)
        found = jax.tree.map(
            lambda a, b: jnp.where(odd, a, b), found.times(*power.take(which)), found
        )
        return found, half, *_squared(power, lost)

    power, lost = Scaled(step[:, :size], 0 * lax.stop_gradient(loss[0])), step[:, size] + ~used
    carry = Scaled(found, jnp.zeros_like(times)), whole, power, lost
    return repeat(digit, carry, binary_digits(whole))[0]


def fastest(rates: Array, axes: int | tuple[int, ...]) -> Array:
    """The largest escape rate. The signed rates of a quantum model get a wider margin, since the
    powers of their uniformised matrix may grow."""
    return (rates + SIGNED * jnp.maximum(-rates, 0)).sum(axes).max()


def poisson(mean: Array, terms: int) -> Array:
    """The probabilities [k, …] of 0 to `terms` − 1."""
    first = jnp.exp(-mean)
    return jnp.stack([first * mean**k * (1 / math.factorial(k)) for k in range(terms)])


def conserving(kept: Array, lost: Array) -> Array:
    """The factor that makes a row's sum `kept` equal to 1 − `lost`, where that is the more
    accurate. Without it, each squaring would double the rounding of a slow state's 1 − ε."""
    return jnp.where(lost < 0.5, (1 - lost) / jnp.where(lost < 0.5, kept, 1), 1)


def _squared(power: Scaled, lost: Array) -> tuple[Scaled, Array]:
    lost = lost + (power.matrix * lost).sum(1) * jnp.exp(power.log)
    matrix, log = product(power.matrix, power.matrix), 2 * power.log
    return rescaled(matrix * conserving(matrix.sum(1) * jnp.exp(log), lost)[:, None], log), lost
