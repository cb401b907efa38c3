"""Taylor steps as a solver for diffrax."""

from collections.abc import Callable
from numbers import Integral
from typing import ClassVar, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from .._arrays import Real
from .._engine import recurrence, series
from .taylor_mode import series_of

DEGREES = range(2, 41)  # higher ones take steps so long that their terms cancel


class _Polynomial(diffrax.AbstractLocalInterpolation):
    """The solution within a step, from the `terms` of its series in the part of that step."""

    t0: Real  # type: ignore[misc]
    t1: Real  # type: ignore[misc]
    terms: PyTree[Array]

    def evaluate(self, t0: Real, t1: Real | None = None, left: bool = True) -> PyTree[Array]:
        if t1 is not None:
            return jax.tree.map(jnp.subtract, self.evaluate(t1), self.evaluate(t0))
        part = (t0 - self.t0) / jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)
        return jax.tree.map(
            lambda x: recurrence.evaluate(x, len(x) - 1, jnp.asarray(part, x.dtype)), self.terms
        )


class Taylor(diffrax.AbstractAdaptiveSolver):
    """A diffrax solver that follows the Taylor series of the solution up to this `degree`, and
    reads saved times from it. The equation may be nonlinear, but should not be stiff.

    >>> r = jc.solve(jc.examples.pump(), 1.0, method="diffrax", solver=jc.Taylor(degree=10))
    """

    degree: int = eqx.field(default=12, static=True)

    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Callable[..., _Polynomial]] = _Polynomial

    def __check_init__(self) -> None:
        if not isinstance(self.degree, Integral) or self.degree not in DEGREES:
            low, *_, high = DEGREES
            raise ValueError(
                f"degree is {self.degree!r}. Give a whole number from {low} to {high}."
            )

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return self.degree

    def error_order(self, terms: diffrax.AbstractTerm) -> int:
        return self.degree + 1

    def init(
        self, terms: diffrax.AbstractTerm, t0: Real, t1: Real, y0: PyTree, args: PyTree
    ) -> None:
        return None

    def func(self, terms: diffrax.AbstractTerm, t0: Real, y0: PyTree, args: PyTree) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Real,
        t1: Real,
        y0: PyTree,
        args: PyTree,
        solver_state: None,
        made_jump: Array | np.ndarray | bool,
    ) -> tuple[PyTree, PyTree, dict[str, PyTree], None, diffrax.RESULTS]:
        (start, unravel), control = ravel_pytree(y0), terms.contr(t0, t1)
        times = series.constant(jnp.asarray(t0), self.degree + 1).at[1].set(t1 - t0)

        def change(t: Real, y: Array) -> Array:
            return ravel_pytree(terms.vf_prod(t, unravel(y), args, control))[0]

        def slope(k: Array, known: Array) -> Array:
            return series_of(change, times, known)[k]

        found = recurrence.expand(slope, series.constant(start, self.degree + 1), self.degree)
        end = recurrence.evaluate(found, self.degree)
        # Unlike the last terms, the defect also shows gaps in the series and jumps in the equation.
        defect = change(t1, end) - (series.along(np.arange(len(found)), found) * found).sum(0)
        dense = {"terms": jax.vmap(unravel)(found)}
        result = cast(diffrax.RESULTS, diffrax.RESULTS.successful)
        return unravel(end), unravel(defect), dense, None, result
