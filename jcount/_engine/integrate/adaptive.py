"""The loop of adaptive steps from one time to another."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._arrays import Mask
from ..._jax.tuning.barrier import stored
from ..equation.generator import State
from ..equation.rate_scales import RateScales
from ..lanes import Lanes, at_index, select
from ..report import Method, Report, Status, Want
from ..steppers.stepper import Step
from ..steppers.taylor import Taylor
from . import controller, stiffness
from .allowances import Allowances, still_filling
from .error_norm import Bounds, StepError

STEP_BUDGET = 10_000_000  # for each ten states: it ends a hopeless solve within about a minute
FEWEST_STEPS = 100_000  # that any model is allowed
MOST_TRAFFIC = 1e-8  # the most that the rounding of a tilted step's counted jumps may excuse


class Solution(NamedTuple):
    """What is carried from one time to the next."""

    state: State
    report: Report
    control: Any = None  # the next step's size, and the choice of stepper
    tangent: State | None = None  # in a backward pass: see `Lanes.run_and_judge`


class _Position(NamedTuple):
    """A solution at the part `u` of the segment from `left` to `right`."""

    solution: Solution
    left: Array
    right: Array
    u: Array
    lower_bounds: Bounds
    workspace: State | None = None


class AdaptiveIntegrator:
    """Integrates the tilted master equation with error control."""

    def __init__(self, scales: RateScales, columns: Mask = False) -> None:
        self.scales, self.lanes, self.generator = scales, scales.lanes, scales.generator
        self.allowances = Allowances.of(scales, columns)
        self.steppers = stiffness.steppers(scales, self.allowances.rtol)
        self.taylor = next((s for s in self.steppers.values() if isinstance(s, Taylor)), None)
        self.orders = self.taylor.orders if self.taylor else self.generator.length  # of ψ, to judge
        budget = max(FEWEST_STEPS, STEP_BUDGET // (1 + self.generator.size // 10))
        self.limit = self.lanes.effort.max_steps or budget

    def begin(self, state: State, report: Report) -> Solution:
        smooth = state.untallied()
        tangent = jax.tree.map(jnp.zeros_like, smooth) if self.lanes.mode.reverse else None
        h = controller.FIRST / self.scales.characteristic_rate
        state = self.lanes.with_tangents(smooth)._replace(tally=state.tally)
        return Solution(state, report, (h, stiffness.first(self.scales)), tangent)

    def advance(self, solution: Solution, start: Array, stop: Array, active: Array) -> Solution:
        """From `start` to `stop`, in the `active` lanes."""

        def enter(solution: Solution, left: Array) -> _Position:
            right = self.scales.breakpoints.end(left, stop)
            if self.scales.breakpoints.any:
                h, choice = solution.control
                solution = solution._replace(control=(self.allowances.after_switch(h), choice))
            bounds = self.allowances.lower_bounds(solution.state, left, right, active)
            return _Position(solution, left, right, (~active).astype(left.dtype), bounds)

        def segment(at: _Position, ratio: Array | None) -> tuple[_Position, Array | None]:
            """Each stepper runs for as long as a lane wants it. A lane at a switch moves on."""
            at, judged = self._steps(stop, at, ratio)
            if not self.scales.breakpoints.any:
                return at, judged
            onward = active & (at.u >= 1) & (at.right < stop)
            ahead = enter(at.solution, at.right)
            control = select(onward, ahead.solution.control, at.solution.control)
            solution = at.solution._replace(control=control)
            return _Position(solution, *select(onward, ahead[1:], at[1:])), judged

        return self.lanes.judged_loop(_going, segment, enter(solution, start)).solution

    def _steps(
        self, stop: Array, at: _Position, ratio: Array | None
    ) -> tuple[_Position, Array | None]:
        """A loop for each stepper. Nested checkpoints would multiply the work of a backward pass,
        so that takes one step, and the outer loop comes back for the next."""
        wanted = [functools.partial(_uses, method) for method in self.steppers]
        steps = [functools.partial(self._step, method, stop) for method in self.steppers]
        if not self.lanes.mode.reverse:
            for going, step, stepper in zip(wanted, steps, self.steppers.values(), strict=True):
                if not self.lanes.mode.accelerator:
                    workspace = stepper.workspace(at.solution.state)
                    at = at._replace(workspace=self.lanes.with_tangents(workspace))
                at = self.lanes.judged_loop(going, step, at)._replace(workspace=None)
            return at, None
        chosen: Array | int = len(steps) - 1
        for i in reversed(range(len(steps) - 1)):
            chosen = jnp.where(wanted[i](at).any(), i, chosen)
        # Without the checkpoint, a branch that is not taken would still fill its residuals.
        return lax.switch(chosen, [jax.checkpoint(s, prevent_cse=False) for s in steps], at, ratio)

    def _step(
        self, method: Method, stop: Array, at: _Position, ratio: Array | None
    ) -> tuple[_Position, Array]:
        """One step, and its ratio of error to allowance, which a backward pass supplies."""
        (state, report, (h, choice), tangent), scales = at.solution, self.scales
        active, length = _uses(method, at), lax.stop_gradient(abs(at.right - at.left))
        wanted = jnp.minimum(h, controller.longest(scales, stop))
        trial = controller.trial(wanted, at.u, length, active)
        attempt, old = functools.partial(self._attempt, method, at, trial), state.untallied()
        if ratio is None:
            norm = self.allowances.norm(self.steppers[method].rounding, Method.KRYLOV in method)
            found, tangents, ratio = self.lanes.run_and_judge(attempt, norm, old, tangent)
            new, ts, now, traffic, workspace = found
            ratio = stored(self.allowances.with_unseen(ratio, self.steppers[method], now.rates))
        else:
            (new, ts, now, traffic, workspace), tangents = attempt(self.lanes, old)[0], None

        accepted, stalled = controller.accept(trial, ratio, traffic, active)
        size = controller.next_size(trial, accepted, self.steppers[method].factor(ratio), h)
        control = stiffness.choose(scales, self.steppers[method], choice, h, size, now.rates[-1], length, ts[0])
        h, choice = select(active, control, (h, choice))

        report = scales.check(report, now, ts, active).using(method, accepted)
        inner = active & (at.right < stop)
        report = scales.check_width(report, now.rates[-1], at.left, at.right, inner)
        report = report._replace(steps=report.steps + active).fail(stalled, Status.STALLED, ts[0])
        report = report.fail(active & (report.steps > self.limit), Status.STEP_LIMIT, ts[0])
        if len(self.steppers) < len(self.lanes.plan.steppers):
            report = report.needs(choice.implicit, Status.LEFT_OUT, Want.IMPLICIT)
        tangent = tangent if tangents is None else select(accepted, tangents[0], tangent)
        new = new._replace(tally=state.tally).add_jumps(traffic)
        moved = new, trial.u, still_filling(at.lower_bounds, state, new)
        state, u, bounds = select(accepted, moved, (state, at.u, at.lower_bounds))
        solution = Solution(state, report, (h, choice), tangent)
        return _Position(solution, at.left, at.right, u, bounds, at.workspace and workspace), ratio

    def _attempt(
        self, method: Method, at: _Position, trial: controller.Trial, lanes: Lanes, old: State
    ) -> tuple[tuple, StepError]:
        """The new state, the times and instants that it saw, its traffic and the workspace;
        then its error."""
        stepper, generator, allow = self.steppers[method], self.generator, self.allowances
        step = Step(generator.on(lanes), at.left, at.right, at.u, trial.u, at.workspace)
        ts = step.times(stepper.nodes)
        now = step.generator.at(ts)
        new, estimate, workspace = stepper.advance(step, now, old)
        ts, seen, value = lax.stop_gradient((ts, now, new))
        # A step that blows up must not be excused by its own traffic.
        p = jnp.minimum(abs(value.psi[0]), 1)
        traffic = lax.stop_gradient(generator.step_traffic(seen, old.psi[0], p) * trial.h)
        if generator.tilted:
            traffic = jnp.minimum(traffic, MOST_TRAFFIC / self.lanes.effort.eps)
        error = StepError(
            *(State(x.K, x.psi[: self.orders]) for x in (estimate, new, old)),
            allow.references(now.rates, new, at.right - at.left),
            allow.floor(old),
            traffic,
            allow.least(at.lower_bounds, old, new),
            allow.noise(method, stepper, ts[-1], at_index(seen, -1), value, trial.h),
            allow.share(seen.rates),
        )
        new = generator.normalise(new) if generator.complex else new
        return (new, ts, seen, traffic, workspace), error


def _going(at: _Position) -> Array:
    return (at.u < 1) & at.solution.report.ok


def _uses(method: Method, at: _Position) -> Array:
    return _going(at) & (at.solution.control[1].implicit == (Method.IMPLICIT in method))
