"""A model's jumps as flat arrays."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self, TypedDict, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Real, Values
from ..._digest import digest
from ..jumps import DEFAULT_COUNTER, Dwell, Entry, Jump
from ..species.propensity import ByState, factors
from ..terms.reader import Quantity, Reader
from ..terms.term import ONE, Number, Product, Scope, Stack, Term
from .frozen import Frozen
from .states import States


class Scaled(NamedTuple):
    """Many quantities from a few functions: entry j is `values[channel[j]] × scale[j]`."""

    channel: np.ndarray
    scale: np.ndarray

    def of(self, values: Array) -> Array:
        """The entries, from the `values` of the channels."""
        return values[self.channel] * self.scale.astype(values.dtype)

    @classmethod
    def joined(cls, parts: Sequence["Scaled"]) -> "Scaled":
        return cls(
            np.concatenate([np.zeros(0, np.int32), *(part.channel for part in parts)]),
            np.concatenate([np.zeros(0), *(part.scale for part in parts)]),
        )


class Tally(NamedTuple):
    """What the counters add. Row r adds `weight[r]` to `counter[r]`, at a jump or in a state."""

    owner: np.ndarray  # the jump, or the state for a dwell
    counter: np.ndarray
    weight: Scaled

    @classmethod
    def joined(cls, parts: Sequence["Tally"]) -> "Tally":
        none = np.zeros(0, np.int32)
        return cls(
            np.concatenate([none, *(part.owner for part in parts)]),
            np.concatenate([none, *(part.counter for part in parts)]).astype(np.int32),
            Scaled.joined([part.weight for part in parts]),
        )


class Signal(NamedTuple):
    """The entries that a homodyne current adds to the generator: s × weight, as for a dwell, or
    where they are its `noise`, half the square of that. Their owners follow those of the states."""

    source: np.ndarray
    target: np.ndarray
    noise: np.ndarray


class Factor(NamedTuple):
    """A term, and the entry of it that each jump takes, if they are not in the same order."""

    term: Term
    rows: np.ndarray | None = None

    @classmethod
    def read(cls, value: Quantity, what: str, reader: Reader) -> "Factor":
        if isinstance(value, ByState):
            return cls(value.distinct(reader), value.rows)
        return cls(reader.read(value, what))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.term.shape if self.rows is None else self.rows.shape


class Channels:
    """The distinct functions of a model, so that each is evaluated once."""

    def __init__(self) -> None:
        self.terms: list[Term] = []
        self.offsets: dict[str, int] = {}
        self.size = 0

    def add(self, terms: Sequence[Factor], size: int) -> Scaled:
        """The product of `terms`, for `size` jumps."""
        scale, function, rows = np.ones(size), None, None
        for term, own in terms:
            if isinstance(term, Number):
                scale = scale * term.value
            else:
                function = term if function is None else Product(function, term)
                rows = rows if own is None else own
        function = function or ONE
        width = int(np.prod(function.shape))
        if function.key not in self.offsets:
            self.offsets[function.key] = self.size
            self.terms.append(function)
            self.size += width
        rows = np.arange(width, dtype=np.int32) if rows is None else rows
        return Scaled(np.broadcast_to(self.offsets[function.key] + rows, size), scale)


class Changes(TypedDict, total=False):
    """What a variant of a network may replace."""

    source: np.ndarray
    target: np.ndarray
    rate: Scaled
    counted: Tally
    dwells: Tally
    weights: Stack
    counters: tuple[str, ...]
    signal: Signal | None


class Network(Frozen):
    """Jump j goes from `source[j]` to `target[j]` at `rates(t)[rate.channel[j]] × rate.scale[j]`.

    `counted` and `dwells` take their weights from `weights(t)` in the same way. Entry e of the
    model's list holds the jumps `first[e]` up to `first[e + 1]`.
    """

    signal: Signal | None = None
    turning: np.ndarray = np.zeros(())  # the frequency that a unit of each channel of H gives

    def __init__(self, entries: Sequence[Jump | Dwell], states: States, reader: Reader) -> None:
        rates, weights = Channels(), Channels()
        counters: dict[str, int] = {}
        ends: list[np.ndarray] = [np.zeros((2, 0), np.int32)]
        speeds: list[Scaled] = []
        tallies: dict[bool, list[Tally]] = {True: [], False: []}
        first = [0]
        for entry in entries:
            is_jump = isinstance(entry, Jump)
            places, speed, counts = read_family(entry, states, reader)
            index, size = places[0], places.shape[1]
            if is_jump:
                ends.append(places)
                speeds.append(rates.add(speed, size))
                index = first[-1] + np.arange(size, dtype=np.int32)
            first.append(first[-1] + size * is_jump)
            for name, count in counts.items():
                counter = counters.setdefault(name, len(counters))
                channel, scale = weights.add([count], size)
                keep = scale != 0
                weight = Scaled(channel[keep], scale[keep])
                tallies[is_jump].append(Tally(index[keep], np.full(keep.sum(), counter), weight))
        self.source, self.target = np.concatenate(ends, axis=1)
        self.first, self.rate = tuple(first), Scaled.joined(speeds)
        self.counted, self.dwells = map(Tally.joined, (tallies[True], tallies[False]))
        self._finish(rates, weights, counters)
        self._freeze()

    def _finish(self, rates: Channels, weights: Channels, counters: Mapping[str, int]) -> None:
        self.rates, self.weights = Stack(rates.terms or [ONE]), Stack(weights.terms or [ONE])
        self.counters = tuple(counters)
        self.key = digest(
            *(self.source, self.target, *self.rate, self.rates.key, self.weights.key),
            *(a for t in (self.counted, self.dwells) for a in (t.owner, t.counter, *t.weight)),
            self.counters,
        )

    def derive(self, **changes: Unpack[Changes]) -> Self:
        """This network with `changes`, under a new key."""
        network = object.__new__(type(self))
        network._inherit(self, dict(changes))
        network._freeze()
        return network

    def shares_jumps(self, other: "Network") -> bool:
        """Whether `other` differs at most in what it counts."""
        names = "source", "target", "rate", "signal"
        return all(getattr(self, name) is getattr(other, name) for name in names)

    @property
    def terms(self) -> Stack:
        """All that may depend on time: the rates, and then the weights."""
        return Stack([self.rates, self.weights])

    @property
    def counts(self) -> bool:
        """Whether anything is counted."""
        return bool(self.counted.owner.size + self.dwells.owner.size)

    @property
    def sole_counter(self) -> bool:
        return self.counts and len(self.counters) == 1

    def rates_at(self, t: Real, scope: Scope) -> Array:
        """The rate of every jump."""
        return self.rate.of(self.rates(jnp.asarray(t, float), scope))

    def weights_at(
        self, t: Array, scope: Scope, direction: Values, states: int
    ) -> tuple[Array, Array]:
        """What each jump adds to a combination of the counters, and each state in unit time."""
        values, mix = self.weights(t, scope), jnp.asarray(direction, t.dtype)

        def total(tally: Tally, size: int) -> Array:
            return sum_into(mix[tally.counter] * tally.weight.of(values), tally.owner, size)

        return total(self.counted, self.source.size), total(self.dwells, states)


def sum_into(values: Array, places: np.ndarray, size: int) -> Array:
    """`zeros(size).at[places].add(values)` by gathers, since `jet` cannot always follow that."""
    order = np.argsort(places, kind="stable")
    distinct, first, counts = np.unique(places[order], return_index=True, return_counts=True)
    slots = np.arange(counts.max(initial=0))
    members = np.where(slots < counts[:, None], first[:, None] + slots, -1)
    table = np.append(order, [places.size])[members]  # the last entry reads the zero below
    zero = jnp.zeros(1, values.dtype)
    sums = jnp.concatenate([values, zero])[table].sum(1)
    row = jnp.full(size, distinct.size).at[distinct].set(np.arange(distinct.size))
    return jnp.concatenate([sums, zero])[row]


def read_family(
    entry: Jump | Dwell, states: States, reader: Reader
) -> tuple[np.ndarray, list[Factor], dict[str, Factor]]:
    """An entry's states [end, member], the factors of its rate, and its weight for each counter.
    The ends are the source and the target, or the one state of a dwell."""
    weights = read_counts(entry, str(entry), reader)
    if isinstance(entry, Dwell):
        speed, ends = [], [states.index(entry.state, "a Dwell")]
    else:
        speed = read_speed(entry, str(entry), reader)
        ends = [states.index(end, "a Jump") for end in (entry.source, entry.target)]
    zeros = [] if weights or isinstance(entry.count, Mapping) else [np.asarray(entry.count)]
    parts: list[Factor | np.ndarray] = [*ends, *speed, *weights.values(), *zeros]
    shapes = {part.shape for part in parts} - {(), (1,)}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise ValueError(
            f"The arrays of the {entry} have shapes {sorted(shapes)}. "
            "Give flat arrays of one length."
        )
    shape = shapes.pop() if shapes else (1,)
    return np.stack([np.broadcast_to(end, shape) for end in ends]), speed, weights


def read_counts(entry: Entry, what: str, reader: Reader) -> dict[str, Factor]:
    """An entry's weight for each counter. Plain weights that are all 0 name no counter."""
    if not isinstance(entry.count, Mapping):
        weight = Factor.read(entry.count, f"The count of {what}", reader)
        counts = not isinstance(weight.term, Number) or weight.term.value.any()
        return {DEFAULT_COUNTER: weight} if counts else {}
    if not all(isinstance(name, str) and name for name in entry.count):
        raise ValueError(f"The counters of {what} are {list(entry.count)}. Name each by a string.")
    return {k: Factor.read(w, f"The count of {what}", reader) for k, w in entry.count.items()}


def read_speed(entry: Entry, what: str, reader: Reader) -> list[Factor]:
    """The factors of an entry's rate."""
    speed = []
    for name in ("rate", "factor"):
        for value in factors(getattr(entry, name)):
            speed.append(Factor.read(value, f"The {name} of {what}", reader))
            if isinstance(term := speed[-1].term, Number) and (term.value < 0).any():
                raise ValueError(
                    f"The {name} of {what} is {term.value.min():g}. It must not be negative."
                )
    return speed
