"""The guards of rounding: a variance that has lost its digits, and terms that must cancel."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._arrays import Mask, Numbers, Real
from ...._jax.context import in_sweep, is_traced, is_tracer, known
from ...._jax.control import when
from ...._model.model import Model
from ...._model.variants import perturbed
from ...effort import Effort
from ...programs import compiled
from ...report import Report, Want
from .asked import Again, Asked, Cumulants, allowed_error
from .guard import Guard

RESTORED = 1e-3  # the largest relative error that the least `rtol` brings back within the limit
MARGIN = 100  # roundings that a dark state may gain in all, or for each radian
CHANCE = 10  # by which the difference of two roundings may happen to be less than their error


@dataclasses.dataclass(frozen=True)
class LostVariance(Guard):
    """The evidence is the variance's relative error."""

    def message(self, entry: int, size: float) -> str:
        return (
            "The count becomes almost certain, so its variance is a small difference of earlier, "
            f"larger values. Only about {round(-np.log10(min(size, 1)))} digits of it and of the "
            "higher cumulants are sure, though their absolute error is small. Count the rare "
            "failures instead."
        )

    def in_a_program(self, evidence: Array) -> Array:
        """A warning would need a call to Python in nearly every program, which could then be
        neither exported nor kept on disk."""
        return jnp.where(evidence[0] > 0, np.nan, 0)


def guard_variance(
    cumulants: Cumulants, ok: Array, report: Report, effort: Effort
) -> tuple[Array, Array]:
    """The values and `ok` of a result whose mean is good, but whose variance may not be.

    In a program of the user's, a lost variance is not `ok`. If shorter steps would restore it, it
    is NaN too. Else it is what a direct call gives: 0, to a small absolute error.
    """
    values, part = cumulants.values, report.rounding
    limit = allowed_error(effort)
    if not is_tracer(part):
        if float(part) > limit:
            LostVariance().watch(np.ravel(part))
        return values, ok
    lost = LostVariance().watch(jnp.where(part > limit, part, 0)[None])
    if in_sweep.value is not None:  # it tries again, and warns
        return values + jnp.asarray(lost, values.dtype), ok
    shorter = (report.wants & int(Want.TOLERANCE) != 0) & bool(effort.more(Want.TOLERANCE))
    # A product would make the gradient of the mean NaN too.
    spoilt = jnp.where(shorter & (part < RESTORED) & (cumulants.orders > 1), lost, 0)
    return values + spoilt.astype(values.dtype), ok & (lost == 0)


@dataclasses.dataclass(frozen=True)
class SmallDifference(Guard):
    """The evidence is the relative error."""

    def message(self, entry: int, size: float) -> str:
        return (
            "The result is a small difference of larger terms, as the spectrum of almost coherent "
            f"light is. Only about {int(-np.log10(min(size, 1)))} digits of it are sure, though "
            "its absolute error is small."
        )


def guard_differences(asked: Asked, rounding: Numbers, ok: Array, effort: Effort) -> Real:
    """Values that are exactly 0 are those that lay below their rounding."""
    part = jnp.where(ok & (asked.values != 0), known(rounding) / asked.sizes, 0).max()
    return SmallDifference().watch(jnp.where(part > allowed_error(effort), part, 0)[None])


@dataclasses.dataclass(frozen=True)
class DarkStates(Guard):
    """The evidence is the relative change that rounding makes. Its entry is the lowest order of a
    cumulant that it spoils, or 0 for another result."""

    def message(self, entry: int, size: float) -> str:
        what = f"the cumulants from order {entry} on" if entry else "the result"
        return (
            f"The model has dark states, which rounding fills or empties. That spoils {what}, and "
            f"leaves about {int(-np.log10(min(size, 1)))} digits. Write the model on the states "
            "that it can reach, such as the symmetric ones of atoms, or make dark states levels."
        )


def is_fragile(model: Model, until: Real, asked: Asked, effort: Effort) -> Mask:
    """Whether a share of some roundings in a dark state could show in the result: beside a rare
    event, in a cumulant after many counts, or as a leak over a long time."""
    limit = allowed_error(effort) / (MARGIN * effort.eps)
    xp = jnp if is_traced((model, until, asked)) else np
    fragile = xp.asarray(compiled(_fastest, model)) * until > limit
    if asked.order > 1:
        # A share ε of a state that counts nothing adds ε × meanᵏ to the k-th cumulant.
        sizes = xp.asarray(asked.sizes)
        fragile |= (sizes.min(-1) > (limit * sizes.max(-1)) ** (1 / asked.order)).any()
    return fragile | (asked.rarest < 1 / limit)


def _fastest(model: Model) -> Array:
    return abs(model.scheme.network.rates_at(0.0, model.scope)).max(initial=0)


def guard_dark_states(
    asked: Asked, again: Again, model: Model, doubtful: Mask, effort: Effort
) -> Real:
    """A state is dark because terms cancel. Solving with other roundings shows what they do."""

    orders = np.zeros(1, int) if asked.orders is None else asked.orders
    each = np.arange(orders.max() + 1)

    def moved() -> Numbers:
        other = again(perturbed(known(model), effort.eps))
        changes = asked.changes(asked.values, other).reshape(-1, 1, len(orders))
        changes = jnp.where(orders == each[:, None], changes, 0).max((0, 2))
        lost = (CHANCE * changes > allowed_error(effort)) & ~jnp.isnan(other).any() & doubtful
        return jnp.where(lost & (each == lost.argmax()), changes.max(), 0)

    nothing: Numbers = np.zeros(len(each))
    return DarkStates().watch(when(doubtful, moved, nothing))
