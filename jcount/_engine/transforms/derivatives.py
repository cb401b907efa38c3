"""A job on flat lists of arrays, and its derivatives as tasks of the same kind."""

import dataclasses
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax.context import Layout
from ..equation.breakpoints import golden_parts
from ..jobs.job import Job
from ..lanes import Lanes, Mode
from ..report import Report, Status, Want

# Relative and least: above the rounding of a time, and below the tolerance.
NUDGE = {"float64": (2.0**-36, 1e-100), "float32": (2.0**-17, 1e-25)}
FEW_ALONE = 400  # numbers in the Jacobian of one solve's state, up to which it is about as cheap
VJP_COPIES = 16  # about what a backward pass holds, in checkpoints and residuals

Shape = tuple[int, ...]


class Inputs(NamedTuple):
    """The arrays of some `lanes`. Those that are `mapped` have a leading lane axis."""

    leaves: list[Any]
    mapped: tuple[bool, ...]
    lanes: int

    def shape(self, i: int) -> Shape:
        """Of leaf `i` in one lane."""
        return self.leaves[i].shape[self.mapped[i] :]

    def spread(self, chosen: Sequence[int]) -> "Inputs":
        """With a copy of the `chosen` leaves in every lane."""
        copies = [jnp.broadcast_to(self.leaves[i], (self.lanes, *self.shape(i))) for i in chosen]
        mapped = tuple(m or i in chosen for i, m in enumerate(self.mapped))
        return self.holding(chosen, copies)._replace(mapped=mapped)

    def holding(self, chosen: Sequence[int], values: Sequence[Any]) -> "Inputs":
        found = dict(zip(chosen, values, strict=True))
        return self._replace(leaves=[found.get(i, leaf) for i, leaf in enumerate(self.leaves)])

    def extended(self, extra: list[Any]) -> "Inputs":
        return Inputs(self.leaves + extra, self.mapped + (True,) * len(extra), self.lanes)

    def split(self, extra: int) -> tuple["Inputs", list[Any]]:
        """Without the last `extra` leaves, and those."""
        return Inputs(self.leaves[:-extra], self.mapped[:-extra], self.lanes), self.leaves[-extra:]


class Task(ABC):
    """Gives real arrays of the `shapes`, with a leading lane axis, and a report."""

    root: Any  # the `Value` inside all derivatives
    shapes: Any
    copies: Any  # about how many times the job's own memory it takes

    @abstractmethod
    def run(self, inputs: Inputs, mode: Mode) -> tuple[list[Array], Report]: ...

    @abstractmethod
    def without(self, routes: Want) -> "Task": ...


@dataclass(frozen=True)
class Value(Task):
    """The job itself. A lane that fails is NaN, in its derivatives too."""

    job: Job
    layout: Layout
    results: tuple[Shape, ...]
    floats: int
    switches: bool
    opaque: bool  # a function's jumps may not all be found

    def __repr__(self) -> str:
        """The same in every process, since a sweep's store is identified by it."""
        model = self.layout.rebuild([None] * self.size).model
        return re.sub(r" at 0x[0-9a-f]+", "", repr((self.job, model.scheme, self.layout)))

    @property
    def size(self) -> int:
        return self.layout.tree.num_leaves - len(self.layout.others)

    @property
    def numbers(self) -> int:
        """In the state of one lane."""
        states = self.layout.rebuild([None] * self.size).model.scheme.states
        return len(states) * (self.job.order + 1)

    root = property(lambda self: self)
    shapes = property(lambda self: self.results)
    copies = property(lambda self: 1)

    def without(self, routes: Want) -> Task:
        effort = self.job.effort.without(routes)
        return dataclasses.replace(self, job=dataclasses.replace(self.job, effort=effort))

    def lanes(self, inputs: Inputs, mode: Mode) -> Lanes:
        leaves, mapped = inputs.leaves[: self.size], inputs.mapped[: self.size]
        job, layout, problem = self.job, self.layout, self.layout.rebuild(leaves)
        tables = problem.tables or job.tables(problem.model.scheme)
        return Lanes(job.effort, job.counter, tables, layout, leaves, mapped, inputs.lanes, mode)

    def run(self, inputs: Inputs, mode: Mode) -> tuple[list[Array], Report]:
        values, report = self.job.run(self.lanes(inputs, mode))
        for value in values:
            finite = jnp.isfinite(value).all(tuple(range(value.ndim - 1)))
            report = report.fail(~finite, Status.OVERFLOW)
        poison = jnp.where(report.ok, 1, np.nan).astype(self.job.effort.dtype)
        return [jnp.moveaxis(value * poison, -1, 0) for value in values], report


