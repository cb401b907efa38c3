"""What a guard is: a doubt about a result, which reaches the user from every context."""

import functools
from abc import ABC, abstractmethod
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...._arrays import Numbers, Real
from ...._jax.context import in_sweep, is_tracer, known
from ...._jax.control import when
from ...._jax.marks import mark
from ...._warn import warn

T = TypeVar("T")


class Guard(ABC):
    """Its evidence has an entry for each warning that it can give, which is 0 if all is well.

    A direct call warns at once, a sweep when it ends, and a program of the user's while it runs.
    """

    @abstractmethod
    def message(self, entry: int, size: float) -> str: ...

    def watch(self, evidence: Numbers) -> Real:
        """0, or NaN if the result must fail. Using it keeps the guard in a traced program."""
        if not is_tracer(evidence := known(evidence)):
            self._warn(evidence)
            return 0.0
        traced = jnp.asarray(evidence)
        return self.in_a_program(traced) if in_sweep.value is None else mark(self, traced)

    def in_a_program(self, evidence: Array) -> Array:
        """`watch`, under the user's own `jit` or `vmap`."""
        zero = jnp.zeros((), evidence.dtype)
        call = functools.partial(jax.pure_callback, vmap_method="expand_dims")
        return when(evidence > 0, lambda: call(self._warn, zero, evidence), zero)

    def _warn(self, evidence: Numbers) -> np.ndarray:
        evidence = np.asarray(evidence)
        for entry, sizes in enumerate(evidence.reshape(-1, evidence.shape[-1]).T):
            if (sizes > 0).any():
                warn(self.message(entry, float(np.nanmax(sizes))))
        return np.zeros(evidence.shape[:-1], evidence.dtype)


def spoilt(values: T, failed: Real) -> T:
    """`values`, whose floats are NaN if `failed` is, and so are their derivatives."""
    if not is_tracer(failed):
        return values

    def spoil(x: Array) -> Array:
        inexact = jnp.issubdtype(dtype := jnp.result_type(x), jnp.inexact)
        return x * (1 + jnp.asarray(failed)).astype(jnp.finfo(dtype).dtype) if inexact else x

    return jax.tree.map(spoil, values)
