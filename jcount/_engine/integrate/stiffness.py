"""The choice of stepper. Each lane changes between explicit and implicit steps by itself."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._jax.tuning.barrier import stored
from ..equation.rate_scales import PROBES, RateScales
from ..lanes import Lanes
from ..report import Method, Want
from ..steppers.extrapolation import ExtrapolatedEuler
from ..steppers.stepper import Stepper
from ..steppers.taylor import Taylor

COST = {Method.ELIMINATION: 12.0, Method.KRYLOV: 400.0}  # of an implicit step, in explicit ones
BAND_COST = 6  # more for each place of a band beyond the first few, since elimination is n × width²
FIRST_WAIT = 16  # explicit steps before implicit ones are tried, since any start takes short ones
LONGEST_WAIT = 2**16  # the wait doubles after each trial that does not pay, up to this
TRIAL = 8  # implicit steps before they are judged, in which their size can grow
STABLE = 2.0  # h × the fastest rate, at which an explicit step is sure to be stable
LONGEST = 6.0  # the same, past which none is
PAYBACK = 20  # implicit steps' worth of work that must remain for a trial to be worth its cost
ENTRY, GROWING = 4, 1.3  # on h: when implicit steps begin, and while they are still lengthening


class Choice(NamedTuple):
    implicit: Array
    steps: Array  # since the last change
    wait: Array  # explicit steps before the next trial


def steppers(scales: RateScales, rtol: float) -> dict[Method, Stepper]:
    """Those of the job's plan, by the methods that a result then reports."""
    plan, effort = scales.lanes.plan, scales.lanes.effort
    found: dict[Method, Stepper] = {}
    for method in plan.steppers if Want.IMPLICIT in effort.routes else plan.steppers[:1]:
        if method == Method.IMPLICIT:
            found[method | plan.linear] = ExtrapolatedEuler()
        else:
            found[method] = _explicit(scales, rtol)
    return found


def _explicit(scales: RateScales, rtol: float) -> Stepper:
    """A series needs a linear equation, and rates that hide no jump. On an accelerator it would
    take more launches than its longer steps make up for."""
    generator, lanes, solver = scales.generator, scales.lanes, scales.lanes.effort.solver
    expands = generator.linear and generator.fixed is not None and not scales.form.opaque
    if expands and not solver and not lanes.mode.accelerator:
        return Taylor(generator, rtol)
    from ..steppers.diffrax_step import DiffraxStep  # diffrax is a slow import
    from ..steppers.dopri8 import Dopri8

    return DiffraxStep(solver, rtol) if solver else Dopri8()


def is_likely(lanes: Lanes, span: Array | None) -> Array | None:
    """Whether some lane will turn to implicit steps within this time. None if none can."""
    if span is None or lanes.plan.exponential or len(lanes.plan.steppers) == 1:
        return None
    cycle = span if lanes.scheme.period is None else jnp.minimum(span, lanes.period)
    rates = lanes.evaluate(lanes.scheme.network.rates, cycle * PROBES.astype(span.dtype))
    steps = lanes.tables.fastest(rates).mean(0) / LONGEST
    cost = _cost(lanes)
    return ((steps * span > PAYBACK * cost) & (steps * cycle > FIRST_WAIT + cost)).any()


def _cost(lanes: Lanes) -> float:
    cost = COST[lanes.plan.linear]
    if lanes.plan.linear == Method.ELIMINATION:
        cost += BAND_COST * max(lanes.scheme.graph.band[1] - 8, 0)
    return cost


def first(scales: RateScales) -> Choice:
    zero = jnp.zeros(scales.lanes.count, jnp.int32)
    implicit = scales.lanes.plan.steppers[0] == Method.IMPLICIT
    return Choice(jnp.full(zero.shape, implicit), zero, zero + FIRST_WAIT)


def choose(
    scales: RateScales,
    stepper: Stepper,
    old: Choice,
    old_h: Array,
    h: Array,
    rates: Array,
    length: Array,
    t: Array,
) -> tuple[Array, Choice]:
    """The size and choice after a step at the time `t`, in a segment of this `length`."""
    lanes = scales.lanes
    if len(lanes.plan.steppers) == 1:
        return h, old
    cost, fastest = _cost(lanes), lanes.tables.fastest(rates)
    remaining = lax.stop_gradient(scales.start + scales.span - t)
    stiff = (h * fastest > stepper.stiff) & (length > cost * h) & (remaining > PAYBACK * cost * h)
    enter = ~old.implicit & (old.steps >= old.wait) & stiff
    leave = old.implicit & (old.steps >= TRIAL) & (h * fastest < cost) & (h < GROWING * old_h)
    enter, leave = stored((enter, leave))
    h = jnp.where(leave, jnp.minimum(h, STABLE / fastest), jnp.where(enter, ENTRY * h, h))
    wait = jnp.where(leave, jnp.minimum(2 * old.wait + int(TRIAL * cost), LONGEST_WAIT), old.wait)
    change = enter | leave
    return h, Choice(old.implicit ^ change, jnp.where(change, 0, old.steps + 1), wait)
