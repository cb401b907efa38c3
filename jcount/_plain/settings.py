"""What `diffeqsolve` is given: the user's choices, and defaults for the rest."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jax import Array, lax

from .._arrays import Numbers, Real
from .._engine import (
    NUMBERS,
    Effort,
    Settings,
    check_solver,
    form_of,
    list_cuts,
    read_effort,
    time_rounding,
)
from .._jax.context import is_traced
from .._model.form.features import highest_frequency
from .._model.model import Model
from .._model.terms.term import Timing

MAX_STEPS = 16**4  # `DirectAdjoint` nests one more loop for each power of 16
STEPS_PER_SWITCH = 64  # `max_steps` over this many switches of a drive are listed while tracing
FEWEST_REPEATS = 32  # listed in any case, so that short solves share one compiled program
ATOL = 1e-22  # on any probability or scaled cumulant: six digits of an event as rare as 1e-13
NEWTON_ROUNDINGS = 1000  # of the fastest rate: an implicit solver's iteration can do no better
PER_RUN, PER_PERIOD = 128, 8  # the fewest steps: if a rate may hide a pulse, and in a period
STEPS_PER_CUT = 16  # `max_steps` over this many cuts are searched for, where a formula has any
REACH = 1.0  # the most radians of a sine, or lifetimes of a state, in one explicit step


class Choices(NamedTuple):
    """The user's objects of diffrax, which may hold arrays, and the other options."""

    effort: Effort
    solver: diffrax.AbstractSolver
    adjoint: diffrax.AbstractAdjoint
    controller: diffrax.AbstractStepSizeController | None
    dt0: float | None


def read_choices(settings: Settings) -> Choices:
    """Check the keywords of a call with method="diffrax"."""
    rest: Any = {name: value for name, value in settings.items() if value is not None}
    names = "method", "solver", "adjoint", "stepsize_controller", "dt0"
    _, solver, adjoint, controller, dt0 = (rest.pop(name, None) for name in names)
    if not isinstance(adjoint, diffrax.AbstractAdjoint | None):
        raise ValueError(f"adjoint is {adjoint!r:.60}. Give one such as diffrax.ForwardMode().")
    if isinstance(adjoint, diffrax.ImplicitAdjoint | diffrax.BacksolveAdjoint):
        raise ValueError(
            f"{type(adjoint).__name__} cannot differentiate this solve, which saves several times "
            "and reads the model inside its term. Give diffrax.RecursiveCheckpointAdjoint()."
        )
    if not isinstance(controller, diffrax.AbstractStepSizeController | None):
        raise ValueError(
            f"stepsize_controller is {controller!r:.60}. Give one such as diffrax.PIDController."
        )
    for name in rest.keys() & {"rtol", "atol", "max_step"} if controller is not None else ():
        raise ValueError(f"Both a stepsize_controller and {name} are given. Set it in the first.")
    if dt0 is not None and not (isinstance(dt0, NUMBERS) and 0 < dt0 < math.inf):
        raise ValueError(f"dt0 is {dt0!r}. Give a positive number.")
    solver = diffrax.Dopri8() if solver is None else solver
    check_solver(solver, adaptive=controller is None or _is_adaptive(controller))
    # Of diffrax's adjoints, only this one has both `grad` and `jacfwd`.
    adjoint = diffrax.DirectAdjoint() if adjoint is None else adjoint
    return Choices(
        read_effort(rest), solver, adjoint, controller, None if dt0 is None else float(dt0)
    )


def _is_adaptive(controller: object) -> bool:
    return isinstance(controller, diffrax.AbstractAdaptiveStepSizeController)


class RelativeController(diffrax.PIDController):
    """Errors are relative, since no one `atol` suits both a rare event and a mean that cancels.
    A derivative that happens to vanish is judged beside the lower ones.

    `atol` only reaches an implicit solver's root finder, where it bounds a slope.

    No step is longer than `reach(t)`. An amplitude or a rate of zero does not show in the error of
    the values, but a derivative in it still has to be followed.
    """

    floor: float = eqx.field(default=ATOL, kw_only=True)
    reach: Callable[[Array], Array] = eqx.field(kw_only=True)

    def adapt_step_size(  # type: ignore[override]
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, *rest: Any
    ) -> Any:
        size = lax.stop_gradient(jnp.fmax(abs(y0), abs(y1))).max(-1, keepdims=True)
        size = lax.cummax(size.at[0, 0].set(0))
        # K is a logarithm, and a mean may cancel where the variance cannot.
        size = size.at[0, 0].set(1).at[1, 0].set(size[min(2, len(size) - 1), 0])
        ones, relative = (
            jnp.ones_like(y0),
            error * (self.atol + self.rtol) / (self.rtol * size + self.floor),
        )
        found = super().adapt_step_size(t0, t1, ones, ones, args, relative, *rest)
        keep, start, stop, jumped, state, result = found
        stop = jnp.minimum(stop, start + lax.stop_gradient(self.reach(jnp.asarray(start))))
        stalled = ~keep & (t1 - t0 <= time_rounding(t0))  # at a bad rate, say: stop there at once
        result = diffrax.RESULTS.where(stalled, diffrax.RESULTS.dt_min_reached, result)
        return keep, start, stop, jumped, state, result


