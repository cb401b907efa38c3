"""Adaptive steps from one time to another, explicit or implicit as each lane finds cheaper."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.terms.term import Timing
from ..cpu.barrier import stored
from ..equation.generator import moment
from ..equation.rate_scales import Survey
from ..equation.state import State, normalise
from ..lanes import Lanes, select
from ..linalg import resolvent
from ..report import Method, Report, Status
from ..steppers.diffrax_step import Stock
from ..steppers.dopri8 import Explicit
from ..steppers.extrapolation import Implicit
from ..steppers.stepper import Segment, Stepper
from . import step_tape
from .error_norm import Evidence, Tolerance
from .lower_bounds import prospect, still_ahead

PATIENCE = 16  # explicit steps before implicit ones are first tried
TRIAL = 8  # implicit steps before they are judged
PRICE = {Method.ELIMINATION: 12.0, Method.KRYLOV: 400.0}  # of an implicit step, in explicit ones


class Gait(NamedTuple):
    """How a lane is stepping."""

    h: Array
    stiff: Array
    streak: Array  # steps since it last changed stepper
    patience: Array


class Walk(NamedTuple):
    """What is carried from one time to the next."""

    state: State
    report: Report
    gait: Any = None  # of a `March`
    shadow: State | None = None


class _Place(NamedTuple):
    """A walk at the fraction `u` of a segment."""

    walk: Walk
    left: Array
    right: Array
    u: Array
    prospect: State


class March:
    """Integrates the tilted master equation with error control."""

    def __init__(self, survey: Survey) -> None:
        self.survey, self.lanes, self.generator = survey, survey.lanes, survey.generator
        self.options = options = self.lanes.options
        self.rtol = options.tolerance(self.generator.length - 1)
        self.solves = resolvent.method(self.generator)
        self.limit = options.max_steps or max(
            100_000, 10_000_000 // (1 + self.generator.size // 10)
        )
        self.steppers: dict[Method, Stepper] = {}
        if options.solver is not None:
            self.steppers[Method.SOLVER] = Stock(options.solver, self.rtol)
        elif options.method not in ("implicit", "krylov"):
            self.steppers[Method.EXPLICIT] = Explicit()
        self.adapts = Method.EXPLICIT in self.steppers and options.method != "explicit"
        if not self.steppers or (self.adapts and not options.lean):
            self.steppers[Method.IMPLICIT | self.solves] = Implicit()

    def begin(self, state: State, report: Report) -> Walk:
        """A walk that has taken no step."""
        zero = jnp.zeros_like(report.steps)
        stiff = jnp.full(zero.shape, Method.IMPLICIT in next(iter(self.steppers)))
        shadow = jax.tree.map(jnp.zeros_like, state) if self.lanes.mode.reverse else None
        gait = Gait(0.7 / self.survey.pace, stiff, zero, zero + PATIENCE)
        return Walk(state, report, gait, shadow)

    def advance(self, walk: Walk, start: Array, stop: Array, active: Array) -> Walk:
        """From `start` to `stop`, in the `active` lanes."""

        def going(place: _Place) -> Array:
            return (place.u < 1) & place.walk.report.ok

        def loop(method: Method, stepper: Stepper) -> tuple[Callable, Callable]:
            def mine(place: _Place) -> Array:
                return going(place) & (place.walk.gait.stiff == (Method.IMPLICIT in method))

            return mine, lambda at, ratio: self._step(method, stepper, at, stop, mine(at), ratio)

        def round_(place: _Place, ratio: Array | None) -> tuple[_Place, Array]:
            loops = [loop(*item) for item in self.steppers.items()]
            place, verdict = step_tape.bursts(self.lanes, loops, place, ratio)
            if not self.survey.clock.markers:
                return place, verdict
            onward = active & (place.u >= 1) & (place.right < stop)
            ahead = enter(place.walk, place.right)
            return _Place(place.walk, *select(onward, tuple(ahead[1:]), tuple(place[1:]))), verdict

        def enter(walk: Walk, left: Array) -> _Place:
            right, u = self.survey.clock.end(left, stop), jnp.where(active, 0, 1).astype(left.dtype)
            return _Place(walk, left, right, u, prospect(self.survey, walk.state, left, right))

        judged, end = step_tape.adaptive_loop(self.lanes, going, round_, enter(walk, start))
        if not self.lanes.mode.reverse:
            return end.walk
        report = end.walk.report.fail(going(judged) | going(end), Status.STEP_LIMIT)
        return end.walk._replace(report=report, shadow=judged.walk.shadow)

    def _step(
        self,
        method: Method,
        stepper: Stepper,
        place: _Place,
        stop: Array,
        mine: Array,
        ratio: Array | None,
    ) -> tuple[_Place, Array]:
        """One step, and its ratio of error to allowance, which a replay gives it."""
        (state, report, gait, shadow), left, right, u, coming = place
        length = lax.stop_gradient(abs(right - left))
        wanted = jnp.minimum(gait.h, self._longest(stop)) / length
        least = 8 * self.options.eps * u + float(np.finfo(u.dtype).tiny) ** 0.9
        # Two equal steps at the end cost no more than a long and a short one, and err less.
        part = jnp.maximum(
            jnp.where(2 * wanted > 1 - u, jnp.minimum(wanted, (1 - u) / 2), wanted), least
        )
        last = ~(1.05 * jnp.maximum(wanted, least) < 1 - u)
        after = stored(jnp.where(mine, jnp.where(last, 1, u + part), u))
        h = (after - u) * length

        def attempt(lanes: Lanes, state: State) -> tuple[Any, Any]:
            segment = Segment(self.generator.on(lanes), left, right)
            new, error, _, (ts, now), _ = stepper.step(segment, u, after, state, None, None, False)
            ts, seen, traffic = lax.stop_gradient(
                (ts, now, self.generator.traffic(moment(now, -1), new.psi[0]) * h)
            )
            gauges = self._gauges(now.rates, new, right - left)
            ahead = lax.stop_gradient(still_ahead(coming, state, new))
            jitter = self._jitter(stepper, moment(seen, -1), lax.stop_gradient(new), h)
            evidence = Evidence(
                new, error, gauges, state, self.floor(state), traffic, ahead, jitter
            )
            new = normalise(new, True) if self.generator.complex else new
            return (new, ts, seen, traffic), evidence

        measure = self.tolerance(stepper.rounding, Method.KRYLOV in method).measure
        if ratio is None:
            (new, ts, now, traffic), trace, ratio = self.lanes.watch(
                attempt, measure, state, shadow
            )
            ratio = stored(
                step_tape.rounded(self.lanes, self._with_blind_spot(stepper, now, ratio))
            )
        else:
            (new, ts, now, traffic), trace = attempt(self.lanes, state)[0], None
        # The shortest step passes over an undeclared jump in a rate, if little happens in it.
        cornered = (wanted <= least) & (ratio > 1)
        harmless = jnp.isfinite(ratio) & (traffic < max(1e-6, 1e3 * self.options.eps))
        accept = stored(mine & ((ratio <= 1) | (cornered & harmless)))
        report = self.survey.check(report, now, ts, mine).using(method, accept)
        report = report._replace(steps=report.steps + mine)
        report = report.fail(mine & cornered & ~harmless, Status.STALLED, ts[0])
        report = report.fail(mine & (report.steps > self.limit), Status.STEP_LIMIT, ts[0])
        factor = jnp.clip(0.9 * stepper.shrink(ratio), 0.2, 6.0)
        proposal = stored(jnp.where(accept & last, jnp.maximum(gait.h, h * factor), h * factor))
        gait = select(mine, self._shift(gait, proposal, now, length, ts[0]), gait)
        if self.adapts and self.options.lean:
            report = report.fail(gait.stiff, Status.STIFF)
        shadow = shadow if trace is None else select(accept, trace[0], shadow)
        coming = select(accept, still_ahead(coming, state, new), coming)
        walk = Walk(select(accept, new, state), report, gait, shadow)
        return _Place(walk, left, right, jnp.where(accept, after, u), coming), ratio

    def _with_blind_spot(self, stepper: Stepper, now: Any, ratio: Array) -> Array:
        if not isinstance(stepper, Implicit) or self.survey.timing < Timing.GENERAL:
            return ratio
        scale = jnp.maximum(self.survey.peak, abs(now.rates).max(0)) * 1e3 * self.rtol
        return jnp.maximum(ratio, jnp.nan_to_num(stepper.blind_spot(now.rates) / scale).max(0))

    def _longest(self, stop: Array) -> Any:
        """Rates of no known form may hide a pulse, which a long step would pass over."""
        survey = self.survey
        if self.options.max_step is not None or survey.timing < Timing.GENERAL:
            return self.options.max_step or np.inf
        longest = (stop - survey.start) / 128
        if survey.period is not None:
            cycle = jnp.minimum(4 * longest, survey.period / 32)
            longest = jnp.where(survey.cyclic, cycle, longest)
        return lax.stop_gradient(jnp.where(longest > 0, longest, np.inf))

    def _shift(self, gait: Gait, h: Array, now: Any, length: Array, t: Array) -> Gait:
        """The next step, and the change of stepper if the other one looks cheaper."""
        if not self.adapts:
            return gait._replace(h=h)
        price, fastest = PRICE[self.solves], self.generator.fastest(now.rates[-1])
        ahead = lax.stop_gradient(self.survey.start + self.survey.span - t)
        held_back = (h * fastest > 0.5) & (length > price * h) & (ahead > 20 * price * h)
        enter = ~gait.stiff & (gait.streak >= gait.patience) & held_back
        leave = gait.stiff & (gait.streak >= TRIAL) & (h * fastest < price) & (h < 1.3 * gait.h)
        enter, leave = stored((enter, leave))
        return Gait(
            jnp.where(leave, jnp.minimum(h, 2 / fastest), jnp.where(enter, 4 * h, h)),
            gait.stiff ^ (enter | leave),
            jnp.where(enter | leave, 0, gait.streak + 1),
            jnp.where(
                leave, jnp.minimum(2 * gait.patience + int(TRIAL * price), 2**16), gait.patience
            ),
        )

    def _gauges(self, rates: Array, state: State, length: Array) -> Array:
        def relative(x: Array, size: Array) -> Array:
            return x / lax.stop_gradient(jnp.where(size > 0, size, 1))

        rates = rates[:: len(rates) // 3].reshape(-1, len(length))
        rows = relative(rates, abs(rates).max(0)), relative(length, self.survey.span)[None]
        return jnp.concatenate([*rows, state.psi[0].real])

    def _jitter(self, stepper: Stepper, now: Any, state: State, h: Array) -> State | None:
        """A rate such as k(1 − tanh t) is rounded beside its peak, however small it has become.
        No step could follow that noise, so its effect on the state is allowed for."""
        least = Timing.GENTLE if isinstance(stepper, Implicit) else Timing.GENERAL
        parts = self.lanes.scheme.network.rates.parts
        varying = np.concatenate([np.full(p.shape, p.timing >= least).ravel() for p in parts])
        if not varying.any():
            return None
        generator, peak = self.generator, self.survey.peak
        faded = varying[:, None] & (
            now.rates * self.rtol < stepper.rounding * self.options.eps * peak
        )
        noisy = now._replace(rates=jnp.where(faded, peak, 0))
        gains, _ = resolvent.moves(generator, noisy)
        stay = h / (1 + h * generator.tables.escape.total(abs(now.rates)))
        counted = jax.vmap(generator.traffic, (None, 0))(noisy, state.psi)
        # Other jumps carry the noise on, so every state gets the largest share.
        spread = (stay * abs(jax.vmap(gains)(abs(state.psi)))).max(1, keepdims=True)
        return stored(State(h * counted, spread))

    def tolerance(self, rounding: float, iterated: bool) -> Tolerance:
        # An iteration's error is spread over all states, so the unlikely ones have no digits.
        return Tolerance(self.rtol, rounding * self.options.eps, 1e-3 * iterated)

    def floor(self, state: State) -> Array:
        """The error allowed in any probability: `atol`, or one that cannot show in the counts."""
        generator, atol = self.generator, self.options.atol
        if atol is not None or generator.tilted or generator.length < 3:
            return self.lanes.zero + (1e-20 if atol is None else atol)
        # A stray probability does most harm if it stays in the state that counts fastest.
        most = 1 + generator.mark_rates(self.survey.peak).max(0) * self.survey.span
        harm = jnp.minimum(most ** (generator.length - 1), 1e30)
        share = jnp.minimum(abs(lax.stop_gradient(state.K[2])) / harm, 1e-3)
        return jnp.maximum(1e-2 * self.rtol * share, 1e-30)
