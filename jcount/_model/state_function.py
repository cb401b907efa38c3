"""A quantity that has one value in each state."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Numbers
from .._jax.context import is_traced
from .model import Model
from .quantum.operators import Space, hermitian_parts, is_matrix
from .quantum.scheme import QuantumScheme
from .species.kinetics import read_by_state
from .structure.basis import Basis
from .structure.network import Factor
from .structure.states import States

DEGENERATE = 1e-12  # of an operator's norm: eigenvalues that are closer than this are one


def observable(model: Model, of: object) -> tuple[Any, np.ndarray | None]:
    """The values of `of`, and for an operator that is not diagonal their eigenvectors."""
    if not isinstance(model.scheme, QuantumScheme):
        return state_function(model, of), None
    levels = len(model.scheme.labels)
    if isinstance(of, str):
        raise ValueError(f"`of` is {of!r:.80}. For a QuantumModel, give a Hermitian matrix.")
    if not is_matrix(of):
        return States([], range(levels)).numbers(of, "`of`"), None
    matrix, skew = hermitian_parts(Space(levels, model.scheme.dims).matrix(of, "`of`"))
    if skew.count_nonzero():
        raise ValueError("`of` is not Hermitian, so it cannot be measured. Add its adjoint.")
    values, vectors = matrix.diagonal().real, None
    if matrix.count_nonzero() > np.count_nonzero(values):
        values, vectors = np.linalg.eigh(matrix.toarray())
    close = DEGENERATE * abs(values).max()
    values = np.where(abs(values) <= close, 0, values)
    ranked = np.sort(values)
    return ranked[np.searchsorted(ranked, values - close)], vectors


def outcomes(model: Model, psi: Array, vectors: "Numbers | None") -> Array:
    """The probabilities [time, value] of an `observable`, from the states [time, state]."""
    state = model.scheme.outputs(psi)
    if vectors is None or (rho := state["_rho"]) is None:
        return state["probabilities"]
    vectors = jnp.asarray(vectors, rho.dtype)
    return Basis(len(vectors)).clip((vectors.conj() * (rho @ vectors)).real.sum(1))


def is_counter(model: Model, of: str) -> bool:
    """Whether the text `of` stands for a count, and not for an expression in the species."""
    species = model.scheme.states.species
    if of in model.counters and of in (species or ()):
        raise ValueError(
            f"`of` is {of!r}, which names a counter and a species. Rename the counter."
        )
    return of in model.counters or species is None


def state_function(model: Model, of: object) -> Any:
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
            term, rows = Factor.read(found, "`of`", reader)
            if term.timing:
                raise ValueError(f"`of` is {of!r:.80}, but it may not depend on t.")
            rows = np.zeros(len(states), int) if rows is None else rows
            return jnp.ravel(term(jnp.zeros(()), model.scope))[rows]
        values = np.broadcast_to(found, len(states))
    elif is_traced(of):
        return states.numbers(of, "`of`")
    else:
        values = states.numbers(of, "`of`")
    for i in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(f"`of` is {values[i]} in the state {states.names[i]}. It must be finite.")
    return values
