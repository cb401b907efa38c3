"""All that surrounds the method: the start, the switches of the rates, and the checks."""

import functools
from collections.abc import Callable
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._arrays import Numbers, Real
from .._engine import PROBES, Method, Report, Status, Want, inside, swing_error
from .._jax.context import is_traced
from .._model import checks
from .._model.form.periods import MISMATCH, onset
from .._model.model import Model
from .._model.structure.basis import Basis
from . import method
from .settings import Choices, count_repeats, diffeqsolve_settings, switch_times

MAX_STATES = 1000  # the matrices are dense
LEAST_ORDER = 2  # the steps are always fitted to the variance, since a mean may be zero
SQUARINGS = 110  # enough for a relaxation 1e30 times slower than the fastest jump
NEARBY = np.array([0, 1e-12, 1e-9, 1e-6, 1e-3])  # parts of the run past a stop, to find its cause


def evolve(
    model: Model,
    counter: Numbers,
    ts: Numbers,
    order: int,
    choices: Choices,
    s: Array | None = None,
    factorial: bool = False,
) -> tuple[tuple[Array, Array], Report]:
    """The derivatives of K [time, order], ψ [time, state] and the report, at the ascending `ts`.

    They are taken in the counting field at 0, or with a leading axis at each of the fields `s`.
    With `factorial` they are taken in λ.
    """
    require_smooth_count(model, counter, 'method="diffrax"')
    if len(model.scheme.states) > MAX_STATES:
        raise ValueError(
            f'method="diffrax" uses dense matrices, and is limited to {MAX_STATES:,} states. '
            f"This model has {len(model.scheme.states):,}. Leave `method` out."
        )
    if model.scheme.start != "given":
        checks.require_steady_state(model, as_start=True)
    ts, repeats = jnp.asarray(ts, choices.effort.dtype), count_repeats(model, ts, choices.effort)
    arguments = _guarded(model), counter, ts, order, choices, repeats, factorial
    K, psi, report = _compiled(arguments, s)
    return (K, psi), report


def require_smooth_count(model: Model, counter: Numbers, what: str) -> None:
    """No matrix holds the work of a sudden step."""
    dwells = model.scheme.network.dwells
    counted = is_traced(counter) or np.asarray(counter)[dwells.counter].any()
    if model.scheme.network.weights.impulsive and counted:
        raise ValueError(
            f"The energies of this model may jump, and {what} cannot count the work of a step. "
            "Use jc.solve or jc.generating_function with their default method."
        )


def checked_rates(model: Model, t: Array) -> Array:
    """What `allows_rates` judges: the rates of the jumps, or a quantum model's channels."""
    found = model.scheme.network.rates(t, model.scope) if model.is_quantum else model.rates(t)
    return found.astype(t.dtype)[:, None]


@eqx.filter_jit
def _compiled(arguments: tuple, s: Array | None) -> tuple[Array, Array, Report]:
    if s is None:
        return _evolve(0.0, *arguments)
    return jax.vmap(lambda s: _evolve(s, *arguments))(s)


def _evolve(
    s: Real,
    model: Model,
    counter: Numbers,
    ts: Array,
    order: int,
    choices: Choices,
    repeats: tuple[int, ...],
    factorial: bool,
) -> tuple[Array, Array, Report]:
    sound = ((ts >= 0) & (ts < np.inf)).all()
    ts, report = jnp.where(sound, ts, 0), Report.blank(ts[0]).fail(~sound, Status.BAD_TIME)
    dtype = jnp.result_type(ts, 1j if jnp.iscomplexobj(s) else 1)
    p, report = _start(model, counter, choices, repeats, report.using(Method.DIFFRAX))
    problem = _Problem(model, counter, ts, repeats)
    order, unit = max(order, LEAST_ORDER), problem.unit

    def L(t: Array, x: Array) -> Array:
        if factorial:
            power = functools.partial(_binomial_series, x / unit, order)
            return problem.generator(t, jnp.log1p(x / unit), power)
        return problem.generator(t, jnp.asarray(s, dtype) + x / unit)

    y, report = problem.integrate(L, p.astype(dtype), order, choices, report)
    K, psi = y[:, :, 0] * unit ** jnp.arange(order + 1), y[:, 0, 1:]
    report = report.fail(~jnp.isfinite(K).all(), Status.OVERFLOW)
    if not model.scheme.network.dwells.owner.size:
        mean, variance = abs(lax.stop_gradient(y[:, 1:3, 0])).T
        lost = (
            swing_error(report, choices.effort, choices.effort.tolerance(order)) * mean / variance
        )
        report = report._replace(rounding=jnp.where(variance > 0, lost, 0).max())
    poison = jnp.where(report.ok, 1, np.nan).astype(ts.dtype)
    return K * poison, psi * poison, report


