"""Running a traced function, and learning what a direct call of it would have done."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._jax import jaxprs
from ..._jax.jaxprs import Equation, Program
from ..._jax.marks import observe
from ..._jax.walker import Step, Walker
from ..report import Report
from ..transforms.derivatives import JVP, VJP
from ..transforms.primitive import REPORT, task_p
from .search import Call, Verdict


class Observed(NamedTuple):
    results: Sequence[Array]
    marked: dict[Hashable, Array]  # by its statistics and guards
    failed: Array
    raised: Array  # it failed outside any loop, `jit` or `vmap`


class _Derivatives(Walker[Array]):
    """Carries whether a linear map has failed. No statistic sees the report of one."""

    def selects(self, equation: Equation) -> bool:
        return equation.primitive is task_p and isinstance(equation.params["task"], JVP | VJP)

    def apply(self, equation: Equation, inputs: list[Array], failed: Array) -> Step[Array]:
        found = jaxprs.bind(equation, inputs)
        return found, failed | ~Report(*found[-REPORT:]).ok.all()


def observed(program: Program, inputs: Sequence[Array]) -> Observed:
    raised = jnp.array(False)
    (results, failed), sightings = observe(lambda: _Derivatives().run(program, inputs, raised))
    marked: dict[Hashable, Array] = {}
    for (note, bare), numbers in sightings.items():
        marked[note] = jnp.maximum(numbers, marked.get(note, 0))
        if isinstance(note, Call):
            failed, raised = (
                failed | Verdict.failures(numbers),
                raised | (Verdict.failures(numbers) & bare),
            )
    return Observed(results, marked, failed, raised)
