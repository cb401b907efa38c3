"""One function at many values of the parameters."""

import contextlib
import functools
import inspect
import itertools
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _interrupt, _memory
from .._arrays import Values
from .._jax.context import is_tracing
from .._model.model import Model
from .._statistics.arguments import read_model, statistic
from .._warn import warn
from .executors import Cluster, Local, chunk_size
from .grid import Chunks, Grid
from .kernel import Traced
from .settling import Chunk
from .store import Store

if TYPE_CHECKING:
    import xarray
    from distributed import Client

QUIET = 2.0  # seconds without a progress bar
COMPILING = 15.0  # seconds that the first chunk may take besides
POLL = 0.1  # seconds between looks for Ctrl-C and for new workers
SAVING = 0.5  # seconds for writing finished chunks after Ctrl-C

Keep = Callable[[int, Chunk], None]


@statistic
def sweep(
    fn: Callable[..., object],
    model: Model,
    axes: Mapping[str, Values],
    *,
    paired: bool = False,
    store: Any = None,
    client: "Client | None" = None,
    chunk: int | None = None,
    progress: bool | None = None,
    **options: object,
) -> "xarray.Dataset":
    """`fn(model, **options)` at every combination of the parameter values in `axes`, in parallel.

    `fn` returns a result of jcount, an array, or a dictionary of those. Each point has the value
    and the warnings of a direct call, and is NaN with `ok` false where that would raise. With
    `paired` the lists give one point for each position. Finished chunks go to `store`, a path, URL
    or Zarr store, from which the same call resumes. `client` is a Dask client.

    >>> level = jc.examples.single_level()
    >>> grid = jc.sweep(jc.long_time, level, {"k_in": [0.5, 1.0, 2.0], "k_out": [1.0, 2.0]})
    >>> grid.current.dims, round(float(grid.fano.sel(k_in=1.0, k_out=1.0)), 9)
    (('k_in', 'k_out'), 0.5)
    """
    import xarray

    if is_tracing():
        raise ValueError("sweep cannot run under jit, grad or vmap. Put those inside its function.")
    if not callable(fn):
        raise ValueError(f"fn is {fn!r:.60}. Give a function of the model: sweep(fn, model, axes).")
    if chunk is not None and not (isinstance(chunk, int | np.integer) and chunk >= 1):
        raise ValueError(f"chunk is {chunk!r}. Give a positive number of points.")
    grid = Grid(read_model(model), axes, paired)
    fn = _bind(fn, options)
    traced = Traced(fn, model, list(grid.axes))
    variables, coordinates = traced.variables, _coordinates(grid, traced)
    each = sum(math.prod(v.shape) * v.dtype.itemsize for v in variables.values())
    _memory.require(grid.size * each, "Return fewer fields from the function, or use fewer points.")
    executor = Local(traced) if client is None else Cluster(client, traced)
    lanes = chunk or chunk_size(traced.kernel.floats, grid.size, executor.shares, executor.platform)
    disk = None if store is None else Store(store, model, grid, traced, coordinates, lanes)
    run = _Run(grid, disk.chunks if disk else Chunks(grid.size, lanes, grid.size), executor, disk)
    results = [np.empty((grid.size, *v.shape), v.dtype) for v in variables.values()]
    run.fill(results, progress)
    run.warn()
    data = {
        name: ((*grid.dims, *v.dims), values.reshape(*grid.shape, *v.shape))
        for (name, v), values in zip(variables.items(), results, strict=True)
    }
    return xarray.Dataset(data, coordinates)


def _bind(fn: Callable[..., object], options: dict[str, object]) -> Callable[[Model], object]:
    try:
        inspect.signature(fn, follow_wrapped=False).bind(None, **options)
    except TypeError as error:
        raise ValueError(
            f"sweep cannot call fn(model{''.join(f', {name}=…' for name in options)}): {error}. "
            "Pass fn's arguments to sweep by name, or write lambda model: fn(model, …)."
        ) from None
    except ValueError:  # it has no signature to read
        pass
    return functools.partial(_call, fn, options)


def _call(fn: Callable[..., object], options: dict[str, object], model: Model) -> object:
    output = fn(model, **options)
    # `ok` is the flag of success, which an output of that name can join only if it is boolean.
    if isinstance(output, Mapping) and "ok" in output:
        if any(jnp.result_type(x).kind != "b" for x in jax.tree.leaves(output["ok"])):
            return {"ok_value" if k == "ok" else k: x for k, x in output.items()}
    return output


def _coordinates(grid: Grid, traced: Traced) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    own = {name: ((name,) * x.ndim, x) for name, x in traced.coordinates().items()}
    variables = traced.variables
    taken = {*own, *variables, *(dim for v in variables.values() for dim in v.dims)}
    twice = {k for k in traced.kernel.variables if {k, f"{k}_value"} <= {*traced.kernel.variables}}
    for name in (taken | twice) & {*grid.axes, *grid.dims}:
        raise ValueError(
            f"{name!r} names both an axis and a part of the result. Rename the parameter, or "
            "return {'result': …} from the function."
        )
    return grid.coordinates() | own


