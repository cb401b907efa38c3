"""Programs that run on several devices. The engine itself sees the plain arrays of one."""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, ManualAxisType, PartitionSpec

from .context import is_tracer, take_apart

A = TypeVar("A")
T = TypeVar("T")

# Whether the program that is being lowered will be divided among devices.
partitioned = contextvars.ContextVar("partitioned", default=False)


def result_type(shape: tuple[int, ...], dtype: np.dtype, inputs: Sequence[Any]) -> ShapedArray:
    """A result whose first axis is sharded like that of the `inputs`, if it has their length."""
    meshed = [x for x in inputs if not x.sharding.mesh.empty]
    if not meshed:
        return ShapedArray(shape, dtype)
    leading = [x.sharding.spec[0] for x in meshed if shape and x.shape[:1] == shape[:1]]
    spec = PartitionSpec(*[axis for axis in leading if axis][:1])
    sharding = meshed[0].sharding.update(spec=spec)
    return ShapedArray(shape, dtype, sharding=sharding, manual_axis_type=_union(meshed))


def lowered_plainly(function: Callable[..., Sequence[Array]]) -> Callable[..., Any]:
    """A lowering rule that traces `function` without the mesh. XLA then divides its work."""

    def lower(context: Any, *arguments: Any, **params: object) -> Any:
        plain = [ShapedArray(x.shape, x.dtype, x.weak_type) for x in context.avals_in]
        devices = getattr(context.module_context.axis_context, "num_devices", None)
        token, inner = partitioned.set(devices != 1), context.replace(avals_in=plain)
        try:
            with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
                results = mlir.lower_fun(function)(inner, *arguments, **params)
        finally:
            partitioned.reset(token)
        context.set_tokens_out(inner.tokens_out)
        return results

    return lower


def without_mesh(function: Callable[[A], T], arguments: A) -> T:
    """`function(arguments)`, for a function that exchanges nothing between devices, and so need
    not say how each of its arrays is sharded."""
    leaves, structure = jax.tree.flatten(arguments)
    traced = {i: x for i, x in enumerate(leaves) if is_tracer(x)}
    meshes = [mesh for x in traced.values() if not (mesh := jax.typeof(x).sharding.mesh).empty]
    if not meshes:
        return function(arguments)
    layouts = []

    def on_arrays(arrays: dict[int, Array]) -> list[Array]:
        whole = jax.tree.unflatten(structure, [arrays.get(i, x) for i, x in enumerate(leaves)])
        results, layout = take_apart(function(whole))
        layouts.append(layout)
        return results

    run = functools.partial(_as_if_invariant, on_arrays)
    if axes := meshes[0].explicit_axes:
        run = jax.sharding.auto_axes(run, axes=axes, out_sharding=PartitionSpec())
    with jax.sharding.use_abstract_mesh(meshes[0]):
        results = run(traced)
    return layouts[0].rebuild(results)


def _as_if_invariant(function: Callable[[A], T], arguments: A) -> T:
    """Within `shard_map` a loop must begin with values that vary between devices as its results
    do. So the function is traced as if nothing varied, and its results vary like any argument."""
    varying = _union([jax.typeof(x) for x in jax.tree.leaves(arguments)]).varying
    if not varying:
        return function(arguments)

    def enter(x: Array) -> Array:
        # The transpose of this cast adds up the derivatives of all devices.
        x = lax.pcast(x, tuple(varying - _varying(x)), to="varying")
        return _retype_p.bind(x, old=varying, new=frozenset())

    def leave(x: Array) -> Array:
        return _retype_p.bind(x, old=_varying(x), new=varying) if is_tracer(x) else x

    return jax.tree.map(leave, function(jax.tree.map(enter, arguments)))


def _varying(x: Array) -> frozenset:
    return jax.typeof(x).manual_axis_type.varying


def _union(types: Sequence[Any]) -> ManualAxisType:
    axes = (x.manual_axis_type.varying for x in types)
    return ManualAxisType(varying=functools.reduce(frozenset.union, axes, frozenset()))


_retype_p = Primitive("jcount_retype")
_retype_p.def_impl(lambda x, old, new: x)
_retype_p.def_abstract_eval(
    lambda x, old, new: x.update(manual_axis_type=ManualAxisType(varying=new))
)
ad.deflinear2(_retype_p, lambda x, _, old, new: [_retype_p.bind(x, old=new, new=old)])
batching.defvectorized(_retype_p)
mlir.register_lowering(_retype_p, lambda _, x, old, new: [x])
