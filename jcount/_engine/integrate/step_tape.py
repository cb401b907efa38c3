"""Adaptive loops that a backward pass can repeat.

It computes the steps between its checkpoints again, in code that rounds differently. An error
estimate can be all rounding, so the steps would differ, and time would be lost or covered twice.
The loop therefore runs once to record its verdicts, and what is differentiated only reads them.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import eval_jaxpr

from ..cpu.barrier import stored
from ..lanes import CHECKPOINT_FLOATS, Lanes

TAPE = 2**17  # verdicts in one loop, unless `max_steps` is larger
SHORTEST_TAPE = 2**12

Step = Callable[[Any, Array | None], tuple[Any, Array]]


def rounded(lanes: Lanes, verdict: Array) -> Array:
    """A verdict as the tape holds it. A step must decide by this."""
    return (
        stored(verdict.astype("float32")).astype(verdict.dtype) if lanes.mode.reverse else verdict
    )


def adaptive_loop(
    lanes: Lanes, going: Callable[[Any], Array], step: Step, carry: Any
) -> tuple[Any, Any]:
    """As `Lanes.loop`, where `step(carry, None)` judges itself and also returns its verdict, and
    `step(carry, verdict)` obeys one. Gives the end of the run that judged, and of the one to
    differentiate. A lane that is still going has run out of tape."""
    if not lanes.mode.reverse:
        end = lanes.loop(going, lambda c: step(c, None)[0], carry)
        return end, end
    length = _tape_length(lanes)

    def record(loop: tuple) -> tuple:
        i, carry, tape = loop
        carry, verdict = step(carry, None)
        return i + 1, carry, lax.dynamic_update_index_in_dim(tape, verdict.astype(tape.dtype), i, 0)

    def first_run() -> tuple:
        start = 0, carry, jnp.zeros((length, lanes.count), jnp.float32)
        return lax.while_loop(lambda c: going(c[1]).any() & (c[0] < length), record, start)

    count, judged, tape = _without_derivatives(first_run)

    def obey(loop: tuple) -> tuple:
        i, carry = loop
        return i + 1, step(carry, tape[i].astype(lanes.zero.dtype))[0]

    return judged, lanes.loop(lambda c: c[0] < count, obey, (jnp.zeros_like(count), carry))[1]


def bursts(
    lanes: Lanes, loops: Sequence[tuple[Callable, Step]], carry: Any, verdict: Array | None
) -> tuple[Any, Any]:
    """A loop for each pair of `going` and `step`, inside an `adaptive_loop` that comes back to
    them. Nested checkpoints would multiply the work of a backward pass, so it takes one step."""
    if not lanes.mode.reverse:
        for going, step in loops:
            carry, _ = adaptive_loop(lanes, going, step, carry)
        return carry, None
    chosen: Any = len(loops) - 1
    for i, (going, _) in reversed(list(enumerate(loops[:-1]))):
        chosen = jnp.where(going(carry).any(), i, chosen)
    # Without the checkpoint, a branch that is not taken would still fill its residuals.
    steps = [jax.checkpoint(step, prevent_cse=False) for _, step in loops]
    return lax.switch(chosen, steps, carry, verdict)


def _tape_length(lanes: Lanes) -> int:
    """Every interval between two times keeps a tape, so many times shorten it."""
    room = CHECKPOINT_FLOATS // (lanes.count * np.size(lanes.problem.ts))
    asked = min(lanes.options.max_steps or 0, 16 * room)
    return max(asked, int(np.clip(room, SHORTEST_TAPE, TAPE)))


def _without_derivatives(function: Callable[[], Any]) -> Any:
    """`function()`, with the gradient stopped at all that it closes over."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    found = eval_jaxpr(program.jaxpr, [lax.stop_gradient(x) for x in program.consts])
    return jax.tree.unflatten(jax.tree.structure(shapes), found)
