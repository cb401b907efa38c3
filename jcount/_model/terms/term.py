"""What a rate, weight or time is once a model has read it: a function of `t` and the parameters."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._digest import digest
from ..._jax.jaxprs import Shaped


class Timing(enum.IntEnum):
    """How a term depends on time between its switches. Later members promise less."""

    CONSTANT = 0
    STEPS = 1
    GENTLE = 2  # sums and products of lines, sines and cosines: no room for a narrow pulse
    GENERAL = 3


class Scope(NamedTuple):
    """The values that terms read."""

    params: Mapping[str, Any]
    captured: Sequence[Array]  # traced values that the model was built from


class Switches(NamedTuple):
    """Times at which a term jumps or bends. They recur every `repeat`, unless that is None."""

    times: Array
    repeat: Array | None = None


class Term(ABC):
    """A real scalar, or a vector with one entry for each jump of a family."""

    key: str  # equal keys mean equal functions
    timing: Timing = Timing.CONSTANT
    shape: tuple[int, ...] = ()
    hidden: frozenset[str] = frozenset()  # parameters that move a switch whose time is not known
    reads: frozenset[str] = frozenset()  # the parameters that it uses
    jumps: bool = False  # it is a function that may jump in time
    sudden: bool = False  # it may jump in time
    impulsive: bool = False  # as the weight of a dwell, it may add a finite amount at a switch
    solved: bool = False  # `switches` lists all its jumps and bends, so that none is searched for

    @abstractmethod
    def __call__(self, t: Array, scope: Scope) -> Array: ...

    def switches(self, t: Array, scope: Scope) -> list[Switches]:
        """The known discontinuities; `t` only lends its precision."""
        return []

    def delay(self, t: Array, scope: Scope) -> Array | None:
        """The time before which a repeating term does not yet repeat, if it may have one."""
        return None

    def formula(self, t: Array, scope: Scope) -> Array:
        """The value, in the operations from which its bounds and its period are best read."""
        return self(t, scope)

    def bounded(self, t: Array, scope: Scope) -> Array:
        """The `formula` without a search in a table, since that has no bounds."""
        return self.formula(t, scope)

    def impulse(self, before: Array, after: Array, scope: Scope) -> Array:
        """What it adds between two times that differ only by rounding, if it is `impulsive`."""
        return jnp.zeros(self.shape, before.dtype)

    def leaves(self) -> list["Term"]:
        """The terms in it that read the time themselves."""
        return [self]


class Number(Term):
    """Known numbers."""

    def __init__(self, value: np.ndarray) -> None:
        self.value, self.shape, self.key = value, value.shape, digest(value)

    def __call__(self, t: Array, scope: Scope) -> Array:
        return jnp.asarray(self.value, t.dtype)


class Captured(Term):
    """A value that JAX was tracing when the model was built."""

    def __init__(self, index: int, shape: tuple[int, ...]) -> None:
        self.index, self.shape, self.key = index, shape, f"captured {index} {shape}"

    def __call__(self, t: Array, scope: Scope) -> Array:
        return jnp.asarray(scope.captured[self.index], t.dtype)


class Composite(Term):
    """A term made of others, whose switches it inherits."""

    def __init__(self, parts: Sequence[Term]) -> None:
        self.parts = tuple(parts)
        self.key = digest(type(self).__name__, *(part.key for part in parts))
        self.timing = max((part.timing for part in parts), default=Timing.CONSTANT)
        self.hidden = frozenset().union(*(part.hidden for part in parts))
        self.reads = frozenset().union(*(part.reads for part in parts))
        self.sudden = any(part.sudden for part in parts)
        self.impulsive = any(part.impulsive for part in parts)

    def switches(self, t: Array, scope: Scope) -> list[Switches]:
        return [found for part in self.parts for found in part.switches(t, scope)]

    def leaves(self) -> list[Term]:
        return [leaf for part in self.parts for leaf in part.leaves()]


class Elementwise(Composite):
    """A function of other terms, entry by entry."""

    def __init__(self, *parts: Term) -> None:
        super().__init__(parts)
        self.shape = np.broadcast_shapes(*(part.shape for part in parts))


class Product(Elementwise):
    """One term times another."""

    def __call__(self, t: Array, scope: Scope) -> Array:
        return self.parts[0](t, scope) * self.parts[1](t, scope)

    def impulse(self, before: Array, after: Array, scope: Scope) -> Array:
        a, b = self.parts
        first = a.impulse(before, after, scope) * b(after, scope)
        return first + a(after, scope) * b.impulse(before, after, scope)


class Stack(Composite):
    """Terms laid end to end in one vector."""

    def __init__(self, parts: Sequence[Term]) -> None:
        super().__init__(parts)
        self.shape = (sum(int(np.prod(part.shape)) for part in parts),)

    def __call__(self, t: Array, scope: Scope) -> Array:
        values = [jnp.ravel(part(t, scope)) for part in self.parts]
        return jnp.concatenate(values) if values else jnp.zeros(0, t.dtype)

    def impulse(self, before: Array, after: Array, scope: Scope) -> Array:
        return jnp.concatenate([jnp.ravel(x.impulse(before, after, scope)) for x in self.parts])


ONE = Number(np.array(1.0))


def is_real(x: Array | jax.ShapeDtypeStruct | Shaped) -> bool:
    return jax.dtypes.issubdtype(x.dtype, jnp.floating)
