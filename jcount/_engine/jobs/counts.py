"""The count-resolved master equation, which holds a copy of the states for each count."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ..._arrays import Real
from ..._jax.tuning.barrier import stored
from ..equation.generator import Generator, Instant, State
from ..equation.rate_scales import RateScales
from ..equation.tilt import weights
from ..integrate import periodic
from ..lanes import Lanes
from ..problem import Problem
from ..report import Report
from .evolve import Evolve


class _Resolved(Generator):
    """ψ holds [state, count], flattened. The counts take the place of the lanes, of which there
    must be one, so that a jump moves a whole row at once. What leaves their range is lost."""

    linear = tallies = False
    steps: tuple[int, ...]  # the distinct weights of the jumps
    width: int  # the number of counts

    def _gains(self, now: Instant, x: Array) -> Array:
        w, tables = weights(self.lanes, self.lanes.zero[None])[0], self.tables
        reach, width = max(map(abs, self.steps)), x.shape[1]
        padded = stored(jnp.pad(x, ((0, 0), (reach, reach))))
        # A jump to its own state is no part of the escape rate.
        network = self.lanes.scheme.network
        loops = (network.source == network.target)[network.counted.owner].any()
        flux = (
            self.flux(now.rates, x) * (tables.counted.moves - 1)
            if loops
            else jnp.zeros((), x.dtype)
        )
        for k in self.steps:
            flux += (jnp.rint(w) == k) * self.flux(now.rates, padded[:, reach - k :][:, :width])
        entries = stored(tables.uncounted.weigh(now.rates))
        return tables.uncounted.times(entries, x) + self.arrivals(flux)

    def gains(self, now: Instant, store: Callable = lambda x: x) -> Callable[..., Array]:
        return lambda x: self._gains(now, x.reshape(self.size, -1)).reshape(x.shape)

    def escape(self, rates: Array) -> Array:
        return jnp.repeat(super().escape(rates), self.width, 0)

    def field(self, now: Instant, psi: Array, rows: bool = False) -> State:
        x = stored(psi.reshape(self.size, -1))
        flow = stored(self._gains(now, x) - stored(super().escape(now.rates)) * x)
        return State(jnp.zeros_like(psi[:, 0]), flow.reshape(psi.shape))


@dataclasses.dataclass(frozen=True)
class Counts(Evolve):
    """The probabilities [time, count] of the counts from `low` to `high`, for jumps of `steps`."""

    low: int = 0
    high: int = 0
    steps: tuple[int, ...] = ()

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return [(len(problem.ts), self.high - self.low + 1)]

    def generator(self, lanes: Lanes, unit: Real, length: int) -> Generator:
        generator = _Resolved(lanes, 1.0, 1)
        generator.steps, generator.width = self.steps, self.high - self.low + 1
        return generator

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        ts, p = lanes.read("ts"), lanes.read("initial")
        scales = RateScales(lanes, ts[-1], 0, build=self.generator)
        state = scales.generator.initial(
            jnp.pad(p, ((0, 0), (-self.low, self.high))).reshape(-1, 1)
        )
        method, report = periodic.integrator(scales), scales.report
        report, states = periodic.save_at(method, state, report, ts, report.ok, 1)
        return [lanes.scheme.basis.clip(states.psi.reshape(len(ts), len(p), -1, 1).sum(1))], report

    def floats(self, problem: Problem) -> int:
        each = super().floats(problem) // 3 + len(problem.ts) * len(problem.initial)
        return each * (self.high - self.low + 1)
