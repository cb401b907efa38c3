"""Cutting time where a formula has an edge or a narrow peak, found by interval arithmetic.

The search moves forward over pieces of time, which double after a success and shrink after a
failure. A piece passes if no gap can change sign in it, and if all pieces so far hide no peak.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ..._arrays import Numbers, Real
from ..._jax.simplify import simplified
from ..._model.form.features import Form, features, form, general_terms, is_resolved
from ..._model.form.intervals import Interval, enclose
from ..._model.form.rounding import rounded_beside
from ..._model.model import Model
from ..._model.terms.term import Scope, Term
from .breakpoints import Breakpoints, golden_parts, time_rounding

SHRINK = 4  # a failed piece, by this factor
SLACK = 16  # a cut before a peak may come this part of its segment too early
TIE = 100  # roundings, within which a gap is zero at all of the following parts of the search
TIE_TIMES = golden_parts(3)
MOST_PIECES = 4096  # after which the search makes a cut, and so gives control back to its caller


class _Search(NamedTuple):
    t: Array  # up to which all has passed
    width: Array
    bounds: tuple[Interval, Interval]  # of the arguments and denominators so far
    pieces: Array
    ended: Array


def form_of(model: Model, dtype: DTypeLike) -> Form:
    """What the model's rates and weights hold."""
    return form(_terms(model), model.scope, dtype)


def _terms(model: Model) -> list[Term]:
    return general_terms(model.scheme.network.rates, model.scheme.network.weights)


def segment_ends(model: Model, dtype: DTypeLike) -> Callable[[Array, Array], Array]:
    """`Breakpoints.end` for one model, outside the engine's lanes."""

    def search(left: Array, right: Array) -> Array:
        return first_cut(model, left[0], right[0])[None]

    switches = jax.tree.map(lambda x: x[..., None], model.switches(dtype))
    breakpoints = Breakpoints(switches, search if form_of(model, dtype).searched else None)
    return lambda left, limit: breakpoints.end(left[None], limit[None])[0]


def list_cuts(model: Model, start: Real, stop: Numbers, room: int) -> Array:
    """The ends of the first `room` segments from `start`. Once they reach `stop` they stay."""
    end, limit = segment_ends(model, stop.dtype), jnp.asarray(stop)
    return lax.scan(lambda t, _: (end(t, limit),) * 2, 0 * limit + start, length=room)[1]


def first_cut(model: Model, left: Array, right: Array) -> Array:
    """The end of the smooth and resolved segment that begins at `left`, at most `right`.
    If it is an edge, it has that edge's derivatives."""
    terms, fixed = _terms(model), _moving(model.scope, False)
    start, stop = lax.stop_gradient((left + time_rounding(left), right - time_rounding(right)))
    at = simplified(lambda t: features(terms, t, fixed), start)
    first, gaps = at(start), simplified(lambda t: at(t).gaps, start)

    def is_zero(t: Array) -> Array:
        return abs(gaps(t)) < TIE * float(jnp.finfo(t.dtype).eps) * rounded_beside(gaps, t)

    # Two sides that are equal throughout have no edge, but no bound could show it.
    probes = start + (stop - start) * TIE_TIMES.astype(start.dtype)
    tied = jax.vmap(is_zero)(probes).all(0) if first.gaps.size else np.zeros(0, bool)

    def flipped(t: Array) -> Array:
        return ((gaps(t) > 0) != (first.gaps > 0)) & ~tied

    def piece(old: _Search) -> _Search:
        t = jnp.minimum(old.t + old.width, stop)
        width, found = t - old.t, enclose(at, old.t, t)
        bounds = old.bounds[0].joined(found.arguments), old.bounds[1].joined(found.denominators)
        shortest, resolved = width <= time_rounding(old.t) / 4, is_resolved(*bounds)
        passed = resolved
        if first.gaps.size:
            # Bounds are too wide where a gap only touches zero. Its slope settles that quickly.
            slope = enclose(lambda t: jax.jvp(gaps, (t,), (jnp.ones_like(t),))[1], old.t, t)
            one_sign = (found.gaps.low > 0) == (found.gaps.high > 0)
            one_sign |= (abs(gaps(t)) > slope.size * width) | (slope.low >= 0) | (slope.high <= 0)
            passed &= (~flipped(t) & (one_sign | tied | shortest)).all()
        near = ~resolved & (SLACK * width <= old.t - start)
        return _Search(
            jnp.where(passed | shortest, t, old.t),
            jnp.where(passed, 2 * width, jnp.maximum(width / SHRINK, time_rounding(old.t) / 8)),
            jax.tree.map(lambda a, b: jnp.where(passed, a, b), bounds, old.bounds),
            old.pieces + 1,
            (~passed & (shortest | near)) | (old.pieces >= MOST_PIECES),
        )

    bounds = Interval(first.arguments, first.arguments), Interval(*[first.denominators] * 2)
    begun = _Search(start, stop - start, bounds, jnp.int32(0), jnp.array(False))
    end = lax.while_loop(lambda s: (s.t < stop) & ~s.ended, piece, begun)
    cut = _edge(terms, model.scope, end.t, flipped(end.t)) if first.gaps.size else end.t
    return jnp.where(end.t < stop, cut, right)


def _edge(terms: Sequence[Term], scope: Scope, t: Array, flipped: Array) -> Array:
    """`t`, with the derivatives of the zero of the first gap that has `flipped`, if one has.
    Newton's steps leave its value alone, and two of them are exact through the third derivative."""
    place = jnp.where(flipped, jnp.arange(flipped.size), flipped.size)
    chosen, scope = flipped & (place == place.min()), _moving(scope, flipped.any())

    gap = simplified(lambda t: jnp.where(chosen, features(terms, t, scope).gaps, 0).sum(), t)

    # A gap such as (a − t)³ has no slope at its very zero, but has one just before it.
    flat = lax.stop_gradient(jax.jvp(gap, (t,), (jnp.ones_like(t),))[1]) == 0
    early = jnp.where(flat, time_rounding(t), 0)
    for _ in range(2):
        value, slope = jax.jvp(gap, (t - early,), (jnp.ones_like(t),))
        sound = (slope != 0) & jnp.isfinite(slope + value)
        t -= jnp.where(sound, value - lax.stop_gradient(value), 0) / jnp.where(sound, slope, 1)
    return t


def _moving(scope: Scope, moving: Array | bool) -> Scope:
    """The same values, which have their derivatives only if `moving`."""

    def gate(x: Array) -> Array:
        if not eqx.is_inexact_array(x):
            return x
        fixed = lax.stop_gradient(x)
        return fixed if moving is False else jnp.where(moving, x, fixed)

    return jax.tree.map(gate, scope)
