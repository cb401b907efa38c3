"""Refusing a job that cannot fit, before it starts."""

import functools
import os
from pathlib import Path

import jax

LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
SMALL = 1e8  # bytes that any machine has, so the devices need not be asked
REMEDY = "Use fewer times, states or points, or a lower order."


class TooLarge(ValueError, MemoryError):
    """A job that needs more memory than there is."""


@functools.cache
def capacity() -> float:
    """The bytes of the default device, or of this machine or container."""
    found = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")]
    if not found[0] and hasattr(os, "sysconf"):
        found.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        texts = [Path(f).read_text().strip() for f in LIMIT_FILES if os.access(f, os.R_OK)]
        found += [int(text) for text in texts if text.isdigit()]
    return min(filter(None, found), default=float("inf"))


def require(size: float, remedy: str = REMEDY) -> None:
    """Raise unless `size` bytes fit."""
    if size > SMALL and size > capacity():
        raise TooLarge(
            f"This job needs about {size / 1e9:,.1f} GB of memory, and there are "
            f"{capacity() / 1e9:,.1f} GB. {remedy}"
        )
