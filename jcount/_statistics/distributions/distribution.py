"""P(N = n), by Fourier inversion of the generating function on a circle, or from `resolved`."""

import dataclasses
import math
from numbers import Integral
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._display import Table
from ..._engine.dispatch import Plan
from ..._engine.jobs.evolve import Evolve
from ..._engine.launch import launch
from ..._engine.options import Settings, read_options
from ..._jaxprs import is_tracing
from ..._model.model import Model
from ..arguments import (
    Counter,
    counts_dwells,
    is_traced,
    jump_weights,
    largest_weight,
    pose,
    read_reals,
    read_times,
)
from ..result import Labelled, Result, over, vouch
from ..species.truncation import checked
from .generating import on_fields
from .resolved import resolved

BATCH = 64  # fields in one call, so that one compiled program serves every range
MAX_POINTS = 2**22
MAX_CONTOURS = 60
STRONGEST = 200  # a tilt times a weight: one count further is then 1e87 times rarer
LONGEST = 12  # between two tilts, so that a count that the first did not resolve is not passed
TAIL = 1e-13  # the most mass that may lie outside a contour's window, on each side
_STEPS = 2.0 ** (1 - np.arange(BATCH // 2 - 1) / 1.5)


class Distribution(Result):
    """`p[..., i]` is P(N = `n[i]`), off by about `error` at most. `missing` lies outside `n`."""

    t: Float[Array, "*time"]
    n: np.ndarray
    p: Float[Array, "*time n"]
    error: Float[Array, "*time n"]
    missing: Float[Array, "*time"]

    def _labelled(self) -> Labelled:
        time = over("t", self.t)
        variables = {name: ((*time, "n"), getattr(self, name)) for name in ("p", "error")}
        return Labelled({**variables, "missing": (time, self.missing)}, {"t": self.t, "n": self.n})

    def _table(self) -> Table:
        title = f"n from {self.n.min()} to {self.n.max()}, missing {np.max(self.missing):.1g}"
        head = ["n", *(f"p at t = {t:g}" for t in np.ravel(self.t)[:6])]
        return Table(title, head, list(np.column_stack([self.n, np.atleast_2d(self.p)[:6].T])))


class _Window(NamedTuple):
    """Where the distribution tilted by `s` lies: from `low`, over `width` counts."""

    s: Any
    log_norm: Any
    low: Any
    width: Any
    whole: Any  # whether the counts are integers


class _Circle:
    """The generating function of one model at one time."""

    def __init__(self, model: Model, t: Any, counter: Counter, settings: Settings) -> None:
        index, self.problem = pose(model, counter, ts=t.reshape(1))
        options = read_options(settings)
        if options.rtol is None and options.dtype == "float64":
            options = read_options({**settings, "rtol": 1e-11})
        self.job, self.noise = Evolve(0, index, options, keep=0), options.tolerance(0)
        self.xp: Any = jnp if is_tracing() or is_traced((model, t, counter)) else np
        self.weight = self.xp.maximum(largest_weight(model, counter, t), 1)
        self.balances = Plan(options, model.scheme).exponential

    def log(self, s: Any, offsets: Any) -> Any:
        """ln F around the contour `s`. A tilted one is balanced, which must tilt every jump."""
        job = dataclasses.replace(self.job, gauged=self.balances and (is_traced(s) or bool(s)))
        fields = s + offsets
        if self.xp is jnp:
            return launch(on_fields, job, self.problem, fields, 0, True)[0]
        padded = np.resize(fields, (-(-len(fields) // BATCH), BATCH))
        parts = [launch(on_fields, job, self.problem, row, 0, True)[0] for row in padded]
        return np.concatenate(parts)[: len(fields)].astype(complex)

    def window(self, s: Any) -> _Window:
        """By Chernoff's bound, which holds for any distribution: nothing is aliased unseen."""
        xp, steps = self.xp, np.concatenate([_STEPS, -_STEPS]) / self.weight
        logs = self.log(s, xp.concatenate([np.array([0, 2j * np.pi]), steps]))
        still = logs if xp is np else jax.lax.stop_gradient(logs)
        slack = 10 * self.noise * (1 + abs(still[2:].real))
        edges = ((still[2:] - still[0]).real + slack - math.log(TAIL)) / steps
        high, low = xp.floor(edges[: len(_STEPS)].min()), xp.ceil(edges[len(_STEPS) :].max())
        # F has the period 2πi in s if, and only if, the counts are integers.
        whole = abs(xp.exp(still[1] - still[0]) - 1) < 1e4 * self.noise * (1 + abs(high) + abs(low))
        return _Window(s, logs[0].real, low, high - low + 1, whole)

    def tilted(self, window: _Window, size: int) -> Any:
        """The tilted probabilities of the `size` counts from the window's start."""
        xp, angles = self.xp, 2 * np.pi * np.arange(size // 2 + 1) / size
        logs = self.log(window.s, 1j * angles) - window.log_norm
        turns = np.arange(size // 2 + 1) * (window.low % size) % size
        q = xp.fft.irfft(xp.exp(logs - 2j * np.pi * turns / size).conj(), size)
        return xp.maximum(q, 0) if xp is np else q - jax.lax.stop_gradient(xp.minimum(q, 0))

    def contour(self, s: Any, points: int | None) -> tuple[_Window, Any]:
        window = self.window(s)
        if self.xp is np:
            if not window.whole:
                raise _not_whole()
            if window.width > MAX_POINTS:
                raise ValueError(
                    f"The counts spread over {window.width:.3g} values, past the limit of "
                    f"{MAX_POINTS:,}. Use jc.solve or jc.rate_function at such long times."
                )
            points = 2 * int(window.width // 2) + 2
        assert points is not None
        message = f"The counts are not integers, or spread over more than points={points} values."
        return window, vouch(
            self.tilted(window, points), window.whole & (window.width <= points), message
        )

    def read(self, window: _Window, q: Any, n: np.ndarray) -> tuple[Any, Any]:
        """The probabilities of `n` from one contour, and their errors."""
        xp, place = self.xp, n - window.low
        inside = (place >= 0) & (place < len(q))
        scale = xp.exp(xp.minimum(window.log_norm - window.s * n, 600))
        found = xp.where(inside, q[xp.clip(place, 0, len(q) - 1).astype(int)], 0)
        scale *= xp.where(xp.isnan(q[0]), np.nan, 1)
        return found * scale, self.noise * scale


@checked("t")
def distribution(
    model: Model,
    t: Any,
    n: Any = None,
    *,
    tilt: Any = None,
    points: int | None = None,
    counter: Counter = None,
    **settings: Unpack[Settings],
) -> Distribution:
    """The probability of each integer count at time `t`, to 1e-10.

    `n` is an array or range of counts; by default it holds all the mass. Counts that it names far
    in the tails keep their relative accuracy, through contours tilted towards them. Under `jit`,
    `grad` or `sweep`, `n` must be given, the only contour is the one at s = `tilt` (by default 0),
    and the result fails if the counts spread over more than `points` values.

    >>> light = jc.Model([jc.Jump("on", "on", 1.0, count=1)])
    >>> f"{jc.distribution(light, 1.0, n=range(30)).p[-1]:.5e}"
    '4.16070e-32'
    """
    times, counts = read_times(t, "`t`"), _read_counts(n)
    circles = [_Circle(model, time, counter, settings) for time in times.reshape(-1, 1)]
    _check_weights(model, counter)
    xp = circles[0].xp
    if points is not None and not (isinstance(points, Integral) and 2 <= int(points) <= MAX_POINTS):
        raise ValueError(f"points is {points!r}. Give an integer from 2 to {MAX_POINTS:,}.")
    if xp is jnp:
        if counts is None:
            raise ValueError("Under jit, grad or sweep the range must be fixed. Give n=range(…).")
        points = points or max(256, 2 * len(counts))
    elif tilt is None and (direct := resolved(model, times, counts, counter, settings)):
        return _from_range(times, counts, *direct)
    plain = [circle.contour(0.0, points) for circle in circles]
    if counts is None:
        seen = np.concatenate([window.low + np.flatnonzero(q > 3 * TAIL) for window, q in plain])
        counts = np.arange(int(seen.min()), int(seen.max()) + 1)
    found = []
    for circle, (window, q) in zip(circles, plain, strict=True):
        p, error = circle.read(window, q, counts)
        missing = xp.where(xp.isin(window.low + np.arange(len(q)), counts), 0 * q, q).sum()
        if tilt is not None:
            further = [circle.contour(read_reals(tilt, "`tilt`").reshape(()), points)]
        else:
            further = [] if xp is jnp or n is None else _towards(circle, window, q, counts)
        for contour in further:
            better, smaller = circle.read(*contour, counts)
            p, error = xp.where(smaller >= error, p, better), xp.minimum(smaller, error)
        if further and xp is np:  # what the contours did not reach is noise
            p = np.where(p > error, p, 0)
        found.append((p, error, missing))
    p, error, missing = (
        jnp.asarray(xp.stack(part).reshape(times.shape + part[0].shape))
        for part in zip(*found, strict=True)
    )
    return Distribution(jnp.isfinite(p).all(), times, counts, p, error, missing)


def _from_range(times: Any, n: Any, counts: np.ndarray, p: Any, error: Any) -> Distribution:
    """From the probabilities [time, count] of consecutive `counts`. Others in `n` cannot occur."""
    if n is None:
        seen = counts[(p > 3 * TAIL).any(0)]
        n = np.arange(seen.min(), seen.max() + 1)
    missing = np.maximum(1 - p[:, np.isin(counts, n)].sum(1), 0).reshape(times.shape)
    place = np.where(np.isin(n, counts), n - counts[0], -1)
    p, error = (np.pad(x, ((0, 0), (0, 1)))[:, place].reshape(*times.shape, -1) for x in (p, error))
    return Distribution(jnp.array(True), times, n, *map(jnp.asarray, (p, error, missing)))


def _towards(
    circle: _Circle, window: _Window, q: Any, counts: np.ndarray
) -> list[tuple[_Window, Any]]:
    """Contours a few standard deviations apart, out to both ends of `counts`."""
    contours = []
    for sign, end in ((1, counts.max()), (-1, counts.min())):
        here, weights = window, q
        for _ in range(MAX_CONTOURS):
            values = here.low + np.arange(len(weights))
            mean = values @ weights
            spread = math.sqrt((values - mean) ** 2 @ weights)
            size = here.log_norm - here.s * mean
            if (
                sign * (end - mean) < max(2 * spread, 0.9)
                or size < -700
                or abs(here.s) * circle.weight > STRONGEST
            ):
                break
            # Where one count holds nearly all the mass, its neighbour's is about spread².
            stride = np.clip(-math.log(spread or 1e-300), 2, LONGEST) if spread < 1 else 1
            step = min(3 / max(spread, 1e-9), stride / circle.weight)
            here, weights = circle.contour(here.s + sign * step, None)
            contours.append((here, weights))
    return contours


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


def _check_weights(model: Model, counter: Counter) -> None:
    weights = jump_weights(model, counter)
    fractional = not is_traced(weights) and not np.allclose(weights, np.rint(weights), 0, 1e-12)
    if fractional or counts_dwells(model, counter):
        raise _not_whole()


def _not_whole() -> ValueError:
    return ValueError(
        "A distribution needs integer counts, and this counter has other weights, a Dwell or a "
        "Homodyne. Rescale it with counter={name: factor}, or use jc.solve or jc.rate_function."
    )
