"""Defining a primitive by plain functions, in which None stands for a derivative of zero."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .meshes import lowered_plainly, result_type

Shapes = list[tuple[tuple[int, ...], np.dtype]]
Tangents = Sequence[Array | None]


def define(
    name: str,
    shapes: Callable[..., Shapes],
    lowering: dict[str | None, Callable[..., Sequence[Array]]],
    batch: Callable[..., tuple[Sequence[Array], Sequence[int]]],
    jvp: Callable[..., tuple[Sequence[Array], Tangents]],
    transpose: Callable[..., Tangents] | None = None,
) -> Primitive:
    """A primitive with several results. `lowering` has a function for each platform, and for None
    the default, which also serves for numbers. `transpose` gets None for each linear argument."""
    primitive = Primitive(name)
    primitive.multiple_results = True

    def differentiate(primals: Any, tangents: Any, **params: object) -> Any:
        moving = [None if type(t) is ad.Zero else t for t in tangents]
        values, slopes = jvp(primals, moving, **params)
        pairs = zip(values, slopes, strict=True)
        return values, [
            ad.Zero(jax.typeof(x).to_tangent_aval()) if t is None else t for x, t in pairs
        ]

    def transposed(cotangents: Any, *arguments: Any, **params: object) -> Tangents:
        assert transpose is not None
        linear = list(map(ad.is_undefined_primal, arguments))
        fixed = [None if unknown else x for x, unknown in zip(arguments, linear, strict=True)]
        found = transpose(list(map(ad.instantiate_zeros, cotangents)), *fixed, **params)
        return [x if unknown else None for x, unknown in zip(found, linear, strict=True)]

    primitive.def_impl(lowering[None])
    primitive.def_abstract_eval(
        lambda *xs, **params: [result_type(*shape, xs) for shape in shapes(*xs, **params)]
    )
    for platform, function in lowering.items():
        mlir.register_lowering(primitive, lowered_plainly(function), platform)
    batching.primitive_batchers[primitive] = batch
    ad.primitive_jvps[primitive] = differentiate
    if transpose is not None:
        ad.primitive_transposes[primitive] = transposed
    return primitive
