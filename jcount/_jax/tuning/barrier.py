"""Calls that XLA does not inline, and so cannot fuse across. None of them changes a value."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import Jaxpr, Literal, Primitive, Var
from jax.interpreters import ad, batching, mlir

from ..jaxprs import variables
from ..version import is_tuned

T = TypeVar("T")
Context = mlir.LoweringRuleContext
Value = mlir.ir.Value


def stored(tree: T) -> T:
    """Have XLA store these arrays. It would rather compute them again in every loop that reads
    them, and it removes an `optimization_barrier` before it decides that."""
    if not is_tuned():
        return tree
    return jax.tree.map(lambda x: _stored_p.bind(x) if isinstance(x, Array) else x, tree)


def read_stored(jaxpr: Jaxpr) -> Jaxpr:
    """The program in which an array that is `stored` has no other reader.

    Both lie in one buffer, which XLA overlooks. A loop that reads each entry of the array and
    gathers from its stored form may be run in place, and then gathers what it has overwritten.
    """
    calls = [e for e in jaxpr.eqns if e.primitive is _stored_p and variables(e.invars)]
    source: dict[
        Var | Literal, Var | Literal
    ] = {}  # of each stored array, through any repeated calls
    for call in calls:
        source[call.outvars[0]] = source.get(call.invars[0], call.invars[0])
    kept = {source[call.outvars[0]]: call for call in reversed(calls)}
    results: dict[Var | Literal, Var | Literal] = {x: call.outvars[0] for x, call in kept.items()}
    results |= {y: results[x] for y, x in source.items()}

    def read(atoms: Sequence[Var | Literal]) -> list[Var | Literal]:
        return [results.get(x, x) if variables([x]) else x for x in atoms]

    equations = [kept[x] for x in (*jaxpr.constvars, *jaxpr.invars) if x in kept]
    for equation in jaxpr.eqns:
        if not any(x in source for x in equation.outvars):
            equations.append(equation.replace(invars=read(equation.invars)))
            equations += [kept[x] for x in equation.outvars if x in kept]
    return jaxpr.replace(eqns=equations, outvars=read(jaxpr.outvars))


def marked_call(
    function: Callable[..., Sequence[Array]],
    context: Context,
    arguments: Sequence[Value],
    **marks: str,
) -> Sequence[Value]:
    """Lower a call of `function` that carries XLA's attributes `marks`."""
    # `set_xla_metadata` would also mark every call inside, and XLA could not fuse across those.
    results = mlir.lower_fun(jax.jit(function), multiple_results=True)(context, *arguments)
    texts: Any = {name: mlir.ir.StringAttr.get(value) for name, value in marks.items()}
    results[0].owner.attributes["mhlo.frontend_attributes"] = mlir.ir.DictAttr.get(texts)
    return results


def opaque(context: Context, *arguments: Value) -> Sequence[Value]:
    """Lower an identity that XLA cannot see through, unless it is given only constants."""
    return marked_call(_barrier, context, arguments, inlineable="false")


def sealed(context: Context, *arguments: Value) -> Sequence[Value]:
    """`opaque` for constants too: XLA does not fold a call that makes a token."""
    if not arguments:
        return []
    token = jax.make_jaxpr(lax.create_token)().out_avals
    call = context.replace(avals_out=[*context.avals_in, *token])
    return marked_call(_seal, call, arguments, inlineable="false")[:-1]


def _barrier(*arrays: Array) -> Sequence[Array]:
    return lax.optimization_barrier(arrays)


def _seal(*arrays: Array) -> Sequence[Array]:
    return *_barrier(*arrays), lax.create_token()


_stored_p = Primitive("jcount_stored")
_stored_p.def_impl(lambda x: x)
_stored_p.def_abstract_eval(lambda x: x)
ad.deflinear2(_stored_p, lambda cotangent, _: [cotangent])
batching.defvectorized(_stored_p)
mlir.register_lowering(_stored_p, lambda _, x: [x])
mlir.register_lowering(_stored_p, opaque, "cpu")
