"""Period after period until the state repeats: for models too large to hold a propagator."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..equation.state import State, normalise
from ..lanes import select
from ..report import Method, Report, Status
from . import step_tape
from .adaptive import March, Walk
from .error_norm import Evidence


class _Flash(NamedTuple):
    walk: Walk
    t: Array
    going: Array
    gain: Array  # of K, in the last period
    span: Array
    reference: tuple[State, State | None]  # a state and its shadow, `age` periods ago
    age: Array


class Strobe:
    """A `March` that skips whole periods once they are all alike, in the `allowed` lanes."""

    def __init__(self, march: March, allowed: Array) -> None:
        self.march, self.survey, self.allowed = march, march.survey, allowed

    def begin(self, state: State, report: Report) -> Walk:
        """A walk that has taken no step."""
        return self.march.begin(state, report)

    def advance(self, walk: Walk, start: Array, stop: Array, active: Array) -> Walk:
        """From `start` to `stop`, in the `active` lanes."""
        return self._run(walk, start, stop, active).walk

    def settle(self, state: State, report: Report) -> tuple[State, Report]:
        """The state that repeats, whose K is the gain per unit time."""
        start = self.survey.start
        flash = self._run(self.begin(state, report), start, start + np.inf, report.ok)
        return State(flash.gain / flash.span, flash.walk.state.psi), flash.walk.report

    def _run(self, walk: Walk, start: Array, stop: Array, active: Array) -> _Flash:
        survey, march = self.survey, self.march
        constant, gait = survey.period is None, walk.gait

        def flash(old: _Flash, change: Array | None) -> tuple[_Flash, Array]:
            # With constant rates any span is a period, and a growing one finds slow changes.
            span = 4 * old.span if constant else old.span
            full = self.allowed & (old.t + span <= stop)
            t = jnp.where(full, old.t + span, jnp.where(stop < np.inf, stop, old.t))
            # The same first step in every period makes their errors alike too.
            fresh = old.walk._replace(state=old.walk.state.afresh())
            fresh = fresh if constant else fresh._replace(gait=select(full, gait, fresh.gait))
            new = march.advance(fresh, old.t, t, old.going)
            gain, psi = normalise(new.state, survey.generator.tilted)
            if change is None:
                change = self._change(State(gain, psi), new.shadow, old.reference)
                change = step_tape.rounded(survey.lanes, change)
            left = lax.stop_gradient(jnp.floor((stop - t) / span))
            slow = change <= old.age * jnp.maximum(1e-3, 100 / left)
            settled = old.going & full & (change <= 1) & (slow | constant)
            skipped = jnp.where(settled & (stop < np.inf), left, 0)
            report = new.report.using(Method.PERIODIC, settled & (not constant))
            report = report.fail(constant & (span * survey.pace > 1e30), Status.NOT_CONVERGED)
            state = State(old.walk.state.K + gain * (1 + skipped), psi)
            t = t + skipped * span
            going = full & report.ok & ~(settled & (stop == np.inf))
            renew = (change > 1) | constant
            reference = select(renew, (State(gain, psi), new.shadow), old.reference)
            age = jnp.where(renew, 1, old.age + 1)
            new = new._replace(state=state, report=report)
            now = _Flash(new, t, going, gain, span, reference, age)
            return select(old.going, now, old), change

        span = 1 / survey.pace if survey.period is None else survey.period
        first = _Flash(
            walk,
            start,
            active & walk.report.ok,
            jnp.zeros_like(walk.state.K),
            span,
            (walk.state, walk.shadow),
            jnp.ones_like(start),
        )
        _, end = step_tape.adaptive_loop(survey.lanes, lambda flash: flash.going, flash, first)
        report = end.walk.report.fail(end.going, Status.STEP_LIMIT)
        return end._replace(walk=end.walk._replace(report=report))

    def _change(self, state: State, shadow: State | None, reference: tuple) -> Array:
        """How far ψ has moved from the reference, in units of the tolerance."""

        def evidence(new: State, old: State) -> Evidence:
            change, floor = State(0 * new.K, new.psi - old.psi), self.march.floor(state)
            return Evidence(
                new, change, new.psi[0].real, new, floor, 0 * floor, State(0 * floor, 0 * floor)
            )

        measure = self.march.tolerance(1e3, self.march.solves == Method.KRYLOV).measure
        trace = None if shadow is None else evidence(shadow, reference[1])
        return self.survey.lanes.judge(measure, evidence(state, reference[0]), trace)
