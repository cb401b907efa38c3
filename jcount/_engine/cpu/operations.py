"""Ordinary operations, in the forms that a CPU vectorises."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._jax.tuning.barrier import stored
from ..._jax.tuning.fusion import BLOCK

MOST_PAIRED = 512  # entries that are sorted by comparing all pairs, since XLA's sort cannot fuse
MOST_SCANNED = 32  # entries that are searched one by one, and not by bisection
MOST_MASKED = 8  # entries that are placed by a mask each, and not by a gather
VECTOR = 8  # lanes that fill a vector register
CACHE_FLOATS = 4_000_000  # about what the last level of cache holds
CORE_FLOATS = 130_000  # and a core's own: past that, half a block is about a fifth faster


def block_width(floats: int, stepped: int) -> int:
    """How many lanes of this size run at once, if a step works on `stepped` numbers in each."""
    fitting, most = CACHE_FLOATS // floats, BLOCK if BLOCK * stepped <= CORE_FLOATS else BLOCK // 2
    return min(most, max(fitting // VECTOR, 1) * VECTOR) if fitting else 1


def maximum(a: Array, b: Array) -> Array:
    """One instruction, where a maximum that minds NaN takes three."""
    return jnp.where(a > b, a, b)


def power_of_two(x: Array) -> Array:
    """The largest that is not above `x`. The bits of inf are those of the exponent."""
    exponent = np.array(np.inf, x.dtype).view(f"i{x.dtype.itemsize}")
    return (x.view(exponent.dtype) & exponent).view(x.dtype)


def entry(x: Array, index: Array) -> Array:
    """`x[index]`, without the arithmetic for a negative one."""
    return lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False)


def first_largest(x: Array) -> Array:
    """1 at the largest entry of each lane, and 0 elsewhere."""
    x = lax.stop_gradient(x)
    index = jnp.arange(len(x), dtype=jnp.int32)[:, None]
    return (index == jnp.where(x == x.max(0), index, len(x)).min(0)).astype(x.dtype)


def placed(values: Array, places: np.ndarray, size: int) -> Array:
    """A vector with `values` at the `places`, and zero elsewhere."""
    values = stored(values)
    if places.size <= MOST_MASKED:
        return (values[:, None] * (jnp.arange(size) == stored(jnp.asarray(places))[:, None])).sum(0)
    source = np.full(size, places.size, np.int32)
    source[places] = np.arange(places.size)
    return jnp.pad(values, (0, 1))[source]


def argsort(x: Array) -> tuple[Array, Array]:
    """The order that sorts each lane of `x`, and its inverse."""
    if len(x) > MOST_PAIRED:
        order = jnp.argsort(x, axis=0)
        return order, jnp.argsort(order, axis=0)
    index = jnp.arange(len(x), dtype=jnp.int32)[:, None]
    before = (x < x[:, None]) | ((x == x[:, None]) & (index < index[:, None]))
    place = before.sum(1, dtype=jnp.int32)
    return jnp.where(place == index[:, None], index, 0).sum(1, dtype=jnp.int32), place


def searchsorted(times: Array, t: Array) -> Array:
    """How many of each lane's ascending `times` are at most `t`."""
    if len(times) <= MOST_SCANNED:
        return (times <= t).sum(0, dtype=jnp.int32)

    def bisect(i: Array, count: Array) -> Array:
        trial = count + (2 ** (len(times).bit_length() - 1) >> i).astype(jnp.int32)
        found = jnp.take_along_axis(times, jnp.minimum(trial, len(times))[None] - 1, axis=0)[0]
        return jnp.where((trial <= len(times)) & (found <= t), trial, count)

    return lax.fori_loop(0, len(times).bit_length(), bisect, jnp.zeros(t.shape, jnp.int32))
