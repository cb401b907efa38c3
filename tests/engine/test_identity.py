"""Two programs are shared only if all that decides their values is the same."""

import itertools
import os
import subprocess
import sys
import types

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jcount as jc
from jcount._digest import digest, local, portable
from jcount._engine import cache, programs
from jcount._jax.settings import JaxSettings
from jcount._sweep import executors
from jcount._sweep.kernel import Traced

LEVEL = jc.examples.single_level(1.0, 1.0)


def occupation(model):
    return float(jc.snapshot(model, 0.0, [0, 1]).mean)


def level(rate, params):
    return jc.Model([jc.Jump(0, 1, rate), jc.Jump(1, 0, 1.0, 1)], params)


def similar_functions(rng):
    """Rates that trace alike, but differ in a name, a constant, or a branch that is not taken."""
    for names in ["ab", "bc", "ac"]:
        params = dict(zip(names, rng.uniform(1, 3, 2), strict=True))
        for name, c in itertools.product(names[:1], (1.0, 2.0)):
            yield (lambda t, p, name=name, c=c: c * p[name]), params
    for inner in "xy":
        yield (
            (lambda t, p, k=inner: p["net"][k]),
            {"net": {inner: jnp.array(2.0), "z": jnp.ones(())}},
        )
    for c in rng.uniform(2, 3, 2):
        for k in 0.5, 1.5:
            yield (lambda t, p, c=c: jax.lax.cond(p["k"] < 1, lambda: 1.0, lambda: c)), {"k": k}


@pytest.mark.slow
@pytest.mark.parametrize("kept", [False, True])
def test_similar_functions_give_their_own_values(tmp_path, monkeypatch, kept):
    monkeypatch.setenv("JCOUNT_CACHE", str(tmp_path / "programs") if kept else "off")
    monkeypatch.setattr(cache, "IMPORTED", np.inf)
    family = list(similar_functions(np.random.default_rng(0)))
    for members in [family, family[::-1]][: 1 + kept]:
        programs.forget()
        for rate, params in members:
            k = rate(0.0, params)
            assert_allclose(occupation(level(rate, params)), k / (1 + k))


def test_functions_that_read_other_names_are_told_apart():
    first = level(lambda t, p: p["k"], {"k": 1.0, "w": 5.0})
    assert first.scheme != level(lambda t, p: p["g"], {"g": 3.0, "k": 9.0}).scheme


class Gate(eqx.Module):
    k: jax.Array
    open: bool = eqx.field(static=True)


def test_a_python_branch_that_was_not_taken_is_its_models_own():
    shut, opened = Gate(jnp.ones(()), False), Gate(jnp.ones(()), True)
    for c in 2.0, 3.0:
        model = level(lambda t, p, c=c: p["g"].k * (c if p["g"].open else 1.0), {"g": shut})
        assert_allclose(occupation(model.with_params(g=opened)), c / (1 + c))
        edited = eqx.tree_at(lambda m: m.params["g"], model, opened)
        assert_allclose(occupation(edited), c / (1 + c))


def test_a_local_object_stays_visible_through_nested_hashes():
    first, second = (digest(digest("a", local(address)), 1) for address in (1, 2))
    assert first != second and portable(first) == portable(second) != first


def test_a_worker_refuses_a_function_that_differs_there(monkeypatch):
    module = types.ModuleType("analysis")
    exec("WINDOW = 1.0\ndef counted(m):\n    return WINDOW * m.params['k_in']", vars(module))
    monkeypatch.setitem(sys.modules, "analysis", module)
    traced = Traced(module.counted, LEVEL, ["k_in"])
    job = cloudpickle.dumps((traced.subject, traced.identity))
    module.WINDOW = 100.0
    with pytest.raises(ValueError, match="another on a Dask worker"):
        executors._on_worker(job, traced.settings, [np.ones(1)])
    module.WINDOW = 1.0
    assert executors._on_worker(job, traced.settings, [np.ones(1)]).values[0] == 1


def test_the_settings_reach_the_threads_of_a_sweep(monkeypatch):
    seen, obtain = [], programs._Program._obtain
    monkeypatch.setattr(
        programs._Program, "_obtain", lambda *x: seen.append(JaxSettings.current()) or obtain(*x)
    )
    with jax.default_matmul_precision("highest"), jax.threefry_partitionable(False):
        jc.sweep(lambda m: 3 * m.params["k_in"], LEVEL, {"k_in": [1.0]})
        assert seen == [JaxSettings.current()]


def test_statistics_work_under_disable_jit():
    with jax.disable_jit():
        assert_allclose(jc.long_time(LEVEL).fano, 0.5)
        assert_allclose(jc.sweep(jc.long_time, LEVEL, {"k_in": [1.0]}).fano, 0.5)
        slope = jax.grad(lambda k: jc.long_time(LEVEL.with_params(k_in=k)).current)(1.0)
        assert_allclose(slope, 0.25)


def child(code, *arguments, **environment):
    head = "import sys, jax, numpy as np, jcount as jc\njax.config.update('jax_enable_x64', True)\n"
    command = [sys.executable, "-c", head + code, *map(str, arguments)]
    return subprocess.check_output(command, env=os.environ | environment, text=True)


@pytest.mark.slow
def test_a_program_from_the_cache_of_jax_is_not_kept_broken(tmp_path):
    code = "print(round(float(jc.long_time(jc.examples.single_level(1.0, 1.0)).fano), 6))"
    both = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for name in "abb":
        assert child(code, JCOUNT_CACHE=str(tmp_path / name), **both) == "0.5\n"


@pytest.mark.slow
def test_a_seeded_simulation_resumes_in_another_process(tmp_path):
    code = """
level, axes = jc.examples.single_level(), {"k_in": [1.0, 2.0]}
print(jc.sweep(jc.simulate, level, axes, ts=5.0, runs=8, key=0, store=sys.argv[1]).value.values)
"""
    assert child(code, tmp_path) == child(code, tmp_path)


SHARDED = """
jax.config.update("jax_num_cpu_devices", 2)
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
from jcount._jax.jaxprs import fingerprint

reactions = [jc.Reaction("-> X", "k*g"), jc.Reaction("X ->", "X", count=1)]
model = jc.Model.from_reactions(reactions, {"X": 12}, {"k": 1.0, "g": 1.0})
k = np.array([0.1, 0.2, 0.3, 0.4])
f = jax.vmap(lambda k, g: jc.long_time(model.with_params(k=k, g=g), 1).current, (0, None))
auto, explicit = Mesh(jax.devices(), ("x",)), jax.make_mesh((2,), ("x",))
mapped = jax.shard_map(f, mesh=auto, in_specs=(P("x"), P()), out_specs=P("x"))
for g, mesh in (f, auto), (f, explicit), (mapped, auto):
    sharded = jax.device_put(k, NamedSharding(mesh, P("x")))
    np.testing.assert_allclose(jax.jit(g)(sharded, 2.0), 2 * k, 1e-9)
slope = jax.jit(jax.grad(lambda g: mapped(sharded, g).sum()))(2.0)
np.testing.assert_allclose(slope, k.sum(), 1e-9)

def placed(devices):
    sharding = NamedSharding(Mesh(devices, ("x",)), P("x"))
    return fingerprint(jax.make_jaxpr(lambda x: jax.lax.with_sharding_constraint(x, sharding))(k))

assert placed(jax.devices()[:1]) != placed(jax.devices()[1:])
"""


@pytest.mark.slow
def test_sharded_inputs():
    child(SHARDED)
