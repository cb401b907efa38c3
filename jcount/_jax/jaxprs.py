"""Reading traced programs. This is the one file that knows how a jaxpr is laid out."""

import itertools
import re
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray, Tracer, eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from .._arrays import Numbers
from .._digest import digest, local

T = TypeVar("T")
Program: TypeAlias = Jaxpr | ClosedJaxpr
Closed: TypeAlias = ClosedJaxpr  # a program with its constants, as `jax.make_jaxpr` gives it
Equation: TypeAlias = JaxprEqn
Shaped: TypeAlias = ShapedArray  # the shape and type of a value in a program

_fingerprints: "weakref.WeakKeyDictionary[Jaxpr, str]" = weakref.WeakKeyDictionary()
# These only call another program. "remat2" is `jax.checkpoint`.
CALLS = "jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"
# These only move or add the numbers of their first arguments, so they keep order and are linear.
ARRANGING = """add add_any broadcast_in_dim concatenate copy cumsum dynamic_slice gather pad
    reduce_sum reshape rev slice split squeeze stack stop_gradient transpose unstack""".split()
ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def body(program: Program) -> Any:
    """The equations and variables of a program. Some versions of JAX keep its constants there."""
    return getattr(program, "jaxpr", program)


def opened(program: Program) -> Jaxpr:
    """The program that takes its constants as its first arguments."""
    jaxpr = body(program)
    inputs, names = [*jaxpr.constvars, *jaxpr.invars], jaxpr.debug_info.with_unknown_names()
    return Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, names)


def constants_of(program: Program) -> Sequence[Array]:
    """The arrays that a program closes over."""
    return getattr(program, "consts", ())


def input_types(program: Program) -> list[Shaped]:
    """Those of its constants, and then of its arguments."""
    return _types([*body(program).constvars, *body(program).invars])


def argument_types(part: Program | Equation) -> list[Shaped]:
    return _types((part if isinstance(part, JaxprEqn) else body(part)).invars)


def result_types(part: Program | Equation) -> list[Shaped]:
    return _types((part if isinstance(part, JaxprEqn) else body(part)).outvars)


def _types(atoms: Sequence[Any]) -> list[Shaped]:
    return [atom.aval for atom in atoms]


def has_one_operand(equation: Equation) -> bool:
    """Whether its first and last arguments are one variable, as in `x != x`."""
    return equation.invars[0] is equation.invars[-1]


def evaluate(program: Program, inputs: Sequence[Numbers]) -> list[Array]:
    """Run a program on `inputs`, which hold values for its constants and then its arguments."""
    count = len(body(program).constvars)
    return eval_jaxpr(body(program), inputs[:count], *inputs[count:])


def called(equation: Equation) -> Program | None:
    """The program that an equation only calls, and which may take its place. None for any other."""
    if equation.primitive.name not in CALLS:
        return None
    return equation.params["call_jaxpr" if "call_jaxpr" in equation.params else "jaxpr"]


def bind(equation: Equation, arguments: Sequence[object]) -> list[Array]:
    """The results of one equation."""
    found = equation.primitive.bind(*arguments, **equation.params)
    return list(found) if equation.primitive.multiple_results else [found]


