"""Programs that are compiled as needed, kept on disk, and stopped by Ctrl-C."""

import contextlib
import io
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest

import jcount as jc
from jcount import _interrupt as interrupt
from jcount._engine import cache, programs
from jcount._fit.optimisation import descent
from jcount._sweep.kernel import Traced

PUMP = jc.examples.pump()
# No period, and some 1e9 steps to t = 1e6: it never ends by itself.
ENDLESS = jc.Model(
    [jc.Jump(0, 1, "2 + sin(w*t) + sin(1.414*w*t)", 1), jc.Jump(1, 0, "k")], {"w": 1e3, "k": 1.0}, 0
)
UNLIMITED = {"max_steps": 2e9}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JCOUNT_CACHE", str(tmp_path / "programs"))
    monkeypatch.setattr(cache, "IMPORTED", np.inf)
    programs.forget()
    return tmp_path / "programs"


def radius(x=0.5):
    """A small program, as a new process would call it."""
    programs.forget()
    return float(programs.compiled(descent.next_radius, x, 0.5, 0.1))


def forbid_tracing(monkeypatch):
    monkeypatch.setattr(programs._Program, "traced", None)


def test_a_kept_program_is_neither_traced_nor_compiled(folder, monkeypatch):
    assert radius() == 0.5 and folder.stat().st_mode & 0o777 == 0o700
    forbid_tracing(monkeypatch)
    assert radius(0.25) == 0.25


@pytest.mark.parametrize("damage", ["empty", "torn", "flipped", "another", "writable"])
def test_a_damaged_file_is_replaced(folder, damage):
    programs.compiled(descent.next_radius, 0.5, 0.5, np.float32(0.1))
    (other,) = folder.iterdir()
    radius()
    (path,) = set(folder.iterdir()) - {other}
    good = path.read_bytes()
    bad = {"empty": b"", "torn": good[:-9], "flipped": good[:99] + b"?" + good[100:]}
    path.write_bytes(other.read_bytes() if damage == "another" else bad.get(damage, good))
    path.chmod(0o666 if damage == "writable" else 0o600)
    assert cache.load(str(path.with_suffix(""))) is None
    assert radius() == 0.5 and cache.load(str(path.with_suffix(""))) is not None


def test_a_shared_folder_is_refused_and_the_cache_can_be_off(folder, monkeypatch):
    folder.mkdir()
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write"):
        assert radius() == 0.5
    folder.chmod(0o700)
    (folder / "file").touch()
    for setting in ("off", str(folder / "file" / "below")):
        monkeypatch.setenv("JCOUNT_CACHE", setting)
        assert cache.folder() is None and radius() == 0.5
    assert os.listdir(folder) == ["file"]


def test_the_folder_is_bounded_and_spares_other_files(folder, monkeypatch):
    radius()
    (first,) = folder.iterdir()
    (folder / "thesis.tex").write_bytes(b"x" * 100_000)
    monkeypatch.setattr(cache, "CAPACITY", 2.5 * first.stat().st_size)
    for dtype in ("float16", "float32"):
        programs.compiled(descent.next_radius, 0.5, 0.5, np.array(0.1, dtype))
    assert len(os.listdir(folder)) == 3 and not first.exists() and (folder / "thesis.tex").exists()


def test_the_key_covers_source_flags_and_model(folder, tmp_path, monkeypatch):
    def key(model=PUMP):
        cache._installation.cache_clear()
        return cache.locate(jax.tree.structure(model))

    monkeypatch.setattr(cache, "PACKAGE", tmp_path)
    (tmp_path / "code.py").write_text("a = 1")
    keys = [key(), key(PUMP.replace(period=None))]
    assert key(jc.examples.pump(R=0.1)) == keys[0]
    (tmp_path / "code.py").write_text("a = 2")
    keys.append(key())
    monkeypatch.setenv("JCOUNT_FUSE", "no")
    keys.append(key())
    with jax.enable_x64(False):
        keys.append(key())
    assert None not in keys and len(set(keys)) == len(keys)
    assert cache.locate(lambda: 0) is None and cache.locate(jax.nn.relu) is None
    monkeypatch.setattr(cache, "IMPORTED", time.time() - 100)  # so the file was edited since
    assert key() is None


def test_a_program_that_calls_python_is_not_kept(folder):
    def double(model):
        k = model.params["k"]
        return jax.pure_callback(lambda k: 2 * k, jax.typeof(k), k, vmap_method="expand_dims")

    grid = jc.sweep(double, ENDLESS, {"k": [1.0, 2.0]})
    assert next(iter(grid.values())).values.tolist() == [2, 4] and not list(folder.iterdir())


