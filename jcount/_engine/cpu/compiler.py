"""The options with which XLA compiles for a CPU."""

from typing import Any

import jax

from . import fusion

CPU_OPTIONS = {
    # LLVM's higher levels take twice as long over these loops, and gain nothing.
    "xla_backend_optimization_level": 1,
    # Handing a tiny operation to another thread costs more than doing it.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # LLVM would leave half of an AVX-512 register unused.
    "xla_cpu_prefer_vector_width": 512,
}


def compiler_options() -> dict[str, Any] | None:
    return CPU_OPTIONS if jax.default_backend() == "cpu" and fusion.is_enabled() else None
