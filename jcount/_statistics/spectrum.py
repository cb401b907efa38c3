"""Noise at finite frequency."""

import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._digest import digest
from .._engine.equation.rate_scales import RateScales
from .._engine.equation.tilt import weights
from .._engine.jobs.evolve import Evolve
from .._engine.jobs.initial import stationary
from .._engine.jobs.job import Job
from .._engine.jobs.long_time import Limit
from .._engine.lanes import Lanes
from .._engine.launch import launch, launch_at
from .._engine.linalg.solvers import Stationary
from .._engine.options import Settings, read_options
from .._engine.problem import Problem, take_apart
from .._engine.report import Report, Status
from .._engine.transforms.primitive import run
from .._model.model import Model
from .._model.structure.network import Scaled, Tally
from .._model.structure.scheme import Scheme
from .._model.terms.reader import Reader
from .._model.terms.term import Product, Stack
from .arguments import Counter, read_model, read_reals
from .joint import read_counters
from .quadrature import cycle_start
from .species.truncation import checked

MAX_DRIVEN_STATES = 500
PASSES = 3  # a solve, its refinement, and one more that must change nothing
ROUNDING = {"float64": 1e-6, "float32": 3e-2}  # the part of a result that may be rounding
LEAST_NOISE = 1e-6  # of one period's variance: a noise of 0 is judged beside this
OMEGA = "omega_of_the_spectrum"


@checked()
def noise_spectrum(
    model: Model,
    omegas: Any,
    *,
    counter: Counter = None,
    counters: Sequence[Counter] | None = None,
    **settings: Unpack[Settings],
) -> Array:
    """S(ω) = lim Var(Z) / t for Z = ∫ e^{iωt} dN, at angular frequencies of any shape.

    S(0) is `long_time(model).noise`, with no factor of 2. Under a periodic drive it is the mean
    over the drive's phase, without the sharp lines of the mean current at its harmonics. With a
    list of `counters` it is the complex matrix [ω, a, b] of lim ⟨δZ_a δZ_b*⟩ / t, whose phase is
    +ωτ if a follows b after the time τ.

    >>> level = jc.examples.single_level(k_in=1.0, k_out=1.0)
    >>> jc.noise_spectrum(level, [0.0, 2.0]).round(9).tolist()
    [0.25, 0.375]
    """
    if counter is not None and counters is not None:
        raise ValueError("Both counter and counters are given. Keep one.")
    options, frequencies = read_options(settings), read_reals(omegas, "`omegas`")
    directions = read_counters(read_model(model), [counter] if counters is None else counters, 1)[1]
    if not model.scheme.timing:
        spectrum, problem = (
            Spectrum(0, None, options, gauged=True),
            Problem(model, direction=directions),
        )
        found = launch_at(_constant, spectrum, problem, frequencies.ravel())[0]
    elif len(model.scheme.states) > MAX_DRIVEN_STATES:
        raise ValueError(
            f"A driven model's spectrum is limited to {MAX_DRIVEN_STATES} states, and this has "
            f"{len(model.scheme.states):,}. jc.long_time gives the noise at frequency 0."
        )
    else:
        job = Limit(0, 0, options)
        found = launch(_periodic, job, Problem(model), frequencies.ravel(), directions)[0]
    found = found.reshape(*frequencies.shape, *found.shape[1:])
    return found[..., 0, 0].real if counters is None else found


