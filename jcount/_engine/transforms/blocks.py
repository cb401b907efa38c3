"""Running many lanes in blocks, each of lanes that cost alike, since all wait for the slowest.

A block fits a CPU's cache, or is large enough to keep an accelerator busy.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._jax.tuning.compiler import tuned
from ..._jax.tuning.gathers import with_flat_gathers
from ..._jax.tuning.scalars import in_scalars
from ..._jax.version import is_tuned
from ..cpu.operations import block_width
from ..jobs.job import Job
from ..lanes import Mode
from ..report import Report
from .derivatives import VJP, Inputs, Jacobian, Task

ACCELERATOR_FLOATS = 2**23  # in a block's steps: a pass should outlast the launch of a kernel
MOST_FLOATS = 2**27  # that it may hold to that end, propagators included: a gigabyte
THREADS = 2**15  # lanes in a block of scalars: about as many as an A100 runs at once
MOST_SCALARS = 16  # numbers in a state that is written out; compile time grows faster than they do


def width(task: Task, count: int, cpu: bool) -> int:
    """How many lanes run at once."""
    root, floats = task.root, task.root.floats * task.copies
    stepped = Job.floats(root.job, root.layout.rebuild([None] * root.size))
    wanted = min(ACCELERATOR_FLOATS // (stepped * task.copies), MOST_FLOATS // floats)
    filling = 0 if cpu else 2 ** wanted.bit_length() // 2
    filling = THREADS if filling and _suits_scalars(task) else filling
    return min(count, max(block_width(floats, stepped), filling))


def _suits_scalars(task: Task) -> bool:
    """Whether it is a small model's solve or first derivative, by jcount's own direct methods."""
    root, effort = task.root, task.root.job.effort
    small = root.numbers <= MOST_SCALARS
    first = getattr(task, "inner", task) is root and not isinstance(task, VJP)
    return is_tuned() and small and first and effort.solver is None and effort.method != "krylov"


def execute(
    task: Task, inputs: Inputs, cpu: bool, stop: Array | None
) -> tuple[list[Array], Report]:
    """Run all lanes of a task."""
    if isinstance(task, Jacobian) and inputs.lanes and not cpu:
        return task.run_apart(inputs, lambda task, inputs: execute(task, inputs, cpu, stop))
    # A diffrax solver's Newton iteration would couple the lanes of a block.
    apart = task.root.job.effort.solver is not None
    count, together = inputs.lanes, width(task, inputs.lanes, cpu)
    size, batch = (1, None if cpu else together) if apart else (together, None)
    chosen = [i for i, mapped in enumerate(inputs.mapped) if mapped]

    flag = [] if stop is None else [stop]

    def block(arrays: list[Array]) -> tuple[list[Array], Report]:
        mode = Mode(stop=arrays[-1] if flag else None, accelerator=not cpu)
        return task.run(Inputs(arrays[: len(inputs.leaves)], inputs.mapped, size), mode)

    def part(values: list[Array]) -> tuple[list[Array], Report]:
        arrays = inputs.holding(chosen, values).leaves + flag
        if cpu:
            return tuned(block, arrays, count)
        if _suits_scalars(task):
            return jax.vmap(lane, axis_size=size)(values)
        return block(arrays) if apart else with_flat_gathers(block, arrays)

    def lane(values: list[Array]) -> tuple[list[Array], Report]:
        alone = inputs.holding(chosen, [x[None] for x in values])._replace(lanes=1)
        found = in_scalars(lambda: task.run(alone, Mode(accelerator=True, scalars=True)))
        return jax.tree.map(lambda x: x[0], found)

    def guess(leaves: list[Array]) -> Array | None:
        return task.root.job.cost(task.root.lanes(inputs._replace(leaves=leaves), Mode()))

    if count == 0:
        nothing = jnp.zeros(0, task.root.job.effort.dtype)
        return [nothing.reshape(0, *shape) for shape in task.shapes], Report.blank(nothing)
    if count == size:
        return part([inputs.leaves[i] for i in chosen])
    at_once = batch or size
    cost = None
    if at_once not in (1, count):
        cost = tuned(guess, inputs.leaves, count) if cpu else guess(inputs.leaves)
    order = jnp.arange(count) if cost is None else jnp.argsort(cost)
    padded = jnp.pad(order, (0, -count % at_once), mode="edge").reshape(-1, size)
    blocks = [inputs.leaves[i][padded] for i in chosen]
    found = lax.map(part, blocks, batch_size=batch)
    place = jnp.zeros_like(order).at[order].set(jnp.arange(count), unique_indices=True)
    return jax.tree.map(lambda x: x.reshape(padded.size, *x.shape[2:])[place], found)
