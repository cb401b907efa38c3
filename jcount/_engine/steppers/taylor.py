"""The explicit step for a linear equation: its Taylor series in time.

Over a step, each rate that varies is replaced by the polynomial Σ rⱼ xʲ through its values at the
Lobatto points. That needs no rule for the rate's formula, converges faster than the rate's own
series, and with q points errs at the order 2q − 2. The series of φ then follows from

    (k + 1) φₖ₊₁ = h Σⱼ L(rⱼ) φₖ₋ⱼ,

where only the rates that vary have terms with j > 0. Inside a step φ is [state, order, lane], so
that one index serves all orders.
"""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Legendre, Polynomial

from ..._jax.tuning.barrier import stored
from ..cpu.operations import entry
from ..cpu.sparse import take
from ..equation.generator import Generator, Instant, State
from ..equation.series import add_up
from . import recurrence
from .stepper import Step, Stepper

POINTS = 5, 11  # the fewest and the most, and between them one for each digit of rtol
STEADY_POINTS = 3  # at which rates that do not vary are checked
MORE_TERMS = 4  # than two for each point, so that the series and the polynomial allow like steps
INTERPOLATION = 0.02  # of a polynomial's last Legendre term: above its error anywhere in the step


class _Rule(NamedTuple):
    """The matrices that give a polynomial. In one product its digits would cancel."""

    nodes: np.ndarray
    legendre: np.ndarray  # its Legendre coefficients from the first on, from r(x) − r(0)
    powers: np.ndarray  # from r(0) and those: the rⱼ, and what takes their place in the last term


@functools.cache
def _rule(points: int, degree: int) -> _Rule:
    """The last term gathers all that is left of L(x) φ(x), of whatever degree. So it shows the
    error even where the series has gaps, as for a rate that begins as t⁵."""
    basis = [Legendre.basis(m, [0, 1]) for m in range(points)]
    nodes = np.hstack([0, np.sort(basis[-1].deriv().roots().real), 1])
    values = np.array([p(nodes[1:]) - p(0) for p in basis[1:]]).T
    powers = np.zeros((points, points))
    for m, p in enumerate(basis):
        powers[: m + 1, m] = np.rint(p.convert(kind=Polynomial).coef)
    powers[0, 1:] = 0
    beyond = np.arange(points) - np.arange(points)[:, None]
    rest = np.triu(degree / (degree + abs(beyond))) @ powers
    return _Rule(nodes, np.linalg.inv(values), np.vstack([powers, rest]))


def _times(matrix: np.ndarray, rows: Iterable[Array]) -> Array:
    pairs = zip(matrix.T[..., None, None], rows, strict=True)
    return stored(add_up(column.astype(row.dtype) * row for column, row in pairs))


