"""Running a traced program without the parts that it may never need.

The implicit stepper, the powers of a period, and a solve under a condition each take about as long
to compile as all the rest. A program without them says whether it missed one, and its result then
counts for nothing.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from jax import Array, lax

from ..._jax import jaxprs
from ..._jax.jaxprs import Equation, Program
from ..._jax.walker import Step, Walker, blank
from .. import loops
from ..integrate import stiffness
from ..jobs.evolve import Evolve
from ..lanes import Mode
from ..report import Report, Want
from .derivatives import Inputs, Task
from .primitive import REPORT, task_p

Missed = Array | np.int32  # the flags of a `Want`
NOTHING = np.int32(0)


@dataclasses.dataclass(frozen=True)
class Route(Walker[Missed]):
    """Of the optional parts, the program has only those `included`. It ends early at `stop`."""

    included: Want
    stop: Array | None = None
    dry: bool = False  # solve nothing, and only say what is likely to be needed

    def selects(self, equation: Equation) -> bool:
        """What may last."""
        return equation.primitive in (task_p, lax.while_p)

    def apply(self, equation: Equation, inputs: list[Array], missed: Missed) -> Step[Missed]:
        if equation.primitive is not task_p:
            return self.enter(equation, inputs, missed)
        params = equation.params
        task, given = params["task"], Inputs(inputs, params["mapped"], params["count"])
        if Want.PERIODIC not in self.included and (long := _is_long(task, given)) is not None:
            task, missed = task.without(Want.PERIODIC), missed | long * np.int32(Want.PERIODIC)
            times = task.root.layout.rebuild(range(task.root.size)).ts
            given = given.holding([times], [given.leaves[times] * ~long])
        if self.dry:
            lanes = task.root.lanes(given, Mode())
            stiff = stiffness.is_likely(lanes, task.root.job.span(lanes))
            wanted = NOTHING if stiff is None else stiff * np.int32(Want.IMPLICIT)
            return blank(equation), missed | wanted
        if Want.IMPLICIT not in self.included:
            task = task.without(Want.IMPLICIT)
        flag = [] if self.stop is None else [self.stop]
        found = task_p.bind(*given.leaves, *flag, **params | {"task": task})
        if Want.IMPLICIT in self.included:
            return found, missed
        return found, missed | (Report(*found[-REPORT:]).wants & int(Want.IMPLICIT)).max(initial=0)

    def enter(self, equation: Equation, inputs: list[Array], missed: Missed) -> Step[Missed]:
        if equation.primitive.name == "remat2":  # it must go on sparing memory
            return (blank(equation) if self.dry else jaxprs.bind(equation, inputs)), missed
        if jaxprs.called(equation) is not None:
            return super().enter(equation, inputs, missed)
        if self.dry:
            return blank(equation), missed
        if equation.primitive is lax.cond_p and Want.BRANCHES not in self.included:
            first, *others = equation.params["branches"]
            if not _solves(first) and any(map(_solves, others)):
                return self.run(
                    first, inputs[1:], missed | (inputs[0] != 0) * np.int32(Want.BRANCHES)
                )
        # What a loop or a branch will ask for cannot be foreseen.
        inner = dataclasses.replace(self, included=self.included | Want.PERIODIC)
        return Walker.enter(inner, equation, inputs, missed)

    def repeat(
        self, going: Callable[[Step], Array], step: Callable[[Step], Step], first: Step
    ) -> Step[Missed]:
        return loops.repeat(self.stop, lambda carry: going(carry) & (carry[1] == 0), step, first)


def _solves(program: Program) -> bool:
    return any(equation.primitive is task_p for equation in jaxprs.all_equations(program))


def _is_long(task: Task, inputs: Inputs) -> Array | None:
    """Whether a single solve would take powers of its period. None if that is not the question."""
    if not isinstance(task.root.job, Evolve) or inputs.lanes != 1:
        return None
    lanes = task.root.lanes(inputs, Mode())
    if not lanes.plan.may_go_straight:
        return None
    return (lanes.read("ts")[-1] > lanes.plan.break_even * lanes.period).any()
