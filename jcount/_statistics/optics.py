"""Correlations of two operators and the spectrum of emitted light, by the regression theorem."""

import math
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import Values
from .._engine import (
    RARE,
    Asked,
    Attempt,
    Evolve,
    Job,
    Limit,
    Outcome,
    Problem,
    Report,
    Response,
    Settings,
    read_effort,
    run,
    settle,
)
from .._model.model import Model
from .._model.quantum.liouvillian import Elements, Liouvillian
from .._model.variants import marked, probed
from .arguments import ascending, read_model, read_reals, read_times, statistic
from .waiting.from_times import from_times

PHASES = np.exp(2j * np.pi * np.arange(3) / 3)
STRONGEST = 1e4  # times an operator's inverse norm: a larger ε would magnify the errors of ρ
ROUNDINGS = 10  # times its estimated rounding, below which a spectrum is 0, as for coherent light


@statistic
def correlation(
    model: Model,
    taus: Values,
    a: object,
    b: object,
    after: Values | None = None,
    **settings: Unpack[Settings],
) -> Array:
    """⟨A(t + τ) B(t)⟩ for τ ≥ 0, at t = `after` in a run from the model's start, or else in the
    steady state. A list for `after` adds a first axis.

    >>> lower = np.array([[0, 1], [0, 0]])
    >>> atom = jc.QuantumModel(None, [jc.Collapse(lower)], initial=1)
    >>> round(float(jc.correlation(atom, 2.0, lower.T, lower, after=1.0).real), 6)  # e^{−t − τ/2}
    0.135335
    """
    model = probed(read_model(model), {"`a`": a, "`b`": b}, "correlation")
    effort, (stops, place) = read_effort(settings), ascending(read_times(taus, "`taus`"))
    times = None if after is None else read_times(after, "`after`")
    if times is None:
        _require_constant(
            model, "Give `after`, and initial='periodic' for a periodic steady state."
        )

    def regressed(attempt: Attempt) -> Outcome[Array]:
        problem = Problem(marked(attempt.model), stops)
        if times is None:
            _, p = attempt.launch(run, Limit(0, 0, attempt.effort), Problem(problem.model))
            problem = problem._replace(initial=p)
        given = times, *_operators(attempt.model)
        found = attempt.launch(_regress, Evolve(0, 0, attempt.effort), problem, *given)[..., place]
        until = math.inf if times is None else times.max() + stops[-1]
        return Outcome(found, until, asked=lambda: Asked.of(found))

    effort = effort.with_defaults(atol=RARE[effort.dtype])  # the level that emits may be unlikely
    return settle(regressed, model, effort, endless=times is None).values


@statistic
def emission_spectrum(
    model: Model, omegas: Values, c: object, **settings: Unpack[Settings]
) -> Array:
    """∫ e^{−iωτ} (⟨c†(τ) c(0)⟩ − |⟨c⟩|²) dτ over all τ, in the steady state. That leaves out the
    sharp line of the coherent light. A level at the energy E emits at ω = E.

    >>> lower = np.array([[0, 1], [0, 0]])
    >>> atom = jc.QuantumModel(np.diag([0, 3]), [lower, lower.T])
    >>> jc.emission_spectrum(atom, [3.0, 4.0], lower).round(9).tolist()
    [1.0, 0.5]
    """
    model = probed(read_model(model), {"`c`": c}, "emission_spectrum")
    frequencies = read_reals(omegas, "`omegas`")
    _require_constant(model, "Use a rotating frame, or transform jc.correlation yourself.")

    def transformed(attempt: Attempt) -> Outcome[Array]:
        problem = Problem(marked(attempt.model), omegas=frequencies.ravel())
        job = Limit(0, 0, attempt.effort)
        found, rounding = attempt.launch(_emit, job, problem, *_operators(attempt.model))
        return Outcome(found, asked=lambda: Asked.of(found), rounding=rounding)

    found = settle(transformed, model, read_effort(settings), endless=True).values
    return found.reshape(frequencies.shape)


def _require_constant(model: Model, advice: str) -> None:
    if model.scheme.network.rates.timing:
        raise ValueError(f"The model depends on time, so it has no steady state. {advice}")


def _operators(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The row that gives the mean of the later operator, and the matrix of the earlier one. For a
    single operator c they are c† and c."""
    assert isinstance(network := model.scheme.network, Liouvillian)
    *later, earlier = (x.toarray() for x in network.probes)
    return network.elements.trace_with(later[0] if later else earlier.conj().T), earlier


def _elements(model: Model) -> Elements:
    assert isinstance(model.scheme.network, Liouvillian)
    return model.scheme.network.elements


def _regress(
    job: Job, problem: Problem, after: Array | None, row: Array, B: Array
) -> tuple[Array, Report]:
    """Bρ is no state, but a sum over three: (1 + zεB) ρ (1 + zεB)† for the cube roots z of 1."""
    basis, elements = problem.model.scheme.basis, _elements(problem.model)
    kind = jnp.result_type(job.effort.dtype, 1j * jnp.zeros((), job.effort.dtype))
    row, B, phases = (jnp.asarray(x, kind) for x in (row, B, PHASES))

    def begin(t: Array, p: Array) -> tuple[Array, Array]:
        rho = elements.matrix(p)
        size = jnp.sqrt(abs(jnp.vdot(B, B @ rho)))
        size = lax.stop_gradient(jnp.maximum(2 * size, abs(B).max() / STRONGEST))
        size = jnp.where(size > 0, size, 1)
        C = jnp.eye(len(B), dtype=kind) + phases[:, None, None] * B / size
        states = basis.clip(jax.vmap(elements.of)(C @ rho @ C.conj().mT), 1)
        traces = basis.trace(states, 1)
        return states / traces[:, None], traces * phases.conj() * size / 3

    def observe(t: Array, shares: Array, states: Array) -> Array:
        return shares @ (states @ row)

    return from_times(job, problem, after, begin, observe)


def _emit(job: Job, problem: Problem, row: Array, c: Array) -> tuple[tuple[Array, Array], Report]:
    """The spectrum, and its rounding: the response to errors of (c − ⟨c⟩)ρ in arbitrary phases."""
    (_, p), first = run(job, problem._replace(omegas=None))
    rho = (elements := _elements(problem.model)).matrix(p)
    row, c = row.astype(rho.dtype), c.astype(rho.dtype)
    mean, phases = jnp.trace(c @ rho), np.exp(1j * np.arange(rho.size) ** 2).reshape(rho.shape)
    noise = (abs(c) @ abs(rho) + abs(mean * rho)) * phases.astype(rho.dtype)
    noise = lax.stop_gradient(noise - jnp.trace(noise) * rho)
    parts = [
        jnp.stack([elements.of((X + X.conj().T) / 2), elements.of((X - X.conj().T) / 2j)], 1)
        for X in (c @ rho - mean * rho, noise)
    ]
    posed = problem._replace(initial=jnp.stack(parts))
    (later,), second = run(Response(0, 0, job.effort), posed)
    found, error = 2 * (lax.complex(later[..., 0], later[..., 1]) @ row).T
    found, error = found.real, lax.stop_gradient(abs(error)) * job.effort.eps
    found -= lax.stop_gradient(jnp.where(found < ROUNDINGS * error, found, 0))
    return (found, error), first.merge(second)
