"""The generating function F = ⟨λᴺ⟩, and the tilted generator that it obeys."""

import dataclasses
import functools
from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ... import _memory
from ..._arrays import Numbers, Real, Values
from ..._engine import (
    Asked,
    Attempt,
    Evolve,
    Outcome,
    Plan,
    Problem,
    Report,
    Settings,
    Status,
    check,
    read_effort,
    run,
    settle,
    spoilt,
)
from ..._jax.context import Layout, is_traced, known, take_apart
from ..._model.model import Model
from ..._model.quantum.liouvillian import Liouvillian
from ..._model.variants import probed
from .. import conversions
from ..arguments import (
    Counter,
    Place,
    ascending,
    pose,
    read_model,
    read_reals,
    read_times,
    statistic,
)


@statistic
def generating_function(
    model: Model,
    ts: Values,
    lam: Values | None = None,
    *,
    s: Values | None = None,
    log: bool = False,
    counter: Counter = None,
    **settings: Unpack[Settings],
) -> Array:
    """F = ⟨λᴺ⟩ = ⟨e^{sN}⟩ at the times `ts`, or with `log` ln F; shaped [time, field].

    Give `lam` or `s`, real or complex. Derivatives in `lam` at 1 are the factorial moments, and
    nested ones cost little: each level asks the engine for one more order of its series.

    >>> light = jc.Model([jc.Jump("on", "on", 2.0, count=1)])
    >>> F = lambda lam: jc.generating_function(light, 1.5, lam=lam)
    >>> round(float(jax.jacfwd(jax.jacfwd(F))(1.0)), 9)
    9.0
    """
    field, (stops, place) = _read_field(lam, s), ascending(read_times(ts))
    index, problem = pose(model, counter, ts=stops)

    def by_engine(attempt: Attempt) -> Outcome[Array]:
        posed = problem._replace(model=attempt.model)
        balanced = Plan(attempt.effort, posed.model.scheme).exponential
        job = Evolve(0, index, attempt.effort, balanced, keep=0)
        return outcome(attempt.launch(on_fields, job, posed, field, place, bool(log)))

    def outcome(values: Array) -> Outcome[Array]:
        return Outcome(values, stops[-1], asked=lambda: _asked(values, field, bool(log)))

    if settings.get("method") != "diffrax":
        return settle(by_engine, model, read_effort(settings)).values
    from ..._plain.route import evolve  # diffrax is a slow import
    from ..._plain.settings import read_choices

    direction, choices = model.direction(counter), read_choices(settings)

    def by_diffrax(attempt: Attempt) -> Outcome[Array]:
        model, now = attempt.model, choices._replace(effort=attempt.effort)
        K, psi = attempt.add(*evolve(model, direction, stops, 0, now, _finite(field).ravel()))
        K, mass = K[..., 0].T, model.scheme.basis.trace(psi, -1).T
        # The size of F stays in the logarithm, and its phase is brought to the principal branch.
        values = K.real + jnp.log(jnp.exp(K - K.real) * mass) if log else jnp.exp(K) * mass
        return outcome(values.reshape(-1, *field.shape)[place])

    return settle(by_diffrax, model, choices.effort).values


@statistic
def tilted_generator(
    model: Model,
    t: Real = 0.0,
    lam: Values | None = None,
    *,
    s: Values | None = None,
    counter: Counter = None,
) -> Array:
    """The dense matrix L(λ, t) of φ′ = Lφ, where F = Σφ. `L[i, j]` is the rate j → i, times λ^w.

    Give one `lam` or `s`, real or complex, or neither for the master equation's own matrix. It is
    plain `jax.numpy`, so `jet`, `jacfwd` and a `diffrax.ODETerm` of your own all accept it. For a
    quantum model it is the complex superoperator on ρ stacked by columns, as in QuTiP; F = tr ρ.

    >>> level = jc.examples.single_level(k_in=1.0, k_out=3.0)
    >>> jc.tilted_generator(level, lam=2.0).round(9).tolist()
    [[-1.0, 6.0], [1.0, -3.0]]
    """
    from ..._plain.method import generator
    from ..._plain.route import checked_rates, require_smooth_count

    levels = len(read_model(model).scheme.labels)
    size = levels**2 if model.is_quantum else levels
    _memory.require(48.0 * size**2, "The matrix is dense. jc.solve does not need it.")
    if model.is_quantum:  # with every element of ρ
        model = probed(model, {"": np.ones((levels, levels))}, "")
    untilted = lam is None and s is None
    field, time = 0.0 if untilted else _finite(_read_field(lam, s)), read_reals(t, "`t`")
    if np.ndim(field) or time.ndim:
        raise ValueError(
            f"`t` has shape {time.shape} and the counting field {np.shape(field)}. "
            "Give one number for each, and use jax.vmap for more."
        )
    direction = np.zeros(len(model.counters)) if untilted else model.direction(counter)
    require_smooth_count(model, direction, "tilted_generator")
    rates = jax.lax.stop_gradient(checked_rates(model, jnp.asarray(time)))
    allowed = model.scheme.allows_rates(rates, abs(rates).max(initial=0)).all()
    check(model, Report.blank(jnp.asarray(time)).fail(~allowed, Status.BAD_RATE, time))
    matrix = eqx.filter_jit(generator)(model, jnp.asarray(time), direction, field)
    if isinstance(network := model.scheme.network, Liouvillian):
        write = network.elements.matrix(jnp.eye(size)).mT.reshape(size, size).T
        matrix = write @ matrix @ (write.conj() / (write * write.conj()).sum(0)).T
    return spoilt(matrix, jnp.where(allowed, 0, np.nan))


