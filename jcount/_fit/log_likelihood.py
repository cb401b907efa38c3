"""The log-likelihood of any data, as a plain JAX function of the model."""

import math
from collections.abc import Sequence
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._data.observations import Observations
from .._data.record import Record
from .._engine import Asked, Settings, guard_dark_states, spoilt
from .._jax.context import known
from .._likelihood import likelihood
from .._model.model import Model
from .._model.variants import from_start
from .._statistics.arguments import Counter, read_model, statistic
from .prediction import guard_limits, predict


@statistic
def log_likelihood(
    model: Model,
    observations: Observations | Record | Sequence[Record],
    *,
    counter: Counter = None,
    **settings: Unpack[Settings],
) -> Array:
    """ln L, as a JAX function of the model that optax or NumPyro can use.

    For a `Record`, or a list of independent ones, L is the exact probability, or the density in
    the record's unit of time. For `Observations` it is Gaussian: ln L is −χ²/2 and a constant.

    >>> light = jc.Model([jc.Jump("on", "on", "k", count=1)], {"k": 1.0})
    >>> record = jc.Record.from_events([0.4, 0.9, 1.7], stop=2)
    >>> ln_L = lambda k: jc.log_likelihood(light.with_params(k=k), record)  # 3 ln k − 2k
    >>> round(float(ln_L(1.0)), 9), round(float(jax.grad(ln_L)(1.0)), 9)
    (-2.0, 1.0)
    """
    if records := likelihood.as_records(observations):
        effort = likelihood.read_settings(settings)

        def of(variant: Model) -> Array:
            return likelihood.log_likelihood(variant, records, counter, effort)

        found = of(solved := from_start(read_model(model)))
        failed = (
            guard_limits(model, records, effort, found == found) if model.scheme.is_cut else 0.0
        )
        if solved.scheme.may_have_symmetry():
            asked = Asked(value := known(found), jnp.maximum(abs(value), 1))
            failed += guard_dark_states(asked, of, solved, np.True_, effort)
        return spoilt(found, failed)
    if not isinstance(observations, Observations):
        raise ValueError(
            f"The data are {observations!r:.80}. Give jc.Observations, a jc.Record, or a list of "
            "records."
        )
    values = predict(model, observations, counter=counter, **settings)
    whitening = observations.whitening()
    residuals = whitening @ (observations.values - values)
    constant = (
        np.linalg.slogdet(np.linalg.qr(whitening.T, mode="r"))[1]
        - len(whitening) * math.log(2 * math.pi) / 2
    )
    return constant - residuals @ residuals / 2
