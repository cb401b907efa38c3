"""Loops of unknown length: one that Ctrl-C can end, and one that a backward pass can go through.

A backward pass needs the carry before each turn, last turn first. It holds only a few, and computes
the others again. Written in the base 4, those held at the turn 213 are

    0, 100, 200,   210,   211, 212, 213

and going from 210 to 203 starts again at 200. So the length need not be known in advance.

Two copies of a step's code round differently. An error ratio of 0.9999 might be 1.0001 in the
other, and the gradient would then miss some time or cover it twice. So one copy makes every
decision of a backward pass. The copy that is differentiated is given each carry and its ratio.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import Mask
from .._jax.closures import explicit
from .cpu.operations import entry
from .report import Report

BITS = 30  # of the number of turns, past which a gradient is NaN

T = TypeVar("T")  # a carry, or another pytree
Going = Callable[[T], Array | np.bool_]
# `step(carry, None)` judges itself and also returns its ratio; `step(carry, ratio)` obeys one.
Body = Callable[[T, Array | None], tuple[T, Array | None]]


def repeat(stop: Array | None, going: Going[T], step: Callable[[T], T], carry: T) -> T:
    """Repeat `step` while any lane is `going`, and the flag `stop` is None or is not set."""
    if stop is None:
        return lax.while_loop(lambda c: going(c).any(), step, carry)

    # Each turn reads another byte of the flag, or the compiler would read it only once.
    def on(loop: tuple) -> Array:
        return going(loop[1]).any() & (entry(stop, loop[0]) == 0)

    start = np.int32(0), carry
    return lax.while_loop(on, lambda c: ((c[0] + 1) & (len(stop) - 1), step(c[1])), start)[1]


def checkpointed(stop: Array | None, going: Going[T], step: Body[T], carry: T, held: int) -> T:
    """As `repeat`. A backward pass holds up to `held` carries, though never fewer than 31."""
    carry = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), carry)
    test, tested, _ = explicit(going, carry)
    judge, judged, (_, ratio) = explicit(lambda c: step(c, None), carry)
    obey, obeyed, _ = explicit(lambda c, ratio: step(c, ratio)[0], carry, ratio)
    bits = max(b for b in (1, 2, 3, 5) if b == 1 or (2**b - 1) * (BITS // b) < held)
    digit, levels = 2**bits - 1, BITS // bits

    def level(turn: Array) -> Array | int:
        """How many of its last digits are 0."""
        return sum(((turn & (2 ** (bits * k) - 1)) == 0).astype("int32") for k in range(1, levels))

    def slot(turn: Array) -> Array:
        place = level(turn) * digit + ((turn >> bits * level(turn)) & digit)
        return jnp.where(turn == 0, 0, place)

    def run(carry: T, obeyed: list[Array], fixed: tuple) -> T:
        stop, tested, judged = fixed
        return repeat(stop, lambda c: test(tested, c), lambda c: judge(judged, c)[0], carry)

    def forward(*arguments: Any) -> tuple[T, tuple]:
        # As part of the structure, this stays static on its way to `backward`.
        moving = [() if x.perturbed else None for x in arguments[1]]
        values = jax.custom_derivatives.custom_vjp_primal_tree_values(arguments)
        end = run(*values)
        return end, (*values, moving, _statuses(end))

    def backward(saved: tuple, cotangent: T) -> tuple:
        first, obeyed, (stop, tested, judged), moving, statuses = saved
        chosen = {i: x for i, x in enumerate(obeyed) if moving[i] is not None}

        def again(loop: tuple) -> tuple:
            turn, carry, kept = loop
            new, ratio = judge(judged, carry)
            return turn + 1, new, _stored(kept, slot(turn), (carry, ratio))

        def back(loop: tuple, kept: tuple) -> tuple:
            turn, _, (cotangent, total) = loop
            carry, ratio = jax.tree.map(lambda x: entry(x, slot(turn - 1)), kept)

            def one(carry: T, chosen: dict[int, Array]) -> T:
                return _floats(obey([chosen.get(i, x) for i, x in enumerate(obeyed)], carry, ratio))

            cotangent, part = jax.vjp(one, carry, chosen)[1](cotangent)
            return turn - 1, carry, (_floats(cotangent), jax.tree.map(jnp.add, total, part))

        def window(loop: tuple) -> tuple:
            """Up to the turn `end`, and then back to one that ends in the digit 0."""
            end, later, (cotangent, total), kept = loop
            known = end < 2**BITS
            start = jnp.where(known, end - (1 << bits * level(end)), 0)
            begun = start, jax.tree.map(lambda x: entry(x, slot(start)), kept[0]), kept
            end, last, kept = repeat(
                stop, lambda c: test(tested, c[1]) & (c[0] < end), again, begun
            )
            # A lane that took another course this time must not give a plausible number.
            lost = jnp.where(known, _differ(last, later), _differ(_statuses(last), statuses))
            poison = jnp.where(lost | (end == 2**BITS), np.nan, 1).astype("float32")
            cotangent = jax.tree.map(lambda x: x * (poison if x.ndim else 1), cotangent)
            base, turned = jnp.maximum(end - 1, 0) & ~digit, (end, last, (cotangent, total))
            return *repeat(stop, lambda c: c[0] > base, lambda c: back(c, kept), turned), kept

        kept = jax.tree.map(lambda x: _zeros(x, digit * levels + 1), (first, ratio))
        kept = _stored(kept, 0, (first, jax.tree.map(_zeros, ratio)))
        given = jax.tree.map(
            lambda x, c: c if isinstance(c, Array) else _zeros(x), first, cotangent
        )
        sums = _floats(given), jax.tree.map(_zeros, chosen)
        begun = np.int32(2**BITS), first, sums, kept
        cotangent, total = repeat(stop, lambda c: c[0] > 0, window, begun)[2]
        return cotangent, [total.get(i) for i in range(len(obeyed))], None

    loop = jax.custom_vjp(run)
    loop.defvjp(forward, backward, symbolic_zeros=True)
    return loop(carry, obeyed, (stop, tested, judged))


def _stored(kept: T, index: Array | int, values: T) -> T:
    return jax.tree.map(lambda x, y: lax.dynamic_update_index_in_dim(x, y, index, 0), kept, values)


def _zeros(like: Array, *leading: int) -> Array:
    return jnp.zeros((*leading, *like.shape), like.dtype)


def _floats(tree: T) -> T:
    return jax.tree.map(lambda x: x if jnp.issubdtype(x.dtype, jnp.inexact) else None, tree)


def _statuses(carry: object) -> list[Array]:
    parts = jax.tree.leaves(carry, is_leaf=lambda part: isinstance(part, Report))
    return [part.status for part in parts if isinstance(part, Report)]


def _differ(first: T, second: T) -> Mask:
    """For each lane, whether two carries differ."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    found = [((x != y) & (x == x)).any(tuple(range(x.ndim - 1))) for x, y in pairs]
    return sum(found, np.False_)
