"""Stopping a compiled program with Ctrl-C, and showing that a long one is still at work.

A program that calls back to Python cannot be kept on disk. So its loops read a flag instead, in
memory that it shares with Python. See `Lanes.repeat`.
"""

import contextvars
import functools
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from typing import Any

import jax
import numpy as np

FLAG = 64  # bytes, and their alignment, at which XLA reads an array in place and makes no copy
QUIET = 2.0  # seconds before a call shows its progress
TICK = 0.1  # seconds between two looks at the clock or the flag

shown = contextvars.ContextVar("shown", default=True)  # whether progress is wanted


class Stop:
    """Once it is set, the programs that were given it leave their loops. It stays set."""

    def __init__(self) -> None:
        memory = np.zeros(2 * FLAG, np.uint8)
        self.flag = memory[-memory.ctypes.data % FLAG :][:FLAG]

    @functools.cached_property
    def array(self) -> Any:
        """The flag as an argument: made once, if there is only one device to make it for."""
        alone = jax.local_device_count() == 1 and jax.default_backend() == "cpu"
        return jax.device_put(self.flag, may_alias=True) if alone else self.flag

    def set(self) -> None:
        self.flag[:] = 1

    def check(self) -> None:
        """What a stopped program returns is not a result."""
        if self.flag[0]:
            raise CancelledError

    def wait(self, future: Future) -> Any:
        while not wait([future], TICK).done:
            self.check()
        return future.result()


def in_background(function: Callable[[], Any]) -> Future:
    """For work that cannot be stopped, as XLA's compiler cannot: the caller can at least leave."""
    future: Future = Future()

    def work() -> None:
        try:
            future.set_result(function())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="jcount compiler", daemon=True).start()
    return future


def shorten(error: BaseException | None) -> None:
    """Have a notebook show an interruption as one line, and not as a traceback."""
    if isinstance(error, KeyboardInterrupt):
        vars(error)["_render_traceback_"] = lambda: ["KeyboardInterrupt: jcount was stopped."]


def has_viewer() -> bool:
    """Whether messages go to a terminal or a notebook, and not to a log."""
    stream = sys.stderr
    return type(stream).__module__.startswith("ipykernel") or bool(stream and stream.isatty())


class _Clock:
    """Shows how long the main thread has waited, from a thread that lives while calls are made."""

    def __init__(self) -> None:
        self.began: float | None = None
        self.work, self.line, self.lock = "", "", threading.Lock()
        self.thread = threading.Thread()

    def start(self, work: str) -> None:
        """The wait goes on, if it has not been ended."""
        if threading.current_thread() is threading.main_thread() and shown.get():
            self.work, self.began = work, self.began or time.monotonic()
            if not self.thread.is_alive():
                self.thread = threading.Thread(target=self._tick, name="jcount clock", daemon=True)
                self.thread.start()

    def end(self) -> None:
        if threading.current_thread() is threading.main_thread():
            with self.lock:
                self.began = None
                self._show("")

    def _tick(self) -> None:
        used = time.monotonic()
        while (now := time.monotonic()) < used + QUIET or self.began is not None:
            with self.lock:
                used = used if self.began is None else now
                if self.began is not None and now > self.began + QUIET and has_viewer():
                    waited = now - self.began
                    self._show(f"jcount: {self.work}, {waited:.0f} s so far. Interrupt to stop.")
            time.sleep(TICK)

    def _show(self, line: str) -> None:
        if line != self.line:
            print(f"\r{line:{len(self.line)}}", end="" if line else "\r", file=sys.stderr)
            sys.stderr.flush()
            self.line = line


clock = _Clock()
