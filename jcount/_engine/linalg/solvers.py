"""Linear systems in L₀, the generator at order 0: by elimination if banded, else by Krylov."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax, linear_transpose

from ..._model.structure.basis import HermitianBasis
from ..cpu.barrier import stored
from ..equation.generator import Generator, Instant
from . import banded_lu, bicgstab
from .banded_gth import eliminate, invert

STEP_RESIDUAL = {"float64": 1e-12, "float32": 1.2e-5}  # tight, since extrapolation magnifies it
STEP_ITERATIONS = 2000  # after which a shorter step, being better conditioned, is cheaper
STEADY_RESIDUAL = 1e-2  # of rtol, since the error is the residual times a condition number
STEADY_ITERATIONS = 20_000  # unless `max_steps` is given
PROBE_RESIDUAL = 1e-3  # over √n, which is the part of a random vector that lies along one mode
STEADY_ERROR = {"float64": 1e-7, "float32": 1e-3}  # that a residual may cause in a slow mode
ROUNDING_ERROR = {"float64": 1e-6, "float32": 3e-2}  # that its rounding may, before a solve fails
NOISE = 1e3  # roundings: the error of a quantum steady state that is allowed in an empty level
SINGULAR = 1e-4  # the change by rounding alone, past which a steady state may not be unique
DENSE = 32  # states, up to which the launches that an inverse saves outweigh the bytes it moves

Solver = Callable[[Array], Array]


def inverts(generator: Generator) -> bool:
    """Whether elimination goes on to the inverse, which spares an accelerator most launches."""
    mode, direct = generator.lanes.mode, generator.tables.band is not None
    small = generator.size <= DENSE and not generator.basis.signed
    return mode.accelerator and not mode.scalars and direct and small


def _factorise(generator: Generator, now: Instant, h: Any, leak: Array) -> Solver:
    """A solver for (diag(`leak`) − hL₀) x = b. With a tilt and positive rates, `leak` must already
    be the sums of that matrix's columns."""
    assert generator.tables.band is not None
    if generator.basis.signed:
        return banded_lu.factorise(generator, now, h, leak)
    if inverts(generator):
        row, column, values = generator.entries(now)
        matrix = jnp.zeros((generator.size, *leak.shape), values.dtype)
        return invert(matrix.at[row, column].add(h * values), leak)
    tilted = generator.counted_rates(now.rates) * generator.tilt(now).gain
    gains = h * jnp.concatenate([now.rates, tilted], dtype=tilted.dtype)
    return eliminate(generator.tables.band, generator.lanes.scheme.graph.band[1], gains, leak)


def resolvent(
    generator: Generator, now: Instant, h: Array, rho: Any, identity: int = 1
) -> Callable[..., Array]:
    """A solver for (`identity` + h(ρ − L₀)) x = b, which takes b and a guess."""
    leak = jnp.full((generator.size, 1), identity, h.dtype) + h * rho  # the sums of the columns
    if generator.tilted and not generator.basis.signed:
        growth = generator.tilt(now).factor[0] * generator.counted_rates(now.rates)
        leak = leak - h * generator.tables.counted.leave.total(growth)
    if generator.tables.band is not None:
        solve = _factorise(generator, now, h, leak)
        return lambda b, guess: solve(b)
    gains, escape = generator.gains(now, stored), stored(generator.escape(now.rates))
    diagonal = identity + h * (rho + escape)
    jacobi = stored(1 / lax.stop_gradient(identity + h * (abs(rho) + escape)))
    # leakᵀx = Σb follows from the system. Adding it lifts the small eigenvalue of a long step.
    lift = lax.stop_gradient(h * escape / abs(leak).sum(0))

    def matvec(x: Array) -> Array:
        return jacobi * (diagonal * x - h * gains(x) + lift * (leak * x).sum(0))

    def correct(b: Array, guess: Array) -> Array:
        residual = jacobi * (b + lift * b.sum(0)) - matvec(guess)
        rtol = STEP_RESIDUAL[generator.lanes.options.dtype]
        return guess + bicgstab.solve(matvec, residual, rtol, STEP_ITERATIONS)

    return correct


def resolvents(generator: Generator, now: Instant, shift: Array) -> tuple[Solver, Solver]:
    """Solvers for (diag(`shift`) − L₀) x = b, and for its transpose."""
    zero = jnp.zeros((generator.size, generator.lanes.count), shift.dtype)
    invert = resolvent(generator, now, jnp.ones_like(zero[0]), shift, identity=0)
    transpose = jax.vjp(lambda b: invert(b, zero), zero)[1]
    return lambda b: invert(b, zero), lambda b: transpose(b)[0]


