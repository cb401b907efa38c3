"""Noise at finite frequency."""

import functools
from collections.abc import Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import Numbers, Values
from .._engine import (
    Asked,
    Attempt,
    Evolve,
    Job,
    Limit,
    Outcome,
    Problem,
    Report,
    Settings,
    Spectrum,
    Status,
    Unjudged,
    Want,
    launch_at,
    read_effort,
    run,
    settle,
)
from .._model.form.periods import cycle_start
from .._model.model import Model
from .._model.variants import modulated
from .arguments import Counter, largest_weight, read_model, read_reals, statistic
from .joint import read_counters

MAX_DRIVEN_STATES = 500
ROUNDING = {"float64": 1e-6, "float32": 3e-2}  # the part of a result that may be rounding
# The tolerances, and the roundings, that a count which begins and ends in each period leaves of its
# variance. A noise of 0 cannot be told from that.
RESIDUE = 1e-2, 1e3
# A phase of Z changes no noise. This one keeps the weights from vanishing, and so from being all
# rounding, at the switches of a drive when ω is one of its harmonics.
TURN = np.exp(0.618j)
LEAST_NOISE = 1e-6  # of one count in each period: a smaller noise is solved as if it had this size


@statistic
def noise_spectrum(
    model: Model,
    omegas: Values,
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
    effort, frequencies = read_effort(settings), read_reals(omegas, "`omegas`")
    directions = read_counters(read_model(model), [counter] if counters is None else counters, 1)[1]
    if model.scheme.timing and len(model.scheme.states) > MAX_DRIVEN_STATES:
        raise ValueError(
            f"A driven model's spectrum is limited to {MAX_DRIVEN_STATES} states, and this has "
            f"{len(model.scheme.states):,}. jc.long_time gives the noise at frequency 0."
        )

    def at_frequencies(attempt: Attempt) -> Outcome[Array]:
        model, omegas = attempt.model, frequencies.ravel()
        if model.scheme.timing:
            # At order 1 the engine checks that the weights have the period too.
            order = int(model.scheme.network.weights.timing > 0)
            cycle = Unjudged.of(Limit(order, 0, attempt.effort))
            values = attempt.launch(_periodic, cycle, Problem(model), omegas, directions)
        else:
            job = Spectrum(0, None, attempt.effort, True)
            values = attempt.add(
                *launch_at(_constant, job, Problem(model, direction=directions), omegas)
            )
        return Outcome(values, asked=lambda: Asked.of(values))

    found = settle(at_frequencies, model, effort, endless=True).values
    found = found.reshape(*frequencies.shape, *found.shape[1:])
    return found[..., 0, 0].real if counters is None else found


def _constant(job: Spectrum, problem: Problem, omegas: Array) -> tuple[Array, Report]:
    (values,), report = run(job, problem._replace(omegas=omegas))
    return lax.complex(values[..., 0], values[..., 1]), report


def _periodic(job: Job, problem: Problem, omegas: Array, directions: Array) -> tuple[Array, Report]:
    """By polarisation, from the noises of a + b and a − ib. The counters are first scaled by their
    own noises, or a large one would drown a small one."""
    (_, p), first = run(job, problem)
    size = len(directions)
    a, b = np.arange(size), (np.arange(size) + np.arange(size)[:, None]) % size  # b is [turn, a]
    mix = np.eye(size)[b] * np.where(a < b, 1, -1j * (a > b))[..., None] + np.eye(size)

    def turn(scales: Array, inputs: tuple) -> tuple[Array, tuple[Array, Report]]:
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
    return found, first._replace(rounding=0 * first.rounding).merge(report)


def _noise(job: Job, problem: Problem, p: Array, omega: Array, mix: Array) -> tuple[Array, Report]:
    """Z = ∫ e^{−iωt} dN over one period, from each state, for a complex `mix` of the counters.
    Periods are linked only by the state between them, so their covariances sum as a geometric
    series in the propagator M."""
    model, n, period = problem.model, len(p), jnp.asarray(problem.model.period)
    model = modulated(model, omega)
    # The count from one state may be certain, so only the sum over all is judged.
    cycle = Unjudged.of(Evolve(2, None, job.effort.without(Want.PERIODIC), keep=2))

    def moments(initial: Numbers, direction: Array) -> tuple[list[Array], Report]:
        start = cycle_start(problem.model)
        given = model, period.reshape(1), start, initial, direction
        return run(cycle, Problem(*given, tighter=problem.tighter))

    basis = model.scheme.basis
    starts = basis.starts.astype(p.dtype)
    mix *= TURN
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
    error = lax.stop_gradient((report.rounding * abs(K[:, :, 0, 2] * p)).sum())
    counter = dict(zip(problem.model.counters, abs(mix), strict=True))
    single, size = (
        largest_weight(problem.model, counter, period) ** 2,
        abs(lax.stop_gradient(total)),
    )
    residue = (RESIDUE[0] * job.effort.tolerance(2) + RESIDUE[1] * job.effort.eps) * single
    lost = error > ROUNDING[job.effort.dtype] * size + residue
    report = report.merge().fail(lost, Status.CANCELLED).fail(jnp.isnan(total), Status.OVERFLOW)
    rounding = jnp.where(error > 0, error / jnp.maximum(size, LEAST_NOISE * single), 0)
    return (total / period).astype(p.dtype), report._replace(rounding=rounding.astype(p.dtype))
