"""The warning for a long quantum run that rounding may have let into a dark state."""

import jax
import numpy as np

from .._engine.errors import SolveError, known
from .._engine.jobs.long_time import Limit
from .._engine.launch import launch
from .._engine.options import Options
from .._engine.problem import Problem
from .._engine.transforms.primitive import run
from .._model.marked import marked
from .._model.model import Model
from .._warn import warn
from .arguments import is_traced

SHOWS = 1e-5  # of a cumulant; the estimate is some tens of times the error that steps really make


def warn_of_dark_states(model: Model, cumulants: jax.Array, options: Options) -> None:
    """A share ε of a state that counts nothing adds ε × meanᵏ to the k-th cumulant. That can show
    only after many counts, and only if the steady state is not unique."""
    scheme = model.scheme
    if not scheme.basis.signed or scheme.start != "given" or (scheme.timing and not scheme.period):
        return
    model, cumulants = jax.tree.map(known, (model, cumulants))
    if is_traced(cumulants) or cumulants.shape[-1] < 3:
        return
    values = abs(np.atleast_2d(cumulants))[:, 1:]
    sizes = np.maximum.accumulate(values, 1)
    with np.errstate(over="ignore"):
        leaks = options.eps * values[:, :1] ** np.arange(1, values.shape[1] + 1)
    if not (doubtful := (leaks > SHOWS * sizes)[:, 1:].any(0)).any():
        return
    try:
        launch(run, Limit(0, 0, Options(dtype=options.dtype)), Problem(marked(model)))
    except (ValueError, SolveError):
        warn(
            "The model may have dark states, which rounding can fill. After so many counts that "
            f"may spoil the cumulants from order {doubtful.argmax() + 2} on. Write the model on "
            "the states that it can reach, such as the symmetric ones of several atoms."
        )
