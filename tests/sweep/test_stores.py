"""Nothing is lost: damaged stores, upgrades, odd names, Ctrl-C and growing clusters."""

import _thread
import csv
import json
import shutil
import threading
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
import xarray
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from test_sweep import LEVEL, contents, edited_facts, exact

import jcount as jc
from jcount import cli
from jcount._sweep import executors
from jcount._sweep.settling import Chunk

STORED = Path(__file__).parents[1] / "stored"
AXES = {"k_in": [0.5, 1, 2, 3, 4]}
DAMAGE = {
    "deleted": Path.unlink,
    "emptied": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-1]),
    "zero-filled": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "zero tail": lambda path: path.write_bytes(path.read_bytes()[:-8] + bytes(8)),
}


def double(model):
    return 2 * model.params["k_in"]


@pytest.fixture
def computed(monkeypatch):
    """The first point of each chunk that is computed."""
    compute, calls = executors.Local.compute, []
    monkeypatch.setattr(
        executors.Local, "compute", lambda self, x: calls.append(x[0][0]) or compute(self, x)
    )
    return calls


def age(path):
    with edited_facts(path) as facts:
        facts["versions"]["jcount"] = "0.0.1"


@pytest.mark.parametrize("kind", DAMAGE)
def test_only_a_damaged_chunk_is_computed_again(tmp_path, computed, kind):
    grid = jc.sweep(double, LEVEL, AXES, store=tmp_path, chunk=2)
    for key, again in [
        ("value/c/1", [2]),
        ("ok/c/2", [4]),
        ("progress/done/c/0", [0.5]),
        ("progress/checksums/c/1", [2]),
        ("k_in/c/0", []),
    ]:
        DAMAGE[kind](tmp_path / key)
        computed.clear()
        xarray.testing.assert_equal(jc.sweep(double, LEVEL, AXES, store=tmp_path), grid)
        xarray.testing.assert_equal(xarray.open_zarr(tmp_path).load(), grid)
        assert computed == again


@pytest.mark.parametrize("kind", [None, *DAMAGE])
def test_a_store_of_format_1_is_mended_and_checked_once(tmp_path, computed, kind):
    path = shutil.copytree(STORED / "sweep-1-long-time.zarr", tmp_path / "s")
    before = xarray.open_zarr(path).load()
    for key in ["current/c/0", "ok/c/1", "cumulant_rates/c/2/0", "state/c/0"] if kind else []:
        DAMAGE[kind](path / key)
    grid = jc.sweep(jc.long_time, LEVEL, AXES, store=path)
    xarray.testing.assert_allclose(grid[list(before)], before, rtol=1e-12 if kind else 0, atol=0)
    assert_allclose(grid.current, exact(grid.assign(k_out=0.5)))
    xarray.testing.assert_equal(xarray.open_zarr(path).load(), grid)
    computed.clear()
    xarray.testing.assert_equal(jc.sweep(jc.long_time, LEVEL, AXES, store=path), grid)
    assert not computed


@pytest.mark.parametrize("version", [2, 3])
def test_a_store_of_a_later_format_opens_and_resumes(tmp_path, version):
    path = shutil.copytree(STORED / f"sweep-{version}.zarr", tmp_path / "s")
    assert xarray.open_zarr(path)["dI%2FdV"].values.tolist() == [2, 4]
    grid = jc.sweep(lambda m: {"dI/dV": double(m)}, LEVEL, {"k_in": [1, 2]}, store=path)
    assert grid["dI/dV"].values.tolist() == [2, 4]


def test_a_store_is_valid_json_and_can_be_written_as_netcdf(tmp_path, computed):
    model = LEVEL.with_params(k_out=np.inf)
    for _ in range(2):
        grid = jc.sweep(double, model, AXES, store=tmp_path / "s")
    saved = xarray.open_zarr(tmp_path / "s")
    for text in (tmp_path / "s" / "zarr.json").read_text(), saved.attrs["jcount"]:
        json.loads(text, parse_constant=pytest.fail)
    saved.to_netcdf(tmp_path / "s.nc", engine="scipy")
    assert_array_equal(xarray.load_dataset(tmp_path / "s.nc").value, grid.value)
    age(tmp_path / "s")
    assert len(computed) == 1 and jc.sweep(double, model, AXES, store=tmp_path / "s").equals(grid)