@functools.partial(jax.jit, static_argnums=2)
def _judged(values: Array, field: Array, log: bool) -> tuple[Array, Array]:
    """The size of each value, and how rare the paths may be that decide one."""
    sizes = jnp.exp(values.real) if log else abs(values)
    # Off the real axis F has zeros, and is judged beside its value on that axis.
    phased = jnp.imag(field) != 0
    rarest = jnp.where(phased & (jnp.real(field) == 0), 1, jnp.minimum(sizes, 1 / sizes) ** 2).min()
    sizes = jnp.maximum(abs(values), 1) if log else jnp.where(phased, jnp.maximum(sizes, 1), sizes)
    return sizes, rarest


def _asked(values: Array, field: Numbers, log: bool) -> Asked:
    sizes, rarest = _judged(*known((values, field)), log)
    return Asked(values, sizes, rarest=rarest)


def _finite(s: Numbers) -> Array:
    """λ = 0 is s = −∞, which must leave a weight of 0 alone."""
    s = jnp.asarray(s)
    return jnp.where(s.real == -np.inf, -(float(jnp.finfo("float32").max) ** 0.5), s)


def _read_field(lam: Values | None, s: Values | None) -> Numbers:
    if (lam is None) == (s is None):
        raise ValueError("Give the counting field once: either lam= or s= (lam is e**s).")
    given = s if lam is None else lam
    if is_traced(given):
        traced = jnp.asarray(given) * 1.0
        negative = not is_traced(value := known(traced)) and bool((value.real < 0).any())
        return traced if lam is None else jnp.log(traced + 0j if negative else traced)
    field = np.asarray(given)
    if field.dtype.kind not in "iufc" or not field.size or np.isnan(field).any():
        raise ValueError(f"The counting field is {given!r:.80}. Give real or complex numbers.")
    with np.errstate(divide="ignore"):
        return np.asarray(field + 0.0 if lam is None else np.emath.log(field + 0.0))


def on_fields(
    job: Evolve, problem: Problem, field: Array, place: Place, log: bool
) -> tuple[Array, Report]:
    """F or ln F at the problem's times, in the order `place`, for each s in `field`."""
    leaves, layout = take_apart(problem)
    expand = functools.partial(_expansion, job, layout, log, leaves)
    values, entries = jax.vmap(expand, out_axes=(-1, 0))(field.ravel())
    pairs = zip(jax.lax.stop_gradient(entries).T, Report.blank(entries[0, 0]), strict=True)
    report = Report(*(entry.astype(like.dtype) for entry, like in pairs))
    return values[:, 0].reshape(-1, *field.shape)[place], report


def _derivatives(
    job: Evolve, layout: Layout, log: bool, leaves: list[Array], s: Array
) -> tuple[Array, Array]:
    """The derivatives in s [time, order], and the report as numbers."""
    tilt = (s.real, s.imag) if jnp.iscomplexobj(s) else (s,)
    parts, report = run(job, layout.rebuild(leaves)._replace(tilt=tilt))
    entries = jnp.stack(report, dtype=report.when.dtype)
    if len(tilt) == 1:
        return parts[0] if log else conversions.exponentiate(parts[0]), entries
    mass, K = (jax.lax.complex(part[..., 0], part[..., 1]) for part in parts)
    if not log:
        return jnp.exp(K[:, :1]) * mass, entries
    # The size of F stays in the logarithm, and its phase is brought to the principal branch.
    found = conversions.logarithm(jnp.exp(1j * K[:, :1].imag) * mass)
    return found.at[:, 0].add(K[:, 0].real), entries


def _slope(
    job: Evolve, layout: Layout, log: bool, primals: tuple, tangents: tuple
) -> tuple[tuple, tuple]:
    (leaves, s), (moves, ds) = primals, tangents
    active = [i for i, move in enumerate(moves) if not isinstance(move, SymbolicZero)]
    slope: Real = 0
    if active:

        def moved(*chosen: Array) -> tuple[Array, Array]:
            found = dict(zip(active, chosen, strict=True))
            return _derivatives(
                job, layout, log, [found.get(i, x) for i, x in enumerate(leaves)], s
            )

        point, direction = ([xs[i] for i in active] for xs in (leaves, moves))
        (values, entries), (slope, _) = jax.jvp(moved, point, direction)
    if not isinstance(ds, SymbolicZero) or not active:
        higher, entries = _expansion(
            dataclasses.replace(job, order=job.order + 1), layout, log, leaves, s
        )
        step = 0 if isinstance(ds, SymbolicZero) else ds.astype(higher.dtype)
        values, slope = higher[:, :-1], slope + higher[:, 1:] * step
    return (values, entries), (slope, jnp.zeros_like(entries))


_expansion = jax.custom_jvp(_derivatives, nondiff_argnums=(0, 1, 2))
_expansion.defjvp(_slope, symbolic_zeros=True)
