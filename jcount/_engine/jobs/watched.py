"""A solve for the probabilities that counts the blocked reactions on its way."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Real
from ..._jax.tuning.barrier import stored
from ..._model.structure.scheme import Scheme
from ..equation.generator import Generator, Instant, State
from ..lanes import Lanes
from ..problem import Problem
from .evolve import Evolve

MAX_DIAGONALS, MAX_ENTRIES = 16, 1_000_000  # which are compiled into the program


class _Watching(Generator):
    """Of order 0, without a tilt, and for positive rates."""

    tallies = True

    def traffic(self, now: Instant, p: Array) -> Array:
        return (abs(self.flux(now.rates, p)) * (self.tables.counted.dwells == 0)).sum(0)

    def step_traffic(self, nodes: Instant, before: Array, after: Array) -> Array:
        """No error control sees a blocked reaction, whose rate may be 0 at the end of a step."""
        return self.traffic(Instant(nodes.rates.mean(0), None), (before + after) / 2)

    def field(self, now: Instant, psi: Array, rows: bool = False) -> State:
        if (diagonals := _diagonals(self.lanes.scheme)) is None:
            return self.apply(now, psi)
        reach = max(abs(offset) for offset, _ in diagonals)
        padded, flow = stored(jnp.pad(psi, ((0, 0), (reach, reach), (0, 0)))), 0 * psi
        for (offset, channel), scale in diagonals.items():
            scale, source = scale.astype(psi.dtype), padded[:, reach - offset :][:, : self.size]
            flow += now.rates[channel] * (np.roll(scale, offset, 0) * source - scale * psi)
        return State(jnp.zeros_like(psi[:, 0]), flow)


@functools.lru_cache(maxsize=4)
def _diagonals(scheme: Scheme) -> dict[tuple[int, int], np.ndarray] | None:
    """{(target − source, channel): scale [source, 1]}, if the jumps lie on few diagonals. They do
    in a full box of species, and shifted vectors are much faster to read than gathered ones."""
    network, size = scheme.network, len(scheme.states)
    if network.source.size > MAX_ENTRIES:
        return None
    moves = network.source != network.target
    pairs = np.stack([network.target - network.source, network.rate.channel], 1)[moves]
    keys, row = np.unique(pairs, axis=0, return_inverse=True)
    if not 0 < len(keys) <= min(MAX_DIAGONALS, MAX_ENTRIES / size):
        return None
    table = np.zeros((len(keys), size, 1))
    np.add.at(table[..., 0], (row.ravel(), network.source[moves]), network.rate.scale[moves])
    return dict(zip(map(tuple, keys.tolist()), table, strict=True))


@dataclasses.dataclass(frozen=True)
class Watched(Evolve):
    """The mean number of counted jumps [time], whatever their weights, and ψ [time, 1, state].

    The number is good to a factor of a few, and has no derivatives. The order must be 0.
    """

    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        return [(len(problem.ts),), super().shapes(problem)[1]]

    def generator(self, lanes: Lanes, unit: Real, length: int) -> Generator:
        return _Watching(lanes, unit, length)

    def _results(self, generator: Generator, states: State) -> list[Array]:
        assert states.tally is not None
        return [lax.stop_gradient(states.tally), super()._results(generator, states)[1]]
