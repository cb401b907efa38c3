"""Adaptive loops that a backward pass can repeat.

A backward pass computes the steps between its checkpoints again, in code that rounds differently.
A step whose error ratio was 0.9999 may then find 1.0001, and be rejected. The steps up to the next
checkpoint no longer end there, and the gradient misses some time or covers it twice.

So the loop runs twice. The first run is not differentiated, and writes each step's ratio on a tape:
[0.3, 1.7, 0.9999, …]. The second reads them: accept, reject, accept, … however it rounds.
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

TAPE = 2**12, 2**17  # the least and the most ratios in one loop, unless `max_steps` is larger
OVERDRAFT = 16  # how many times the usual memory `max_steps` may ask for

# `step(carry, None)` judges itself and also returns its ratio; `step(carry, ratio)` obeys one.
Body = Callable[[Any, Array | None], tuple[Any, Array]]


def rounded(lanes: Lanes, ratio: Array) -> Array:
    """A ratio as the tape holds it. A step must decide by this."""
    return stored(ratio.astype("float32") if lanes.mode.reverse else ratio).astype(ratio.dtype)


def loop(lanes: Lanes, going: Callable[[Any], Array], step: Body, carry: Any) -> tuple[Any, Any]:
    """As `Lanes.loop`. Gives the ends of the run that recorded, and of the one to differentiate.
    A lane that is still going has run out of tape."""
    if not lanes.mode.reverse:
        end = lanes.loop(going, lambda c: step(c, None)[0], carry)
        return end, end
    # Every interval between two times keeps a tape, so many times shorten it.
    room = CHECKPOINT_FLOATS // (lanes.count * np.size(lanes.problem.ts))
    length = max(min(lanes.options.max_steps or 0, OVERDRAFT * room), int(np.clip(room, *TAPE)))

    def record(loop: tuple) -> tuple:
        i, carry, tape = loop
        carry, ratio = step(carry, None)
        return i + 1, carry, lax.dynamic_update_index_in_dim(tape, ratio.astype(tape.dtype), i, 0)

    def first_run() -> tuple:
        start = 0, carry, jnp.zeros((length, lanes.count), jnp.float32)
        return lax.while_loop(lambda c: going(c[1]).any() & (c[0] < length), record, start)

    def replay(loop: tuple) -> tuple:
        i, carry = loop
        return i + 1, step(carry, tape[i].astype(lanes.zero.dtype))[0]

    count, recorded, tape = _without_derivatives(first_run)
    return recorded, lanes.loop(lambda c: c[0] < count, replay, (jnp.zeros_like(count), carry))[1]


def inner_loops(
    lanes: Lanes, loops: Sequence[tuple[Callable, Body]], carry: Any, ratio: Array | None
) -> tuple[Any, Any]:
    """A loop for each pair of `going` and `step`, inside a `loop` that comes back to them.
    Nested checkpoints would multiply the work of a backward pass, so that takes one step."""
    if not lanes.mode.reverse:
        for going, step in loops:
            carry, _ = loop(lanes, going, step, carry)
        return carry, None
    chosen: Any = len(loops) - 1
    for i, (going, _) in reversed(list(enumerate(loops[:-1]))):
        chosen = jnp.where(going(carry).any(), i, chosen)
    # Without the checkpoint, a branch that is not taken would still fill its residuals.
    steps = [jax.checkpoint(step, prevent_cse=False) for _, step in loops]
    return lax.switch(chosen, steps, carry, ratio)


def _without_derivatives(function: Callable[[], Any]) -> Any:
    """`function()`, with the gradient stopped at all that it closes over."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    found = eval_jaxpr(program.jaxpr, [lax.stop_gradient(x) for x in program.consts])
    return jax.tree.unflatten(jax.tree.structure(shapes), found)
