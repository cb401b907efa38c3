"""A job as a few large CPU kernels.

XLA's CPU runtime dispatches each operation of a loop by itself, which costs far more than the
arithmetic of a small model. A call marked `xla_cpu_small_call` is instead compiled to a single
function. XLA marks only tiny loops, so the mark is set here, under the conditions that its emitter
has: plain operations only, no reduction that it would hand to a library, and no unused argument.
"""

import functools
import math
from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray, eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Primitive, Var
from jax.interpreters import mlir

from ..jaxprs import all_equations, inner_programs, map_inner, variables
from .barrier import Context, Value, marked_call, sealed
from .rewrites import avals

BLOCK = 32  # lanes that run at once on a CPU
MOST = 900  # operations in a kernel: LLVM's time grows faster, and kernels compile in parallel
LEAST = 6  # operations, below which a kernel's call costs as much as it saves
WHOLE = 5000  # operations of one lane that are one kernel: dispatch would take most of the time
MANY = 512  # lanes from which kernels of that size save more time than they take to compile
LARGE = 100_000  # numbers in an array, from which XLA's threads gain more than a kernel does
LARGE_IN_BLOCKS = 1_000_000  # the same where blocks take turns, as in a sweep, which has threads
PLAIN = frozenset(
    """abs add add_any and bitcast_convert_type broadcast_in_dim ceil clamp closed_call complex
    concatenate cond conj convert_element_type copy cos custom_jvp_call div dynamic_slice
    dynamic_update_slice eq erf exp exp2 expm1 floor gather ge gt imag integer_pow iota is_finite
    jcount_stored jcount_rewritten jit le log log1p logistic lt max min mul ne
    neg not or pad pow real reduce_and empty2 nonbatchable select_if_vmap unvmap_any
    reduce_or rem reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic
    shift_right_logical sign sin slice split sqrt square squeeze stack stop_gradient sub tan tanh
    remat2 tile transpose unstack while xor""".split()
)


def fuse(program: Jaxpr, lanes: int) -> Jaxpr:
    """The program in kernels. It will solve that many `lanes`, a block at a time."""
    grouping = _Grouping(LARGE_IN_BLOCKS if lanes > BLOCK else LARGE)
    if lanes >= MANY or (lanes == 1 and grouping.size(program) <= WHOLE):
        grouping.most = WHOLE
    return grouping.fuse(program)


class _Grouping:
    """Inner programs are shared, so each is looked at once."""

    def __init__(self, large: int) -> None:
        self.most, self.large = MOST, large
        self.fuse = functools.cache(self._fuse)
        self.size = functools.cache(lambda jaxpr: sum(map(self._size, jaxpr.eqns)))

    def _size(self, equation: JaxprEqn) -> float:
        """The operations in an equation; inf if it cannot be in a kernel."""
        name, inner = equation.primitive.name, inner_programs(equation)
        written = equation.invars[1:2] if name == "dynamic_update_slice" else equation.outvars
        large = not inner and any(math.prod(x.shape) > self.large for x in avals(written))
        return math.inf if large or name not in PLAIN else 1 + sum(map(self.size, inner))

    def _fuse(self, jaxpr: Jaxpr) -> Jaxpr:
        groups: list[list[JaxprEqn]] = [[]]
        room: float = self.most
        for equation in jaxpr.eqns:
            size = self._size(equation)
            whole = size <= self.most or (size < math.inf and _is_innermost(equation))
            if size > room:
                groups, room = [*groups, []], self.most
            groups[-1].append(equation if whole else map_inner(equation, self.fuse))
            room = room - size if whole else -1
        equations: list[JaxprEqn] = []
        needed = set(variables(jaxpr.outvars))
        for group in reversed(groups):
            if LEAST <= sum(map(self._size, group)) < math.inf:
                group = _as_kernel(jaxpr, group, needed)
            needed.update(v for equation in group for v in variables(equation.invars))
            equations = group + equations
        return jaxpr.replace(eqns=equations)


def _is_innermost(equation: JaxprEqn) -> bool:
    """Whether it is a loop of unknown length with no other inside: the place where time goes."""
    inside = (e for inner in inner_programs(equation) for e in all_equations(inner))
    return equation.primitive.name == "while" and all(e.primitive.name != "while" for e in inside)


def _as_kernel(jaxpr: Jaxpr, group: list[JaxprEqn], needed: set[Var]) -> list[JaxprEqn]:
    made = dict.fromkeys(v for equation in group for v in equation.outvars)
    read = dict.fromkeys(v for equation in group for v in variables(equation.invars))
    inputs, outputs = [v for v in read if v not in made], [v for v in made if v in needed]
    if not outputs:
        return []
    program = Jaxpr([], inputs, outputs, group, debug_info=jaxpr.debug_info.with_unknown_names())
    params = {"program": program}
    return [group[0].replace(primitive=_kernel_p, invars=[*inputs], outvars=outputs, params=params)]


def _lower(context: Context, *arguments: Value, program: Jaxpr) -> Sequence[Value]:
    shapes = cast(Sequence[ShapedArray], context.avals_in)
    kept = [i for i, aval in enumerate(shapes) if aval.size]

    def kernel(*arrays: Array) -> list[Array]:
        given = dict(zip(kept, arrays, strict=True))
        inputs = [given[i] if a.size else np.zeros(a.shape, a.dtype) for i, a in enumerate(shapes)]
        # XLA aborts on an argument that its optimiser has left unused, so each is read once more.
        firsts = [lax.slice(x, [0] * x.ndim, [1] * x.ndim).reshape(()).real for x in arrays]
        total = sum((x.astype("float32") for x in firsts), jnp.float32(0))
        return [*eval_jaxpr(program, [], *inputs), total]

    results = [*context.avals_out, ShapedArray((), np.dtype("float32"))]
    call = context.replace(avals_in=[context.avals_in[i] for i in kept], avals_out=results)
    marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
    # It would also copy a constant argument inside, and again leave the argument unused.
    operands = sealed(call, *(arguments[i] for i in kept))
    return marked_call(kernel, call, operands, **marks)[:-1]


_kernel_p = Primitive("jcount_kernel")
_kernel_p.multiple_results = True
_kernel_p.def_abstract_eval(lambda *_, program: [v.aval for v in program.outvars])
mlir.register_lowering(_kernel_p, _lower)
