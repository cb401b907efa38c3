"""The command line: `jcount COMMAND MODEL …`."""

import os
import sys
from argparse import Namespace
from collections.abc import Sequence

from ._cli.parser import parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # an old console has no χ or →
    options = parser().parse_args(arguments)
    try:
        return _run(options)
    except KeyboardInterrupt:
        print("jcount: interrupted.", file=sys.stderr, flush=True)
        if arguments is None:  # the process is ours, and need not wait for the compiler
            os._exit(130)
        return 130


def _run(options: Namespace) -> int:
    # These are imported only now, so that help and mistyped flags are answered at once.
    import jax

    from ._cli import commands
    from ._engine import SolveError

    jax.config.update("jax_enable_x64", True)
    try:
        return commands.run(options)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, SolveError, OSError, ImportError, MemoryError, OverflowError) as error:
        print(f"jcount: {' '.join(str(error).split())}", file=sys.stderr)
        return 1
