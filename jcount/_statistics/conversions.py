"""Cumulants and the other kinds of moment. The last axis is the order."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._engine import series


def _by_series(function: Callable[[Array], Array], derivatives: Array) -> Array:
    factorials = np.array([float(math.factorial(k)) for k in range(derivatives.shape[-1])])
    factorials = factorials.astype(derivatives.real.dtype)
    found = function(jnp.moveaxis(derivatives / factorials, -1, 0))
    return jnp.moveaxis(found, 0, -1) * factorials


@jax.jit
def exponentiate(cumulants: Array) -> Array:
    """The derivatives of e^K from those of K: moments from cumulants."""
    return jnp.exp(cumulants[..., :1]) * _by_series(series.exp, cumulants)


def logarithm(moments: Array) -> Array:
    """The derivatives of ln F from those of F."""
    return _by_series(series.log, moments).at[..., 0].set(jnp.log(moments[..., 0]))


@jax.jit
def central_moments(cumulants: Array) -> Array:
    return exponentiate(cumulants * (np.arange(cumulants.shape[-1]) != 1))


@functools.partial(jax.jit, static_argnames="signed")
def factorial_cumulants(cumulants: Array, signed: bool = True) -> Array:
    """By Stirling's numbers of the first kind, whose signs cost digits."""
    size = cumulants.shape[-1]
    stirling = np.eye(size)
    for k in range(2, size):
        stirling[k, 1:] = stirling[k - 1, :-1] - (k - 1) * stirling[k - 1, 1:]
    stirling = stirling if signed else abs(stirling)
    return (cumulants[..., None, :] * stirling.astype(cumulants.dtype)).sum(-1)
