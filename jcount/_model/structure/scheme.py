"""All of a model but its parameter values: what a compiled program is specific to."""

import copy
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypedDict

import numpy as np
from jax import Array

from ..._digest import digest
from ..jumps import Dwell, Entry, Firing, Jump, Label, Reaction
from ..species.expansion import expand, named_states
from ..species.populations import Populations
from ..terms.reader import Drive, Quantity, Reader
from ..terms.term import ONE, Composite, Number, Stack, Term
from .basis import PROBABILITY_TOLERANCE, Basis
from .frozen import Frozen
from .graph import Graph
from .network import Network
from .states import States

ROUNDINGS = 1000  # that a formula such as 1 + cos(t) may lose where it touches zero

# A kind of start, a state, probabilities in order or by state, or the numbers of some species.
Initial: TypeAlias = Quantity | Mapping[str, Quantity] | Mapping[int, Quantity]
# A state of species by its name or its numbers, or a list of such.
Origins: TypeAlias = str | Mapping[str, int] | Sequence[str | Mapping[str, int]]


class Outputs(TypedDict):
    """The fields of a result that hold the state."""

    probabilities: Array
    _rho: Array | None


class Scheme(Frozen):
    """Two schemes are equal when they describe the same process, however they were built."""

    is_quantum = False
    within_reach: "Scheme | None" = None  # a smaller one that holds all that its start can reach
    truncated = np.zeros(0, int)  # the levels at which a quantum model was cut off
    layers = np.zeros(0, int)  # for each level, how far it lies below those

    def __init__(
        self,
        entries: Sequence[Entry],
        reader: Reader,
        initial: Initial,
        period: Quantity | None,
        breakpoints: Quantity,
        states: Sequence[Label] | None,
        species: Mapping[str, int] | None = None,
        reachable_from: Origins | None = None,
    ) -> None:
        self.entries: tuple[Any, ...] = tuple(map(copied, _entries(entries)))
        self.given = copied({"initial": initial, "period": period, "breakpoints": breakpoints})
        self.families: Any = self.entries  # with each reaction written as jumps
        if species is not None or any(isinstance(e, Reaction) for e in self.entries):
            if states is not None:
                raise ValueError("Reactions find their own states. Leave `states` out.")
            self.families, states = expand(self.entries, species, initial, reachable_from, reader)
            self.given |= {"species": states.box.limits, "reachable_from": copied(reachable_from)}
        elif reachable_from is not None:
            raise ValueError("`reachable_from` is for reactions. Leave it out, or give `species`.")
        mentions = [(e.source, e.target) for e in self.families if isinstance(e, Jump)]
        self.states = States(mentions or [(e.state,) for e in self.families], states)
        self.network = Network(self.families, self.states, reader)
        self.limits = states.box.limits if isinstance(states, Populations) else {}
        self.blocked, self.basis = self._blocked(), Basis(len(self.states))
        self.start, self.occupied, self.occupation = _start(initial, self.states, reader)
        names = states.key if isinstance(states, Populations) else self.states.names
        self._finish(reader, period, breakpoints, names)
        self._freeze()

    def _finish(
        self, reader: Reader, period: Quantity | None, breakpoints: Quantity, names: object
    ) -> None:
        self.definitions, self.functions = reader.definitions, reader.functions
        drives = {name: reader.protocol(name).key for name in reader.drives}
        self.graph = Graph(self.network, len(self.states))
        self.period = (
            _drives_period(self.network) if period is None else reader.fixed(period, "The period")
        )
        if isinstance(self.period, Number) and self.period.value <= 0:
            raise ValueError(f"The period is {period}. It must be positive.")
        if isinstance(breakpoints, str) or np.isscalar(breakpoints):
            breakpoints = [breakpoints]
        self.breakpoints = reader.fixed(breakpoints, "The list of breakpoints", ndim=1)
        self.timing = self.network.terms.timing
        self.key = digest(
            self.network.key,
            names,
            self.period and self.period.key,
            self.breakpoints.key,
            *(self.start, self.occupied, self.occupation.key),
            *(*{**self.definitions, **drives}.items(), *self.blocked, *self.blocked.values()),
        )

    def derive(
        self,
        network: Network,
        basis: Basis | None = None,
        kind: "type[Scheme] | None" = None,
        **fields: object,
    ) -> "Scheme":
        """This scheme with another `network`, which is the one way to make a variant.

        With a `basis`, the states are new ones, known by their numbers. The variant is of the
        class `kind`, by default this one's, and `fields` are further attributes.
        """
        scheme = object.__new__(kind or type(self))
        scheme._inherit(self, {"network": network, **fields})
        scheme.timing, scheme.within_reach = network.terms.timing, None
        if basis is not None:
            scheme.basis, scheme.states = basis, States([], range(basis.size))
            scheme.key = digest(scheme.key, basis.size)
        # A graph keeps what it has found, so it is shared while the jumps are the same.
        if basis is not None or not network.shares_jumps(self.network):
            scheme.graph = Graph(network, len(scheme.states))
        scheme._freeze()
        return scheme

    def _blocked(self) -> dict[str, np.ndarray]:
        """For each species, the jumps of the reactions that would take it past its limit."""
        found: dict[str, list[np.ndarray]] = {}
        for family, span in zip(self.families, itertools.pairwise(self.network.first), strict=True):
            if isinstance(family, Firing) and family.blocked:
                found.setdefault(family.blocked, []).append(np.arange(*span, dtype=np.int32))
        return {name: np.concatenate(found[name]) for name in self.limits if name in found}

    @property
    def is_cut(self) -> bool:
        """Whether it was cut off, at the limits of its species or at its top levels."""
        return bool(self.blocked or self.truncated.size)

    @property
    def blocked_jumps(self) -> np.ndarray:
        """Those of all species."""
        return np.concatenate([np.zeros(0, np.int32), *self.blocked.values()])

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scheme) and self.key == other.key

    def __repr__(self) -> str:
        return f"Scheme({self.key})"

    @property
    def labels(self) -> Sequence[Label]:
        """The names of the probabilities in a result."""
        return self.states.names

    def may_have_symmetry(self) -> bool:
        """Whether equal parameters would keep its start out of some superposition of levels."""
        return False

    def outputs(self, psi: Array) -> Outputs:
        """Those of the state `psi` [..., state]."""
        return {"probabilities": psi, "_rho": None}

    def allows_rates(self, rates: Array, peak: Array) -> Array:
        """Whether each rate is finite, and not negative by more than the rounding of its `peak`."""
        return (rates >= -ROUNDINGS * float(np.finfo(rates.dtype).eps) * peak) & (rates < np.inf)

    def require_undefined(self, name: str) -> None:
        """Refuse to set, sweep or fit a parameter that is defined from others."""
        if name in self.definitions:
            raise ValueError(
                f"The parameter {name!r} is defined as {self.definitions[name]!r:.80}. "
                "Change those that it reads, or give it a number with replace(params=…)."
            )

    def family(self, jump: int) -> int:
        """The position in `families` of jump number `jump` of the network."""
        return int(np.searchsorted(self.network.first, jump, side="right")) - 1

    def jump_name(self, jump: int) -> str:
        """Jump number `jump` of the network, for messages."""
        network, names, family = self.network, self.states.names, self.families[self.family(jump)]
        rate = (family.reaction if isinstance(family, Firing) else family).rate
        formula = f", rate {rate!r}" if isinstance(rate, str) else ""
        if isinstance(family, Firing):
            lack = f", where it would take {family.lacking} below zero" * bool(family.lacking)
            return f"{family} (in the state {names[network.source[jump]]}{lack}{formula})"
        ends = f"{names[network.source[jump]]} → {names[network.target[jump]]}"
        return f"{ends} (jumps[{self.family(jump)}]{formula})"


