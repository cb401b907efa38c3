"""What a detector reports in each state."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Numbers, Real
from .._jax.context import is_tracer
from .jumps import Label
from .names import unknown
from .structure.basis import PROBABILITY_TOLERANCE
from .terms.reader import real_array

WATCHED = "a trace of its levels would change it. Count its jumps, as events or in bins"


@dataclass(frozen=True)
class Levels:
    """In the state s the detector reports `labels[i]` with the probability p of the pair (s, p)
    in `members[i]`. A probability is a number or an expression."""

    labels: tuple[Any, ...]
    members: tuple[tuple[tuple[Label, float | str], ...], ...]

    @classmethod
    def read(cls, levels: object) -> "Levels":
        """From `{level: [states]}` or `{level: {state: probability}}`."""
        if isinstance(levels, Levels):
            return levels
        if not isinstance(levels, Mapping) or not levels:
            raise ValueError(
                f"`levels` is {levels!r:.80}. Give {{level: [states]}}, or "
                "{level: {state: probability}}."
            )
        members = tuple(_members(label, states) for label, states in levels.items())
        return cls(tuple(map(_plain, levels)), members)

    @classmethod
    def of(cls, model: Any, levels: object = None) -> "Levels":
        """The given levels, or else the model's own, or else one for each state."""
        model.require_classical("Watching the state", WATCHED)
        levels = model.levels if levels is None else levels
        return cls.read({state: [state] for state in model.states} if levels is None else levels)

    def index(self, values: ArrayLike, where: str) -> np.ndarray:
        """The level of each value. A number also matches a label that is that number as text."""
        places = {str(label): i for i, label in enumerate(self.labels)}
        places |= {label: i for i, label in enumerate(self.labels)}
        distinct, inverse = factorize(values)
        found = []
        for value in map(_plain, distinct):
            place = places.get(value, places.get(str(value)))
            if place is None:
                error = unknown("level", value, self.labels, where)
                raise ValueError(f"{error} Say which states each value stands for with `levels=`.")
            found.append(place)
        return np.array(found, np.int32)[inverse]

    def support(self, model: Any) -> np.ndarray:
        """[level, state]: where the probability is not a plain zero."""
        return np.asarray(self._filled(model, lambda p: p != 0), bool)

    @property
    def certain(self) -> bool:
        """Whether each state always gives one level."""
        return bool(self.sure.all())

    @property
    def sure(self) -> np.ndarray:
        """The levels that are plain sets of states."""
        return np.array([all(p in (0, 1) for _, p in members) for members in self.members])

    def overlap(self, model: Any) -> bool:
        """Whether such a set holds a state that may also give another level."""
        support = self.support(model)
        return bool((support[self.sure].any(0) & (support.sum(0) > 1)).any())

    def matrix(self, model: Any, overlap: bool = False) -> Numbers:
        """The probabilities [level, state]. Bad ones raise, or while traced are NaN. With
        `overlap`, a set of states may say only that the state is one of them."""
        reader = model.reader()

        def value(p: float | str) -> Real:
            if isinstance(p, float):
                return p
            return reader.fixed(p, "A probability in `levels`")(jnp.zeros(()), model.scope)

        found = self._filled(model, value)
        total = found.sum(0)
        if overlap:
            chances = self.support(model)[~self.sure].any(0)
            total = chances * found[~self.sure].sum(0) + ~chances * (total >= 1)
        good = (abs(total - 1) <= PROBABILITY_TOLERANCE) & (found >= 0).all(0)
        if is_tracer(good):
            return found * jnp.where(good.all(), 1, np.nan)
        for state in np.flatnonzero(~good):
            with jax.ensure_compile_time_eval():
                column = np.asarray(jax.lax.stop_gradient(found[:, state]))
            raise ValueError(
                f"In `levels` the state {model.states[state]!r} has the probabilities "
                f"{column.round(9).tolist()}. Put each state in one level, or give it "
                "probabilities between 0 and 1 that sum to 1."
            )
        return found

    def _filled(self, model: Any, value: Callable[[float | str], Real]) -> Numbers:
        states = model.scheme.states
        entries = [(i, *pair) for i, members in enumerate(self.members) for pair in members]
        rows = np.array([i for i, _, _ in entries])
        place = rows, states.named([state for _, state, _ in entries], "`levels`")
        values, found = [value(p) for *_, p in entries], np.zeros((len(self.labels), len(states)))
        if any(isinstance(v, jax.Array) for v in values):
            return jnp.asarray(found).at[place].add(jnp.array(values))
        np.add.at(found, place, np.array(values))
        return found

    def plain(self) -> list[object]:
        """As plain data for a file: `[[level, [[state, probability], …]], …]`."""
        pairs = zip(self.labels, self.members, strict=True)
        return [[label, list(map(list, members))] for label, members in pairs]

    @classmethod
    def restore(cls, saved: list[Any]) -> "Levels":
        """The inverse of `plain`."""
        try:
            levels = {label: dict(members) for label, members in saved}
        except (TypeError, ValueError):
            return cls.read(saved)  # refuses it, and says what is wanted
        return cls.read(levels)


def factorize(values: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values and the place of each among them, without sorting a long trace."""
    values = np.asarray(values)
    distinct = np.unique(values[:: values.size // 1000 + 1])
    places = distinct[:-1].searchsorted(values)
    # In parts, the check for values that the sample missed needs no second copy of the trace.
    parts = zip(*(np.array_split(x, x.size // 2**16 + 1) for x in (values, places)), strict=True)
    if (rare := np.concatenate([x[distinct.take(i) != x] for x, i in parts])).size:
        distinct = np.union1d(distinct, rare)
        places = distinct.searchsorted(values)
    return distinct, places


def _plain(label: object) -> Any:
    """A Python value, with 1.0 and True as 1, since a file may hold any of them."""
    label = label.item() if isinstance(label, np.generic) else label
    return int(label) if isinstance(label, bool | float) and float(label).is_integer() else label


def _members(label: object, states: Any) -> tuple[tuple[Label, float | str], ...]:
    if not isinstance(states, Mapping):
        listed = list(states) if isinstance(states, set | frozenset) else np.ravel(states)
        states = dict.fromkeys(listed, 1.0)
    if not states:
        raise ValueError(f"The level {label!r} has no states. Give it one, or leave it out.")
    found = []
    for state, p in states.items():
        if not isinstance(p, str):
            p = real_array(p, f"The probability of the level {label!r} in the state {state!r}")
            if p.ndim or not 0 <= p <= 1:
                raise ValueError(
                    f"The level {label!r} has the probability {p} in the state {state!r}. "
                    "Give one number from 0 to 1, or an expression."
                )
            p = float(p)
        found.append((_plain(state), p))
    return tuple(found)
