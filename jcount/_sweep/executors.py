"""Where chunks are computed: on this machine's cores and devices, or on a Dask cluster."""

import functools
import os
import pickle
import threading
import time
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from queue import SimpleQueue
from typing import TYPE_CHECKING

import jax
import numpy as np

from .. import _memory
from .._digest import portable
from .._extras import require
from .._interrupt import Stop
from .._jax.settings import JaxSettings
from .kernel import Efforts, Evidence, Traced
from .settling import Chunk, settled

if TYPE_CHECKING:
    from distributed import Client

CPU_POINTS = 1024  # enough to hide a call's overhead, and to sort into blocks of like cost
CPU_FLOATS = 32_000_000  # counted for all points, though only one block is worked on at a time
CALL_FLOATS = 1_000_000  # in a chunk that is too much work for the call itself to matter
TURNS = 4  # such chunks for each core, so that none idles while another has the costly points
ACCELERATOR_POINTS = 65_536
FEWEST_POINTS = 32  # in a chunk of a small model, which fill one block of lanes
SMALL_FLOATS = 5000  # for each point, below which a model is small in that sense
FEW = 8  # points of a larger model, which are tried again one by one and not in a padded block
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
        most = int(min(ACCELERATOR_POINTS, _memory.capacity() / SPARE / (8 * floats)))
    share = max(-(-points // workers), FEWEST_POINTS if floats < SMALL_FLOATS else 1)
    if platform == "cpu":
        most = min(most, max(share // TURNS, CALL_FLOATS // floats, FEWEST_POINTS))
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
        fitting = _memory.capacity() / needed if self.platform == "cpu" else wanted
        self.workers = self.shares = int(max(1, min(wanted, fitting)))
        self.traced = traced
        self.stop, self.lock = Stop(), threading.Lock()
        self.retraced: dict[Efforts, Traced] = {frozenset(): traced}
        self.free: SimpleQueue = SimpleQueue()
        for i in range(self.workers):
            device = devices[i % len(devices)]
            arguments = (
                jax.device_put(traced.arguments, device) if len(devices) > 1 else traced.arguments
            )
            self.free.put((arguments, device))

    def compute(self, points: list[np.ndarray]) -> Chunk:
        arguments, device = self.free.get()
        try:
            with self.traced.settings.applied():
                first = self.traced.kernel(arguments, points, device, self.stop)
                return settled(*first, functools.partial(self._again, points, device))
        finally:
            self.free.put((arguments, device))

    def _again(
        self, points: list[np.ndarray], device: jax.Device, efforts: Efforts, places: np.ndarray
    ) -> tuple[list[np.ndarray], Evidence]:
        """In batches of one or two sizes, so that few programs serve all chunks."""
        with self.lock:
            if efforts not in self.retraced:
                self.retraced[efforts] = Traced(*self.traced.subject, efforts)
        kernel, arguments = self.retraced[efforts].kernel, self.retraced[efforts].arguments
        # The points that fill up the last chunk are all alike.
        rows = np.hstack([x[places].reshape(len(places), -1) for x in points])
        _, distinct, back = np.unique(rows, return_index=True, return_inverse=True, axis=0)
        most = FEWEST_POINTS if self.platform == "cpu" else len(points[0])
        lanes = chunk_size(kernel.floats, 1 if len(distinct) < FEW else most, 1, self.platform)
        batches = np.pad(places[distinct], (0, -len(distinct) % lanes), "edge").reshape(-1, lanes)
        values, evidence = zip(
            *(
                kernel(arguments, [x[batch] for x in points], device, self.stop)
                for batch in batches
            ),
            strict=True,
        )
        return (
            [np.concatenate(parts)[back.ravel()] for parts in zip(*values, strict=True)],
            {
                note: np.concatenate([x[note] for x in evidence])[back.ravel()]
                for note in evidence[0]
            },
        )

    def submit(self, points: list[np.ndarray]) -> Future:
        return _threads(self.workers).submit(self.compute, points)

    def cancel(self, futures: Iterable[Future]) -> None:
        for future in futures:
            future.cancel()
        self.stop.set()


class Cluster:
    """Dask's scheduler computes a lost worker's chunks again."""

    platform = "cpu"

    def __init__(self, client: "Client", traced: Traced) -> None:
        if not isinstance(client, require("distributed", "dask").Client):
            raise ValueError(f"client is {client!r:.60}. Give a dask.distributed.Client.")
        self.client, self._threads, self._counted = client, 0, -np.inf
        self.shares = max(self.workers, CLUSTER_SHARES)
        job = require("cloudpickle", "dask").dumps((traced.subject, traced.identity))
        # As a task, and not scattered, so that it outlives any worker.
        self.job = client.submit(bytes, job, pure=False)
        self.settings = traced.settings
        self.executor = client.get_executor(pure=False)

    @property
    def workers(self) -> int:
        """The threads that the cluster has now."""
        if time.monotonic() - self._counted > RECOUNT:
            self._threads, self._counted = sum(self.client.nthreads().values()), time.monotonic()
        return max(self._threads, FEWEST_THREADS)

    def submit(self, points: list[np.ndarray]) -> Future:
        return self.executor.submit(_on_worker, self.job, self.settings, points)

    def cancel(self, futures: Iterable[Future]) -> None:
        """Drop every chunk at once, also one that Ctrl-C caught while it was being submitted."""
        if self.client.status == "running":
            self.job.cancel()


def _on_worker(job: bytes, settings: JaxSettings, points: list[np.ndarray]) -> Chunk:
    with settings.applied():
        return _unpack(job, settings).compute(points)


@functools.lru_cache(maxsize=4)
def _unpack(job: bytes, settings: JaxSettings) -> Local:
    subject, identity = pickle.loads(job)
    traced = Traced(*subject)
    if portable(traced.identity) != portable(identity):
        raise ValueError(
            "The swept function is another on a Dask worker than it is here. A worker imports "
            "its own copy of each module, without the changes that were made to it here. Pass "
            "such values as arguments of the sweep, or restart the workers. They also need the "
            "same versions of jcount and JAX."
        )
    return Local(traced)
