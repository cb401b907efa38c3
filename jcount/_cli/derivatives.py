"""A statistic together with its derivative in one parameter."""

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import Numbers
from .._model.model import Model
from .._model.names import unknown
from .._plot.sweeps import derivative_name
from .._statistics.result import Result
from .statistics import Statistic, field_of


def differentiated(statistic: Statistic, model: Model, name: str) -> Statistic:
    """With a further column for the derivative of each that was shown, and those shown instead."""
    model.scheme.require_undefined(name)
    if name not in model.params:
        raise unknown("parameter", name, model.params, "--derivative")
    if getattr(model.params[name], "shape", None) != ():
        raise ValueError(f"--derivative needs a parameter that is one number, and {name!r} is not.")
    slopes = {derivative_name(column, name): column for column in statistic.shown}

    def compute(model: Model) -> dict[str, Numbers | bool]:
        def columns(value: Array) -> tuple[dict[str, Array], Array | bool]:
            found = statistic.compute(model.changed(params={**model.params, name: value}))
            table = {k: field_of(found, field)[i] for k, (field, i) in statistic.columns.items()}
            return table, found.ok if isinstance(found, Result) else True

        value = jnp.asarray(model.params[name], float)
        table, tangents, ok = jax.jvp(columns, (value,), (jnp.ones_like(value),), has_aux=True)
        table |= {slope: tangents[column] for slope, column in slopes.items()}
        # The points are returned too, for a store.
        return table | {f"{k}s": x for k, x in statistic.points.items()} | {"ok": ok}

    names = [*statistic.columns, *slopes]
    return statistic._replace(
        compute=compute, columns={k: (k, ...) for k in names}, shown=tuple(slopes)
    )
