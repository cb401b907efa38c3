"""The method of Ohkubo and Eggel, in plain JAX and diffrax.

The generating function is F(λ, t) = Σₙ φₙ, where φ′ = L(λ, t) φ, and L is the master equation's
matrix with each jump of weight w multiplied by λ^w (their section 2). They differentiate this
equation in λ by hand, and integrate all orders together (section 3). Here `jet` differentiates.

One thing is added. Cumulants computed from moments lose their digits at long times, so φ is written
as e^K ψ with Σψ = 1. The derivatives of K in s = ln λ are then the cumulants themselves.
"""

from collections.abc import Callable
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.jet import jet

from .._arrays import Numbers, Real
from .._model.model import Model
from .._model.structure.network import sum_into


def generator(
    model: Model, t: Array, counter: Numbers, s: Real, power: Callable | None = None
) -> Array:
    """L[i, j], the rate j → i. `counter` holds the coefficient of each of the model's counters.
    `power(w)` is λ^w, for a caller that has a better formula than e^{sw}."""
    network, n = model.scheme.network, len(model.scheme.states)
    source, target = network.source, network.target
    rates = network.rates_at(t, model.scope).astype(t.dtype)
    read, written, noise = network.signal or np.zeros((3, 0), int)
    w, dwells = network.weights_at(t, model.scope, counter, n + noise.size)
    tilted = rates * (jnp.exp(s * w) if power is None else power(w))
    gains = sum_into(tilted, n * target.astype(int) + source, n * n)
    if noise.size:  # a homodyne current, and its white noise
        x = s * dwells[n:]
        gains += sum_into(x * (1 - noise + noise * x / 2), n * written.astype(int) + read, n * n)
    # The entries of a Lindblad equation already hold its losses.
    escape = 0 if model.scheme.basis.signed else sum_into(rates, source, n)
    return gains.reshape(n, n) + jnp.eye(n, dtype=t.dtype) * (s * dwells[:n] - escape)


def slopes(L: Callable[[Array], Array], y: Array, trace: Real = 1) -> Array:
    """y′, where row k of y holds the k-th derivatives of (K, ψ) in x at 0, for the matrix L(x).
    `trace` is 1 for each probability in ψ, and 0 for a coherence."""
    # For a complex λ, Σψ may pass through 0. Any other weighted sum of ψ serves as well.
    weights = y[0, 1:].conj() if jnp.iscomplexobj(y) else trace

    def equation(x: Array, psi: Array) -> tuple[Array, Array]:
        flow = L(x) @ psi
        growth = (weights * flow).sum() / (weights * psi).sum()
        return growth, flow - growth * psi  # K′ and ψ′

    x, psi = jnp.eye(len(y), dtype=y.dtype)[1], y[:, 1:]  # the derivatives of x are 0, 1, 0, 0, …
    values, derivatives = jet(equation, (x[0], psi[0]), (list(x[1:]), list(psi[1:])))
    return jnp.column_stack([jnp.stack([a, *b]) for a, b in zip(values, derivatives, strict=True)])


def integrate(
    L: Callable[[Array, Array], Array],
    p: Array,
    ts: Array,
    order: int,
    trace: Real = 1,
    **settings: Any,
) -> tuple[Array, diffrax.Solution]:
    """y [time, order, K and ψ] for the matrix L(t, x), from the probabilities `p` at t = 0.
    The solution's last time is the one that it reached."""

    def to_real(y: Array) -> Array:  # diffrax does not vouch for complex states
        return jnp.stack([y.real, y.imag] if jnp.iscomplexobj(p) else [y], -1)

    def from_real(y: Array) -> Array:
        return y[..., 0] + 1j * y[..., 1] if jnp.iscomplexobj(p) else y[..., 0]

    def field(t: Any, y: Any, _: Any) -> Array:
        return to_real(slopes(lambda x: L(t, x), from_real(y), trace))

    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        t0=jnp.zeros_like(ts[-1]),
        t1=ts[-1],
        y0=to_real(jnp.zeros((order + 1, 1 + len(p)), p.dtype).at[0, 1:].set(p)),
        saveat=diffrax.SaveAt(subs=[diffrax.SubSaveAt(ts=ts), diffrax.SubSaveAt(t1=True)]),
        throw=False,
        **settings,
    )
    ys: Any = solution.ys
    return from_real(ys[0]), solution
