"""A point that needs more effort: settled directly and in a sweep, and NaN under `jit`."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy import special, stats
from test_stores import client  # noqa: F401

import jcount as jc
from jcount._engine import Effort, Search, Verdict, Want, read_effort
from jcount._sweep import kernel

LIGHT = jc.Model([jc.Jump(0, 0, "k", 1)], {"k": 1.0})
WALK = jc.Model([jc.Jump(0, 0, 1.0, 1), jc.Jump(0, 0, "b", -1)], {"b": 0.5})
DECAY = jc.Model([jc.Jump(0, 1, "2*k*t", 1)], {"k": 1.0}, 0)
BIRTHS = [jc.Reaction("-> X", "k"), jc.Reaction("X ->", "X", 1)]
BOX = jc.Model.from_reactions(BIRTHS, {"X": 12}, {"k": 1.0})


def passage(model):
    return jc.first_passage(model, 30.0, 2)


def passage_density(b, t=30.0, n=2):
    x = 2 * t * np.sqrt(b)
    return n / t * b ** (-n / 2) * special.ive(n, x) * np.exp(x - (1 + b) * t)


def messages(function):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = jax.block_until_ready(function())
    return found, [str(warning.message) for warning in caught]


def test_a_deep_passage_is_settled_together_and_before_the_store(tmp_path, monkeypatch):
    call, sizes = kernel.Kernel.__call__, []
    monkeypatch.setattr(
        kernel.Kernel, "__call__", lambda *a: sizes.append(len(a[2][0])) or call(*a)
    )
    b = np.append(0.01, np.linspace(2, 2.5, 63))
    grid = jc.sweep(passage, WALK, {"b": b}, store=tmp_path, chunk=64)
    assert grid.ok.all() and sizes == [64, 32, 32]
    assert_allclose(grid.density, passage_density(b), 1e-6)
    xarray.testing.assert_equal(xarray.open_zarr(tmp_path).load(), grid)
    failed = jax.jit(passage)(WALK.with_params(b=2.0))
    assert not failed.ok and np.isnan([failed.density, failed.survival]).all()


@pytest.mark.slow
def test_on_dask_workers_and_inside_jit_loops_and_gradients(client):  # noqa: F811
    def ask(model):
        b = model.params["b"]
        each = jax.jit(lambda b: passage(model.with_params(b=b)).density)
        return {"mapped": jax.lax.map(each, jnp.stack([b, b / 2])), "slope": jax.grad(each)(b)}

    b = np.array([0.01, 2.0])
    grid = jc.sweep(ask, WALK, {"b": b}, client=client)
    assert_allclose(grid.mapped, passage_density(np.outer(b, [1, 0.5])), 1e-6)
    slope = (passage_density(b * 1.00001) - passage_density(b * 0.99999)) / (2e-5 * b)
    assert_allclose(grid.slope, slope, 1e-5)


@pytest.mark.slow
def test_the_moments_of_a_passage_that_is_deep_endless_or_uncertain():
    grid = jc.sweep(jc.first_passage_moments, WALK, {"b": [0.2, 0.8, 1.0, 3.0]}, n=2)
    assert_allclose(grid["mean"], [2.5, 10, np.inf, np.inf], 1e-8)
    assert_allclose(grid.probability, [1, 1, 1, 1 / 9], 1e-8)


@pytest.mark.slow
def test_a_tiny_density_keeps_its_digits():
    def ask(model):
        return jc.first_passage(model, 1.0, 20)

    k = np.array([5.0, 0.01])
    assert_allclose(jc.sweep(ask, LIGHT, {"k": k}).density, k * stats.poisson(k).pmf(19), 1e-6)
    assert not jax.jit(ask)(LIGHT.with_params(k=0.01)).ok


@pytest.mark.slow
def test_a_distribution_keeps_its_tail_and_may_be_wide():
    n, k = np.append(np.arange(30), 40_100), np.array([1.0, 2.0, 4e4])
    grid = jc.sweep(jc.distribution, LIGHT, {"k": k}, t=1.0, n=n)
    assert_allclose(grid.p, stats.poisson(k[:, None]).pmf(n), 1e-6)
    slope = jax.grad(lambda k: jnp.log(jc.distribution(LIGHT.with_params(k=k), 1.0, n[:30]).p[-1]))
    assert_allclose(slope(2.0), 29 / 2 - 1, 1e-6)


@pytest.mark.slow
def test_a_variance_is_solved_again_then_warned_of_and_nan_under_jit():
    def ask(model):
        return jc.solve(model, 4.0)

    left = np.exp(-16 * np.array([0.1, 1.0]))
    grid = jc.sweep(ask, DECAY, {"k": [0.1, 1.0, -1.0]})
    assert_allclose(grid.variance, [*(left - left**2), np.nan], 1e-6)
    (direct,) = messages(lambda: ask(DECAY.with_params(k=2.5)))[1]
    (swept,) = messages(lambda: jc.sweep(ask, DECAY, {"k": [0.1, 2.5, -1.0]}).variance.values)[1]
    assert swept.startswith(direct[:70]) and swept.endswith("(At k = 2.5.)")
    traced = jax.jit(ask)(DECAY)
    assert not traced.ok and np.isnan(traced.variance)
    assert_allclose(traced.mean, 1 - left[1], 1e-9)
    traced = jax.jit(ask)(DECAY.with_params(k=2.5))
    assert not traced.ok and abs(traced.variance) < 1e-10


@pytest.mark.slow
def test_a_limit_that_matters_warns_alike_in_every_context():
    def current(k):
        return jc.long_time(BOX.with_params(k=k)).current

    def in_loops(model):
        k = model.params["k"]
        late = jax.lax.while_loop(lambda x: x == 0, lambda _: current(k), 0.0)
        return jax.lax.cond(k > 0, lambda: jax.lax.map(current, k[None])[0], lambda: late)

    value, (direct,) = messages(lambda: current(9.0))
    assert not messages(lambda: jax.jit(current)(0.5))[1]
    assert messages(lambda: jax.jit(current)(9.0)) == (pytest.approx(value), [direct])
    assert messages(lambda: jax.jit(jax.vmap(jax.grad(current)))(jnp.array([0.5, 9])))[1] == [
        direct
    ]
    assert messages(lambda: jax.vmap(current)(jnp.array([0.5, 9])))[1] == [direct]
    with pytest.warns(UserWarning) as caught:
        grid = jc.sweep(in_loops, BOX, {"k": [0.5, 8.0, 9.0]})
    assert [str(x.message) for x in caught] == [f"{direct} (At k = 9., and less so at 1 more.)"]
    law = stats.poisson(grid.k)
    assert_allclose(grid.truncation, grid.k * law.pmf(12) / law.cdf(12), 1e-8)


def test_a_failure_spoils_the_point_as_it_would_the_direct_call():
    def rates(model):
        k = model.params["k"]
        return jax.lax.map(lambda k: jc.long_time(model.with_params(k=k)).current, k + np.arange(2))

    grid = jc.sweep(rates, LIGHT, {"k": [1.0, -0.5]})
    assert_allclose(grid.value, [[1, 2], [np.nan, 0.5]])
    assert grid.ok.values.tolist() == [True, False]
    grid = jc.sweep(lambda m: (m.params["k"], jc.long_time(m).current), LIGHT, {"k": [1.0, -0.5]})
    assert_allclose([grid.value_0, grid.value_1], [[1, np.nan]] * 2)


def test_a_weight_may_be_a_parameter_that_is_not_swept():
    model = jc.Model([jc.Jump(0, 0, "k", "q")], {"k": 1.0, "q": 2.0})
    grid = jc.sweep(jc.first_passage, model, {"k": [1.0, 3.0]}, ts=1.0, n=2)
    assert_allclose(grid.survival, np.exp(-grid.k))
    with pytest.raises(ValueError, match="traced parameter"):
        jc.sweep(jc.first_passage, model, {"q": [1.0, 2.0]}, ts=1.0)


def test_an_impossible_record_warns_in_a_sweep():
    record = jc.Record.from_events([0.4], stop=2)
    with pytest.warns(UserWarning, match=r"probability 0.*\(At k = 0\.\)"):
        grid = jc.sweep(lambda m: jc.log_likelihood(m, record), LIGHT, {"k": [1.0, 0.0]})
    assert_allclose(grid.value, [-2, -np.inf])


def test_a_default_that_is_written_out_changes_nothing():
    written = {"rtol": None, "method": "auto", "dtype": np.float64, "solver": None, "atol": None}
    assert read_effort(written) == read_effort({})
    again = read_effort({"rtol": 1e-8}).more(Want.TOLERANCE)
    assert dataclasses.replace(again, first=Effort()) == Effort().more(Want.TOLERANCE)
    assert read_effort({"rtol": 1e-6}).more(Want.TOLERANCE) is None
    assert read_effort({"atol": 1e-40}).with_defaults(atol=1e-40) == Effort(atol=1e-40)


def test_a_search_keeps_a_trial_only_if_it_rounds_less():
    wants = [Want.GAUGE, Want.TOLERANCE]
    search = Search(Effort())
    assert search.learn(Verdict(False, False, 1e-3, 100, wants)) and search.effort.gauge
    assert search.learn(Verdict(True, False, 1.0, 100, wants))
    assert search.effort == Effort(rtol=1e-13, max_steps=2**16, first=Effort())
    assert search.learn(Verdict(True, True, 0.0, 2**16, [])) and search.effort == Effort()
    assert not search.learn(Verdict(False, False, 1e-3, 100, wants))
