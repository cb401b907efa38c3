"""Loops whose steps are accepted or rejected, so that a backward pass must be told which.

`loops.checkpointed` keeps each step's ratio of error to allowance, and hands it back to the step.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..cpu.barrier import stored
from ..lanes import Lanes
from ..loops import Body


def rounded(lanes: Lanes, ratio: Array) -> Array:
    """A ratio as a backward pass keeps it. A step must decide by this."""
    return stored(ratio)


def loop(lanes: Lanes, going: Callable[[Any], Array], step: Body, carry: Any) -> tuple[Any, Any]:
    """The last carry, twice."""
    return (lanes.judged_loop(going, step, carry),) * 2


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
