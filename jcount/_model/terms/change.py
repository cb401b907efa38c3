"""The weight that counts the work on a state."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from .reader import Drive, Quantity, Reader
from .term import Elementwise, Scope, Term


@dataclasses.dataclass(frozen=True, eq=False)
class Change(Drive):
    """For a `Dwell`: the change of `energy` during a stay, in smooth stretches and in steps."""

    energy: Quantity

    def term(self, reader: Reader) -> Term:
        return _Change(reader.read(self.energy, "An energy"))


class _Change(Elementwise):
    def __init__(self, energy: Term) -> None:
        super().__init__(energy)
        self.impulsive = energy.sudden

    def __call__(self, t: Array, scope: Scope) -> Array:
        return jax.jvp(lambda t: self.parts[0](t, scope), (t,), (jnp.ones_like(t),))[1]

    def impulse(self, before: Array, after: Array, scope: Scope) -> Array:
        return self.parts[0](after, scope) - self.parts[0](before, scope)
