"""Proving from its formula that a rate or weight has a period.

Each value is a drift, slope × t, plus a part that a period later is the same (parity 1), is its own
negative (parity −1), or is not known (parity 0). A sine or a remainder turns a drift of whole turns
into a periodic value. Nearly any other operation on a drift ends the proof.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._jax.jaxprs import ARRANGING, Equation, bind
from ..model import Model
from ..terms.term import Scope, Term, Timing
from .features import form
from .flow import follow, follow_program

# By how much a rate may differ between periods, or its period from the declared one: users round.
MISMATCH = {"float64": 1e-7, "float32": 1.2e-4}
SYMMETRIES = 12  # periods: a sum such as cos(t)³ − 3 cos(t)/4 repeats sooner than its parts
CANCELLED = 16  # roundings, below which a difference of slopes is zero
LINEAR = (*ARRANGING, "sub", "neg", "convert_element_type", "complex", "real", "imag")
PRODUCTS = ("mul", "div", "dot_general")
CYCLIC = ("sin", "cos", "tan", "exp")  # these repeat, up to their sign, after π or iπ
ODD, EVEN = ("sin", "tan", "tanh", "sinh", "erf", "atan", "sign"), ("abs", "cos", "cosh", "square")

Parity = Array | int


class _Drift(NamedTuple):
    value: Array  # at the start
    slope: Array | None  # None if it is known to be 0
    parity: Parity
    line: bool = False  # it has no periodic part


def onset(model: Model, period: Array) -> Array | None:
    """The whole periods before every train of pulses has begun, as a time; None if none is late."""
    delays = [leaf.delay(0 * period, model.scope) for leaf in model.scheme.network.terms.leaves()]
    if not (late := [delay for delay in delays if delay is not None]):
        return None
    return period * lax.stop_gradient(jnp.ceil(functools.reduce(jnp.maximum, late) / period))


def cycle_start(model: Model) -> Array:
    """The first multiple of the period from which the rates repeat."""
    period = jnp.asarray(model.period)
    begun = onset(model, period)
    return 0 * period if begun is None else begun


def repeats(stacks: Sequence[Term], start: Array, period: Array, scope: Scope) -> Array:
    """Whether the `stacks` can have the `period` at all times from `start`. Where no peak can hide,
    a multiple of the period is enough, since a few probes then settle the rest."""
    found = jnp.array(True)
    for term in (leaf for stack in stacks for leaf in stack.leaves() if leaf.timing):
        peaks = term.timing == Timing.GENERAL and form([term], scope, start.dtype).peaks
        rule = functools.partial(_rule, period * (1 if peaks else SYMMETRIES))
        seed = _Drift(start, jnp.ones_like(start), 1, True)
        end = follow(functools.partial(term.formula, scope=scope), start, seed, rule)
        found &= _steady(_drift(end)) == 1
    return found


def _drift(x: _Drift | Array) -> _Drift:
    return x if isinstance(x, _Drift) else _Drift(x, None, 1, True)


def _steady(x: _Drift) -> Parity:
    """The parity of the whole value."""
    return x.parity if x.slope is None else x.parity * (x.slope == 0).all()


def _common(parities: Sequence[Parity]) -> Parity:
    return functools.reduce(lambda a, b: a * (a == b), parities)


def _whole(turns: Array) -> Array:
    """Whether they are whole numbers. A slow drift is not: the error allowed is relative."""
    return (abs(turns - jnp.round(turns)) <= MISMATCH[turns.dtype.name] * abs(turns)).all()


def _rule(period: Array, equation: Equation, inputs: list[_Drift | Array]) -> list[_Drift]:
    name, given = equation.primitive.name, list(map(_drift, inputs))
    values = bind(equation, [x.value for x in given])
    timed = [isinstance(x, _Drift) for x in inputs]
    if name == "cond":
        rule = functools.partial(_rule, period)
        branches = (
            follow_program(b, inputs[1:], _Drift, rule) for b in equation.params["branches"]
        )
        cases = zip(values, *branches, strict=True)
        return [_either(value, given[0], list(map(_drift, rest))) for value, *rest in cases]
    if name == "select_n":
        return [_either(values[0], given[0], given[1:])]
    scales = name in PRODUCTS and sum(timed) == 1 and not (name == "div" and timed[1])
    floats = all(jnp.issubdtype(x.dtype, jnp.inexact) for x in values)
    indexed = name in ("gather", "dynamic_slice") and any(timed[1:])
    if (scales or name in LINEAR) and floats and not indexed:
        return _linear(equation, given, timed, values, scales)
    found = _nonlinear(period, equation, given, timed)
    return [_Drift(value, *found) for value in values]


def _either(value: Array, choice: _Drift, cases: list[_Drift]) -> _Drift:
    """One of several cases, which must drift alike."""
    slopes = [0 * value if x.slope is None else x.slope for x in cases]
    parity = _common([x.parity for x in cases]) * (_steady(choice) == 1)
    if all(x.slope is None for x in cases):
        return _Drift(value, None, parity)
    return _Drift(value, slopes[0], parity * (jnp.stack(slopes) == slopes[0]).all())


def _linear(
    equation: Equation, given: list[_Drift], timed: list[bool], values: list[Array], scales: bool
) -> list[_Drift]:
    name, line = equation.primitive.name, all(x.line for x in given)
    adds = name in ("add", "sub", "add_any", "concatenate", "stack")
    parity = _common([x.parity for x, t in zip(given, timed, strict=True) if t or adds])
    if scales and name != "div":  # an amplitude of zero hides whatever it multiplies
        parity = jnp.where(jnp.all(given[timed[0]].value == 0), 1, parity)
    if all(x.slope is None for x in given):
        return [_Drift(value, None, parity, line) for value in values]

    def slope(x: _Drift, timed: bool) -> Array:
        if x.slope is not None:
            return x.slope.astype(x.value.dtype)
        return jnp.zeros_like(x.value) if timed or adds or name == "complex" else x.value

    slopes = bind(equation, list(map(slope, given, timed)))
    if name in ("add", "sub"):
        rounding = CANCELLED * jnp.finfo(slopes[0].dtype).eps * abs(slope(given[0], True))
        slopes = [jnp.where(abs(slopes[0]) <= rounding, 0, slopes[0])]
    return [_Drift(*pair, parity, line) for pair in zip(values, slopes, strict=True)]


def _nonlinear(
    period: Array, equation: Equation, given: list[_Drift], timed: list[bool]
) -> tuple[Array | None, Parity]:
    """The slope and parity of the results."""
    name, x, parities = equation.primitive.name, given[0], list(map(_steady, given))
    if name in ("lt", "le", "gt", "ge") and all(y.line for y in given):
        slopes = [0 if y.slope is None else y.slope for y in given]
        passed = (x.value - given[1].value) * (slopes[0] - slopes[1]) >= 0
        return None, (_common([y.parity for y in given]) == 1) * passed.all().astype(int)
    if x.slope is not None and not any(timed[1:]):
        step, periodic = x.slope * period, (x.parity == 1) * 1
        if name == "rem":
            return None, periodic * _whole(step / given[1].value)
        if name in ("floor", "ceil", "round", "convert_element_type"):
            return x.slope, periodic * _whole(step)
        if name in CYCLIC and (name != "exp" or jnp.iscomplexobj(step)):
            halves = (-1j * step if name == "exp" else step) / math.pi
            odd = (jnp.round(halves.real) % 2 == 1) & (name != "tan")
            flips = jnp.where(odd.all(), -1, ~odd.any())
            return None, periodic * flips * (_whole(halves.real) & (halves.imag == 0).all())
    if name in PRODUCTS:
        return None, parities[0] * parities[1]
    if name in ODD:
        return None, parities[0]
    if name == "integer_pow" or name in EVEN:
        return None, parities[0] ** (2 - equation.params.get("y", 2) % 2)
    if name == "pow" and not timed[1]:
        return None, jnp.where(
            jnp.all(given[1].value % 2 == 0), jnp.abs(parities[0]), parities[0] == 1
        )
    return None, 1 * (_common([1, *parities]) == 1)
