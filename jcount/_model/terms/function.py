"""Python functions of `(t, params)` as terms."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer, eval_jaxpr

from ..._digest import digest
from ..._jaxprs import body, fingerprint, interpret
from ..names import unknown
from .term import Scope, Term, Timing

STEPS = ("lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem")
# These compare inside, but do not jump.
CONTINUOUS = ("_interp", "elu", "selu", "celu", "leaky_relu", "hard_tanh", "softplus", "sinc")


class Function(Term):
    """A function, traced once when the model is built.

    The trace identifies it, so an equal function defined again reuses compiled programs, and one
    whose global variables have changed since does not.
    """

    def __init__(
        self, function: Callable[..., Any], params: dict, defined: dict, captured: list[Array]
    ) -> None:
        self.function, self.defined = function, defined
        arrays, self.rest = eqx.partition(params, eqx.is_array)
        self.layout = _layout(arrays)
        with jax.enable_x64(True):
            try:
                traced = jax.make_jaxpr(lambda t, a: self._run(t, eqx.combine(a, self.rest)))(
                    np.float64(0), arrays
                )
            except KeyError as error:
                raise unknown("parameter", error.args[0], params, "a rate function") from None
            except jax.errors.JAXTypeError as error:
                raise ValueError(
                    "A function of (t, params) must be written with jax.numpy: use jnp.where in "
                    "place of `if`, and jnp.sin in place of math.sin or numpy.sin."
                ) from error
        self.jaxpr = traced.jaxpr
        self.constants: list[np.ndarray | int] = []
        for constant in traced.consts:
            if isinstance(constant, Tracer):
                self.constants.append(len(captured))
                captured.append(constant)
            else:
                self.constants.append(np.array(constant))
        self.shape = traced.out_avals[0].shape
        names = [name for name in sorted(arrays) for _ in jax.tree.leaves(arrays[name])]
        sources = [{name} for name in ["t", *names]]
        hidden: set[str] = set()
        (used,) = _follow(self.jaxpr, sources, hidden)
        self.reads, self.hidden = frozenset(used - {"t"}), frozenset(hidden - {"t"})
        self.timing = Timing.GENERAL if "t" in used else Timing.CONSTANT
        self.key = digest(fingerprint(traced), *(c for c in self.constants if isinstance(c, int)))

    def _run(self, t: Array, params: Any) -> Array:
        values = {
            name: term(jnp.zeros((), t.dtype), Scope(params, ()))
            for name, term in self.defined.items()
        }
        return jnp.asarray(self.function(t, {**params, **values}), t.dtype)

    def __call__(self, t: Array, scope: Scope) -> Array:
        arrays, rest = eqx.partition(dict(scope.params), eqx.is_array)
        same = _layout(arrays) == self.layout and eqx.tree_equal(rest, self.rest)
        if not same or t.dtype != jnp.float64:
            return self._run(t, scope.params)
        constants = [scope.captured[c] if isinstance(c, int) else c for c in self.constants]
        return eval_jaxpr(self.jaxpr, constants, t, *jax.tree.leaves(arrays))[0]


def _follow(program: Any, sources: list[set[str]], hidden: set[str]) -> list[set[str]]:
    """What each output depends on. Whatever meets t in a step function goes to `hidden`."""

    def depend(equation: Any, inputs: list[set[str]]) -> list[set[str]]:
        name, used = equation.primitive.name, set[str]().union(*inputs)
        if name == "jit" and equation.params["name"] not in CONTINUOUS:
            return _follow(equation.params["jaxpr"], inputs, hidden)
        if name in STEPS and "t" in used:
            hidden.update(used)
        return [used] * len(equation.outvars)

    constants = [set[str]()] * len(body(program).constvars)
    return interpret(program, constants + sources, depend, lambda _: set())


def _layout(arrays: Any) -> tuple:
    leaves, structure = jax.tree.flatten(arrays)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]
