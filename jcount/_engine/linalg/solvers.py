"""Linear systems in L₀, the generator at order 0: by elimination if banded, else by Krylov."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax, linear_transpose

from ..._arrays import Real
from ..._jax.tuning.barrier import stored
from ..._model.structure.basis import HermitianBasis
from ..cpu.operations import first_largest
from ..equation.generator import Generator, Instant
from . import bicgstab, pivoted_lu
from .banded_gth import Solver, eliminate, invert

STEP_RESIDUAL = {"float64": 1e-12, "float32": 1.2e-5}  # tight, since extrapolation magnifies it
STEP_ITERATIONS = 2000  # after which a shorter step, being better conditioned, is cheaper
STEADY_RESIDUAL = 1e-2  # of rtol, since the error is the residual times a condition number
STEADY_ITERATIONS = 20_000  # unless `max_steps` is given
PROBE_RESIDUAL = 1e-3  # over √n, which is the part of a random vector that lies along one mode
STEADY_ERROR = {"float64": 1e-7, "float32": 1e-3}  # that a residual may cause in a slow mode
ROUNDING_ERROR = {"float64": 1e-6, "float32": 3e-2}  # that its rounding may, before a solve fails
NOISE = 1e3  # roundings: the error of a quantum steady state that is allowed in an empty level
DARK = 1e3  # times its rounding: an element or a rate below this is what is left of a zero
SINGULAR = 1e-4  # the change by rounding alone, past which a steady state may not be unique
LIKELY = 1e-2  # of the largest population: a pin there costs at most two digits of rounding
DENSE = 32  # states, up to which the launches that an inverse saves outweigh the bytes it moves


def inverts(generator: Generator) -> bool:
    """Whether elimination goes on to the inverse, which spares an accelerator most launches."""
    mode, small = generator.lanes.mode, generator.size <= DENSE
    return mode.accelerator and not mode.scalars and small and generator.lanes.plan.solver == "GTH"


def _column_sums(generator: Generator, now: Instant, h: Array, shift: Array) -> Array:
    """Of diag(`shift`) − hL₀, for positive rates."""
    if not generator.tilted:
        return shift
    return shift - h * generator.tables.counted.leave.total(generator.growth(now))


def _without_subtraction(generator: Generator, now: Instant, h: Array, shift: Array) -> Solver:
    """A solver for (diag(`shift`) − hL₀) x = b."""
    assert generator.tables.band is not None
    leak = _column_sums(generator, now, h, shift)
    if inverts(generator):
        row, column, values = generator.entries(now)
        matrix = jnp.zeros((generator.size, *leak.shape), values.dtype)
        return invert(matrix.at[row, column].add(h * values), leak)
    tilted = generator.tilted_rates(now)
    gains = h * jnp.concatenate([now.rates, tilted], dtype=tilted.dtype)
    return eliminate(generator.tables.band, generator.lanes.scheme.graph.band[1], gains, leak)


ELIMINATIONS = {"GTH": _without_subtraction, "LU": pivoted_lu.factorise}


def resolvent(
    generator: Generator, now: Instant, h: Array, rho: Array | float, identity: int = 1
) -> Callable[[Array, Array], Array]:
    """A solver for (`identity` + h(ρ − L₀)) x = b, which takes b and a guess."""
    shift = jnp.full((generator.size, 1), identity, h.dtype) + h * rho
    if factorise := ELIMINATIONS.get(generator.lanes.plan.solver):
        solve = factorise(generator, now, h, shift)
        return lambda b, guess: solve(b)
    leak = _column_sums(generator, now, h, shift)
    gains, escape = generator.gains(now, stored), stored(generator.escape(now.rates))
    diagonal = identity + h * (rho + escape)
    jacobi = stored(1 / lax.stop_gradient(identity + h * (jnp.abs(rho) + escape)))
    # leakᵀx = Σb follows from the system. Adding it lifts the small eigenvalue of a long step.
    lift = lax.stop_gradient(h * escape / abs(leak).sum(0))

    def scaled(x: Array, total: Array) -> Array:
        return jacobi * (diagonal * x - h * gains(x) + lift * total)

    def matvec(x: Array) -> Array:
        return scaled(x, (leak * x).sum(0))

    def correct(b: Array, guess: Array) -> Array:
        # The rounding of the totals would flow through states that are empty, and a long step
        # would magnify it where it ends: in the shares of several closed classes.
        excess = (leak * guess).sum(0) - b.sum(0)
        rounded = abs(excess) < generator.lanes.effort.finest * abs(b).sum(0)
        residual = jacobi * b - scaled(guess, excess - lax.stop_gradient(excess * rounded))
        rtol = STEP_RESIDUAL[generator.lanes.effort.dtype]
        return guess + bicgstab.solve(matvec, residual, rtol, STEP_ITERATIONS)

    return correct


def resolvents(generator: Generator, now: Instant, shift: Array) -> tuple[Solver, Solver]:
    """Solvers for (diag(`shift`) − L₀) x = b, and for its transpose."""
    zero = jnp.zeros((generator.size, generator.lanes.count), shift.dtype)
    invert = resolvent(generator, now, jnp.ones_like(zero[0]), shift, identity=0)
    transpose = jax.vjp(lambda b: invert(b, zero), zero)[1]
    return lambda b: invert(b, zero), lambda b: transpose(b)[0]


class Stationary(ABC):
    """The stationary state `p` of an untilted generator, NaN where it was not found, and solvers
    among the vectors of zero trace. They cannot be trusted where a mode is `unresolved`."""

    p: Array
    pin: Array  # 1 at a likely state, after an elimination
    solve: Solver
    unique: Array
    unresolved: Array

    def __init__(self, generator: Generator, now: Instant) -> None:
        self.generator, self.now, self.effort = generator, now, generator.lanes.effort
        self.speed = generator.tables.speed(now.rates)
        self._find(stored(jnp.ones((generator.size, len(self.speed)), self.speed.dtype)))

    @staticmethod
    def of(generator: Generator, now: Instant) -> "Stationary":
        return STATIONARY[generator.lanes.plan.solver](generator, now)

    @abstractmethod
    def _find(self, ones: Array) -> None:
        """Set the attributes."""

    @abstractmethod
    def shifted(self, z: Real) -> Solver:
        """A solver for (z − L₀) x = b, where tr b = tr x = 0."""


class _Pinned(Stationary):
    """By elimination, with a `pin` at one state. A likely one keeps rounding from growing."""

    def _slight(self) -> float:
        """The least leak that elimination can tell from none."""
        return self.effort.eps**2

    def _factorise(self, now: Instant, leak: Array) -> Solver:
        factorise = ELIMINATIONS[self.generator.lanes.plan.solver]
        return factorise(self.generator, now, 1 / self.speed, leak)

    def _likely(self, ones: Array) -> Array:
        basis, slight = self.generator.basis, self._slight() * ones
        rough = self._factorise(lax.stop_gradient(self.now), slight)
        return first_largest(basis.populations(rough(basis.populations(slight))))

    def _find(self, ones: Array) -> None:
        self.pin = self._likely(ones)
        self.solve, self.p = self._pinned(0.0)
        self.unique = jnp.isfinite(self.p).all(0)  # a second closed class gives a zero pivot
        self.unresolved = jnp.zeros(len(self.speed), bool)

    def shifted(self, z: Real) -> Solver:
        return self._pinned(z)[0]

    def _pinned(self, z: Real) -> tuple[Solver, Array]:
        solve = self._factorise(self.now, self.pin + z / self.speed)
        null = solve(self.pin)
        null = null / self.generator.trace(null)

        def traceless(b: Array) -> Array:
            x = solve(b / self.speed)
            return x - null * self.generator.trace(x)

        return traceless, null


class _Pivoted(_Pinned):
    """Signed terms cancel. Their rounding, with random signs, shows what that does to p. The same
    for a state that fills every element shows a second steady state that p has missed."""

    def _slight(self) -> float:
        return NOISE * self.effort.eps

    def _likely(self, ones: Array) -> Array:
        """Factors that SciPy has made are kept, so the first level is tried: it may serve."""
        otherwise = functools.partial(super()._likely, ones)
        if len(ones) <= pivoted_lu.DENSE:
            return otherwise()
        first = first_largest(ones)
        found = self._factorise(lax.stop_gradient(self.now), first)(first)
        p = abs(self.generator.basis.populations(found))
        pin, sound = first_largest(p + first * p / LIKELY), jnp.isfinite(found).all(0)
        return lax.cond(sound.all(), lambda: pin, lambda: jnp.where(sound, pin, otherwise()))

    def _find(self, ones: Array) -> None:
        super()._find(ones)
        generator, eps, now = self.generator, self.effort.eps, self.generator.detached(self.now)
        p, signs = lax.stop_gradient(self.p), 2 * bicgstab.ripple(len(ones), ones.dtype)
        rounding = eps * (signs + jnp.sign(signs)) * generator.magnitude(now, jnp.stack([p, ones]))
        residual = generator.gains(now)(p) - generator.escape(now.rates) * p
        sources = jnp.concatenate([rounding, residual[None]])
        error, anywhere, correction = abs(lax.stop_gradient(lax.map(self.solve, sources)))
        bounds = cast(HermitianBasis, generator.basis).bounds(p)
        # A level that a dark state leaves empty holds nothing but the error of the elimination.
        floor = jnp.minimum(DARK * jnp.maximum(error, correction), NOISE * eps)
        self.p -= jnp.where(abs(p) < floor, p, 0)
        self.unique &= (anywhere < max(SINGULAR, 100 * NOISE * eps)).all(0)
        self.unresolved = ~(error <= ROUNDING_ERROR[p.dtype.name] * bounds + NOISE * eps).all(0)


class _Iterated(Stationary):
    """By BiCGStab."""

    def _find(self, ones: Array) -> None:
        generator, now, effort = self.generator, self.now, self.effort
        self.limit = effort.max_steps or STEADY_ITERATIONS
        condition = self._condition(ones)
        self.unresolved = ~(condition * effort.eps < ROUNDING_ERROR[effort.dtype])
        self.residual = STEADY_ERROR[effort.dtype] / condition
        self.solve, guess = self.shifted(0.0), ones / generator.trace(ones)
        flow = generator.gains(now, stored)(guess) - generator.escape(now.rates) * guess
        self.p = guess + self.solve(flow)
        self.unique = ~self._disconnected()

    def shifted(self, z: Real) -> Solver:
        effort, (matvec, jacobi) = self.effort, self._scaled(self.now, z)
        rtol = jnp.minimum(
            effort.tolerance(self.generator.length - 1) * STEADY_RESIDUAL, self.residual
        )
        rtol = jnp.where(self.unresolved, 1, jnp.maximum(rtol, effort.finest))  # no futile work
        return lambda b: bicgstab.solve(matvec, jacobi * b, rtol, self.limit)

    def _scaled(self, now: Instant, z: Real) -> tuple[Solver, Array]:
        """z − L₀, scaled to a diagonal of 1 and with its zero eigenvalue lifted; and that scale."""
        generator = self.generator
        gains, escape = generator.gains(now, stored), stored(generator.escape(now.rates))
        jacobi = stored(1 / lax.stop_gradient(jnp.where(escape > 0, escape, self.speed) + z))

        def matvec(x: Array) -> Array:
            return jacobi * ((escape + z) * x - gains(x)) + generator.trace(x) / len(x)

        return matvec, jacobi

    def _condition(self, ones: Array) -> Array:
        """About how many times its residual a Krylov solution may err; NaN if too many to tell.

        A slow mode hardly shows in the residual of a problem that has a moderate solution. Random
        signs drive every mode alike, and their solution is as large as the slowest is slow.
        """
        matvec = self._scaled(self.generator.detached(self.now), 0.0)[0]
        signs = bicgstab.ripple(len(ones), ones.dtype) * 12**0.5 * ones
        x = bicgstab.restarted(matvec, signs, PROBE_RESIDUAL / len(ones) ** 0.5, self.limit)
        return jnp.sqrt((x * x).sum(0))

    def _disconnected(self) -> Array:
        """Whether rates of zero cut some state off from the likeliest one."""
        now = lax.stop_gradient(self.now)
        gains, likeliest = self.generator.gains(now, stored), first_largest(jnp.nan_to_num(self.p))
        reached = jnp.where((now.rates == 0).any(0), likeliest, 1)

        def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (leads,) = linear_transpose(gains, likeliest)(carry[0])
            new = jnp.where(leads > 0, 1, carry[0])
            return new, (new != carry[0]).any()

        reached, _ = lax.while_loop(lambda c: c[1], spread, (reached, ~reached.astype(bool).all()))
        return (reached == 0).any(0)


STATIONARY: dict[str, type[Stationary]] = {"GTH": _Pinned, "LU": _Pivoted, "BiCGStab": _Iterated}
