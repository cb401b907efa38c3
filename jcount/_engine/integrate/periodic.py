"""Ways through time to a list of stops: straight, or by the period."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import dispatch
from ..cpu.operations import argsort
from ..equation.rate_scales import Survey
from ..equation.state import State
from ..lanes import select
from ..report import Method, Report
from . import propagator
from .adaptive import March, Walk
from .exponential import Stride

Mover = March | Stride


def visit(mover: Any, walk: Walk, stops: Array, active: Array, keep: int) -> tuple[Walk, State]:
    """The states at the ascending `stops`, along a new first axis, with `keep` orders of ψ."""

    def leg(carry: tuple[Walk, Array], stop: Array) -> tuple[tuple[Walk, Array], State]:
        walk = mover.advance(*carry, stop, active)
        return (walk, stop), State(walk.state.K, walk.state.psi[:keep])

    (walk, _), states = lax.scan(leg, (walk, mover.survey.start), stops)
    return walk, states


def columns(
    mover: Mover, report: Report, stops: Array, whole: Array, lone: State
) -> tuple[Report, State]:
    """The propagators to each of the `stops` where `whole` holds. In the other lanes, the first
    column holds the course of the state `lone` instead."""
    generator = mover.survey.generator

    def column(report: Report, start: Array) -> tuple[Report, State]:
        unit = State.of(start[:, None] + jnp.zeros_like(lone.psi[0]), generator.length)
        walk = mover.begin(select(whole, unit, lone), report)
        walk, states = visit(mover, walk, stops, whole | (start[0] == 1), generator.length)
        return walk.report, states

    report, states = lax.scan(column, report, jnp.eye(generator.size, dtype=stops.dtype))
    return report, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2), states)


def break_even(states: int) -> float:
    """The periods that cost as much as a propagator, whose columns each start with short steps."""
    return max(2 * states - 1.7, 1.3)


def leap(
    mover: Mover, state: State, report: Report, ts: Array, allowed: Array, settle: bool
) -> tuple[Report, State, Array]:
    """The states after the durations `ts`, from one period where that is allowed and pays.

    With `settle`, `state` is first replaced by the periodic one; the last result says if that is
    unique.
    """
    survey = mover.survey
    lanes, period, tilted = survey.lanes, survey.period, survey.generator.tilted
    assert period is not None
    forced = settle or lanes.options.method == "periodic"
    whole = allowed & (forced | (ts[-1] > break_even(survey.generator.size) * period))
    turns = lax.stop_gradient(jnp.where(whole & report.ok, jnp.floor(ts / period), 0))
    phases = ts - turns * period
    phases += lax.stop_gradient(jnp.where(whole, jnp.clip(phases, 0, period) - phases, 0))
    order, place = argsort(phases)
    stops = jnp.take_along_axis(phases, order, axis=0) if len(ts) > 1 else phases
    stops = jnp.concatenate([stops, jnp.where(whole, period, stops[-1])[None]])
    report, found = columns(
        mover, report.using(Method.PERIODIC, whole), survey.start + stops, whole, state
    )
    cycle = jax.tree.map(lambda x: x[-1], found)
    partial = jax.tree.map(lambda x: _reorder(x[:-1], place), found)
    unique = jnp.ones_like(whole)
    if settle:
        plain, start = jax.tree.map(lambda x: x[:1], (cycle, state))
        settled, unique = propagator.dominant(lanes, plain, start, False)
        state = State.of(settled.psi[0], len(state.K))
    copies = jax.tree.map(lambda x: jnp.repeat(x[..., None, :], len(ts), -2), state)
    turned = propagator.powers(lanes, cycle, copies, turns, tilted)
    leapt = jax.vmap(lambda p, x: propagator.apply(p, x, tilted), (0, -2))(partial, turned)
    return report, select(whole, leapt, jax.tree.map(lambda x: x[..., 0, :], partial)), unique


def _reorder(x: Array, place: Array) -> Array:
    if len(x) == 1:
        return x
    return jnp.take_along_axis(x, place.reshape(len(x), *[1] * (x.ndim - 2), -1), axis=0)


def mover(survey: Survey) -> Mover:
    options = survey.lanes.options
    return (Stride if dispatch.strides(options, survey.timing, survey.generator.size) else March)(
        survey
    )
