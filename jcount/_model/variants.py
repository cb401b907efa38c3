"""Models made from another: with other counters or limits, or with the count in the state.

Each scheme is made once by `Scheme.derive`, and is then kept.
"""

import functools
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Numbers, Real
from .._jax.context import eagerly
from .jumps import DEFAULT_COUNTER
from .model import Model
from .quantum.ladders import SHARE
from .quantum.operators import Space
from .quantum.scheme import QuantumScheme
from .structure.network import Scaled, Tally
from .structure.scheme import Scheme
from .terms.reader import Reader
from .terms.term import ONE, Elementwise, Product, Scope, Stack

OMEGA = "omega_of_the_spectrum"
NOTHING = Tally.joined([])
ROUNDINGS = 16  # by which `perturbed` moves an entry: enough that a step then rounds otherwise


def _ones(owner: np.ndarray, counter: np.ndarray | int = 0, channel: np.ndarray | int = 0) -> Tally:
    """Each `owner` adds the plain value of its `channel` to its `counter`."""
    rows = np.array(np.broadcast_arrays(owner, counter, channel), np.int32)
    return Tally(rows[0], rows[1], Scaled(rows[2], np.ones(owner.size)))


def marked(model: Model, jumps: np.ndarray | None = None, gates: np.ndarray | None = None) -> Model:
    """`model`, counting 1 for each of the `jumps` and nothing else. With `gates`, which are
    channels of its weights, a jump counts only while its weight is not 0."""
    chosen = b"" if jumps is None else jumps.astype(np.int32).tobytes()
    channels = None if gates is None else gates.astype(np.int32).tobytes()
    return model.changed(scheme=_marked(model.scheme, chosen, channels))


@functools.lru_cache(maxsize=16)
def _marked(base: Scheme, jumps: bytes, channels: bytes | None) -> Scheme:
    channel = 0 if channels is None else np.frombuffer(channels, np.int32)
    network = base.network.derive(
        counted=_ones(np.frombuffer(jumps, np.int32), channel=channel),
        dwells=NOTHING,
        weights=Stack([ONE if channels is None else Nonzero(base.network.weights)]),
        counters=(DEFAULT_COUNTER,),
    )
    return base.derive(network)


class Nonzero(Elementwise):
    """1 where the model's weights are not 0."""

    def __call__(self, t: Array, scope: Scope) -> Array:
        return (self.parts[0](t, scope) != 0).astype(t.dtype)


def tallied(model: Model) -> Model:
    """`model`, with two counters alone for each species in `scheme.blocked`: its blocked
    reactions, and then all that make it."""
    return model.changed(scheme=_tallied(marked(model).scheme))


@functools.lru_cache(maxsize=4)
def _tallied(base: Scheme) -> Scheme:
    network, groups = base.network, []
    for name, jumps in base.blocked.items():
        numbers = (base.states.species or {})[name]
        groups += [jumps, np.flatnonzero(numbers[network.target] > numbers[network.source])]
    counter = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    names = tuple(map(str, range(len(groups))))
    counted = _ones(np.concatenate(groups), counter)
    return base.derive(network.derive(counted=counted, counters=names))


def from_start(model: Model) -> Model:
    """`model` in the space that its start can reach. Its states may then be other ones."""
    smaller = model.scheme.within_reach
    return model if smaller is None else model.changed(scheme=smaller)


def lowered(model: Model, species: str | None, layers: int) -> Model | None:
    """`model`, cut off some `layers` below the limit of a `species`, or with None below its top
    levels. None if nothing would be left."""
    scheme = _lowered(model.scheme, species, layers)
    return None if scheme is None else model.changed(scheme=scheme)