def variables(atoms: Sequence[Var | Literal]) -> list[Var]:
    """The arguments or results that are not literal numbers."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def interpret(
    program: Program,
    inputs: Sequence[T],
    rule: Callable[[Equation, list[T]], Sequence[T]],
    literal: Callable[[Any], T] = lambda value: value,
) -> list[T]:
    """Walk through a program, where `rule(equation, arguments)` gives each equation's results.

    `inputs` holds the constants and then the arguments. They may be arrays, to run the program, or
    anything else that flows along it, such as the names on which a value depends.
    """
    jaxpr = body(program)
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence[Var | Literal]) -> list[T]:
        return [literal(a.val) if isinstance(a, Literal) else values[a] for a in atoms]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, rule(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def map_programs(item: Any, change: Callable[[Jaxpr], Jaxpr]) -> Any:
    """A program, or a parameter of an equation, with `change` made to each jaxpr in it."""
    if isinstance(item, tuple) and any(hasattr(part, "eqns") for part in item):
        parts = [map_programs(part, change) for part in item]
        return type(item)(*parts) if hasattr(item, "_fields") else tuple(parts)
    if not hasattr(item, "eqns"):
        return item
    return change(item) if body(item) is item else item.replace(jaxpr=change(body(item)))


def map_inner(equation: Equation, change: Callable[[Jaxpr], Jaxpr]) -> Equation:
    """`equation`, with `change` made to its inner programs."""
    if not inner_programs(equation):
        return equation
    return equation.replace(params={k: map_programs(v, change) for k, v in equation.params.items()})


def inner_programs(equation: Equation) -> list[Jaxpr]:
    """The bodies of a loop, the branches of a switch, and the like."""
    return [body(part) for part in _parts(equation.params.values()) if isinstance(part, Program)]


def scan_arguments(equation: Equation, inputs: list[T]) -> list[list[T]]:
    """The `inputs` of a scan, as its constants, its first carry and the arrays that it scans."""
    params = equation.params
    if "ft_in" in params:  # as JAX 0.12 divides them
        return list(map(list, params["ft_in"].update(inputs).unpack()))
    a, b = params["num_consts"], params["num_consts"] + params["num_carry"]
    return [inputs[:a], inputs[a:b], inputs[b:]]


def all_equations(program: Program) -> Iterator[Any]:
    """The equations at every depth."""
    for equation in body(program).eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from all_equations(inner)


def fingerprint(program: Program, constants: bool = True) -> str:
    """A hash of what a program computes when it is run, which leaves out its custom derivative
    rules. Without `constants`, the arrays that it closes over count only by their shapes.

    It is the same in every process, and so can name a program on disk. That of a program which
    holds a Python object, such as a callback, ends in a `local` name.
    """
    jaxpr = body(program)
    if jaxpr not in _fingerprints:
        _fingerprints[jaxpr] = _structure(jaxpr)
    values = constants_of(program) if constants else ()
    return digest(_fingerprints[jaxpr], *(_numbers(x) for x in values if not isinstance(x, Tracer)))


def _structure(jaxpr: Jaxpr) -> str:
    """A hash of the equations."""
    parts: list[object] = []
    serial = itertools.count()

    def number(made: Sequence[Shaped]) -> list[object]:
        names: list[object] = [(next(serial), x.shape, x.dtype.name) for x in made]
        parts.extend(names)
        return names

    def note(equation: Equation, arguments: list[object]) -> list[object]:
        params = equation.params
        # The rules of a custom derivative are Python objects, which differ between traces.
        keys = ["call_jaxpr"] if "call_jaxpr" in params else sorted(params)
        parts.extend([equation.primitive.name, *arguments])
        parts.extend(map(identify, _parts(params[key] for key in keys)))
        if "callback" in params:  # which may print as any other of its kind
            parts.append(local(id(params["callback"])))
        return number(result_types(equation))

    results = interpret(jaxpr, number(input_types(jaxpr)), note, _numbers)
    return digest(*parts, *results)


def identify(part: object) -> object:
    """What stands in a hash for a parameter of an equation, or for a setting."""
    if isinstance(part, Program):
        return fingerprint(part)
    if isinstance(mesh := getattr(part, "mesh", part), jax.sharding.Mesh):
        return repr(part), [x and x.id for x in mesh.devices.flat]  # it prints without its devices
    if not (addresses := ADDRESS.findall(text := repr(part))):
        return part
    # One of JAX's own functions, such as those of a random generator, is known by its name.
    own = str(getattr(part, "__module__", "")).startswith("jax.")
    named = own and "<" not in getattr(part, "__qualname__", "<")
    return ADDRESS.sub("", text) + ("" if named else local(*addresses))


def _parts(values: Iterable[object]) -> Iterator[object]:
    """The parameters of an equation, with each tuple laid out."""
    return (part for value in values for part in (value if isinstance(value, tuple) else [value]))


def _numbers(value: object) -> np.ndarray:
    if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return np.asarray(value)
