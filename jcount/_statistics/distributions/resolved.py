"""P(N = n) from the count-resolved master equation, which holds a copy of the states for each n.

For a large model that is not stiff, this one real solve is far cheaper than hundreds of complex
ones. It keeps the tails too, since the error of each probability is relative.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._engine.cpu.barrier import stored
from ..._engine.equation.generator import Generator, Instant, State
from ..._engine.equation.rate_scales import RateScales
from ..._engine.equation.tilt import weights
from ..._engine.integrate import periodic
from ..._engine.jobs.evolve import Evolve, Start
from ..._engine.lanes import Lanes
from ..._engine.launch import launch
from ..._engine.options import Settings, read_options
from ..._engine.problem import Problem
from ..._engine.report import Report
from ..._engine.transforms.primitive import run
from ..._model.model import Model
from ..arguments import Counter, ascending, jump_weights, pose
from ..solve import solve

FEWEST_STATES = 65  # a smaller model has propagators, which make the complex solves cheap
MAX_PAIRS = 4_000_000  # of count and state
MAX_STIFFNESS = 3e4  # the fastest escape rate × the time, which sets the number of explicit steps
RTOL = 1e-8
FLOORS = (
    1e-18,
    1e-36,
    1e-72,
    1e-144,
    1e-288,
)  # values of `atol`: each takes more steps than the last
STRAY = 1e3  # times `atol`: the error of a count, to which many states and steps add
DIGITS = 1e-6  # the relative error up to which a tail is kept
LOST = 1e-12  # the probability that may leave the range, which is known only as 1 − Σp
DEVIATIONS = 12  # standard deviations on each side of the mean, in the first range that is tried


class _Resolved(Generator):
    """ψ holds [state, count], flattened. The counts take the place of the lanes, of which there
    must be one, so that a jump moves a whole row at once. What leaves their range is lost."""

    steps: tuple[int, ...]  # the distinct weights of the jumps
    width: int  # the number of counts

    def _gains(self, now: Instant, x: Array) -> Array:
        w, tables = weights(self.lanes, self.lanes.zero[None])[0], self.tables
        reach, width = max(map(abs, self.steps)), x.shape[1]
        padded = stored(jnp.pad(x, ((0, 0), (reach, reach))))
        # A jump to its own state is no part of the escape rate.
        network = self.lanes.scheme.network
        loops = (network.source == network.target)[network.counted.owner].any()
        flux = (tables.counted.moves - 1) * self.flux(now.rates, x) if loops else 0
        for k in self.steps:
            flux += (jnp.rint(w) == k) * self.flux(now.rates, padded[:, reach - k :][:, :width])
        return tables.uncounted.times(stored(tables.uncounted.weigh(now.rates)), x) + self.arrivals(
            flux
        )

    def gains(self, now: Instant, store: Callable = lambda x: x) -> Callable[..., Any]:
        return lambda x: self._gains(now, x.reshape(self.size, -1)).reshape(x.shape)

    def escape(self, rates: Any) -> Any:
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

    def run(self, lanes: Lanes) -> tuple[list[Array], Report]:
        ts, p = lanes.read("ts"), lanes.read("initial")
        scales = RateScales(lanes, ts[-1], 0)
        scales.generator = generator = _Resolved(lanes, 1.0, 1)
        generator.steps, generator.width = self.steps, self.high - self.low + 1
        state = State.of(jnp.pad(p, ((0, 0), (-self.low, self.high))).reshape(-1, 1), 1)
        method, report = periodic.integrator(scales), scales.report
        report, states = periodic.save_at(method, state, report, ts, report.ok, 1)
        return [lanes.scheme.basis.clip(states.psi.reshape(len(ts), len(p), -1, 1).sum(1))], report

    def floats(self, problem: Problem) -> int:
        return (super().floats(problem) // 3 + len(problem.ts) * len(problem.initial)) * (
            self.high - self.low + 1
        )


def resolved(
    model: Model, times: np.ndarray, n: np.ndarray | None, counter: Counter, settings: Settings
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Counts that cover `n` or else all the mass, with their probabilities [time, count] and
    errors. None if this method does not suit, or cannot give the tails."""
    network, size = model.scheme.network, len(model.scheme.states)
    if size < FEWEST_STATES or network.weights.timing or settings.keys() - {"rtol", "max_step"}:
        return None
    if model.is_quantum:  # its coherences would need a basis for each count
        return None
    stops, place = ascending(times.ravel())
    rates = np.max([model.rates(part * stops[-1]) for part in (0.13, 0.38, 0.62, 0.91)], axis=0)
    if not np.bincount(network.source, rates).max() * stops[-1] <= MAX_STIFFNESS:
        return None
    steps = np.unique(np.rint(jump_weights(model, counter))).astype(int)
    steps = steps if isinstance(counter, dict) else steps[steps != 0]
    down, up = steps.min(initial=0) < 0, steps.max(initial=0) > 0
    low, high = (0, 0) if n is None else (min(n.min(), 0), max(n.max(), 0))
    # A count that runs one way never returns from beyond `n`.
    whole = n is None or (down and up)
    if whole:
        stats = solve(model, stops, counter=counter, **settings)
        reach = DEVIATIONS * (np.sqrt(abs(stats.variance)) + abs(steps).max(initial=0))
        low, high = min(low, (stats.mean - reach).min()), max(high, (stats.mean + reach).max())
    rtol, floor = settings.get("rtol") or RTOL, FLOORS[0]
    index, problem = pose(model, counter, ts=stops)
    (start,), _ = launch(run, Start(0, index, read_options(settings)), problem._replace(ts=None))
    while True:
        # Few sizes, so that calls share programs.
        low, high = int(low // 8 * 8 * down), int((high // 8 * 8 + 7) * up)
        if (high - low + 1) * size > MAX_PAIRS or not (up or down):
            return None
        options = read_options({**settings, "rtol": rtol, "atol": floor, "method": "explicit"})
        job = Counts(0, index, options, low=low, high=high, steps=tuple(steps.tolist()))
        p = np.asarray(launch(run, job, problem._replace(initial=start))[0][0])[place]
        counts = np.arange(low, high + 1)
        if whole and (1 - p.sum(1)).max() > LOST:
            low, high = 2 * low, 2 * high
            continue
        stray = STRAY * floor + LOST * (down and up)
        least = (
            1
            if n is None
            else p[:, np.isin(counts, n)].min(initial=1, where=p[:, np.isin(counts, n)] > 0)
        )
        if stray <= DIGITS * least or floor == FLOORS[-1]:
            return counts, p, rtol * p + stray
        if down and up:
            return None
        floor = next((x for x in FLOORS if STRAY * x <= DIGITS * least), FLOORS[-1])
