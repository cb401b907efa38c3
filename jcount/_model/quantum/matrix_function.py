"""An operator that is a function of time and of the parameters, as fixed matrices times terms."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._jax.context import take_apart
from ..structure.network import Factor
from ..terms.reader import Reader
from ..terms.term import ONE, Composite, Scope, Term
from .operators import Space, Sparse
from .sparsity import constant_entries

MAX_LEVELS = 64  # every entry is evaluated at each node of a step
MAX_VARYING = 64  # real numbers in a collapse operator, of which each pair is a term of its own


def both_parts(matrix: Array) -> Array:
    return jnp.stack([jnp.real(matrix), jnp.imag(matrix)])


class MatrixFunction:
    """`constant` + Σ `units[k]` × the entry `places[k]` of `term`, which holds `both_parts`."""

    def __init__(
        self, function: Callable[..., object], reader: Reader, space: Space, what: str
    ) -> None:
        self.term, self.what = _Entries(whole := reader.read(function, what), None), what
        if max(whole.shape) > MAX_LEVELS:
            raise ValueError(
                f"{what} is a function of {max(whole.shape):,} levels, past the limit of "
                f"{MAX_LEVELS}. Write it as constant matrices with coefficients."
            )
        leaves, layout = take_apart(Scope(reader.params, tuple(reader.captured)))
        shapes = jax.eval_shape(lambda *xs: xs, 0.0, leaves)
        known = constant_entries(lambda t, xs: whole(t, layout.rebuild(xs)), *shapes)
        real, imaginary = np.where(np.isnan(known), 0, known)
        self.constant = space.matrix(real + 1j * imaginary, what)
        self.places = np.flatnonzero(np.isnan(known))
        self.units = [
            type(self.constant)(([1j**part], ([i], [j])), known.shape[1:], complex)
            for part, i, j in np.argwhere(np.isnan(known))
        ]

    def terms(self) -> Iterator[tuple[Sparse, Factor]]:
        yield self.constant, Factor(ONE)
        for unit, place in zip(self.units, self.places, strict=True):
            yield unit, Factor(self.term, np.array([place]))

    def pairs(self) -> Iterator[tuple[Sparse, Sparse, Factor]]:
        """Those (a, b, z) for which cρc† is the sum of z (aρb† + bρa†) / 2."""
        if len(self.units) > MAX_VARYING:
            raise ValueError(
                f"{self.what} has {len(self.units):,} real numbers that vary, past the limit of "
                f"{MAX_VARYING}. Put a common factor in its rate."
            )
        matrices, products = [self.constant, *self.units], _Entries(self.term.parts[0], self.places)
        for i, j in zip(*np.triu_indices(len(matrices)), strict=True):
            row = np.array([i * len(matrices) + j])
            yield matrices[i] * (1 + (i != j)), matrices[j], Factor(products, row)


class _Entries(Composite):
    """All entries of a term. With `places`, the products of each two of those and of 1."""

    def __init__(self, term: Term, places: np.ndarray | None) -> None:
        super().__init__([term])
        self.places = None if places is None else places.tolist()
        self.key += repr(self.places)
        self.shape = (int(np.prod(term.shape)) if places is None else (places.size + 1) ** 2,)

    def __call__(self, t: Array, scope: Scope) -> Array:
        values = self.parts[0](t, scope).ravel()
        if self.places is None:
            return values
        chosen = jnp.concatenate([jnp.ones(1, t.dtype), *(values[i : i + 1] for i in self.places)])
        return (chosen[:, None] * chosen).ravel()
