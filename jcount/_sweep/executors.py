"""Where chunks are computed: on this machine's cores and devices, or on a Dask cluster."""

import functools
import os
import pickle
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

import jax
import numpy as np

from .._engine import memory
from .._engine.interrupt import Stop
from .._extras import require
from .._model.model import Model
from .kernel import Traced

CPU_POINTS = 1024  # enough to hide a call's overhead, and to sort into blocks of like cost
CPU_FLOATS = 32_000_000  # counted for all points, though only one block is worked on at a time
ACCELERATOR_POINTS = 65_536
FEWEST_POINTS = 32  # in a chunk of a small model, which fill one block of lanes
SMALL_FLOATS = 5000  # for each point, below which a model is small in that sense
SPARE = 4  # the memory is at least this many times what the chunks are estimated to need
FEWEST_THREADS = 4  # that a cluster is taken to have, so that an adaptive one sees work and grows
CLUSTER_SHARES = 256  # chunks at least, if there are the points, since a cluster may grow
RECOUNT = 0.5  # seconds between asking the scheduler for its workers


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_size(floats: int, points: int, workers: int, platform: str) -> int:
    """A power of two, so that grids of like size share a compiled kernel."""
    if platform == "cpu":
        most = min(CPU_POINTS, CPU_FLOATS // floats)
    else:
        most = int(min(ACCELERATOR_POINTS, memory.capacity() / SPARE / (8 * floats)))
    share = max(-(-points // workers), FEWEST_POINTS if floats < SMALL_FLOATS else 1)
    return min(1 << (share - 1).bit_length(), 1 << max(most, 1).bit_length() - 1)


@functools.cache
def _threads(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, "jcount")


class Local:
    """A thread for each core, or for each accelerator. XLA runs outside Python's lock."""

    def __init__(self, traced: Traced) -> None:
        devices = jax.local_devices()
        self.platform = devices[0].platform
        wanted = max(cores(), len(devices)) if self.platform == "cpu" else len(devices)
        needed = SPARE * 8 * traced.kernel.floats
        fitting = memory.capacity() / needed if self.platform == "cpu" else wanted
        self.workers = self.shares = int(max(1, min(wanted, fitting)))
        self.kernel, self.x64 = traced.kernel, jax.config.read("jax_enable_x64")
        self.stop = Stop()
        self.free: SimpleQueue = SimpleQueue()
        for i in range(self.workers):
            device = devices[i % len(devices)]
            arguments = (
                jax.device_put(traced.arguments, device) if len(devices) > 1 else traced.arguments
            )
            self.free.put((arguments, device))

    def compute(self, points: list[np.ndarray]) -> list[np.ndarray]:
        arguments, device = self.free.get()
        try:
            with jax.enable_x64(self.x64):  # a caller's `with` reaches only its own thread
                return self.kernel(arguments, points, device, self.stop)
        finally:
            self.free.put((arguments, device))

    def submit(self, points: list[np.ndarray]) -> Future:
        return _threads(self.workers).submit(self.compute, points)

    def cancel(self, futures: Iterable[Future]) -> None:
        for future in futures:
            future.cancel()
        self.stop.set()


class Cluster:
    """Dask's scheduler computes a lost worker's chunks again."""

    platform = "cpu"

    def __init__(
        self, client: Any, fn: Callable[[Model], Any], model: Model, names: Sequence[str]
    ) -> None:
        if not isinstance(client, require("distributed", "dask").Client):
            raise ValueError(f"client is {client!r:.60}. Give a dask.distributed.Client.")
        self.client, self._threads, self._counted = client, 0, -np.inf
        self.shares = max(self.workers, CLUSTER_SHARES)
        job = require("cloudpickle", "dask").dumps((fn, model, names))
        # As a task, and not scattered, so that it outlives any worker.
        self.job = client.submit(bytes, job, pure=False)
        self.x64 = jax.config.read("jax_enable_x64")
        self.executor = client.get_executor(pure=False)

    @property
    def workers(self) -> int:
        """The threads that the cluster has now."""
        if time.monotonic() - self._counted > RECOUNT:
            self._threads, self._counted = sum(self.client.nthreads().values()), time.monotonic()
        return max(self._threads, FEWEST_THREADS)

    def submit(self, points: list[np.ndarray]) -> Future:
        return self.executor.submit(_on_worker, self.job, self.x64, points)

    def cancel(self, futures: Iterable[Future]) -> None:
        """Drop every chunk at once, also one that Ctrl-C caught while it was being submitted."""
        if self.client.status == "running":
            self.job.cancel()


def _on_worker(job: bytes, x64: bool, points: list[np.ndarray]) -> list[np.ndarray]:
    with jax.enable_x64(x64):
        return _unpack(job, x64).compute(points)


@functools.lru_cache(maxsize=4)
def _unpack(job: bytes, x64: bool) -> Local:
    return Local(Traced(*pickle.loads(job)))
