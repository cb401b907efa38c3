"""A first look at the rates: their sizes, and whether they have the period that was declared."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Mask, Real
from ..._model.form.periods import MISMATCH, onset, repeats
from ..._model.form.rounding import Rounding
from ..._model.terms.term import Number, Stack, Timing
from ..cpu.operations import power_of_two
from ..lanes import Lanes, at_index
from ..problem import Problem
from ..report import Report, Status
from .breakpoints import Breakpoints, golden_parts, time_rounding
from .generator import Generator, Instant
from .search import first_cut, form_of
from .tilt import impulses, weights

PROBES = np.sort(golden_parts(8))[:, None]  # of the span, at which the rates are looked at
NARROWEST = 1e-6  # of a period: a probe in a narrower pulse could miss it by such rounding
TERMS = 1e-2  # of a rate's terms, which stands for its peak: their rounding is known, not guessed
BLUR = {"float64": 1e-5, "float32": 1e-2}  # the part of a pulse's width that rounding may change
ACTIVE = 1e-2, 30  # lifetimes in a pulse, between which its width matters
CLEARANCE = 100  # roundings of its time that a pulse must also span


class RateScales:
    """What the engine knows of each lane between the times `start` and `start + span`: the `peak`
    of each rate, the `fastest` escape, the `period`, and the `generator` in units that suit it.

    With no `span` it is the long-time regime, which starts when all trains of pulses have begun,
    unless it is to be taken `at_once`. A job with an equation of its own says how to `build` it.
    """

    def __init__(
        self,
        lanes: Lanes,
        span: Array | None,
        order: int,
        at_once: bool = False,
        build: Callable[[Lanes, Real, int], Generator] = Generator,
    ) -> None:
        problem, scheme = lanes.problem, lanes.scheme
        self.lanes = lanes
        self.form = lanes.each(lambda p: form_of(p.model, lanes.effort.dtype))
        switches = lanes.each(lambda p: p.model.switches(lanes.effort.dtype))
        self.breakpoints = Breakpoints(switches, self._search if self.form.searched else None)
        self.timing = scheme.timing
        self.start = lanes.zero if problem.start is None else lanes.read("start")
        self.report = Report.blank(lanes.zero)
        self.period = self.lead = None
        if scheme.period is not None and scheme.timing != Timing.CONSTANT:
            self.period = lanes.period
            # A frequency of 0 gives an endless period, which is no fault in a solve up to a time.
            self.cyclic = jnp.isfinite(self.period)
            self.report = self.report.fail(~(self.period > 0), Status.BAD_PERIOD)
            self.period = jnp.where(self.cyclic & self.report.ok, self.period, 1)
            begun = lanes.each(lambda p, period: onset(p.model, period), self.period)
            if begun is not None and span is None and not at_once:
                self.start += begun
            elif begun is not None:  # the whole periods from the start until the rates repeat
                turns = lax.stop_gradient(jnp.ceil((begun - self.start) / self.period))
                self.lead = jnp.where(self.cyclic, jnp.maximum(turns, 0), 0) * self.period
        self.endless = span is None
        if span is None:
            span = lanes.zero if self.period is None else self.period
        self.span = lax.stop_gradient(span)
        parts = PROBES[:1] if self.timing == Timing.CONSTANT else PROBES
        self.probes = self.start + self.span * parts.astype(span.dtype)
        rates = lax.stop_gradient(lanes.evaluate(scheme.network.rates, self.probes))
        self.peak = _largest(rates)
        self.fastest = lanes.tables.fastest(self.peak)
        # Far from a narrow peak, a difference such as tanh(x + 1) − tanh(x − 1) is all rounding.
        terms = self.rounded_beside(self.probes, Timing.GENERAL)
        self._sizes = (
            self.peak if terms is None else jnp.maximum(self.peak, TERMS * _largest(terms))
        )
        self.generator = build(lanes, self._unit(), order + 1)

    def rounded_beside(self, ts: Array, least: Timing) -> Array | None:
        """The size of the terms in each rate whose timing is at `least` this, if any has one."""
        parts = self.lanes.scheme.network.rates.parts
        if all(part.timing < least for part in parts):
            return None
        sizes = [Rounding(p) if p.timing >= least else Number(np.zeros(p.shape)) for p in parts]
        fixed = dataclasses.replace(self.lanes, leaves=lax.stop_gradient(list(self.lanes.leaves)))
        return fixed.evaluate(Stack(sizes), lax.stop_gradient(ts))

    def _search(self, left: Array, right: Array) -> Array:
        return self.lanes.each(lambda p, *ends: first_cut(p.model, *ends), left, right)

    def _unit(self) -> Real:
        """The size of a weight: a jump's own, or a dwell's over the shortest stay."""
        sizes, dwells = weights(self.lanes, self.probes), self.lanes.tables.counted.dwells
        if isinstance(sizes, np.ndarray) and not dwells.any():
            return float(abs(sizes).max()) or 1.0
        sizes = _largest(lax.stop_gradient(jnp.asarray(sizes)))
        rate = self.fastest + jnp.where(self.span > 0, 1 / self.span, 0)
        if (noise := self.lanes.tables.counted.noise) is not None:
            rate = jnp.where(noise, jnp.sqrt(rate), rate)  # noise adds up as √t
        # A power of two scales without rounding.
        unit = (sizes / jnp.where(dwells & (rate > 0), rate, 1)).max(0)
        if self.lanes.scheme.network.weights.impulsive:
            ends = self.probes[len(self.probes) // 2], self.start + self.span
            steps = [impulses(self.lanes, self.start, end) for end in ends]
            unit = jnp.maximum(unit, _largest(lax.stop_gradient(jnp.concatenate(steps))))
        unit = power_of_two(unit)
        return jnp.where(unit > 0, unit, 1)

    @property
    def characteristic_rate(self) -> Array:
        """The inverse of a time within which little changes."""
        rate = self.fastest + jnp.where(self.span > 0, 1 / self.span, 1)
        if self.period is not None:
            rate += jnp.where(self.cyclic, 2 * np.pi / lax.stop_gradient(self.period), 0)
        return rate

    def radians(self, rates: Array, span: Array | None) -> Array:
        """How far a Hamiltonian with these `rates` turns the state while an error in it lasts,
        which is no longer than `span`."""
        network = self.lanes.scheme.network
        escape = self.generator.escape(self.peak)
        lasting = 1 / jnp.where(escape > 0, escape, np.inf).min(0)
        lasting = jnp.where(lasting > 0, lasting, np.inf)
        lasting = lasting if span is None else jnp.minimum(lasting, span)
        frequency = (network.turning.astype(rates.dtype)[:, None] * abs(rates)).sum(0)
        return lax.stop_gradient(jnp.where(frequency > 0, frequency * lasting, 0))

    def check(self, report: Report, now: Instant, ts: Array, where: Mask = True) -> Report:
        """Fail the lanes in which a rate or weight is out of bounds at one of the times `ts`."""
        allowed = self.lanes.scheme.allows_rates(lax.stop_gradient(now.rates), self._sizes)
        found = [(Status.BAD_RATE, ~allowed.all(1))]
        if now.tilt is not None:
            found.append((Status.BAD_WEIGHT, jnp.isnan(now.tilt.factor).any((1, 2))))
        for status, bad in found:
            when = jnp.where(bad, lax.stop_gradient(ts), np.inf).min(0)
            report = report.fail(where & (when < np.inf), status, when)
        return report

    def at_start(self, report: Report) -> tuple[Instant, Report]:
        """The generator at the start, checked."""
        now = self.generator.at(self.start[None])
        return at_index(now, 0), self.check(report, now, self.start[None])

    def check_width(
        self, report: Report, rates: Array, left: Array, right: Array, where: Array
    ) -> Report:
        """Fail the lanes in a pulse so short and late that the rounding of its ends changes it.
        `where` says that the segment ends at a switch, and not at a time asked for."""
        if not self.breakpoints.any:
            return report
        rates, length, t = lax.stop_gradient((rates, right - left, right))
        effort, tables = self.lanes.effort, self.lanes.tables
        jumps = jnp.maximum(tables.fastest(rates), tables.counted.rate.weigh(rates).max(0)) * length
        short = (BLUR[effort.dtype] * length < effort.eps * t) & (length > time_rounding(t))
        short &= left > self.start
        return report.fail(
            where & short & (ACTIVE[0] < jumps) & (jumps < ACTIVE[1]), Status.BLURRED, t
        )

    def periodic(self, report: Report) -> tuple[Report, Array]:
        """Fail the lanes whose rates lack the period. Also say where one period stands for all:
        there the form of the rates and weights proves it, and the derivatives have it too."""
        assert self.period is not None
        network = self.lanes.scheme.network
        start = self.start if self.lead is None else self.start + self.lead
        start, period = lax.stop_gradient((start, self.period))
        early, turns = self._comparisons(start, period)
        allowed = MISMATCH[self.lanes.effort.dtype] * turns[:, None]
        counts = self.generator.length > 1 or self.generator.tilted
        varying = [network.rates] + [network.weights] * (counts and network.weights.timing > 0)

        def proof(problem: Problem, start: Array, period: Array) -> Array:
            return repeats(varying, start + time_rounding(start), period, problem.model.scope)

        def compare(lanes: Lanes, _: None) -> tuple[Array, tuple[list[Array], Array]]:
            period = jnp.where(self.cyclic, lanes.period, 1)
            ts = jnp.concatenate([early, early + turns * period])
            values = [lanes.evaluate(stack, ts) for stack in varying]
            return lax.stop_gradient(_excess(values[0], allowed)), (values, allowed)

        def worst(errors: list[tuple[list[Array], Array]]) -> Array:
            found = [_excess(x, errors[0][1]).max(0) for values, _ in errors for x in values]
            return jnp.stack(found).max(0)

        wrong, _, mismatch = self.lanes.run_and_judge(compare, worst)
        when = jnp.where(wrong > 0, early, np.inf).min(0)
        report = report.fail(self.cyclic & (when < np.inf), Status.BAD_PERIOD, when)
        return report, self.cyclic & (mismatch <= 0) & self.lanes.each(proof, start, period)

    def _comparisons(self, start: Array, period: Array) -> tuple[Array, Array]:
        """Times, and whole numbers of periods after which the rates must be the same."""
        probes = PROBES.astype(period.dtype)
        # The fourth power spreads them from the next period to the last.
        far = jnp.maximum(jnp.floor(probes**4 / probes[-1] ** 4 * self.span / period), 1)
        early, turns = [start + probes * period], [far]
        if self.breakpoints.recurrences:
            # A narrow pulse slips between the probes, but not between its own switches.
            switches = [recurrence.times for recurrence in self.breakpoints.recurrences]
            times = jnp.concatenate([start[None], *switches])
            times += period * jnp.maximum(jnp.ceil((start - times) / period), 0)
            gaps = jax.vmap(lambda t: self.breakpoints.next_switch(t, t + period))(times) - times
            middles = times + probes[3] * gaps
            clear = (gaps > NARROWEST * period + CLEARANCE * time_rounding(times)) & (middles > 0)
            early.append(lax.stop_gradient(jnp.where(clear, middles, early[0][0])))
            turns.append(jnp.ones_like(times))
        return jnp.concatenate(early), jnp.concatenate(turns)


def _excess(values: Array, allowed: Array) -> Array:
    """How far the two halves of `values` [time, channel, lane] differ beyond what is allowed."""
    first, second = jnp.split(values, 2)
    return (abs(first - second) - allowed * _largest(values)).max(1)


def _largest(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), abs(values), 0).max(0)
