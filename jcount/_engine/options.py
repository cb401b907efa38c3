"""The settings that every integrating function takes."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypedDict

import diffrax
import jax
import numpy as np

from .._model.names import unknown

METHODS = ("auto", "exponential", "periodic", "explicit", "implicit", "krylov")
NUMBERS = (int, float, np.integer, np.floating)
MAX_ORDER = {"float64": 60, "float32": 8}


class Settings(TypedDict, total=False):
    """The keywords of `Options`, as the public functions take them."""

    rtol: float | None
    atol: float | None
    solver: diffrax.AbstractSolver | None
    adjoint: diffrax.AbstractAdjoint | None
    max_steps: int | None
    dtype: Any
    method: str
    max_step: float | None


@dataclass(frozen=True)
class Options:
    """Checked settings. None leaves the choice to the engine."""

    rtol: float | None = None
    atol: float | None = None
    solver: diffrax.AbstractSolver | None = None
    adjoint: str | None = None  # "forward" or "reverse"
    max_steps: int | None = None
    dtype: str = "float64"
    method: str = "auto"
    max_step: float | None = None
    checkpoints: int | None = None  # in a backward pass
    explicit_only: bool = False  # leave the implicit stepper out, and fail where it would be used

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    def tolerance(self, order: int) -> float:
        """`rtol`. High orders magnify each step's error, so their default is tighter."""
        if self.rtol is not None:
            return max(self.rtol, 10 * self.eps)
        if self.dtype == "float32":
            return 1e-5
        return max(1e-8 * 10 ** (-0.45 * max(order - 4, 0)), 1e-13)


_DEFAULTS = Options()


def read_options(settings: Settings) -> Options:
    """Check the keywords of a call."""
    if not settings and jax.config.read("jax_enable_x64"):
        return _DEFAULTS
    for name in settings.keys() - Settings.__annotations__.keys():
        raise unknown("option", name, Settings.__annotations__)
    given: dict[str, Any] = {name: value for name, value in settings.items() if value is not None}
    for name in given.keys() & {"rtol", "atol", "max_step"}:
        value, top = given[name], 1 if name == "rtol" else math.inf
        if not isinstance(value, NUMBERS) or not (0 < value < top or (name, value) == ("atol", 0)):
            raise ValueError(f"{name} is {value!r}. Give a plain number between 0 and {top}.")
        given[name] = float(value)
    if "max_steps" in given:
        steps = given["max_steps"]
        if not isinstance(steps, NUMBERS) or not 1 <= steps < 2**31 or steps % 1:
            raise ValueError(f"max_steps is {steps!r}. Give a whole number from 1 to 2e9.")
        given["max_steps"] = int(steps)
    if given.get("method", "auto") not in METHODS:
        raise unknown("method", given["method"], METHODS)
    if "solver" in given:
        _check_solver(given["solver"], given.get("method", "auto"))
    if "adjoint" in given:
        given["adjoint"] = _direction(given["adjoint"])
    given["dtype"] = _precision(given.get("dtype", "float64"))
    return Options(**given)


def read_order(order: Any, options: Options, least: int = 0) -> int:
    """Check the highest order asked for."""
    most = MAX_ORDER[options.dtype]
    if (
        not isinstance(order, Integral)
        or isinstance(order, bool)
        or not least <= int(order) <= most
    ):
        raise ValueError(
            f"order is {order!r}. In {options.dtype}, give a plain integer from {least} to {most}."
        )
    return int(order)


def _precision(dtype: Any) -> str:
    try:
        name = dtype if dtype == "float64" else np.dtype(dtype).name
    except TypeError:
        name = None
    if name not in MAX_ORDER:
        raise ValueError(f"dtype is {dtype!r}. Give float64 or float32.")
    if name != "float32" and not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "JAX's 64-bit mode is off. After `import jax`, add the line "
            'jax.config.update("jax_enable_x64", True), or ask for dtype="float32".'
        )
    return "float32" if name == "float32" else "float64"


def _check_solver(solver: Any, method: str) -> None:
    if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(
            f"solver is {solver!r:.60}. Give a diffrax solver with an error estimate, such as "
            "diffrax.Tsit5() or diffrax.Kvaerno5(). For jcount's own methods use method=."
        )
    if method != "auto":
        raise ValueError(f"Both a solver and method={method!r} are given. Keep one.")


def _direction(adjoint: Any) -> str | None:
    if not isinstance(adjoint, diffrax.AbstractAdjoint):
        raise ValueError(
            f"adjoint is {adjoint!r:.60}. Give diffrax.ForwardMode() or "
            "diffrax.RecursiveCheckpointAdjoint()."
        )
    if isinstance(adjoint, diffrax.ForwardMode):
        return "forward"
    reverse = diffrax.RecursiveCheckpointAdjoint | diffrax.BacksolveAdjoint
    return "reverse" if isinstance(adjoint, reverse) else None
