"""The engine as one JAX primitive, so that each transformation can be given its own meaning.

`vmap` adds lanes. A derivative is another task, whose error is controlled like the value's: a whole
Jacobian for a few parameters, and for many a linear map that transposes to a backward pass.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ... import _memory
from ..._jax.context import is_traced, take_apart
from ..._jax.jaxprs import Program, all_equations
from ..._jax.primitives import Shapes, Tangents, define
from ..._model.checks import require_declared_switches
from ..equation.search import form_of
from ..jobs.job import Job
from ..problem import Problem
from ..report import Report
from . import blocks
from .derivatives import JVP, VJP, Inputs, Jacobian, Task, Value

FEW = 16  # up to this many parameters a Jacobian is cheaper than a backward pass
FEW_AGAIN = 256  # the same for a second derivative, which has no backward pass
CONSTANT_TABLES = 20_000  # jumps and states, up to which the tables is compiled in
REPORT = len(Report._fields)


def run(job: Job, problem: Problem) -> tuple[list[Array], Report]:
    """The results of a job, under any of JAX's transformations."""
    scheme, dtype = problem.model.scheme, job.effort.dtype
    leaves, layout = take_apart(problem)
    leaves = [jnp.asarray(x, dtype if jnp.result_type(x).kind == "f" else None) for x in leaves]
    switches = scheme.timing > 0 and bool(jax.eval_shape(lambda: problem.model.switches(dtype)))
    form, shapes = form_of(problem.model, dtype), tuple(job.shapes(problem))
    task = Value(job, layout, shapes, job.floats(problem), switches or form.edges, form.opaque)
    values, report = _bind(task, Inputs(leaves, (False,) * len(leaves), 1))
    return [value[0] for value in values], Report(*(entry[0] for entry in report))


def with_tables(job: Job, problem: Problem) -> Problem:
    """`problem` with the index tables of a large model, which then enter `jit` as arguments."""
    scheme = problem.model.scheme
    if scheme.network.source.size + len(scheme.states) <= CONSTANT_TABLES:
        return problem
    _memory.require(job.floats(problem) * np.dtype(job.effort.dtype).itemsize)
    return problem._replace(tables=job.tables(scheme))


def solves_in(program: Program) -> list[tuple[Job, int]]:
    """The job of each solve in a traced program, and about how many numbers it holds."""
    found = [e.params for e in all_equations(program) if e.primitive is task_p]
    return [
        (x["task"].root.job, x["count"] * x["task"].root.floats * x["task"].copies) for x in found
    ]


def _bind(task: Task, inputs: Inputs) -> tuple[list[Array], list[Array]]:
    found = task_p.bind(*inputs.leaves, task=task, mapped=inputs.mapped, count=inputs.lanes)
    return found[:-REPORT], found[-REPORT:]


def _execute(
    *leaves: Array, task: Task, mapped: tuple, count: int, cpu: bool = False
) -> list[Array]:
    """A further leaf is the flag of a `Stop`, which only a CPU shares with the host."""
    stop = leaves[-1] if cpu and len(leaves) > len(mapped) else None
    inputs = Inputs(list(leaves[: len(mapped)]), mapped, count)
    values, report = blocks.execute(task, inputs, cpu, stop)
    return [*values, *report]


def _shapes(*leaves: object, task: Task, mapped: tuple, count: int) -> Shapes:
    dtype = np.dtype(task.root.job.effort.dtype)
    at_once = blocks.width(task, count, jax.default_backend() == "cpu")
    results = 2 * count * sum(map(math.prod, task.shapes))
    _memory.require((at_once * task.root.floats * task.copies + results) * dtype.itemsize)
    reals = "when", "rounding", "blocked"
    report = [dtype if field in reals else np.dtype("int32") for field in Report._fields]
    return [((count, *shape), dtype) for shape in task.shapes] + [((count,), t) for t in report]


