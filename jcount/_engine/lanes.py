"""Many problems of one shape, side by side.

Inside the engine the lanes are the last axis of every array, where a processor's vector units want
them. Each lane takes its own steps, so its result does not depend on its neighbours.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import Numbers, Real
from .._jax.context import Layout
from .._jax.tuning.barrier import stored
from .._model.structure.scheme import Scheme
from .._model.terms.term import Stack
from . import loops
from .dispatch import Plan
from .effort import Effort
from .problem import Problem

CHECKPOINT_FLOATS = 30_000_000  # what a backward pass may hold: 240 MB

T = TypeVar("T")
E = TypeVar("E")  # an error, as a pytree
Norm = Callable[[list[E]], Array]


class Mode(NamedTuple):
    """How the running job is being differentiated, and where it runs."""

    axes: tuple[str, ...] = ()  # of the Jacobians around it
    reverse: tuple[int, ...] = ()  # the leaves that a backward pass differentiates
    stop: Array | None = None  # the flag of an `interrupt.Stop`
    accelerator: bool = False  # its host waits at every conditional
    scalars: bool = False  # the program will be written out by `scalars.py`
    differentiated: bool = False  # in any way


@dataclasses.dataclass(frozen=True)
class Lanes:
    """`count` problems. A leaf that is `mapped` has a leading lane axis; the others are shared."""

    effort: Effort
    counter: int | None
    tables: Any
    layout: Layout
    leaves: Sequence[Array]
    mapped: tuple[bool, ...]
    count: int
    mode: Mode

    @property
    def problem(self) -> Problem:
        """For its structure, and for what all lanes share."""
        return self.layout.rebuild(self.leaves)

    @property
    def scheme(self) -> Scheme:
        return self.problem.model.scheme

    @property
    def plan(self) -> Plan:
        return Plan(self.effort, self.scheme, self._stops)

    @property
    def period(self) -> Array:
        """The declared one. A negative frequency has a period like any other."""
        return abs(self.each(lambda p, t: p.model.scheme.period(t, p.model.scope), self.zero))

    def _stops(self) -> Real:
        """Each stop costs a step, and a period about one for each radian and each stay."""
        if np.size(self.problem.ts) == 1 or self.scheme.period is None:
            return 0
        fastest = self.tables.fastest(self.evaluate(self.scheme.network.rates, self.zero[None])[0])
        steps = 2 * np.pi + jnp.where(fastest > 0, fastest * self.period, 0)
        return lax.stop_gradient((np.size(self.problem.ts) - 1) / steps)

    @property
    def zero(self) -> Array:
        return jnp.zeros(self.count, self.effort.dtype)

    def bounded(self, name: Literal["rtol", "atol", "max_steps"], value: float) -> Array:
        """The `value` of a setting, unless a further attempt has lowered it."""
        if self.problem.tighter is None:
            assert value < np.inf, "A recipe has dropped the problem's `tighter`."
            return self.zero + value
        bound = self.read("tighter")[["rtol", "atol", "max_steps"].index(name)]
        return jnp.minimum(lax.stop_gradient(bound), value)

    def untilted(self) -> "Lanes":
        """The same lanes at s = 0."""
        layout = self.layout._replace(hidden=("tilt", "scale", "gauge"))
        return dataclasses.replace(self, layout=layout)

    def each(self, function: Callable[..., T], *arguments: Array) -> T:
        """`function(problem, *arguments)` in every lane."""
        return jax.vmap(
            lambda leaves, *rest: function(self.layout.rebuild(leaves), *rest),
            in_axes=([0 if mapped else None for mapped in self.mapped], *[-1] * len(arguments)),
            out_axes=-1,
            axis_size=self.count,
        )(list(self.leaves), *arguments)

    def read(self, field: str) -> Array:
        """A field of the problem."""
        return self.each(lambda problem: getattr(problem, field))

    def evaluate(self, stack: Stack, ts: Array) -> Array:
        """[time, channel, lane] from the times [time, lane]."""

        def at(t: Array) -> list[Array]:
            return self.each(lambda p, t: [part(t, p.model.scope) for part in stack.parts], t)

        parts = [values.reshape(len(ts), -1, self.count) for values in jax.vmap(at)(stored(ts))]
        return stored(jnp.concatenate(stored(parts), axis=1))

    def with_tangents(self, tree: T) -> T:
        """`tree`, whose derivatives in a Jacobian are arrays of zeros. JAX would else transform
        each loop that carries it once to learn that it has any, and then again."""
        if not self.mode.axes:
            return tree
        floats = [x.sum() for x in self.leaves if isinstance(x, Array) and x.dtype.kind == "f"]
        zero = jnp.where(False, sum(floats), self.zero[0])
        return jax.tree.map(lambda x: x + zero, tree)

    def repeat(self, going: loops.Going[T], step: Callable[[T], T], carry: T) -> T:
        """As `loop`, for what no backward pass goes through."""
        return loops.repeat(self.mode.stop, going, step, carry)

    def loop(self, going: loops.Going[T], step: Callable[[T], T], carry: T) -> T:
        """Repeat `step` while any lane is `going`. It must leave the others as they are."""
        return self.judged_loop(going, lambda carry, _: (step(carry), None), carry)

    def judged_loop(self, going: loops.Going[T], step: loops.Body[T], carry: T) -> T:
        """As `loop`, for a step that takes a decision by its error."""
        if not self.mode.reverse:
            return self.repeat(going, lambda c: step(c, None)[0], carry)
        size = sum(map(np.size, jax.tree.leaves(carry)))
        held = self.effort.checkpoints or CHECKPOINT_FLOATS // size
        return loops.checkpointed(self.mode.stop, going, step, carry, held)

    def judge(self, norm: Norm[E], error: E, tangent: E | None = None) -> Array:
        """`norm([error, its derivatives …])`, which puts derivatives under error control.

        A step with the error e is accepted if norm([e]) ≤ 1. Plain differentiation would keep that
        decision, although ∂e/∂θ may be large where e is 0. Here the same call gives

            norm([e])                              in a solve,
            maxᵢ norm([e, ∂ᵢe])                    in its Jacobian,
            maxᵢⱼ norm([e, ∂ᵢe, ∂ⱼe, ∂ᵢ∂ⱼe])       in its Hessian,
            norm([e, tangent])                     in a backward pass.

        `norm` may be traced later, so it must read no array but its argument.
        """
        if self.mode.reverse:
            return norm(lax.stop_gradient([error] if tangent is None else [error, tangent]))
        ratio = lax.stop_gradient(_with_derivatives(norm, [error]))
        return lax.pmax(ratio, self.mode.axes) if self.mode.axes else ratio

    def run_and_judge(
        self,
        function: Callable[..., tuple[T, E]],
        norm: Norm[E],
        state: object = None,
        tangent: object = None,
    ) -> tuple[T, T | None, Array]:
        """`function(lanes, state)` gives a result and its error. Return it, its tangent and ratio.

        Only a backward pass has a `tangent`. It has no derivatives of its own to control, so it
        carries that of the state in one random direction of the parameters.
        """
        if not self.mode.reverse:
            result, error = function(self, state)
            return result, None, self.judge(norm, error)

        def moved(chosen: list[Array], state: object) -> tuple[T, E]:
            found = dict(zip(self.mode.reverse, chosen, strict=True))
            leaves = [found.get(i, leaf) for i, leaf in enumerate(self.leaves)]
            return function(dataclasses.replace(self, leaves=leaves), state)

        chosen = [self.leaves[i] for i in self.mode.reverse]
        random = np.random.default_rng(0)
        sizes = [jnp.maximum(abs(lax.stop_gradient(x)), 1) for x in chosen]
        direction = [size * random.normal(size=size.shape[1:]).astype(size.dtype) for size in sizes]
        (result, error), tangents = jax.jvp(moved, (chosen, state), (direction, tangent))
        slope, error_tangent = lax.stop_gradient(tangents)
        return result, slope, self.judge(norm, error, error_tangent)


def _with_derivatives(norm: Norm[E], errors: list[E]) -> Array:
    """`norm(errors)`, where each level of differentiation appends the tangents of the list."""

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        ratio = _with_derivatives(norm, primals[0] + tangents[0])
        return ratio, jnp.zeros_like(ratio)

    function = jax.custom_jvp(lambda errors: norm(errors))
    function.defjvp(rule)
    return function(errors)


def select(condition: Array, new: T, old: T) -> T:
    """`new` in the lanes where `condition` holds, and `old` in the others."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def at_index(tree: T, index: "Numbers | int | slice | None") -> T:
    """One of several instants or states."""
    return jax.tree.map(lambda x: x[index], tree)
