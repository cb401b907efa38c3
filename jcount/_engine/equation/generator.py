"""The tilted master equation φ′ = L(s, t) φ, for φ = e^K ψ, as series in the counting field.

With tr ψ = 1 the coefficients of K are the cumulants, free of the cancellation that comes with
computing them from moments. For a complex field tr φ may vanish. K is then only a scale.

L acts in three parts, Lψ = gains(ψ) + arrivals(counting(ψ)) − escape ψ.
"""

import copy
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Numbers, Real
from ..._jax.tuning.barrier import stored
from ..._model.terms.term import Number, Timing
from ..cpu import unrolled
from ..cpu.sparse import take
from ..lanes import Lanes, at_index, select
from . import series
from .breakpoints import inside, time_rounding
from .tables import Tables
from .tilt import Tilt, expand, impulses, weights, with_noise
from .waves import with_shared_waves

T = TypeVar("T")

LEAST_TRACE = 0.1  # of Σ|ψ|: a complex ψ with a smaller trace is scaled by that sum instead
BLOWN_UP = 10  # far above any probability
NEAR_ONE = 0.5  # within this of 1, a trace is better known by its excess over 1


class State(NamedTuple):
    """`tally` has the mean number of counted jumps so far, whatever their sign, and then that of
    the blocked reactions, if the generator `tallies`. Propagators add it up as they do K. It is
    rough, and has no derivatives."""

    K: Array  # [order, lane]
    psi: Array  # [order, state, lane]
    tally: Array | None = None  # [kind, lane]

    @property
    def counts(self) -> tuple[Array, Array | None]:
        return self.K, self.tally

    def recount(self, change: Callable[..., Array], *others: "State") -> "State":
        """With `change` made to K and to the tally. It is also given those of the `others`."""
        K, tally = jax.tree.map(change, self.counts, *(other.counts for other in others))
        return State(K, self.psi, tally)

    def reset_count(self) -> "State":
        return self.recount(jnp.zeros_like)

    def add_jumps(self, jumps: Array) -> "State":
        return self if self.tally is None else self._replace(tally=self.tally + jumps)

    def lowest(self, orders: int) -> "State":
        """With only that many orders of ψ."""
        return self._replace(psi=self.psi[:orders])

    def untallied(self) -> "State":
        return State(self.K, self.psi)


def _as_is(x: T) -> T:
    return x


class Instant(NamedTuple):
    """The generator's ingredients at one time, or at several along a leading axis."""

    rates: Array  # [channel, lane]
    tilt: Tilt | None  # if the weights depend on time


