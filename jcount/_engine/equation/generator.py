"""The tilted generator L(s, t), acting on series in the counting field."""

import copy
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.jet import jet

from ..._model.terms.term import Number, Timing
from ..cpu import unrolled
from ..cpu.barrier import stored
from ..lanes import Lanes
from . import series
from .state import State, normalise
from .tables import Tables


class Tilt(NamedTuple):
    """What counting does to each mark. `factor` is the series of λ^w − 1, or of w s for a dwell.
    `carry` is the part of its flux, at order 0, that is added to its target."""

    factor: Any  # [order, mark, lane]
    carry: Any  # [mark, lane]


class Instant(NamedTuple):
    """The generator's ingredients at one time, or at several along a leading axis."""

    rates: Any  # [channel, lane]
    tilt: Tilt | None  # if the weights depend on time


class Generator:
    """Series are in the variable ε = `unit` × (s − s₀), which makes every weight about 1."""

    def __init__(self, lanes: Lanes, unit: Any, length: int) -> None:
        problem = lanes.problem
        self.lanes, self.unit, self.length = lanes, unit, length
        self.tables: Tables = lanes.tables
        self.size = len(lanes.scheme.states)
        self.tilted = problem.tilt is not None
        self.complex = self.tilted and len(problem.tilt) == 2
        self.fixed: Tilt | None = None
        if lanes.scheme.network.weights.timing == Timing.CONSTANT and problem.beat is None:
            self.fixed = self._tilt(weights(lanes, lanes.zero[None])[0])
        marks = len(self.tables.marks.moves)
        work = length * (self.tables.plain.table.scale.size + length * (marks + self.size) // 2)
        self.products = work if problem.tables is None else np.inf

    def on(self, lanes: Lanes) -> "Generator":
        """The same generator, reading its rates from other values of the parameters."""
        other = copy.copy(self)
        other.lanes = lanes
        return other

    def at(self, ts: Array) -> Instant:
        """The generator at the times [time, lane]."""
        rates = self.lanes.evaluate(self.lanes.scheme.network.rates, ts)
        return Instant(rates, None if self.fixed else jax.vmap(self._tilt)(weights(self.lanes, ts)))

    def credit(self, state: State, amounts: Array) -> State:
        """`state` after each of its states has added its entry of `amounts` to the count."""
        factor, gain = self._tilt(amounts, np.zeros((1, 1), np.int8), np.ones((1, 1), np.int8))
        psi = series.product(series.with_first(factor, gain), state.psi)
        return normalise(State(state.K, psi), self.tilted)

    def _tilt(self, w: Any, dwells: Any = None, moves: Any = None) -> Tilt:
        marks, problem = self.tables.marks, self.lanes.problem
        if dwells is not None:
            marks = marks._replace(dwells=dwells, moves=moves)
        scaled = w / self.unit
        powers = _exponential(scaled * (1 - marks.dwells), self.length)
        line = [scaled * (k == 1) for k in range(self.length)]
        if problem.factorial is not None:
            powers, line = self._in_lambda(scaled, powers, line)
        if not self.tilted:
            dwells, moves = (flag.astype(w.dtype) for flag in (marks.dwells, marks.moves))
            rows = [dwells * a + (1 - dwells) * b for a, b in zip(line, powers, strict=True)]
            return Tilt(unrolled.stack([0 * rows[0], *rows[1:]]), moves)
        parts = self.lanes.read("tilt")
        # λ = 0 is s = −∞, which must leave a weight of 0 alone.
        exponent = w * jnp.maximum(parts[0], -(float(jnp.finfo(w.dtype).max) ** 0.5))
        if self.complex:
            exponent = lax.complex(exponent, w * parts[1])
        gain = jnp.exp(jnp.where(marks.dwells, 0, exponent))
        first = jnp.where(marks.dwells, exponent, jnp.expm1(jnp.where(marks.dwells, 0, exponent)))
        rest = [jnp.where(marks.dwells, a, gain * b) for a, b in zip(line, powers, strict=True)]
        return Tilt(jnp.stack([first, *rest[1:]]), jnp.where(marks.moves, gain, first))

    def _in_lambda(self, w: Array, powers: list[Any], line: list[Any]) -> tuple[list, list]:
        """The binomial and logarithmic series, whose zeros must be exact, where they are asked."""
        chosen, step = self.lanes.read("factorial") != 0, 1 / self.unit
        binomial, logarithm = [powers[0]], [line[0]]
        for k in range(1, self.length):
            binomial.append(binomial[-1] * (w * self.unit - (k - 1)) * step / k)
            logarithm.append(w * (-step) ** (k - 1) / k)
        pairs = (binomial, powers), (logarithm, line)
        first, second = ([jnp.where(chosen, *ab) for ab in zip(*p, strict=True)] for p in pairs)
        return first, second

    def tilt(self, now: Instant) -> Tilt:
        found = self.fixed or now.tilt
        assert found is not None
        return found

    def mark_rates(self, rates: Any) -> Any:
        marks = self.tables.marks
        return marks.rate.weigh(rates) + marks.dwells

    def flux(self, rates: Any, psi: Any) -> Any:
        """The rate of each mark times ψ at its source."""
        return self.mark_rates(rates) * psi[..., self.tables.marks.rate.column, :]

    def traffic(self, now: Instant, p: Array) -> Array:
        """The rate of counted jumps, whatever their sign."""
        return (abs(self.tilt(now).factor[:2]).sum(0) * abs(self.flux(now.rates, p))).sum(0)

    def fastest(self, rates: Array) -> Array:
        """About the largest escape rate."""
        return (self.tables.reach.astype(rates.dtype) * rates).max(-2)

    def _apply(self, rates: Any, tilt: Tilt, psi: Any) -> tuple[Any, Any]:
        """ΣLψ and Lψ. Uncounted flow cancels in the sum, so it is left out of it."""
        tables = self.tables
        flux = self.flux(rates, psi)
        counted = series.product(tilt.factor, flux, first=1)
        flow = (
            tables.plain.times(tables.plain.weigh(rates), psi)
            + tables.marks.arrive.total(counted + tilt.carry * flux)
            - tables.escape.total(rates) * psi
        )
        return (counted + tilt.factor[0] * flux if self.tilted else counted).sum(1), flow

    def _normalised(self, rates: Any, tilt: Tilt, psi: Any) -> tuple[Any, Any]:
        total, flow = self._apply(rates, tilt, psi)
        # Σψ is 1, but without this division its rounding would grow like a power of the count.
        rho = series.quotient(total, psi.sum(1))
        return rho, flow - series.product(rho[:, None], psi, first=0 if self.tilted else 1)

    def _call(self, formula: Any, now: Instant, psi: Array) -> State:
        now = Instant(now.rates, self.tilt(now))
        return State(*unrolled.evaluate(lambda now, x: formula(*now, x), now, psi, self.products))

    def apply(self, now: Instant, psi: Array) -> State:
        """ΣLψ and Lψ."""
        return self._call(self._apply, now, psi)

    def field(self, now: Instant, psi: Array) -> State:
        """The tilted master equation: K′ = ρ and ψ′ = Lψ − ρψ."""
        if not self.complex:
            return self._call(self._normalised, now, psi)
        rho = self.drift(now, psi[0])
        return State(series.constant(rho, self.length), self.apply(now, psi).psi - rho * psi)

    def drift(self, now: Instant, psi: Array) -> Array:
        """ρ₀ from ψ₀. Any choice is exact; this one keeps ψ₀ steady, and finite if Σψ₀ vanishes."""
        share = (psi * psi.conj()).real if self.complex else psi
        return (self.tilt(now).factor[0] * self.flux(now.rates, share)).sum(0) / share.sum(0)

    def derivatives(self, coefficients: Array) -> Array:
        """Derivatives in s from coefficients in ε. Axis 0 is the order, and the last the lane."""
        if not len(coefficients):
            return coefficients
        scale = jnp.ones_like(self.lanes.zero)
        scales = [scale := scale * (k * self.unit if k else 1) for k in range(len(coefficients))]
        shape = (len(scales), *[1] * (coefficients.ndim - 2), -1)
        return coefficients * jnp.stack(scales).reshape(shape)


@functools.partial(jax.jit, static_argnums=1, inline=True)
def _expand(w: Array, length: int) -> Array:
    """The Taylor coefficients of e^{wε}, by Taylor-mode differentiation."""
    zero = jnp.zeros((), w.dtype)
    path = [zero + (k == 1) for k in range(1, max(length, 2))]
    value, rest = jet(lambda s: jnp.exp(w * s), (zero,), (path,), factorial_scaled=False)
    return jnp.stack([value, *rest][:length])


def _exponential(w: Any, length: int) -> list[Any]:
    if length == 1:
        return [0 * w + 1]
    if not isinstance(w, np.ndarray):
        return list(stored(_expand(w, length)))
    with jax.core.eval_context():
        return list(np.asarray(_expand(w, length)))


def weights(lanes: Lanes, ts: Array) -> Any:
    """The weight of each mark, [time, mark, lane]; in NumPy if it is known while tracing."""
    problem, stack = lanes.problem, lanes.scheme.network.weights
    marks = lanes.tables.marks
    plain = all(x is None for x in (problem.direction, problem.beat, problem.gauge, problem.tables))
    if plain and all(isinstance(part, Number) for part in stack.parts):
        return marks.weight.total(np.ones((1, *stack.shape, 1), ts.dtype))
    values = lanes.evaluate(stack, ts)
    if problem.direction is not None:
        mixed = lanes.read("direction")[:, None] * values[:, None]
        values = mixed.reshape(len(ts), -1, lanes.count)
    if problem.beat is not None:
        omega, phase = lanes.read("beat")
        values = values * jnp.cos(omega * ts - phase)[:, None]
    if problem.gauge is None:
        return marks.weight.total(values)
    level = potential(lanes)
    return marks.weight.total(values) - (level[marks.target] - level[marks.rate.column])


def potential(lanes: Lanes) -> Array:
    """The gauge of the job's counter, [state, lane]."""
    gauge, counter = lanes.read("gauge"), lanes.counter
    return (lanes.read("direction")[:, None] * gauge).sum(0) if counter is None else gauge[counter]


def moment(instants: Any, index: Any) -> Any:
    """One of several instants or states."""
    return jax.tree.map(lambda x: x[index], instants)