def _entries(entries: Sequence[Entry] | Jump | Reaction | Dwell) -> tuple[Entry, ...]:
    entries = (entries,) if isinstance(entries, Jump | Reaction | Dwell) else tuple(entries)
    if not entries:
        raise ValueError("The model has no jumps. Give a list of jc.Jump.")
    for entry in entries:
        if not isinstance(entry, Jump | Reaction | Dwell):
            raise ValueError(
                f"The list of jumps holds {entry!r:.80}. Give jc.Jump, jc.Reaction or jc.Dwell."
            )
    return entries


def copied(value: Any) -> Any:
    """`value` with its own arrays and lists, so that the model can be built again as it was."""
    if isinstance(value, Entry | Drive):
        fields = copied(vars(value))
        if any(part is not getattr(value, name) for name, part in fields.items()):
            vars(value := copy.copy(value)).update(fields)
    elif isinstance(value, Mapping):
        return {key: copied(part) for key, part in value.items()}
    return copy.copy(value) if isinstance(value, np.ndarray | list) else value


def _drives_period(network: Network) -> Term | None:
    """The period of the drives, if they all have the same one and nothing else reads the time."""

    def periods(term: Term) -> list[Term | None]:
        if hasattr(term, "period") or not isinstance(term, Composite):
            return [getattr(term, "period", None)] if term.timing else []
        return [period for part in term.parts for period in periods(part)]

    found = {p and p.key: p for p in periods(network.terms)}
    return found.popitem()[1] if len(found) == 1 else None


def _start(initial: Any, states: States, reader: Reader) -> tuple[str, np.ndarray, Term]:
    """The kind of start, and for a "given" one its states and their probabilities."""
    what = "The initial distribution"
    if isinstance(initial, str) and initial in ("stationary", "periodic"):
        if initial in states:
            raise ValueError(
                f"initial={initial!r} is ambiguous, because a state has that name. "
                f"Write {{{initial!r}: 1}} for the state, or rename it."
            )
        return initial, np.zeros(0, np.int32), ONE
    if isinstance(states.names, Populations) and named_states(initial) == [initial]:
        initial = states.names.index(initial, "`initial`")
    if isinstance(initial, Mapping):
        occupied = states.index(list(initial), "`initial`")
        term = reader.fixed(list(initial.values()), what, ndim=1)
    elif isinstance(initial, list | tuple) or np.ndim(initial) > 0 or callable(initial):
        occupied, term = np.arange(len(states), dtype=np.int32), reader.fixed(initial, what, ndim=1)
    else:
        return "given", states.index(initial, "`initial`").reshape(1), Stack([ONE])
    if term.shape != occupied.shape:
        raise ValueError(f"{what} has {term.shape[0]} entries for {occupied.size} states.")
    if isinstance(term, Number):
        check_probabilities(term.value)
    return "given", occupied, term


def check_probabilities(values: np.ndarray) -> None:
    """Refuse an initial distribution that is not one."""
    if (values < 0).any():
        raise ValueError(
            f"The initial distribution holds the negative probability {values.min():g}."
        )
    if not abs(values.sum() - 1) <= PROBABILITY_TOLERANCE:
        raise ValueError(
            f"The initial probabilities sum to {values.sum():.9g}, not 1. Divide them by their sum."
        )
