"""Dormand and Prince's 8th-order step, arranged for a linear equation in many lanes."""

import functools
from collections.abc import Sequence

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.tuning.barrier import stored
from ..cpu.operations import VECTOR, entry
from ..equation.generator import Generator, Instant, State
from ..lanes import at_index
from .stepper import Step, Stepper

_TABLEAU = diffrax.Dopri8.tableau
STAGES = 13  # diffrax's last stage only serves its interpolation
_ROWS = [np.zeros(0), *_TABLEAU.a_lower[: STAGES - 1]]


def _combine(weights: np.ndarray, slopes: Array | Sequence[Array]) -> Array:
    terms = [float(w) * slopes[j] for j, w in enumerate(weights) if w]
    return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(slopes[0])


class Dopri8(Stepper):
    """The tableau of `diffrax.Dopri8`, with the rates of all stages evaluated at once."""

    nodes = np.append(0, _TABLEAU.c[: STAGES - 1])
    rounding = 4.0

    def workspace(self, y0: State) -> State:
        """The slopes. A lane axis too short to vectorise is merged with the others."""
        lanes = y0.K.shape[-1:] * (y0.K.shape[-1] >= VECTOR)
        return State(*(jnp.zeros((STAGES, *y.reshape(-1, *lanes).shape), y.dtype) for y in y0[:2]))

    def advance(self, step: Step, now: Instant, y0: State) -> tuple[State, State, State | None]:
        generator, workspace = step.generator, None
        start = y0.reset_count() if generator.linear else y0
        if generator.lanes.mode.accelerator:
            y1, error = _unrolled(step, now, start)
        else:
            y1, error, workspace = _rolled(step, now, start, step.workspace or self.workspace(y0))
        if generator.linear:
            y1, error = generator.after_linear_step(y0, y1, error)
        return y1, error, workspace


def _slope(generator: Generator, now: Instant, psi: Array, rows: bool = False) -> State:
    return (generator.apply if generator.linear else generator.field)(now, psi, rows)


def _ends(start: State, lengths: State, slopes: Sequence) -> tuple[State, State]:
    """The state after the step, and its error."""
    parts = list(zip(start[:2], lengths[:2], slopes[:2], strict=True))
    y1 = State(*(y + h * _combine(_TABLEAU.b_sol, k) for y, h, k in parts))
    return y1, State(*(h * _combine(_TABLEAU.b_error, k) for _, h, k in parts))


def _unrolled(step: Step, now: Instant, y0: State) -> tuple[State, State]:
    """Stage after stage, since an accelerator's host would wait at each turn of a switch."""
    h, ks = step.h, []  # type: ignore[var-annotated]
    instants = [at_index(now, i) for i in range(STAGES)]
    if not step.generator.lanes.mode.scalars:  # or each stage would join its rates in a kernel
        instants = lax.optimization_barrier(instants)
    for instant, row in zip(instants, _ROWS, strict=True):
        psi = y0.psi + h * _combine(row, [k.psi for k in ks]) if ks else y0.psi
        ks.append(_slope(step.generator, instant, psi))
    # Each kernel that reads these sums would else read all the slopes.
    return lax.optimization_barrier(_ends(y0, State(h, h), list(zip(*ks, strict=True))))


def _rolled(step: Step, now: Instant, y0: State, ks: State) -> tuple[State, State, State]:
    """The same in the workspace `ks`, by a loop, so that the equation is compiled once."""
    h, generator = step.h, step.generator
    start = stored(jax.tree.map(lambda y, k: y.reshape(k.shape[1:]), y0, ks))
    lengths = State(h, h)
    if 1 < len(h) < VECTOR:
        lengths = stored(jax.tree.map(lambda y: jnp.tile(h, len(y) // len(h)), start))
    branches = [lambda k, row=row: start.psi + lengths.psi * _combine(row, k) for row in _ROWS]

    def put(i: Array, ks: Array, slope: Array | list[Array | None]) -> Array:
        """Each piece goes straight to its place, which spares a pass that would join them."""
        for j, piece in enumerate(slope if isinstance(slope, list) else [slope]):
            if piece is not None:
                update = piece.reshape(-1, *ks.shape[2:])[None]
                place = i, *np.array([j * update.shape[1], 0][: ks.ndim - 1], i.dtype)
                ks = lax.dynamic_update_slice(ks, update, place, allow_negative_indices=False)
        return ks

    def stage(i: Array, ks: State) -> State:
        psi = lax.switch(i, branches, ks.psi).reshape(y0.psi.shape)
        instant = jax.tree.map(lambda x: entry(x, i), now)
        slope = _slope(generator, instant, psi, rows=not generator.lanes.mode.reverse)
        return jax.tree.map(functools.partial(put, i), ks, slope)

    ks = lax.fori_loop(0, STAGES, stage, ks)
    found = stored(_ends(start, lengths, ks))
    y1, error = jax.tree.map(lambda x, y: x.reshape(y.shape), found, (y0, y0))
    return y1, error, ks
