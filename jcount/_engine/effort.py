"""How much work a solve is given: the user's settings, and what `settle` may raise."""

import enum
import functools
import math
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypedDict

import jax
import numpy as np
from jax.typing import DTypeLike

from .._model.names import unknown
from .._warn import warn
from .report import Want

if TYPE_CHECKING:
    import diffrax

METHODS = ("auto", "exponential", "periodic", "explicit", "implicit", "krylov", "diffrax")
NUMBERS = (int, float, np.integer, np.floating)
MAX_ORDER = {"float64": 60, "float32": 8}  # past which the digits or the range run out
RTOL = {"float64": 1e-8, "float32": 1e-5}  # local errors add up to well below 1e-6 in float64
LOW_ORDER, DIGITS_PER_ORDER, LEAST_RTOL = 4, 0.45, 1e-13  # a higher order magnifies a step's error
ROUTES = Want.IMPLICIT | Want.PERIODIC | Want.BRANCHES
ADJOINTS = "diffrax.ForwardMode() or diffrax.RecursiveCheckpointAdjoint()"
# Values of `atol`. Each takes many more steps than the one before, and is seldom needed.
FLOORS = {"float64": (1e-18, 1e-40, 1e-100, 1e-290), "float32": (1e-30,)}
RARE = {"float64": 1e-40, "float32": 1e-30}  # the `atol` for a result that unlikely states decide
MAX_PANELS, MAX_POINTS, MAX_ROOM = 1024, 2**22, 8**4
MAX_EXTENDED = 200  # states in extended range, where the work grows as their cube


class Settings(TypedDict, total=False):
    """The keywords of `Effort`, as the public functions take them."""

    rtol: float | None
    atol: float | None
    solver: "diffrax.AbstractSolver | None"
    adjoint: "diffrax.AbstractAdjoint | None"
    max_steps: int | None
    dtype: DTypeLike | None
    method: str
    max_step: float | None
    stepsize_controller: "diffrax.AbstractStepSizeController | None"
    dt0: float | None


class Guards(enum.IntFlag):
    VARIANCE = enum.auto()
    TRUNCATION = enum.auto()
    DARK_STATES = enum.auto()


ALL_GUARDS = ~Guards(0)


@dataclass(frozen=True)
class Effort:
    """None leaves the choice to the engine. A job reads only the fields up to `routes`."""

    rtol: float | None = None
    atol: float | None = None
    solver: "diffrax.AbstractSolver | None" = None
    adjoint: str | None = None  # "forward" or "reverse"
    max_steps: int | None = None
    dtype: str = "float64"
    method: str = "auto"
    max_step: float | None = None
    checkpoints: int | None = None  # in a backward pass
    extended: bool = False  # a steady state is found in numbers that cannot underflow
    routes: Want = ROUTES  # the optional parts that its program has
    gauge: bool = False  # move the count off the fastest jumps
    panels: int = 0  # of a quadrature over the period
    depth: int = 0  # to which a count is followed away from its goal
    counts: int = 1  # times the first range of the count-resolved equation
    points: int = 0  # that a traced Fourier inversion has room for
    room: int = 1  # times the usual room for a list of jumps or switches
    pinned: Want = Want(0)  # the tolerances that the user chose, which are never changed
    guards: Guards = ALL_GUARDS
    first: "Effort | None" = None  # before its `rtol` was tightened

    @property
    def eps(self) -> float:
        return float(np.finfo(self.dtype).eps)

    @property
    def finest(self) -> float:
        """The least relative tolerance that rounding lets a sum of a few terms meet."""
        return 10 * self.eps

    def without(self, routes: Want) -> "Effort":
        return replace(self, routes=self.routes & ~routes)

    def unguarded(self, guards: Guards = ALL_GUARDS) -> "Effort":
        return replace(self, guards=self.guards & ~guards)

    def tolerance(self, order: int) -> float:
        """`rtol`, or its default for this order."""
        if self.rtol is not None:
            return max(self.rtol, self.finest)
        if self.dtype == "float32":
            return RTOL["float32"]
        digits = DIGITS_PER_ORDER * max(order - LOW_ORDER, 0)
        return max(RTOL["float64"] * 10**-digits, LEAST_RTOL)

    def with_defaults(self, rtol: float | None = None, atol: float | None = None) -> "Effort":
        """With a statistic's own tolerances where the user gave no others. No `rtol` that is
        tighter than the usual one suits float32."""
        found = self
        if rtol and self.dtype == "float64" and self.rtol in (None, rtol):
            found = replace(found, rtol=rtol, pinned=found.pinned & ~Want.TOLERANCE)
        if atol and self.atol in (None, atol):
            found = replace(found, atol=atol, pinned=found.pinned & ~Want.FLOOR)
        return found

    def more(self, want: Want) -> "Effort | None":
        """With more of one thing, or None if there is no more of it."""
        floors = FLOORS[self.dtype]
        lower = [floor for floor in floors if floor < (self.atol or floors[0])]
        rules: dict[Want, tuple[bool, dict[str, Any]]] = {
            Want.GAUGE: (not self.gauge, {"gauge": True}),
            Want.TOLERANCE: (self.tolerance(0) > 100 * LEAST_RTOL, {"rtol": LEAST_RTOL}),
            Want.FLOOR: (bool(lower), {"atol": max(lower, default=0)}),
            Want.PANELS: (self.panels < MAX_PANELS, {"panels": 16 * self.panels}),
            Want.DEPTH: (True, {"depth": 4 * self.depth}),
            Want.COUNTS: (True, {"counts": 2 * self.counts}),
            Want.POINTS: (self.points < MAX_POINTS, {"points": min(8 * self.points, MAX_POINTS)}),
            Want.ROOM: (self.room < MAX_ROOM, {"room": 8 * self.room}),
            Want.RANGE: (not self.extended, {"extended": True}),
        }
        possible, changes = rules[want]
        if want == Want.TOLERANCE:
            changes["first"] = self
        return replace(self, **changes) if possible and want not in self.pinned else None

    @property
    def tighter(self) -> np.ndarray:
        """Bounds on `rtol`, `atol` and the steps. A program takes them as numbers, so that the one
        of the `first` attempt serves the others."""
        rtol, steps = (self.rtol, self.max_steps) if self.first else (None, None)
        return np.array([np.inf if x is None else x for x in (rtol, self.atol, steps)])


