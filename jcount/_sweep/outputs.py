"""Names and axes for whatever a swept function returns."""

from collections.abc import Mapping

import jax.numpy as jnp
from jax import Array

from .._model.model import Model
from .._statistics.result import Labelled, Result

PLAIN = "value"


def label(output: object, name: str = "") -> tuple[Labelled, list[Array]]:
    """The variables and coordinates in `output`, and for each part whether it is sound."""
    if isinstance(output, Result):
        return _of_result(output, name)
    if isinstance(output, Model):
        return label(output.params, name)
    if isinstance(output, Mapping | tuple | list):
        keys = getattr(output, "_fields", [f"{PLAIN}_{i}" for i in range(len(output))])
        parts = output.items() if isinstance(output, Mapping) else zip(keys, output, strict=True)
        merged = Labelled({}, {})
        sound: list[Array] = []
        for key, part in parts:
            (variables, coordinates, estimates), flags = label(
                part, f"{name}_{key}" if name else str(key)
            )
            for clash in variables.keys() & merged.variables.keys():
                raise ValueError(f"Two of the swept function's results are called {clash!r}.")
            merged.variables.update(variables)
            merged.coordinates.update(coordinates)
            merged, sound = merged._replace(estimates=merged.estimates + estimates), sound + flags
        return merged, sound
    try:
        array = jnp.asarray(output)
    except (TypeError, ValueError):
        raise ValueError(
            f"The swept function returned {output!r:.60}. Return a result of jcount, an array, or "
            "a dictionary of those."
        ) from None
    if name == "ok" and array.dtype == bool:
        return Labelled({}, {}), [array.all()]
    name = name or PLAIN
    dims = tuple(f"{name}_dim_{i}" for i in range(array.ndim))
    return Labelled({name: (dims, array)}, {}), [~jnp.isnan(array).all() | (array.size == 0)]


def _of_result(result: Result, name: str) -> tuple[Labelled, list[Array]]:
    """Several results may have different times or orders, so each keeps its own axes."""
    if result.ok.ndim:
        raise ValueError("The swept function returned a batch of results. Return its arrays.")
    prefix = f"{name}_" if name else ""
    variables, coordinates, estimates = result._labelled()
    renamed = {
        prefix + k: (tuple(prefix + d for d in dims), x) for k, (dims, x) in variables.items()
    }
    coordinates = {prefix + k: x for k, x in coordinates.items()}
    return Labelled(renamed, coordinates, tuple(prefix + k for k in estimates)), [result.ok]
