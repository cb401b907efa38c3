"""Counted jumps that go back and forth far faster than their net flow.

The net count is then a small difference of large terms. Their rounding is estimated, and a result
that it may spoil fails. A direct call tries again in the model's spanning tree gauge.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..equation.generator import State
from ..equation.rate_scales import RateScales
from ..report import Method, Report, Status
from ..steppers.extrapolation import ExtrapolatedEuler
from .job import Job

# The relative rounding at which a gauge is tried, and at which a result fails.
LIMITS = {"float64": (1e-7, 1e-4), "float32": (1e-3, 3e-2)}
MAGNIFICATION = ExtrapolatedEuler.rounding / 4, 4  # typical, by implicit steps and by the others
LEAST_RATE = 1e-6  # of the traffic: a growth rate passes through 0, and is then judged beside this


def weigh_rounding(
    scales: RateScales, report: Report, states: State, ts: Array, spans: Array | None
) -> Report:
    """Add the `rounding`, from the states at the times `ts`, after counting for `spans`."""
    generator, options = scales.generator, scales.lanes.options
    if (
        generator.length < 3 and not generator.tilted
    ) or scales.lanes.problem.modulation is not None:
        return report
    now, (K, psi), spans = lax.stop_gradient((generator.at(ts), states, spans))
    p = abs(psi[:, 0]) / abs(psi[:, 0]).sum(1, keepdims=True)
    traffic = jax.vmap(generator.traffic)(now, p) * (1 if spans is None else spans)
    size = abs(K[:, :3]).max(1)
    if generator.tilted:  # F is a number of size 1 beside its scale
        size += 1 if spans is not None else LEAST_RATE * traffic
    gain = jnp.where(report.method & int(Method.IMPLICIT), *MAGNIFICATION) * options.eps
    # A count that is still exactly zero at a time has not been rounded.
    part = (gain * jnp.where(traffic * size > 0, traffic / size, 0).max(0)).astype(options.dtype)
    return report._replace(rounding=part).fail(part > LIMITS[options.dtype][1], Status.CANCELLED)


def is_doubtful(job: Job, report: Report) -> Array:
    return lax.stop_gradient(report.rounding) > LIMITS[job.options.dtype][0]
