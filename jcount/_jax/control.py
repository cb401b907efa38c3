"""A condition and a loop that run in Python where their test is a number, and else in JAX.

Both can be differentiated in reverse. Under `vmap` they run if any point needs them to.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import Mask
from .context import is_tracer, known

T = TypeVar("T")


def _anywhere(condition: Mask) -> Mask:
    condition = known(condition)
    return eqxi.unvmap_any(jnp.any(condition)) if is_tracer(condition) else np.any(condition)


def most(count: Array) -> Array:
    """The most of an integer under any `vmap`, so that a loop of that length stays one loop."""
    return eqxi.unvmap_max(count) if is_tracer(count) else count


def when(condition: Mask, function: Callable[[], T], otherwise: T) -> T:
    """`function()` if the `condition` holds anywhere. Under `vmap` all points then get that."""
    if is_tracer(needed := _anywhere(condition)):
        return lax.cond(needed, function, lambda: otherwise)
    return function() if needed else otherwise


def iterate(going: Callable[[T], Mask], step: Callable[[T], T], carry: T, most: int) -> T:
    """Repeat `step` while it is `going`, at `most` that often."""

    def turn(old: T, _: None = None) -> tuple[T, None]:
        if not is_tracer(active := going(old)):
            return step(old), None
        if is_tracer(needed := _anywhere(active)):
            # Unlike `when`, it has its work in the first branch, which no program leaves out.
            new = lax.cond(~jnp.asarray(needed), lambda: old, lambda: step(old))
        else:
            new = step(old)
        return jax.tree.map(lambda a, b: jnp.where(active, a, b), new, old), None

    for done in range(most):
        if is_tracer(needed := _anywhere(going(carry))):
            return lax.scan(turn, carry, length=most - done)[0]
        if not needed:
            break
        carry = turn(carry)[0]
    return carry
