"""Running a traced program whose solves leave out the methods that they may never need.

The implicit stepper and the powers of a period each take about as long to compile as all the rest.
A program without them says whether it missed one, and its result then counts for nothing.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr

from ... import _jaxprs
from .. import loops
from ..jobs.evolve import Evolve
from ..lanes import Mode
from ..report import Method, Status
from .derivatives import Inputs, Task
from .primitive import REPORT, task_p

NOTHING = np.int32(0)


def _may_last(equation: Any) -> bool:
    """Whether it is, or holds, a solve or a loop of unknown length."""
    inside = map(_jaxprs.all_equations, _jaxprs.inner_programs(equation))
    return any(e.primitive in (task_p, lax.while_p) for e in itertools.chain([equation], *inside))


@dataclasses.dataclass(frozen=True)
class Route:
    """Of the optional methods, solves have only those `included`. They end early at `stop`."""

    included: Method
    stop: Any = None
    dry: bool = False  # solve nothing, and only say what is plainly needed

    def run(self, program: Any, inputs: Sequence[Any]) -> tuple[list[Any], Any]:
        """The results, and the methods that were missed."""
        missed = NOTHING

        def bind(equation: Any, inputs: list[Any]) -> Sequence[Any]:
            nonlocal missed
            found, more = self._equation(equation, inputs)
            missed = missed if more is NOTHING else missed | more
            return found

        return _jaxprs.interpret(program, [*_jaxprs.constants_of(program), *inputs], bind), missed

    def _equation(self, equation: Any, inputs: list[Any]) -> tuple[Sequence[Any], Any]:
        primitive, params = equation.primitive, equation.params
        lasts = _may_last(equation)
        if primitive is task_p:
            return self._solve(equation, Inputs(inputs, params["mapped"], params["count"]))
        kept = primitive.name == "remat2" or (primitive.name == "jit" and not lasts)
        if not kept and (called := _jaxprs.called(equation)) is not None:
            return self.run(called, inputs)
        if lasts and self.dry:
            return _blank(equation), NOTHING
        # What a loop will ask for cannot be foreseen.
        inner = dataclasses.replace(self, included=self.included | Method.PERIODIC)
        if lasts and primitive.name == "while":
            return inner._while(inputs, **params)
        if lasts and primitive.name == "scan":
            return inner._scan(equation, inputs)
        return _jaxprs.bind(equation, inputs), NOTHING

    def _solve(self, equation: Any, inputs: Inputs) -> tuple[Sequence[Any], Any]:
        task, missed = equation.params["task"], NOTHING
        if Method.PERIODIC not in self.included and (long := _is_long(task, inputs)) is not None:
            task, missed = task.with_options(straight_only=True), long * np.int32(Method.PERIODIC)
            times = task.root.layout.rebuild(range(task.root.size)).ts
            inputs = inputs.holding([times], [inputs.leaves[times] * ~long])
        if self.dry:
            return _blank(equation), missed
        if Method.IMPLICIT not in self.included:
            task = task.with_options(explicit_only=True)
        flag = [self.stop] * (self.stop is not None)
        found = task_p.bind(*inputs.leaves, *flag, **equation.params | {"task": task})
        if Method.IMPLICIT in self.included:
            return found, missed
        stiff = (found[-REPORT] == int(Status.STIFF)).any()
        return found, missed | stiff * np.int32(Method.IMPLICIT)

    def _while(
        self, inputs: list[Any], cond_jaxpr: Any, body_jaxpr: Any, **counts: int
    ) -> tuple[Sequence[Any], Any]:
        first, last = counts["cond_nconsts"], counts["cond_nconsts"] + counts["body_nconsts"]

        def going(carry: list[Any]) -> Any:  # under `vmap` there is one answer for each element
            return self.run(cond_jaxpr, [*inputs[:first], *carry])[0][0]

        def step(loop: tuple) -> tuple:
            new, missed = self.run(body_jaxpr, [*inputs[first:last], *loop[0]])
            if cond_jaxpr.out_avals[0].ndim:
                active, pairs = going(loop[0]), zip(new, loop[0], strict=True)
                new = [jnp.where(active.T, jnp.asarray(x).T, old.T).T for x, old in pairs]
            return new, loop[1] | missed

        carry = list(inputs[last:]), NOTHING
        return loops.repeat(self.stop, lambda loop: going(loop[0]) & (loop[1] == 0), step, carry)

    def _scan(self, equation: Any, inputs: list[Any]) -> tuple[Sequence[Any], Any]:
        params = equation.params
        fixed, first, xs = _jaxprs.scan_arguments(equation, inputs)

        def step(carry: list[Any], x: list[Any]) -> tuple:
            found, missed = self.run(params["jaxpr"], [*fixed, *carry, *x])
            return found[: len(first)], (found[len(first) :], missed)

        found: Any = lax.scan(step, first, xs, params["length"], params["reverse"])
        last, (ys, missed) = found
        return [*last, *ys], missed.max(initial=0)


def _blank(equation: Any) -> list[Any]:
    return [jnp.zeros(v.aval.shape, v.aval.dtype) for v in equation.outvars]


def _is_long(task: Task, inputs: Inputs) -> Any:
    """Whether a single solve would take powers of its period. None if that is not the question."""
    if not isinstance(task.root.job, Evolve) or inputs.lanes != 1:
        return None
    lanes = task.root.lanes(inputs, Mode())
    if not lanes.plan.may_go_straight:
        return None
    return (lanes.read("ts")[-1] > lanes.plan.break_even * lanes.period).any()


def in_parts(program: Any) -> Callable[..., list[Any]]:
    """The program as a function that binds each solve by itself, and compiles what lies between.

    Under a `grad` or `vmap` with no `jit`, the solves then see numbers, as in a direct call.
    """
    jaxpr = _jaxprs.body(program)
    parts: list[tuple] = []
    needed = set(_jaxprs.variables(jaxpr.outvars))
    for alone, group in itertools.groupby(reversed(jaxpr.eqns), lambda e: e.primitive is task_p):
        equations = list(group)[::-1]
        made = dict.fromkeys(v for e in equations for v in e.outvars)
        read = dict.fromkeys(v for e in equations for v in _jaxprs.variables(e.invars))
        ends = [v for v in read if v not in made], [v for v in made if v in needed]
        part = Jaxpr([], *ends, equations, jaxpr.effects, jaxpr.debug_info.with_unknown_names())
        run = functools.partial(eval_jaxpr, part, [])
        parts.insert(0, (run if alone else jax.jit(run), *ends))
        needed.update(read)

    def function(*inputs: Any) -> list[Any]:
        names = [*jaxpr.constvars, *jaxpr.invars]
        values = dict(zip(names, [*program.consts, *inputs], strict=True))
        for run, read, made in parts:
            values.update(zip(made, run(*(values[v] for v in read)), strict=True))
        return [values[v] if _jaxprs.variables([v]) else jnp.asarray(v.val) for v in jaxpr.outvars]

    return function
