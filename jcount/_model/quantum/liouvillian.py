"""A Lindblad equation as a network of signed entries between the real elements of ρ.

The elements are the populations, then Re ρᵢⱼ and Im ρᵢⱼ for i < j. That basis is as sparse as the
operators are, and a small population is an entry of its own, which keeps its digits.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._digest import digest
from ..jumps import Collapse, Homodyne
from ..structure.basis import X
from ..structure.network import (
    Channels,
    Factor,
    Network,
    Scaled,
    Signal,
    Tally,
    read_counts,
    read_speed,
)
from ..terms.reader import Reader
from ..terms.term import Composite, Number, Scope, Term
from .hamiltonian import Coefficient
from .matrix_function import MatrixFunction, both_parts
from .operators import Space, Sparse, hermitian_parts

MAX_ENTRIES = 20_000_000  # of the generator, whose tables then take a few gigabytes
LEAST_RATE = {"float64": 1e-80, "float32": 1e-24}  # whose root still has two finite derivatives


class Elements(NamedTuple):
    """Entry k is the real part of ρ[row[k], column[k]], or its `imaginary` part."""

    row: np.ndarray
    column: np.ndarray
    imaginary: np.ndarray

    @classmethod
    def all(cls, levels: int) -> "Elements":
        each, (i, j) = np.arange(levels), np.triu_indices(levels, 1)
        return cls(np.r_[each, i, i], np.r_[each, j, j], np.arange(levels**2) >= levels + i.size)

    def of(self, rho: X) -> X:
        """The elements of a Hermitian matrix."""
        values = rho[self.row, self.column]
        return values.imag * self.imaginary + values.real * ~self.imaginary

    def trace_with(self, operator: np.ndarray) -> np.ndarray:
        """The complex row whose product with the elements is tr(operator ρ)."""
        upper, lower = operator[self.row, self.column], operator[self.column, self.row]
        return np.where(
            self.imaginary, 1j * (lower - upper), upper + lower * (self.row != self.column)
        )

    def matrix(self, x: Array) -> Array:
        """ρ [..., level, level] from its elements [..., element]."""
        levels = int(self.row.max()) + 1
        factor = np.where(self.imaginary, 1j, np.where(self.row == self.column, 0.5, 1))
        half = x * factor.astype(jnp.result_type(x, 1j))
        upper = jnp.zeros((*x.shape[:-1], levels, levels), half.dtype)
        upper = upper.at[..., self.row, self.column].add(half)
        return upper + upper.conj().mT


class _Superoperators:
    """The real matrices of linear maps of ρ."""

    def __init__(self, levels: int) -> None:
        from scipy import sparse

        self.sparse, self.identity = sparse, sparse.identity(levels, format="csr")
        (row, column, imaginary), each = Elements.all(levels), np.arange(levels**2)
        phase, shape = np.where(imaginary, 1j, 1), (levels**2, levels**2)
        upper = sparse.csr_array((phase, (row * levels + column, each)), shape)
        lower = sparse.csr_array(
            (phase.conj() * (row != column), (column * levels + row, each)), shape
        )
        self.write, self.read = upper + lower, upper.conj().T.tocsr()

    def _real(self, superoperator: Sparse) -> Sparse:
        found = (self.read @ superoperator.tocsr() @ self.write).real.tocsr()
        found.eliminate_zeros()
        return found

    def sandwich(self, a: Sparse, b: Sparse) -> Sparse:
        """ρ ↦ (aρb† + bρa†) / 2."""
        found = self.sparse.kron(a, b.conj(), "csr")
        return self._real(found if a is b else (found + self.sparse.kron(b, a.conj(), "csr")) / 2)

    def sides(self, x: Sparse) -> Sparse:
        """ρ ↦ xρ + ρx†."""
        kron, one = self.sparse.kron, self.identity
        return self._real(kron(x, one, "csr") + kron(one, x.conj(), "csr"))


class _Block(NamedTuple):
    """Entries that share a `rate`, and the weights in `counts`. A `Signal` has no rate."""

    matrix: Sparse
    rate: Scaled = Scaled.joined([])
    counts: Mapping[int, Scaled] = {}
    noise: bool = False


class Decay(NamedTuple):
    """A `Collapse` or a `Homodyne`, with its quantities read. Only a homodyne has a `phase`.
    An operator that is a function has the `pairs` of `MatrixFunction`, and `c` is only its constant
    part."""

    c: Sparse
    speed: list[Factor]
    counts: dict[str, Factor]
    phase: Factor | None
    pairs: Sequence[tuple[Sparse, Sparse, Factor]] = ()

    @classmethod
    def read(cls, entry: Collapse | Homodyne, what: str, reader: Reader, space: Space) -> "Decay":
        speed, counts = read_speed(entry, what, reader), read_counts(entry, what, reader)
        phase = Factor.read(getattr(entry, "phase", 0), f"The phase of {what}", reader)
        if any(factor.shape for factor in (*speed, *counts.values(), phase)):
            raise ValueError(f"The rate, count and phase of {what} must each be one number.")
        seen = None if isinstance(entry, Collapse) else phase
        if not callable(entry.c):
            return cls(entry.c.astype(complex), speed, counts, seen)
        if seen is not None:
            raise ValueError(
                f"The operator of {what} is a function. Vary its rate and phase instead."
            )
        found = MatrixFunction(
            Coefficient(entry.c, both_parts), reader, space, f"The operator of {what}"
        )
        return cls(found.constant, speed, counts, None, list(found.pairs()))

    @property
    def operators(self) -> list[Sparse]:
        """Those of which `c` is a combination."""
        return list({id(b): b for _, b, _ in self.pairs}.values()) or [self.c]

    def projected(self, project: Callable[[Sparse], Sparse]) -> "Decay":
        images = {id(b): project(b) for b in self.operators}
        pairs = [(project(a), images[id(b)], z) for a, b, z in self.pairs]
        return self._replace(c=project(self.c), pairs=pairs)


class Liouvillian(Network):
    """Its entries are those of the generator itself, the diagonal included.

    Only the `elements` are kept that can matter. With no coherence or `signal`, it is a classical
    network. `turning` is the largest frequency that one unit of each channel gives, `free` marks
    the channels that may be negative, and `skew` times the channels must be 0 for a Hermitian H.
    `unitary` holds each channel's part of H, and `collapses` the operators, rates and weights.
    `operators` has the Hermitian matrices of which H is a combination. It also keeps the elements
    that the `probes` make of the others, as in a correlation.
    """

    def __init__(
        self,
        terms: Sequence[tuple[Sparse, Factor]],
        decays: Sequence[Decay],
        start: np.ndarray | None,
        probes: Sequence[Sparse] = (),
    ) -> None:
        levels = decays[0].c.shape[0]
        _require_size(terms, decays, levels)
        self.hamiltonian, self.decays, self.start, self.probes = terms, decays, start, probes
        maps, rates, weights = _Superoperators(levels), Channels(), Channels()
        counters: dict[str, int] = {}
        self.collapses: list[tuple[Sparse, Scaled, dict[int, Scaled]]] = []
        blocks, signals, damped = [], [], np.zeros(levels**2, bool)
        mixed: list[int] = []  # the channels of products of two entries, which have both signs
        for c, speed, named, phase, pairs in decays:
            counts = {
                counters.setdefault(name, len(counters)): weight for name, weight in named.items()
            }
            rate, seen = rates.add(speed, 1), counts if phase is None else {}
            tallied = {k: weights.add([weight], 1) for k, weight in seen.items()}
            self.collapses.append((c, rate, tallied))
            first = rates.size
            for a, b, own in [(a, b, rates.add([*speed, z], 1)) for a, b, z in pairs] or [
                (c, c, rate)
            ]:
                both = a.conj().T @ b
                both = both if a is b else (both + both.conj().T) / 2
                gain, loss = maps.sandwich(a, b), maps.sides(both / -2)
                damped |= (gain + loss).diagonal() != 0
                parts = [_Block(gain, own, tallied), _Block(loss, own)]
                blocks += parts if tallied else [_Block(gain + loss, own)]
            mixed += range(first, rates.size)
            if counts and phase is not None:
                signals += _signal(maps, c, speed, phase, counts, weights)
        self.collapse_rates = Scaled.joined([rate for _, rate, _ in self.collapses])
        dissipative = rates.size
        sums = _by_channel(terms, rates)
        self.operators = [x for pair in sums.values() for x in pair]
        self.unitary = {k: H for k, (H, _) in sums.items()}
        self.free, self.turning = np.arange(rates.size) >= dissipative, np.zeros(rates.size)
        self.free[mixed] = True
        for k, H in self.unitary.items():
            blocks.append(_Block(maps.sides(-1j * H), Scaled(np.array([k]), np.ones(1))))
            self.turning[k] = abs(blocks[-1].matrix).sum(0).max()
        self.skew = _skew({k: B for k, (_, B) in sums.items()}, rates.size)
        kept = _relevant([*blocks, *signals], ~damped, start, levels, probes)
        self.elements = Elements(*(x[kept] for x in Elements.all(levels)))
        signed = bool(kept.size > levels or signals)
        self._lay_out(blocks, signals, kept, signed)
        self._finish(rates, weights, counters)
        self.key = digest(self.key, *self.elements, *(self.signal or ()), self.free, self.skew)
        if probes:
            self.key = digest(self.key, *(x.toarray() for x in probes))
        self._freeze()

    def projected(self, project: Callable[["Sparse | np.ndarray"], Sparse]) -> "Liouvillian":
        """In a subspace, to which `project` takes each operator."""
        start = None if self.start is None else project(self.start).toarray()
        return Liouvillian(
            [(project(matrix), term) for matrix, term in self.hamiltonian],
            [decay.projected(project) for decay in self.decays],
            None if start is None else start / start.trace().real,
            list(map(project, self.probes)),
        )

    def _lay_out(
        self, blocks: list[_Block], signals: list[_Block], kept: np.ndarray, signed: bool
    ) -> None:
        def entries(block: _Block) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            found = block.matrix[kept][:, kept].tocoo()
            # A classical network leaves the losses of its states implied.
            listed = (found.row != found.col) | bool(signed or block.counts)
            listed &= found.data != 0
            return found.col[listed], found.row[listed], found.data[listed]

        def tallies(blocks: list[_Block], values: Iterable[np.ndarray], first: int) -> Tally:
            found = []
            for block, value in zip(blocks, values, strict=True):
                for counter, (channel, scale) in block.counts.items():
                    each = np.flatnonzero(value * scale)
                    weight = Scaled(np.full(each.size, channel[0]), (value * scale)[each])
                    found.append(Tally(first + each, np.full(each.size, counter), weight))
                first += value.size
            return Tally.joined(found)

        sources, targets, values = zip(*map(entries, blocks), strict=True)
        self.source, self.target = (np.concatenate(x).astype(np.int32) for x in (sources, targets))
        self.rate = Scaled.joined([
            Scaled(np.broadcast_to(block.rate.channel, x.size), block.rate.scale * x)
            for block, x in zip(blocks, values, strict=True)
        ])  # fmt: skip
        self.counted = tallies(blocks, map(np.ones_like, values), 0)
        self.dwells = Tally.joined([])
        if signals:
            sources, targets, values = zip(*map(entries, signals), strict=True)
            noise = [np.full(x.size, block.noise) for block, x in zip(signals, values, strict=True)]
            self.signal = Signal(*map(np.concatenate, (sources, targets, noise)))
            self.dwells = tallies(signals, values, kept.size)


def _signal(
    maps: _Superoperators,
    c: Sparse,
    speed: list[Factor],
    phase: Factor,
    counts: Mapping[int, Factor],
    weights: Channels,
) -> list[_Block]:
    """xρ + ρx† for x = √rate (cos phase − i sin phase) c, and then the white noise."""
    roots = [_applied(_root, factor) for factor in speed]

    def tallied(*factors: Factor) -> dict[int, Scaled]:
        return {k: weights.add([*factors, weight], 1) for k, weight in counts.items()}

    return [
        _Block(maps.sides(c), counts=tallied(*roots, _applied(jnp.cos, phase))),
        _Block(maps.sides(-1j * c), counts=tallied(*roots, _applied(jnp.sin, phase))),
        _Block(maps.sandwich(maps.identity, maps.identity), counts=tallied(), noise=True),
    ]


def _require_size(
    terms: Sequence[tuple[Sparse, Factor]], decays: Sequence[Decay], levels: int
) -> None:
    sides = [matrix for matrix, _ in terms] + [decay.c for decay in decays]
    entries = sum(2 * levels * m.nnz for m in sides) + sum(decay.c.nnz**2 for decay in decays)
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"The generator would have about {entries:.1g} entries, past the limit of "
            f"{MAX_ENTRIES:,}. Keep fewer levels, or use a basis in which the operators are sparse."
        )


def _by_channel(
    terms: Sequence[tuple[Sparse, Factor]], rates: Channels
) -> dict[int, tuple[Sparse, Sparse]]:
    """The Hermitian A and B of the matrix A + iB that each channel multiplies."""
    sums: dict[int, list[tuple[Sparse, Sparse]]] = {}
    for matrix, term in terms:
        (channel,), (scale,) = rates.add([term], 1)
        A, B = (scale * part for part in hermitian_parts(matrix))
        sums.setdefault(int(channel), []).append((A, B))
    found = {}
    for channel, parts in sums.items():
        A, B = map(sum, zip(*parts, strict=True))
        found[channel] = hermitian_parts(A + 1j * B)
    return found


def _skew(parts: dict[int, Sparse], channels: int) -> np.ndarray:
    """A small matrix whose product with the channels is as large as H − H† is."""
    from scipy import sparse

    parts = {k: B for k, B in parts.items() if B.count_nonzero()}
    if not parts:
        return np.zeros((0, channels))
    columns = sparse.hstack([B.reshape(-1, 1) for B in parts.values()]).tocsr()
    dense = columns[np.flatnonzero(np.diff(columns.indptr))].toarray()
    triangle = np.linalg.qr(np.vstack([dense.real, dense.imag]), "r")
    found = np.zeros((len(triangle), channels))
    found[:, list(parts)] = triangle
    return found


def _relevant(
    blocks: list[_Block],
    undamped: np.ndarray,
    start: np.ndarray | None,
    levels: int,
    probes: Sequence[Sparse],
) -> np.ndarray:
    """The elements that are joined to a population or to the start. The others stay 0 and affect
    no count. One that nothing damps is kept too, since it may mean a second steady state."""
    from scipy.sparse.csgraph import connected_components

    _, label = connected_components(sum(abs(block.matrix) for block in blocks), directed=False)
    needed, every = undamped | (np.arange(levels**2) < levels), Elements.all(levels)
    if start is not None:
        needed |= every.of(start) != 0
    if probes:
        held, kept = np.zeros((levels, levels)), np.isin(label, label[needed])
        held[every.row[kept], every.column[kept]] = 1
        made = np.sum([abs(probe) @ (held + held.T) for probe in probes], axis=0)
        needed |= (made + made.T)[every.row, every.column] != 0
    return np.flatnonzero(np.isin(label, label[needed]))


def _root(rate: Array) -> Array:
    """√rate. A rate of 0 is raised a little, or the product of two roots would lose its slope."""
    least = LEAST_RATE[rate.dtype.name]
    return jnp.sqrt(
        rate + lax.stop_gradient(jnp.where(rate > least, 0, least - jnp.minimum(rate, 0)))
    )


def _applied(function: Callable[[Array], Array], factor: Factor) -> Factor:
    if isinstance(factor.term, Number):
        exact = {_root: np.sqrt, jnp.cos: np.cos, jnp.sin: np.sin}[function]
        return Factor(Number(np.asarray(exact(factor.term.value))))
    return Factor(_Applied(function, factor.term))


class _Applied(Composite):
    """A function of a term."""

    def __init__(self, function: Callable[[Array], Array], term: Term) -> None:
        super().__init__([term])
        self.function, self.key = function, digest(self.key, function.__name__)
        self.jumps = term.jumps

    def __call__(self, t: Array, scope: Scope) -> Array:
        return self.function(self.parts[0](t, scope))

    def formula(self, t: Array, scope: Scope) -> Array:
        return self.function(self.parts[0].formula(t, scope))

    def leaves(self) -> list[Term]:
        """A phase may drift for ever, and its cosine still repeat."""
        return super().leaves() if self.function is _root else [self]

    def delay(self, t: Array, scope: Scope) -> Array | None:
        return self.parts[0].delay(t, scope)
