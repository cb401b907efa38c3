"""The command line: `jcount solve | sweep | fit MODEL …`."""

import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax

from ._cli import commands
from ._cli.parser import parser
from ._engine.errors import SolveError

CACHE_SECONDS = 0.2  # programs that compile faster are not worth a file


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    options = parser().parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    _use_cache()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # an old console has no χ or →
    try:
        return getattr(commands, options.command)(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, SolveError, OSError, ImportError, MemoryError) as error:
        print(f"jcount: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("jcount: interrupted.", file=sys.stderr)
        return 130


def _use_cache() -> None:
    """Keep compiled programs in the user's own cache folder, unless JAX has been given one."""
    if jax.config.values["jax_compilation_cache_dir"]:
        return
    try:
        own = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
        folder = (
            Path(os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or own)
            / "jcount"
        )
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", CACHE_SECONDS)
