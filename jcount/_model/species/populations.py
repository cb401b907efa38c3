"""States that are the numbers of some species."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..._digest import digest
from ..._jax.context import is_tracer
from ..names import unknown

MAX_NUMBER = 1_000_000_000  # of one species, which then fits in 32 bits


class Box:
    """All numbers from 0 to the `limits`. A state's code has one digit for each species."""

    def __init__(self, limits: object) -> None:
        if not isinstance(limits, Mapping) or not limits:
            raise ValueError(f"`species` is {limits!r:.80}. Give {{name: largest number}}.")
        self.limits = {
            name: _whole(most, MAX_NUMBER, f"The largest number of {name!r}")
            for name, most in limits.items()
        }
        self.size, self.strides = 1, {}
        for name, most in reversed(self.limits.items()):
            self.strides[name], self.size = self.size, self.size * (most + 1)
        # A long lattice with a few particles needs Python's integers, which cannot overflow.
        self.dtype: type = np.int64 if self.size < 2**60 else object

    def numbers(self, codes: np.ndarray, names: Iterable[str]) -> dict[str, np.ndarray]:
        """The numbers of the species `names` in the states with these codes."""
        return {
            n: (codes // self.strides[n] % (self.limits[n] + 1)).astype(np.int32) for n in names
        }

    def code(self, state: object, where: str) -> int:
        """The code of `{species: number}`, or of a name such as "M=3 P=7". A species that is
        left out has the number 0."""
        if isinstance(state, str) and re.fullmatch(r"(?:\w+=[0-9]{1,12}(?:[ ,]+|$))+", state):
            state = {name: int(n) for name, n in re.findall(r"(\w+)=(\d+)", state)}
        if not isinstance(state, Mapping):
            raise ValueError(
                f"Unknown state {state!r:.80} in {where}. Give the numbers of its species "
                f"({', '.join(self.limits):.80}), as in {self.name(0)!r:.80}."
            )
        for name in state.keys() - self.limits.keys():
            raise unknown("species", name, self.limits, where)
        return sum(
            self.strides[name] * _whole(n, self.limits[name], f"In {where} the number of {name!r}")
            for name, n in state.items()
        )

    def name(self, code: int) -> str:
        return " ".join(f"{n}={code // self.strides[n] % (m + 1)}" for n, m in self.limits.items())


def _whole(value: object, most: int, what: str) -> int:
    if isinstance(value, np.ndarray | np.generic | jax.Array) and not value.shape:
        value = value if is_tracer(value) else value.item()
    if not isinstance(value, int | float) or not 0 <= value <= most or value != math.floor(value):
        raise ValueError(
            f"{what} is {value!r:.80}. Give a whole number within the limits 0 and {most:,}."
        )
    return int(value)


class Populations(Sequence[str]):
    """The names of the states with these ascending `codes`, each made when it is asked for.

    With the `readings` of a detector, each state stands once for each of them.
    """

    def __init__(self, box: Box, codes: np.ndarray, readings: Sequence[object] = ()) -> None:
        self.box, self.codes, self.readings = box, codes, tuple(readings)
        self.endings = [f"|{reading}" for reading in readings] or [""]
        self.species = box.numbers(codes.repeat(len(self.endings)), box.limits)
        for numbers in self.species.values():
            numbers.flags.writeable = False
        self.key = digest(box.limits, self.endings, *self.species.values())

    def __len__(self) -> int:
        return len(self.codes) * len(self.endings)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return tuple(self[i] for i in range(len(self))[place])
        state, reading = divmod(range(len(self))[place], len(self.endings))
        return self.box.name(int(self.codes[state])) + self.endings[reading]

    def __array__(self, dtype: np.dtype | None = None, copy: bool | None = None) -> np.ndarray:
        names = np.array("")
        for i, (name, numbers) in enumerate(self.species.items()):
            distinct, inverse = np.unique(numbers, return_inverse=True)
            words = np.array([f"{' ' * bool(i)}{name}={n}" for n in distinct.tolist()])
            names = np.char.add(names, words[inverse])
        return np.asarray(np.char.add(names, np.tile(self.endings, len(self.codes))), dtype)

    def index(self, state: object, where: str = "`states`") -> int:  # type: ignore[override]
        """The place of a state, given by its name or as `{species: number}`."""
        numbers, bar, reading = state.partition("|") if isinstance(state, str) else (state, "", "")
        code = self.box.code(numbers, where)
        place = int(self.codes.searchsorted(code))
        if self.codes[place % len(self.codes)] != code or bar + reading not in self.endings:
            raise ValueError(f"The state {state!r:.80} in {where} is not one that can be reached.")
        return place * len(self.endings) + self.endings.index(bar + reading)

    def __contains__(self, state: object) -> bool:
        try:
            return self.index(state) >= 0
        except ValueError:
            return False

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Populations):
            return self.key == other.key
        return isinstance(other, tuple) and len(other) == len(self) and other == tuple(self)

    def __repr__(self) -> str:
        if len(self) <= 12:
            return repr(tuple(self))
        return f"({self[0]!r}, {self[1]!r}, …, {self[-1]!r}: {len(self):,} states)"
