import contextlib
import gc
import logging
import os
import shutil
import signal
import tempfile

import jax
import pytest

from jcount._engine import programs
from jcount._jax.tuning import compiler

os.environ["MPLBACKEND"] = "agg"
# Compilation is nearly all of the tests' time, and LLVM's optimiser a third of that.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
# The older code generator, which JAX 0.10 still has, saves the whole run about a tenth more.
EMITTERS = "xla_cpu_use_fusion_emitters" if jax.__version_info__ < (0, 11) else None
os.environ["XLA_FLAGS"] += f" --{EMITTERS}=false" if EMITTERS else ""
jax.config.update("jax_enable_x64", True)
# A shell starts a background job with this signal ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)
gc.set_threshold(100_000)  # tracing makes many objects, and little garbage
# These files compile as a user's call does: they check the tuning, or compute for long.
OPTIMISED = "docs reference tuning scale identities fit record_fit programs solve".split()


def pytest_configure(config):
    """All processes of a run share one folder of compiled programs, and never the user's."""
    if not hasattr(config, "workerinput"):
        folder = os.environ["JCOUNT_CACHE"] = tempfile.mkdtemp(prefix="jcount-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


def pytest_collection_modifyitems(items):
    """The manual's pages are long tests, so at the end they would leave the other workers idle."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")


@pytest.fixture
def monkeypatch(monkeypatch):
    """What patched code compiles must not be kept, nor be replaced by what was kept."""
    monkeypatch.setenv("JCOUNT_CACHE", "off")
    return monkeypatch


@pytest.fixture
def in_tmp_path(tmp_path):
    """Unlike `monkeypatch.chdir`, this leaves the folder of compiled programs in use."""
    with contextlib.chdir(tmp_path):
        yield


@pytest.fixture
def compilations(caplog, monkeypatch):
    """A function that counts the engine's programs compiled since the test began."""
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        yield lambda: sum(
            record.getMessage().startswith("Compiling")
            and any(name in record.getMessage()[:40] for name in ("_follow", "_descend"))
            for record in caplog.records
        )


@pytest.fixture(autouse=True, scope="module")
def release_programs(request):
    """Hundreds of compiled programs would exhaust the process's memory maps."""
    with pytest.MonkeyPatch.context() as patch:
        if request.path.stem.removeprefix("test_") not in OPTIMISED:
            patch.setitem(compiler.OPTIONS, "xla_backend_optimization_level", 0)
        elif EMITTERS:
            patch.setitem(compiler.OPTIONS, EMITTERS, True)
        yield
    jax.clear_caches()
    programs.forget()
