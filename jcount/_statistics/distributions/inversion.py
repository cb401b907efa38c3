"""P(N = n) by Fourier inversion of the generating function on circles in λ.

The circle |λ| = e^s gives the distribution tilted by e^{sn}, to an absolute error. A walk through
such contours, a few standard deviations apart, therefore gives the tails their relative accuracy.
"""

import functools
import math
from abc import ABC, abstractmethod
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Mask, Numbers, Real
from ..._engine import MAX_POINTS, Attempt, Evolve, Plan, Report, Status, Want, launch
from ..._jax.context import is_traced, known
from ..._jax.control import iterate
from ..._model.model import Model
from ..arguments import Counter, largest_weight, pose
from .generating import on_fields

RTOL = 1e-11
BATCH = 64  # fields in one call, so that one compiled program serves every range
BATCHES = 16  # that a traced contour has room for. It solves only those that it needs
ROOM = BATCHES * (2 * BATCH - 2)  # the counts that those resolve
MAX_CONTOURS = 120
# Of the largest exponent: the strongest tilt times a weight, and the largest scale of a count.
STRONGEST, LARGEST = 0.28, 0.85
UNDERFLOW = -700  # the logarithm of a probability beyond which no contour goes
LONGEST = 12  # between two tilts, so that a count that the first did not resolve is not passed
TAIL = 1e-13  # the most mass that may lie outside a contour's window, on each side
_STEPS = 2.0 ** (1 - np.arange(BATCH // 2 - 1) / 1.5)


class Contour(NamedTuple):
    """The distribution tilted by `s`: `q` holds its probabilities, for the counts from `low` on."""

    s: Real
    log_norm: Numbers
    low: Numbers
    q: Numbers


class _Window(NamedTuple):
    """Where a tilted distribution lies: from `low`, over `width` counts."""

    log_norm: Numbers
    low: Numbers
    width: Numbers
    whole: Numbers  # whether the counts are integers


class _Walk(NamedTuple):
    """The best probabilities so far, and the next contour. It goes up first, and then down."""

    p: Numbers
    error: Numbers
    s: Numbers
    sign: Numbers
    going: Mask
    report: Report


class Circle(ABC):
    """The generating function of one model at one time."""

    xp: ModuleType

    def __init__(self, attempt: Attempt, model: Model, t: Numbers, counter: Counter) -> None:
        self.attempt, self.effort = attempt, attempt.effort.with_defaults(rtol=RTOL)
        self.index, self.problem = pose(model, counter, ts=t.reshape(1))
        self.noise, self.balances = (
            self.effort.tolerance(0),
            Plan(self.effort, model.scheme).exponential,
        )
        self.weight = self.xp.maximum(largest_weight(model, counter, t), 1)
        self.steps = np.concatenate([_STEPS, -_STEPS]) / self.weight
        self.probes = self.xp.concatenate([np.array([0, 2j * np.pi]), self.steps])
        self.exponent = math.log(np.finfo(self.effort.dtype).max)

    @abstractmethod
    def contour(self, s: Real, widest: int | None = None) -> tuple[Contour, Report]:
        """`widest` limits a traced one further."""

    def _log(self, s: Real, offsets: Numbers) -> tuple[Array, Report]:
        """ln F around the contour `s`. A tilted one is balanced, which must tilt every jump."""
        balanced = self.balances and (is_traced(s) or bool(s))
        job = Evolve(0, self.index, self.effort, balanced, keep=0)
        return launch(on_fields, job, self.problem, s + offsets, 0, True)

    def window(self) -> tuple[_Window, Report]:
        """That of the untilted distribution."""
        logs, report = self._log(0.0, self.probes)
        return self._window(logs), report

    def _window(self, logs: Numbers) -> _Window:
        """From ln F at the `probes`, by Chernoff's bound, so that nothing is aliased unseen."""
        xp, still = self.xp, known(logs[:BATCH])
        slack = 10 * self.noise * (1 + xp.abs(still[2:].real))
        edges = ((still[2:] - still[0]).real + slack - math.log(TAIL)) / self.steps
        high, low = xp.floor(edges[: len(_STEPS)].min()), xp.ceil(edges[len(_STEPS) :].max())
        # F has the period 2πi in s if, and only if, the counts are integers.
        whole = abs(xp.exp(still[1] - still[0]) - 1) < 1e4 * self.noise * (1 + abs(high) + abs(low))
        return _Window(logs[0].real, low, high - low + 1, whole)

    def _spectrum(self, window: _Window, logs: Numbers, turns: Numbers, size: Real) -> Numbers:
        """The Fourier coefficients of q, from ln F at these `turns` of 2π / `size`."""
        shift = turns * (window.low % size) % size
        return self.xp.exp(logs - window.log_norm - 2j * np.pi * shift / size).conj()

    def read(self, contour: Contour, n: np.ndarray) -> tuple[Numbers, Numbers]:
        """The probabilities of `n` from one contour, and their errors."""
        xp, q, place = self.xp, contour.q, n - contour.low
        inside = (place >= 0) & (place < len(q))
        scale = xp.exp(xp.minimum(contour.log_norm - contour.s * n, LARGEST * self.exponent))
        found = xp.where(inside, q[xp.clip(place, 0, len(q) - 1).astype(int)], 0)
        return found * scale, self.noise * scale

    def improved(
        self, p: Numbers, error: Numbers, contour: Contour, n: np.ndarray
    ) -> tuple[Numbers, Numbers]:
        """With the counts that `contour` gives clearly better."""
        found, smaller = self.read(contour, n)
        better = smaller < error / 2
        return self.xp.where(better, found, p), self.xp.where(better, smaller, error)

    def with_tails(self, plain: Contour, n: np.ndarray) -> tuple[Numbers, Numbers, Report]:
        """As `read`, with contours out to both ends of `n`."""
        xp = self.xp
        (up, rises), (down, falls) = (self._onward(plain, sign, n) for sign in (1.0, -1.0))

        def step(walk: _Walk) -> _Walk:
            contour, report = self.contour(xp.where(walk.going, walk.s, 0))
            s, further = self._onward(contour, walk.sign, n)
            going = (further | (falls & (walk.sign > 0))) & report.ok
            best = self.improved(walk.p, walk.error, contour, n)
            turned = xp.where(further, s, down), xp.where(further, walk.sign, -1.0)
            return _Walk(*best, *turned, going, walk.report.merge(report))

        s, sign = xp.where(rises, up, down), xp.where(rises, 1.0, -1.0) + 0 * up
        first = _Walk(
            *self.read(plain, n), s, sign, rises | falls, Report.of_nothing(self.effort.dtype)
        )
        p, error, *_, report = iterate(lambda walk: walk.going, step, first, MAX_CONTOURS)
        # What the contours did not reach is noise.
        return p - xp.where(first.going & ~(p > error), known(p), 0), error, report

    def _onward(self, contour: Contour, sign: Real, n: np.ndarray) -> tuple[Numbers, Mask]:
        """The next tilt towards one end of `n`, and whether it is needed."""
        xp, (s, log_norm, low, q) = self.xp, known(contour)
        values = low + np.arange(len(q))
        mean = values @ q
        spread = xp.sqrt((values - mean) ** 2 @ q)
        needed = sign * (xp.where(sign > 0, n.max(), n.min()) - mean) >= xp.maximum(2 * spread, 0.9)
        needed &= (log_norm - s * mean >= UNDERFLOW) & (
            abs(s) * self.weight <= STRONGEST * self.exponent
        )
        # Where one count holds nearly all the mass, its neighbour's is about spread².
        spread = xp.maximum(spread, 1e-9)
        stride = xp.where(spread < 1, xp.clip(-xp.log(spread), 2, LONGEST), 1)
        return s + sign * xp.minimum(3 / spread, stride / self.weight), needed

    def missing(self, contour: Contour, n: np.ndarray) -> Numbers:
        """The probability of all other counts."""
        isin = np.isin if self.xp is np else functools.partial(jnp.isin, method="binary_search")
        return self.xp.where(isin(contour.low + np.arange(len(contour.q)), n), 0, contour.q).sum()


class KnownCircle(Circle):
    """Its numbers are known, so each contour gets as many points as its window is wide."""

    xp = np

    def _logs(self, s: Real, offsets: Numbers) -> np.ndarray:
        padded = np.resize(offsets, (-(-len(offsets) // BATCH), BATCH))
        parts = [self.attempt.add(*self._log(s, row)) for row in padded]
        return np.concatenate(parts)[: len(offsets)].astype(complex)

    def contour(self, s: Real, widest: int | None = None) -> tuple[Contour, Report]:
        window = self._window(self._logs(s, self.probes))
        self.attempt.require(window.whole, Status.FRACTIONAL)
        self.attempt.require(window.width <= MAX_POINTS, Status.TOO_WIDE)
        size = 2 * int(window.width // 2) + 2
        turns = np.arange(size // 2 + 1)
        spectrum = self._spectrum(window, self._logs(s, 2j * np.pi * turns / size), turns, size)
        q = np.maximum(np.fft.irfft(spectrum, size), 0)
        return Contour(s, window.log_norm, window.low, q), Report.of_nothing(self.effort.dtype)


class TracedCircle(Circle):
    """Its arrays have a fixed room. A narrow window takes every second point of it, or fewer."""

    xp = jnp

    def contour(self, s: Real, widest: int | None = None) -> tuple[Contour, Report]:
        batch = max(BATCH, -(-self.effort.points // (2 * BATCHES)) + 1)
        least = 2 * batch - 2
        room, probes = BATCHES * least, jnp.resize(self.probes, (batch,))

        def sized(logs: Array) -> tuple[_Window, Numbers, Array]:
            window = self._window(logs[0])
            fits = window.whole & (window.width <= (widest or room))
            sizes = least * 2 ** np.arange(BATCHES.bit_length())
            return window, fits, jnp.where(fits & (sizes < window.width), 2 * sizes, least).max()

        def going(carry: tuple[Array, Array, Report]) -> Array:
            i, logs, report = carry
            _, fits, size = sized(logs)
            return (i == 0) | (fits & report.ok & ((i - 1) * batch <= size // 2))

        def solve(carry: tuple[Array, Array, Report]) -> tuple[Array, Array, Report]:
            """The first row of `logs` is at the probes, and the others are around the circle."""
            i, logs, report = carry
            angles = 2j * np.pi * ((i - 1) * batch + np.arange(batch)) / sized(logs)[2]
            found, more = self._log(s, jnp.where(i == 0, probes, angles))
            return i + 1, logs.at[i].set(found.astype(logs.dtype)), report.merge(more)

        first = (
            jnp.array(0),
            jnp.zeros((1 + BATCHES, batch), complex),
            Report.of_nothing(self.effort.dtype),
        )
        _, logs, report = iterate(going, solve, first, 1 + BATCHES)
        window, fits, size = sized(logs)
        report = report.fail(~window.whole, Status.FRACTIONAL)
        report = report.fail(window.width > MAX_POINTS, Status.TOO_WIDE)
        turns, skipped = jnp.divmod(np.arange(room // 2 + 1), room // size)
        spectrum = self._spectrum(window, logs[1:].ravel()[turns], turns, size)
        q = jnp.fft.irfft(jnp.where(skipped == 0, spectrum * (room // size), 0), room)
        q = jnp.where(np.arange(room) < size, q - known(jnp.minimum(q, 0)), 0)
        contour = Contour(s, window.log_norm, window.low, q)
        return contour, report.needs(~fits, Status.TOO_WIDE, Want.POINTS)
