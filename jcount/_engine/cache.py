"""Compiled programs on disk, so that a new process neither traces nor compiles them.

Loading a program runs it as code, so only files that nobody else could have written are read.
"""

import contextlib
import enum
import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import threading
import time
import types
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from .._digest import digest, portable
from .._jax.jaxprs import all_equations, fingerprint
from .._jax.tuning.compiler import compiler_options
from .._model.structure.scheme import Scheme
from .._version import IMPORTED

CAPACITY = 500_000_000  # bytes: some hundreds of programs
LARGEST = CAPACITY // 5  # so that one program does not push out all the others
SUFFIX = ".jcount-program"  # no file without it is ever deleted
LIBRARIES = "jax", "jaxlib", "numpy", "scipy", "equinox", "diffrax", "optimistix", "lineax"
PLAIN = type(None), bool, int, float, complex, str, bytes, range, np.dtype, np.generic, enum.Enum
CALLBACKS = b"python_cpu_callback", b"python_gpu_callback"  # which point into this process
PACKAGE = Path(__file__).parents[1]


class _Unnamed(Exception):
    """Something that another process could not recognise, such as a user's function."""


def folder() -> Path | None:
    """Where programs are kept, or None if they are not."""
    given = os.environ.get("JCOUNT_CACHE", "")
    if given.lower() in ("0", "off", "false", "no"):
        return None
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        own = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
        chosen = given.lower() not in ("", "1", "on", "true", "yes")
        path = Path(given if chosen else Path(base or own, "jcount")).expanduser()
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(path.stat()):
            return path
    except (OSError, RuntimeError):
        return None
    warnings.warn(
        f"Compiled programs are not kept, because others can write to {path}. Run chmod 700 on "
        "it, or set JCOUNT_CACHE to a folder of your own, or to off.",
        stacklevel=1,
    )
    return None


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o22)


def locate(subject: Any) -> str | None:
    """The stem of the files for a program that `subject` determines, if it can be kept."""
    if (place := folder()) is None:
        return None
    try:
        sources = sorted(PACKAGE.rglob("*.py"))
        # Code that was edited since the import may or may not be the code that runs.
        if not sources or any(IMPORTED <= path.stat().st_ctime <= time.time() for path in sources):
            return None
        settings = sorted((k, repr(v)) for k, v in jax.config.values.items() if "_log" not in k)
        flags = [(k, v) for k, v in sorted(os.environ.items()) if k.startswith(("XLA_", "JCOUNT_"))]
        flags = [flag for flag in flags if flag[0] != "JCOUNT_CACHE"]
        key = digest(_name(subject), _installation(*sources), settings, flags)
        return str(place / key) if key == portable(key) else None
    except (_Unnamed, OSError, RecursionError):
        return None


def _name(x: Any) -> Any:
    """All that `x` holds, in a form that is the same in every process."""
    kind = type(x)
    if isinstance(x, type | types.FunctionType):
        if not _is_known(x) or "<" in x.__qualname__:  # a closure holds more than its name
            raise _Unnamed
        return x.__module__, x.__qualname__
    if isinstance(x, PLAIN) or kind.__module__.startswith("equinox") and not vars(x):
        return repr(x)
    if isinstance(x, np.ndarray) and not x.dtype.hasobject:
        return digest(x)
    if isinstance(x, jax.tree_util.PyTreeDef):
        return _name(x.node_data()), _name(x.children())
    if hasattr(x, "eqns"):
        return fingerprint(x), _name([e.params.get("task") for e in all_equations(x)])
    if isinstance(x, Scheme):
        return _name(kind), x.key
    if isinstance(x, tuple | list | dict):
        return _name(kind), digest(*map(_name, x.items() if isinstance(x, dict) else x))
    if kind.__module__.startswith("jcount.") and hasattr(x, "__dict__"):
        return _name(kind), _name(vars(x))
    raise _Unnamed


def _is_known(x: Any) -> bool:
    return str(x.__module__).partition(".")[0] in ("jcount", "builtins")


@functools.cache
def _installation(*sources: Path) -> str:
    """A hash of jcount's code, the libraries and the processor."""
    # Reading each version from its folder's name is far quicker than importing the library.
    installed = [
        entry.name
        for place in filter(Path.is_dir, map(Path, sys.path))
        for entry in sorted(place.glob("*.dist-info"))
        if entry.name.lower().startswith(LIBRARIES)
    ]
    processor: Any = platform.node(), platform.machine()
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        kept = "model", "flags", "Features", "CPU part"
        processor = [line for line in lines if line.startswith(kept)] or processor
    devices = [(d.id, d.device_kind, d.client.platform_version) for d in jax.local_devices()]
    code = (hashlib.sha256(path.read_bytes()).digest() for path in sources)
    return digest(*code, sys.version, jax.__version__, installed, processor, devices)


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.stem.encode() + content).digest()


def load(stem: str) -> Any:
    """The program, or None. A file that is torn or foreign is removed."""
    path = Path(stem + SUFFIX)
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            private = _is_private(os.fstat(file.fileno()))
            checksum, content = file.read(32), file.read(LARGEST)
        if not private or checksum != _checksum(path, content):
            raise ValueError("The file is not as it was written.")
        (code, *trees), ids = pickle.loads(content)
        if b"lapack_" in content:  # JAX links LAPACK only when it lowers a call of it
            jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(2))
        devices = [device for i in ids for device in jax.local_devices() if device.id == i]
        program = serialize_executable.deserialize_and_load(code, trees[0], trees[1], None, devices)
    except Exception:
        with contextlib.suppress(OSError):
            path.unlink()
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return program


def _note_event(event: str, **_: str | int) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _thread.loaded = True


_thread = threading.local()
jax.monitoring.register_event_listener(_note_event)


def compile_and_save(stem: str | None, lowered: Lowered) -> Compiled:
    """A program that JAX loads from its own cache is not kept: XLA would write it incomplete."""
    _thread.loaded = False
    program = lowered.compile(compiler_options())
    if stem and not _thread.loaded:
        save(stem, program)
    return program


def save(stem: str, program: Any) -> None:
    """Keep a program if that can be done, and drop those that have been unused for longest."""
    path = Path(stem + SUFFIX)
    with contextlib.suppress(Exception):  # a full disk must not fail a solve
        ids = [device.id for device in program.runtime_executable().local_devices()]
        content = pickle.dumps((serialize_executable.serialize(program), ids))
        if len(content) > LARGEST or any(name in content for name in CALLBACKS):
            return
        files = [(file.stat(), file) for file in path.parent.glob(f"*{SUFFIX}")]
        total = len(content)
        for status, file in sorted(files, key=lambda pair: -pair[0].st_mtime):
            if (total := total + status.st_size) > CAPACITY:
                file.unlink(missing_ok=True)
        # Other processes see the whole file or none. One left by a crash ages out like the rest.
        descriptor, draft = tempfile.mkstemp(SUFFIX, "draft-", path.parent)
        try:
            with open(descriptor, "wb") as stream:
                stream.write(_checksum(path, content) + content)
            os.replace(draft, path)
        finally:
            Path(draft).unlink(missing_ok=True)
