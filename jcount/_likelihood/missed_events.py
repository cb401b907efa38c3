"""Dwells at a finite resolution τ, exactly, for constant rates.

While the level A is seen, let y(t) be the distribution given that no stay in another level has
yet lasted τ. It obeys the delay equation y′(t) = y(t)Q − y(t − τ)B, where B leads into another
level and stays there for τ. Cut time into intervals of τ, and let y(z, r) = Σ z^k y(kτ + r). Then
∂y/∂r = y(Q − zB), so with exp((Q − zB)r) = Σ z^j C_j(r),

    y(kτ + r) = Σ_j y((k − j)τ) C_j(r).

At r = τ this is a linear recurrence, and a power of its companion matrix reaches any k. No
eigenvalues are needed, so cycles without detailed balance are no special case.

So that a dwell costs only an interpolation, y is tabulated. It has a kink at each multiple of τ, so
each of the first intervals has its own grid. After them the kinks have died out, and the grids lie
on multiples of τ, with spacings that double.

One part of C_j(τ) is taken out: the paths that stay in an unseen level until the interval ends,
from its start or from a factor B. Their sum is zero, but its rounding would decay only as slowly
as that level does, and in a long dwell it would outgrow y.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine import vouch
from .exponential import poisson
from .matrices import LARGEST_EXPONENT, Scaled, binary_digits, last_digit, repeat, rescaled

DELAYS = 14  # the powers of z that are kept; C_j falls at least as fast as 1/j!
REACH = 4.0  # the fastest rate × the step of the Taylor series
TERMS = 32  # of that series, since 4³²/32! is below the rounding of a float64
GRID = 64  # points of each grid
STENCIL = 12  # points of an interpolation, which then errs by about 1e-13 for a decaying mode
SMOOTH = (GRID - STENCIL // 2) // 2  # spacings: a grid serves from here to twice as far
BATCH = 64  # dwells whose histories are held at once
TOLERANCE = 1e-8  # the part of y that the last power of z, or the last point of a stencil, may hold
MAX_JUMPS = 1e11  # the fastest rate × the longest dwell, at which rounding may reach 1e-5


class Grids(NamedTuple):
    """At the point i of the grid g, y = values[g, i] × exp(log[g] + slope[g] × i), for each start.
    The first SMOOTH grids span one interval each, and grid SMOOTH + b has the spacing 2^b τ."""

    values: Array
    log: Array
    slope: Array


class Delayed(NamedTuple):
    """What all dwells in one level share. A history is y at the last DELAYS multiples of τ."""

    histories: Array  # [k, start, history], for k below SMOOTH
    series: Array  # [term, history, state]: C(r) is their sum with Poisson weights
    advance: Array  # takes a history one step of that series further
    grids: Grids
    converged: Array  # whether the powers of z that are kept suffice


def grids_needed(longest: float) -> int:
    """For a dwell of so many τ. It is rounded up, so that records share programs."""
    return 4 * (int(longest / SMOOTH).bit_length() // 4 + 1)


def delayed(Q: Array, tau: Array, grids: int, unseen: Any, B: Array, start: Any) -> Delayed:
    """For one seen level. `unseen` marks the pairs of states that share another level, and the
    rows of `start` are the values of y(0)."""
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

    power = jnp.eye(len(kept), k=size).at[:, :size].set(kept)  # the companion matrix
    histories = jnp.pad(start, ((0, 0), (0, len(kept) - size)))[None]
    while len(histories) < GRID:
        histories, power = jnp.concatenate([histories, histories @ power]), power @ power
    last = histories[SMOOTH]
    converged = abs(last[:, -size:] @ kept[-size:]).max() <= TOLERANCE * abs(last @ kept).max()
    series = series[:, :, :size, :size].reshape(TERMS, -1, size)
    C = jnp.tensordot(poisson(jnp.linspace(0, REACH, GRID), TERMS), series, (0, 0))
    short = jnp.einsum("kah,ihj->kiaj", histories[:SMOOTH], C)
    flat = jnp.zeros((SMOOTH, len(start)))
    both = Grids(short, flat, flat), _grids(histories, power, size, grids)
    return Delayed(
        histories[:SMOOTH],
        series,
        _toeplitz(one_step[:, :size, :size]),
        jax.tree.map(lambda *parts: jnp.concatenate(parts), *both),
        converged & (last @ kept).any(),
    )


def _grids(histories: Array, power: Array, size: int, count: int) -> Grids:
    """From the `histories` on the finest grid, and the `power` that leads past all of them."""

    def normalised(rows: Array, log: Any) -> Scaled:
        survival = lax.stop_gradient(abs(rows[..., :size])).sum(-1)
        survival = jnp.where(survival > 0, survival, 1)
        return Scaled(rows / survival[..., None], log + jnp.log(survival))

    def coarser(carry: tuple[Scaled, Scaled], _: None) -> Any:
        (rows, log), power = carry
        later = normalised(rows[::2] @ power.matrix, log[::2] + power.log)
        grid = Scaled(jnp.concatenate([rows[::2], later.matrix]), jnp.vstack([log[::2], later.log]))
        squared = rescaled(power.matrix @ power.matrix, 2 * power.log)
        return (grid, squared), (rows[..., :size], log)

    first = normalised(histories, 0.0), rescaled(power)
    rows, log = lax.scan(coarser, first, length=count)[1]
    # The slowest decay is taken out, so that what is interpolated is nearly constant.
    slope = log[:, -1] - log[:, -2]
    intercept = log[:, -1] - slope * (GRID - 1)
    rest = log - intercept[:, None] - slope[:, None] * np.arange(GRID)[:, None]
    return Grids(rows * jnp.exp(jnp.minimum(rest, LARGEST_EXPONENT))[..., None], intercept, slope)


def survivors(tables: Delayed, Q: Array, tau: Array, level: Array, times: Array) -> Scaled:
    """y(times[k]) [start, state, k] in the seen `level[k]`. The tables have the level first."""
    x, halvings = times / tau, _step(Q, tau)[0]
    short, doublings = x < SMOOTH, jnp.frexp(x / SMOOTH)[1] - 1
    grid = jnp.where(short, x.astype(int), SMOOTH + doublings)
    point = jnp.where(short, x % 1 * (GRID - 1), jnp.ldexp(x, -doublings))
    (y, log), smooth = _interpolated(tables.grids, level, grid, point)

    @jax.checkpoint
    def stiff(y: Array, histories: Array, series: Array, advance: Array) -> Array:
        some = jax.checkpoint(lambda part: _summed(histories, series, advance, halvings, *part))
        parts = [a.reshape(-1, math.gcd(BATCH, len(x))) for a in (level, jnp.where(short, x, 0))]
        found = lax.map(some, parts).reshape(y.shape)
        return jnp.where(short[:, None, None], found, y)

    # The grids of the first intervals span one step of the series, which is τ unless it is halved.
    y = jnp.moveaxis(lax.cond(halvings > 0, stiff, lambda y, *_: y, y, *tables[:3]), 0, 2)
    y = vouch(
        y,
        ((tables.converged[level] | (x < DELAYS - 1)) & (smooth | short)).all(),
        "The stays in some level are so much shorter than the resolution that hardly any is seen. "
        "Check that the rates and the resolution are in the same unit of time.",
    )
    y = vouch(
        y,
        -Q.diagonal().min() * times.max() <= MAX_JUMPS,
        f"The fastest rate × the longest dwell is past the limit of {MAX_JUMPS:g}, where rounding "
        "shows. Join the states that the fastest jumps connect into one.",
    )
    return Scaled(y, jnp.where(short, 0, log))


def _summed(
    histories: Array, series: Array, advance: Array, halvings: Array, level: Array, x: Array
) -> Array:
    """y(xτ) [k, start, state], by the sum over the history."""
    whole, rest = jnp.divmod(x, 1)
    steps, fraction = jnp.divmod(jnp.ldexp(rest, halvings), 1)
    mine = level == jnp.arange(len(series))[:, None]

    def digit(carry: Any) -> Any:
        rows, steps, advance = carry
        odd, half = last_digit(steps)
        moved = (jnp.einsum("kih,lhg->lkig", rows, advance) * mine[..., None, None]).sum(0)
        return jnp.where(odd[:, None, None], moved, rows), half, advance @ advance

    rows = repeat(digit, (histories[level, whole.astype(int)], steps, advance), halvings)[0]
    weights = poisson(REACH * fraction, TERMS) * mine[:, None]
    return rows @ jnp.einsum("ltk,lthj->khj", weights, series)


def _interpolated(grids: Grids, level: Array, grid: Array, x: Array) -> tuple[Scaled, Array]:
    """y [k, start, state] at the point x, by Lagrange's formula, and whether that is accurate."""
    first = jnp.clip(x.astype(int) - (STENCIL // 2 - 1), 0, GRID - STENCIL)
    # The barycentric weights of equal spacing are those of the highest difference.
    difference = np.array([(-1) ** j * math.comb(STENCIL - 1, j) for j in range(STENCIL)], float)
    gaps = (x - first)[:, None] - np.arange(STENCIL)
    weights = difference / jnp.where(gaps == 0, 1e-100, gaps)
    place = (level * grids.log.shape[1] + grid) * GRID + first
    rows = grids.values.reshape(-1, math.prod(grids.values.shape[3:]))
    weights /= weights.sum(1, keepdims=True)
    values = jax.vmap(lambda i: lax.dynamic_slice_in_dim(rows, i, STENCIL))(place)
    y: Any = sum(
        v * w[:, None] for v, w in zip(jnp.unstack(values, axis=1), weights.T, strict=True)
    )
    y = y.reshape(-1, *grids.values.shape[3:])
    survival = lax.stop_gradient(grids.values).sum(4).reshape(len(rows), -1)
    count = len(rows) - STENCIL + 1
    error = abs(sum(d * survival[j : j + count] for j, d in enumerate(difference))) / 2**STENCIL
    smooth = (error <= TOLERANCE * survival[:count]).all(1)[place]
    log = grids.log[level, grid] + grids.slope[level, grid] * x[:, None]
    top = jnp.where(y.any(2), log, -np.inf).max(1, initial=-1e300)
    return Scaled(y * jnp.exp(jnp.minimum(log - top[:, None], 0))[..., None], top), smooth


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
