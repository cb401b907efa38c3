"""A quantity that follows from the fitted parameters, with its error by the delta method."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._model.model import Model
from .optimisation.bounds import Shapes, by_name, updated
from .optimisation.uncertainty import Directions

CANCELLED = 1e-3  # of its terms: a smaller slope along the flat directions is their own error

Quantity = str | Callable[[Model], object]


class Estimate(NamedTuple):
    """The `stderr` is inf where the data do not fix the `value`."""

    value: float | np.ndarray
    stderr: float | np.ndarray

    def __repr__(self) -> str:
        if np.ndim(self.value):
            return f"Estimate(value={self.value!r}, stderr={self.stderr!r})"
        return f"Estimate({self.value:.7g} ± {self.stderr:.2g})"


def linearised(
    f: Quantity, model: Model, shapes: Shapes, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The value of `f`, and its derivatives [..., parameter] in the free numbers `x`."""
    if not (isinstance(f, str) or callable(f)):
        raise ValueError(f"`f` is {f!r:.80}. Give an expression, or a function of the model.")
    # A parameter that only another condition has may still stand in an expression.
    others = {name: value for name, value in by_name(shapes, x).items() if name not in model.params}
    whole = model.changed(params=model.params | others) if isinstance(f, str) else model

    def twice(x: Array) -> tuple[Array, Array]:
        moved = updated(whole, by_name(shapes, x))
        if isinstance(f, str):
            if (term := moved.reader().read(f, "The expression")).timing:
                raise ValueError(f"The expression {f!r:.80} depends on t. Put a time in its place.")
            found = term(jnp.zeros(()), moved.scope)
        elif jnp.iscomplexobj(found := jnp.asarray(f(moved))):
            raise ValueError("`f` gives complex numbers. Estimate their real and imaginary parts.")
        return 1.0 * found, found

    slopes, value = jax.jacfwd(twice, has_aux=True)(jnp.asarray(x))
    return np.asarray(value, float), np.asarray(slopes)


def propagated(
    value: np.ndarray, slopes: np.ndarray, covariance: np.ndarray, directions: Directions | None
) -> Estimate:
    """A combination of undetermined parameters is fixed if its slopes along the ridges cancel."""
    hidden = np.isinf(covariance.diagonal())
    own = slopes[..., ~hidden]
    variance = np.einsum("...i,ij,...j->...", own, covariance[np.ix_(~hidden, ~hidden)], own)
    loose, combined = slopes * hidden, np.full(value.shape, np.inf)
    if directions is not None:
        along, terms = loose @ directions.flat.T, abs(loose) @ abs(directions.flat).T
        cancels = (along**2).sum(-1) < CANCELLED**2 * (terms**2).sum(-1)
        combined = np.where(cancels, ((slopes @ directions.fixed.T) ** 2).sum(-1), np.inf)
    stderr = np.sqrt(np.where(loose.any(-1), combined, np.maximum(variance, 0)))
    return Estimate(value, stderr) if value.ndim else Estimate(float(value), float(stderr))
