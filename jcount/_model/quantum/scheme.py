"""All of a quantum model but its parameter values."""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer

from ..._digest import digest
from ..jumps import Collapse, Homodyne
from ..structure.basis import PROBABILITY_TOLERANCE, Basis, HermitianBasis
from ..structure.scheme import Scheme, copied
from ..structure.states import States
from ..terms.reader import Reader
from ..terms.term import Number, Scope
from .hamiltonian import read_parts, real_terms
from .liouvillian import Liouvillian
from .operators import check_density_matrix, is_matrix, read_density_matrix, read_matrix
from .subspace import reachable, restricted

SKEW = {"float64": 1e-9, "float32": 1e-4}  # of its terms, by which H − H† may be their rounding
HERMITIAN_PROBES = 0.0, 0.618  # times at which a new model is checked; a solve checks all others


class QuantumScheme(Scheme):
    """Its `states` are the elements of ρ that it keeps. The first are the populations."""

    is_quantum = True
    network: Liouvillian
    axes: np.ndarray | None = None  # the kets of its basis, if those are not the levels

    def __init__(
        self,
        hamiltonian: Any,
        entries: Any,
        reader: Reader,
        initial: Any,
        period: Any,
        breakpoints: Any,
        truncated: Any,
    ) -> None:
        self.hamiltonian = read_parts(hamiltonian)
        known = self.hamiltonian[0].matrix.shape[0] if self.hamiltonian else None
        self.entries = self.families = _entries(entries, known)
        self.levels = levels = self.entries[0].c.shape[0]
        if isinstance(initial, str) and initial not in ("stationary", "periodic"):
            raise ValueError(
                f"`initial` is {initial!r:.80}. Give the index of a level, a ket, a density "
                'matrix, "stationary" or "periodic".'
            )
        rho = None if isinstance(initial, str) else read_density_matrix(initial, levels)
        if rho is not None:
            check_density_matrix(rho, PROBABILITY_TOLERANCE)
        self.truncated = _top_levels(truncated, levels)
        self.given = copied({
            "initial": initial if np.isscalar(initial) else rho,
            "period": period,
            "breakpoints": breakpoints,
            "truncated": self.truncated.tolist() or None,
        })  # fmt: skip
        terms = list(real_terms(self.hamiltonian, reader))
        self.limits, self.blocked, self.start = {}, {}, initial if rho is None else "given"
        self._lay_out(terms, self.entries, rho, reader, period, breakpoints)
        if rho is None:
            return
        operators = [x for matrix, _ in terms for x in (matrix, matrix.conj().T)]
        operators += [x for entry in self.entries for x in (entry.c, entry.c.conj().T @ entry.c)]
        if (V := reachable(operators, rho)) is not None:
            smaller = copy.copy(self)
            smaller.axes, inside = V, restricted(rho, V).toarray()
            terms = [(restricted(matrix, V), term) for matrix, term in terms]
            entries = [dataclasses.replace(x, c=restricted(x.c, V)) for x in self.entries]
            smaller._lay_out(terms, entries, inside, reader, period, breakpoints)
            self.within_reach = smaller

    def _lay_out(
        self, terms: Any, entries: Any, rho: Any, reader: Reader, period: Any, breakpoints: Any
    ) -> None:
        self.network = network = Liouvillian(terms, entries, rho, reader)
        size, pair = network.elements.row.size, np.stack(network.elements[:2])
        self.states = States([], range(size))
        self.basis = HermitianBasis(pair) if network.signed else Basis(size)
        values = np.zeros(0) if rho is None else network.elements.of(rho)
        self.occupied = np.flatnonzero(values).astype(np.int32)
        self.occupation = Number(values[self.occupied])
        self._finish(reader, period, breakpoints, digest(self.levels, self.truncated, self.axes))

    @property
    def labels(self) -> Sequence[str | int]:
        return range(self.levels)

    def outputs(self, psi: Array) -> dict[str, Any]:
        rho = self.network.elements.matrix(psi)
        if self.axes is None:
            return {"probabilities": psi[..., : self.levels], "_rho": rho}
        rho = self.axes.astype(rho.dtype) @ rho @ self.axes.conj().T.astype(rho.dtype)
        p = Basis(self.levels).clip(jnp.diagonal(rho, 0, -2, -1).real)
        return {"probabilities": p, "_rho": rho}

    def allows_rates(self, rates: Array, peak: Array) -> Array:
        """For the channels [..., channel, lane]. A coefficient may be negative."""
        signed = self.network.free[:, None] & jnp.isfinite(rates)
        allowed = super().allows_rates(rates, peak) | signed
        return allowed & self.is_hermitian(rates, peak) if self.network.skew.size else allowed

    def is_hermitian(self, rates: Any, peak: Any) -> Any:
        """Whether the Hamiltonian is, as [..., 1, lane]."""
        skew = self.network.skew.astype(rates.dtype)[..., None]
        sizes = abs(skew).max(0) * (abs(rates) + peak)
        excess = abs((skew * rates[..., None, :, :]).sum(-2)).max(-2, keepdims=True)
        return ~(excess > SKEW[rates.dtype.name] * sizes.sum(-2, keepdims=True))

    def require_hermitian(self, scope: Scope) -> None:
        """Refuse a Hamiltonian that is plainly not Hermitian, unless its values are traced."""
        for t in HERMITIAN_PROBES if self.network.skew.size else ():
            values = self.network.rates(jnp.asarray(t), scope)[:, None]
            if not isinstance(values, Tracer) and not self.is_hermitian(values, 0).all():
                raise ValueError(not_hermitian(t if self.timing else None))

    def jump_name(self, jump: int) -> str:
        return "the same collapse operator"


def not_hermitian(t: float | None) -> str:
    return (
        f"The Hamiltonian is not Hermitian{'' if t is None else f' at t = {t:.6g}'}. Give each "
        "term its adjoint, with the conjugate coefficient. A decay belongs in a Collapse."
    )


def _entries(entries: Any, levels: int | None) -> tuple[Any, ...]:
    """With each operator as a sparse matrix. A bare matrix is a collapse that is not counted."""
    alone = not isinstance(entries, list | tuple) or is_matrix(entries)
    found = []
    for i, entry in enumerate([entries] if alone else entries):
        entry = Collapse(entry) if is_matrix(entry) else entry
        if not isinstance(entry, Collapse | Homodyne):
            raise ValueError(
                f"The list of jumps holds {entry!r:.80}. Give jc.Collapse or jc.Homodyne; a "
                "dependence on time goes in its rate."
            )
        c = read_matrix(entry.c, f"The operator of jumps[{i}]", levels)
        levels = c.shape[0]
        found.append(dataclasses.replace(copied(entry), c=c))
    if not found:
        raise ValueError("The model has no jumps. Give a list of jc.Collapse or jc.Homodyne.")
    return tuple(found)


def _top_levels(truncated: Any, levels: int) -> np.ndarray:
    if truncated is None or isinstance(truncated, bool):
        return np.array([levels - 1] * bool(truncated), int)
    top = np.atleast_1d(truncated)
    if top.dtype == bool and top.shape == (levels,):
        return np.flatnonzero(top)
    if top.ndim > 1 or top.dtype.kind not in "iu" or not ((-levels <= top) & (top < levels)).all():
        raise ValueError(
            f"`truncated` is {truncated!r:.80}. Give True for the last level, or the indices of "
            f"the top levels, from 0 to {levels - 1}."
        )
    return np.unique(top % levels)
