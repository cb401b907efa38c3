"""P(N = n), from the count-resolved equation if that suits, and else by Fourier inversion."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._arrays import Numbers, Real, Values
from ..._display import Table
from ..._engine import (
    MAX_POINTS,
    REFUSALS,
    Asked,
    Attempt,
    Effort,
    Outcome,
    Report,
    Settings,
    Status,
    read_effort,
    settle,
)
from ..._jax.context import is_traced, is_tracing, known
from ..._model.model import Model
from ..arguments import (
    Counter,
    counts_dwells,
    jump_weights,
    read_model,
    read_reals,
    read_times,
    statistic,
)
from ..joint import read_counters
from ..result import Fields, Labelled, Result, over
from . import fourier
from .inversion import ROOM, TAIL, Circle, Contour, KnownCircle, TracedCircle
from .resolved import Resolved, resolved

Found = tuple[Numbers, Numbers, Numbers]  # the `p`, `error` and `missing` of a `Distribution`

TERMS = 4096  # that a traced Fourier sum has room for. It solves only those that it needs
SHOWN = 8  # standard deviations on each side of the mean, over which a density is given by default
RESOLVED = 1e-7  # the relative error below which a probability is judged by its own size


class Distribution(Result):
    """`p[..., i]` is P(N = `n[i]`), off by about `error` at most. `missing` lies outside `n`.
    With a `resolution` it is the density there."""

    t: Float[Numbers, "*time"]
    n: np.ndarray
    p: Float[Array, "*time n"]
    error: Float[Array, "*time n"]
    missing: Float[Array, "*time"]
    resolution: Real | None = None

    def _labelled(self) -> Labelled:
        time = over("t", self.t)
        variables: Fields = {name: ((*time, "n"), getattr(self, name)) for name in ("p", "error")}
        variables["missing"] = time, self.missing
        return Labelled(variables, {"t": self.t, "n": self.n}, ("error", "missing"))

    def _table(self) -> Table:
        title = (
            f"n from {self.n.min():.9g} to {self.n.max():.9g}, missing {np.max(self.missing):.1g}"
        )
        head = ["n", *(f"p at t = {t:g}" for t in np.ravel(self.t)[:6])]
        return Table(title, head, list(np.column_stack([self.n, np.atleast_2d(self.p)[:6].T])))


class JointDistribution(Result):
    """`p[..., i, j]` is P(first = `n[0][i]`, second = `n[1][j]`), and so on for more `counters`."""

    t: Float[Numbers, "*time"]
    n: tuple[np.ndarray, ...]
    p: Array
    error: Array
    missing: Float[Array, "*time"]
    counters: tuple[str, ...] = eqx.field(static=True)

    def _labelled(self) -> Labelled:
        time, axes = over("t", self.t), [f"n_{name}" for name in self.counters]
        variables: Fields = {k: ((*time, *axes), getattr(self, k)) for k in ("p", "error")}
        variables["missing"] = time, self.missing
        coordinates = {"t": self.t, **dict(zip(axes, self.n, strict=True))}
        return Labelled(variables, coordinates, ("error", "missing"))

    def _table(self) -> Table:
        rows = [[name, n.min(), n.max()] for name, n in zip(self.counters, self.n, strict=True)]
        return Table(f"missing {np.max(self.missing):.1g}", ["counter", "from", "to"], rows)


@statistic
def distribution(
    model: Model,
    t: Values,
    n: Values | Sequence[Values] | None = None,
    *,
    resolution: Real | None = None,
    counters: Sequence[Counter] | None = None,
    tilt: Real | None = None,
    points: int | None = None,
    counter: Counter = None,
    **settings: Unpack[Settings],
) -> Any:
    """The probability of each integer count at time `t`, with an estimate of its error.

    `n` is an array or range of counts; by default it holds all the mass. Counts that it names far
    in the tails keep their relative accuracy, through contours tilted towards them, or through the
    one at s = `tilt`. Under `jit`, `grad` or `sweep`, `n` must be given. Under `jit` or `vmap` the
    result fails if the counts spread over more than `points` values.

    With a `resolution` it is the density at the points `n` of the count plus Gaussian noise of that
    width, and the weights may be any numbers. With a list of `counters`, `n` has the counts of
    each, and the result is their `JointDistribution`. The errors of these two are absolute.

    >>> light = jc.Model([jc.Jump("on", "on", 1.0, count=1)])
    >>> f"{jc.distribution(light, 1.0, n=range(30)).p[-1]:.5e}"
    '4.16070e-32'
    """
    times, effort = read_times(t, "`t`"), read_effort(settings)
    if points is not None and not (isinstance(points, Integral) and 2 <= int(points) <= MAX_POINTS):
        raise ValueError(f"points is {points!r}. Give an integer from 2 to {MAX_POINTS:,}.")
    if resolution is not None or counters is not None:
        if tilt is not None or (counters is not None and (counter, resolution) != (None, None)):
            raise ValueError(
                "`counters` goes with no `counter` or `resolution`, and `tilt` with neither."
            )
        first = dataclasses.replace(effort, points=int(points or TERMS))
        if counters is None:
            return _density(read_model(model), times, n, counter, resolution, first)
        return _joint(read_model(model), times, n, counters, first)
    counts = _read_counts(n)
    _require_whole(read_model(model), counter)
    traced = is_tracing() or is_traced((model, times, counter))
    if traced and counts is None:
        raise ValueError("Under jit, grad or sweep the range must be fixed. Give n=range(…).")
    s = None if tilt is None else read_reals(tilt, "`tilt`").reshape(())

    def read(circle: Circle, plain: Contour, counts: np.ndarray) -> tuple[Found, Report]:
        (p, error), report = circle.read(plain, counts), Report.of_nothing(effort.dtype)
        if s is not None:
            tilted, report = circle.contour(s)
            p, error = circle.improved(p, error, tilted, counts)
            p = p if traced else np.where(p > error, p, 0)
        elif n is not None:
            p, error, report = circle.with_tails(plain, counts)
        return (p, error, circle.missing(plain, counts)), report

    def outcome(chosen: np.ndarray, found: Found) -> Outcome[tuple[np.ndarray, Found]]:
        asked = None if n is None else functools.partial(_asked, *found[:2])
        return Outcome((chosen, found), times.max(), asked=asked)

    def with_numbers(attempt: Attempt) -> Outcome[tuple[np.ndarray, Found]]:
        model = attempt.model
        circles = [KnownCircle(attempt, model, time, counter) for time in times.reshape(-1, 1)]
        plain = [circle.contour(0.0)[0] for circle in circles]
        seen = np.concatenate([x.low + np.flatnonzero(x.q > 3 * TAIL) for x in plain]).astype(int)
        chosen = np.arange(seen.min(), seen.max() + 1) if counts is None else counts
        found = [read(*pair, chosen)[0] for pair in zip(circles, plain, strict=True)]
        return outcome(chosen, jax.tree.map(lambda *x: np.stack(x), *found))

    def with_tracers(attempt: Attempt) -> Outcome[tuple[np.ndarray, Found]]:
        def at(time: Numbers) -> tuple[Found, Report]:
            assert counts is not None
            circle = TracedCircle(attempt, attempt.model, time, counter)
            plain, first = circle.contour(0.0, attempt.effort.points)
            found, second = read(circle, plain, counts)
            return found, first.merge(second)

        found = attempt.add(*(at(times) if times.size == 1 else jax.vmap(at)(times)))
        return outcome(np.asarray(counts), found)

    def by_either(attempt: Attempt) -> Outcome[tuple[np.ndarray, Found]]:
        inverts = s is not None or (traced and points is not None)
        if not inverts and (direct := resolved(attempt, attempt.model, times, counts, counter)):
            return outcome(*_from_range(counts, direct))._replace(tallied=direct.tallied)
        return (with_tracers if traced else with_numbers)(attempt)

    room = int(points or max(ROOM, 0 if counts is None else 2 * len(counts)))
    first = dataclasses.replace(effort, points=room if traced else 0)
    (counts, found), _, ok, _ = settle(by_either, model, first)
    p, error, missing = (jnp.asarray(x.reshape(*times.shape, -1)) for x in found)
    return Distribution(ok, times, counts, p, error, missing.reshape(times.shape))


def _require_whole(model: Model, counter: Counter) -> None:
    weights = jump_weights(model, counter)
    whole = is_traced(weights) or np.allclose(weights, np.rint(weights), 0, 1e-12)
    if not whole or counts_dwells(model, counter):
        raise ValueError(REFUSALS[Status.FRACTIONAL])


def _at_times(
    attempt: Attempt, times: Numbers, at: Callable[[Numbers], tuple[fourier.Found, Report]]
) -> Outcome[fourier.Found]:
    if times.size > 1 and is_traced(known((attempt.model, times))):
        found = attempt.add(*jax.vmap(at)(times))
    else:
        each = [attempt.add(*at(time)) for time in times.reshape(-1, 1)]
        found = jax.tree.map(lambda *x: jnp.stack(x).reshape(times.shape + x[0].shape), *each)
    return Outcome(found, times.max(), asked=lambda: Asked.of(found[0]))


def _density(
    model: Model, times: Numbers, n: Any, counter: Counter, resolution: Any, effort: Effort
) -> Distribution:
    width = read_reals(resolution, "`resolution`")
    if width.ndim or not (is_traced(width) or width > 0):
        raise ValueError(f"resolution is {resolution!r:.80}. Give one positive number.")
    if n is None and (is_tracing() or is_traced((model, times, width))):
        raise ValueError("Under jit, grad or sweep the points must be fixed. Give them as `n`.")
    if n is None:

        def extent(attempt: Attempt) -> Outcome[np.ndarray]:
            each = [fourier.spread(attempt, time, counter, width) for time in times.reshape(-1, 1)]
            return Outcome(np.array([attempt.add(x[:2], x[2]) for x in each]))

        mean, variance = settle(extent, model, effort.unguarded()).values.T
        low, high = (mean - SHOWN * variance**0.5).min(), (mean + SHOWN * variance**0.5).max()
        n = np.linspace(low, high, min(int(4 * (high - low) / width) + 1, 4 * fourier.MAX_TERMS))
    if is_traced(n) or (x := np.atleast_1d(read_reals(n, "`n`"))).ndim > 1 or x.size > MAX_POINTS:
        raise ValueError(f"`n` must be a flat NumPy array of at most {MAX_POINTS:,} points.")

    def smoothed(attempt: Attempt) -> Outcome[fourier.Found]:
        return _at_times(attempt, times, lambda t: fourier.density(attempt, t, x, counter, width))

    found, _, ok, _ = settle(smoothed, model, effort)
    return Distribution(ok, times, x, *found, width)


def _joint(
    model: Model, times: Numbers, n: Any, counters: Sequence[Counter], effort: Effort
) -> JointDistribution:
    names = read_counters(model, counters, 1)[0]
    if not isinstance(n, list | tuple) or len(n) != len(names) or any(map(np.isscalar, n)):
        raise ValueError(f"n is {n!r:.80}. Give a range for each of the {len(names)} counters.")
    fourier.require_size([own if isinstance(own, range) else np.atleast_1d(own) for own in n])
    counts = tuple(np.asarray(_read_counts(own)) for own in n)
    for counter in counters:
        _require_whole(model, counter)

    def together(attempt: Attempt) -> Outcome[fourier.Found]:
        return _at_times(attempt, times, lambda t: fourier.joint(attempt, t, counts, counters))

    found, _, ok, _ = settle(together, model, effort)
    return JointDistribution(ok, times, counts, *found, names)


def _asked(p: Numbers, error: Numbers) -> Asked:
    """A probability has no more digits than its own `error` leaves."""
    return Asked(p, p + error / RESOLVED, rarest=(p + error).min())


def _from_range(n: np.ndarray | None, found: Resolved) -> tuple[np.ndarray, Found]:
    """Counts in `n` that lie outside the range cannot occur."""
    counts, p, error, beyond, _ = found
    if n is None:
        seen = counts[(p > 3 * TAIL).any(0)]
        n = np.arange(seen.min(), seen.max() + 1)
    inside = np.isin(n, counts)
    place, missing = np.where(inside, n - counts[0], 0), p[:, ~np.isin(counts, n)].sum(1) + beyond
    return n, (p[:, place] * inside, error[:, place] * inside, missing)


def _read_counts(n: Any) -> np.ndarray | None:
    if n is None:
        return None
    if isinstance(n, range) and len(n) > MAX_POINTS:
        raise ValueError(f"n holds {len(n):,} counts, past the limit of {MAX_POINTS:,}.")
    if is_traced(n):
        raise ValueError("n is being traced. Give a range or a NumPy array.")
    counts = np.atleast_1d(read_reals(n, "`n`"))
    if counts.ndim > 1 or (counts % 1).any():
        raise ValueError(f"n is {n!r:.80}. Give a range, or a flat array of integers.")
    return counts.astype(np.int64)
