"""Period after period until the state repeats: for models too large to hold a propagator."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..equation.generator import State
from ..equation.rate_scales import RateScales
from ..lanes import select
from ..report import Method, Report, Status
from . import step_tape
from .adaptive import AdaptiveIntegrator, Solution
from .error_norm import StepError

GROWTH = 4  # with constant rates any span is a period, and a growing one finds slow changes
LONGEST = 1e30  # such a span times the characteristic rate, past which it will never settle
DRIFT = 1e-3  # tolerances in one period, below which a change is taken for the steps' error
TOTAL_DRIFT = 100  # tolerances that a steady change may add up to in the periods skipped
ROUNDING = 1e3  # how much a whole period magnifies rounding


class _Iterate(NamedTuple):
    solution: Solution
    t: Array
    going: Array
    gain: Array  # of K, in the last period
    span: Array
    reference: tuple[State, State | None]  # a state and its tangent, `age` periods ago
    age: Array


class PowerIteration(AdaptiveIntegrator):
    """Skips whole periods once they are all alike, in the `allowed` lanes."""

    def __init__(self, scales: RateScales, allowed: Array) -> None:
        super().__init__(scales)
        self.allowed = allowed

    def advance(self, solution: Solution, start: Array, stop: Array, active: Array) -> Solution:
        return self._run(solution, start, stop, active).solution

    def settle(self, state: State, report: Report) -> tuple[State, Report]:
        """The state that repeats, whose K is the gain per unit time."""
        start = self.scales.start
        end = self._run(self.begin(state, report), start, start + np.inf, report.ok)
        return State(end.gain / end.span, end.solution.state.psi), end.solution.report

    def _run(self, first: Solution, start: Array, stop: Array, active: Array) -> _Iterate:
        scales, constant, advance = self.scales, self.scales.period is None, super().advance

        def period(old: _Iterate, change: Array | None) -> tuple[_Iterate, Array]:
            span = GROWTH * old.span if constant else old.span
            full = self.allowed & (old.t + span <= stop)
            t = jnp.where(full, old.t + span, jnp.where(stop < np.inf, stop, old.t))
            new = old.solution._replace(state=old.solution.state.reset_count())
            if not constant:  # the same first step in every period makes their errors alike too
                new = new._replace(control=select(full, first.control, new.control))
            new = advance(new, old.t, t, old.going)
            gain, psi = found = self.generator.normalise(new.state)
            if change is None:
                change = self._change(found, new.tangent, *old.reference)
            left = lax.stop_gradient(jnp.floor((stop - t) / span))
            slow = change <= old.age * jnp.maximum(DRIFT, TOTAL_DRIFT / left)
            settled = old.going & full & (change <= 1) & (slow | constant)
            skipped = jnp.where(settled & (stop < np.inf), left, 0)
            endless = constant & (span * scales.characteristic_rate > LONGEST)
            report = new.report.using(Method.PERIODIC, settled & (not constant))
            report = report.fail(endless, Status.NOT_CONVERGED)
            going = full & report.ok & ~(settled & (stop == np.inf))
            renew = (change > 1) | constant
            reference = select(renew, (found, new.tangent), old.reference)
            age = jnp.where(renew, 1, old.age + 1)
            state = State(old.solution.state.K + gain * (1 + skipped), psi)
            new = new._replace(state=state, report=report)
            now = _Iterate(new, t + skipped * span, going, gain, span, reference, age)
            return select(old.going, now, old), change

        span = 1 / scales.characteristic_rate if scales.period is None else scales.period
        going, gain = active & first.report.ok, jnp.zeros_like(first.state.K)
        reference = first.state, first.tangent
        carry = _Iterate(first, start, going, gain, span, reference, jnp.ones_like(start))
        _, end = step_tape.loop(self.lanes, lambda carry: carry.going, period, carry)
        report = end.solution.report.fail(end.going, Status.STEP_LIMIT)
        return end._replace(solution=end.solution._replace(report=report))

    def _change(
        self, new: State, tangent: State | None, old: State, old_tangent: State | None
    ) -> Array:
        """How far ψ has moved, in units of the tolerance."""
        floor = self.allowances.floor(new)

        def error(new: State, old: State) -> StepError:
            change, zero = State(0 * new.K, new.psi - old.psi), 0 * floor
            return StepError(change, new, new, new.psi[0].real, floor, zero, State(zero, zero))

        norm = self.allowances.norm(ROUNDING, self.lanes.plan.linear == Method.KRYLOV)
        moved = error(tangent, old_tangent) if tangent and old_tangent else None
        return step_tape.rounded(self.lanes, self.lanes.judge(norm, error(new, old), moved))
