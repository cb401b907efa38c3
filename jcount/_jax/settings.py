"""The settings of JAX that decide a program's values. A `with` changes them for one thread only."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import jax


class JaxSettings(NamedTuple):
    """They are part of a program's identity, and go with it to threads and workers."""

    x64: bool
    precision: str | None
    generator: str
    partitionable: bool

    @classmethod
    def current(cls) -> "JaxSettings":
        read = jax.config.__getattribute__
        return cls(
            read("jax_enable_x64"),
            read("jax_default_matmul_precision"),
            read("jax_default_prng_impl"),
            read("jax_threefry_partitionable"),
        )

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        with (
            jax.enable_x64(self.x64),
            jax.default_matmul_precision(self.precision),
            jax.default_prng_impl(self.generator),
            jax.threefry_partitionable(self.partitionable),
        ):
            yield