class Stationary:
    """The stationary state `p` of an untilted generator, NaN where it was not found, and solvers
    among the vectors of zero trace. They cannot be trusted where a mode is `unresolved`."""

    def __init__(self, generator: Generator, now: Instant) -> None:
        self.generator, self.now = generator, now
        fastest = lax.stop_gradient(generator.tables.fastest(now.rates))
        self.speed = jnp.where(fastest > 0, fastest, 1)
        ones = stored(jnp.ones((generator.size, len(fastest)), fastest.dtype))
        if generator.tables.band is None:
            condition = self._condition(ones)
            options = generator.lanes.options
            self.unresolved = ~(condition * options.eps < ROUNDING_ERROR[options.dtype])
            self.residual = STEADY_ERROR[options.dtype] / condition
            self.solve, guess = self.shifted(0.0), ones / generator.trace(ones)
            flow = generator.gains(now, stored)(guess) - generator.escape(now.rates) * guess
            self.p = guess + self.solve(flow)
            self.unique = ~self._disconnected()
            return
        # Every solve is pinned at one state. A likely one keeps rounding from being magnified.
        eps, basis = float(jnp.finfo(ones.dtype).eps), generator.basis
        slight = (NOISE * eps if basis.signed else eps**2) * ones
        rough = _factorise(generator, lax.stop_gradient(now), 1 / self.speed, slight)
        self.pin = first_largest(basis.populations(rough(basis.populations(slight))))
        self.solve, self.p = self._pinned(0.0)
        self.unique = jnp.isfinite(self.p).all(0)  # a second closed class gives a zero pivot
        self.unresolved = jnp.zeros(len(fastest), bool)
        if basis.signed:
            self._weigh_rounding(ones, eps)

    def _weigh_rounding(self, ones: Array, eps: float) -> None:
        """Signed terms cancel. Their rounding, with random signs, shows what that does to p. The
        same for a state that fills every element shows a second steady state that p has missed."""
        generator, basis = self.generator, self.generator.basis
        assert isinstance(basis, HermitianBasis)
        now = lax.stop_gradient(self.now._replace(tilt=generator.tilt(self.now)))
        p, signs = lax.stop_gradient(self.p), 2 * bicgstab.ripple(len(ones), ones.dtype)
        rounding = eps * (signs + jnp.sign(signs)) * generator.magnitude(now, jnp.stack([p, ones]))
        error, anywhere = abs(lax.stop_gradient(lax.map(self.solve, rounding)))
        allowed = ROUNDING_ERROR[p.dtype.name] * basis.bounds(p) + NOISE * eps
        self.unique &= (anywhere < max(SINGULAR, 100 * NOISE * eps)).all(0)
        self.unresolved = ~(error <= allowed).all(0)

    def shifted(self, z: Any) -> Solver:
        """A solver for (z − L₀) x = b, where tr b = tr x = 0."""
        generator, options = self.generator, self.generator.lanes.options
        if generator.tables.band is not None:
            return self._pinned(z)[0]
        matvec, jacobi = self._scaled(self.now, z)
        rtol = jnp.minimum(options.tolerance(generator.length - 1) * STEADY_RESIDUAL, self.residual)
        rtol = jnp.where(self.unresolved, 1, jnp.maximum(rtol, options.finest))  # no futile work
        limit = options.max_steps or STEADY_ITERATIONS
        return lambda b: bicgstab.solve(matvec, jacobi * b, rtol, limit)

    def _scaled(self, now: Instant, z: Any) -> tuple[Solver, Array]:
        """z − L₀, scaled to a diagonal of 1 and with its zero eigenvalue lifted; and that scale."""
        generator = self.generator
        gains, escape = generator.gains(now, stored), stored(generator.escape(now.rates))
        jacobi = stored(1 / lax.stop_gradient(z + jnp.where(escape > 0, escape, self.speed)))

        def matvec(x: Array) -> Array:
            return jacobi * ((z + escape) * x - gains(x)) + generator.trace(x) / len(x)

        return matvec, jacobi

    def _condition(self, ones: Array) -> Array:
        """About how many times its residual a Krylov solution may err; NaN if too many to tell.

        A slow mode hardly shows in the residual of a problem that has a moderate solution. Random
        signs drive every mode alike, and their solution is as large as the slowest is slow.
        """
        now = lax.stop_gradient(self.now._replace(tilt=self.generator.tilt(self.now)))
        signs = bicgstab.ripple(len(ones), ones.dtype) * 12**0.5 * ones
        limit = self.generator.lanes.options.max_steps or STEADY_ITERATIONS
        x = bicgstab.restarted(
            self._scaled(now, 0.0)[0], signs, PROBE_RESIDUAL / len(ones) ** 0.5, limit
        )
        return jnp.sqrt((x * x).sum(0))

    def _pinned(self, z: Any) -> tuple[Solver, Array]:
        solve = _factorise(self.generator, self.now, 1 / self.speed, self.pin + z / self.speed)
        null = solve(self.pin)
        null = null / self.generator.trace(null)

        def traceless(b: Array) -> Array:
            x = solve(b / self.speed)
            return x - null * self.generator.trace(x)

        return traceless, null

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


def first_largest(x: Array) -> Array:
    """1 at the largest entry of each lane, and 0 elsewhere."""
    x = lax.stop_gradient(x)
    index = jnp.arange(len(x), dtype=jnp.int32)[:, None]
    return (index == jnp.where(x == x.max(0), index, len(x)).min(0)).astype(x.dtype)
