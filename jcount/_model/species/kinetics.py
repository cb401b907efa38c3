"""One reaction: what it changes, where it can happen, and its families of jumps."""

import functools
import math
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from ..._warn import warn
from ..jumps import Count, Firing, Reaction
from ..names import unknown
from ..terms.arithmetic import without_cancellation
from ..terms.change import Change
from ..terms.drives import Multiplied
from ..terms.log_ratio import LogRatio
from ..terms.reader import Quantity, Reader, real_array
from ..terms.syntax import Node, names, number
from .populations import Box, Populations
from .propensity import ByState, Columns, by_state, evaluate, factorize, factors, summands

MAX_CHANNELS = 1000  # distinct values of one propensity, beyond which a sum is taken term by term
MAX_ORDER = 12  # molecules of one reactant, beyond which their law is too long for a message
FORWARD, BACKWARD = "-{1,3}>|=>|>>|[→⟶⇒⟹↦]", "<-{1,3}|<=|<<|[←⟵⇐⟸↤]"
NOTHING = {"", "0", "∅", "Ø", "ø", "None", "null", "nothing", "EmptySet"}  # unless it is a species


def stoichiometry(equation: object, limits: Mapping[str, int]) -> tuple[dict[str, int], ...]:
    """The numbers that a reaction takes, and the net change of each that it changes."""
    text = equation if isinstance(equation, str) else ""
    # An arrow with two heads leaves one of them in a side, which is then refused.
    sides = re.split(FORWARD, text) if re.search(FORWARD, text) else re.split(BACKWARD, text)[::-1]
    counts: list[dict[str, int]] = [{}, {}]
    advice = "Write it as in 'A + 2B -> C', '-> A' or 'A ->', with one reaction for each direction."
    if len(sides) != 2:
        raise ValueError(f"Cannot read the reaction {equation!r:.80}. {advice}")
    for side, numbers in zip(sides, counts, strict=True):
        for part in () if side.strip() in NOTHING - limits.keys() else side.split("+"):
            match = re.fullmatch(r"(?:([0-9]{1,9})\s*+\*?\s*+)?([^\W\d]\w*)", part.strip())
            if not match:
                raise ValueError(f"Cannot read the reaction {equation!r:.80}. {advice}")
            if match[2] not in limits:
                raise unknown("species", match[2], limits, f"the reaction {equation!r:.80}")
            numbers[match[2]] = numbers.get(match[2], 0) + int(match[1] or 1)
    taken, made = counts
    net = {name: made.get(name, 0) - taken.get(name, 0) for name in taken | made}
    return taken, {name: change for name, change in net.items() if change}


def read_by_state(
    value: Count, what: str, species: Columns, states: np.ndarray | slice, reader: Reader
) -> Any:
    """A count, or another function of the state, in the `states` with these indices."""
    if isinstance(value, Mapping):
        return {name: read_by_state(v, what, species, states, reader) for name, v in value.items()}
    if not isinstance(value, str | LogRatio | Change):
        return _scalar(value, what, reader)
    parts = [value] if isinstance(value, str) else factors(*vars(value).values())
    trees = [_parse(part, what, species, reader) for part in parts if isinstance(part, str)]
    read = set[str]().union(*map(names, trees))
    numbers = {name: n[states] for name, n in species.items() if name in read}
    if not isinstance(value, str):
        return ByState.of(value, numbers)
    return evaluate(trees[0], numbers) if read <= numbers.keys() else by_state(trees[0], numbers)


def _parse(text: str, what: str, species: Collection[str], reader: Reader) -> Node:
    try:
        tree = without_cancellation(reader.parse(text, species))
    except ValueError as error:
        listed = f" The species are: {', '.join(species):.80}." * ("Unknown param" in str(error))
        raise ValueError(f"{what}: {error}{listed}") from None
    for name in names(tree):
        if reader.shapes.get(name):
            raise ValueError(f"{what} reads the array {name!r}. Give it one number.")
    return tree


def _scalar(value: Quantity, what: str, reader: Reader) -> Quantity:
    try:
        shape = Reader(reader.params, reader.definitions).read(value, "It").shape
    except ValueError as error:
        raise ValueError(f"{what}: {error} Only an expression can read the species.") from None
    if shape:
        raise ValueError(f"{what} has shape {shape}. Give one number, or an expression.")
    return value