def test_failed_points_and_zeros_are_not_computed_again(tmp_path, computed):
    for _ in range(2):
        jc.sweep(lambda m: (np.nan * double(m), double(m) < 0), LEVEL, AXES, store=tmp_path)
    assert len(computed) == 1


def test_torn_metadata_is_named_and_loses_nothing(tmp_path, computed):
    grid = jc.sweep(double, LEVEL, AXES, store=tmp_path)
    for key in "zarr.json", "value/zarr.json":
        whole = (tmp_path / key).read_bytes()
        for torn in b"", whole[:40], bytes(len(whole)):
            (tmp_path / key).write_bytes(torn)
            before = contents(tmp_path)
            with pytest.raises(ValueError, match=f"damaged.* {key}"):
                jc.sweep(double, LEVEL, AXES, store=tmp_path)
            assert contents(tmp_path) == before
        (tmp_path / key).write_bytes(whole)
    (tmp_path / key).unlink()
    xarray.testing.assert_equal(jc.sweep(double, LEVEL, AXES, store=tmp_path), grid)
    assert len(computed) == 1


def test_an_upgrade_never_mixes_two_functions(tmp_path):
    def changed_at(k):
        return lambda m: jnp.where(m.params["k_in"] == k, 7.0, double(m))

    jc.sweep(double, LEVEL, AXES, store=tmp_path, chunk=1)
    (tmp_path / "progress/done/c/4").unlink()
    age(tmp_path)
    before = contents(tmp_path)
    for fn, model in [
        *((changed_at(k), LEVEL) for k in AXES["k_in"][:4]),
        (double, LEVEL.with_params(k_out=9)),
    ]:
        with pytest.raises(ValueError, match="different model or function"):
            jc.sweep(fn, model, AXES, store=tmp_path)
    assert contents(tmp_path) == before
    # One that agrees with all that is finished takes the store over.
    jc.sweep(changed_at(4), LEVEL, AXES, store=tmp_path)
    assert xarray.open_zarr(tmp_path).value.values.tolist() == [1, 2, 4, 6, 7]
    with pytest.raises(ValueError, match="different function"):
        jc.sweep(double, LEVEL, AXES, store=tmp_path)


def test_an_upgrade_renews_small_numbers_and_failed_points(tmp_path):
    jc.sweep(lambda m: double(m) * jnp.array([1, 1e-20, np.nan]), LEVEL, AXES, store=tmp_path)
    age(tmp_path)
    jc.sweep(lambda m: double(m) * jnp.array([1, -1e-30, 3]), LEVEL, AXES, store=tmp_path)
    assert xarray.open_zarr(tmp_path).value[0].values.tolist() == [1, -1e-30, 3]


def test_urls_and_zarr_stores(tmp_path, monkeypatch, computed):
    monkeypatch.chdir(tmp_path)
    for store in [
        f"memory://{tmp_path.name}/s",
        zarr.storage.MemoryStore(),
        zarr.storage.LocalStore(tmp_path / "a"),
        f"file://{tmp_path}/b",
    ]:
        computed.clear()
        for _ in range(2):
            grid = jc.sweep(double, LEVEL, AXES, store=store)
        xarray.testing.assert_equal(xarray.open_zarr(store).load(), grid)
        assert len(computed) == 1
    for store in 3, True, "unknown://s", zarr.storage.ZipStore(tmp_path / "z", mode="w"):
        with pytest.raises(ValueError, match="not a store"):
            jc.sweep(double, LEVEL, AXES, store=store)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "b"]


