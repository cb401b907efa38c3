"""A quantity that has one value in each state."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .model import Model
from .quantum.operators import hermitian_parts, is_matrix, read_matrix
from .species.kinetics import read_by_state
from .species.propensity import ByState
from .structure.basis import Basis
from .structure.states import States

DEGENERATE = 1e-12  # of an operator's norm: eigenvalues that are closer than this are one


def observable(model: Model, of: Any) -> tuple[Any, np.ndarray | None]:
    """The values of `of`, and for an operator that is not diagonal their eigenvectors."""
    if not model.is_quantum:
        return state_function(model, of), None
    levels = len(model.scheme.labels)
    if isinstance(of, str):
        raise ValueError(f"`of` is {of!r:.80}. For a QuantumModel, give a Hermitian matrix.")
    if not is_matrix(of):
        return States([], range(levels)).numbers(of, "`of`"), None
    matrix, skew = hermitian_parts(read_matrix(of, "`of`", levels))
    if skew.count_nonzero():
        raise ValueError("`of` is not Hermitian, so it cannot be measured. Add its adjoint.")
    values, vectors = matrix.diagonal().real, None
    if matrix.count_nonzero() > np.count_nonzero(values):
        values, vectors = np.linalg.eigh(matrix.toarray())
    close = DEGENERATE * abs(values).max()
    ranked = np.sort(np.where(abs(values) <= close, 0, values))
    return ranked[
        np.searchsorted(ranked, np.where(abs(values) <= close, 0, values) - close)
    ], vectors


def outcomes(model: Model, psi: Any, vectors: Any) -> Any:
    """The probabilities [time, value] of an `observable`, from the states [time, state]."""
    state = model.scheme.outputs(psi)
    if vectors is None:
        return state["probabilities"]
    vectors = jnp.asarray(vectors, state["_rho"].dtype)
    return Basis(len(vectors)).clip((vectors.conj() * (state["_rho"] @ vectors)).real.sum(1))


def is_counter(model: Model, of: str) -> bool:
    """Whether the text `of` stands for a count, and not for an expression in the species."""
    species = model.scheme.states.species
    if of in model.counters and of in (species or ()):
        raise ValueError(
            f"`of` is {of!r}, which names a counter and a species. Rename the counter."
        )
    return of in model.counters or species is None


def state_function(model: Model, of: Any) -> Any:
    """One number for each state, from an expression in the species and the parameters, from a
    list in the order of the states, or from `{state: number}`.

    It is a NumPy array, unless it reads a parameter or `of` is traced.
    """
    model.require_classical("A fit to snapshots of the state", "fit its counts")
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