_DEFAULTS = Effort()


@functools.lru_cache(maxsize=64)
def for_job(effort: Effort) -> Effort:
    """Only what a job reads, so that other sizes and guards share its program. That includes
    whether there is an `atol`, but its value is in `tighter`."""
    first, atol = effort.first or effort, None if effort.atol is None else math.inf
    effort = replace(effort, rtol=first.rtol, atol=atol, max_steps=first.max_steps)
    names = [field.name for field in fields(Effort)]
    return Effort(*(getattr(effort, name) for name in names[: names.index("routes") + 1]))


def read_effort(settings: Settings) -> Effort:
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
    chosen = given.get("rtol") not in (None, RTOL[given["dtype"]])
    return Effort(**given, pinned=Want(Want.TOLERANCE * chosen | Want.FLOOR * ("atol" in given)))


def read_order(order: int, effort: Effort, least: int = 0) -> int:
    """Check the highest order asked for."""
    most = MAX_ORDER[effort.dtype]
    whole = isinstance(order, Integral) and not isinstance(order, bool)
    if not whole or not least <= int(order) <= most:
        raise ValueError(
            f"order is {order!r}. In {effort.dtype}, give a plain integer from {least} to {most}."
        )
    return int(order)


def _precision(dtype: DTypeLike) -> str:
    try:
        name = "float64" if dtype == "float64" else np.dtype(dtype).name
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


def check_solver(solver: object, adaptive: bool = True) -> None:
    import diffrax

    kind = diffrax.AbstractAdaptiveSolver if adaptive else diffrax.AbstractSolver
    # KenCarp4 and the like need an equation in two terms, and this one has no natural split.
    if not isinstance(solver, kind) or solver.term_structure is not diffrax.AbstractTerm:
        raise ValueError(
            f"solver is {solver!r:.60}. Give a diffrax solver for a single ODETerm, with an error "
            "estimate: diffrax.Tsit5(), or Kvaerno5() if stiff. For jcount's own use method=."
        )


def _read_adjoint(adjoint: object) -> dict[str, object]:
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


def _whole(name: str, value: object) -> int:
    if not isinstance(value, NUMBERS) or not 1 <= value < 2**31 or value % 1:
        raise ValueError(f"{name} is {value!r}. Give a whole number from 1 to 2e9.")
    return int(value)