class _Equation:
    """hL, on a term of φ for the rates that are steady, and on the fluxes of those that vary."""

    def __init__(self, generator: Generator, now: Instant, h: Array) -> None:
        self.generator, tables = generator, generator.tables
        self.counted, self.driven = tables.counted, tables.driven
        self.steady = tables.uncounted if self.driven is None else self.driven.steady
        rates = now.rates[len(now.rates) // 2] * h
        if self.driven is not None:
            rates *= self.driven.is_steady
        self.entries = None if self.steady is None else stored(self.steady.weigh(rates))
        self.escape = stored(generator.escape(rates))[:, None]
        self.counted_rates = stored(self.counted.rate.weigh(rates))[:, None]
        # [order of the flux, counted, order, lane]: the product with e^{sw} − 1.
        factor = generator.tilt(now).factor
        lag = np.arange(generator.length) - np.arange(generator.followed)[:, None]
        self.factors = factor[np.maximum(lag, 0)].swapaxes(1, 2)

    def __call__(self, phi: Array | None, fluxes: Array | None) -> State:
        counted, flows = [], []
        if phi is not None:
            counted.append(self.counted_rates * take(phi, self.counted.rate.column, 0))
            flow = -self.escape * phi
            if self.steady is not None and self.entries is not None:
                flow += self.steady.times_by_state(self.entries, phi)
            flows.append(stored(flow))  # or the loop that writes a term would also read the series
        if self.driven is not None and fluxes is not None:
            counted.append(self.driven.counted.total_by_state(fluxes))
            flows.append(self.driven.change.total_by_state(fluxes))
        flux = stored(add_up(counted))
        orders = flux.shape[1]

        def extra(length: int) -> Array:
            return add_up(self.factors[k][:, :length] * flux[:, k, None] for k in range(orders))

        flows.append(self.counted.arrive.total_by_state(stored(flux + extra(orders))))
        gained = self.generator.trace(extra(self.generator.length), 0, self.counted.target)
        return State(gained, add_up(flows))


class Taylor(Stepper):
    """For a `linear` generator with constant weights. Its workspace holds the series."""

    rounding = 8.0
    stiff = 2.0

    def __init__(self, generator: Generator, rtol: float) -> None:
        points = int(np.clip(round(-math.log10(rtol)), *POINTS))
        self.degree, self.orders = 2 * points + MORE_TERMS, generator.followed
        self.varies = generator.tables.driven is not None
        self.rule = _rule(points if self.varies else STEADY_POINTS, self.degree)
        self.nodes, self.memory = self.rule.nodes, (points - 1) * self.varies

    def factor(self, ratio: Array) -> Array:
        """ratio^(−1/16), which is near enough for every degree."""
        return super().factor(jnp.sqrt(ratio))

    def workspace(self, y0: State) -> State:
        """Zeros before φ₀ let every term read as many earlier ones."""
        K = jnp.zeros((self.degree + 1, *y0.K.shape), y0.K.dtype)
        shape = y0.psi.shape[1], self.orders, y0.psi.shape[2]
        return State(K, jnp.zeros((self.memory + self.degree + 1, *shape), K.dtype))

    def advance(self, step: Step, now: Instant, y0: State) -> tuple[State, State, State]:
        generator, driven = step.generator, step.generator.tables.driven
        equation, first = _Equation(generator, now, step.h), y0.psi[: self.orders].swapaxes(0, 1)
        if driven is not None:
            start, *later = take(now.rates, driven.channels)
            legendre = _times(self.rule.legendre, stored([(x - start) * step.h for x in later]))
            powers = _times(self.rule.powers, [stored(start * step.h), *legendre])
            doubt = INTERPOLATION * legendre[-1]
            if len(driven.channels) > 1:
                powers, doubt = stored([take(x, driven.channel) for x in (powers, doubt)])

        def flux(rates: Array, phi: Array) -> Array:
            assert driven is not None
            return rates[:, None] * take(phi, driven.source, 0)

        def slope(k: Array, series: State) -> State:
            earlier = [entry(series.psi, k + j) for j in reversed(range(self.memory + 1))]
            if driven is None:
                return equation(earlier[0], None)
            row = jnp.where(k == self.degree - 1, np.int32(len(self.nodes)), np.int32(0))
            fluxes = add_up(flux(entry(powers, row + j), phi) for j, phi in enumerate(earlier))
            return equation(earlier[0], stored(fluxes))

        K, psi, _ = step.workspace or self.workspace(y0)
        psi = lax.dynamic_update_index_in_dim(psi, first, self.memory, 0)
        series = recurrence.expand(slope, State(K, psi), self.degree)
        gained, phi = stored([recurrence.evaluate(x, self.degree) for x in series[:2]])
        error = jax.tree.map(lambda x: x[-1], series)
        if driven is not None:
            error = jax.tree.map(jnp.add, error, equation(None, stored(flux(doubt, phi))))
        phi, missed = stored([x.swapaxes(0, 1) for x in (phi, error.psi)])
        y1, error = generator.after_linear_step(y0, State(gained, phi), State(error.K, missed))
        return y1, error, series

    def within(self, generator: Generator, series: State, y0: State, parts: Array) -> State:
        """The states at these parts [time, lane] of the step from `y0`, with its orders of ψ."""
        orders = min(len(y0.psi), self.orders)

        def at(x: Array) -> State:
            gained = recurrence.evaluate(series.K, self.degree, x)
            phi = recurrence.evaluate(series.psi[:, :, :orders], self.degree, x)
            return generator.renormalised(y0, *stored((gained, phi.swapaxes(0, 1))))

        return lax.map(at, parts)  # LLVM would unroll a short axis of times, and compile slowly