class Kinetics:
    """A reaction's propensity is the expression `tree` times the `drives`."""

    def __init__(self, reaction: Reaction, box: Box, reader: Reader) -> None:
        self.reaction, self.box, self.reader = reaction, box, reader
        self.taken, self.change = stoichiometry(reaction.equation, box.limits)
        self.name = f"the reaction {reaction.equation!r:.80}"
        what, trees, self.drives = f"The rate of {self.name}", [], []
        for part in factors(reaction.rate, reaction.factor):
            if isinstance(part, str):
                trees.append(_parse(part, what, box.limits, reader))
            elif isinstance(part, int | float | np.number):
                trees.append(number(float(real_array(part, what))))
            else:
                self.drives.append(_scalar(part, what, reader))
        trees = trees or [number(1.0)]
        self.tree = functools.reduce(lambda a, b: Node("*", (a, b)), trees)
        self.reads = [name for name in box.limits if name in names(self.tree)]
        fits = all(abs(change) <= box.limits[name] for name, change in self.change.items())
        self.step = fits * sum(box.strides[name] * change for name, change in self.change.items())

    def moves(self, codes: np.ndarray) -> np.ndarray:
        """Whether it can happen in each of these states, and then stays within the limits."""
        numbers = self.box.numbers(codes, {*self.reads, *self.change})
        possible = ~(evaluate(self.tree, numbers) <= 0)
        for name, change in self.change.items():
            n = numbers[name]
            possible = possible & (
                n >= -change if change < 0 else n <= self.box.limits[name] - change
            )
        return np.asarray(possible)

    def families(self, states: Populations) -> Iterator[Firing]:
        """Its jumps, and then those that are held back at a limit."""
        species, size = states.species, len(states)
        left = np.broadcast_to(evaluate(self.tree, species) != 0, size).copy()
        own, rest = factorize(self.tree, species)
        at_start = np.broadcast_to(evaluate(self.tree, self.reader.numbers | species), size)
        for i in np.flatnonzero(left & ((at_start < 0) | ~np.isfinite(evaluate(own, species))))[:1]:
            raise ValueError(
                f"The propensity of {self.name} is {at_start[i]:.4g} in the state {states[i]}. It "
                "must be finite and not negative: correct it, or guard it with max or where."
            )
        # Where a species and a parameter meet, as in g*P**h, only their values show a zero.
        certain = (at_start > 0) | names(rest).isdisjoint(species)
        held: list[tuple[np.ndarray, dict[str, str]]] = []
        for name, change in sorted(self.change.items(), key=lambda item: item[1]):
            after = species[name] + np.int64(change)
            past = left & ((after < 0) | (after > self.box.limits[name]))
            for i in np.flatnonzero(past & certain & (change < 0))[:1]:
                raise ValueError(
                    f"In the state {states[i]}, {self.name} would take {name} below zero. Its rate "
                    f"is its whole propensity, and must vanish there. {self._advice()}"
                )
            held.append((past, {"lacking" if change < 0 else "blocked": name}))
            left &= ~past
        for name, needed in self.taken.items():
            for i in np.flatnonzero(left & certain & (species[name] < needed))[:1]:
                warn(
                    f"In the state {states[i]}, {self.name} happens without the {name} that it "
                    f"needs. Its rate is its whole propensity. {self._advice()}"
                )
        for where, cause in [(left, {}), *held]:
            source = np.flatnonzero(where).astype(np.int32)
            if source.size:
                yield from self._jumps(states, source, cause)
        if not left.any():  # its counters exist even if it never happens
            count = self.reaction.count
            count = dict.fromkeys(count, 1) if isinstance(count, Mapping) else int(count != 0)
            yield Firing(0, 0, 0.0, count, reaction=self.reaction)

    def _advice(self) -> str:
        """The law of mass action: a constant times the ways to choose the reactants."""
        if max(self.taken.values()) > MAX_ORDER:
            return "Mass action is a constant times the number of ways to choose the reactants."
        rest = factorize(self.tree, self.box.limits)[1]
        law = str(rest.value) if rest.op == "parameter" else "k"
        for name, n in self.taken.items():
            law += "".join(f"*({name} - {i})" if i else f"*{name}" for i in range(n))
            law += f"/{math.factorial(n)}" * (n > 1)
        return f"For mass action, write it as in {law!r}."

    def _jumps(self, states: Populations, source: np.ndarray, cause: dict) -> Iterator[Firing]:
        """The jumps from these states. With a `cause` they stay there, and count nothing."""
        target, count = source, 0
        if not cause:
            target = states.codes.searchsorted(states.codes[source] + self.step).astype(np.int32)
            what = f"The count of {self.name}"
            count = read_by_state(self.reaction.count, what, states.species, source, self.reader)
        numbers = {name: states.species[name][source] for name in self.reads}
        # A reaction that lacks a reactant gets a negative rate if it has any, and so is refused.
        parts = [_split(self.tree, numbers, source.size, -1 if "lacking" in cause else 1)]
        rate = parts[0][0]
        if not cause and isinstance(rate, ByState) and rate.rows.max() >= MAX_CHANNELS:
            terms = summands(self.tree, numbers, self.reader.numbers | numbers)
            parts = (
                [_split(term, numbers, source.size, 1) for term in terms] if terms[1:] else parts
            )
        for rate, factor in parts:
            rate = functools.reduce(Multiplied, self.drives, rate)
            yield Firing(source, target, rate, count, factor, reaction=self.reaction, **cause)


def _split(tree: Node, numbers: Columns, size: int, sign: int) -> tuple[Quantity, np.ndarray]:
    """A rate and a factor. The rate keeps any sign, since that is checked as the model runs."""
    own, rest = factorize(tree, numbers)
    factor = sign * np.broadcast_to(evaluate(own, numbers), size)
    return by_state(rest, numbers, np.sign(factor) if (factor < 0).any() else None), abs(factor)
