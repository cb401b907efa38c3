"""From a failed report to an error that names the cause."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._model import checks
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
        return SolveError(checks.bad_rate(model, t))
    if status == Status.BAD_PERIOD:
        return checks.bad_period(model, t)
    if status == Status.NOT_UNIQUE:
        return checks.not_unique(model, t)
    if status == Status.BAD_START:
        check_probabilities(np.asarray(model.scheme.occupation(jnp.asarray(0.0), model.scope)))
    if status in (Status.BAD_TIME, Status.APERIODIC, Status.BAD_START):
        return ValueError(MESSAGES[status])
    if model.scheme.basis.signed and status in QUANTUM:
        return SolveError(QUANTUM[status])
    return SolveError(MESSAGES[status].format(t=t, steps=steps - 1))


MESSAGES = {
    Status.BAD_WEIGHT: "A weight is not finite at t = {t:.6g}. Check the `count` of each jump.",
    Status.BAD_TIME: "A time is negative or not finite. Counting starts at t = 0.",
    Status.BAD_START: "The initial probabilities must be nonnegative and sum to 1.",
    Status.APERIODIC: "The period is endless, or a rate or weight does not have it at all times, "
    "or it does not follow the parameter being differentiated. Write it with that parameter, as "
    "in '2*pi/omega', or use jc.solve at a finite time.",
    Status.STEP_LIMIT: "The limit of {steps:,} steps was reached at t = {t:.6g}. If the rates "
    "repeat, give the model a `period`; if none is singular there, raise max_steps or rtol.",
    Status.STALLED: "The step shrank to nothing at t = {t:.6g}. A rate or weight may be singular "
    "there; if it jumps, add that time to `breakpoints`.",
    Status.STOPPED: "diffrax stopped at t = {t:.6g}. If a rate jumps there, add the time to "
    "`breakpoints`; if the model is stiff, give solver=diffrax.Kvaerno5(); else raise max_steps.",
    Status.NOT_CONVERGED: "The iteration for the long-time state did not converge: the model is "
    "too large to factorise and relaxes too slowly. Raise max_steps or rtol, or use jc.solve.",
    Status.SLOW: "The model relaxes over a billion times more slowly than it jumps or is driven, "
    "and is too large for a method that could resolve that. Treat the parts that the slow jumps "
    "join as separate models, or speed those jumps up.",
    Status.CANCELLED: "Counted jumps go back and forth so fast that their net count is lost in "
    "rounding. Count the same flow at a slow jump instead.",
    Status.SPIKE: "A rate has a peak near t = {t:.6g} that is too narrow to sample exactly. Add "
    "times around it to `breakpoints`.",
    Status.BLURRED: "A pulse near t = {t:.6g} is so short that the rounding of that time changes "
    "its width. Give the model its `period`, or use a longer and weaker pulse of the same area.",
    Status.OVERFLOW: "The result is not finite. Check the weights and the counting field, count in "
    "larger units, or ask for a lower order.",
}
QUANTUM = {
    Status.SLOW: "The steady state is not unique, or is lost in rounding: the model has dark "
    "states, or relaxes over a billion times more slowly than its fastest rate or frequency. Add "
    "the decay that joins the dark states, or use a rotating frame.",
    Status.NOT_CONVERGED: "The largest eigenvalue of the tilted Lindbladian is lost in rounding, "
    "as it is at an exceptional point. Ask for a weaker counting field, or a current nearer to "
    "the mean.",
    Status.CANCELLED: "The count is lost in the rounding of much larger terms. If a frequency is a "
    "billion times a rate, use a rotating frame. If a symmetry keeps the model out of a dark "
    "state, give the symmetric terms one matrix. If a periodic drive is very weak, or a rate very "
    'slow, use jc.solve with method="implicit". If fast jumps cancel, count at a slow one.',
}