def test_new_lengths_share_a_program_and_long_times_add_the_period(compilations):
    programs.forget()
    for count, end, compiled in [(50, 3, 1), (57, 3, 1), (33, 100, 2), (64, 3, 2)]:
        ts = np.random.default_rng(count).permutation(np.linspace(0.1, end, count))
        found = jc.solve(PUMP, ts)
        assert compilations() == compiled and ("periodic" in found.method) == (end > 3)
        assert found.probabilities.shape == (count, 2) and isinstance(found.cumulants, jax.Array)
        for i in (ts.argmin(), np.argsort(ts)[1]):
            expected = oracle.cumulants(oracle.pump(), [1, 0], ts[i], 2)
            np.testing.assert_allclose(found.cumulants[i], expected, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("loop", ["while", "scan"])
def test_a_solve_inside_a_loop_gets_the_implicit_stepper_when_it_needs_it(loop):
    def mean(model, k):
        return jc.solve(model.with_params(k=k, w=1.0), 2.0, 1).mean

    def total(model):
        k = model.params["k"]
        if loop == "scan":
            return jax.lax.map(lambda part: mean(model, part * k), jnp.array([1.0, 2.0])).sum()

        def step(carry):
            return 2 * carry[0], carry[1] + mean(model, carry[0])

        return jax.lax.while_loop(lambda carry: carry[0] < 3 * k, step, (k, 0.0))[1]

    # At such rates the state 1 is left at once, so the mean is the integral of the first rate.
    expected = 2 * (5 - np.cos(2) + (1 - np.cos(2.828)) / 1.414)
    found = next(iter(jc.sweep(total, ENDLESS, {"k": [1e9, 1e10]}).values()))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@contextlib.contextmanager
def interrupted(after=0.3):
    timer = threading.Timer(after, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            yield
    finally:
        timer.cancel()
    assert len(caught.value._render_traceback_()) == 1


def endless_mean(t, w=1e3):
    return jc.solve(ENDLESS.with_params(w=w), t, **UNLIMITED).mean


def endless_sweep(t):
    return jc.sweep(lambda m: {"x": endless_mean(m.params["k"])}, ENDLESS, {"k": [t]}).x


def endless_fit(t):
    data = jc.Observations([t], {1: [0.02]}, {1: 0.01})
    return jc.fit(ENDLESS, data, ["w"], starts=1, max_iterations=2, **UNLIMITED).chi2


@pytest.mark.parametrize(
    "compute",
    [
        endless_mean,
        pytest.param(lambda t: jax.grad(endless_mean, 1)(t, 1e3), marks=pytest.mark.slow),
        pytest.param(lambda t: jax.vmap(endless_mean)(np.full(70, t)), marks=pytest.mark.slow),
        pytest.param(endless_fit, marks=pytest.mark.slow),
        pytest.param(endless_sweep, marks=pytest.mark.slow),
        pytest.param(lambda t: jc.simulate(ENDLESS, t, 1000), marks=pytest.mark.slow),
    ],
    ids=["solve", "grad", "vmap", "fit", "sweep", "simulate"],
)
def test_an_interrupt_ends_the_computation_itself(compute):
    """JAX runs one program after another, so the last call would wait for ever."""
    before = compute(0.01)
    with interrupted():
        compute(1e6)
    np.testing.assert_array_equal(compute(0.01), before)


def test_a_long_call_shows_progress_only_to_a_viewer(monkeypatch):
    endless_mean(0.01)
    monkeypatch.setattr(interrupt, "QUIET", 0.05)
    for viewer in (False, True):
        monkeypatch.setattr(sys, "stderr", stream := io.StringIO())
        monkeypatch.setattr(stream, "isatty", lambda viewer=viewer: viewer)
        with interrupted(1.0):
            endless_mean(1e6)
        assert ("jcount: solving" in stream.getvalue()) == viewer and "\n" not in stream.getvalue()


@pytest.mark.slow
def test_a_stopped_chunk_gives_no_result():
    traced, stop = Traced(lambda m: endless_mean(m.params["k"]), ENDLESS, ["k"]), interrupt.Stop()

    def chunk(t):
        return traced.kernel(traced.arguments, [np.full(64, t)], jax.devices()[0], stop)

    (*_, ok), _ = chunk(0.01)
    assert ok.all()
    threading.Timer(0.3, stop.set).start()
    with ThreadPoolExecutor(1) as pool, pytest.raises(CancelledError):
        pool.submit(chunk, 1e6).result()


@pytest.mark.slow
def test_the_command_stops_with_one_line_while_it_compiles():
    script = """
import os, signal, sys, time
from jcount import _interrupt as interrupt
from jcount.cli import main
background = interrupt.in_background
endless = lambda: os.kill(os.getpid(), signal.SIGINT) or time.sleep(600)
interrupt.in_background = lambda work: background(endless)
sys.argv = "jcount solve single_level --long-time".split()
main()
"""
    environment = os.environ | {"JCOUNT_CACHE": "off"}
    command = [sys.executable, "-c", script]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (130, "jcount: interrupted.\n")


@pytest.mark.slow
def test_a_second_process_loads_sweeps_fits_and_gradients(tmp_path):
    script = """
import jax, jcount as jc
jax.config.update("jax_enable_x64", True)
level, data = jc.examples.single_level(), jc.Observations.from_rates({"current": 0.25})
current = lambda k: jc.long_time(level.with_params(k_in=k, k_out=1.0)).current
print(jc.fit(level.with_params(k_out=1.0), data, ["k_in"]).params["k_in"], jax.grad(current)(1.0))
print(float(jc.sweep(jc.long_time, level, {"k_in": [1.0], "k_out": [3.0]}).current[0, 0]))
"""
    environment = os.environ | {"JCOUNT_CACHE": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    for first in (True, False):
        command = [sys.executable, "-c", script]
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        np.testing.assert_allclose(np.array(done.stdout.split(), float), [1 / 3, 0.25, 0.75], 1e-6)
        for name in ("_descend", "_bound", "_chunk"):
            assert (f"Compiling jit({name})" in done.stderr) == first, name


def test_lists_of_points_of_like_length_share_a_program(compilations):
    level = jc.examples.single_level(k_in=1.0, k_out=1.0)
    programs.forget()
    for count in (5, 13):
        omegas = np.linspace(0, 3, count)
        np.testing.assert_allclose(jc.noise_spectrum(level, omegas), 0.5 - 1 / (4 + omegas**2))
        assert compilations() == 1
