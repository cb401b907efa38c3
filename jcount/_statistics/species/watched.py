"""A solve for the probabilities that counts the blocked reactions on its way."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._engine.cpu.barrier import stored
from ..._engine.equation.generator import Generator, Instant, State
from ..._engine.equation.rate_scales import RateScales
from ..._engine.jobs.evolve import Evolve
from ..._model.structure.scheme import Scheme

MAX_DIAGONALS, MAX_ENTRIES = 16, 1_000_000  # which are compiled into the program


class _Watching(Generator):
    """At order 0 K is free to add up the counted jumps, which all lead from a state to itself. It
    also gains 1 over the whole `span`, so that its error is absolute."""

    span: Array

    def field(self, now: Instant, psi: Array, rows: bool = False) -> State:
        if (diagonals := _diagonals(self.lanes.scheme)) is None:
            flow = self.apply(now, psi).psi
        else:
            reach = max(abs(offset) for offset, _ in diagonals)
            padded, flow = stored(jnp.pad(psi, ((0, 0), (reach, reach), (0, 0)))), 0 * psi
            for (offset, channel), scale in diagonals.items():
                scale, source = scale.astype(psi.dtype), padded[:, reach - offset :][:, : self.size]
                flow += now.rates[channel] * (np.roll(scale, offset, 0) * source - scale * psi)
        return State(self.flux(now.rates, psi).sum(1) + 1 / self.span, flow)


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
    """K − 1 at the last time is the count, if all steps were explicit."""

    def _integrate(self, scales: RateScales, *rest: Any) -> Any:
        scales.generator = generator = _Watching(scales.lanes, 1.0, 1)
        generator.span = jnp.where(scales.span > 0, scales.span, 1)
        return super()._integrate(scales, *rest)