class _Problem:
    """A model up to the times `ts`, with the sizes of its rates and weights there."""

    def __init__(self, model: Model, counter: Numbers, ts: Array, repeats: tuple[int, ...]) -> None:
        self.model, self.counter, self.ts = model, counter, ts
        self.switches, self.complete = switch_times(model, repeats, ts[-1])
        self.probes = lax.stop_gradient(ts[-1]) * PROBES[:, 0].astype(ts.dtype)
        weights = functools.partial(
            model.scheme.network.weights_at,
            scope=model.scope,
            direction=counter,
            states=max(
                len(model.scheme.states), model.scheme.network.dwells.owner.max(initial=0) + 1
            ),
        )
        sizes = jax.vmap(lambda t: (self.rates(t), *weights(t)))(self.probes)
        self.peak, jumps, dwells = (
            jnp.where(jnp.isfinite(x), abs(x), 0).max(0) for x in lax.stop_gradient(sizes)
        )
        self.rate = self.peak.max(initial=0)
        if model.is_quantum:
            self.rate = abs(model.scheme.network.rate.of(self.peak)).max(initial=0)
        # The series is in `unit` × s, so that its terms are of one size in any units of the count.
        stay = 1 / (self.rate + 1 / self.probes[-1])
        unit = jnp.maximum(jumps.max(initial=0), dwells.max() * stay)
        self.unit = jnp.where(unit > 0, unit, 1)

    def rates(self, t: Array) -> Array:
        return checked_rates(self.model, t)[:, 0]

    def is_allowed(self, t: Array) -> Array:
        return self.model.scheme.allows_rates(self.rates(t)[:, None], self.peak[:, None]).all()

    def generator(self, t: Array, s: Real, power: Callable | None = None) -> Array:
        """L, or NaN if a rate is out of bounds: no step can then pass that time."""
        if self.switches.size:  # rounding must not carry a step's end across its switch
            far = jnp.array([np.finfo(t.dtype).max / 2], t.dtype)
            edges = lax.stop_gradient(jnp.concatenate([-far, self.switches, far]))
            after = jnp.searchsorted(edges, lax.stop_gradient(t), side="right")
            t = inside(t, edges[after - 1], edges[after])
        poison = jnp.where(self.is_allowed(t), 1, np.nan).astype(t.dtype)
        return poison * method.generator(self.model, t, self.counter, s, power)

    def integrate(
        self, L: Callable, p: Array, order: int, choices: Choices, report: Report
    ) -> tuple[Array, Report]:
        ts, span = self.ts, lax.stop_gradient(self.ts[-1])
        settings = diffeqsolve_settings(choices, self.model, order, ts, self.switches, self.rate)
        trace = self.model.scheme.basis.populations(np.ones(len(p), ts.dtype))
        y, solution = method.integrate(L, p, ts, order, trace, **settings)
        reached: Any = solution.ts
        stop = lax.stop_gradient(reached[1][0])
        stopped = (solution.result != diffrax.RESULTS.successful) | jnp.isnan(y).any()
        # Constant steps run on past a bad rate, so the whole run is searched too.
        near = jnp.concatenate([stop + span * NEARBY.astype(ts.dtype), self.probes])
        bad = ~jax.vmap(self.is_allowed)(near) & (near <= span)
        near_stop = jnp.where(bad[: NEARBY.size].any(), jnp.arange(near.size) < NEARBY.size, True)
        when = jnp.where(bad & near_stop, near, 0).max()
        report = report._replace(steps=report.steps + solution.stats["num_steps"].astype("int32"))
        report = report.fail(stopped & bad.any(), Status.BAD_RATE, when)
        report = report.fail(stopped, Status.STOPPED, stop)
        return y, report.wanting(Want.ROOM, report.ok & (span > self.complete)).fail(
            span > self.complete, Status.STOPPED, lax.stop_gradient(self.complete)
        )


