"""The places in a formula where something narrow can come from.

A rate is a composition of simple operations. It can only jump or bend where a *gap* changes sign,
as a − b does in a < b. It can only have a narrow peak or edge where the *argument* of a function
like exp or tanh runs quickly through its range, or where a *denominator* dips towards zero.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from ..._jax.jaxprs import Equation, argument_types, bind
from ..terms.term import Scope, Term, Timing, is_real
from .flow import follow, is_table_search
from .intervals import Interval, is_bounded
from .real_parts import in_real_parts

SATURATING = "atan cosh erf erfc exp exp2 expm1 logistic sinh tanh".split()
HIGH_POWER = 12  # from this power on, xⁿ is as steep as an exponential and is read as exp(n ln |x|)
KNOTS = 256  # a longer table is not searched, since the search for each knot reads them all
SATURATED = 200  # an argument past which nothing more happens: e^−200 is 1e-87
# The nodes of a step cannot miss a peak if, during that step,
WIDTH = 8  # an argument near zero changes by at most this, which is 8σ of a Gaussian,
DEPTH = 256  # and a denominator by at most this factor, which is 16 half-widths of a Lorentzian.

T = TypeVar("T")


class Features(NamedTuple, Generic[T]):
    """Flat arrays at one time, or their intervals."""

    gaps: T
    arguments: T
    denominators: T


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Form:
    """What some terms hold, whatever their parameters."""

    edges: bool  # jumps or bends whose times are not known in closed form
    peaks: bool
    opaque: bool  # an operation on time that cannot be bounded, such as a loop

    @property
    def searched(self) -> bool:
        return self.edges or self.peaks


class _Timed(NamedTuple):
    value: Array
    bounded: bool = True
    direct: bool = True  # time reaches it on some path with no saturating function


def general_terms(*stacks: Term) -> list[Term]:
    """The distinct parts of rates or weights that have no simple form."""
    leaves = {leaf.key: leaf for stack in stacks for leaf in stack.leaves()}
    return [leaf for leaf in leaves.values() if leaf.timing == Timing.GENERAL]


def form(terms: Sequence[Term], scope: Scope, dtype: DTypeLike) -> Form:
    def look(t: Array) -> Form:
        parts, _, opaque = _collect(terms, t, scope)
        return Form(bool(parts.gaps), bool(parts.arguments or parts.denominators), opaque)

    return jax.eval_shape(look, jax.ShapeDtypeStruct((), dtype))


def features(terms: Sequence[Term], t: Array, scope: Scope) -> Features[Array]:
    """Those of the `terms` at the time `t`. An inner gap comes before one that depends on it."""
    parts, empty = _collect(terms, t, scope)[0], jnp.zeros(0, t.dtype)
    flat = (jnp.concatenate([empty, *map(jnp.ravel, part)], dtype=t.dtype) for part in parts)
    return Features(*flat)


def highest_frequency(stack: Term, t: Array, scope: Scope) -> Array:
    """The fastest turning of any sine or cosine at the time `t`, whatever its amplitude."""

    def angles(t: Array) -> list[Array]:
        return _collect([leaf for leaf in stack.leaves() if leaf.timing], t, scope)[1]

    speeds = jax.jvp(angles, (t,), (jnp.ones_like(t),))[1]
    return functools.reduce(jnp.fmax, [abs(speed).max() for speed in speeds], 0 * t)


def is_resolved(arguments: Interval, denominators: Interval) -> Array:
    """Whether a stretch of time with these bounds is too short to hide a peak. Far from zero an
    argument may cover more, so that a narrow peak is approached in a few stretches."""
    x = Interval(*(jnp.clip(end, -SATURATED, SATURATED) for end in arguments))
    steep = x.high - x.low > WIDTH + 2 * x.distance
    # A denominator that reaches zero needs no cut: no step overlooks a pole, and otherwise the
    # numerator cancels it.
    deep = (denominators.size > DEPTH * denominators.distance) & (denominators.distance > 0)
    return ~steep.any() & ~deep.any()


def _collect(
    terms: Sequence[Term], t: Array, scope: Scope
) -> tuple[Features[list[Array]], list[Array], bool]:
    """The features as lists, the angles of sines and cosines, and whether anything was opaque."""
    parts, angles, opaque = Features[list[Array]]([], [], []), [], []

    def rule(equation: Equation, inputs: list[_Timed | Array]) -> list[_Timed]:
        timed = [x for x in inputs if isinstance(x, _Timed)]
        values = [x.value if isinstance(x, _Timed) else x for x in inputs]
        bounded = is_bounded(equation) and all(x.bounded for x in timed)
        opaque.append(not bounded)
        if equation.primitive.name in ("sin", "cos"):
            angles.append(values[0])
        if bounded and is_real(argument_types(equation)[0]):
            parts.gaps.extend([] if term.solved else _gaps(equation.primitive.name, *values))
            _note_peaks(equation, inputs, values, parts)
        if is_table_search(equation) and all(x.bounded for x in timed) and values[0].size <= KNOTS:
            parts.gaps.append(values[1][..., None] - values[0])
        direct = any(x.direct for x in timed) and equation.primitive.name not in SATURATING
        return [_Timed(x, bounded, direct) for x in bind(equation, values)]

    for term in terms:
        follow(in_real_parts(functools.partial(term.formula, scope=scope)), t, _Timed(t), rule)
    return parts, angles, any(opaque)


def _gaps(name: str, x: Array, *rest: Array) -> list[Array]:
    """What is positive on one side of the operation's jump or bend, and not on the other."""
    if name in ("gt", "le", "max", "min"):
        return [x - rest[0]]
    if name in ("lt", "ge"):
        return [rest[0] - x]
    if name in ("abs", "sign"):
        return [x]
    if name in ("floor", "ceil", "round", "rem"):
        turns = x / rest[0] if name == "rem" else x + 0.5 * (name == "round")
        return [jnp.sin(math.pi * turns)]
    return []


def _note_peaks(
    equation: Equation,
    inputs: list[_Timed | Array],
    values: list[Array],
    parts: Features[list[Array]],
) -> None:
    name, x = equation.primitive.name, values[0]
    if name in SATURATING:
        parts.arguments.append(x)
    power = values[1] if name == "pow" else equation.params.get("y", 1)
    if name == "pow" or abs(power) >= HIGH_POWER:
        high = isinstance(inputs[-1], _Timed) or abs(power) >= HIGH_POWER
        parts.arguments.append(jnp.where(high, power * jnp.log(abs(x)), 0))
    below = inputs[name == "div"]
    inverts = name in ("div", "rsqrt", "pow") or power < 0
    if inverts and isinstance(below, _Timed) and below.direct:
        parts.denominators.append(below.value)
