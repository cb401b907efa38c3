"""Calling a function as a compiled program: from memory, from disk, or compiled as it is needed."""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from .. import _interrupt
from .._interrupt import Stop
from .._jax.context import Layout, is_staged, is_tracing, take_apart
from .._jax.jaxprs import Program, identify, map_programs
from .._jax.meshes import without_mesh
from .._jax.settings import JaxSettings
from .._jax.tuning.compiler import compiler_options
from .._jax.tuning.lapack import one_by_one
from .._jax.walker import in_parts, is_constant
from . import cache, errors
from .effort import ROUTES
from .linalg import sparse_lu
from .report import Report, Want
from .transforms.derivatives import JVP, VJP, Task
from .transforms.primitive import REPORT, task_p
from .transforms.routes import NOTHING, Missed, Route

T = TypeVar("T")

KEPT = 128  # programs in memory: each takes hundreds of the process's memory maps

_device_count = functools.cache(jax.local_device_count)
_thread = threading.local()


def call(
    function: Callable[..., T], static: tuple, arguments: tuple, stop: Stop | None = None
) -> T:
    """`function(*static, *arguments)`, compiled for all but the arrays and floats in `arguments`.

    It ends at Ctrl-C, or with `CancelledError` once another thread has set `stop`.
    """
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        with jax.disable_jit(False):  # it is meant for the user's code, and ours needs `jit`
            return call(function, static, arguments, stop)
    leaves, layout = take_apart(arguments)
    tracing = is_tracing()
    if tracing and is_staged():  # a `jit` compiles it, not we
        return without_mesh(functools.partial(_nested, function, static, layout), leaves)
    settings = JaxSettings.current(), jax.config.jax_default_device  # type: ignore[attr-defined]
    places = () if tracing or _device_count() == 1 else tuple(map(_place, leaves))
    program = _program(function, static, layout, tuple(map(_kind, leaves)), settings, places)
    if tracing:
        return program.tree.unflatten(program.parts(*leaves))
    own = stop or vars(_thread).get("stop") or vars(_thread).setdefault("stop", Stop())
    try:
        return program.run(leaves, own)
    except BaseException as error:  # also from a signal's handler, such as that of a time limit
        if stop is None:
            vars(_thread).pop("stop").set()
        _interrupt.shorten(error)
        raise


def compiled(function: Callable[..., T], *arguments: object) -> T:
    """`call`, for a function with no static part."""
    return call(function, (), arguments)


def _kind(x: Array) -> tuple:
    if not hasattr(x, "shape"):  # a float, or the subclass that `grad` makes of one
        return (), None, True
    return x.shape, x.dtype, getattr(x, "weak_type", False)


def _canonical(dtype: np.dtype) -> object:
    """Outside 64-bit mode, JAX takes NumPy's float64 for float32."""
    return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)


def _place(x: Array) -> jax.sharding.Sharding | None:
    return x.sharding if getattr(x, "committed", False) else None


def _rebuilt(function: Callable[..., T], static: tuple, layout: Layout, leaves: list[Array]) -> T:
    return function(*static, *layout.rebuild(leaves))


_nested = jax.jit(_rebuilt, static_argnums=(0, 1, 2))


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes so many objects that Python would spend a sixth of it looking for cycles."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


class _Program:
    """One function at one set of shapes, with the fullest route that it has needed so far.

    It compiles again for a missed part, which `settle` cannot: the function may be a whole fit.
    """

    def __init__(self, *subject: Any) -> None:
        self.subject, self.lock = subject, threading.Lock()
        self.route, self.future = Want(0), Future[Compiled]()
        self.future.cancel()

    @functools.cached_property
    def traced(self) -> tuple[Program, PyTreeDef]:
        function, static, layout, kinds, *_ = self.subject
        shapes = [
            0.0 if dtype is None else jax.ShapeDtypeStruct(shape, _canonical(dtype), weak_type=weak)
            for shape, dtype, weak in kinds
        ]
        whole = functools.partial(_rebuilt, function, static, layout)
        program, results = jax.make_jaxpr(whole, return_shape=True)(shapes)
        return program, jax.tree.structure(results)

    tree = property(lambda self: self.traced[1])
    parts = functools.cached_property(lambda self: in_parts(self.traced[0], task_p))

    def run(self, leaves: list[Array], stop: Stop) -> Any:
        needed = 0
        while True:
            try:
                executable = self._executable(needed, leaves, stop)
                _interrupt.clock.start("solving")
                result, missed = executable(leaves, stop.array)
                needed = int(np.asarray(missed.block_until_ready()))  # this wait hears Ctrl-C
            finally:
                _interrupt.clock.end()
                sparse_lu.forget()
            stop.check()
            if not needed:
                return result

    def _executable(self, needed: int, leaves: list[Array], stop: Stop) -> Compiled:
        with self.lock:
            if self.future.cancelled() or needed & ~int(self.route):
                _interrupt.clock.start("compiling")
                self.route, self.future = self._obtain(Want(needed), leaves, stop)
            future = self.future
        try:
            return future.result() if future.done() else stop.wait(future)
        except jax.errors.JaxRuntimeError:
            _program.cache_clear()  # the compiler may have memory enough next time
            raise

    @_without_collection()
    def _obtain(
        self, needed: Want, leaves: list[Array], stop: Stop
    ) -> tuple[Want, Future[Compiled]]:
        stop.check()
        needed |= self.route
        *subject, settings, places = self.subject
        stem = cache.locate((subject, repr(settings), [repr(identify(x)) for x in places]))
        for route in map(Want, range(ROUTES, -1, -1)) if stem else ():
            if needed in route and (found := cache.load(f"{stem}-{route:d}")):
                future = Future[Compiled]()
                future.set_result(found)
                return route, future
        program, tree = self.traced
        program = map_programs(program, one_by_one) if jax.default_backend() == "cpu" else program

        def plainly_needed(leaves: list[Array]) -> Missed:
            return Route(needed, dry=True).run(program, leaves, NOTHING)[1]

        def routed(leaves: list[Array], flag: Array) -> tuple[object, Missed]:
            results, missed = Route(needed, flag).run(program, leaves, NOTHING)
            return tree.unflatten(results), missed

        probe = jax.jit(plainly_needed).trace(leaves)
        if not is_constant(probe.jaxpr):
            needed |= Want(int(probe.lower().compile(compiler_options(once=True))(leaves)))
        routed.__name__ = subject[0].__name__  # for JAX's logs and profiles
        lowered, name = jax.jit(routed).lower(leaves, stop.flag), stem and f"{stem}-{needed:d}"
        return needed, _interrupt.in_background(lambda: cache.compile_and_save(name, lowered))


_program = functools.lru_cache(KEPT)(_Program)


def forget() -> None:
    """Free the programs in memory, as `jax.clear_caches` frees JAX's."""
    _program.cache_clear()


def _bound(task: Task, mapped: tuple, count: int, *leaves: Array) -> list[Array]:
    return task_p.bind(*leaves, task=task, mapped=mapped, count=count)


@task_p.def_impl
def _solve(*leaves: Array, task: Task, mapped: tuple, count: int) -> list[Array]:
    """A solve that is given numbers, as by a `grad` or `vmap` outside any `jit`."""
    found = call(_bound, (task, mapped, count), leaves)
    if isinstance(task, JVP | VJP) and count == 1:  # nobody else sees the report of these
        lane = [x[0] if has_lanes else x for x, has_lanes in zip(leaves, mapped, strict=True)]
        problem = task.root.layout.rebuild(lane[: task.root.size])
        errors.check(problem.model, Report(*found[-REPORT:]))
    return found
