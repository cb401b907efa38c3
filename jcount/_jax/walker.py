"""Running a traced program again, with some of its equations done in another way."""

import functools
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import eval_jaxpr
from jax.extend.core import Jaxpr, Primitive

from . import jaxprs
from .jaxprs import Equation, Program

S = TypeVar("S")
Step = tuple[Sequence[Array], S]  # the results of an equation or a program, and the new state


class Walker(ABC, Generic[S]):
    """Carries a state through the equations that it `selects`, inside calls, loops and branches."""

    @abstractmethod
    def selects(self, equation: Equation) -> bool: ...

    @abstractmethod
    def apply(self, equation: Equation, inputs: list[Array], state: S) -> Step[S]:
        """In place of an equation that it selects."""

    def holds(self, program: Program) -> bool:
        return any(map(self.selects, jaxprs.all_equations(program)))

    def run(self, program: Program, inputs: Sequence[Array], state: S) -> Step[S]:
        def rule(equation: Equation, arguments: list[Array]) -> Sequence[Array]:
            nonlocal state
            found, state = self.visit(equation, arguments, state)
            return found

        return jaxprs.interpret(program, [*jaxprs.constants_of(program), *inputs], rule), state

    def visit(self, equation: Equation, inputs: list[Array], state: S) -> Step[S]:
        if self.selects(equation):
            return self.apply(equation, inputs, state)
        if any(map(self.holds, jaxprs.inner_programs(equation))):
            return self.enter(equation, inputs, state)
        # Only these two kinds of call can be bound again. No custom derivative will be taken.
        if equation.primitive.name not in ("jit", "remat2") and (inner := jaxprs.called(equation)):
            return self.run(inner, inputs, state)
        return jaxprs.bind(equation, inputs), state

    def enter(self, equation: Equation, inputs: list[Array], state: S) -> Step[S]:
        """In place of an equation that holds one that it selects."""
        if (inner := jaxprs.called(equation)) is not None:
            return self.run(inner, inputs, state)
        if equation.primitive is lax.while_p:
            return self._while(equation, inputs, state)
        if equation.primitive is lax.scan_p:
            return self._scan(equation, inputs, state)
        if equation.primitive is lax.cond_p:
            branches = [functools.partial(self.run, x) for x in equation.params["branches"]]
            return lax.switch(inputs[0], branches, inputs[1:], state)
        return jaxprs.bind(equation, inputs), state

    def repeat(
        self, going: Callable[[Step[S]], Array], step: Callable[[Step[S]], Step[S]], first: Step[S]
    ) -> Step[S]:
        return lax.while_loop(lambda carry: going(carry).any(), step, first)

    def _while(self, equation: Equation, inputs: list[Array], state: S) -> Step[S]:
        test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
        first = equation.params["cond_nconsts"]
        last = first + equation.params["body_nconsts"]

        def going(carry: Step[S]) -> Array:  # under `vmap` there is one answer for each element
            return jnp.asarray(self.run(test, [*inputs[:first], *carry[0]], carry[1])[0][0])

        def step(carry: Step[S]) -> Step[S]:
            new, state = self.run(body, [*inputs[first:last], *carry[0]], carry[1])
            if test.out_avals[0].ndim:
                active, pairs = going(carry), zip(new, carry[0], strict=True)
                new = [jnp.where(active.T, jnp.asarray(x).T, old.T).T for x, old in pairs]
            return new, state

        return self.repeat(going, step, (list(inputs[last:]), state))

    def _scan(self, equation: Equation, inputs: list[Array], state: S) -> Step[S]:
        params = equation.params
        fixed, first, xs = jaxprs.scan_arguments(equation, inputs)

        def step(carry: Step[S], x: list[Array]) -> tuple[Step[S], Sequence[Array]]:
            found, state = self.run(params["jaxpr"], [*fixed, *carry[0], *x], carry[1])
            return (found[: len(first)], state), found[len(first) :]

        start: Step[S] = first, state
        (last, state), ys = lax.scan(step, start, xs, params["length"], params["reverse"])
        return [*last, *ys], state


def blank(equation: Equation) -> list[Array]:
    """Zeros in place of its results."""
    return [jnp.zeros(x.shape, x.dtype) for x in jaxprs.result_types(equation)]


def largest_array(program: Program) -> int:
    """The most numbers that one equation gives in one array."""
    results = (x for e in jaxprs.all_equations(program) for x in jaxprs.result_types(e))
    return max((math.prod(x.shape) for x in results), default=1)


def is_constant(program: Program) -> bool:
    """Whether its results are plain numbers."""
    return not jaxprs.variables(jaxprs.body(program).outvars)


def in_parts(program: Program, primitive: Primitive) -> Callable[..., list[Array]]:
    """The program as a function that binds each use of `primitive` by itself, and compiles what
    lies between. Under a `grad` or `vmap` with no `jit`, those uses then see numbers."""
    jaxpr = jaxprs.body(program)
    parts: list[tuple] = []
    needed = set(jaxprs.variables(jaxpr.outvars))
    for alone, group in itertools.groupby(reversed(jaxpr.eqns), lambda e: e.primitive is primitive):
        equations = list(group)[::-1]
        made = dict.fromkeys(v for e in equations for v in e.outvars)
        read = dict.fromkeys(v for e in equations for v in jaxprs.variables(e.invars))
        ends = [v for v in read if v not in made], [v for v in made if v in needed]
        part = Jaxpr([], *ends, equations, jaxpr.effects, jaxpr.debug_info.with_unknown_names())
        run = functools.partial(eval_jaxpr, part, [])
        parts.insert(0, (run if alone else jax.jit(run), *ends))
        needed.update(read)

    def function(*inputs: Array) -> list[Array]:
        names = [*jaxpr.constvars, *jaxpr.invars]
        values = dict(zip(names, [*jaxprs.constants_of(program), *inputs], strict=True))
        for run, read, made in parts:
            values.update(zip(made, run(*(values[v] for v in read)), strict=True))
        return [values[v] if jaxprs.variables([v]) else jnp.asarray(v.val) for v in jaxpr.outvars]

    return function
