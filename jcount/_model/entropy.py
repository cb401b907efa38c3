"""Weights that count entropy production."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

import numpy as np

from .jumps import Dwell, Entry, Jump, Reaction, counts_of
from .model import Model
from .species.kinetics import stoichiometry
from .terms.drives import Multiplied
from .terms.log_ratio import LogRatio
from .terms.reader import Quantity


def with_entropy(
    model: Model, pairs: Sequence[tuple[int, int]] | None = None, name: str = "entropy"
) -> Model:
    """`model` with a counter for the entropy given to the surroundings, in units of k_B.

    Each jump weighs ln(its rate ÷ the rate of its reverse), at the time it happens. `pairs` holds
    the positions in `model.jumps` of jumps that undo each other. It may be left out if each jump
    has exactly one that goes the other way.

    >>> ring = jc.Model([jc.Jump(0, 0, 2.0), jc.Jump(0, 0, 1.0)])
    >>> round(float(jc.long_time(jc.with_entropy(ring, [(0, 1)])).current), 6)  # (2 − 1) ln 2
    0.693147
    """
    model.require_classical("with_entropy", "give each Collapse its entropy as a count")
    if name in model.counters:
        raise ValueError(f"The model already has a counter {name!r}. Give another `name`.")
    entries = list(model.jumps)
    ends = {
        i: _ends(model, entry)
        for i, entry in enumerate(entries)
        if isinstance(entry, Jump | Reaction)
    }
    pairs = _match(entries, ends) if pairs is None else [tuple(pair) for pair in pairs]  # type: ignore[misc]
    members = [i for pair in pairs for i in pair]
    if (
        any(len(pair) != 2 for pair in pairs)
        or not members
        or len(ends.keys() & members) != len(members)
    ):
        raise ValueError(f"pairs is {pairs!r:.80}. Give pairs of positions of jumps, each once.")
    for i, j in [*pairs, *(pair[::-1] for pair in pairs)]:
        jump, reverse = model.jumps[i], model.jumps[j]
        assert not isinstance(jump, Dwell) and not isinstance(reverse, Dwell)
        if ends[i] != ends[j][::-1]:
            raise ValueError(f"jumps[{j}] ({reverse}) is not the reverse of jumps[{i}] ({jump}).")
        change = _change(model, jump) if isinstance(jump, Reaction) else {}
        rate, factor = (_after(part, change) for part in (reverse.rate, reverse.factor))
        weight = LogRatio(jump.rate, rate, jump.factor, factor)
        entries[i] = dataclasses.replace(jump, count={**counts_of(jump), name: weight})
    return model.with_jumps(entries)


def _change(model: Model, reaction: Reaction) -> dict[str, int]:
    return stoichiometry(reaction.equation, model.scheme.limits)[1]


def _after(value: Quantity, change: Mapping[str, int]) -> Quantity:
    """A propensity in the state that `change` leads to, in terms of the state that it leaves."""
    if isinstance(value, Multiplied):
        return Multiplied(_after(value.left, change), _after(value.right, change))
    if not isinstance(value, str):
        return value
    words = {name: f"({name} + {step})" for name, step in change.items()}
    return re.sub(r"(?<![\w.])\w+", lambda word: words.get(word[0], word[0]), value)


def _ends(model: Model, jump: Jump | Reaction) -> tuple[object, ...]:
    if isinstance(jump, Reaction):
        change = _change(model, jump)
        return {name: -step for name, step in change.items()}, change
    ends = np.broadcast_arrays(*map(model.scheme.states.index, (jump.source, jump.target)))
    return tuple(end.tobytes() for end in ends)


def _match(
    entries: Sequence[Entry], ends: Mapping[int, tuple[object, ...]]
) -> list[tuple[int, int]]:
    pairs = []
    for i, own in ends.items():
        reverses = [j for j, other in ends.items() if j != i and other == own[::-1]]
        if len(reverses) != 1:
            raise ValueError(
                f"jumps[{i}] ({entries[i]}) has {len(reverses)} jumps that go the other way. "
                "Say which undo each other with pairs=[(i, j), …]."
            )
        pairs += [(i, reverses[0])] * (i < reverses[0])
    return pairs
