"""A Markov jump process, or a Lindblad equation, with something to count."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from .._arrays import Numbers, Real
from .._display import Table
from .._files import write_file
from .._jax.context import is_traced
from .._module import LightModule
from .formats import descriptions, matrices, toml
from .jumps import Dwell, Entry, Label, Reaction
from .levels import Levels
from .names import unknown
from .quantum.scheme import QuantumScheme, Truncated
from .species.expansion import named_states
from .structure.scheme import Initial, Origins, Scheme, copied
from .terms.function import Function
from .terms.reader import Drive, Quantity, Reader, parameter
from .terms.syntax import RESERVED
from .terms.term import Scope, Switches


class Model(LightModule):
    """A process given by its `jumps`. It is a pytree whose leaves are the parameters.

    - `params`: numbers, arrays or pytrees (an equinox network), by name. One that is text, such
      as `"2*k"`, is defined from the others, and follows them. It may read `t`, or be a drive.
    - `initial`: a state, `{state: probability}`, an array, `"stationary"` (of the rates at t = 0)
      or `"periodic"` (the periodic steady state at t = 0).
    - `period`: of the rates, if they have one. By default that of the drives, if they share one
      and nothing else depends on time.
    - `breakpoints`: times at which a rate jumps or changes quickly. They repeat with the period.
    - `states`: all states in order, if their first appearance should not decide it.
    - `levels`: `{level: [states]}`, what a trace of this model holds in place of its states.
    - `species`, `reachable_from`: for a list of reactions. See `from_reactions`.

    >>> level = jc.Model(
    ...     [jc.Jump("empty", "filled", "k"), jc.Jump("filled", "empty", 0.5, count=1)],
    ...     params={"k": 0.1},
    ... )
    >>> level.with_params(k=0.2).states
    ('empty', 'filled')
    """

    params: dict[str, Any]
    captured: tuple[Array, ...]
    scheme: Scheme = eqx.field(static=True)
    levels: Levels | None = eqx.field(static=True)

    def __init__(
        self,
        jumps: Sequence[Entry],
        params: Mapping[str, object] | None = None,
        initial: Initial = "stationary",
        period: Quantity | None = None,
        breakpoints: Quantity = (),
        *,
        states: Sequence[Label] | None = None,
        levels: Levels | Mapping | None = None,
        species: Mapping[str, int] | None = None,
        reachable_from: Origins | None = None,
    ) -> None:
        reader = self._read_params(params)
        self.scheme = Scheme(
            jumps, reader, initial, period, breakpoints, states, species, reachable_from
        )
        self.captured = tuple(reader.captured)
        self.levels = None if levels is None else Levels.read(levels)
        if self.levels is not None:
            self.levels.support(self)  # refuses unknown states

    def _read_params(self, params: Mapping[str, object] | None) -> Reader:
        for name in params or {}:
            if not isinstance(name, str) or name in RESERVED:
                raise ValueError(f"A parameter cannot be called {name!r}. Choose another name.")
        given = dict(params or {})
        definitions = {name: copied(x) for name, x in given.items() if isinstance(x, str | Drive)}
        self.params = {k: parameter(k, x) for k, x in given.items() if k not in definitions}
        return Reader(self.params, definitions)

    @classmethod
    def from_reactions(
        cls,
        reactions: Sequence[Reaction | Dwell],
        species: Mapping[str, int],
        params: Mapping[str, object] | None = None,
        initial: Initial = "stationary",
        period: Quantity | None = None,
        breakpoints: Quantity = (),
        **arguments: Any,
    ) -> "Model":
        """A model whose states are the numbers of the `species`, given as `{name: largest number}`.

        `initial` may also be `{name: number}`, where a species that is left out has none. Only the
        states that can be reached from it are listed, or from `reachable_from={name: number}`. A
        steady start needs that if the reactions conserve something. The rest is as for `Model`.

        >>> binding = [jc.Reaction("A + B -> C", "A*B"), jc.Reaction("C -> A + B", "2*C")]
        >>> jc.Model.from_reactions(binding, {"A": 9, "B": 9, "C": 9}, initial={"C": 2}).states
        ('A=0 B=0 C=2', 'A=1 B=1 C=1', 'A=2 B=2 C=0')
        """
        return Model(reactions, params, initial, period, breakpoints, species=species, **arguments)

    @classmethod
    def from_matrix(
        cls, generator: object, count: object = 0, *, by: str | None = None, **arguments: Any
    ) -> "Model":
        """A model from a dense or SciPy sparse generator, and the `arguments` of `Model`.

        `by="columns"` means that `generator[i, j]` is the rate j → i, and `by="rows"` i → j. Left
        out, it is whichever sums to zero. `count` is a matrix of weights laid out like the
        generator, or `{(source, target): weight}`, or `{counter_name: either}`.

        >>> level = jc.Model.from_matrix([[-1, 2], [1, -2]], count={(1, 0): 1})
        >>> level.rates().tolist()
        [2.0, 1.0]
        """
        jumps, states = matrices.read(generator, count, by, arguments.pop("states", None))
        return Model(jumps, states=states, **arguments)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Model":
        """A model from a TOML file. Nothing in the file is ever run as code."""
        try:
            return built(descriptions.arguments(toml.read(Path(path).expanduser())))
        except (ValueError, OSError) as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None

    def to_toml(self) -> str:
        """The text of a file from which `from_file` builds the same model."""
        try:
            text = toml.dumps(descriptions.for_file(self.arguments))
            descriptions.arguments(toml.loads(text))  # it must be within the limits of a file
        except ValueError as error:
            raise ValueError(f"The model cannot be written as TOML. {error}") from None
        return text

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_toml()` to a file. If that fails, an earlier file stays as it was."""
        write_file(path, self.to_toml())

    @property
    def states(self) -> Sequence[Label]:
        """The states, in the order of every state axis."""
        names = self.scheme.labels
        return tuple(names) if isinstance(names, range) else names

    @property
    def is_quantum(self) -> bool:
        return self.scheme.is_quantum

    def require_classical(self, what: str, why: str) -> None:
        """Refuse `what` for a quantum model."""
        if self.is_quantum:
            raise ValueError(f"{what} is not available for a QuantumModel: {why}.")

    @property
    def species(self) -> dict[str, np.ndarray] | None:
        """The number of each species in each state, or None if the model has no species."""
        species = self.scheme.states.species
        return species and dict(species)

    @property
    def defined(self) -> dict[str, Array]:
        """The values of the parameters that are defined from others, at t = 0."""
        reader = self.reader()
        return {k: reader.read(k, k)(jnp.asarray(0.0), self.scope) for k in reader.definitions}

    @property
    def counters(self) -> tuple[str, ...]:
        """The names of the counters. Plain weights go to one called "count"."""
        return self.scheme.network.counters

    @property
    def jumps(self) -> tuple[Entry, ...]:
        """The jumps, reactions and dwells, as they were given."""
        return self.scheme.entries

    @property
    def period(self) -> Array | None:
        """The value of the period, if there is one."""
        term = self.scheme.period
        return None if term is None else abs(term(jnp.asarray(0.0), self.scope))

    def with_params(self, /, **values: object) -> "Model":
        """The same model with other parameter values. It shares the compiled programs."""
        params = dict(self.params)
        for name, value in values.items():
            self.scheme.require_undefined(name)
            if name not in params:
                raise unknown("parameter", name, params)
            old, new = params[name], parameter(name, value)
            if eqx.is_array(old) and getattr(new, "shape", None) != old.shape:
                raise ValueError(
                    f"The parameter {name!r} has shape {old.shape}, but the new value has "
                    f"{getattr(new, 'shape', 'none')}. For many values use jc.sweep or jax.vmap."
                )
            params[name] = new
        return self.changed(params=params).retraced()

    def retraced(self) -> "Model":
        """This model, built again if its parameters differ in more than their numbers from those
        with which its functions were traced. Another trace may take other branches."""
        functions = self.scheme.functions
        return self if not functions or functions[0].fits(self.params) else self.replace()

    def changed(self, **fields: object) -> "Model":
        """A copy with other fields, unchecked."""
        return self._of(**vars(self) | fields)

    def replace(self, **changes: Any) -> "Model":
        """The model built again with other arguments, such as `initial="periodic"`."""
        given = self.arguments
        if "jumps" in changes:
            given.pop("states", None)
        if "species" in given and "initial" in changes:
            # A start that names no state keeps the states that there are.
            before = given["reachable_from"] or named_states(given["initial"]) or None
            given["reachable_from"] = None if named_states(changes["initial"]) else before
        if changes.get("params"):
            changes["params"] = {**self.scheme.definitions, **changes["params"]}
        model = built({**given, **changes})
        kept = {id(_source(term)) for term in model.scheme.functions}
        for term in self.scheme.functions:
            if id(_source(term)) in kept:
                term.require_unchanged()
        return model

    def with_jumps(self, jumps: Sequence[Entry]) -> "Model":
        """The model with other jumps between the same states."""
        return self.replace(jumps=jumps, states=self.arguments["states"])

    @property
    def arguments(self) -> dict[str, Any]:
        """What would build this model again."""
        scheme = self.scheme
        return {
            "jumps": scheme.entries,
            "params": {**self.params, **scheme.definitions},
            **scheme.given,
            "states": None if "species" in scheme.given else scheme.states.names,
            "levels": self.levels,
        }

    def rates(self, t: Real = 0.0) -> Array:
        """The rate of every jump at time `t`, with families laid end to end."""
        return self.scheme.network.rates_at(t, self.scope)

    @property
    def scope(self) -> Scope:
        """The values that the scheme's terms read."""
        return Scope(self.params, self.captured)

    def reader(self) -> Reader:
        """Reads further quantities in terms of this model's parameters."""
        return Reader(self.params, self.scheme.definitions)

    def switches(self, dtype: DTypeLike) -> list[Switches]:
        """Every known discontinuity, declared or found in a drive or an expression."""
        scheme, zero = self.scheme, jnp.zeros((), dtype)
        found = scheme.network.terms.switches(zero, self.scope)
        if scheme.breakpoints.shape[0]:
            period = None if scheme.period is None else scheme.period(zero, self.scope)
            found.append(Switches(scheme.breakpoints(zero, self.scope), period))
        return [switches for switches in found if switches.times.size]

    def direction(self, counter: str | Mapping[str, Real] | None) -> Numbers:
        """The coefficient of each counter in the combination that `counter=` asks for."""
        names, network = self.counters, self.scheme.network
        if not network.counts:
            raise ValueError("Nothing is counted in this model. Give some Jump a count=1.")
        if counter is None and len(names) > 1:
            raise ValueError(
                f"The model has the counters {', '.join(names)}. "
                f"Choose with counter={names[0]!r} or counter={{name: coefficient}}."
            )
        mix = counter if isinstance(counter, Mapping) else {counter or names[0]: 1.0}
        if not mix:
            raise ValueError("counter={} counts nothing. Name at least one counter.")
        for name in mix:
            if name not in names:
                raise unknown("counter", name, names)
        coefficients = [mix.get(name, 0.0) for name in names]
        return (jnp if is_traced(coefficients) else np).asarray(coefficients, float)

    def __reduce__(self) -> tuple:
        # A traced function cannot be pickled, so the model is built again from what was given.
        for term in self.scheme.functions:
            term.require_unchanged()
        identities = [term.identity for term in self.retraced().scheme.functions]
        return _unpickle, (self.arguments, identities, jax.__version__)

    def _table(self) -> Table:
        scheme = self.scheme
        rows = [[str(entry), *descriptions.summary(entry)] for entry in scheme.entries]
        title = f"Model({len(scheme.states):,} states, {scheme.network.source.size:,} jumps)"
        if isinstance(scheme, QuantumScheme):
            title = f"QuantumModel({scheme.levels:,} levels)"
            terms = [descriptions.brief(part.coefficient) for part in scheme.hamiltonian]
            rows[:0] = [[f"Hamiltonian term {i}", text, ""] for i, text in enumerate(terms)]
        given = {name: scheme.given.get(name) for name in ("species", "initial", "period")}
        shown = {**self.params, **scheme.definitions, **given}
        note = ", ".join(
            f"{k} = {descriptions.brief(v)}" for k, v in shown.items() if v is not None
        )
        return Table(title, ["jump", "rate", "count"], rows, [note])

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


