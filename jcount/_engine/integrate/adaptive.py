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
from .stops import Read, Stops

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
    read: Read | None = None
    workspace: State | None = None


class AdaptiveIntegrator:
    """Integrates the tilted master equation with error control."""

    def __init__(self, scales: RateScales, columns: Mask = False) -> None:
        self.scales, self.lanes, self.generator = scales, scales.lanes, scales.generator
        self.allowances = Allowances.of(scales, columns)
        self.steppers = stiffness.steppers(scales, self.allowances.nominal)
        taylor = any(isinstance(stepper, Taylor) for stepper in self.steppers.values())
        self.has_series = taylor  # from which it can read the times that it will `pass_over`
        self.orders = self.generator.followed if taylor else self.generator.length  # of ψ, to judge
        budget = max(FEWEST_STEPS, STEP_BUDGET // (1 + self.generator.size // 10))
        self.limit = self.lanes.bounded("max_steps", self.lanes.effort.max_steps or budget)

    def begin(self, state: State, report: Report) -> Solution:
        smooth = state.untallied()
        tangent = jax.tree.map(jnp.zeros_like, smooth) if self.lanes.mode.reverse else None
        h = controller.FIRST / self.scales.characteristic_rate
        state = self.lanes.with_tangents(smooth)._replace(tally=state.tally)
        return Solution(state, report, (h, stiffness.first(self.scales)), tangent)

    def advance(self, solution: Solution, start: Array, stop: Array, active: Array) -> Solution:
        """From `start` to `stop`, in the `active` lanes."""
        return self._cross(solution, start, stop, active, None).solution

    def pass_over(
        self, solution: Solution, start: Array, stops: Stops, active: Array
    ) -> tuple[Solution, State]:
        """The same up to the last of the `stops`, and the states at all of them."""
        end = self._cross(solution, start, stops.times[-1], active, stops)
        assert end.read is not None
        return end.solution, end.read.states

    def _cross(
        self, solution: Solution, start: Array, stop: Array, active: Array, stops: Stops | None
    ) -> _Position:
        def enter(at: _Position, onward: Array) -> _Position:
            """The `onward` lanes begin their next segment."""
            solution, left, read, (h, choice) = at.solution, at.right, at.read, at.solution.control
            right = self.scales.breakpoints.end(left, jnp.where(onward, stop, left))
            if self.scales.breakpoints.any:
                h = jnp.where(onward, self.allowances.after_switch(h), h)
            if stops and read:
                read, right = stops.enter(read, left, right, choice.implicit)
            until = stops.first_within(left, right) if stops else right
            bounds = self.allowances.lower_bounds(solution.state, left, until, onward)
            ahead = left, right, jnp.zeros_like(left), bounds, read, None
            solution = solution._replace(control=(h, choice))
            return _Position(solution, *select(onward, ahead, at[1:]))

        def going(loop: tuple[_Position, Array]) -> Array:
            return _going(loop[0]) | (loop[1] & loop[0].solution.report.ok)

        def segment(
            loop: tuple[_Position, Array], ratio: Array | None
        ) -> tuple[tuple, Array | None]:
            """Each stepper runs for as long as a lane wants it. A lane at a switch moves on."""
            at = enter(*loop) if several else loop[0]
            begun, (at, judged) = _going(at), self._steps(stop, stops, at, ratio)
            ended = begun & (at.u >= 1)
            state = self.generator.after_segment(at.solution.state, at.left, at.right, ended)
            at = at._replace(solution=at.solution._replace(state=state))
            more = stops.left_over(at.read) if stops and at.read else at.right < stop
            return (at, active & (at.u >= 1) & more & several), judged

        several = self.scales.breakpoints.any or stops is not None
        none = Bounds(jnp.zeros_like(start), jnp.zeros_like(solution.state.psi[0].real))
        read = stops.begin(solution.state) if stops else None
        first = _Position(solution, start, start, jnp.ones_like(start), none, read)
        # A single segment is entered outside the loop, which in a backward pass turns at each step.
        loop = (first, active) if several else (enter(first, active), active & False)
        return self.lanes.judged_loop(going, segment, loop)[0]

    def _steps(
        self, stop: Array, stops: Stops | None, at: _Position, ratio: Array | None
    ) -> tuple[_Position, Array | None]:
        """A loop for each stepper. Nested checkpoints would multiply the work of a backward pass,
        so that takes one step, and the outer loop comes back for the next."""
        wanted = [functools.partial(_uses, method) for method in self.steppers]
        steps = [functools.partial(self._step, method, stop, stops) for method in self.steppers]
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
        self, method: Method, stop: Array, stops: Stops | None, at: _Position, ratio: Array | None
    ) -> tuple[_Position, Array]:
        """One step, and its ratio of error to allowance, which a backward pass supplies."""
        (state, report, (h, choice), tangent), scales = at.solution, self.scales
        active, length = _uses(method, at), lax.stop_gradient(abs(at.right - at.left))
        wanted = jnp.minimum(h, controller.longest(scales, stop))
        trial = controller.trial(wanted, at.u, length, active)
        stepper, old, passing = self.steppers[method], state.untallied(), None
        if stops and at.read:
            reached, parts = stops.reached(at.read, at.left, at.right, at.u, trial.u)
            stop, passing = stops.target(at.read), ((parts > 0) & (parts < 1)).any(0)
            length /= jnp.where(at.read.stepwise, 1, len(parts))
        attempt = functools.partial(self._attempt, method, at, trial, passing)
        if ratio is None:
            norm = self.allowances.norm(stepper.rounding, Method.KRYLOV in method)
            found, tangents, ratio = self.lanes.run_and_judge(attempt, norm, old, tangent)
            new, ts, now, traffic, workspace = found
            ratio = stored(self.allowances.with_unseen(ratio, stepper, now.rates))
        else:
            (new, ts, now, traffic, workspace), tangents = attempt(self.lanes, old)[0], None

        accepted, stalled = controller.accept(trial, ratio, traffic, active)
        size = controller.next_size(trial, accepted, stepper.factor(ratio), h)
        control = stiffness.choose(scales, stepper, choice, h, size, now.rates[-1], length, ts[0])
        h, choice = select(active, control, (h, choice))

        report = scales.check(report, now, ts, active).using(method, accepted)
        inner = active & (at.right < stop)
        report = scales.check_width(report, now.rates[-1], at.left, at.right, inner)
        report = report._replace(steps=report.steps + active).fail(stalled, Status.STALLED, ts[0])
        report = report.fail(active & (report.steps > self.limit), Status.STEP_LIMIT, ts[0])
        if len(self.steppers) < len(self.lanes.plan.steppers):
            report = report.needs(choice.implicit, Status.LEFT_OUT, Want.IMPLICIT)
        tangent = tangent if tangents is None else select(accepted, tangents[0], tangent)
        jumps = self.generator.tallied(now, traffic, (old.psi[0] + new.psi[0]) * (trial.h / 2))
        new = new._replace(tally=state.tally).add_jumps(jumps)
        moved = new, trial.u, still_filling(at.lower_bounds, state, new)
        after, u, bounds = select(accepted, moved, (state, at.u, at.lower_bounds))
        solution = Solution(after, report, (h, choice), tangent)
        end = _Position(solution, at.left, at.right, u, bounds, None, at.workspace and workspace)
        if not (stops and at.read):
            return end, ratio

        def states() -> State:
            if not isinstance(stepper, Taylor):
                return stops.begin(new).states
            found = stepper.within(self.generator, workspace, old.lowest(stops.orders), parts)
            return found._replace(tally=state.tally).add_jumps(parts[:, None] * jumps)

        return _with_read(end, stops.record(at.read, reached & accepted, states), active), ratio

    def _attempt(
        self,
        method: Method,
        at: _Position,
        trial: controller.Trial,
        passing: Array | None,
        lanes: Lanes,
        old: State,
    ) -> tuple[tuple, StepError]:
        """The new state, the times and instants that it saw, its traffic and the workspace;
        then its error. A state within the step may be far smaller than that at its end, so a step
        that is `passing` over a stop is judged beside its start."""
        stepper, generator, allow = self.steppers[method], self.generator, self.allowances
        step = Step(generator.on(lanes), at.left, at.right, at.u, trial.u, at.workspace)
        ts = step.times(stepper.nodes)
        now = step.generator.at(ts)
        new, estimate, workspace = stepper.advance(step, now, old)
        ts, seen, value = lax.stop_gradient((ts, now, new))
        # A step that blows up must not be excused by its own traffic.
        p = jnp.minimum(abs(value.psi[0]), 1)
        traffic = lax.stop_gradient(generator.traffic(at_index(seen, -1), p) * trial.h)
        if generator.tilted:
            traffic = jnp.minimum(traffic, MOST_TRAFFIC / self.lanes.effort.eps)
        end, counted = new, traffic
        if passing is not None:
            end, counted = select(passing, (old, 0 * traffic), (new, traffic))
        error = StepError(
            estimate.lowest(self.orders),
            end.lowest(self.orders),
            old.lowest(self.orders),
            allow.references(now.rates, new, at.right - at.left),
            allow.floor(old),
            counted,
            allow.least(at.lower_bounds, old, end),
            allow.tolerance(seen.rates, at.left, at.right),
            allow.noise(method, stepper, ts[-1], at_index(seen, -1), value, trial.h),
        )
        new = generator.normalise(new) if generator.complex else new
        return (new, ts, seen, traffic, workspace), error


def _with_read(at: _Position, read: Read, active: Array) -> _Position:
    """A lane that has turned implicit ends its segment here, so that the next ends at a stop."""
    cut = active & at.solution.control[1].implicit & ~read.stepwise & (at.u < 1)
    right = jnp.where(cut, at.left + at.u * (at.right - at.left), at.right)
    return at._replace(right=right, u=jnp.where(cut, 1, at.u), read=read)


def _going(at: _Position) -> Array:
    return (at.u < 1) & at.solution.report.ok


def _uses(method: Method, at: _Position) -> Array:
    return _going(at) & (at.solution.control[1].implicit == (Method.IMPLICIT in method))
