"""All of a quantum model but its parameter values."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._digest import digest
from ..._jax.context import is_tracer
from ..jumps import Collapse, Homodyne, Label
from ..structure.basis import PROBABILITY_TOLERANCE, Basis, HermitianBasis
from ..structure.scheme import Outputs, Scheme, copied
from ..structure.states import States
from ..terms.drives import Multiplied
from ..terms.reader import Quantity, Reader
from ..terms.term import Number, Scope, Term
from .hamiltonian import is_pair, modulus_squared, read_parts, real_terms
from .ladders import layers
from .liouvillian import Decay, Liouvillian
from .operators import (
    Space,
    Sparse,
    check_density_matrix,
    is_function,
    is_matrix,
    read_density_matrix,
)
from .subspace import reachable, restricted, span

SKEW = {"float64": 1e-9, "float32": 1e-4}  # of its terms, by which H − H† may be their rounding
HERMITIAN_PROBES = 0.0, 0.618  # times at which a new model is checked; a solve checks all others

Truncated: TypeAlias = bool | int | np.ndarray | Sequence[int] | None


class QuantumScheme(Scheme):
    """Its `states` are the elements of ρ that it keeps. The first are the populations."""

    is_quantum = True
    network: Liouvillian
    axes: np.ndarray | None = None  # the kets of its basis, if those are not the levels

    def __init__(
        self,
        hamiltonian: object,
        entries: object,
        reader: Reader,
        initial: object,
        period: Quantity | None,
        breakpoints: Quantity,
        truncated: Truncated,
    ) -> None:
        space = Space()
        self.hamiltonian = read_parts(hamiltonian, space)
        self.entries = self.families = _entries(entries, space, reader)
        terms = list(real_terms(self.hamiltonian, reader, space))
        decays = [
            Decay.read(x, f"jumps[{i}] ({x})", reader, space) for i, x in enumerate(self.entries)
        ]
        if isinstance(initial, str) and initial not in ("stationary", "periodic"):
            raise ValueError(
                f"`initial` is {initial!r:.80}. Give the index of a level, a ket, a density "
                'matrix, "stationary" or "periodic".'
            )
        rho = None if isinstance(initial, str) else read_density_matrix(initial, space)
        if rho is not None:
            check_density_matrix(rho, PROBABILITY_TOLERANCE)
        self.levels, self.dims = space.levels, space.dims
        self.truncated = _top_levels(truncated, self.levels)
        self.given = copied({
            "initial": initial if np.isscalar(initial) else rho,
            "period": period,
            "breakpoints": breakpoints,
            "truncated": self.truncated.tolist() or None,
        })  # fmt: skip
        self.limits, self.blocked = {}, {}
        self.start = initial if isinstance(initial, str) else "given"
        self.network = Liouvillian(terms, decays, rho)
        if self.truncated.size:
            gains = [c for decay in decays for c in decay.operators]
            self.layers = layers(self.truncated, [*self.network.operators, *gains])
        self.basis = _basis(self.network)
        self.states = States([], range(self.basis.size))
        self.occupied, self.occupation = _start(self.network)
        self._finish(reader, period, breakpoints, digest(self.levels, self.truncated, self.axes))
        self.within_reach = self._restricted()
        self._freeze()

    def _restricted(self) -> "QuantumScheme | None":
        """The scheme in the subspace that its start can reach, if that is worth having."""
        network = self.network
        if network.start is None:
            return None
        decays = list(network.probes)
        for decay in network.decays:
            own = decay.operators
            # The adjoints stand for the products of all pairs.
            decays += [*own, *(c.conj().T if decay.pairs else c.conj().T @ c for c in own)]
        V = reachable([*network.operators, *decays], network.start)
        return None if V is None else self._within(V, functools.partial(restricted, V=V))

    def _within(
        self, V: np.ndarray, project: Callable[["Sparse | np.ndarray"], Sparse]
    ) -> "QuantumScheme":
        network = self.network.projected(project)
        (occupied, values), axes = _start(network), V if self.axes is None else self.axes @ V
        found = self.derive(
            network, _basis(network), axes=axes, occupied=occupied, occupation=values
        )
        assert isinstance(found, QuantumScheme)
        return found

    def with_probes(self, probes: Sequence[Sparse]) -> "QuantumScheme":
        """The scheme that also holds what these operators make of its states."""
        network = Liouvillian(
            self.network.hamiltonian, self.network.decays, self.network.start, probes
        )
        occupied, values = _start(network)
        found = self.derive(network, _basis(network), occupied=occupied, occupation=values)
        assert isinstance(found, QuantumScheme)
        vars(found)["within_reach"] = found._restricted()  # it follows from the frozen fields
        return found

    def without_layers(self, count: int) -> "QuantumScheme | None":
        """The scheme cut off that many `layers` lower, if its start lies below that."""
        from scipy.sparse import csr_array

        kept, start = np.flatnonzero(self.layers >= count), self.network.start
        if not kept.size or (start is not None and not start.diagonal()[kept].any()):
            return None
        lower = self._within(np.eye(self.levels)[:, kept], lambda x: csr_array(x)[kept][:, kept])
        return lower._restricted() or lower

    def may_have_symmetry(self) -> bool:
        return _may_have_symmetry(self)

    @property
    def labels(self) -> Sequence[Label]:
        return range(self.levels)

    def outputs(self, psi: Array) -> Outputs:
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

    def is_hermitian(self, rates: Array, peak: Array | float) -> Array:
        """Whether the Hamiltonian is, as [..., 1, lane]."""
        skew = self.network.skew.astype(rates.dtype)[..., None]
        sizes = abs(skew).max(0) * (abs(rates) + peak)
        excess = abs((skew * rates[..., None, :, :]).sum(-2)).max(-2, keepdims=True)
        return ~(excess > SKEW[rates.dtype.name] * sizes.sum(-2, keepdims=True))

    def require_hermitian(self, scope: Scope) -> None:
        """Refuse a Hamiltonian that is plainly not Hermitian, unless its values are traced."""
        for t in HERMITIAN_PROBES if self.network.skew.size else ():
            values = self.network.rates(jnp.asarray(t), scope)[:, None]
            if not is_tracer(values) and not self.is_hermitian(values, 0).all():
                raise ValueError(not_hermitian(t if self.timing else None))

    def jump_name(self, jump: int) -> str:
        return "the same collapse operator"


@functools.lru_cache(maxsize=8)
def _may_have_symmetry(scheme: QuantumScheme) -> bool:
    network = scheme.network
    gains = [decay.c for decay in network.decays]
    sums = [sum(x[1:], x[0]) for x in (network.operators, [c.conj().T @ c for c in gains]) if x]
    if network.start is not None and any(decay.pairs for decay in network.decays):
        return True
    return network.start is not None and span([*sums, *gains], network.start) is not None


def _basis(network: Liouvillian) -> Basis:
    """Populations alone are plain probabilities, unless a homodyne current is counted."""
    row, column, _ = network.elements
    if (row == column).all() and network.signal is None:
        return Basis(row.size)
    return HermitianBasis(np.stack([row, column]))


def _start(network: Liouvillian) -> tuple[np.ndarray, Term]:
    """The elements of its start that are not 0, and their values."""
    values = np.zeros(0) if network.start is None else network.elements.of(network.start)
    occupied = np.flatnonzero(values).astype(np.int32)
    return occupied, Number(values[occupied])


def not_hermitian(t: float | None) -> str:
    return (
        f"The Hamiltonian is not Hermitian{'' if t is None else f' at t = {t:.6g}'}. Give each "
        "term its adjoint, with the conjugate coefficient. A decay belongs in a Collapse."
    )


def _entries(entries: object, space: Space, reader: Reader) -> tuple[Collapse | Homodyne, ...]:
    """With each operator as a sparse matrix or a function. A bare one is a collapse that is not
    counted. The coefficient in QuTiP's pair [c, f] becomes a factor of the rate."""
    is_list = isinstance(entries, list | tuple) and not is_matrix(entries)
    alone = is_pair(entries) and not isinstance(entries[1], Collapse | Homodyne)  # type: ignore[index]
    listed: Any = entries if is_list and not alone else [entries]
    found = []
    for i, entry in enumerate(listed):
        bare = is_matrix(entry) or is_function(entry) or is_pair(entry)
        if not isinstance(entry := Collapse(entry) if bare else entry, Collapse | Homodyne):
            raise ValueError(
                f"The list of jumps holds {entry!r:.80}. Give jc.Collapse or jc.Homodyne."
            )
        entry, what = copied(entry), f"The operator of jumps[{i}]"
        if is_pair(entry.c) and isinstance(entry, Collapse):
            rate = modulus_squared(entry.c[1], reader, f"The coefficient of jumps[{i}]")
            factor = (
                rate
                if np.isscalar(entry.factor) and entry.factor == 1
                else Multiplied(entry.factor, rate)
            )
            entry = dataclasses.replace(entry, c=entry.c[0], factor=factor)
        c = entry.c if is_function(entry.c) else space.matrix(entry.c, what)
        found.append(dataclasses.replace(entry, c=c))
    if not found:
        raise ValueError("The model has no jumps. Give a list of jc.Collapse or jc.Homodyne.")
    return tuple(found)


def _top_levels(truncated: Truncated, levels: int) -> np.ndarray:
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
