"""A model that counts 1 for each of some jumps, and nothing else."""

import copy
import functools

import numpy as np
from jax import Array

from .._digest import digest
from .model import Model
from .structure.network import Scaled, Tally
from .structure.scheme import Scheme
from .terms.term import ONE, Composite, Scope, Stack


class Nonzero(Composite):
    """1 where the model's weights are not 0."""

    def __init__(self, weights: Stack) -> None:
        super().__init__([weights])
        self.shape = weights.shape

    def __call__(self, t: Array, scope: Scope) -> Array:
        return (self.parts[0](t, scope) != 0).astype(t.dtype)


@functools.lru_cache(maxsize=16)
def _scheme(base: Scheme, jumps: bytes, channels: bytes | None) -> Scheme:
    scheme = copy.copy(base)
    scheme.within_reach = None
    scheme.network = network = copy.copy(base.network)
    owner, none = np.frombuffer(jumps, np.int32), np.zeros(0, np.int32)
    channel = 0 * owner if channels is None else np.frombuffer(channels, np.int32)
    network.counted = Tally(owner, 0 * owner, Scaled(channel, np.ones(owner.size)))
    network.dwells = Tally(none, none, Scaled(none, np.zeros(0)))
    network.weights = Stack([ONE if channels is None else Nonzero(network.weights)])
    network.counters = ("count",)
    scheme.timing = max(network.rates.timing, network.weights.timing)
    scheme.key = digest(base.key, "marked", jumps, channels)
    return scheme


def marked(model: Model, jumps: np.ndarray | None = None, gates: np.ndarray | None = None) -> Model:
    """`model`, counting the `jumps` alone. With `gates`, which are channels of its weights, a
    jump counts only while its weight is not 0."""
    chosen = b"" if jumps is None else jumps.astype(np.int32).tobytes()
    channels = None if gates is None else gates.astype(np.int32).tobytes()
    return model.changed(scheme=_scheme(model.scheme, chosen, channels))