@functools.lru_cache(maxsize=8)
def _lowered(base: Scheme, species: str | None, layers: int) -> Scheme | None:
    if isinstance(base, QuantumScheme):
        return base.without_layers(layers)
    network, numbers = base.network, (base.states.species or {})[species or ""]
    distinct = np.unique(numbers)
    if (dropped := layers * max(len(distinct) // SHARE, 1)) >= len(distinct):
        return None
    after = numbers[network.target]
    blocked = (after > numbers[network.source]) & (after >= distinct[-dropped])
    rate = network.rate._replace(scale=network.rate.scale * ~blocked)
    return base.derive(network.derive(rate=rate))


def probed(model: Model, operators: Mapping[str, object], what: str) -> Model:
    """`model`, which also follows what the `operators` make of ρ. Its network has them as `probes`,
    in its own basis, and so has each variant of it."""
    if not isinstance(scheme := model.scheme, QuantumScheme):
        raise ValueError(f"{what} needs a QuantumModel. For jumps use jc.g2 or jc.noise_spectrum.")
    space = Space(scheme.levels, scheme.dims)
    with eagerly():
        found = [space.matrix(x, name).astype(complex) for name, x in operators.items()]
    return model.changed(scheme=_probed(scheme, *(x.toarray().tobytes() for x in found)))


@functools.lru_cache(maxsize=8)
def _probed(base: QuantumScheme, *operators: bytes) -> Scheme:
    from scipy.sparse import csr_array

    return base.with_probes(
        [csr_array(np.frombuffer(x, complex).reshape(base.levels, -1)) for x in operators]
    )


def perturbed(model: Model, eps: float) -> Model:
    """`model`, faster by a few roundings `eps`. It has the same symmetries, and other roundings."""
    return model.changed(scheme=_perturbed(model.scheme, eps))


@functools.lru_cache(maxsize=8)
def _perturbed(base: Scheme, eps: float) -> Scheme:
    rate = base.network.rate._replace(scale=base.network.rate.scale * (1 + ROUNDINGS * eps))
    return base.derive(base.network.derive(rate=rate))


def modulated(model: Model, omega: Real) -> Model:
    """`model`, with the weights of its counters times cos ωt, and then the same times sin ωt."""
    return model.changed(scheme=_modulated(model.scheme), params={**model.params, OMEGA: omega})


@functools.lru_cache(maxsize=8)
def _modulated(base: Scheme) -> Scheme:
    network = base.network
    reader, (channels,) = Reader({OMEGA: np.zeros(())}), network.weights.shape
    waves = [reader.read(f"{wave}({OMEGA}*t)", "A weight") for wave in ("cos", "sin")]

    def twice(tally: Tally) -> Tally:
        sine = tally.weight._replace(channel=tally.weight.channel + channels)
        counter = tally.counter + len(network.counters)
        return Tally.joined([tally, Tally(tally.owner, counter, sine)])

    changed = network.derive(
        counted=twice(network.counted),
        dwells=twice(network.dwells),
        weights=Stack([Product(x, wave) for wave in waves for x in network.weights.parts]),
        counters=2 * network.counters,
    )
    return base.derive(changed)


class CountResolved(Scheme):
    """A copy of the states of `base` for each count from −depth to goal − 1.

    State 0 takes what falls below, and the last state what reaches the goal. Between them lie the
    copies, from the lowest count up. The rates are the original's own terms.
    """

    base: Scheme
    origin: np.ndarray  # for each jump, the one of `base` that it copies
    zero: int  # the first state of the copy for the count 0
    crossing: np.ndarray  # the jumps that reach the goal

    @property
    def blocked_jumps(self) -> np.ndarray:
        return np.flatnonzero(np.isin(self.origin, self.base.blocked_jumps))

    def at_zero(self, p: Numbers) -> Array:
        """The state in which `base` is in `p`, and nothing has been counted."""
        return jnp.pad(p, (self.zero, len(self.states) - self.zero - len(p)))

    def allows_rates(self, rates: Array, peak: Array) -> Array:
        return self.base.allows_rates(rates, peak)

    def jump_name(self, jump: int) -> str:
        return self.base.jump_name(int(self.origin[jump]))


def count_resolved(
    model: Model, steps: np.ndarray, goal: int, depth: int, timed: bool = False
) -> Model:
    """`model` with its count in the state. Each jump adds its entry of `steps`. If it is `timed`
    it counts the time spent between its first state and its last, and else nothing."""
    scheme = _count_resolved(model.scheme, steps.astype(np.int64).tobytes(), goal, depth)
    return model.changed(scheme=_timed(scheme) if timed else scheme)


@functools.lru_cache(maxsize=8)
def _count_resolved(base: Scheme, increments: bytes, goal: int, depth: int) -> Scheme:
    network, steps = base.network, np.frombuffer(increments, np.int64)
    n, levels = len(base.states), depth + goal
    basis = base.basis.stacked(levels)
    level, origin = np.divmod(np.arange(levels * steps.size), steps.size)
    last, arrival = basis.size - 1, network.target[origin]
    target = np.clip(1 + (level + steps[origin]) * n + arrival, 0, last).astype(np.int32)
    # The two ends hold a probability, and no coherence.
    kept = ((target > 0) & (target < last)) | base.basis.populations(np.ones(n, bool))[arrival]
    resolved = network.derive(
        source=(1 + level * n + network.source[origin]).astype(np.int32),
        target=target,
        rate=Scaled(network.rate.channel[origin], network.rate.scale[origin] * kept),
        counted=NOTHING,
        dwells=NOTHING,
        weights=Stack([ONE]),
        signal=None,
    )
    own = {"origin": origin, "zero": 1 + depth * n, "crossing": np.flatnonzero(target == last)}
    return base.derive(resolved, basis, CountResolved, base=base, is_quantum=base.is_quantum, **own)


@functools.lru_cache(maxsize=8)
def _timed(base: Scheme) -> Scheme:
    return base.derive(base.network.derive(dwells=_ones(np.arange(1, len(base.states) - 1))))
