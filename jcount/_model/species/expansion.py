"""From reactions to the states and jumps of an ordinary model."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from ..jumps import Dwell, Entry, Jump, Reaction
from ..terms.reader import Reader
from ..terms.syntax import RESERVED
from .kinetics import Kinetics, read_by_state
from .populations import Box, Populations
from .reachable import reachable, require_any_start


def named_states(initial: object) -> list[object]:
    """The states that a start names, each by its name or as `{species: number}`."""
    if isinstance(initial, Mapping):
        return list(initial) if any("=" in str(key) for key in initial) else [initial]
    return (
        [initial] if isinstance(initial, str) and initial not in ("stationary", "periodic") else []
    )


def expand(
    entries: Sequence[Entry],
    species: object,
    initial: object,
    reachable_from: object,
    reader: Reader,
) -> tuple[list[Jump | Dwell], Populations]:
    """The families of jumps and dwells, and the states."""
    box = Box(species)
    for name in box.limits:
        is_word = isinstance(name, str) and re.fullmatch(r"[^\W\d]\w*", name)
        if not is_word or name in (*RESERVED, "and", "or", *reader.params, *reader.definitions):
            raise ValueError(
                f"A species cannot be called {name!r:.80}. Choose a word that is not the name of "
                "a parameter or a function."
            )
    for entry in entries:
        if isinstance(entry, Jump):
            raise ValueError(f"A model with species holds the Jump {entry}. Write a jc.Reaction.")
    reactions = [Kinetics(e, box, reader) for e in entries if isinstance(e, Reaction)]
    others = reachable_from if isinstance(reachable_from, list | tuple) else [reachable_from]
    starts = [box.code(state, "`initial`") for state in named_states(initial)]
    starts += [box.code(state, "`reachable_from`") for state in others if state is not None]
    states = Populations(box, reachable(box, reactions, starts or [0]))
    families: list[Jump | Dwell] = []
    kinetics = iter(reactions)
    for entry in entries:
        if isinstance(entry, Dwell):
            families.append(_dwell(entry, states, reader))
        else:
            families += next(kinetics).families(states)
    if not starts:
        require_any_start(box, reactions, states.codes)
    return families, states


def _dwell(entry: Dwell, states: Populations, reader: Reader) -> Dwell:
    holds = isinstance(entry.state, str) and read_by_state(
        entry.state, "The state of a Dwell", states.species, slice(None), reader
    )
    if not isinstance(holds, np.ndarray | np.floating):
        raise ValueError(
            f"The state of a Dwell is {entry.state!r:.80}. Among reactions give a condition on the "
            "species alone, as in 'n == 1'."
        )
    chosen = np.flatnonzero(np.broadcast_to(holds, len(states)))
    what = f"The count of the {entry}"
    return Dwell(chosen, read_by_state(entry.count, what, states.species, chosen, reader))
