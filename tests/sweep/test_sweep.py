import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
import xarray
from numpy.testing import assert_allclose

import jcount as jc
from jcount._sweep import executors
from jcount._sweep.grid import Chunks, block_shape

LEVEL = jc.examples.single_level()
AXES = {"k_in": np.linspace(0.1, 2, 7), "k_out": np.linspace(1, 3, 5)}


def exact(grid):
    return grid.k_in * grid.k_out / (grid.k_in + grid.k_out)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_pump_with_bad_points():
    pump = jc.examples.pump()
    grid = jc.sweep(
        lambda m: jc.solve(m, [10.0, 1.0], 3),
        pump,
        {"R": [0.2, 1.5, 1], "omega": [0.1, 4, 10]},
        chunk=4,
    )
    assert grid.cumulants.dims == ("R", "omega", "t", "order") and grid.t.values.tolist() == [10, 1]
    assert grid.ok.values.tolist() == [[True] * 3, [True, False, False], [True] * 3]
    assert np.isnan(grid["mean"].sel(R=1.5, omega=4)).all()
    for R, omega in ((0.2, 0.1), (1, 4), (1, 10)):
        found = grid.cumulants.sel(R=R, omega=omega, t=10)
        assert_allclose(found, oracle.cumulants(oracle.pump(R, omega), [1, 0], 10, 3), 1e-8, 1e-8)


def test_a_stiff_point_is_solved_even_if_the_function_hides_failures():
    model = jc.Model([jc.Jump(0, 1, "k*(2 + sin(t))"), jc.Jump(1, 0, 1.0, 1)], {"k": 1.0}, 0)
    grid = jc.sweep(lambda m: jnp.nan_to_num(jc.solve(m, 3.0).mean), model, {"k": [1e9, -1.0]})
    assert_allclose(grid.value[0], 3, 1e-7)
    assert grid.ok.values.tolist() == [True, False]


def test_paired_lists_and_any_output():
    def ask(model):
        return {"rates": jc.long_time(model), "pair": (model.params["k_in"], jnp.ones(2))}

    grid = jc.sweep(ask, LEVEL, {"k_in": [1, 2, 3], "k_out": [3, 2, 2]}, paired=True)
    assert_allclose(grid.rates_current, exact(grid))
    assert grid.pair_value_0.dims == ("point",) and grid.pair_value_1.shape == (3, 2)


def test_a_gradient_is_named_after_its_parameters():
    grid = jc.sweep(
        jax.grad(lambda m: m.params["k_in"] * m.params["k_out"]), LEVEL, {"k_in": [2, 3]}
    )
    assert_allclose([grid.k_in_value, grid.k_out], [[0.5, 0.5], [2, 3]])
    with pytest.raises(ValueError, match="names both"):
        jc.sweep(jc.long_time, jc.Model([jc.Jump(0, 0, "order", 1)], {"order": 1}), {"order": [1]})


def test_times_that_follow_a_parameter():
    grid = jc.sweep(
        lambda m: jc.solve(m, jnp.array([1, 2]) / m.params["k_in"]), LEVEL, {"k_in": [0.5, 1]}
    )
    assert_allclose(grid.t_values, [[2, 4], [1, 2]])
    assert_allclose(grid["mean"], grid.t_values * (0.5 * grid.k_in / (0.5 + grid.k_in)))


def test_a_changed_global_is_seen_and_an_equal_function_is_not_compiled():
    from jcount._sweep.kernel import Traced

    found = [
        jc.sweep(lambda m, c=c: c * m.params["k_in"], LEVEL, {"k_in": [1.0]}).value.item()
        for c in (2, 3)
    ]
    assert found == [2, 3]
    first, second = (
        Traced(lambda m, t=t: jc.solve(m, t), LEVEL.with_params(k_out=t), ["k_in"])
        for t in (1.0, 2.0)
    )
    assert first.kernel is second.kernel and first.identity != second.identity