@dataclass(frozen=True)
class Derivative(Task):
    """A derivative of `inner` in its leaves `active`, whose shapes in one lane are `sizes`."""

    inner: Task
    active: tuple[int, ...]
    sizes: tuple[Shape, ...]

    root = property(lambda self: self.inner.root)
    copies = property(lambda self: 3 * self.inner.copies)

    def without(self, routes: Want) -> Task:
        return dataclasses.replace(self, inner=self.inner.without(routes))

    @property
    def directions(self) -> int:
        return sum(map(math.prod, self.sizes))

    @property
    def is_small(self) -> bool:
        """Whether in a single lane the Jacobian serves better than a backward pass, which takes
        twice as long to compile. In many lanes that soon makes up for it."""
        return self.directions * self.root.numbers <= FEW_ALONE

    def function(self, inputs: Inputs, mode: Mode) -> tuple[Callable[..., Any], list[Array]]:
        """`inner` as a function of the active leaves, and the point at which to take its slope.

        Two switches at one time leave no segment between them, in which their derivatives could
        be told apart. The point is therefore moved a little, in an uneven direction.
        """
        point, mode = [inputs.leaves[i] for i in self.active], mode._replace(differentiated=True)
        if self.root.switches:
            relative, least = NUDGE[self.root.job.effort.dtype]
            nudges = self.unflatten(golden_parts(self.directions))
            pairs = zip(point, nudges, strict=True)
            moves = [(part * (relative * x + least)).astype(x.dtype) for x, part in pairs]
            point = [x + jax.lax.stop_gradient(move) for x, move in zip(point, moves, strict=True)]
        return lambda *xs: self.inner.run(inputs.holding(self.active, xs), mode), point

    def unflatten(self, flat: Any) -> list[Any]:
        ends = np.cumsum([0, *map(math.prod, self.sizes)])
        return [flat[ends[i] : ends[i + 1]].reshape(size) for i, size in enumerate(self.sizes)]

    def contract(self, jacobian: Array, tangents: Sequence[Array], count: int) -> Array:
        """J @ tangent in each lane."""
        sized = zip(tangents, self.sizes, strict=True)
        rows = [jnp.broadcast_to(t, (count, *size)).reshape(count, -1) for t, size in sized]
        flat = jnp.concatenate(rows, axis=1)
        return (jacobian * flat.reshape(count, *[1] * (jacobian.ndim - 2), -1)).sum(-1)


