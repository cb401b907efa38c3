import gc
import logging
import os
import shutil
import signal
import tempfile

import jax
import pytest

from jcount._engine import programs

os.environ["MPLBACKEND"] = "agg"
# Compilation is nearly all of the tests' time. Direct calls and sweeps use this level anyway.
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=1"
jax.config.update("jax_enable_x64", True)
# A shell starts a background job with this signal ignored, and some tests send it.
signal.signal(signal.SIGINT, signal.default_int_handler)
gc.set_threshold(100_000)  # tracing makes many objects, and little garbage


def pytest_configure(config):
    """All processes of a run share one folder of compiled programs, and never the user's."""
    if not hasattr(config, "workerinput"):
        folder = os.environ["JCOUNT_CACHE"] = tempfile.mkdtemp(prefix="jcount-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))


@pytest.fixture
def monkeypatch(monkeypatch):
    """What patched code compiles must not be kept, nor be replaced by what was kept."""
    monkeypatch.setenv("JCOUNT_CACHE", "off")
    return monkeypatch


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
def release_programs():
    """Hundreds of compiled programs would exhaust the process's memory maps."""
    yield
    jax.clear_caches()
    programs.forget()
