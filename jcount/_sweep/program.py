"""Looking inside a traced function, for the solves that it makes."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._engine.jobs.cancellation import LOST
from .._engine.transforms.primitive import REPORT, task_p
from .._jaxprs import all_equations, bind, called, constants_of, interpret
from .._statistics.species.top_levels import TopLevels
from .._statistics.species.truncation import BlockedRate, BlockedUntil


class Findings(NamedTuple):
    """What the statistics in a program would have checked, had they been called directly."""

    statuses: list[Any]  # of its solves
    blocked: list[Any]  # the numbers of blocked reactions
    lost: list[Any]  # the relative errors of variances that have lost their digits


def evaluate(jaxpr: Any, arguments: Sequence[Any]) -> tuple[list[Any], Findings]:
    """Run `jaxpr`, whose constants lead the arguments."""
    findings = Findings([], [], [])

    def rule(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        if (inner := called(equation)) is not None:
            return interpret(inner, [*constants_of(inner), *inputs], rule)
        found = bind(equation, inputs)
        if equation.primitive is task_p:
            findings.statuses.append(found[-REPORT])
            if isinstance(equation.params["task"].root.job, BlockedUntil | BlockedRate | TopLevels):
                findings.blocked.append(found[0][..., 1].max())
        elif equation.params.get("name") == LOST:
            findings.lost.append(found[0].max(initial=0))
        return found

    return interpret(jaxpr, arguments, rule), findings


def footprint(jaxpr: Any) -> int:
    """About how many numbers one point needs while it is computed."""
    work, arrays = 0, 1
    for equation in all_equations(jaxpr):
        arrays = max(arrays, *(math.prod(v.aval.shape) for v in equation.outvars), 1)
        if equation.primitive is task_p:
            task = equation.params["task"]
            work += equation.params["count"] * task.root.floats * task.copies
    return work + 8 * arrays


def describe(jaxpr: Any) -> list[str]:
    """The solves, with their options, for the record."""
    tasks = (e.params["task"] for e in all_equations(jaxpr) if e.primitive is task_p)
    return sorted({repr(task.root.job) for task in tasks})
