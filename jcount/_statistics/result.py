"""What all results share: labels for xarray, and a summary to print."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._arrays import Numbers, Real
from .._display import Table
from .._engine import Method
from .._jax.context import is_traced
from .._module import LightModule

if TYPE_CHECKING:
    import xarray

Fields = dict[str, Any]  # of a result, by name


class Labelled(NamedTuple):
    """Arrays with the names of their axes, and the coordinates of those."""

    variables: dict[str, tuple[tuple[str, ...], Numbers]]
    coordinates: dict[str, Numbers]
    estimates: tuple[
        str, ...
    ] = ()  # the variables that estimate an error, and vary with the method


class Result(LightModule):
    """A pytree of arrays. Where `ok` is false they are NaN, or else the variance has no digits."""

    ok: Array

    @abstractmethod
    def _labelled(self) -> Labelled: ...

    @abstractmethod
    def _table(self) -> Table: ...

    def to_xarray(self) -> "xarray.Dataset":
        """Every field, with named axes. Those that `jax.vmap` added are batch_0, batch_1, …"""
        import xarray

        if self.ok.ndim:
            lanes = range(len(self.ok))
            parts = [jax.tree.map(lambda x, i=i: x[i], self).to_xarray() for i in lanes]
            parts = [
                p.rename(
                    {d: f"batch_{int(d[6:]) + 1}" for d in map(str, p.dims) if d[:6] == "batch_"}
                )
                for p in parts
            ]
            return xarray.concat(
                parts, "batch_0", coords="different", compat="equals", join="exact"
            )
        variables, coordinates, _ = self._labelled()
        arrays = {name: (dims, np.asarray(x)) for name, (dims, x) in variables.items()}
        coordinates = {name: np.asarray(x) for name, x in coordinates.items()}
        return xarray.Dataset({**arrays, "ok": bool(self.ok)}, coordinates)

    def _summary(self) -> Table:
        name = type(self).__name__
        if is_traced(self) or not hasattr(self.ok, "ndim"):
            return Table(f"{name}(traced)")
        if self.ok.ndim:
            return Table(f"{name}(batch of shape {self.ok.shape}, {int((~self.ok).sum())} failed)")
        table = jax.tree.map(np.asarray, self)._table()
        return table._replace(title=f"{name}({table.title}{'' if self.ok else '; failed'})")

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def density_matrix(rho: Array | None) -> Array:
    if rho is None:
        raise AttributeError("Only a QuantumModel has a density matrix. Use `probabilities`.")
    return rho


def over(name: str, points: Real) -> tuple[str, ...]:
    """The axis of `points`, which a single number does not have."""
    return (name,) * np.ndim(points)


def order_name(order: int, first: tuple[str, str] = ("mean", "variance")) -> str:
    return first[order - 1] if order <= 2 else f"c{order}"


def method_name(code: Numbers) -> str | np.ndarray:
    """The methods in a report's `method`, as text; an array of texts for a batch."""
    if np.ndim(code):
        return np.vectorize(method_name, otypes=[object])(np.asarray(code)).astype(str)
    return "+".join(str(method.name).lower() for method in Method(int(code))) or "none"
