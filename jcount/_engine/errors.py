"""From a failed report to an error that names the cause."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._model.model import Model
from .._model.structure.scheme import check_probabilities
from .report import Report, Status


class SolveError(RuntimeError):
    """A solve that gave no trustworthy number: a bad rate at some time, or a limit reached."""


def check(model: Model, report: Report) -> None:
    """Raise for the first lane that failed."""
    failed = np.flatnonzero(np.asarray(report.status))
    if failed.size:
        model, report = jax.tree.map(known, (model, report))
        status, when, steps = (np.ravel(entry)[failed[0]].item() for entry in report[:3])
        raise explain(model, Status(status), when, steps)


def known(x: Any) -> Any:
    """The value of something that `jax.grad` is following."""
    return jax.lax.stop_gradient(x) if isinstance(x, jax.core.Tracer) else x


def explain(model: Model, status: Status, t: float, steps: int) -> Exception:
    """The error for a failure at the time `t`."""
    for name, value in model.params.items():
        if any(np.isnan(x).any() for x in jax.tree.leaves(value) if hasattr(x, "dtype")):
            return SolveError(f"The parameter {name!r} is NaN. Give it a number.")
    if status == Status.BAD_RATE:
        return _bad_rate(model, t)
    if status == Status.BAD_PERIOD:
        return _bad_period(model, t)
    if status == Status.NOT_UNIQUE:
        return not_unique(model, True if np.isnan(t) else np.asarray(model.rates(t)) > 0, t)
    if status == Status.BAD_START:
        check_probabilities(np.asarray(model.scheme.occupation(jnp.asarray(0.0), model.scope)))
    if status in (Status.BAD_TIME, Status.APERIODIC, Status.BAD_START):
        return ValueError(MESSAGES[status])
    return SolveError(MESSAGES[status].format(t=t, steps=steps - 1))


MESSAGES = {
    Status.BAD_WEIGHT: "A weight is not finite at t = {t:.6g}. Check the `count` of each jump.",
    Status.BAD_TIME: "A time is negative or not finite. Counting starts at t = 0.",
    Status.BAD_START: "The initial probabilities must be nonnegative and sum to 1.",
    Status.APERIODIC: "The period is endless, or the weights do not have it, or it does not follow "
    "the parameter being differentiated. Write it with that parameter, as in '2*pi/omega'.",
    Status.STEP_LIMIT: "The limit of {steps:,} steps was reached at t = {t:.6g}. If the rates "
    "repeat, give the model a `period`; if none is singular there, raise max_steps or rtol.",
    Status.STALLED: "The step shrank to nothing at t = {t:.6g}. A rate or weight may be singular "
    "there; if it jumps, add that time to `breakpoints`.",
    Status.NOT_CONVERGED: "The iteration for the long-time state did not converge: the model is "
    "too large to factorise and relaxes too slowly. Raise max_steps or rtol, or use jc.solve.",
    Status.CANCELLED: "Counted jumps go back and forth so fast that their net count is lost in "
    "rounding. Count the same flow at a slow jump instead.",
    Status.SPIKE: "A rate has a peak near t = {t:.6g} that is too narrow to sample exactly. Add "
    "times around it to `breakpoints`.",
    Status.OVERFLOW: "The result is not finite. Check the weights and the counting field, count in "
    "larger units, or ask for a lower order.",
}


def _bad_rate(model: Model, t: float) -> Exception:
    rates = np.asarray(model.rates(t))
    jump = int(np.argmin(np.where(np.isfinite(rates), rates, -np.inf)))
    kind = "negative" if rates[jump] < 0 else "not finite"
    return SolveError(
        f"The rate of {model.scheme.jump_name(jump)} is {kind} at t = {t * (t > 1e-99):.6g}: "
        f"{rates[jump]:.4g}. Check the parameters; a rate must stay finite and at least 0."
    )


def _bad_period(model: Model, t: float) -> Exception:
    assert model.scheme.period is not None
    period = abs(float(model.scheme.period(jnp.asarray(0.0), model.scope)))
    if not period > 0:
        return ValueError(f"The period is {period}. It must be positive.")
    first, second = (np.asarray(model.rates(time)) for time in (t, t + period))
    gap = abs(first - second) / np.maximum(abs(first) + abs(second), 1e-300)
    jump = int(np.argmax(gap))
    detail = (
        f"the rate of {model.scheme.jump_name(jump)} is {first[jump]:.9g} at t = {t:.6g} and "
        f"{second[jump]:.9g} one period later"
        if gap[jump] > 1e-9
        else "they change after many periods"
    )
    return ValueError(
        f"The rates do not have the period {period:.9g}: {detail}. "
        "Give the period to full precision, or leave it out."
    )


def not_unique(model: Model, possible: Any = True, t: float = np.nan) -> Exception:
    """The error for a model with several closed classes, if only the `possible` jumps happen."""
    names = [repr(model.scheme.states.names[i]) for i in model.scheme.graph.closed(possible)[:4]]
    where = f"one holds {names[0]}, another {names[1]}" if len(names) > 1 else "at these rates"
    driven = model.scheme.timing and not np.isnan(t)
    return ValueError(
        f"The stationary state{f' of the rates at t = {t:.6g}' if driven else ''} is not unique: "
        f"the model has several closed classes of states ({where}). Join them by a jump, or give "
        "`initial` a state or probabilities and ask for a finite time."
    )
