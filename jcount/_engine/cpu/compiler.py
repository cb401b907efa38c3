"""Which tuning is used with this version of JAX."""

import os
from collections.abc import Callable
from typing import Any

import jax

from .fusion import fuse
from .rewrites import plain, rewrite, run_changed

NEWEST_FUSED = (0, 10)  # the mark can abort: 0.11 cannot lower it, and 0.12 hardly needs it
NEWEST_TUNED = (0, 12)  # a later JAX may not know the options, or the operations being rewritten
OPTIONS = {
    # LLVM's higher levels take twice as long over these loops, and gain nothing.
    "xla_backend_optimization_level": 1,
    # Handing a tiny operation to another thread costs more than doing it.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # LLVM would leave half of an AVX-512 register unused.
    "xla_cpu_prefer_vector_width": 512,
}


def is_fused() -> bool:
    """JCOUNT_FUSE=0 or 1 overrides the default for this version of JAX."""
    return os.environ.get("JCOUNT_FUSE", str(int(jax.__version_info__[:2] <= NEWEST_FUSED))) != "0"


def _is_tuned() -> bool:
    return jax.__version_info__[:2] <= NEWEST_TUNED or is_fused()


def compiler_options() -> dict[str, Any] | None:
    return OPTIONS if jax.default_backend() == "cpu" and _is_tuned() else None


def tuned(function: Callable[[list[Any]], Any], arrays: list[Any], lanes: int) -> Any:
    """`function(arrays)`, rewritten and fused. It will solve that many `lanes` in all."""

    def change(program: Any) -> Any:
        program = rewrite(program, plain if _is_tuned() else lambda _: None)
        return fuse(program, lanes) if is_fused() else program

    return run_changed(function, arrays, change)