class Generator:
    """Series have `length` terms in ε = `unit` × (s − s₀), which makes every weight about 1.

    K depends on the last term of ψ only through its trace. So unless that term is `read`, a stepper
    need keep only the lower ones, which are `followed`.
    """

    def __init__(self, lanes: Lanes, unit: Real, length: int, read: bool = True) -> None:
        self.followed = length if read else max(length - 1, 1)
        problem, scheme = lanes.problem, lanes.scheme
        self.lanes, self.unit, self.length = lanes, unit, length
        self.tables: Tables = lanes.tables
        self.size, self.basis, self.trace = len(scheme.states), scheme.basis, scheme.basis.trace
        self.tilted, self.complex = problem.tilt is not None, problem.is_complex
        self.fixed: Tilt | None = None
        if scheme.network.weights.timing == Timing.CONSTANT:
            self.fixed = self.expand(weights(lanes, lanes.zero[None])[0])

    @property
    def tallies(self) -> bool:
        """Whether its states have a tally, for the guards of a variance and of a limit."""
        return not self.tilted and (self.length > 2 or self.tables.blocked is not None)

    def initial(self, probabilities: Array) -> State:
        """Nothing counted yet."""
        psi = series.constant(probabilities, self.length)
        K = jnp.zeros_like(psi[:, 0])
        kinds = 1 + (self.tables.blocked is not None)
        return State(K, psi, jnp.repeat(K[:1], kinds, 0) if self.tallies else None)

    @functools.cached_property
    def linear(self) -> bool:
        """Whether an explicit step may follow φ itself, and be `renormalised` only at its end.

        That costs less and errs less, since φ holds no products of the modes. It needs a step to
        hold only a few counts, which costs no further steps if each of them changes the state.
        """
        network, plain = self.lanes.scheme.network, self.lanes.problem.scale is None
        if self.tilted or not plain or self.length > unrolled.MOST_ORDERS:
            return False
        owner = network.counted.owner
        moves = (network.source[owner] != network.target[owner]).all()
        return bool(moves) and not network.dwells.owner.size

    def expand(self, w: Numbers, x: Array | None = None) -> Tilt:
        counted = self.tables.counted
        tilt = expand(self.lanes, w, self.unit, self.length, counted.dwells, counted.moves, x)
        return tilt if counted.noise is None else with_noise(self.lanes, tilt, counted.noise)

    def on(self, lanes: Lanes) -> "Generator":
        """The same generator, reading its rates from other values of the parameters."""
        other = copy.copy(self)
        other.lanes = lanes
        return other

    def at(self, ts: Array) -> Instant:
        """The generator at the times [time, lane]."""
        rates = self.lanes.evaluate(with_shared_waves(self.lanes.scheme.network.rates), ts)
        tilt = None if self.fixed else jax.vmap(self.expand)(weights(self.lanes, ts))
        return Instant(rates, tilt)

    def instant(self, t: Array) -> Instant:
        """The generator at one time in each lane."""
        return at_index(self.at(t[None]), 0)

    def tilt(self, now: Instant) -> Tilt:
        tilt = now.tilt or self.fixed
        assert tilt is not None
        return tilt

    def detached(self, now: Instant) -> Instant:
        """`now` without derivatives, also in a tilt that is fixed."""
        return lax.stop_gradient(Instant(now.rates, self.tilt(now)))

    def counted_rates(self, rates: Array) -> Array:
        return self.tables.counted.rate.weigh(rates) + self.tables.counted.dwells

    def tilted_rates(self, now: Instant) -> Array:
        """The entry of each counted jump in the matrix that `gains` applies."""
        return self.counted_rates(now.rates) * self.tilt(now).gain

    def growth(self, now: Instant) -> Array:
        """What the tilt of each counted jump or dwell adds to the sum of its column."""
        return self.tilt(now).factor[0] * self.counted_rates(now.rates)

    def flux(self, rates: Array, psi: Array) -> Array:
        """The rate of each counted jump times ψ at its source."""
        return self.counted_rates(rates) * psi[..., self.tables.counted.rate.column, :]

    def escape(self, rates: Array) -> Array:
        """The rate at which each state is left."""
        return self.tables.escape.total(rates)

    def arrivals(self, flux: Array) -> Array:
        """What each state receives of a flux through the counted jumps."""
        return self.tables.counted.arrive.total(flux)

    def gains(self, now: Instant, store: Callable = _as_is) -> Callable[..., Array]:
        """The map x ↦ L₀x + escape x, to which it can add the arrivals of some `extra` flux.
        A caller that uses it many times has it `store` its parts."""
        uncounted, source = self.tables.uncounted, self.tables.counted.rate.column
        entries, tilted = store(uncounted.weigh(now.rates)), store(self.tilted_rates(now))

        def apply(x: Array, extra: Array | None = None) -> Array:
            flux = store(tilted * store(x)[..., source, :])
            flux = flux if extra is None else extra + flux
            return uncounted.times(entries, x) + self.arrivals(flux)

        return apply

    def entries(self, now: Instant) -> tuple[Array, Array, Array]:
        """The rows, columns and values of the matrix that `gains` applies. A place may repeat."""
        counted, (source, target, weighed) = self.tilted_rates(now), self.tables.entries(now.rates)
        values = jnp.concatenate([counted, weighed[len(counted) :]], dtype=counted.dtype)
        return target, source, values

    def magnitude(self, now: Instant, x: Array) -> Array:
        """|L₀| |x|, the size of the terms in L₀x."""
        uncounted, x = self.tables.uncounted, abs(x)
        entries = [abs(part) for part in uncounted.weigh(now.rates)]
        counted = self.arrivals(abs(self.flux(now.rates, x) * self.tilt(now).gain))
        return uncounted.times(entries, x) + counted + abs(self.escape(now.rates)) * x

    def counting(
        self, now: Instant, psi: Array, order: Array | int | None = None
    ) -> tuple[Array, Array]:
        """tr Lψ, and (L − L₀)ψ as a flux through the counted jumps: all orders, or one `order`.
        Uncounted flow cancels in the trace, so it is left out of it."""
        factor, flux = self.tilt(now).factor, self.flux(now.rates, psi)
        if order is None:
            extra = series.product(factor, flux, first=1)
        else:
            extra, flux = series.coefficient(jnp.asarray(factor), flux, order), flux[order]
        total = extra + factor[0] * flux if self.tilted else extra
        return self.trace(total, -2, self.tables.counted.target), extra

    def _slopes(self, now: Instant, psi: Array, normalised: bool) -> tuple[Array, Array]:
        """The formula of `apply`, or if `normalised` of `field`."""
        rho, extra = self.counting(now, psi)
        flow = self.gains(now)(psi, extra) - self.escape(now.rates) * psi
        if not normalised:
            return rho, flow
        # tr ψ is 1, but without this division its rounding would grow as a power of the count.
        rho = unrolled.kept(series.quotient(rho, unrolled.kept(self.trace(psi, 1))))
        if self.lanes.mode.accelerator and not self.lanes.mode.scalars:
            rho = lax.optimization_barrier(rho)  # so that its sums and division are one kernel
        return rho, flow - series.product(rho[:, None], psi, first=0 if self.tilted else 1)

    def _evaluate(self, now: Instant, psi: Array, rows: bool, normalised: bool) -> State:
        tables, length = self.tables, self.length
        pairs = length * (len(tables.counted.moves) + self.size) // 2
        products: float = length * (tables.uncounted.table.scale.size + pairs)
        mode = self.lanes.mode
        if self.lanes.problem.tables is not None or (mode.accelerator and not mode.scalars):
            products = np.inf
        now = Instant(now.rates, self.tilt(now))
        formula = functools.partial(self._slopes, normalised=normalised)
        parts = self.lanes.scheme.network.rates.parts
        known = [p.value if isinstance(p, Number) else np.full(p.shape, np.nan) for p in parts]
        numbers = np.hstack([x.ravel() for x in known])[:, None] if rows else np.nan
        return State(*unrolled.evaluate(formula, now, psi, products, numbers, rows))

    def apply(self, now: Instant, psi: Array, rows: bool = False) -> State:
        """tr Lψ and Lψ. With `rows`, an array may come as the list of its vectors over the lanes,
        with None for 0."""
        return self._evaluate(now, psi, rows, normalised=False)

    def field(self, now: Instant, psi: Array, rows: bool = False) -> State:
        """The equation of motion: K′ = ρ and ψ′ = Lψ − ρψ, where ρ = tr Lψ."""
        if not self.complex:
            return self._evaluate(now, psi, rows, normalised=True)
        rho = self.drift(now, psi[0])
        return State(series.constant(rho, self.length), self.apply(now, psi).psi - rho * psi)

    def drift(self, now: Instant, psi: Array) -> Array:
        """ρ₀ from ψ₀. Any choice is exact; this one keeps ψ₀ steady, and finite if tr ψ₀ is 0."""
        share = (psi * psi.conj()).real if self.complex else psi
        growth = self.tilt(now).factor[0] * self.flux(now.rates, share)
        return self.trace(growth, 0, self.tables.counted.target) / self.trace(share)

    def traffic(self, now: Instant, p: Array) -> Array:
        """The rate of counted jumps, whatever their sign."""
        each = jnp.abs(self.tilt(now).factor[:2]).sum(0) * abs(self.flux(now.rates, p))
        return self.trace(each, 0, self.tables.counted.target)

    def tallied(self, nodes: Instant, traffic: Array, stays: Array) -> Array:
        """What a step adds to the tally, if it `stays` so long in each state. No error control sees
        a blocked reaction, whose rate may be 0 at the end, so that is a mean over the `nodes`."""
        if (blocked := self.tables.blocked) is None or not self.tallies:
            return traffic[None]
        flux = blocked.weigh(nodes.rates.mean(0)) * take(stays, blocked.column)
        return lax.stop_gradient(jnp.stack([traffic, abs(flux).sum(0)]))

    def normalise(self, state: State, excess: Array | None = None) -> State:
        """Move tr ψ into K. `excess` is tr ψ₀ − 1, if it is known better than that sum."""
        K, psi, mass = state.K, state.psi, self.trace(state.psi, 1)
        scale = mass[0]
        if jnp.iscomplexobj(psi):
            size = lax.stop_gradient(abs(psi[0]).sum(0))
            sound = abs(scale) > LEAST_TRACE * size
            scale = jnp.where(sound, scale, size)
            excess = None if excess is None else jnp.where(sound, excess, 1)
            psi = psi / scale
        else:
            K, psi = K + series.log(mass), series.quotient(psi, mass[:, None])
        if not self.tilted:
            return State(K, psi, state.tally)
        growth = jnp.log(scale)
        if excess is not None:
            near = abs(excess) < NEAR_ONE
            growth = jnp.where(near, jnp.log1p(jnp.where(near, excess, 0)), growth)
        return State(series.with_first(K, K[0] + growth), psi)

    def renormalised(self, old: State, gained: Array, phi: Array) -> State:
        """The state after a `linear` step from `old`, in which the trace of φ has `gained` this.
        Any orders that φ lacks are 0 in it."""
        # The sum over a φ that blew up would be all rounding, and could hide the step's error.
        mass = stored(self.trace(old.psi[: len(phi)], 1) + gained[: len(phi)])
        one = series.constant(jnp.ones_like(mass[0]), len(phi))
        inverse = stored(series.quotient(one, mass))
        K = old.K + series.log(series.with_first(gained, 1.0))
        psi = series.product(phi, inverse[:, None])
        return stored(State(K, jnp.pad(psi, ((0, len(old.psi) - len(phi)), (0, 0), (0, 0)))))

    def after_linear_step(self, old: State, end: State, error: State) -> tuple[State, State]:
        """The same from the `end` of the step, and its error.

        That includes the rounding of the moments, which grow as powers of the step's count. A step
        that blows up stays finite, and the allowances grow with it, so its error is made infinite.
        """
        error = jax.tree.map(lambda x, y: x + self.lanes.effort.eps * y, error, end)
        error = State(error.K, jnp.where(abs(end.psi[0]) < BLOWN_UP, error.psi, np.inf))
        return self.renormalised(old, end.K, end.psi), error

    def add_count(self, state: State, amounts: Array) -> State:
        """`state` after each of its states has added its entry of `amounts` to the count."""
        no, yes = np.zeros((1, 1), np.int8), np.ones((1, 1), np.int8)
        factor, gain = expand(self.lanes, amounts, self.unit, self.length, dwells=no, moves=yes)
        psi = series.product(series.with_first(jnp.asarray(factor), gain), state.psi)
        return self.normalise(state._replace(psi=psi))

    def after_segment(self, state: State, left: Array, right: Array, ended: Array) -> State:
        """With the impulses at the end of a segment, in the lanes that have just `ended` it. They
        reach to where the next segment begins to read its weights, so none is counted twice."""
        if not self.lanes.scheme.network.weights.impulsive:
            return state
        amounts = impulses(self.lanes, inside(right, left, right), right + time_rounding(right))
        return select(ended, self.add_count(state, jnp.where(ended, amounts, 0)), state)

    def derivatives(self, coefficients: Array) -> Array:
        """Derivatives in s from coefficients in ε. Axis 0 is the order, and the last the lane."""
        if not len(coefficients):
            return coefficients
        scale = jnp.ones_like(self.lanes.zero)
        scales = [scale := scale * (k * self.unit if k else 1) for k in range(len(coefficients))]
        shape = (len(scales), *[1] * (coefficients.ndim - 2), -1)
        return coefficients * jnp.stack(scales).reshape(shape)
