"""Noise at finite frequency."""

import dataclasses
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._engine.equation.generator import State
from .._engine.equation.rate_scales import RateScales
from .._engine.jobs.evolve import Evolve
from .._engine.jobs.initial import stationary
from .._engine.jobs.job import Job
from .._engine.jobs.long_time import Limit
from .._engine.lanes import Lanes
from .._engine.launch import launch, launch_at
from .._engine.options import Settings, read_options
from .._engine.problem import Problem
from .._engine.report import Report, Status
from .._engine.transforms.primitive import run
from .._model.model import Model
from .arguments import Counter, pose, read_reals

MAX_DRIVEN_STATES = 500


def noise_spectrum(
    model: Model, omegas: Any, *, counter: Counter = None, **settings: Unpack[Settings]
) -> Array:
    """S(ω) = lim Var(∫ e^{iωt} dN) / t, at angular frequencies of any shape.

    S(0) is `long_time(model).noise`, with no factor of 2. Under a periodic drive it is the mean
    over the drive's phase, without the sharp lines of the mean current at its harmonics.

    >>> level = jc.examples.single_level(k_in=1.0, k_out=1.0)
    >>> jc.noise_spectrum(level, [0.0, 2.0]).round(9).tolist()
    [0.25, 0.375]
    """
    options, frequencies = read_options(settings), read_reals(omegas, "`omegas`")
    index, problem = pose(model, counter)
    if not model.scheme.timing:
        return launch_at(_constant, Spectrum(2, index, options), problem, frequencies)[0]
    if len(model.scheme.states) > MAX_DRIVEN_STATES:
        raise ValueError(
            f"A driven model's spectrum is limited to {MAX_DRIVEN_STATES} states, and this has "
            f"{len(model.scheme.states):,}. jc.long_time gives the noise at frequency 0."
        )
    return launch(_periodic, Limit(2, index, options), problem, frequencies)[0]


@dataclasses.dataclass(frozen=True)
class Spectrum(Job):
    """S = shot noise + 2 Re 1ᵀL₁ (iω − L₀)⁻¹ (L₁ − J) p, at the frequencies in `ts`."""

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return [problem.ts.shape]

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        scales = RateScales(lanes, None, 2)
        generator = scales.generator
        found, report = stationary(scales, scales.report)
        total, flow = generator.apply(found.now, State.of(found.p, 3).psi)
        kick = flow[1] - total[1] * found.p

        def at(omega: Array) -> Array:
            echo = found.shifted(1j * omega)(kick + 0j).real
            return total[2] + generator.apply(found.now, State.of(echo, 3).psi).K[1]

        return [2 * generator.unit**2 * lax.map(at, lanes.read("ts"))], report


def _constant(job: Spectrum, problem: Problem, omegas: Array) -> tuple[Array, Report]:
    (values,), report = run(job, problem._replace(ts=omegas.ravel()))
    return values.reshape(omegas.shape), report


def _periodic(job: Limit, problem: Problem, omegas: Array) -> tuple[Array, Report]:
    """Z = ∫ e^{−iωt} dN over one period, from each state. Periods are linked only by the state
    between them, so their covariances sum as a geometric series in the propagator M."""
    (_, p), first = run(job, problem)
    period, n = jnp.asarray(problem.model.period), len(p)
    cycle = Evolve(2, job.counter, job.options, job.gauged, keep=2)

    def moments(start: Array, omega: Array, phase: Array) -> Any:
        modulated = problem._replace(
            ts=period.reshape(1), initial=start, modulation=(omega, phase), gauge=None
        )
        return run(cycle, modulated)

    def at(omega: Array) -> tuple[Array, Report]:
        each = jax.vmap(jax.vmap(moments, (0, None, None)), (None, None, 0))
        (K, psi), report = each(jnp.eye(n), omega, jnp.array([0, -np.pi / 2]))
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
        return ((variance + 2 * echo.real) / period).astype(p.dtype), report

    values, report = jax.vmap(at)(omegas.ravel())
    report = jax.tree.map(lambda a, b: jnp.append(a, b), first, report)
    return values.reshape(omegas.shape), report.fail(jnp.isnan(values).any(), Status.OVERFLOW)
