"""A swept function, compiled for a chunk of points."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Numbers
from .._digest import digest
from .._engine import TRUNCATION, Call, Effort, call, observed, solves_in
from .._interrupt import Stop
from .._jax.context import Layout, in_sweep, is_tracer, take_apart
from .._jax.jaxprs import Program, constants_of, evaluate, fingerprint, opened
from .._jax.settings import JaxSettings
from .._jax.walker import largest_array
from .._model.model import Model
from . import outputs

Efforts = frozenset[tuple[Call, Effort]]  # of the calls that get more than they begin with
Evidence = dict[Hashable, np.ndarray]  # [point, entry]

COPIES = 8  # of a point's largest array that may be held at once
KEPT = 32  # compiled kernels


class Variable(NamedTuple):
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    estimate: bool  # of an error, which another version may estimate otherwise


class Traced:
    """A function at one point. It is traced at every sweep, so that a changed global variable is
    seen; an equal trace reuses the compiled kernel, whatever its arrays hold."""

    def __init__(
        self,
        fn: Callable[[Model], object],
        model: Model,
        names: Sequence[str],
        efforts: Efforts = frozenset(),
    ) -> None:
        self.subject, self.efforts = (fn, model, names), efforts
        self.settings = JaxSettings.current()
        others = {k: v for k, v in model.params.items() if k not in names}
        try:
            fixed = self._trace(others)
        except (ValueError, jax.errors.JAXTypeError):
            # Its shapes may depend on a parameter that is not swept, such as a weight.
            try:
                fixed = self._trace({})
            except jax.errors.JAXTypeError as error:
                raise ValueError(
                    "The swept function must be written with jax.numpy: it cannot use float(), "
                    "`if` or NumPy on values that change from point to point."
                ) from error
        self.arguments = [*self.program.consts, *fixed, *self.given.values()]
        self.swept = [np.shape(model.params[name]) for name in names]
        given = tuple((i, x.shape, x.dtype) for i, x in self.given.items())
        key = fingerprint(self.program, False), self.settings, self.layout, given, efforts
        self.kernel = _kernel(key, self)
        # A gradient is named like the parameters, and those name the axes.
        self.variables = {k + "_value" * (k in names): v for k, v in self.kernel.variables.items()}

    def _trace(self, others: Mapping[str, object]) -> list[Array]:
        """With these parameters as arguments, whose arrays it gives. The rest are constants."""
        (fn, model, names), (fixed, layout) = self.subject, take_apart(others)

        def point(fixed: list[Array], swept: list[Array]) -> list[Array]:
            params = model.params | layout.rebuild(fixed) | dict(zip(names, swept, strict=True))
            leaves, self.layout = take_apart(fn(model.changed(params=params)))
            # What the function returns as it was given, such as `ts`, labels the result.
            self.given = {i: np.asarray(x) for i, x in enumerate(leaves) if not is_tracer(x)}
            return [x for i, x in enumerate(leaves) if i not in self.given]

        with in_sweep(self.efforts):
            self.program = jax.make_jaxpr(point)(fixed, [model.params[name] for name in names])
        return fixed

    @property
    def identity(self) -> str:
        """A hash of the function with all its numbers, and of JAX's settings."""
        numbers = self.arguments[len(self.program.consts) :]
        return digest(fingerprint(self.program), self.settings, *map(np.asarray, numbers))

    def coordinates(self) -> dict[str, np.ndarray]:
        return {
            k: self.given[x] if isinstance(x, int) else x
            for k, x in self.kernel.coordinates.items()
        }


