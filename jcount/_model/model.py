"""A Markov jump process with something to count."""

import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._display import Table
from .._module import LightModule
from .formats import descriptions, matrices, toml
from .jumps import Dwell, Jump
from .levels import Levels
from .names import unknown
from .structure.scheme import Scheme
from .terms.reader import Reader, parameter
from .terms.syntax import RESERVED
from .terms.term import Scope, Switches


class Model(LightModule):
    """A process given by its `jumps`. It is a pytree whose leaves are the parameters.

    - `params`: numbers, arrays or pytrees (an equinox network), by name.
    - `initial`: a state, `{state: probability}`, an array, `"stationary"` (of the rates at t = 0)
      or `"periodic"` (the periodic steady state at t = 0).
    - `period`: of the rates, if they have one.
    - `breakpoints`: times at which a rate jumps or changes quickly. They repeat with the period.
    - `states`: all states in order, if their first appearance should not decide it.
    - `levels`: `{level: [states]}`, what a trace of this model holds in place of its states.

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
        jumps: Sequence[Jump | Dwell],
        params: Mapping[str, Any] | None = None,
        initial: Any = "stationary",
        period: Any = None,
        breakpoints: Any = (),
        *,
        states: Sequence[Any] | None = None,
        levels: Any = None,
    ) -> None:
        for name in params or {}:
            if not isinstance(name, str) or name in RESERVED:
                raise ValueError(f"A parameter cannot be called {name!r}. Choose another name.")
        self.params = {name: parameter(name, value) for name, value in (params or {}).items()}
        reader = Reader(self.params)
        self.scheme = Scheme(jumps, reader, initial, period, breakpoints, states)
        self.captured = tuple(reader.captured)
        self.levels = None if levels is None else Levels.read(levels)
        if self.levels is not None:
            self.levels.support(self)  # refuses unknown states

    @classmethod
    def from_matrix(
        cls, generator: Any, count: Any = 0, *, by: str | None = None, **arguments: Any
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
        return cls(jumps, states=states, **arguments)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Model":
        """A model from a TOML file. Nothing in the file is ever run as code."""
        try:
            return cls(**descriptions.arguments(toml.read(Path(path).expanduser())))
        except (ValueError, OSError) as error:
            raise ValueError(f"{os.fspath(path)}: {error}") from None

    @property
    def states(self) -> tuple[str | int, ...]:
        """The states, in the order of every state axis."""
        return tuple(self.scheme.states.names)

    @property
    def counters(self) -> tuple[str, ...]:
        """The names of the counters. Plain weights go to one called "count"."""
        return self.scheme.network.counters

    @property
    def jumps(self) -> tuple[Jump | Dwell, ...]:
        """The jumps and dwells, as they were given."""
        return self.scheme.entries

    @property
    def period(self) -> Array | None:
        """The value of the period, if there is one."""
        term = self.scheme.period
        return None if term is None else abs(term(jnp.asarray(0.0), self.scope))

    def with_params(self, /, **values: Any) -> "Model":
        """The same model with other parameter values. Nothing is compiled again for it."""
        params = dict(self.params)
        for name, value in values.items():
            if name not in params:
                raise unknown("parameter", name, params)
            old, new = params[name], parameter(name, value)
            if eqx.is_array(old) and getattr(new, "shape", None) != old.shape:
                raise ValueError(
                    f"The parameter {name!r} has shape {old.shape}, but the new value has "
                    f"{getattr(new, 'shape', 'none')}. For many values use jc.sweep or jax.vmap."
                )
            params[name] = new
        return self.changed(params=params)

    def changed(self, **fields: Any) -> "Model":
        """A copy with other fields, unchecked."""
        return self._of(**vars(self) | fields)

    def replace(self, **changes: Any) -> "Model":
        """The model built again with other arguments, such as `initial="periodic"`."""
        given = self.arguments
        if "jumps" in changes:
            del given["states"]
        return Model(**{**given, **changes})

    @property
    def arguments(self) -> dict[str, Any]:
        """What would build this model again."""
        scheme = self.scheme
        return {
            "jumps": scheme.entries,
            "params": self.params,
            **scheme.given,
            "states": scheme.states.names,
            "levels": self.levels,
        }

    def rates(self, t: Any = 0.0) -> Array:
        """The rate of every jump at time `t`, with families laid end to end."""
        network = self.scheme.network
        values = network.rates(jnp.asarray(t, float), self.scope)
        return values[network.rate.channel] * network.rate.scale.astype(values.dtype)

    @property
    def scope(self) -> Scope:
        """The values that the scheme's terms read."""
        return Scope(self.params, self.captured)

    def switches(self, dtype: Any) -> list[Switches]:
        """Every known discontinuity, declared or found in a drive or an expression."""
        scheme, zero = self.scheme, jnp.zeros((), dtype)
        found = scheme.network.rates.switches(zero, self.scope)
        found += scheme.network.weights.switches(zero, self.scope)
        if scheme.breakpoints.shape[0]:
            period = None if scheme.period is None else scheme.period(zero, self.scope)
            found.append(Switches(scheme.breakpoints(zero, self.scope), period))
        return [switches for switches in found if switches.times.size]

    def direction(self, counter: str | Mapping[str, Any] | None) -> Any:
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
        traced = any(isinstance(c, jax.core.Tracer) for c in coefficients)
        return (jnp if traced else np).asarray(coefficients, float)

    def __reduce__(self) -> Any:
        # A traced function cannot be pickled, so the model is built again from what was given.
        return functools.partial(Model, **self.arguments), ()

    def _table(self) -> Table:
        scheme = self.scheme
        title = f"Model({len(scheme.states):,} states, {scheme.network.source.size:,} jumps)"
        rows = [[str(entry), *descriptions.summary(entry)] for entry in scheme.entries]
        shown = {**self.params, **{name: scheme.given[name] for name in ("initial", "period")}}
        note = ", ".join(
            f"{k} = {descriptions.brief(v)}" for k, v in shown.items() if v is not None
        )
        return Table(title, ["jump", "rate", "count"], rows, [note])

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()