def test_progress_goes_to_stderr(capsys):
    jc.sweep(jc.long_time, LEVEL, AXES, chunk=5, progress=True)
    assert "35/35" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("fn", "axes", "message"),
    [
        (jc.long_time, {"kin": [1]}, "Did you mean 'k_in'"),
        (jc.long_time, {"k_in": []}, "shape"),
        (jc.long_time, {"k_in": np.ones((2, 2))}, "paired=True"),
        (lambda m: float(m.params["k_in"]), {"k_in": [1]}, "jax.numpy"),
        (lambda m: None, {"k_in": [1]}, "Return a result"),
        (jc.long_time, {"k_in": ["a"]}, "Give numbers"),
        (jc.long_time, {"k_in": np.ones(10**6), "k_out": np.ones(10**6)}, "GB of memory"),
    ],
)
def test_bad_sweeps(fn, axes, message):
    with pytest.raises(ValueError, match=message):
        jc.sweep(fn, LEVEL, axes)


def test_blocks_tile_any_grid():
    random = np.random.default_rng(0)
    for _ in range(300):
        shape, lanes = (
            tuple(random.integers(1, 7, random.integers(1, 5)).tolist()),
            int(random.integers(1, 60)),
        )
        block = block_shape(shape, lanes)
        chunks, owner = (
            Chunks.of_blocks(shape, block),
            np.indices(shape).reshape(len(shape), -1).T // block,
        )
        spans = [chunks.span(i) for i in range(chunks.number)]
        assert [i for span in spans for i in range(*span)] == list(range(np.prod(shape)))
        assert chunks.lanes <= lanes and len(np.unique(owner, axis=0)) == len(spans)
        assert all(len(np.unique(owner[a:b], axis=0)) == 1 for a, b in spans)


def test_a_store_resumes_after_ctrl_c(tmp_path, monkeypatch):
    path, compute, calls = tmp_path / "s.zarr", executors.Local.compute, []

    def counted(self, points):
        calls.append(points)
        if len(calls) == 6:
            raise KeyboardInterrupt
        return compute(self, points)

    monkeypatch.setattr(executors.Local, "compute", counted)
    with pytest.raises(KeyboardInterrupt):
        jc.sweep(jc.long_time, LEVEL, AXES, store=path, chunk=5)
    time.sleep(0.2)
    saved, before = int(xarray.open_zarr(path).ok.all("k_out").values.sum()), len(calls)
    grid = jc.sweep(jc.long_time, LEVEL, AXES, store=path)
    assert 2 <= saved < 7 and len(calls) - before == 7 - saved
    assert_allclose(grid.current, exact(grid))
    xarray.testing.assert_equal(xarray.open_zarr(path).load(), grid)
    facts = json.loads(xarray.open_zarr(path).attrs["jcount"])
    assert (
        facts["format"] == 3
        and facts["model"]["jumps"][0]["rate"] == "k_in"
        and "order=2" in facts["options"][0]
    )


def test_a_store_of_another_sweep_is_refused_untouched(tmp_path):
    path, axes = tmp_path / "s.zarr", {"k_in": [1.0, 2.0]}
    jc.sweep(jc.long_time, LEVEL, axes, store=path)
    before = contents(tmp_path)
    for fn, model, grid, cause in [
        (jc.long_time, LEVEL.with_params(k_out=2), axes, "model"),
        (jc.long_time, LEVEL, {"k_in": [1.0, 2.5]}, "grid"),
        (lambda m: jc.long_time(m, rtol=1e-3), LEVEL, axes, "function"),
    ]:
        with pytest.raises(ValueError, match=f"different {cause}"):
            jc.sweep(fn, model, grid, store=path)
    with pytest.raises(ValueError, match="not a store"):
        jc.sweep(jc.long_time, LEVEL, axes, store=tmp_path)
    assert contents(tmp_path) == before


@contextlib.contextmanager
def edited_facts(path):
    metadata = json.loads((path / "zarr.json").read_text())
    yield (facts := json.loads(metadata["attributes"]["jcount"]))
    metadata["attributes"]["jcount"] = json.dumps(facts)
    (path / "zarr.json").write_text(json.dumps(metadata))


