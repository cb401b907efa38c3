"""From a failed report to an error that names the cause."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Mask
from .._jax.context import is_traced, known
from .._model import checks
from .._model.model import Model
from .._model.structure.scheme import check_probabilities
from .effort import MAX_EXTENDED, MAX_PANELS, MAX_POINTS
from .report import Report, Status

T = TypeVar("T")


class SolveError(RuntimeError):
    """A solve that gave no trustworthy number: a bad rate at some time, or a limit reached."""


def check(model: Model, report: Report) -> None:
    """Raise if a solve failed. While it is traced, its values are NaN instead."""
    model, report = known((model, report.merge()))
    if not is_traced(report) and (status := int(report.status)):
        raise explain(model, Status(status), float(report.when), int(report.steps))


def vouch(values: T, good: Mask, message: str) -> T:
    """`values` if they are `good`. If not, raise; or while they are traced, give NaN."""
    if is_traced(good):
        return jax.tree.map(lambda x: x * jnp.where(good, 1, np.nan).astype(x.dtype), values)
    if not good:
        raise SolveError(message)
    return values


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
    if status in REFUSALS:
        return ValueError(REFUSALS[status])
    if model.scheme.basis.interference and status in QUANTUM:
        return SolveError(QUANTUM[status])
    return SolveError(MESSAGES[status].format(t=t, steps=steps - 1))


# The question has no answer for this model.
REFUSALS = {
    Status.BAD_TIME: "A time is negative or not finite. Counting starts at t = 0.",
    Status.BAD_START: "The initial probabilities must be nonnegative and sum to 1.",
    Status.APERIODIC: "The period is endless, or a rate or weight does not have it at all times, "
    "or it does not follow the parameter being differentiated. Write it with that parameter, as "
    "in '2*pi/omega', or use jc.solve at a finite time.",
    Status.FRACTIONAL: "A distribution needs integer counts, and this counter has other weights, "
    "a Dwell or a Homodyne. Rescale it with counter={name: factor}, or give a `resolution` for "
    "its density.",
    Status.NO_WAIT: "No counted jump happens then, so there is no wait. Use first_passage.",
    Status.NO_PAIRS: "A counter has no jumps in the long-time limit or at a time asked for, so "
    "there is no g2. For pairs that are not divided by the mean rates, use jc.correlation.",
    Status.SUDDEN: "A rate or weight jumps, which is never slow, so there is no adiabatic limit. "
    "Smooth the step, or use jc.long_time.",
    Status.TOO_WIDE: f"The counts spread past the limit of {MAX_POINTS:,} values. Use "
    "jc.solve or jc.rate_function at such long times.",
}
MESSAGES = {
    Status.QUADRATURE: f"The mean over the period did not converge with {MAX_PANELS:,} panels. Add "
    "the times at which a rate changes quickly to `breakpoints`, or raise `panels`.",
    Status.TOO_LONG: "The path has more jumps than there is room for. Use a shorter duration.",
    Status.BAD_WEIGHT: "A weight is not finite at t = {t:.6g}. Check the `count` of each jump.",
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
    Status.UNDERFLOW: "Some rates are too small for a float, and decide the steady state. Only "
    f"cumulants and a start allow for that, in float64 and up to {MAX_EXTENDED} states. Raise the "
    "temperature, or add a slow relaxation.",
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
    "state, give the symmetric terms one matrix, and if it ends in one, make that a level. If a "
    "periodic drive is very weak, or a rate very slow, "
    'use jc.solve with method="implicit". If fast jumps cancel, count at a slow one.',
}