def _binomial_series(x: Array, order: int, w: Array) -> Array:
    """(1 + x)^w through `order`. Its zeros are exact, which those of e^{w ln(1 + x)} are not."""
    total = jnp.ones_like(w)
    for k in range(order, 0, -1):
        total = 1 + total * x * ((w - (k - 1)) / k)
    return total


def _start(
    model: Model, counter: Numbers, choices: Choices, repeats: tuple[int, ...], report: Report
) -> tuple[Array, Report]:
    """The probabilities at t = 0. A periodic start takes a solve of its own, over one period."""
    scheme, zero = model.scheme, jnp.zeros_like(report.when)
    identity = jnp.eye(len(scheme.states), dtype=zero.dtype)
    if scheme.start == "given":
        p = identity[:, scheme.occupied] @ scheme.occupation(zero, model.scope)
        return p / scheme.basis.trace(p), report.fail(~scheme.basis.is_state(p), Status.BAD_START)
    if scheme.start == "stationary" or model.period is None or not scheme.timing:
        problem = _Problem(model, counter, zero[None], repeats)
        L = method.generator(model, zero, counter, 0.0)
        speed = lax.stop_gradient(2 * abs(L).max())
        p, unique = _fixed_point(identity + L / jnp.where(speed > 0, speed, 1), scheme.basis)
        report = report.fail(~problem.is_allowed(zero), Status.BAD_RATE)
        return p, report.fail(~unique, Status.NOT_UNIQUE)
    period = model.period.astype(zero.dtype)
    report = report.fail(~(period > 0), Status.BAD_PERIOD).fail(period == np.inf, Status.APERIODIC)
    if (begun := onset(model, period)) is not None:  # the cycle below is the one from t = 0
        report = report.fail(begun > 0, Status.APERIODIC)
    cycle = _Problem(model, counter, jnp.where(report.ok, period, 0)[None], repeats)
    first, second = (jax.vmap(cycle.rates)(cycle.probes + shift) for shift in (0, period))
    differs = (abs(first - second) > MISMATCH[zero.dtype.name] * cycle.peak).any(1)
    report = report.fail(differs.any(), Status.BAD_PERIOD, cycle.probes[differs.argmax()])
    ys, reports = jax.vmap(
        lambda p: cycle.integrate(lambda t, x: cycle.generator(t, 0.0), p, 1, choices, report)
    )(scheme.basis.starts.astype(zero.dtype))
    report = reports.merge()
    p, unique = _fixed_point(ys[:, 0, 0, 1:].T @ scheme.basis.shares(identity), scheme.basis)
    return p, report.fail(~unique, Status.NOT_UNIQUE, np.nan)


def _fixed_point(P: Array, basis: Basis) -> tuple[Array, Array]:
    """The p = Pp of a stochastic matrix, and whether it is unique. Squaring never subtracts, so a
    slow rate is not lost beside a fast one. With coherences it is a linear system."""
    if basis.signed:
        trace = basis.populations(jnp.ones(len(P), P.dtype))
        matrix = jnp.eye(len(P), dtype=P.dtype) - P + jnp.outer(trace, trace) / len(P)
        sound = (
            jnp.linalg.cond(lax.stop_gradient(matrix)) * float(jnp.finfo(P.dtype).eps) ** 0.5 < 1
        )
        p = jnp.linalg.solve(matrix, trace)
        return p / basis.trace(p), sound

    def square(P: Array, _: None) -> tuple[Array, None]:
        P = P @ P
        return P / P.sum(0), None

    P, _ = lax.scan(square, P, length=SQUARINGS)
    return P[:, 0], abs(P - P[:, :1]).max() < float(jnp.finfo(P.dtype).eps) ** 0.5


def _guarded(model: Model) -> Model:
    """The same model. A derivative of it that would miss the motion of a switch is refused."""
    network = model.scheme.network
    if not network.rates.hidden | network.weights.hidden:
        return model
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)

    def rule(primals: tuple, tangents: tuple) -> tuple[Model, Model]:
        moving = jax.tree.map(lambda t: not isinstance(t, SymbolicZero), tangents[0])
        checks.require_declared_switches(moving)
        return primals[0], tangents[0]

    identity = jax.custom_jvp(lambda arrays: arrays)
    identity.defjvp(rule, symbolic_zeros=True)
    return eqx.combine(identity(arrays), rest)