class QuantumModel(Model):
    """The Lindblad equation ρ′ = −i[H, ρ] + the terms of the `jumps`, with ħ = 1.

    - `hamiltonian`: a matrix, or a list of matrices and `(matrix, coefficient)` pairs. A
      coefficient is written like a rate, and may be negative. A function may be complex, if the
      sum is Hermitian, and so may text. Matrices are arrays, SciPy sparse ones, QuTiP or dynamiqs
      objects, or functions `(t, p)`.
    - `jumps`: a list of `Collapse` and `Homodyne`. A bare matrix is a collapse that is not counted.
    - `initial`: the index of a level, a ket, a density matrix, `"stationary"` or `"periodic"`.
    - `truncated`: True if the last level is where a ladder was cut off, or the indices of such
      levels. A direct call then warns if they fill.

    The rest is as for `Model`. Results also have the density matrix `rho`.

    >>> sigma_x, lower = np.array([[0, 1], [1, 0]]), np.array([[0, 1], [0, 0]])
    >>> atom = jc.QuantumModel([(sigma_x / 2, "W")], [jc.Collapse(lower, count=1)], {"W": 1})
    >>> round(float(jc.long_time(atom).fano), 6)
    0.333333
    """

    scheme: QuantumScheme = eqx.field(static=True)

    def __init__(
        self,
        hamiltonian: object,
        jumps: object,
        params: Mapping[str, object] | None = None,
        initial: object = "stationary",
        period: Quantity | None = None,
        breakpoints: Quantity = (),
        *,
        truncated: Truncated = None,
    ) -> None:
        reader = self._read_params(params)
        self.scheme = scheme = QuantumScheme(
            hamiltonian, jumps, reader, initial, period, breakpoints, truncated
        )
        self.captured, self.levels = tuple(reader.captured), None
        scheme.require_hermitian(self.scope)

    @property
    def arguments(self) -> dict[str, Any]:
        scheme = self.scheme
        given = {"hamiltonian": scheme.hamiltonian, "jumps": scheme.entries}
        return {**given, "params": {**self.params, **scheme.definitions}, **scheme.given}

    def with_jumps(self, jumps: Sequence[Entry]) -> "Model":
        return self.replace(jumps=jumps)

    def rates(self, t: Real = 0.0) -> Array:
        """The rate of each of the `jumps` at time `t`."""
        network = self.scheme.network
        return network.collapse_rates.of(network.rates(jnp.asarray(t, float), self.scope))


def built(arguments: Mapping[str, Any]) -> Model:
    """The model that has these `arguments`."""
    return (QuantumModel if "hamiltonian" in arguments else Model)(**arguments)


def _source(term: Function) -> object:
    """The user's own function in a term."""
    return getattr(term.function, "source", term.function)


def _unpickle(arguments: dict[str, object], identities: list[str], version: str) -> Model:
    model = built(arguments)
    # Another version of JAX may trace the same function differently.
    if identities and version == jax.__version__:
        for term in model.scheme.functions:
            term.require_unchanged(identities)
    return model