def test_any_name_survives(tmp_path, computed):
    names = ["dI/dV", "dI%2FdV", "progress", "..", ".", "zarr.json", "a\\b", "I", "i", "χ" * 200]
    model = jc.Model([jc.Jump(0, 0, lambda t, p: p["../V"], 1)], {"../V": 1.0})

    def ask(model):
        return {k: i * model.params["../V"] * jnp.ones(2) for i, k in enumerate([*names, "ok"])}

    for _ in range(2):
        grid = jc.sweep(ask, model, {"../V": [1, 2]}, store=tmp_path / "s")
    saved = xarray.open_zarr(tmp_path / "s")
    keys = json.loads(saved.attrs["jcount"])["renamed"]
    for i, name in enumerate([*names, "ok_value"]):
        assert_array_equal([grid[name][:, 0], saved[keys.get(name, name)][:, 0]], [[i, 2 * i]] * 2)
    assert saved.progress["..%2FV"].values.tolist() == [1, 2] and grid.ok.all()
    assert len(computed) == 1 and [path.name for path in tmp_path.iterdir()] == ["s"]


def test_the_command_line_keeps_names_and_old_files(in_tmp_path):
    Path("m.toml").write_text(
        'params = {ok = 1, current = 1, "dI/dV" = 1}\n'
        'jumps = [{source = 0, target = 0, rate = "ok*current", count = 1}]'
    )
    line = "sweep m.toml --long-time --out a.csv --axis current=3 dI/dV=1 ok="
    assert cli.main((line + "2 --store s").split()) == 0
    assert cli.main((line + "-2").split()) == 1
    (row,) = csv.DictReader(Path("a.csv").read_text().splitlines())
    assert row.pop("ok_value") == "True"
    wanted = {"current": 3, "dI/dV": 1, "ok": 2, "current_value": 6, "noise": 6}
    assert {name: float(x) for name, x in row.items()} == pytest.approx(wanted)


def test_other_arguments_go_to_the_function():
    grid = jc.sweep(lambda m, a: a * m.params["k_in"], LEVEL, {"k_in": [1, 2]}, a=3)
    assert grid.value.values.tolist() == [3, 6]
    for fn, options, message in [
        (double, {"chunks": 2}, "chunks"),
        (jc.solve, {}, "'ts'"),
        (jc.long_time, {"counter": "A"}, "counter 'A'"),
        (lambda m: {"k_in": 1.0, "k_in_value": 2.0}, {}, "names both"),
    ]:
        with pytest.raises(ValueError, match=message):
            jc.sweep(fn, LEVEL, AXES, **options)


@pytest.fixture
def client():
    from distributed import Client, LocalCluster

    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            processes=False,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize("remote", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_ctrl_c_does_not_wait_for_a_chunk(tmp_path, monkeypatch, request, remote):
    client = request.getfixturevalue("client") if remote else None
    monkeypatch.setattr(executors, "cores", lambda: 1)
    compute, started, release = executors.Local.compute, [], threading.Event()

    def stall(self, points):
        started.append(points)
        if len(started) == 3:
            _thread.interrupt_main()
            assert release.wait(60)
        return compute(self, points)

    monkeypatch.setattr(executors.Local, "compute", stall)
    axes = {"k_in": np.arange(30.0)}
    with pytest.raises(KeyboardInterrupt):
        jc.sweep(double, LEVEL, axes, store=tmp_path, chunk=1, client=client)
    for _ in range(200 * remote):
        time.sleep(0.05 * bool(client.cluster.scheduler.tasks))
    time.sleep(0.3)
    release.set()
    time.sleep(0.3)
    assert len(started) == 3
    saved = int(xarray.open_zarr(tmp_path).ok.sum())
    grid = jc.sweep(double, LEVEL, axes, store=tmp_path)
    assert_array_equal(grid.value, 2 * axes["k_in"])
    assert len(started) == 3 + 30 - saved and (remote or saved == 2)


@pytest.mark.slow
def test_workers_that_join_later_are_used(monkeypatch, client):
    started, together = [], threading.Event()

    def meet(self, points):
        started.append(points)
        if len(started) == 1:
            client.cluster.new_spec["options"]["nthreads"] = 64
            client.cluster.scale(2)
        if len(started) == 48:
            together.set()
        if not together.wait(60):
            together.set()
            raise TimeoutError(f"only {len(started)} chunks ran at once")
        return Chunk([2 * points[0], np.ones(len(points[0]), bool)], points[0] < 0, {})

    monkeypatch.setattr(executors.Local, "compute", meet)
    grid = jc.sweep(double, LEVEL, {"k_in": np.arange(4096.0)}, client=client)
    assert_array_equal(grid.value, 2 * grid.k_in)
