"""Dormand and Prince's 8th-order step, arranged for a linear equation in many lanes."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..cpu.barrier import stored
from ..equation.generator import Instant, State
from ..lanes import at_index
from .stepper import Step, Stepper

_TABLEAU = diffrax.Dopri8.tableau
STAGES = 13  # diffrax's last stage only serves its interpolation
_ROWS = [np.zeros(0), *_TABLEAU.a_lower[: STAGES - 1]]
_set_row = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)


def _combine(weights: np.ndarray, slopes: Array) -> Array:
    terms = [float(w) * slopes[j] for j, w in enumerate(weights) if w]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(slopes[0])


class Dopri8(Stepper):
    """The tableau of `diffrax.Dopri8`, with the rates of all stages evaluated at once."""

    nodes = np.append(0, _TABLEAU.c[: STAGES - 1])
    rounding = 4.0

    def advance(self, step: Step, now: Instant, y0: State) -> tuple[State, State]:
        h = step.h
        # Flat arrays make long loops, which vectorise wherever they start.
        steps = jax.tree.map(lambda y: h + jnp.zeros(y.shape, h.dtype), y0)
        start, steps = stored((_flat(y0), _flat(steps)))
        branches = [lambda k, row=row: start.psi + _combine(row, k) for row in _ROWS]

        def stage(i: Array, ks: State) -> State:
            psi = lax.switch(i, branches, ks.psi).reshape(y0.psi.shape)
            slope = step.generator.field(at_index(now, i), psi)
            return jax.tree.map(lambda k, h, x: _set_row(k, h * x, i, 0), ks, steps, _flat(slope))

        empty = jax.tree.map(lambda y: jnp.zeros((STAGES, y.size), y.dtype), y0)
        ks = lax.fori_loop(0, STAGES, stage, empty)
        y1 = jax.tree.map(lambda y, k: y + _combine(_TABLEAU.b_sol, k), start, ks)
        error = jax.tree.map(lambda k: _combine(_TABLEAU.b_error, k), ks)
        return jax.tree.map(lambda x, y: x.reshape(y.shape), stored((y1, error)), (y0, y0))


def _flat(state: State) -> State:
    return jax.tree.map(jnp.ravel, state)
