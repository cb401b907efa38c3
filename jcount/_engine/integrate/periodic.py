"""Through time to a list of stops: straight, or by powers of one period's propagator."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Mask, Real
from ..cpu.operations import argsort
from ..equation.generator import State
from ..equation.rate_scales import RateScales
from ..lanes import at_index, select
from ..report import Method, Report, Status
from . import propagator
from .adaptive import AdaptiveIntegrator, Solution
from .exponential import ExponentialIntegrator
from .stops import FEWEST, MOST, Stops

Integrator = AdaptiveIntegrator | ExponentialIntegrator
Carry = tuple[Solution, Array]  # and its time


def integrator(scales: RateScales, columns: Mask = False) -> Integrator:
    """`columns` marks the lanes in which it will build a propagator."""
    if scales.lanes.plan.exponential:
        return ExponentialIntegrator(scales)
    return AdaptiveIntegrator(scales, columns)


def save_at(
    method: Integrator,
    state: State,
    report: Report,
    stops: Array,
    active: Array,
    orders: int,
    shift: Real = 0,
) -> tuple[Report, State]:
    """The states at the ascending `stops`, along a new first axis, with that many `orders` of ψ.
    It begins `shift` after the problem's start. A lane may be `active` for the first stops only."""
    first = method.begin(state, report), method.scales.start + shift
    active = jnp.broadcast_to(active, stops.shape)
    if isinstance(method, AdaptiveIntegrator) and method.has_series and len(stops) >= FEWEST:
        return _in_groups(method, first, stops, active[0], orders)

    def leg(carry: Carry, row: tuple[Array, Array]) -> tuple[Carry, State]:
        found = method.advance(*carry, *row)
        return (found, row[0]), found.state.lowest(orders)

    (found, _), states = lax.scan(leg, first, (stops, active))
    return found.report, states


def _in_groups(
    method: AdaptiveIntegrator, first: Carry, stops: Array, active: Array, orders: int
) -> tuple[Report, State]:
    """The same by steps that end only at the last stop of each group."""

    def leg(carry: Carry, times: Array) -> tuple[Carry, State]:
        found, states = method.pass_over(*carry, Stops(method.scales, times, orders), active)
        return (found, times[-1]), states

    groups = -(-len(stops) // MOST)
    padded = jnp.concatenate([stops, jnp.repeat(stops[-1:], -len(stops) % groups, 0)])
    (found, _), states = lax.scan(leg, first, padded.reshape(groups, -1, stops.shape[1]))
    states = jax.tree.map(lambda x: x.reshape(len(padded), *x.shape[2:])[: len(stops)], states)
    return found.report, states


def propagators(
    scales: RateScales,
    report: Report,
    stops: Array,
    whole: Array,
    single: State,
    lead: Array | None = None,
) -> tuple[Report, State]:
    """The propagators to each of the `stops` where `whole` holds. In the other lanes, the first
    column holds the course of the state `single` instead, but for the last stop.

    If the rates repeat only after `scales.lead`, the propagators begin there, and one more column
    holds the course of `single` through the stops `lead`.
    """
    length, method = len(single.psi), integrator(scales, whole)

    def column(report: Report, start: Array) -> tuple[Report, State]:
        unit = scales.generator.initial(start[:, None] + jnp.zeros_like(single.psi[0]))
        active = whole | ((start[0] == 1) & (np.arange(1, len(stops) + 1) < len(stops))[:, None])
        if scales.lead is None or lead is None:
            return save_at(method, select(whole, unit, single), report, stops, active, length)
        extra = start.sum() == 0
        shift = jnp.where(whole & ~extra, scales.lead, 0)
        first, times = select(whole & ~extra, unit, single), jnp.where(extra, lead, stops + shift)
        return save_at(method, first, report, times, active, length, shift)

    starts = np.pad(scales.generator.basis.starts, ((0, int(lead is not None)), (0, 0)))
    report, states = lax.scan(column, report, jnp.asarray(starts, stops.dtype))
    return report, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -2), states)


def by_powers(
    scales: RateScales, state: State, report: Report, ts: Array, allowed: Array, settle: bool
) -> tuple[Report, State]:
    """The states after the durations `ts`, from one period where that is `allowed` and pays.
    With `settle`, `state` is first replaced by the periodic one."""
    lanes, period, generator, lead = scales.lanes, scales.period, scales.generator, scales.lead
    assert period is not None
    later = ts if lead is None else jnp.where(ts < lead, 0, ts - lead)
    forced = settle or lanes.effort.method == "periodic"
    whole = allowed & (forced | (later[-1] > lanes.plan.break_even * period))
    turns = lax.stop_gradient(jnp.where(whole & report.ok, jnp.floor(later / period), 0))
    phases = jnp.where(whole, later, ts) - turns * period
    phases += lax.stop_gradient(jnp.where(whole, jnp.clip(phases, 0, period) - phases, 0))
    order, place = argsort(phases)
    stops = _reorder(phases, order)
    stops = scales.start + jnp.concatenate([stops, jnp.where(whole, period, stops[-1])[None]])
    early = None
    if lead is not None:
        early = scales.start + jnp.concatenate([jnp.where(ts < lead, ts, lead), lead[None]])
    report = report.using(Method.PERIODIC, whole)
    report, found = propagators(scales, report, stops, whole, state, early)
    if lead is not None:
        before = jax.tree.map(lambda x: x[..., -1, :], found)
        found, state = jax.tree.map(lambda x: x[..., :-1, :], found), at_index(before, -1)
    cycle, partial = at_index(found, -1), jax.tree.map(lambda x: _reorder(x[:-1], place), found)
    if settle:
        lowest = at_index((cycle.untallied(), state.untallied()), slice(1))
        settled, unique = propagator.dominant(generator, *lowest)
        state = generator.initial(settled[0])
        report = report.fail(~unique, Status.NOT_UNIQUE, jnp.nan)
    copies = jax.tree.map(lambda x: jnp.repeat(x[..., None, :], len(ts), -2), state)
    turned = propagator.powers(generator, cycle, copies, turns)
    states = jax.vmap(lambda p, x: propagator.apply(generator, p, x), (0, -2))(partial, turned)
    if lead is not None:
        states = jax.vmap(select)(ts < lead, at_index(before, slice(-1)), states)
    return report, select(whole, states, jax.tree.map(lambda x: x[..., 0, :], partial))


def _reorder(x: Array, place: Array) -> Array:
    if len(x) == 1:
        return x
    return jnp.take_along_axis(x, place.reshape(len(x), *[1] * (x.ndim - 2), -1), axis=0)
