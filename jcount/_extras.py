"""Dependencies that are optional, or slow to import."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

PACKAGES = {"plot": "matplotlib", "excel": "openpyxl", "store": "zarr", "dask": "dask[distributed]"}


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or name the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = PACKAGES[extra]
        raise ImportError(
            f'This needs the {extra} extra. Run pip install "{package}", or in a clone of jcount '
            f'pip install ".[{extra}]".'
        ) from error


class _Deferred:
    """A module that is imported at its first use."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> object:
        if attribute.startswith("__") and attribute != "__version__":  # as doctest asks for
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import pandas as pd  # noqa: F401
else:
    pd = _Deferred("pandas")  # a slow import, which most calls never need
