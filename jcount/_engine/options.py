"""The settings that every integrating function takes."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypedDict

import jax
import numpy as np

from .._model.names import unknown
from .._warn import warn

if TYPE_CHECKING:
    import diffrax

METHODS = ("auto", "exponential", "periodic", "explicit", "implicit", "krylov", "diffrax")
NUMBERS = (int, float, np.integer, np.floating)
MAX_ORDER = {"float64": 60, "float32": 8}  # past which the digits or the range run out
RTOL = {"float64": 1e-8, "float32": 1e-5}  # local errors add up to well below 1e-6 in float64
LOW_ORDER, DIGITS_PER_ORDER, LEAST_RTOL = 4, 0.45, 1e-13  # a higher order magnifies a step's error
ADJOINTS = "diffrax.ForwardMode() or diffrax.RecursiveCheckpointAdjoint()"
# Settings for jcount's own calls. The first spares the slow import of diffrax.
FORWARD: Any = "diffrax.ForwardMode()"  # an adjoint
STRAIGHT = "auto, without the powers of a period"  # a method


class Settings(TypedDict, total=False):
    """The keywords of `Options`, as the public functions take them."""

    rtol: float | None
    atol: float | None
    solver: "diffrax.AbstractSolver | None"
    adjoint: "diffrax.AbstractAdjoint | None"
    max_steps: int | None
    dtype: Any
    method: str
    max_step: float | None
    stepsize_controller: "diffrax.AbstractStepSizeController | None"
    dt0: float | None


@dataclass(frozen=True)
class Options:
    """Checked settings. None leaves the choice to the engine."""

    rtol: float | None = None
    atol: float | None = None
    solver: "diffrax.AbstractSolver | None" = None
    adjoint: str | None = None  # "forward" or "reverse"
    max_steps: int | None = None
    dtype: str = "float64"
    method: str = "auto"
    max_step: float | None = None
    checkpoints: int | None = None  # in a backward pass
    explicit_only: bool = False  # leave the implicit stepper out, and fail where it would be used
    straight_only: bool = False  # leave the powers of a period out

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def finest(self) -> float:
        """The least relative tolerance that rounding lets a sum of a few terms meet."""
        return 10 * self.eps

    def tolerance(self, order: int) -> float:
        """`rtol`, or its default for this order."""
        if self.rtol is not None:
            return max(self.rtol, self.finest)
        if self.dtype == "float32":
            return RTOL["float32"]
        digits = DIGITS_PER_ORDER * max(order - LOW_ORDER, 0)
        return max(RTOL["float64"] * 10**-digits, LEAST_RTOL)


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
        given["max_steps"] = _whole("max_steps", given["max_steps"])
    if given.get("method") is STRAIGHT:
        given |= {"method": "auto", "straight_only": True}
    if (method := given.get("method", "auto")) not in METHODS:
        raise unknown("method", method, METHODS)
    if method == "diffrax":
        raise ValueError('Only solve and generating_function have method="diffrax". Leave it out.')
    for name in given.keys() & {"stepsize_controller", "dt0"}:
        raise ValueError(f'{name} needs method="diffrax". Else give rtol, atol or max_step.')
    if "solver" in given:
        check_solver(given["solver"])
        if method != "auto":
            raise ValueError(f"Both a solver and method={method!r} are given. Keep one.")
    if "adjoint" in given:
        given |= _read_adjoint(given["adjoint"])
    given["dtype"] = _precision(given.get("dtype", "float64"))
    return Options(**given)


def read_order(order: Any, options: Options, least: int = 0) -> int:
    """Check the highest order asked for."""
    most = MAX_ORDER[options.dtype]
    whole = isinstance(order, Integral) and not isinstance(order, bool)
    if not whole or not least <= int(order) <= most:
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


def check_solver(solver: Any, adaptive: bool = True) -> None:
    import diffrax

    kind = diffrax.AbstractAdaptiveSolver if adaptive else diffrax.AbstractSolver
    # KenCarp4 and the like need an equation in two terms, and this one has no natural split.
    if not isinstance(solver, kind) or solver.term_structure is not diffrax.AbstractTerm:
        raise ValueError(
            f"solver is {solver!r:.60}. Give a diffrax solver for a single ODETerm, with an error "
            "estimate: diffrax.Tsit5(), or Kvaerno5() if stiff. For jcount's own use method=."
        )


def _read_adjoint(adjoint: Any) -> dict[str, Any]:
    if adjoint is FORWARD:
        return {"adjoint": "forward"}
    import diffrax

    if not isinstance(adjoint, diffrax.AbstractAdjoint):
        raise ValueError(f"adjoint is {adjoint!r:.60}. Give {ADJOINTS}.")
    if isinstance(adjoint, diffrax.ForwardMode):
        return {"adjoint": "forward"}
    if isinstance(adjoint, diffrax.RecursiveCheckpointAdjoint | diffrax.BacksolveAdjoint):
        held = getattr(adjoint, "checkpoints", None)
        return {
            "adjoint": "reverse",
            "checkpoints": held if held is None else _whole("checkpoints", held),
        }
    name = type(adjoint).__name__
    warn(f"{name} is not used by jcount's own methods. Give {ADJOINTS}.")
    return {"adjoint": None}


def _whole(name: str, value: Any) -> int:
    if not isinstance(value, NUMBERS) or not 1 <= value < 2**31 or value % 1:
        raise ValueError(f"{name} is {value!r}. Give a whole number from 1 to 2e9.")
    return int(value)
