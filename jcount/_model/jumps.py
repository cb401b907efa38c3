"""The entries of a model, as the user writes them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from jax import Array

from .._warn import warn
from .terms.reader import Quantity

DEFAULT_COUNTER = "count"

Label: TypeAlias = str | int  # the name of a state
Labels: TypeAlias = Label | np.integer | np.ndarray | Array | Sequence[Label]  # one, or a family
Count: TypeAlias = Quantity | Mapping[str, Quantity]  # a weight, or one for each counter


@dataclass(frozen=True, eq=False)
class Jump:
    """A transition from `source` to `target` at `rate × factor`, which adds `count` to the count.

    States are strings or integers. `rate` is a number, an expression, a function `(t, params)` or
    a drive. `count` is any of those, or `{counter_name: weight}`. With arrays for `source`,
    `target`, `count` or `factor`, one `Jump` is a whole family.

    >>> out = jc.Jump("filled", "empty", "1 + R*cos(omega*t)", count=1)
    >>> n = np.arange(1, 100)
    >>> decay = jc.Jump(n, n - 1, "gamma", factor=n)
    """

    source: Labels
    target: Labels
    rate: Quantity
    count: Count = 0
    factor: Quantity = 1

    def __post_init__(self) -> None:
        _warn_of_tuples(self.source, self.target)

    def __str__(self) -> str:
        if np.ndim(self.source) or np.ndim(self.target):
            return f"family of {max(np.size(self.source), np.size(self.target))} jumps"
        return f"{self.source} → {self.target}"


@dataclass(frozen=True, eq=False)
class Reaction:
    """A change such as `"A + 2B -> C"` in the numbers of some species, for `Model.from_reactions`.

    `rate × factor` is its whole propensity: nothing is multiplied in. These two and `count` are
    written as for a `Jump`, and an expression may also read the species.

    >>> pairing = jc.Reaction("2P -> D", "k*P*(P - 1)/2", count=1)
    >>> bleaching = jc.Reaction("F ->", jc.Pulse(1.0, 0.1, "k"), factor="F")
    """

    equation: str
    rate: Quantity
    count: Count = 0
    factor: Quantity = 1

    def __str__(self) -> str:
        return re.sub("-+>", "→", str(self.equation)).strip()


@dataclass(frozen=True, eq=False)
class Firing(Jump):
    """A family of jumps by a `reaction`. They stay where they are if they would take the species
    `blocked` past its largest number, or the species `lacking` below zero."""

    reaction: Reaction = field(kw_only=True)
    blocked: str | None = None
    lacking: str | None = None

    def __str__(self) -> str:
        return f"the reaction {self.reaction.equation!r:.80}"


@dataclass(frozen=True, eq=False)
class Dwell:
    """Adds `count` for each unit of time spent in `state`, which may be an array of states.
    Among reactions it is a condition on the species, such as `"n == 1"`.

    >>> time_open = jc.Dwell("open", count={"open time": 1})
    """

    state: Labels
    count: Count = 1

    def __post_init__(self) -> None:
        _warn_of_tuples(self.state)

    def __str__(self) -> str:
        if np.ndim(self.state):
            return f"dwell in {np.size(self.state)} states"
        return f"dwell in {self.state}"


@dataclass(frozen=True, eq=False)
class Collapse:
    """The term rate × factor × (cρc† − {c†c, ρ}/2) of a `QuantumModel`. Each of its jumps adds
    `count` to the count. The rate and the count are written as for a `Jump`. `c` may also be a
    function `(t, p)`, or QuTiP's pair `[c, f]` for f(t) c.

    >>> emission = jc.Collapse([[0, 1], [0, 0]], "gamma", count=1)
    """

    c: Any
    rate: Quantity = 1
    count: Count = 0
    factor: Quantity = 1

    def __str__(self) -> str:
        return "collapse"


@dataclass(frozen=True, eq=False)
class Homodyne:
    """The same term as a `Collapse`, whose light is mixed with a local oscillator. The count is
    the integral of the current ⟨x + x†⟩ + white noise, where x = √rate e^{−i phase} c, and the
    noise alone has the variance t. `count` scales it, or names its counter.

    >>> quadrature = jc.Homodyne([[0, 1], [0, 0]], "gamma", phase="pi/2", count={"Y": 1})
    """

    c: Any
    rate: Quantity = 1
    phase: Quantity = 0
    count: Count = 1
    factor: Quantity = 1

    def __str__(self) -> str:
        return "homodyne"


Entry: TypeAlias = Jump | Reaction | Dwell | Collapse | Homodyne


def counts_of(entry: Entry) -> dict[str, Quantity]:
    """An entry's weight for each of its counters. A plain 0 names no counter."""
    if isinstance(entry.count, Mapping):
        return dict(entry.count)
    return {} if np.isscalar(entry.count) and entry.count == 0 else {DEFAULT_COUNTER: entry.count}


def _warn_of_tuples(*states: Labels) -> None:
    for state in [state for state in states if isinstance(state, tuple) and len(state) > 1][:1]:
        warn(
            f"The tuple {state!r:.80} is read as a family of {len(state)} states, not as one "
            "state. Write a list for a family. For one state write a string, or use jc.Reaction."
        )
