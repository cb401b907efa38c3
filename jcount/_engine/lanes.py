"""Many problems of one shape, side by side.

Inside the engine the lanes are the last axis of every array, where a processor's vector units want
them. Each lane takes its own steps, so its result does not depend on its neighbours.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._model.structure.scheme import Scheme
from .._model.terms.term import Stack
from .cpu.barrier import stored
from .options import Options
from .problem import Layout, Problem

CHECKPOINT_FLOATS = 30_000_000


class Mode(NamedTuple):
    """How the running job is being differentiated."""

    axes: tuple[str, ...] = ()  # of the Jacobians around it
    reverse: tuple[int, ...] = ()  # the leaves that a reverse pass differentiates


@dataclasses.dataclass(frozen=True)
class Lanes:
    """`count` problems. A leaf that is `mapped` has a leading lane axis; the others are shared."""

    options: Options
    counter: int | None
    tables: Any
    layout: Layout
    leaves: Sequence[Any]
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
    def zero(self) -> Array:
        return jnp.zeros(self.count, self.options.dtype)

    def untilted(self) -> "Lanes":
        """The same lanes at s = 0."""
        layout = self.layout._replace(hidden=("tilt", "factorial", "beat", "gauge"))
        return dataclasses.replace(self, layout=layout)

    def each(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(problem, *arguments)` in every lane."""
        return jax.vmap(
            lambda leaves, *rest: function(self.layout.rebuild(leaves), *rest),
            in_axes=([0 if mapped else None for mapped in self.mapped], *[-1] * len(arguments)),
            out_axes=-1,
            axis_size=self.count,
        )(list(self.leaves), *arguments)

    def read(self, field: str) -> Any:
        """A field of the problem."""
        return self.each(lambda problem: getattr(problem, field))

    def evaluate(self, stack: Stack, ts: Array) -> Array:
        """[time, channel, lane] from the times [time, lane]."""

        def at(t: Array) -> list[Array]:
            return self.each(lambda p, t: [part(t, p.model.scope) for part in stack.parts], t)

        parts = [values.reshape(len(ts), -1, self.count) for values in jax.vmap(at)(stored(ts))]
        return stored(jnp.concatenate(stored(parts), axis=1))

    def loop(self, going: Callable[[Any], Array], step: Callable[[Any], Any], carry: Any) -> Any:
        """Repeat `step` while any lane is `going`. It must leave the others as they are."""
        if not self.mode.reverse:
            return lax.while_loop(lambda c: going(c).any(), step, carry)
        size = sum(leaf.size for leaf in jax.tree.leaves(carry)) * np.size(self.problem.ts)
        checkpoints = int(np.clip(CHECKPOINT_FLOATS // size, 8, 128))
        return eqxi.while_loop(
            lambda c: going(c).any(), step, carry, kind="checkpointed", checkpoints=checkpoints
        )

    def watch(
        self,
        function: Callable[["Lanes", Any], tuple[Any, Any]],
        measure: Callable[[list[Any]], Array],
        state: Any = None,
        shadow: Any = None,
    ) -> tuple[Any, Any, Array]:
        """`function(lanes, state)` gives a result and evidence. Return the result, its shadow,
        and the measure of the evidence.

        A reverse pass has no tangents to control, so it carries a shadow: the tangent in one
        random direction of the parameters.
        """
        if not self.mode.reverse:
            result, evidence = function(self, state)
            return result, None, self.judge(measure, evidence)

        def moved(chosen: list[Array], state: Any) -> Any:
            found = dict(zip(self.mode.reverse, chosen, strict=True))
            leaves = [found.get(i, leaf) for i, leaf in enumerate(self.leaves)]
            return function(dataclasses.replace(self, leaves=leaves), state)

        chosen = [self.leaves[i] for i in self.mode.reverse]
        random = np.random.default_rng(0)
        sizes = [jnp.maximum(abs(lax.stop_gradient(x)), 1) for x in chosen]
        probe = [size * random.normal(size=size.shape[1:]).astype(size.dtype) for size in sizes]
        (result, evidence), tangents = jax.jvp(moved, (chosen, state), (probe, shadow))
        shadow, trace = lax.stop_gradient(tangents)
        return result, shadow, self.judge(measure, evidence, trace)

    def judge(
        self, measure: Callable[[list[Any]], Array], evidence: Any, shadow: Any = None
    ) -> Array:
        """`measure([evidence, its derivatives …])`, the worst over all directions.

        This is what puts derivatives under error control: a decision taken by it sees them.
        `measure` may be traced later, so it must read no array but the evidence.
        """
        if self.mode.reverse:
            return measure(lax.stop_gradient([evidence] + [shadow] * (shadow is not None)))
        verdict = lax.stop_gradient(_layered(measure, [evidence]))
        return lax.pmax(verdict, self.mode.axes) if self.mode.axes else verdict


def _layered(measure: Callable[[list[Any]], Array], layers: list[Any]) -> Array:
    """Each level of differentiation appends the tangents of the layers so far."""

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        verdict = _layered(measure, primals[0] + tangents[0])
        return verdict, jnp.zeros_like(verdict)

    measured = jax.custom_jvp(lambda layers: measure(layers))
    measured.defjvp(rule)
    return measured(layers)


def select(condition: Array, new: Any, old: Any) -> Any:
    """`new` in the lanes where `condition` holds, and `old` in the others."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)
