"""The tuning of a program for XLA's CPU back end, and the options that it is compiled with."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.extend.core import Jaxpr

from ..meshes import partitioned
from ..simplify import simplify
from ..version import is_fused, is_tuned
from .fusion import fuse
from .lapack import one_by_one
from .rewrites import plain, rewrite, run_changed

T = TypeVar("T")

OPTIONS = {
    # LLVM's higher levels take twice as long over these loops, and gain nothing.
    "xla_backend_optimization_level": 1,
    # Handing a tiny operation to another thread costs more than doing it.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # LLVM would leave half of an AVX-512 register unused.
    "xla_cpu_prefer_vector_width": 512,
}


def compiler_options(once: bool = False) -> dict[str, Any] | None:
    """A small program that runs only `once` is not worth optimising."""
    options = OPTIONS | {"xla_backend_optimization_level": 0} if once else OPTIONS
    return options if jax.default_backend() == "cpu" and is_tuned() else None


def tuned(function: Callable[[list[Array]], T], arrays: list[Array], lanes: int) -> T:
    """`function(arrays)`, rewritten and fused. It will solve that many `lanes` in all."""
    fused = is_fused() and not partitioned.get()  # XLA's partitioner loses a marked call

    def change(jaxpr: Jaxpr) -> Jaxpr:
        jaxpr = one_by_one(rewrite(simplify(jaxpr), plain))
        return fuse(jaxpr, lanes) if fused else jaxpr

    return run_changed(function, arrays, change)
