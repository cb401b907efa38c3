"""What a model says of a measured curve."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._data.moments.measurement import Curve
from .._model.model import Model
from .._statistics.distributions.distribution import distribution
from .._statistics.spectrum import noise_spectrum
from .._statistics.waiting.correlation import g2
from .._statistics.waiting.passage import waiting_times

# Those that a table may hold, by the shell's names. Each takes the model, the x and its options.
STATISTICS: dict[str, Callable[..., Array]] = {
    "spectrum": noise_spectrum,
    "g2": g2,
    "waiting-times": lambda model, x, **options: waiting_times(model, x, **options).density,
    "distribution": lambda model, x, **options: distribution(model, n=x, **options).p,
}


def curve_values(model: Model, curve: Curve, places: list[int]) -> Array:
    """The entries `places` of the flattened curve."""
    if curve.statistic in STATISTICS:
        return STATISTICS[curve.statistic](model, curve.x, **curve.options)[np.array(places)]
    if curve.function is None:
        raise ValueError(
            "This curve is a Python function, which could not be saved. Give it to "
            "Observations.from_curve again, with these `values` and this `covariance`."
        )
    try:
        found = jnp.ravel(jnp.asarray(curve.function(model)))
    except TypeError as error:
        raise ValueError(
            f"The curve's function must give one array, and be written with jax.numpy: {error}"
        ) from error
    if found.size != curve.size or jnp.iscomplexobj(found):
        raise ValueError(
            f"The curve's function gives {found.size:,} numbers of the type {found.dtype}, for "
            f"{curve.size:,} values. Give one real number for each."
        )
    return found[np.array(places)]
