"""The largest eigenvalue θ of a constant tilted generator, by Noda's inverse iteration.

The generator is balanced: a jump j → i gets the factor exp(sw + uᵢ − uⱼ), which changes no
eigenvalue. As eᵘ nears the left eigenvector this is Doob's transform, whose columns all sum to θ,
and elimination again needs no subtraction. Only u is held, so no tilt overflows unless θ does.
Every jump must be among the counted ones, as in an `all_jumps` job.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Numbers, Real
from ..cpu.operations import first_largest
from ..equation import series
from ..equation.generator import Generator, Instant
from ..equation.tilt import exponent
from ..lanes import select
from .solvers import resolvents

MILD = 16  # the largest |sw| to begin with. A stronger tilt is reached by doubling s and u
GRID = 4096  # roundings, to whose multiples u is kept: fast jumps then share one u exactly
MARGIN = 100  # times √ε: the part of each step that is held back, to stay above θ
SLOW = 1 / 8  # a step of over this part of the last shows that convergence has not set in
BOLDER = 4  # the factor by which a trial shift grows when it succeeds, and shrinks when it fails
GROWTH = 1e-5  # over ε: the most that a trial solve may grow, since its rounding grows alike
KRYLOV_LEAST = 1e4  # roundings of the fastest rate, below which no residual shows a shift
ITERATIONS = 20_000  # unless `max_steps` is given


class Balance(NamedTuple):
    """The iteration's state. It has reached `part` of the counting field."""

    u: Array
    part: Array
    high: Array  # an upper bound on θ, after Collatz and Wielandt
    step: Array  # by which Noda's iteration last lowered it
    trial: Array  # a longer step, to be tried next if `bold`
    bold: Array
    pin: Array  # 1 at the likeliest state of Doob's process
    done: Array


