"""What the probabilities are about to become.

A state that starts empty fills as a power of t, and holding that to a relative tolerance takes many
tiny steps. An error in it is harmless if it is small beside the probability that is sure to follow.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._model.terms.term import Timing
from ..equation.breakpoints import inside
from ..equation.generator import Instant, moment
from ..equation.rate_scales import Survey
from ..equation.state import State
from ..linalg.resolvent import moves

SWEEPS = 12
MARGIN = 10  # the estimates are low, and a step errs far less than it is thought to
_TIMES = np.array([0.02, 0.21, 0.47, 0.66, 0.93])[:, None]


def prospect(survey: Survey, state: State, left: Array, right: Array) -> State:
    """Low estimates of the counted traffic and of the mean probabilities within a segment.

    They come from gains at the slowest rates seen there, and losses at the fastest.
    """
    generator = survey.generator
    p, left, right = lax.stop_gradient((abs(state.psi[0]), left, right))
    if survey.lanes.options.atol is not None or generator.tilted or survey.timing == Timing.GENERAL:
        return State(jnp.zeros_like(left), jnp.zeros_like(p))
    now = lax.stop_gradient(
        generator.at(inside(left + _TIMES.astype(p.dtype) * (right - left), left, right))
    )
    tilt, span = moment(now, 0).tilt, (right - left) / 2
    slowest = Instant(jnp.maximum(now.rates.min(0), 0), tilt)
    gains, _ = moves(generator, slowest)
    staying = 1 / (1 + span * generator.tables.escape.total(now.rates.max(0)))
    mean = lax.fori_loop(0, SWEEPS, lambda _, x: staying * (p + span * gains(x)), staying * p)
    traffic = span * generator.traffic(slowest, mean) * (tilt is None)
    return lax.stop_gradient(State(traffic, jnp.minimum(MARGIN * mean, 0.25)))


def still_ahead(coming: State, before: State, after: State) -> State:
    """A state that has begun to empty has had its turn: what is left of it must keep its digits."""
    filling = abs(after.psi[0]) >= abs(before.psi[0])
    return State(coming.K, jnp.where(filling, coming.psi, 0))
