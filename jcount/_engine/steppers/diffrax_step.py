"""Any adaptive diffrax solver as a stepper."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Real
from ..equation.generator import Instant, State
from ..lanes import at_index
from .stepper import Step, Stepper

NEWTON_ATOL = 1e-3  # of rtol: the root finder must not stop short on small probabilities


class DiffraxStep(Stepper):
    """Each step is one of `solver` from 0 to 1, on real arrays."""

    nodes = np.linspace(0, 1, 5)  # only to check the rates: the solver reads its own
    rounding = 100.0  # not known, so generous

    def __init__(self, solver: diffrax.AbstractSolver, rtol: float) -> None:
        self.solver = _prepared(solver, rtol)

    def factor(self, ratio: Array) -> Array:
        return ratio ** (-1 / self.solver.error_order(diffrax.ODETerm(lambda t, y, args: y)))

    def advance(self, step: Step, now: Instant, y0: State) -> tuple[State, State, None]:
        def real(y: State) -> State:
            return jax.tree.map(lambda x: jnp.stack([x.real, x.imag]), y) if is_complex else y

        def back(y: State) -> State:
            return jax.tree.map(lambda x: jax.lax.complex(*x), y) if is_complex else y

        def slope(part: Real, y: State, _: None) -> State:
            # Some solvers have a stage past the end of their step, and lose their order without it.
            now = at_index(generator.at(step.times(jnp.reshape(part, 1))), 0)
            return real(jax.tree.map(lambda x: x * h, generator.field(now, back(y).psi)))

        generator, is_complex, h = step.generator, step.generator.complex, step.h
        term, zero = diffrax.ODETerm(slope), jnp.zeros((), h.dtype)
        start = real(y0.reset_count())
        memory = self.solver.init(term, zero, zero + 1, start, None)
        y1, error, _, _, result = self.solver.step(term, zero, zero + 1, start, None, memory, True)
        failed = result != diffrax.RESULTS.successful
        y1, error = back(y1), back(jax.tree.map(lambda e: jnp.where(failed, np.inf, e), error))
        return State(y0.K + y1.K, y1.psi), error, None


def _prepared(solver: Any, rtol: float) -> Any:
    """The solver with what `diffeqsolve` would fill in."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, _prepared(solver.solver, rtol))
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        finder = solver.root_finder
        if not isinstance(finder.rtol, float):
            finder = dataclasses.replace(finder, rtol=rtol, atol=rtol * NEWTON_ATOL, norm=_largest)
            solver = eqx.tree_at(lambda s: s.root_finder, solver, finder)
    if isinstance(solver, diffrax.AbstractRungeKutta):
        solver = dataclasses.replace(solver, scan_kind="bounded")  # has both derivatives
    return solver


def _largest(tree: object) -> Array:
    return jnp.stack([abs(leaf).max() for leaf in jax.tree.leaves(tree)]).max()
