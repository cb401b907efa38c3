"""A counted jump, and what is observed some time after it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Numbers, Real
from ..._engine import DARK
from ..._model.model import Model
from ..._model.variants import CountResolved

LEAST = 1e-8  # a smaller g⁽²⁾ has this times the quadrature's tolerance as its absolute error
DIGITS = 1e6  # by which a density must exceed `atol`, which is a part of the survival


def _flux(model: Model, chosen: np.ndarray, t: Real, p: Numbers) -> Array:
    network = model.scheme.network
    return network.rates_at(t, model.scope)[chosen].astype(p.dtype) * p[network.source[chosen]]


def jump_rate(model: Model, jumps: Numbers, t: Real, p: Numbers) -> Array:
    """The rate of the marked `jumps` at the time `t`. They are among those that `model` counts."""
    network, basis = model.scheme.network, model.scheme.basis
    counted = np.unique(network.counted.owner)
    flux = jumps[counted] * _flux(model, counted, t, p)
    rate, terms = (basis.trace(x, 0, network.target[counted]) for x in (flux, abs(flux)))
    # A dark state's terms cancel, and what their rounding leaves is no rate.
    return jnp.where(rate > DARK * jnp.finfo(p.dtype).eps * terms, rate, 0)


def after_jump(model: Model, jumps: Numbers, t: Real, p: Numbers) -> tuple[Array, Array]:
    """That rate, and the state just after a jump. Where none can happen any state serves, since
    its weight is zero."""
    network, rate = model.scheme.network, jump_rate(model, jumps, t, p)
    counted = np.unique(network.counted.owner)
    flux = jumps[counted] * _flux(model, counted, t, p)
    landed = model.scheme.basis.clip(jnp.zeros_like(p).at[network.target[counted]].add(flux))
    return rate, jnp.where(rate > 0, landed / jnp.where(rate > 0, rate, 1), p)


class Coincidence(NamedTuple):
    """One of `jumps[0]`, and later the rate of `jumps[1]`. Their `model` counts both."""

    model: Model
    jumps: Numbers

    @property
    def kinds(self) -> int:
        """Of what it observes."""
        return 1

    @property
    def counting(self) -> Model:
        return self.model

    def begin(self, t: Real, p: Numbers) -> tuple[Array, Array]:
        """The rates of the first kind, of the second and of both; and the state after the first."""
        rate, after = after_jump(self.model, self.jumps[0], t, p)
        others = [
            jump_rate(self.model, x, t, p) for x in (self.jumps[1], self.jumps[0] | self.jumps[1])
        ]
        return jnp.stack([rate, *others]), after

    def observe(self, t: Real, p: Array) -> Array:
        return jump_rate(self.model, self.jumps[1], t, p)[None]

    def floor(self, rates: Array, values: Array, tau: Array) -> Array:
        """The means beside which small `values` are judged."""
        return LEAST * rates[0] * rates[1] + 0 * values


class Wait(NamedTuple):
    """A jump that `counting` counts, and later the density and the survival of the wait for the
    next. Its `model` is count-resolved, and is solved to `atol`."""

    model: Model
    counting: Model
    atol: float

    @property
    def kinds(self) -> int:
        return 2

    @property
    def resolved(self) -> CountResolved:
        assert isinstance(self.model.scheme, CountResolved)
        return self.model.scheme

    def begin(self, t: Real, p: Numbers) -> tuple[Array, Array]:
        every = np.ones(self.counting.scheme.network.source.size, bool)
        rate, after = after_jump(self.counting, every, t, p)
        return jnp.stack([rate] * 3), self.resolved.at_zero(after)

    def observe(self, t: Real, p: Array) -> Array:
        return arrival(self.model, t, p)

    def floor(self, rates: Array, values: Array, tau: Array) -> Array:
        span = tau + jnp.asarray(self.counting.period)
        return jnp.array([DIGITS * self.atol / span, 0]) * values[1]


def arrival(model: Model, t: Real, p: Array) -> Array:
    """The flux to the goal of a count-resolved model, and the mass short of it."""
    assert isinstance(resolved := model.scheme, CountResolved)
    flux = _flux(model, resolved.crossing, t, p).sum()
    return jnp.stack([flux, resolved.basis.trace(p * (np.arange(len(p)) < len(p) - 1))])


Pair = Coincidence | Wait
