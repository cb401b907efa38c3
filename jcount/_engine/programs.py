"""Calling a function as a compiled program: from memory, from disk, or compiled as it is needed."""

import contextlib
import functools
import gc
import operator
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from .._jaxprs import is_tracing, variables
from . import cache, errors, interrupt
from .cpu.compiler import compiler_options
from .interrupt import Stop
from .problem import Layout, take_apart
from .report import Method, Report
from .transforms.derivatives import JVP, VJP, Task
from .transforms.primitive import REPORT, task_p
from .transforms.routes import Route, in_parts

KEPT = 128  # programs in memory: each takes hundreds of the process's memory maps
ROUTES = Method.IMPLICIT | Method.PERIODIC, Method.IMPLICIT, Method.PERIODIC, Method(0)
_settings = operator.attrgetter(  # of JAX, which a `with` may change, and a program depends on
    "jax_enable_x64",
    "jax_default_device",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)

_device_count = functools.cache(jax.local_device_count)
_thread = threading.local()


def call(
    function: Callable[..., Any], static: tuple, arguments: tuple, stop: Stop | None = None
) -> Any:
    """`function(*static, *arguments)`, compiled for all but the arrays and floats in `arguments`.

    It ends at Ctrl-C, or with `CancelledError` once another thread has set `stop`.
    """
    leaves, layout = take_apart(arguments)
    tracing = is_tracing()
    if tracing and isinstance(jax.device_put(False), Tracer):  # a `jit` compiles it, not we
        return _nested(function, static, layout, leaves)
    settings = _settings(jax.config)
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
        interrupt.shorten(error)
        raise


def compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    """`call`, for a function with no static part."""
    return call(function, (), arguments)


def _kind(x: Any) -> tuple:
    if not hasattr(x, "shape"):  # a float, or the subclass that `grad` makes of one
        return (), None, True
    return x.shape, x.dtype, getattr(x, "weak_type", False)


def _canonical(dtype: Any) -> Any:
    """Outside 64-bit mode, JAX takes NumPy's float64 for float32."""
    return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)


def _place(x: Any) -> Any:
    return x.sharding if getattr(x, "committed", False) else None


def _rebuilt(function: Callable[..., Any], static: tuple, layout: Layout, leaves: Any) -> Any:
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
    """One function at one set of shapes, with the fullest route that it has needed so far."""

    def __init__(self, *subject: Any) -> None:
        self.subject, self.lock = subject, threading.Lock()
        self.route, self.future = Method(0), Future[Any]()
        self.future.cancel()

    @functools.cached_property
    def traced(self) -> tuple[Any, Any]:
        function, static, layout, kinds, *_ = self.subject
        shapes = [
            0.0 if dtype is None else jax.ShapeDtypeStruct(shape, _canonical(dtype), weak_type=weak)
            for shape, dtype, weak in kinds
        ]
        whole = functools.partial(_rebuilt, function, static, layout)
        program, results = jax.make_jaxpr(whole, return_shape=True)(shapes)
        return program, jax.tree.structure(results)

    tree = property(lambda self: self.traced[1])
    parts = functools.cached_property(lambda self: in_parts(self.traced[0]))

    def run(self, leaves: list[Any], stop: Stop) -> Any:
        needed = 0
        while True:
            with self.lock:
                if self.future.cancelled() or needed & ~int(self.route):
                    self.route, self.future = self._obtain(Method(needed), leaves, stop)
                future = self.future
            try:
                executable = future.result() if future.done() else stop.wait(future)
            except jax.errors.JaxRuntimeError:
                _program.cache_clear()  # the compiler may have memory enough next time
                raise
            interrupt.clock.start()
            try:
                result, missed = executable(leaves, stop.array)
                needed = int(np.asarray(missed.block_until_ready()))  # this wait hears Ctrl-C
            finally:
                interrupt.clock.end()
            stop.check()
            if not needed:
                return result

    @_without_collection()
    def _obtain(self, needed: Method, leaves: list[Any], stop: Stop) -> tuple[Method, Future]:
        stop.check()
        needed |= self.route
        *subject, settings, places = self.subject
        stem = cache.locate((subject, repr(settings), repr(places)))
        for route in ROUTES if stem else ():
            if needed in route and (found := cache.load(f"{stem}-{route:d}")):
                future = Future[Any]()
                future.set_result(found)
                return route, future
        program, tree = self.traced

        def plainly_needed(leaves: list[Any]) -> Any:
            return Route(needed, dry=True).run(program, leaves)[1]

        def routed(leaves: list[Any], flag: Any) -> Any:
            results, missed = Route(needed, flag).run(program, leaves)
            return tree.unflatten(results), missed

        probe = jax.jit(plainly_needed).trace(leaves)
        if variables(probe.jaxpr.jaxpr.outvars):
            needed |= Method(int(probe.lower().compile(compiler_options())(leaves)))
        routed.__name__ = subject[0].__name__  # for JAX's logs and profiles
        lowered, options = jax.jit(routed).lower(leaves, stop.flag), compiler_options()

        def compile_and_save() -> Any:
            executable = lowered.compile(options)
            if stem:
                cache.save(f"{stem}-{needed:d}", executable)
            return executable

        return needed, interrupt.in_background(compile_and_save)


_program = functools.lru_cache(KEPT)(_Program)


def forget() -> None:
    """Free the programs in memory, as `jax.clear_caches` frees JAX's."""
    _program.cache_clear()


def _bound(task: Task, mapped: tuple, count: int, *leaves: Any) -> list[Any]:
    return task_p.bind(*leaves, task=task, mapped=mapped, count=count)


@task_p.def_impl
def _solve(*leaves: Any, task: Task, mapped: tuple, count: int) -> list[Any]:
    """A solve that is given numbers, as by a `grad` or `vmap` outside any `jit`."""
    with jax.disable_jit(False):
        found = call(_bound, (task, mapped, count), leaves)
    if isinstance(task, JVP | VJP) and count == 1:  # nobody else sees the report of these
        lane = [x[0] if has_lanes else x for x, has_lanes in zip(leaves, mapped, strict=True)]
        problem = task.root.layout.rebuild(lane[: task.root.size])
        errors.check(problem.model, Report(*found[-REPORT:]))
    return found
