"""A swept function, compiled for a chunk of points."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._digest import digest
from .._engine.interrupt import Stop
from .._engine.problem import Layout, take_apart
from .._engine.programs import call
from .._engine.report import Status
from .._jaxprs import fingerprint
from .._model.model import Model
from . import outputs, program

KEPT = 32  # compiled kernels


class Variable(NamedTuple):
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype


class Traced:
    """A function at one point. It is traced at every sweep, so that a changed global variable is
    seen; an equal trace reuses the compiled kernel, whatever its arrays hold."""

    def __init__(self, fn: Callable[[Model], Any], model: Model, names: Sequence[str]) -> None:
        fixed, layout = take_apart({k: v for k, v in model.params.items() if k not in names})

        def point(fixed: list[Any], swept: list[Any]) -> list[Any]:
            params = model.params | layout.rebuild(fixed) | dict(zip(names, swept, strict=True))
            leaves, self.layout = take_apart(fn(model.changed(params=params)))
            # What the function returns as it was given, such as `ts`, labels the result.
            self.given = {
                i: np.asarray(x) for i, x in enumerate(leaves) if not isinstance(x, jax.core.Tracer)
            }
            return [x for i, x in enumerate(leaves) if i not in self.given]

        try:
            self.program = jax.make_jaxpr(point)(fixed, [model.params[name] for name in names])
        except jax.errors.JAXTypeError as error:
            raise ValueError(
                "The swept function must be written with jax.numpy: it cannot use float(), `if` or "
                "NumPy on values that change from point to point."
            ) from error
        self.arguments = [*self.program.consts, *fixed, *self.given.values()]
        self.swept = [np.shape(model.params[name]) for name in names]
        given = tuple((i, x.shape, x.dtype) for i, x in self.given.items())
        self.kernel = _kernel((fingerprint(self.program, False), self.layout, given), self)
        # A gradient is named like the parameters, and those name the axes.
        self.variables = {k + "_value" * (k in names): v for k, v in self.kernel.variables.items()}

    @property
    def identity(self) -> str:
        """A hash of the function with all its numbers."""
        numbers = self.arguments[len(self.program.consts) :]
        return digest(fingerprint(self.program), *map(np.asarray, numbers))

    def coordinates(self) -> dict[str, np.ndarray]:
        return {
            k: self.given[x] if isinstance(x, int) else x
            for k, x in self.kernel.coordinates.items()
        }


class Kernel:
    """Gives the variables, `ok` and the error of any lost variance, for a chunk of points."""

    def __init__(self, traced: Traced) -> None:
        self.jaxpr, self.given = traced.program.jaxpr, tuple(traced.given)
        self.layout: Layout = traced.layout
        self.floats = program.footprint(self.jaxpr)
        self._traces: dict[int, Any] = {}
        self._lock = threading.Lock()
        self._dims: dict[str, tuple[str, ...]] = {}
        self.coordinates: dict[str, Any] = {}  # an array, or the place of one among the given
        swept = [np.zeros(shape) for shape in traced.swept]
        shapes = jax.eval_shape(self._point, traced.arguments, swept)[:-1]
        found = zip(self._dims.items(), shapes, strict=True)
        self.variables = {name: Variable(dims, x.shape, x.dtype) for (name, dims), x in found}

    def _point(self, arguments: list[Any], swept: list[Any]) -> list[Any]:
        split = len(arguments) - len(self.given)
        leaves, findings = program.evaluate(self.jaxpr, [*arguments[:split], *swept])
        given = dict(zip(self.given, arguments[split:], strict=True))
        for i, value in given.items():
            leaves.insert(i, value)
        output = self.layout.rebuild(leaves)
        (variables, coordinates), sound = outputs.label(output)
        for name, value in coordinates.items():
            place = next((i for i, x in given.items() if x is value), None)
            if place is not None or not isinstance(value, jax.core.Tracer):
                self.coordinates[name] = value if place is None else place
            else:  # it differs from point to point
                variables[f"{name}_values"] = (name,) * value.ndim, value
        if findings.blocked:
            variables.setdefault("truncation", ((), jnp.stack(findings.blocked).max()))
        status = jnp.concatenate([np.zeros(0, np.int32), *findings.statuses])
        if not hasattr(output, "ok"):
            sound.append((status == int(Status.OK)).all())
        variables["ok"] = (), jnp.stack(sound).all()
        self._dims = {name: dims for name, (dims, _) in variables.items()}
        return [x for _, x in variables.values()] + [jnp.stack([0.0, *findings.lost]).max()]

    def chunk(self, arguments: list[Any], points: list[Any]) -> list[Any]:
        return jax.vmap(lambda swept: self._point(arguments, swept))(points)

    def __call__(
        self, arguments: list[Any], points: list[np.ndarray], device: Any, stop: Stop | None = None
    ) -> list[np.ndarray]:
        """Raises `CancelledError` soon after `stop` is set, from any thread."""
        # The trace is quick, and the program on disk is found by it.
        with self._lock:
            if (size := len(points[0])) not in self._traces:
                self._traces[size] = jax.make_jaxpr(self.chunk)(arguments, points)
        with jax.default_device(device):
            values = call(_chunk, (self._traces[size],), (*arguments, *points), stop or Stop())
        return list(map(np.asarray, values))


def _chunk(trace: Any, *arrays: Any) -> list[Any]:
    return jax.core.eval_jaxpr(trace.jaxpr, trace.consts, *arrays)


_kernels: OrderedDict[Any, Kernel] = OrderedDict()
_kernels_lock = threading.RLock()


def _kernel(key: Any, traced: Traced) -> Kernel:
    with _kernels_lock:
        _kernels[key] = kernel = _kernels.pop(key, None) or Kernel(traced)
        if len(_kernels) > KEPT:
            _kernels.popitem(last=False)
        return kernel
