"""A quantity that has one value in each state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .model import Model
from .species.kinetics import read_by_state
from .species.propensity import ByState


def state_function(model: Model, of: Any) -> Any:
    """One number for each state, from an expression in the species and the parameters, from a
    list in the order of the states, or from `{state: number}`.

    It is a NumPy array, unless it reads a parameter or `of` is traced.
    """
    states = model.scheme.states
    if isinstance(of, str) and states.species is None:
        raise ValueError(
            f"`of` is {of!r:.80}, but the model has no species. Give one number for each state."
        )
    if isinstance(of, str):
        reader = model.reader()
        found = read_by_state(of, "`of`", states.species or {}, slice(None), reader)
        if not isinstance(found, np.ndarray | np.floating):
            rows = found.rows if isinstance(found, ByState) else np.zeros(len(states), int)
            term = found.distinct(reader) if isinstance(found, ByState) else reader.read(found, "")
            if term.timing:
                raise ValueError(f"`of` is {of!r:.80}, but it may not depend on t.")
            return jnp.ravel(term(jnp.zeros(()), model.scope))[rows]
        values = np.broadcast_to(found, len(states))
    elif any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(of)):
        places = states.numbers(
            dict(zip(of, range(len(of)), strict=True)) if isinstance(of, dict) else range(len(of)),
            "`of`",
        )
        return jnp.asarray(list(of.values()) if isinstance(of, dict) else of, float)[
            places.astype(int)
        ]
    else:
        values = states.numbers(of, "`of`")
    for i in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(f"`of` is {values[i]} in the state {states.names[i]}. It must be finite.")
    return values