def test_after_an_upgrade_a_store_is_checked_by_its_values(tmp_path):
    path, axes = tmp_path / "s.zarr", {"k_in": [1.0, 2.0]}
    grid = jc.sweep(jc.long_time, LEVEL, axes, store=path)
    with edited_facts(path) as facts:
        facts["versions"]["jax"], facts["hashes"]["function"] = "0.1", "other"
    with pytest.raises(ValueError, match="different model or function"):
        jc.sweep(jc.long_time, LEVEL.with_params(k_out=2), axes, store=path)
    xarray.testing.assert_equal(jc.sweep(jc.long_time, LEVEL, axes, store=path), grid)


def test_a_store_of_format_1_opens_and_resumes(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "stored" / "sweep-1.zarr", tmp_path / "s")
    assert xarray.open_zarr(tmp_path / "s").value.values.tolist() == [2, 4]
    grid = jc.sweep(lambda m: 2 * m.params["k_in"], LEVEL, {"k_in": [1, 2]}, store=tmp_path / "s")
    assert grid.value.values.tolist() == [2, 4]


SCRIPT = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
import jcount as jc
from jcount._sweep import kernel
used, call = set(), kernel.Kernel.__call__
kernel.Kernel.__call__ = lambda self, *a: used.add(a[2]) or call(self, *a)
axes = {"k_in": np.linspace(0.1, 2, 60), "k_out": np.linspace(1, 3, 5)}
jc.sweep(jc.long_time, jc.examples.single_level(), axes, store=sys.argv[1], chunk=5)
print(len(used))
"""


@pytest.mark.slow
def test_a_hard_kill_then_several_devices(tmp_path):
    command, flags = [sys.executable, "-c", SCRIPT, tmp_path / "s"], tmp_path / "s/progress/done/c"
    with subprocess.Popen(command) as process:
        while len(list(flags.glob("*[0-9]"))) < 5 and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    finished = [
        tmp_path / "s/current/c" / flag.name / "0"
        for flag in flags.iterdir()
        if flag.name.isdigit()
    ]
    stamps = [path.stat().st_mtime_ns for path in finished]
    assert 5 <= len(finished) < 60
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    assert subprocess.run(
        command, env=environment, capture_output=True, check=True
    ).stdout.split() == [b"3"]
    assert [path.stat().st_mtime_ns for path in finished] == stamps
    grid = xarray.open_zarr(tmp_path / "s").load()
    assert_allclose(grid.current, exact(grid))


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker():
    from distributed import Client, LocalCluster

    model = jc.Model(
        [jc.Jump(0, 1, lambda t, p: p["k_in"]), jc.Jump(1, 0, "k_out", 1)], LEVEL.params
    )
    axes = {"k_in": np.linspace(0.1, 2, 40), "k_out": np.linspace(1, 3, 5)}
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster,
        Client(cluster) as client,
    ):
        victim, submit, sent = (
            next(iter(client.run(os.getpid).values())),
            executors.Cluster.submit,
            [],
        )

        def submit_and_kill(self, points):
            sent.append(points)
            if len(sent) == 15:
                threading.Thread(target=os.kill, args=(victim, signal.SIGKILL)).start()
            return submit(self, points)

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(executors.Cluster, "submit", submit_and_kill)
            remote = jc.sweep(jc.long_time, model, axes, client=client, chunk=5)
        assert victim not in client.run(os.getpid).values()
    assert remote.current.dtype == np.float64
    xarray.testing.assert_equal(remote, jc.sweep(jc.long_time, model, axes, chunk=5))


def test_sweep_is_not_traced():
    with pytest.raises(ValueError, match="inside its function"):
        jax.jit(lambda: jc.sweep(jc.long_time, LEVEL, AXES))()


@pytest.mark.slow
def test_chunks_that_call_lapack_do_not_wait_for_each_other():
    """In a process of its own, since a failure would never end."""
    script = (
        "import jax, numpy as np, jcount as jc; jax.config.update('jax_enable_x64', True);"
        "axes = {'detuning': np.linspace(-6, 6, 41), 'gradient': [0.2, 0.5, 1.0]};"
        "assert jc.sweep(jc.long_time, jc.examples.spin_blockade(), axes, order=1).ok.all()"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
