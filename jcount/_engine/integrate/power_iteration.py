"""Period after period until the state repeats: for models too large to hold a propagator."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.tuning.barrier import stored
from ..equation.generator import Generator, Instant, State
from ..equation.rate_scales import RateScales
from ..equation.tilt import Tilt
from ..lanes import select
from ..linalg.bicgstab import ripple
from ..linalg.solvers import Stationary
from ..report import Method, Report, Status
from .adaptive import AdaptiveIntegrator, Solution
from .error_norm import Bounds, StepError
from .segments import accumulate

DRIFT = 1e-3  # tolerances in one period, below which a change is taken for the steps' error
TOTAL_DRIFT = 100  # tolerances that a steady change may add up to in the periods skipped
ROUNDING = 1e3  # how much a whole period magnifies rounding
SLOWEST = 1e9  # periods: a slower relaxation could pass for the steps' error


class _Iterate(NamedTuple):
    solution: Solution
    t: Array
    going: Array
    gain: tuple[Array, Array | None]  # of K and the tally, in the last period
    reference: tuple[State, State | None]  # a state and its tangent, `age` periods ago
    age: Array


class PowerIteration(AdaptiveIntegrator):
    """Skips whole periods once they are all alike, in the `allowed` lanes."""

    def __init__(self, scales: RateScales, allowed: Array) -> None:
        super().__init__(scales)
        assert scales.period is not None
        self.allowed, self.period = allowed, scales.period
        self.has_series = False  # since it may skip periods between any two stops

    def begin(self, state: State, report: Report) -> Solution:
        far = self.allowed & (self.scales.span * DRIFT > TOTAL_DRIFT * self.period)
        return super().begin(state, self._check_relaxation(report, far))

    def advance(self, solution: Solution, start: Array, stop: Array, active: Array) -> Solution:
        return self._run(solution, start, stop, active).solution

    def settle(self, state: State, report: Report) -> tuple[State, Report]:
        """The state that repeats, whose K is the gain per unit time."""
        start = self.scales.start
        if not self.generator.tilted:  # with a tilt, slow jumps add no more to θ than their rate
            report = self._check_relaxation(report, report.ok)
        end = self._run(super().begin(state, report), start, start + np.inf, report.ok)
        K, tally = jax.tree.map(lambda gain: gain / self.period, end.gain)
        return State(K, end.solution.state.psi, tally), end.solution.report

    def _check_relaxation(self, report: Report, where: Array) -> Report:
        """Fail if the mean rates have a mode so slow that the state would only seem to repeat."""
        scales, where = self.scales, where & report.ok
        generator = Generator(self.lanes.untilted(), 1.0, 1)

        def is_slow(rates: Array, tilt: Tilt, period: Array) -> Array:
            found = Stationary.of(generator, Instant(rates / period, tilt))
            signs = ripple(generator.size, rates.dtype) + 0 * period
            drift = found.solve(signs - found.p * generator.trace(signs))
            # Random signs have about 1/√n of their size in each mode.
            time = abs(drift).sum(0) / generator.size**0.5
            slow = found.unresolved | ~(time < SLOWEST * period)
            return jnp.where(found.unique, slow, not generator.basis.graph_proves_uniqueness)

        rates = accumulate(
            scales, lambda now, a, b: abs(now.rates) * (b - a), 0 * scales.peak, where
        )
        tilt = generator.tilt(generator.instant(scales.start))
        known = lax.stop_gradient((rates, tilt, self.period))
        slow = lax.cond(where.any(), is_slow, lambda *_: where, *known)
        return report.fail(where & slow, Status.SLOW)

    def _run(self, first: Solution, start: Array, stop: Array, active: Array) -> _Iterate:
        span, advance = self.period, super().advance

        def period(old: _Iterate, change: Array | None) -> tuple[_Iterate, Array]:
            full = self.allowed & (old.t + span <= stop)
            t = jnp.where(full, old.t + span, jnp.where(stop < np.inf, stop, old.t))
            new = old.solution._replace(state=old.solution.state.reset_count())
            # The same first step in every period makes their errors alike too.
            new = new._replace(control=select(full, first.control, new.control))
            new = advance(new, old.t, t, old.going)
            found = self.generator.normalise(new.state)
            if change is None:
                change = self._change(found.untallied(), new.tangent, *old.reference)
            left = lax.stop_gradient(jnp.floor((stop - t) / span))
            slow = change <= old.age * jnp.maximum(DRIFT, TOTAL_DRIFT / left)
            settled = old.going & full & (change <= 1) & slow
            skipped = jnp.where(settled & (stop < np.inf), left, 0)
            report = new.report.using(Method.PERIODIC, settled)
            going = full & report.ok & ~(settled & (stop == np.inf))
            renew = change > 1
            reference = select(renew, (found.untallied(), new.tangent), old.reference)
            age = jnp.where(renew, 1, old.age + 1)
            state = found.recount(
                lambda gain, past: past + gain * (1 + skipped), old.solution.state
            )
            new = new._replace(state=state, report=report)
            now = _Iterate(new, t + skipped * span, going, found.counts, reference, age)
            return select(old.going, now, old), change

        going, gain = active & first.report.ok, first.state.reset_count().counts
        reference = first.state.untallied(), first.tangent
        carry = _Iterate(first, start, going, gain, reference, jnp.ones_like(start))
        return self.lanes.judged_loop(lambda carry: carry.going, period, carry)

    def _change(
        self, new: State, tangent: State | None, old: State, old_tangent: State | None
    ) -> Array:
        """How far ψ has moved, in units of the tolerance."""
        floor, rtol = self.allowances.floor(new), self.allowances.rtol

        def error(new: State, old: State) -> StepError:
            change, zero = State(0 * new.K, new.psi - old.psi), 0 * floor
            least = self.allowances.least(Bounds(zero, zero), new, new)
            return StepError(change, new, new, new.psi[0].real, floor, zero, least, rtol)

        norm = self.allowances.norm(ROUNDING, self.lanes.plan.linear == Method.KRYLOV)
        moved = error(tangent, old_tangent) if tangent and old_tangent else None
        return stored(self.lanes.judge(norm, error(new, old), moved))