class Kernel:
    """Gives the variables and `ok` for a chunk of points, and what the statistics have marked."""

    def __init__(self, traced: Traced) -> None:
        self.jaxpr, self.given, self.efforts = (
            opened(traced.program),
            tuple(traced.given),
            traced.efforts,
        )
        self.layout: Layout = traced.layout
        solves = sum(floats for _, floats in solves_in(self.jaxpr))
        self.floats = solves + COPIES * largest_array(self.jaxpr)
        self._traces: dict[int, Program] = {}
        self._lock = threading.Lock()
        # These are noted while a point is traced.
        self._forms: dict[str, tuple[tuple[str, ...], bool]] = {}
        self._notes: dict[Hashable, int] = {}  # with the number of its entries
        self.coordinates: dict[str, np.ndarray | int] = {}  # or the place of one among the given
        swept = [np.zeros(shape) for shape in traced.swept]
        shapes = jax.eval_shape(self._point, traced.arguments, swept)[0]
        found = zip(self._forms.items(), shapes, strict=True)
        self.variables = {
            k: Variable(dims, x.shape, x.dtype, rough) for (k, (dims, rough)), x in found
        }

    def _point(self, arguments: list[Array], swept: list[Array]) -> tuple[list[Array], Array]:
        split = len(arguments) - len(self.given)
        leaves, marked, failed, raised = observed(self.jaxpr, [*arguments[:split], *swept])
        # Some fields are solved for only when they are read, and no direct call raises by those.
        with in_sweep(self.efforts):
            labelling = jax.make_jaxpr(lambda *x: self._labelled(*x))(leaves, arguments[split:])
        (*values, sound), later, unread, _ = observed(labelling, [*leaves, *arguments[split:]])
        marked |= {note: jnp.maximum(x, marked.get(note, 0)) for note, x in later.items()}
        truncation = marked.pop(TRUNCATION, None)
        if truncation is not None and TRUNCATION not in self._forms:
            self._forms[TRUNCATION], values = ((), True), [*values, truncation[0]]
        values = [
            jnp.where(raised, np.nan, x) if x.dtype.kind in "fc" else x
            for x in map(jnp.asarray, values)
        ]
        self._forms["ok"], self._notes = ((), False), {note: len(x) for note, x in marked.items()}
        return [*values, sound & ~failed & ~unread], jnp.concatenate(
            [jnp.zeros(0), *marked.values()]
        )

    def _labelled(self, leaves: list[Array], constants: list[Array]) -> list[Array]:
        """The variables, and then whether they are sound."""
        leaves, given = list(leaves), dict(zip(self.given, constants, strict=True))
        for i, value in given.items():
            leaves.insert(i, value)
        (variables, coordinates, estimates), sound = outputs.label(self.layout.rebuild(leaves))
        for name, axis in coordinates.items():
            if (place := next((i for i, x in given.items() if x is axis), None)) is not None:
                self.coordinates[name] = place
            elif is_tracer(axis):  # it differs from point to point
                variables[f"{name}_values"] = (name,) * axis.ndim, axis
            else:
                self.coordinates[name] = np.asarray(axis)
        self._forms = {name: (dims, name in estimates) for name, (dims, _) in variables.items()}
        return [*(jnp.asarray(x) for _, x in variables.values()), jnp.array(sound, bool).all()]

    def chunk(self, arguments: list[Array], points: list[Array]) -> tuple[list[Array], Array]:
        return jax.vmap(lambda swept: self._point(arguments, swept))(points)

    def __call__(
        self,
        arguments: Sequence[Numbers],
        points: list[np.ndarray],
        device: jax.Device,
        stop: Stop | None = None,
    ) -> tuple[list[np.ndarray], Evidence]:
        """Raises `CancelledError` soon after `stop` is set, from any thread."""
        # The trace is quick, and the program on disk is found by it.
        with self._lock:
            if (size := len(points[0])) not in self._traces:
                self._traces[size] = jax.make_jaxpr(self.chunk)(arguments, points)
        with jax.default_device(device):
            found = call(_chunk, (self._traces[size],), (*arguments, *points), stop or Stop())
        *values, marked = map(np.asarray, found)
        parts = np.split(marked, np.cumsum(list(self._notes.values()), dtype=int), 1)
        return values, dict(zip(self._notes, parts, strict=False))


def _chunk(trace: Program, *arrays: Array) -> list[Array]:
    return evaluate(trace, [*constants_of(trace), *arrays])


_kernels: OrderedDict[tuple, Kernel] = OrderedDict()
_kernels_lock = threading.RLock()


def _kernel(key: tuple, traced: Traced) -> Kernel:
    with _kernels_lock:
        _kernels[key] = kernel = _kernels.pop(key, None) or Kernel(traced)
        if len(_kernels) > KEPT:
            _kernels.popitem(last=False)
        return kernel
