"""The mean over the phase of a drive of what is observed some time after a jump.

One table serves all delays. A delay that it does not resolve, such as a short one in a stiff model,
gets an adaptive quadrature of its own, with a solve at each node.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._arrays import Mask
from ..._engine import RARE, Attempt, Evolve, Job, Problem, Report, launch, run
from ..._jax.context import known
from ..._jax.control import when
from ..._model.form.periods import cycle_start
from .. import quadrature
from .jumps import Pair
from .two_times import panels_needed, tabulated

RTOL = {"float64": 1e-7, "float32": 1e-4}  # on the table's own estimate of its error


def over_phase(
    attempt: Attempt, pair: Pair, p: Array, delays: Array, wanted: Mask = True
) -> tuple[Array, Array]:
    """The means of the pair's rates, and of the first times what is observed [delay, kind], from
    the periodic state `p`. Only the `wanted` delays are right."""
    job, panels = Evolve(0, 0, attempt.effort), attempt.effort.panels
    problem, wanted = (
        Problem(pair.counting, delays, initial=p),
        jnp.ones(len(delays), bool) & wanted,
    )
    if panels_needed(pair, panels) is None:
        return attempt.launch(_adaptive, job, problem, pair, wanted, panels)
    rates, values, poor = attempt.launch(_from_table, job, problem, pair, wanted, panels)

    def mended() -> tuple[tuple[Array, Array], Report]:
        (own, found), report = launch(_adaptive, job, problem, pair, known(poor), panels)
        means = jnp.where(poor.any(), own, rates), jnp.where(poor[:, None], found, values)
        return means, report

    return attempt.add(*when(poor, mended, ((rates, values), Report.of_nothing(job.effort.dtype))))


def _from_table(
    job: Job, problem: Problem, pair: Pair, wanted: Array, panels: int
) -> tuple[tuple[Array, Array, Array], Report]:
    (rates, values, errors), report = tabulated(job, problem, pair, panels)
    floors = jax.vmap(pair.floor, (None, 0, 0))(rates, values, jnp.asarray(problem.ts))
    good = errors <= RTOL[job.effort.dtype] * abs(values) + quadrature.RTOL * floors
    values -= lax.stop_gradient(jnp.minimum(values, 0))
    return (rates, values, wanted & ~good.all(1)), report


def _adaptive(
    job: Job, problem: Problem, pair: Pair, wanted: Array, panels: int
) -> tuple[tuple[Array, Array], Report]:
    """The count up to each phase shows whether the quadrature has missed any jumps."""
    start, period = cycle_start(pair.counting), jnp.asarray(pair.counting.period, job.effort.dtype)
    counted = Evolve(1, 0, dataclasses.replace(job.effort, atol=RARE[job.effort.dtype]))

    def integrals(tau: Array) -> tuple[Array, Report]:
        def at(phase: Array) -> tuple[Array, Array, Report]:
            (K, p), _ = run(counted, Problem(pair.counting, phase[None], start, problem.initial))
            rates, after = pair.begin(t := start + phase, p[0, 0])
            later = problem._replace(model=pair.model, ts=tau[None], start=t, initial=after)
            (_, psi), report = run(job, later)
            found = jnp.append(rates[::-1], rates[0] * pair.observe(t + tau, psi[0, 0]))
            return found.astype(K.dtype), K[0, 1], report

        def floor(sizes: Array) -> Array:
            means = pair.floor(sizes[2::-1] / period, sizes[3:] / period, tau)
            return jnp.append(0 * sizes[:3], period * means)

        return quadrature.integrate(at, pair.counting, panels, floor, tau)

    def unless_skipped(inputs: tuple[Array, Array]) -> tuple[Array, Report]:
        nothing = jnp.zeros(3 + pair.kinds, job.effort.dtype), Report.of_nothing(job.effort.dtype)
        return lax.cond(~inputs[1], lambda: nothing, lambda: integrals(inputs[0]))

    found, report = lax.map(unless_skipped, (problem.ts, wanted))
    return (found[wanted.argmax(), 2::-1] / period, found[:, 3:] / period), report
