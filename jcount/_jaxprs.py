"""Reading traced programs, and telling whether two compute the same thing."""

import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jax.extend.core import get_opaque_trace_state

from ._digest import digest

_known: "weakref.WeakKeyDictionary[Any, str]" = weakref.WeakKeyDictionary()


with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether some JAX transformation is under way."""
    return get_opaque_trace_state() != _EAGER


def fingerprint(program: Any, constants: bool = True) -> str:
    """A hash of a program, the same in every process. Without `constants`, the arrays that it
    closes over count only by their shapes."""
    jaxpr = getattr(program, "jaxpr", program)
    if jaxpr not in _known:
        _known[jaxpr] = _structure(jaxpr)
    values = getattr(program, "consts", ()) if constants else ()
    return digest(_known[jaxpr], *(_numbers(x) for x in values if not isinstance(x, Tracer)))


def inner_programs(equation: Any) -> Iterator[Any]:
    """The bodies of a loop, the branches of a switch, and the like."""
    for value in equation.params.values():
        for part in value if isinstance(value, tuple) else [value]:
            if hasattr(part, "eqns"):
                yield getattr(part, "jaxpr", part)


def all_equations(jaxpr: Any) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from all_equations(inner)


def _structure(jaxpr: Any) -> str:
    names: dict[Any, int] = {}

    def name(variable: Any) -> Any:
        if hasattr(variable, "val"):
            return _numbers(variable.val)
        return names.setdefault(variable, len(names)), variable.aval.shape, variable.aval.dtype.name

    parts = list(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    for equation in jaxpr.eqns:
        parts += [equation.primitive.name, *map(name, [*equation.invars, *equation.outvars])]
        params = equation.params
        # The rules of a custom derivative are Python objects, which differ between traces.
        for key in ["call_jaxpr"] if "call_jaxpr" in params else sorted(params):
            for part in params[key] if type(params[key]) is tuple else [params[key]]:
                parts.append(fingerprint(part) if hasattr(part, "eqns") else part)
    return digest(*parts, *map(name, jaxpr.outvars))


def _numbers(value: Any) -> np.ndarray:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )
    return np.asarray(jax.random.key_data(value) if is_key else value)