class _Run:
    """Submits only a few chunks at a time, so that memory does not grow with their number."""

    def __init__(
        self, grid: Grid, chunks: Chunks, executor: Local | Cluster, disk: Store | None
    ) -> None:
        self.grid, self.chunks, self.executor, self.disk = grid, chunks, executor, disk
        self.worst: dict[str, tuple[float, int, str]] = {}  # of each doubt: size, point and words
        self.doubted: Counter[str] = Counter()

    def _submit(self, chunk: int) -> Future:
        return self.executor.submit(self.grid.points(*self.chunks.span(chunk), self.chunks.lanes))

    def _values(self, chunk: int, future: Future[Chunk]) -> Chunk:
        start, stop = self.chunks.span(chunk)
        found = future.result().first(stop - start)
        for kind, (sizes, message) in found.doubts.items():
            worst = sizes.max(), start + int(sizes.argmax()), message
            self.worst[kind] = max(worst, self.worst.get(kind, worst))
            self.doubted[kind] += int(np.count_nonzero(sizes))
        return found

    def warn(self) -> None:
        """Once for each cause, in the words of the point where it is largest."""
        for kind, (_, worst, message) in self.worst.items():
            point = zip(self.grid.axes, self.grid.points(worst, worst + 1, 1), strict=True)
            place = ", ".join(f"{name} = {np.array2string(x[0], threshold=6)}" for name, x in point)
            others = self.doubted[kind] - 1
            place += f", and less so at {others:,} more" * bool(others)
            warn(f"{message} (At {place.removesuffix('.')}.)")

    def fill(self, results: list[np.ndarray], progress: bool | None) -> None:
        disk, bar, began, finished = self.disk, None, time.monotonic(), 0

        def keep(chunk: int, values: list[np.ndarray]) -> None:
            nonlocal bar, began, finished
            for result, found in zip(results, values, strict=True):
                result[slice(*self.chunks.span(chunk))] = found
            if not finished:  # a job that was only slow to compile needs no bar
                began = min(time.monotonic(), began + COMPILING)
            finished += len(values[0])
            slow = time.monotonic() - began > QUIET and finished < self.grid.size
            if bar is not None:
                bar.update(len(values[0]))
            elif progress or (progress is None and slow):
                from tqdm import tqdm

                bar = tqdm(total=self.grid.size, initial=finished, unit=" points")

        def save(chunk: int, found: Chunk) -> None:
            if disk is not None:
                disk.write(chunk, found.values)
            keep(chunk, found.values)

        try:
            done = set() if disk is None else self._resume(disk, results, keep)
            self._compute((i for i in range(self.chunks.number) if i not in done), save)
        finally:
            if bar is not None:
                bar.close()

    def _resume(
        self, disk: Store, results: list[np.ndarray], keep: Callable[[int, list[np.ndarray]], None]
    ) -> set[int]:
        """Keep the chunks of the store that can be trusted, and say which those are."""
        done = set(disk.flagged())
        if not disk.inherited:
            disk.prepare()
            for chunk in sorted(done):
                if (values := disk.read(chunk)) is None:
                    done.remove(chunk)
                else:
                    keep(chunk, values)
            return done
        # No sample of another version's chunks can show that the rest agree too.
        self._compute(iter(sorted(done)), lambda i, found: keep(i, disk.reconcile(i, found)))
        try:
            disk.prepare()
            for chunk in sorted(done):
                disk.write(chunk, [result[slice(*self.chunks.span(chunk))] for result in results])
        except OSError:
            if len(done) < self.chunks.number:  # a finished store may be a read-only archive
                raise
        return done

    def _compute(self, todo: Iterator[int], keep: Keep) -> None:
        pending: dict[Future, int] = {}
        try:
            while True:
                for chunk in itertools.islice(
                    todo, max(2 * self.executor.workers - len(pending), 0)
                ):
                    pending[self._submit(chunk)] = chunk
                if not pending:
                    return
                for future in wait(pending, POLL, FIRST_COMPLETED).done:
                    keep(pending[future], self._values(pending[future], future))
                    del pending[future]
        except BaseException as error:
            # After Ctrl-C or an error nothing more runs, and what is computed is still saved.
            _interrupt.shorten(error)
            self.executor.cancel(pending)
            deadline = time.monotonic() + SAVING
            for future in pending:
                if future.done() and not future.cancelled() and time.monotonic() < deadline:
                    with contextlib.suppress(Exception, KeyboardInterrupt):  # the first is raised
                        keep(pending[future], self._values(pending[future], future))
            raise
