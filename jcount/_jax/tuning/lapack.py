"""LAPACK's calls, for one matrix at a time.

A batch of them waits in one of XLA's threads for the other threads. Programs that run side by
side, as in a sweep, would then wait for each other for ever.
"""

import functools
import math

from jax import Array, lax
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import mlir

from ..jaxprs import Equation, Program, all_equations, argument_types, bind, map_inner, result_types

LAPACK = """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu qr schur svd
    triangular_solve tridiagonal""".split()


def has_batches(program: Program) -> bool:
    return any(map(_is_batch, all_equations(program)))


def _is_batch(equation: Equation) -> bool:
    if equation.primitive.name not in LAPACK:
        return False
    return math.prod(argument_types(equation)[0].shape[:-2]) > 1


def one_by_one(program: Jaxpr) -> Jaxpr:
    """The program with a loop in place of each batch."""

    def replacement(equation: Equation) -> Equation:
        if not _is_batch(equation):
            return map_inner(equation, visit)
        return equation.replace(primitive=_looped_p, params={"batch": _Batch(equation)})

    @functools.cache  # inner programs are shared
    def visit(jaxpr: Jaxpr) -> Jaxpr:
        return jaxpr.replace(eqns=list(map(replacement, jaxpr.eqns)))

    return visit(program) if has_batches(program) else program


class _Batch:
    def __init__(self, equation: Equation) -> None:
        self.equation = equation

    def __call__(self, *arrays: Array) -> list[Array]:
        axes = arrays[0].shape[:-2]
        flat = [x.reshape(math.prod(axes), *x.shape[len(axes) :]) for x in arrays]
        found = lax.map(functools.partial(bind, self.equation), flat)
        return [x.reshape(*axes, *x.shape[1:]) for x in found]


_looped_p = Primitive("jcount_looped")
_looped_p.multiple_results = True
_looped_p.def_abstract_eval(lambda *_, batch: result_types(batch.equation))
mlir.register_lowering(_looped_p, mlir.lower_fun(lambda *arrays, batch: batch(*arrays)))
