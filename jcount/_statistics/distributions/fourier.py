"""Densities and joint distributions, as Fourier sums over the characteristic function.

The sum with the spacing 2π/L gives the distribution wrapped round a window of the length L, which
must therefore hold all the mass. Its error is absolute.
"""

import functools
import math
from collections.abc import Callable, Sequence, Sized

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Numbers, Real
from ..._engine import Attempt, Evolve, Job, Problem, Report, Status, Unjudged, Want, launch, run
from ..._jax.context import is_traced, known
from ..._jax.control import iterate
from ..arguments import Counter, pose
from .generating import on_fields
from .inversion import BATCH, RTOL, TracedCircle

MAX_TERMS = 2**18  # of a sum, each of which is a solve
MAX_GRID = 10_000_000  # values of a joint distribution
DEVIATIONS = 12  # standard deviations on each side of the mean, in the first window
REACH = 7.5  # over the resolution: past this frequency the noise has left less than 1e-12
WRAPPED = 1e3  # tolerances, of the square of the window, by which its variance may be off

Found = tuple[Array, Array, Array]  # the `p`, `error` and `missing` of a distribution


def _sum(
    attempt: Attempt,
    t: Numbers,
    directions: Numbers,
    count: Real,
    frequencies: Callable[[Array], Array],
    add: Callable[[Array, Array], Array],
    advice: str,
) -> tuple[Array, Report]:
    """Σ `add(j, F)` over batches of the terms j below `count`, where F is ⟨exp(i k·N)⟩ at
    k = `frequencies(j)` [term, counter], and 0 past the last."""
    effort = attempt.effort.with_defaults(rtol=RTOL)
    if not is_traced(count) and count > MAX_TERMS:
        raise ValueError(
            f"This needs {count:,.0f} solves, past the limit of {MAX_TERMS:,}. {advice}"
        )
    job, problem = Evolve(0, None, effort, keep=0), Problem(attempt.model, t.reshape(1))
    room = min(effort.points, MAX_TERMS) if is_traced(count) else MAX_TERMS

    def batch(carry: tuple[Array, Array, Report]) -> tuple[Array, Array, Report]:
        first, total, report = carry
        j = jnp.minimum(first + np.arange(BATCH), count - 1)
        F, more = launch(_characteristic, job, problem, frequencies(j) @ directions)
        return (
            first + BATCH,
            total + add(j, F * (first + np.arange(BATCH) < count)),
            report.merge(more),
        )

    nothing = add(jnp.zeros(BATCH), jnp.zeros(BATCH, complex))
    start = jnp.zeros(()), nothing, Report.of_nothing(effort.dtype)
    _, total, report = iterate(
        lambda x: (x[0] < count) & x[2].ok & (count <= room), batch, start, -(-room // BATCH)
    )
    report = report.fail(count > MAX_TERMS, Status.TOO_WIDE)
    return total, report.needs(~(jnp.asarray(count) <= room), Status.TOO_WIDE, Want.POINTS)


def _characteristic(job: Evolve, problem: Problem, directions: Array) -> tuple[Array, Report]:
    def along(direction: Array) -> tuple[Array, Report]:
        return on_fields(job, problem._replace(direction=direction), jnp.array(1j), 0, False)

    return jax.vmap(along)(directions)


def _moments(job: Job, problem: Problem) -> tuple[Array, Report]:
    (K, _), report = run(Unjudged.of(job), problem)
    return K[0, 1:], report._replace(rounding=0 * report.rounding)


def spread(
    attempt: Attempt, t: Numbers, counter: Counter, width: Real
) -> tuple[Array, Array, Report]:
    """The mean and the variance of the count plus noise of that `width`."""
    index, problem = pose(known(attempt.model), counter, ts=known(t).reshape(1))
    job = Evolve(2, index, attempt.effort.with_defaults(rtol=RTOL), keep=0)
    (mean, variance), report = known(launch(_moments, job, problem))
    return mean, abs(variance) + known(width) ** 2, report


def density(
    attempt: Attempt, t: Numbers, x: Numbers, counter: Counter, width: Real
) -> tuple[Found, Report]:
    """Of the count plus Gaussian noise of that `width`, at the points `x`. Mass that has wrapped
    round the window would show in its variance."""
    mean, variance, first = spread(attempt, t, counter, width)
    length = 2 * DEVIATIONS * attempt.effort.counts * jnp.sqrt(jnp.where(first.ok, variance, 1))
    unit, y = 2 * np.pi / length, jnp.clip(x - mean, -length / 2, length / 2)

    def add(j: Array, F: Array) -> Array:
        """To the density, to the mass between the ends of `x`, and to the variance."""
        k = (j + 1) * unit
        c = 2 * F * jnp.exp(-1j * k * mean - (k * width) ** 2 / 2)
        ends = jnp.exp(-1j * k * y.max()) - jnp.exp(-1j * k * y.min())
        mass, second = (c * ends * 1j / k).sum() / length, (2 * c * (2 * (j % 2) - 1) / k**2).sum()
        return jnp.append(
            jnp.exp(-1j * y[:, None] * k) @ c / length, jnp.stack([mass, second])
        ).real

    count = jnp.where(first.ok, jnp.ceil(REACH / known(width) / unit), 0)
    directions, advice = attempt.model.direction(counter)[None], "Use a coarser `resolution`."
    total, report = _sum(
        attempt, t, directions, count, lambda j: (j[:, None] + 1) * unit, add, advice
    )
    noise = attempt.effort.with_defaults(rtol=RTOL).tolerance(0)
    excess = known(total[-1]) + length**2 / 12 - variance
    wrapped = jnp.abs(excess / length**2) > WRAPPED * noise / 12
    p = jnp.where(jnp.abs(x - mean) < length / 2, total[:-2] + 1 / length, 0)
    error = jnp.full(p.shape, noise * (WRAPPED / length + 1 / known(width)))
    missing = jnp.maximum(1 - total[-2] - (y.max() - y.min()) / length, 0)
    report = first.merge(report).needs(wrapped, Status.TOO_WIDE, Want.COUNTS)
    return (p - known(jnp.minimum(p, 0)), error, missing), report


def require_size(counts: Sequence[Sized]) -> None:
    if (size := math.prod(map(len, counts))) > MAX_GRID:
        shape = " × ".join(f"{len(n):,}" for n in counts)
        raise ValueError(f"The grid has {shape} = {size:,} values, past the limit of {MAX_GRID:,}.")


def joint(
    attempt: Attempt, t: Numbers, counts: Sequence[np.ndarray], counters: Sequence[Counter]
) -> tuple[Found, Report]:
    """Of several integer counts. Each has its window from Chernoff's bound."""
    still = Attempt(known(attempt.model), attempt.effort)
    circles = [TracedCircle(still, still.model, known(t), counter) for counter in counters]
    windows, reports = zip(*(circle.window() for circle in circles), strict=True)
    first = reports[0].merge(*reports[1:])
    first = first.fail(~jnp.stack([window.whole for window in windows]).all(), Status.FRACTIONAL)
    sizes = jnp.where(first.ok, jnp.stack([2 * (window.width // 2) + 1 for window in windows]), 1)
    # F(−k) is the conjugate of F(k), so half of the first axis serves.
    lengths = sizes.at[0].set(sizes[0] // 2 + 1)
    strides = jnp.cumprod(lengths) / lengths

    def frequencies(j: Array) -> Array:
        return 2 * np.pi * (j[:, None] // jnp.rint(strides) % lengths) / sizes

    def add(j: Array, F: Array) -> Array:
        k = frequencies(j)
        waves = [jnp.exp(-1j * own[:, None] * n) for own, n in zip(k.T, counts, strict=True)]
        terms = F * jnp.where(k[:, 0] > 0, 2, 1) / sizes.prod()
        axes = [x for i, wave in enumerate(waves, 1) for x in (wave, [0, i])]
        return jnp.einsum(terms, [0], *axes, list(range(1, len(waves) + 1))).real

    directions = jnp.stack([attempt.model.direction(counter) for counter in counters])
    advice = "Use fewer counters or an earlier time, or jc.joint_cumulants."
    p, report = _sum(attempt, t, directions, lengths.prod(), frequencies, add, advice)
    inside = [
        (w.low <= n) & (w.low + size > n) for n, w, size in zip(counts, windows, sizes, strict=True)
    ]
    p *= functools.reduce(lambda a, b: a[..., None] & b, inside)
    p -= known(jnp.minimum(p, 0))
    return (p, jnp.full(p.shape, circles[0].noise), jnp.maximum(1 - p.sum(), 0)), first.merge(
        report
    )