class Perron:
    """The eigenproblem of the `rates` and the weights `w`, among the states that are `reached`."""

    def __init__(self, generator: Generator, rates: Array, w: Numbers, reached: Array) -> None:
        self.generator, self.rates, self.reached = generator, rates, reached
        self.counted, self.w = generator.tables.counted, w
        self.info = np.finfo(rates.dtype)
        self.exponent = exponent(generator.lanes, w)
        self.margin = MARGIN * float(self.info.eps) ** 0.5
        self.speed = generator.tables.speed(rates)
        self.krylov = generator.tables.band is None
        least = KRYLOV_LEAST * self.info.eps if self.krylov else self.info.tiny**0.5
        self.least = float(least) * self.speed

    def balanced(self, u: Array, part: Array | None = None) -> Instant:
        """The generator. At a `part` of the real field, only the states reached are tilted."""
        counted, dwells, source = self.counted, self.counted.dwells, self.counted.rate.column
        rise = u[counted.target] - u[source]
        if part is None:
            x = self.exponent + rise
        else:
            x = jnp.where(self.reached[source], part * self.exponent.real + rise, 0)
        # What cannot happen is never balanced. It must neither overflow nor cancel a whole pivot.
        idle = self.generator.counted_rates(self.rates) == 0
        ceiling = jnp.where(idle, math.log(self.info.max) / 2, np.inf)
        ceiling = jnp.where(self.reached[source], ceiling, -0.8 * math.log(self.info.eps))
        x = jnp.where((x.real > ceiling) & (dwells == 0), ceiling.astype(x.dtype), x)
        return Instant(self.rates, self.generator.expand(self.w, x))

    def balance(self, enough: Array | None = None) -> Balance:
        """Iterate until the bound has met θ, or is within the rate `enough` of it or of 0.

        With y = (σ − L)⁻ᵀ 1 positive, θ lies between σ − n/max y and σ − 1/max y. Far from θ those
        steps are short, so a longer one is tried in between, and kept if its y is positive too.
        """
        reached, leave, eps = self.reached, self.counted.leave, float(self.info.eps)
        ones, tolerance = reached.astype(self.rates.dtype), self.margin**2 / MARGIN
        tolerance = self.margin / MARGIN if self.krylov else tolerance
        limit = self.generator.lanes.effort.max_steps or ITERATIONS

        def largest(x: Array) -> Array:
            return jnp.where(reached, x, -np.inf).max(0)

        def iterate(carry: tuple[Balance, int]) -> tuple[Balance, int]:
            old, count = carry
            now = lax.stop_gradient(self.balanced(old.u, old.part))
            growth, fresh = self.generator.growth(now), old.high == np.inf
            bound = largest(leave.total(growth + self.margin * abs(growth))) + self.least
            high = jnp.where(fresh, bound, old.high)
            staying = leave.total(growth * (1 - self.counted.moves))
            low = largest(staying - self.generator.escape(now.rates))
            drop = jnp.where(old.bold, jnp.minimum(old.trial, (high - low) * (1 - SLOW**3)), 0)
            shift = jnp.where(reached, high - drop, self.speed)
            right, left = resolvents(self.generator, now, shift)
            y = jnp.where(reached, left(ones), 1)
            top, bottom = largest(y), -largest(-y)
            sound = (bottom > 0) & (top * drop < GROWTH / eps) & jnp.isfinite(y).all(0)
            u = old.u + jnp.log(y / top)
            u = jnp.where(reached, jnp.round((u - largest(u)) / (GRID * eps)) * (GRID * eps), 0)
            pin = first_largest(jnp.where(reached, right(ones) / top * (y / top), -np.inf))
            lower = high - drop - (1 - self.margin) / top
            step = jnp.where(old.bold, old.step, 1 / top)
            trial = jnp.where(old.bold, drop * jnp.where(sound, BOLDER, 1 / BOLDER), old.trial)
            bold = ~old.bold & (step > SLOW * old.step)
            u, lower, pin = select(sound, (u, lower, pin), (old.u, high, old.pin))
            # Noda's own step fails only once rounding has carried the bound past θ.
            met = (1 / top <= tolerance * abs(high) + self.least) | (top - bottom < tolerance * top)
            met = jnp.where(sound, met, ~old.bold)
            lost = ~sound & ~old.bold & (fresh | (self.krylov & jnp.isnan(y).any(0)))
            if enough is not None:
                mild = fresh & (high <= enough)
                u, lost = jnp.where(mild, old.u, u), lost & ~mild
                met |= mild | (lower <= enough) | (sound & (len(u) / top <= enough))
            lower = jnp.where(lost, np.nan, lower)
            new = Balance(u, old.part, lower, step, jnp.maximum(trial, step), bold, pin, met)
            doubled = begin(2 * u, 2 * old.part)
            new = select(met & ~lost & (old.part < 1), doubled, new)
            return select(old.done, old, new), count + 1

        def begin(u: Array, part: Array) -> Balance:
            zero = jnp.zeros_like(part)
            return Balance(u, part, zero + np.inf, zero + np.inf, zero, zero > 0, ones, zero > 0)

        # A factor that underflows matters only to θ itself, which may be a high root of it.
        x = lax.stop_gradient(self.exponent.real * (1 - self.counted.dwells))
        strongest = (abs(x) if enough is None else x).max(0)
        halvings = jnp.maximum(jnp.frexp(strongest / MILD)[1], 0)
        start = begin(0 * ones, jnp.ldexp(jnp.ones_like(self.speed), -halvings))
        lanes = self.generator.lanes
        return lanes.repeat(lambda c: ~c[0].done & (c[1] < limit), iterate, (start, 0))[0]

    def expansion(self, found: Balance) -> tuple[Array, Array, Instant]:
        """The series of θ, the probabilities of Doob's process, and its generator."""
        now = self.balanced(found.u)
        given = self.generator.growth(now), found.high, found.pin, self.speed, self.least
        return *expansion(self.generator, now, *given), now


def expansion(
    generator: Generator,
    now: Instant,
    growth: Array,
    high: Array,
    pin: Array,
    speed: Array,
    least: Real,
) -> tuple[Array, Array]:
    """The series of the eigenvalue θ near `high`, and the products of its two eigenvectors.

    Each counted jump adds `growth` to the trace of its column, and `pin` is 1 at a likely state.
    Two of Newton's steps polish θ, and so give it its derivatives through the third.
    """
    sums, weight = generator.tables.counted.leave.total(growth), pin * (speed + abs(high))

    def newton(theta: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        theta = theta + least
        right, left = resolvents(generator, now, theta + weight)
        dual, psi = left(weight), series.constant(right(weight), generator.length)
        overlap = (dual * psi[0]).sum(0)
        rho = series.constant(theta, generator.length)
        for k in range(1, generator.length):
            extra = generator.counting(now, psi, k)[1]
            lower = series.coefficient(rho[:, None], psi, jnp.asarray(k))
            source = generator.arrivals(extra) - lower
            rho = rho.at[k].set((dual * source).sum(0) / overlap)
            if k < generator.length - 1:
                psi = psi.at[k].set(right(source - rho[k] * psi[0]))
        excess = ((generator.basis.populations(theta + 0 * sums) - sums) * psi[0]).sum(0)
        theta -= (dual * pin).sum(0) * excess / overlap
        return theta, (series.with_first(rho, theta), dual * psi[0] / overlap)

    rho, p = lax.scan(newton, high, length=2)[1]
    return rho[-1], p[-1]