def diffeqsolve_settings(
    choices: Choices, model: Model, order: int, ts: Array, switches: Array, rate: Array
) -> dict[str, Any]:
    """For a solve to the times `ts`, whose fastest `rate` is known roughly."""
    effort = choices.effort
    controller: Any = choices.controller
    dt0: Real | None = choices.dt0
    if controller is None:
        longest: Real = ts[-1] / PER_RUN if model.scheme.timing == Timing.GENERAL else jnp.inf
        if model.period is not None and model.scheme.timing > Timing.STEPS:
            longest = jnp.minimum(longest, model.period / PER_PERIOD)
        longest = lax.stop_gradient(jnp.asarray(effort.max_step or longest, ts.dtype))
        rtol, floor = effort.tolerance(order), ATOL if effort.atol is None else effort.atol
        floor = max(floor, float(np.finfo(ts.dtype).tiny))
        newton = lax.stop_gradient(rtol / ts[-1] + NEWTON_ROUNDINGS * effort.eps * rate)
        newton = jnp.where(ts[-1] > 0, newton, 1)
        implicit = isinstance(choices.solver, diffrax.AbstractImplicitSolver)
        reach = functools.partial(_reach, model, implicit)
        controller = RelativeController(
            rtol, newton, norm=optx.max_norm, dtmax=longest, floor=floor, reach=lambda t: reach(t)
        )
        first = jnp.minimum(jnp.minimum(longest, 1 / (rate + 1 / ts[-1])), reach(0 * ts[-1]))
        dt0 = dt0 or lax.stop_gradient(first)
    if _is_adaptive(controller):  # it also steps to each time, since interpolation is less exact
        jumps = switches if switches.size else None
        controller = diffrax.ClipStepSizeController(controller, step_ts=ts, jump_ts=jumps)
    return {
        "solver": choices.solver,
        "adjoint": choices.adjoint,
        "stepsize_controller": controller,
        "dt0": dt0,
        "max_steps": effort.max_steps or MAX_STEPS,
    }


def _reach(model: Model, implicit: bool, t: Array) -> Array:
    network = model.scheme.network
    speeds = [
        highest_frequency(stack, t, model.scope) for stack in (network.rates, network.weights)
    ]
    if not implicit:
        speeds.append(jnp.fmax(model.rates(t), 0).max(initial=0).astype(t.dtype))
    fastest = jnp.nan_to_num(jnp.stack(speeds), posinf=0).max()
    return REACH / fastest


def count_repeats(model: Model, ts: Numbers, effort: Effort) -> tuple[int, ...]:
    """How often each list of switches must be repeated to cover the solve. diffrax takes them as
    one array, so while JAX is tracing they are given a fixed room. So are cuts that are
    searched for, which hold the switches too."""
    end = ts[-1] + (
        model.period if model.scheme.start == "periodic" and model.period is not None else 0
    )
    limit, counts = effort.max_steps or MAX_STEPS, []
    if form_of(model, effort.dtype).searched:
        return (max(min(effort.room * limit // STEPS_PER_CUT, limit), FEWEST_REPEATS),)
    for times, repeat in model.switches(effort.dtype):
        needed = 0.0 if repeat is None else lax.stop_gradient(jnp.nan_to_num(end / abs(repeat)))
        if is_traced(needed):
            needed = effort.room * limit / STEPS_PER_SWITCH / times.size
        # A power of two, so that other times seldom compile again.
        counts.append(
            2 ** math.ceil(math.log2(max(min(needed, limit / times.size) + 1, FEWEST_REPEATS)))
        )
    return tuple(counts)


def switch_times(model: Model, repeats: tuple[int, ...], end: Array) -> tuple[Array, Array]:
    """The ascending times at which a rate or weight jumps or must be looked at, and the time up to
    which that is all."""
    dtype = end.dtype
    if form_of(model, dtype).searched:
        cuts = list_cuts(model, 0 * end, end, repeats[0])
        return jnp.sort(jnp.where(cuts < end, cuts, -1)), jnp.where(
            cuts[-1] < end, cuts[-1], jnp.inf
        )
    found, complete = [jnp.zeros(0, dtype)], jnp.array(jnp.inf, dtype)
    for (times, repeat), count in zip(model.switches(dtype), repeats, strict=True):
        if repeat is not None:
            real = jnp.isfinite(repeat) & (repeat > 0)  # a drive of frequency 0 never switches
            repeat = jnp.where(real, repeat, 1)
            times = times % repeat + repeat * jnp.arange(count, dtype=dtype)[:, None]
            times = jnp.where(real, times, -1)
            complete = jnp.minimum(complete, jnp.where(real, count * repeat, jnp.inf))
        found.append(jnp.where(jnp.isfinite(times), times, -1).ravel())
    return jnp.sort(jnp.concatenate(found)), complete
