"""What the engine is asked: a `Job`, which is compiled, and a `Problem` of numbers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
from jax import Array

from .._model.model import Model
from .._model.structure.scheme import Scheme
from .equation.tables import Wiring, wire
from .options import Options
from .report import Report

if TYPE_CHECKING:
    from .lanes import Lanes

ELIMINATION = 1e8  # the most operations that a direct factorisation may take


class Problem(NamedTuple):
    """The inputs of one solve. Those that are None cost nothing."""

    model: Model
    ts: Any = None  # ascending durations
    start: Any = None  # the time at which they begin
    initial: Any = None  # probabilities, in place of the model's
    direction: Any = None  # the coefficient of each counter
    tilt: Any = None  # the counting field to expand about: (real,) or (real, imaginary)
    factorial: Any = None  # 1 to expand in λ − 1, 0 to expand in s
    beat: Any = None  # (ω, φ): every weight is multiplied by cos(ωt − φ)
    gauge: Any = None  # [counter, state]: the part of the count that the state alone fixes
    wiring: Wiring | None = None  # of a large model, which would be slow to compile as constants


@dataclass(frozen=True)
class Job(ABC):
    """One kind of computation. `counter` is an index, or None for the problem's `direction`."""

    order: int
    counter: int | None
    options: Options
    gauged: bool = False  # every jump is counted, so that a gauge can move weight onto it

    @abstractmethod
    def shapes(self, problem: Problem) -> list[tuple[int, ...]]:
        """The shapes of the results for one lane."""

    @abstractmethod
    def run(self, lanes: "Lanes") -> tuple[list[Array], Report]:
        """The real results, with the lanes on their last axis."""

    def cost(self, lanes: "Lanes") -> Array | None:
        """A guess at the work of each lane, if that varies."""
        return None

    def floats(self, problem: Problem) -> int:
        """About how many numbers one lane holds while it runs."""
        return 24 * (max(self.order, 2) + 1) * len(problem.model.scheme.states)

    def banded(self, scheme: Scheme) -> bool:
        """Whether linear systems are solved by elimination, and not by iteration."""
        n = len(scheme.states)
        if self.options.method == "krylov" or scheme.network.source.size > ELIMINATION / 50:
            return False
        return n * scheme.graph.band[1] ** 2 <= ELIMINATION

    def wiring(self, scheme: Scheme) -> Wiring:
        return wire(scheme, self.counter, self.banded(scheme), self.gauged)


class Layout(NamedTuple):
    """All of a pytree but its arrays. Quicker than `eqx.partition`, and hashable."""

    tree: Any
    others: tuple[tuple[int, Any], ...]
    hidden: tuple[str, ...] = ()  # fields of a problem that read as None

    def rebuild(self, arrays: Any) -> Any:
        leaves = list(arrays)
        for place, other in self.others:
            leaves.insert(place, other)
        tree = self.tree.unflatten(leaves)
        return tree._replace(**dict.fromkeys(self.hidden)) if self.hidden else tree


def take_apart(tree: Any) -> tuple[list[Any], Layout]:
    """The arrays of a pytree, and the rest."""
    leaves, structure = jax.tree.flatten(tree)
    arrays, others = [], []
    for place, leaf in enumerate(leaves):
        if isinstance(leaf, float) or hasattr(leaf, "dtype"):
            arrays.append(leaf)
        else:
            others.append((place, leaf))
    return arrays, Layout(structure, tuple(others))
