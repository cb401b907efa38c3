"""Reading traced programs. This is the one file that knows how a jaxpr is laid out."""

import itertools
import re
import secrets
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.core import Tracer
from jax.extend.core import Literal, get_opaque_trace_state

from ._digest import digest

_fingerprints: "weakref.WeakKeyDictionary[Any, Any]" = weakref.WeakKeyDictionary()
_PROCESS = secrets.token_hex(16)
# These only call another program. "remat2" is `jax.checkpoint`.
CALLS = "jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"
ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")

with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def is_tracing() -> bool:
    """Whether some JAX transformation is under way."""
    return get_opaque_trace_state() != _EAGER


def body(program: Any) -> Any:
    """A program without its constants, which some versions of JAX wrap around it."""
    return getattr(program, "jaxpr", program)


def constants_of(program: Any) -> Sequence[Any]:
    """The arrays that a program closes over."""
    return getattr(program, "consts", ())


def called(equation: Any) -> Any:
    """The program that an equation only calls, and which may take its place. None for any other."""
    if equation.primitive.name not in CALLS:
        return None
    return equation.params["call_jaxpr" if "call_jaxpr" in equation.params else "jaxpr"]


def bind(equation: Any, arguments: Sequence[Any]) -> list[Any]:
    """The results of one equation."""
    found = equation.primitive.bind(*arguments, **equation.params)
    return list(found) if equation.primitive.multiple_results else [found]


def variables(atoms: Sequence[Any]) -> list[Any]:
    """The arguments or results that are not literal numbers."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def interpret(
    program: Any,
    inputs: Sequence[Any],
    rule: Callable[[Any, list[Any]], Sequence[Any]],
    literal: Callable[[Any], Any] = lambda value: value,
) -> list[Any]:
    """Walk through a program, where `rule(equation, arguments)` gives each equation's results.

    `inputs` holds the constants and then the arguments. They may be arrays, to run the program, or
    anything else that flows along it, such as the names on which a value depends.
    """
    jaxpr = body(program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [literal(a.val) if isinstance(a, Literal) else values[a] for a in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, rule(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def map_programs(item: Any, change: Callable[[Any], Any]) -> Any:
    """A program, or a parameter of an equation, with `change` made to each jaxpr in it."""
    if isinstance(item, tuple) and any(hasattr(part, "eqns") for part in item):
        parts = [map_programs(part, change) for part in item]
        return type(item)(*parts) if hasattr(item, "_fields") else tuple(parts)
    if not hasattr(item, "eqns"):
        return item
    return change(item) if body(item) is item else item.replace(jaxpr=change(body(item)))


def map_inner(equation: Any, change: Callable[[Any], Any]) -> Any:
    """`equation`, with `change` made to its inner programs."""
    if not inner_programs(equation):
        return equation
    return equation.replace(params={k: map_programs(v, change) for k, v in equation.params.items()})


def inner_programs(equation: Any) -> list[Any]:
    """The bodies of a loop, the branches of a switch, and the like."""
    return [body(part) for part in _parts(equation.params.values()) if hasattr(part, "eqns")]


def scan_arguments(equation: Any, inputs: list[Any]) -> list[list[Any]]:
    """The `inputs` of a scan, as its constants, its first carry and the arrays that it scans."""
    params = equation.params
    if "ft_in" in params:  # as JAX 0.12 divides them
        return list(map(list, params["ft_in"].update(inputs).unpack()))
    a, b = params["num_consts"], params["num_consts"] + params["num_carry"]
    return [inputs[:a], inputs[a:b], inputs[b:]]


def all_equations(program: Any) -> Iterator[Any]:
    """The equations at every depth."""
    for equation in body(program).eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from all_equations(inner)


def fingerprint(program: Any, constants: bool = True) -> str:
    """A hash of what a program computes when it is run, which leaves out its custom derivative
    rules. Without `constants`, the arrays that it closes over count only by their shapes.

    It is the same in every process, and so can name a program on disk. That of a program which
    holds a Python object, such as a callback, is found in no other process.
    """
    found, objects = outline(program, constants), _fingerprints[body(program)][1]
    return digest(found, _PROCESS, *objects) if objects else found


def outline(program: Any, constants: bool = True) -> str:
    """As `fingerprint`, but it does not tell one Python object from another."""
    jaxpr = body(program)
    if jaxpr not in _fingerprints:
        _fingerprints[jaxpr] = _structure(jaxpr)
    values = constants_of(program) if constants else ()
    numbers = (_numbers(x) for x in values if not isinstance(x, Tracer))
    return digest(_fingerprints[jaxpr][0], *numbers)


def _structure(jaxpr: Any) -> tuple[str, list[Any]]:
    """A hash of the equations, and what tells the Python objects in them apart."""
    parts: list[Any] = []
    objects: list[Any] = []
    serial = itertools.count()

    def number(made: Sequence[Any]) -> list[Any]:
        names = [(next(serial), v.aval.shape, v.aval.dtype.name) for v in made]
        parts.extend(names)
        return names

    def note(equation: Any, arguments: list[Any]) -> list[Any]:
        params = equation.params
        # The rules of a custom derivative are Python objects, which differ between traces.
        keys = ["call_jaxpr"] if "call_jaxpr" in params else sorted(params)
        parts.extend([equation.primitive.name, *arguments])
        for part in _parts(params[key] for key in keys):
            if hasattr(part, "eqns"):
                parts.append(outline(part))
                objects.extend(_fingerprints[body(part)][1])
            elif addresses := ADDRESS.findall(text := repr(part)):
                parts.append(ADDRESS.sub("", text))
                objects.extend(addresses)
            else:
                parts.append(part)
        if "callback" in params:  # which may print as any other of its kind
            objects.append(id(params["callback"]))
        return number(equation.outvars)

    results = interpret(jaxpr, number([*jaxpr.constvars, *jaxpr.invars]), note, _numbers)
    return digest(*parts, *results), objects


def _parts(values: Any) -> Iterator[Any]:
    """The parameters of an equation, with each tuple laid out."""
    return (part for value in values for part in (value if isinstance(value, tuple) else [value]))


def _numbers(value: Any) -> np.ndarray:
    is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )
    return np.asarray(jax.random.key_data(value) if is_key else value)
