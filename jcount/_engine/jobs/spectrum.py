"""Spectra of constant rates, by linear solves."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.context import take_apart
from ..equation.rate_scales import RateScales
from ..equation.tilt import weights
from ..lanes import Lanes
from ..linalg.solvers import ROUNDING_ERROR, Stationary
from ..problem import Problem
from ..report import Report, Status
from .initial import stationary
from .job import Job

PASSES = 3  # a solve, its refinement, and one more that must change nothing


@dataclasses.dataclass(frozen=True)
class Spectrum(Job):
    """[ω, a, b, real and imaginary], for the frequencies `omegas` and the rows of `direction`."""

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return [(len(problem.omegas), *[len(problem.direction)] * 2, 2)]

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        problem = lanes.problem
        rows = [problem._replace(direction=row) for row in jnp.moveaxis(problem.direction, -2, 0)]
        each = [dataclasses.replace(lanes, leaves=take_apart(row)[0]) for row in rows]
        w = jnp.stack([weights(one, lanes.zero[None])[0] for one in each])
        scales = RateScales(each[0], None, 0)
        found, report = stationary(scales, scales.report)
        method = functools.partial(SPECTRA[lanes.plan.algorithms.spectrum], found, w)
        S, unsettled = lax.map(method, lanes.read("omegas"))
        return [jnp.stack([S.real, S.imag], 3)], report.fail(unsettled.any(0), Status.CANCELLED)


@dataclasses.dataclass(frozen=True)
class Response(Job):
    """∫ e^{−iωτ} e^{Lτ} x dτ over τ > 0, as [ω, x, state, real and imaginary], for the `omegas`
    and some x without trace, which are the problem's `initial` [x, state, real and imaginary]."""

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return [(len(problem.omegas), *problem.initial.shape)]

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        scales, x = RateScales(lanes, None, 0), lanes.read("initial")
        found, report = stationary(scales, scales.report)

        def respond(omega: Array) -> Array:
            return lax.map(found.shifted(1j * omega), lax.complex(x[:, :, 0], x[:, :, 1]))

        later = lax.map(respond, lanes.read("omegas"))
        return [jnp.stack([later.real, later.imag], 3)], report


def _martingale(found: Stationary, w: Array, omega: Array) -> tuple[Array, Array]:
    """S_ab for positive rates, and whether rounding has spoilt it.

    With (−iω − Lᵀ) h = the rate of counting in each state, Z + e^{iωt} h is a martingale. Its jumps
    are u = w + h(target) − h(source), so S_ab = Σ flux u_a u_b*. No term of a noise is negative,
    and u vanishes where fast counted jumps cancel. It is refined from its own residual.
    """
    generator, counted, effort = found.generator, found.generator.tables.counted, found.effort
    rates, blank = generator.counted_rates(found.now.rates), 0j * found.p
    flux = generator.flux(found.now.rates, found.p) * (1 - counted.dwells)
    transposed = jax.vjp(found.shifted(-1j * omega), blank)[1]

    def refine(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        u, h = carry
        residual = counted.leave.total(rates * u) + 1j * omega * h
        (more,) = transposed(residual - (found.p * residual).sum(0))
        u += more[counted.target] - more[counted.rate.column]
        return (u, h + more), (flux * (u * u.conj()).real).sum(0)

    (u, _), noise = lax.map(lambda w: lax.scan(refine, (w + 0j, blank), None, PASSES), w)
    allowed = ROUNDING_ERROR[effort.dtype] * noise[:, -1] + effort.finest**2 * (flux * w**2).sum(1)
    return (flux * u[:, None] * u.conj()).sum(2), (abs(noise[:, -1] - noise[:, -2]) > allowed).any(
        0
    )


def _regression(found: Stationary, w: Array, omega: Array) -> tuple[Array, Array]:
    """S_ab for a quantum model, by the regression theorem: the shot noise, plus the transform of
    the rate of a after a count of b, plus the same with their roles exchanged."""
    generator, counted = found.generator, found.generator.tables.counted
    noise = 0 if counted.noise is None else counted.noise

    def flux(p: Array) -> Array:
        return generator.flux(found.now.rates, p)

    def total(x: Array) -> Array:
        return generator.trace(x, -2, counted.target)

    after = generator.arrivals(w * (1 - noise) * flux(found.p))
    after -= found.p * generator.trace(after, 1)[:, None]
    later = lax.map(found.shifted(-1j * omega), after + 0j)
    echo = total(w[:, None] * (1 - noise) * flux(later))
    shot = total(w[:, None] * w * (1 - counted.dwells + noise) * flux(found.p))
    return shot + echo + echo.conj().swapaxes(0, 1), jnp.zeros(omega.shape, bool)


SPECTRA = {"martingale": _martingale, "regression": _regression}
