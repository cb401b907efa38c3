"""The weight that counts the entropy of a jump."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from .reader import Drive, Quantity, Reader
from .term import Elementwise, Scope, Term


@dataclasses.dataclass(frozen=True, eq=False)
class LogRatio(Drive):
    """ln(rate × factor) − ln(reverse × reverse_factor)."""

    rate: Quantity
    reverse: Quantity
    factor: Quantity = 1
    reverse_factor: Quantity = 1

    def term(self, reader: Reader) -> Term:
        return _LogRatio(*(reader.read(part, "A rate") for part in vars(self).values()))


class _LogRatio(Elementwise):
    def __call__(self, t: Array, scope: Scope) -> Array:
        rate, reverse, factor, reverse_factor = (part(t, scope) for part in self.parts)
        forward, backward = rate * factor, reverse * reverse_factor
        idle = (forward == 0) & (backward == 0)  # a link that is shut produces nothing
        return jnp.log(jnp.where(idle, 1, forward)) - jnp.log(jnp.where(idle, 1, backward))
