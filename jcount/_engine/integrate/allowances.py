"""The errors that a step may make beyond `rtol`, because they cannot show or cannot be avoided."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Mask
from ..._jax.tuning.barrier import stored
from ..._model.structure.basis import HermitianBasis
from ..._model.terms.term import Timing
from ..._model.variants import CountResolved
from ..equation.breakpoints import inside
from ..equation.generator import Instant, State
from ..equation.rate_scales import RateScales
from ..lanes import Norm, at_index
from ..report import Method
from ..steppers.stepper import Stepper
from .controller import FIRST
from .error_norm import Bounds, error_norm

ATOL = 1e-20  # where no variance tells what can show: enough for six digits of a 1e-13 event
FLOOR = 1e-30, 1e-3  # the least floor, which float32 holds; and the largest share of the variance
FLOOR_MARGIN = 1e-2  # of rtol, since stray probabilities add up over states and steps
SPREAD = 1e-3  # of the largest probability: a Krylov error is spread over all states
UNSEEN = 1e3  # of rtol: smooth rates stay below this in `Stepper.unseen`, and a jump does not
RADIANS = 30  # of coherent motion, over which the errors of steps at `rtol` stay harmless
LEAST_SHARE, SAFE_ROUNDINGS = 1e-4, 450  # the tightest share, and tolerance, that they are given
BLURRED = 10  # roundings of its time, by which a segment's rates are uncertain
SWEEPS = 12  # Jacobi sweeps for the lower bounds; each reaches one jump further
BOUND_MARGIN, BOUND_MOST = 10, 0.25  # the bounds are low, and steps err less than estimated
BOUND_TIMES = np.array([0.02, 0.21, 0.47, 0.66, 0.93])[:, None]  # uneven, to miss no phase


class Allowances:
    """Those of one job. Its relative tolerance is `rtol`, and was `nominal` at first."""

    def __init__(self, scales: RateScales, columns: Mask) -> None:
        """In the lanes where `columns` holds, the steps build a propagator."""
        self.scales, self.generator, self.effort = scales, scales.generator, scales.lanes.effort
        self.nominal, self.columns = self.effort.tolerance(self.generator.length - 1), columns
        self.rtol = scales.lanes.bounded("rtol", self.nominal)

    @staticmethod
    def of(scales: RateScales, columns: Mask) -> "Allowances":
        kinds = {"relative": Allowances, "coherent": _Coherent}
        return kinds[scales.lanes.plan.algorithms.allowances](scales, columns)

    def tolerance(self, rates: Array, left: Array, right: Array) -> Array:
        """The relative error that one step of this segment may make."""
        return self.rtol

    def after_switch(self, h: Array) -> Array:
        """The size of the first step in a segment, if `h` was to be next."""
        return h

    def least(self, bounds: Bounds, old: State, new: State) -> Bounds:
        """Those of the `lower_bounds` that hold for a step."""
        return lax.stop_gradient(still_filling(bounds, old, new))

    def norm(self, rounding: float, krylov: bool) -> Norm:
        """For a method that magnifies rounding by this much."""
        noise = rounding * self.effort.eps
        return functools.partial(error_norm, noise, SPREAD * krylov)

    def floor(self, state: State) -> Array:
        """The error allowed in any probability: `atol`, or one that cannot show in the counts."""
        generator, given = self.generator, self.effort.atol
        atol = None if given is None else self.scales.lanes.bounded("atol", given)
        if atol is not None and isinstance(generator.lanes.scheme, CountResolved):
            return atol * lax.stop_gradient(abs(state.psi[0, :-1]).sum(0))  # of those that survive
        if atol is None and generator.tilted and not generator.complex:
            # A stray probability may outgrow the rest, by as much as the tilt changes any rate.
            now = generator.instant(self.scales.start)._replace(rates=self.scales.peak)
            growth = abs(generator.growth(now))
            lead = 2 * generator.tables.counted.leave.total(growth).max(0) * self.scales.span
            least = float(np.finfo(lead.dtype).tiny) ** 0.9
            return lax.stop_gradient(jnp.maximum(ATOL * jnp.exp(-lead), least))
        if atol is not None or generator.tilted or generator.length < 3:
            return self.scales.lanes.zero + (ATOL if atol is None else atol)
        # A stray probability does most harm if it stays in the state that counts fastest.
        most = 1 + abs(generator.counted_rates(self.scales.peak)).max(0) * self.scales.span
        harm = jnp.minimum(most ** (generator.length - 1), 1 / FLOOR[0])
        share = jnp.minimum(abs(lax.stop_gradient(state.K[2])) / harm, FLOOR[1])
        return jnp.maximum(FLOOR_MARGIN * self.rtol * share, FLOOR[0])

    def references(self, rates: Array, state: State, length: Array) -> Array:
        """Numbers of size 1: some rates, the segment's length and the probabilities."""

        def relative(x: Array, size: Array) -> Array:
            return x / lax.stop_gradient(jnp.where(size > 0, size, 1))

        rates = rates[:: len(rates) // 3].reshape(-1, len(length))
        rows = relative(rates, abs(rates).max(0)), relative(length, self.scales.span)[None]
        return jnp.concatenate([*rows, state.psi[0].real])

    def noise(
        self, method: Method, stepper: Stepper, t: Array, now: Instant, state: State, h: Array
    ) -> State | None:
        """A rate such as k(1 + cos t) is rounded beside k, however small it has become.
        No step could follow that noise, so its effect on the state is allowed for."""
        generator, scales = self.generator, self.scales
        least = Timing.GENTLE if Method.IMPLICIT in method else Timing.GENERAL
        if generator.lanes.scheme.network.rates.timing < least:
            return None

        def faded(size: Array) -> Array:
            return abs(now.rates) * self.rtol < stepper.rounding * self.effort.eps * size

        def effect() -> State:
            size = jnp.fmin(cast(Array, scales.rounded_beside(t[None], least))[0], scales.peak)
            noisy = now._replace(rates=jnp.where(faded(size), size, 0))
            stay = h / (1 + h * generator.escape(abs(now.rates)))
            traffic = jax.vmap(generator.traffic, (None, 0))(noisy, state.psi)
            gained = jax.vmap(generator.gains(noisy, stored))(abs(state.psi))
            # Other jumps carry the noise on, so every state gets the largest share.
            found = State(h * traffic, (stay * abs(gained)).max(1, keepdims=True))
            return lax.stop_gradient(stored(found))

        if generator.lanes.mode.accelerator:
            return effect()
        none = State(*(jnp.zeros_like(x.real) for x in (state.K, state.psi[:, :1])))
        return lax.cond(faded(scales.peak).any(), effect, lambda: none)

    def with_unseen(self, ratio: Array, stepper: Stepper, rates: Array) -> Array:
        """The error ratio, raised if a rate of no known form has jumped unseen."""
        if self.scales.timing < Timing.GENERAL or (unseen := stepper.unseen(rates)) is None:
            return ratio
        allowed = jnp.maximum(self.scales.peak, abs(rates).max(0)) * UNSEEN * self.rtol
        return jnp.maximum(ratio, jnp.nan_to_num(unseen / allowed).max(0))

    def lower_bounds(self, state: State, left: Array, right: Array, active: Array) -> Bounds:
        """On the traffic and the mean probabilities in a segment: by slowest gains, fastest losses.

        A state that starts empty fills as a power of t, and holding that to a relative tolerance
        takes many tiny steps. An error is harmless if it is small beside what is sure to follow.
        """
        generator, general = self.generator, self.scales.timing == Timing.GENERAL
        p, left, right = lax.stop_gradient((abs(state.psi[0]), left, right))
        none = Bounds(jnp.zeros_like(left), jnp.zeros_like(p))
        if self.effort.atol is not None or generator.tilted or general:
            return none
        if generator.lanes.mode.accelerator or generator.lanes.mode.reverse or len(left) == 1:
            return self._bounds(p, left, right)
        # Where no lane takes powers of a period, all columns of its propagator but one are idle.
        return lax.cond(active.any(), lambda: self._bounds(p, left, right), lambda: none)

    def _bounds(self, p: Array, left: Array, right: Array) -> Bounds:
        generator = self.generator
        ts = inside(left + BOUND_TIMES.astype(p.dtype) * (right - left), left, right)
        now, span = lax.stop_gradient(generator.at(ts)), (right - left) / 2
        slowest = Instant(jnp.maximum(now.rates.min(0), 0), at_index(now, 0).tilt)
        gains = generator.gains(slowest, stored)
        staying = 1 / (1 + span * generator.escape(now.rates.max(0)))
        mean = lax.fori_loop(0, SWEEPS, lambda _, x: staying * (p + span * gains(x)), staying * p)
        traffic = span * generator.traffic(slowest, mean) * (slowest.tilt is None)
        return lax.stop_gradient(Bounds(traffic, jnp.minimum(BOUND_MARGIN * mean, BOUND_MOST)))


class _Coherent(Allowances):
    """Those of a density matrix, whose elements oscillate and interfere."""

    def tolerance(self, rates: Array, left: Array, right: Array) -> Array:
        """Nothing damps the error of an oscillation, so it adds up; and a propagator's columns
        cancel for a weak drive. But the rounding of time blurs a pulse that is short and late."""
        least = jnp.clip(SAFE_ROUNDINGS * self.effort.eps / self.rtol, LEAST_SHARE, 1)
        span = None if self.scales.endless else self.scales.span
        share = jnp.clip(RADIANS / self.scales.radians(abs(rates).max(0), span), least, 1)
        wanted = self.rtol * jnp.where(self.columns, least, share)
        blur = jnp.fmin(BLURRED * self.effort.eps * abs(right / (right - left)), self.nominal)
        return lax.stop_gradient(jnp.maximum(wanted, blur * self.scales.form.peaks))

    def after_switch(self, h: Array) -> Array:
        """A switch may start an oscillation, which a long implicit step would damp unseen."""
        return jnp.minimum(h, FIRST / self.scales.characteristic_rate)

    def lower_bounds(self, state: State, left: Array, right: Array, active: Array) -> Bounds:
        """Gains may cancel, so nothing is sure to follow."""
        return Bounds(jnp.zeros_like(left), jnp.zeros_like(state.psi[0].real))

    def least(self, bounds: Bounds, old: State, new: State) -> Bounds:
        basis = cast(HermitianBasis, self.generator.basis)
        return bounds._replace(p=basis.bounds(jnp.maximum(abs(old.psi[0]), abs(new.psi[0]))))

    def noise(
        self, method: Method, stepper: Stepper, t: Array, now: Instant, state: State, h: Array
    ) -> State:
        """Also the rounding of terms that interfere. That of a coherence reaches the populations
        within the same step."""
        found, generator = super().noise(method, stepper, t, now, state, h), self.generator
        stay = h / (1 + h * generator.tables.fastest(now.rates))
        terms = stored(stay * generator.magnitude(now, state.psi))
        terms += stay * generator.magnitude(now, terms)
        own = State(h * jax.vmap(generator.traffic, (None, 0))(now, terms), stored(terms))
        return own if found is None else jax.tree.map(jnp.add, own, found)


def still_filling(bounds: Bounds, before: State, after: State) -> Bounds:
    """The bounds without the states that have begun to empty, which must keep their digits."""
    return bounds._replace(p=jnp.where(abs(after.psi[0]) >= abs(before.psi[0]), bounds.p, 0))
