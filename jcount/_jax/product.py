"""The product of many small matrices, which lie along the axes after the first two.

JAX would transpose the broadcasts of a sum over terms into sums over short axes, which XLA runs
five times slower than the two products that they amount to.
"""

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .tuning.barrier import stored


def termwise_product(left: Array, right: Array) -> Array:
    lanes = jnp.broadcast_shapes(left.shape[2:], right.shape[2:])
    return _product_p.bind(*(jnp.broadcast_to(x, x.shape[:2] + lanes) for x in (left, right)))


def _termwise(left: Array, right: Array) -> Array | int:
    return sum(left[:, j, None] * right[j] for j in range(len(right)))


def _stored_product(left: Array, right: Array) -> Array | int:
    """XLA would compute a product again for each term of the next one."""
    return stored(_termwise(left, right))


def _batched(pair: tuple[Array, Array], axes: tuple[int | None, ...]) -> tuple[Array, int]:
    moved = [
        x[:, :, None] if i is None else jnp.moveaxis(x, i, 2)
        for x, i in zip(pair, axes, strict=True)
    ]
    return termwise_product(*moved), 2


_product_p = Primitive("jcount_product")
_product_p.def_impl(_termwise)
_product_p.def_abstract_eval(
    lambda left, right: left.update(shape=left.shape[:1] + right.shape[1:], weak_type=False)
)
mlir.register_lowering(_product_p, mlir.lower_fun(_stored_product, multiple_results=False))
batching.primitive_batchers[_product_p] = _batched
ad.defbilinear(
    _product_p,
    lambda cotangent, _, right: termwise_product(cotangent, right.swapaxes(0, 1)),
    lambda cotangent, left, _: termwise_product(left.swapaxes(0, 1), cotangent),
)