@dataclass(frozen=True)
class Jacobian(Derivative):
    """The values, and then their Jacobians, integrated together under one error control."""

    copies = property(lambda self: (1 + self.directions) * self.inner.copies)

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return (*self.inner.shapes, *((*shape, self.directions) for shape in self.inner.shapes))

    def run(self, inputs: Inputs, mode: Mode) -> tuple[list[Array], Report]:
        axis = f"direction {len(mode.axes)}"
        function, point = self.function(inputs, mode._replace(axes=(*mode.axes, axis)))

        def along(direction: Array) -> Any:
            parts = zip(self.unflatten(direction), point, strict=True)
            tangents = [jnp.broadcast_to(part, x.shape) for part, x in parts]
            return jax.jvp(function, point, tangents, has_aux=True)

        basis = jnp.eye(self.directions, dtype=self.root.job.effort.dtype)
        found = jax.vmap(along, out_axes=(None, -1, None), axis_name=axis)(basis)
        return self._joined(inputs, *found)

    def run_apart(self, inputs: Inputs, execute: Callable[..., Any]) -> tuple[list[Array], Report]:
        """As `run`, by `execute(task, inputs)` with a lane for each direction, which takes its own
        steps. All arrays of a step then have one shape, and an accelerator joins their kernels."""
        count, pairs = self.directions, zip(inputs.leaves, inputs.mapped, strict=True)
        leaves = [jnp.repeat(x, count, 0) if mapped else x for x, mapped in pairs]
        basis = jnp.tile(jnp.eye(count, dtype=self.root.job.effort.dtype), (inputs.lanes, 1))
        apart = Inputs(leaves, inputs.mapped, len(basis)).extended(jax.vmap(self.unflatten)(basis))
        found = execute(JVP(self.inner, self.active, self.sizes, with_values=True), apart)
        arrays, report = jax.tree.map(lambda x: x.reshape(-1, count, *x.shape[1:]), found)
        # One failure fails all directions.
        worst, half = (jnp.arange(inputs.lanes), jnp.argmin(report.ok, 1)), len(arrays) // 2
        values, report = jax.tree.map(lambda x: x[worst], (arrays[:half], report))
        slopes = [jnp.moveaxis(jnp.where(report.ok, x.T, np.nan).T, 1, -1) for x in arrays[half:]]
        return self._joined(inputs, values, slopes, report)

    def _joined(
        self, inputs: Inputs, values: list[Array], slopes: list[Array], report: Report
    ) -> tuple[list[Array], Report]:
        """The results, with the values moved back from where `function` took their slope."""
        if self.root.switches:
            point = self.function(inputs, Mode())[1]
            back = [inputs.leaves[i] - x for i, x in zip(self.active, point, strict=True)]
            back, pairs = jax.lax.stop_gradient(back), zip(values, slopes, strict=True)
            values = [value + self.contract(slope, back, inputs.lanes) for value, slope in pairs]
        return [*values, *slopes], report


@dataclass(frozen=True)
class JVP(Derivative):
    """J @ tangent, perhaps after the values. The tangents follow the other leaves."""

    with_values: bool = False

    shapes = property(lambda self: self.inner.shapes * (1 + self.with_values))

    def run(self, inputs: Inputs, mode: Mode) -> tuple[list[Array], Report]:
        inputs, tangents = inputs.split(len(self.active))
        function, point = self.function(inputs.spread(self.active), mode)
        values, slopes, report = jax.jvp(function, point, tangents, has_aux=True)
        return values * self.with_values + slopes, report


@dataclass(frozen=True)
class VJP(Derivative):
    """cotangent @ J, in one backward pass over checkpoints. The cotangents follow the leaves."""

    shapes = property(lambda self: self.sizes)
    copies = property(lambda self: VJP_COPIES * self.inner.copies)

    def run(self, inputs: Inputs, mode: Mode) -> tuple[list[Array], Report]:
        inputs, cotangents = inputs.split(len(self.inner.shapes))
        if inputs.lanes == 1 and self.is_small and self.root.job.effort.adjoint is None:
            return self._by_jacobian(inputs, cotangents, mode)
        mode = mode._replace(axes=(), reverse=self.active)
        function, point = self.function(inputs.spread(self.active), mode)
        _, transpose, report = jax.vjp(function, *point, has_aux=True)
        poison = jnp.where(report.ok, 1, np.nan).astype(point[0].dtype)
        found = [(x.T * poison).T for x in transpose(cotangents)]
        # The way back may be the first to turn stiff.
        if Want.IMPLICIT not in self.root.job.effort.routes:
            lost = [jnp.isnan(x).any(tuple(range(1, x.ndim))) for x in found]
            report = report.needs(jnp.stack(lost).any(0), Status.LEFT_OUT, Want.IMPLICIT)
        return found, report

    def _by_jacobian(
        self, inputs: Inputs, cotangents: list[Array], mode: Mode
    ) -> tuple[list[Array], Report]:
        found, report = Jacobian(self.inner, self.active, self.sizes).run(inputs, mode)
        pairs = zip(cotangents, found[len(cotangents) :], strict=True)
        flat = sum((c[..., None] * x).reshape(-1, self.directions).sum(0) for c, x in pairs)
        return [x[None] for x in self.unflatten(flat)], report