@dataclasses.dataclass(frozen=True)
class Spectrum(Job):
    """[ω, a, b, real and imaginary], for the frequencies in `ts` and the rows of `direction`.

    With (−iω − Lᵀ) h = the rate of counting in each state, Z + e^{iωt} h is a martingale. Its jumps
    are u = w + h(target) − h(source), so S_ab = Σ flux u_a u_b*. No term of a noise is negative,
    and u vanishes where fast counted jumps cancel. It is refined from its own residual.
    """

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return [(len(problem.ts), *[len(problem.direction)] * 2, 2)]

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        problem, counted = lanes.problem, lanes.tables.counted
        rows = [problem._replace(direction=row) for row in jnp.moveaxis(problem.direction, -2, 0)]
        each = [dataclasses.replace(lanes, leaves=take_apart(row)[0]) for row in rows]
        w = jnp.stack([weights(one, lanes.zero[None])[0] for one in each])
        scales = RateScales(each[0], None, 0)
        found, report = stationary(scales, scales.report)
        if lanes.scheme.basis.signed:
            return [lax.map(functools.partial(_regression, found, w), lanes.read("ts"))], report
        rates, blank = scales.generator.counted_rates(found.now.rates), 0j * found.p
        flux = scales.generator.flux(found.now.rates, found.p) * (1 - counted.dwells)

        def at(omega: Array) -> tuple[Array, Array]:
            transposed = jax.vjp(found.shifted(-1j * omega), blank)[1]

            def refine(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
                u, h = carry
                residual = counted.leave.total(rates * u) + 1j * omega * h
                (more,) = transposed(residual - (found.p * residual).sum(0))
                u += more[counted.target] - more[counted.rate.column]
                return (u, h + more), (flux * (u * u.conj()).real).sum(0)

            (u, _), noise = lax.map(lambda w: lax.scan(refine, (w + 0j, blank), None, PASSES), w)
            S = (flux * u[:, None] * u.conj()).sum(2)
            allowed = ROUNDING[self.options.dtype] * noise[:, -1]
            allowed += self.options.finest**2 * (flux * w**2).sum(1)
            return jnp.stack([S.real, S.imag], 2), abs(noise[:, -1] - noise[:, -2]) > allowed

        values, unsettled = lax.map(at, lanes.read("ts"))
        return [values], report.fail(unsettled.any((0, 1)), Status.CANCELLED)


def _regression(found: Stationary, w: Array, omega: Array) -> Array:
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
    S = shot + echo + echo.conj().swapaxes(0, 1)
    return jnp.stack([S.real, S.imag], 2)


def _constant(job: Spectrum, problem: Problem, omegas: Array) -> tuple[Array, Report]:
    (values,), report = run(job, problem._replace(ts=omegas))
    return lax.complex(values[..., 0], values[..., 1]), report


@functools.lru_cache(maxsize=8)
def _modulated(base: Scheme) -> Scheme:
    """The counters with their weights times cos ωt, and then the same times sin ωt."""
    scheme = copy.copy(base)
    scheme.network = network = copy.copy(base.network)
    reader, (channels,) = Reader({OMEGA: np.zeros(())}), network.weights.shape
    waves = [reader.read(f"{wave}({OMEGA}*t)", "A weight") for wave in ("cos", "sin")]
    network.weights = Stack([Product(x, wave) for wave in waves for x in network.weights.parts])

    def twice(tally: Tally) -> Tally:
        (channel, scale), counter = tally.weight, tally.counter
        weight = Scaled(np.append(channel, channel + channels), np.tile(scale, 2))
        counter = np.append(counter, counter + len(base.network.counters))
        return Tally(np.tile(tally.owner, 2), counter, weight)

    network.counted, network.dwells = twice(network.counted), twice(network.dwells)
    network.counters *= 2
    scheme.timing = max(base.timing, network.weights.timing)
    scheme.key = digest(base.key, "modulated")
    return scheme


def _periodic(
    job: Limit, problem: Problem, omegas: Array, directions: Array
) -> tuple[Array, Report]:
    """By polarisation, from the noises of a + b and a − ib. The counters are first scaled by their
    own noises, or a large one would drown a small one."""
    # At order 1 the engine checks that the weights have the period too.
    job = dataclasses.replace(job, order=int(problem.model.scheme.network.weights.timing > 0))
    (_, p), first = run(job, problem)
    size = len(directions)
    a, b = np.arange(size), (np.arange(size) + np.arange(size)[:, None]) % size  # b is [turn, a]
    mix = np.eye(size)[b] * np.where(a < b, 1, -1j * (a > b))[..., None] + np.eye(size)

    def turn(scales: Array, inputs: Any) -> tuple[Array, tuple[Array, Report]]:
        mix, alone = inputs
        noise = jax.vmap(functools.partial(_noise, job, problem, p))
        values, report = jax.vmap(noise, (None, 1), 1)(omegas, mix / scales[:, None] @ directions)
        own = lax.stop_gradient(jnp.sqrt(jnp.where(values > 0, values, 1)))
        return jnp.where(alone, own, scales), (values, report)

    ones = jnp.ones((len(omegas), size), p.dtype)
    found: Any = lax.scan(turn, ones, (mix, a == 0))
    scales, (values, report) = found
    own = values[0] / scales**2
    # Above the diagonal are the real parts, and below it the imaginary ones.
    parts = jnp.zeros((len(omegas), size, size), p.dtype)
    parts = parts.at[:, a, b].set((jnp.moveaxis(values, 0, 1) - own[:, a, None].mT - own[:, b]) / 2)
    half = (
        jnp.triu(parts, 1) + 1j * jnp.tril(parts, -1) + own[:, None] * np.eye(size, dtype=bool) / 2
    )
    found = (half + half.conj().mT) * scales[:, None] * scales[:, :, None]
    report = jax.tree.map(jnp.append, first, report)
    return found * jnp.where(report.ok.all(), 1, np.nan).astype(p.dtype), report


def _noise(job: Job, problem: Problem, p: Array, omega: Array, mix: Array) -> tuple[Array, Report]:
    """Z = ∫ e^{−iωt} dN over one period, from each state, for a complex `mix` of the counters.
    Periods are linked only by the state between them, so their covariances sum as a geometric
    series in the propagator M."""
    model, n, period = problem.model, len(p), jnp.asarray(problem.model.period)
    model = model.changed(scheme=_modulated(model.scheme), params={**model.params, OMEGA: omega})
    cycle = Evolve(2, None, dataclasses.replace(job.options, straight_only=True), keep=2)

    def moments(initial: Array, direction: Array) -> Any:
        start = cycle_start(problem.model)
        return run(cycle, Problem(model, period.reshape(1), start, initial, direction))

    basis = model.scheme.basis
    starts = basis.starts.astype(p.dtype)
    parts = jnp.stack([jnp.append(mix.real, mix.imag), jnp.append(mix.imag, -mix.real)])
    (K, psi), report = jax.vmap(jax.vmap(moments, (0, None)), (None, 0))(starts, parts)
    p, psi = basis.shares(p), basis.shares(psi, -1)
    M, shift = psi[0, :, 0, 0].T, (psi[0, :, 0, 1] + 1j * psi[1, :, 0, 1]).T
    means = K[0, :, 0, 1] + 1j * K[1, :, 0, 1]
    means -= p @ means
    variance = p @ (K[:, :, 0, 2].sum(0) + (means * means.conj()).real)
    # 1 − M from its off-diagonal part, which keeps its digits when relaxation is slow.
    moves = M * (1 - jnp.eye(n, dtype=M.dtype))
    relax = jnp.diag(moves.sum(0)) - moves
    lift = jnp.outer(p, jnp.ones_like(p)) * jnp.where(relax.max() > 0, relax.max(), 1)
    phase = 1j * omega * period
    matrix = -jnp.expm1(phase) * jnp.eye(n) + jnp.exp(phase) * relax + lift
    echo = jnp.exp(phase) * means.conj() @ jnp.linalg.solve(matrix, (shift + means * M) @ p)
    total = variance + 2 * echo.real
    rounding = (report.rounding * K[:, :, 0, 2] * abs(p)).sum()
    lost = rounding > ROUNDING[job.options.dtype] * jnp.maximum(total, LEAST_NOISE * variance)
    report = report.fail(lost, Status.CANCELLED)
    report = report.fail(jnp.isnan(total) & report.ok.all(), Status.OVERFLOW)
    return (total / period).astype(p.dtype), report._replace(rounding=0 * report.rounding)
