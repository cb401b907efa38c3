"""Warnings that point at the user's own code."""

import inspect
import warnings


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    frame, depth = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("jcount."):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, stacklevel=depth)