def _batch(
    leaves: Sequence[Array], axes: Sequence[int | None], *, task: Task, mapped: tuple, count: int
) -> tuple[list[Array], list[int]]:
    size = next(x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None)
    merged = []
    for x, axis, has_lanes in zip(leaves, axes, mapped, strict=True):
        if axis is not None or has_lanes:
            x = x[None] if axis is None else jnp.moveaxis(x, axis, 0)
            x = x if has_lanes else x[:, None]
            x = jnp.broadcast_to(x, (size, count, *x.shape[2:])).reshape(size * count, *x.shape[2:])
        merged.append(x)
    mapped = tuple(m or axis is not None for m, axis in zip(mapped, axes, strict=True))
    found = task_p.bind(*merged, task=task, mapped=mapped, count=size * count)
    return [x.reshape(size, count, *x.shape[1:]) for x in found], [0] * len(found)


def _jvp(
    leaves: Sequence[Array], tangents: Tangents, *, task: Task, mapped: tuple, count: int
) -> tuple[list[Array], Tangents]:
    inputs = Inputs(list(leaves), mapped, count)
    nonzero = {i: t for i, t in enumerate(tangents) if t is not None and np.size(t)}
    active = tuple(i for i, t in nonzero.items() if jnp.result_type(t).kind == "f")
    moving = [nonzero[i] for i in active]
    if isinstance(task, Value):
        flags = [i in active for i in range(task.size)]
        moved = task.layout.rebuild(flags)
        require_declared_switches(moved.model, task.opaque and True in (moved.ts, moved.start))
        active = () if task.job.is_constant(moved) else active
    jacobian = Jacobian(task, active, tuple(map(inputs.shape, active)))
    if active and _whole(jacobian, inputs):
        found, report = _bind(jacobian, inputs)
        values, jacobians = found[: len(task.shapes)], found[len(task.shapes) :]
        slopes = _contract(jacobian, count, jacobians, moving)
    else:
        values, report = _bind(task, inputs)
        slopes = [None] * len(values)
        if active:
            sized = zip(moving, jacobian.sizes, strict=True)
            moving = [jnp.broadcast_to(t, (count, *size)) for t, size in sized]
            slopes, _ = _bind(JVP(task, active, jacobian.sizes), inputs.extended(moving))
    return [*values, *report], [*slopes, *[None] * REPORT]


@functools.partial(jax.jit, static_argnums=(0, 1))  # one call, for a `grad` outside any `jit`
def _contract(
    task: Jacobian, count: int, jacobians: list[Array], moving: list[Array]
) -> list[Array]:
    return [task.contract(jacobian, moving, count) for jacobian in jacobians]


def _whole(jacobian: Jacobian, inputs: Inputs) -> bool:
    """Whether to integrate the whole Jacobian."""
    if not isinstance(jacobian.inner, Value):
        return jacobian.directions <= FEW_AGAIN
    if (adjoint := jacobian.root.job.effort.adjoint) is not None:
        return adjoint == "forward"
    # Only outside `jit` and `vmap` is it sure that there will be one lane.
    alone = inputs.lanes == 1 and not is_traced(inputs.leaves)
    return jacobian.directions <= FEW or (alone and jacobian.is_small)


def _transpose(
    cotangents: list[Array], *leaves: Array | None, task: Task, mapped: tuple, count: int
) -> Tangents:
    if not isinstance(task, JVP) or not isinstance(task.inner, Value):
        raise ValueError(
            f"With more than {FEW_AGAIN} parameters, take a second derivative forward over "
            "reverse, as jax.hessian and jax.jvp(jax.grad(f), …) do."
        )
    inputs, _ = Inputs(list(leaves), mapped, count).split(len(task.active))
    found, _ = _bind(
        VJP(task.inner, task.active, task.sizes), inputs.extended(cotangents[:-REPORT])
    )
    return [*[None] * len(inputs.leaves), *found]


_on_cpu = functools.partial(_execute, cpu=True)
task_p = define("jcount", _shapes, {None: _execute, "cpu": _on_cpu}, _batch, _jvp, _transpose)
