"""Functions of the state, and the limits of the species."""

import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import jcount as jc
from jcount import Reaction as R

DSMTS = Path(__file__).parents[3] / "shared" / "data" / "dsmts"
ARRIVALS = [R("-> X", "one"), R("-> 5X", "five"), R("X ->", "loss*X")]  # one program for two cases


def births(limit, initial="stationary", rate="k", **more):
    reactions = [R("-> X", rate), R("X ->", "X", count=1)]
    return jc.Model.from_reactions(reactions, {"X": limit}, {"k": 40.0}, initial, **more)


@pytest.mark.parametrize(
    ("case", "reactions", "species", "initial", "params"),
    [
        (1, [R("X -> 2X", "0.1*X"), R("X ->", "0.11*X")], {"X": 500}, {"X": 100}, {}),
        (20, ARRIVALS, {"X": 150}, {"X": 0}, {"one": 1.0, "five": 0.0, "loss": 0.1}),
        (
            30,
            [R("2P -> P2", "0.001*P*(P - 1)/2"), R("P2 -> 2P", "0.01*P2")],
            {"P": 100, "P2": 50},
            {"P": 100},
            {},
        ),
        (37, ARRIVALS, {"X": 150}, {"X": 0}, {"one": 0.0, "five": 1.0, "loss": 0.2}),
    ],
)
@pytest.mark.skipif(not DSMTS.exists(), reason="needs the shared data")
@pytest.mark.slow
def test_the_discrete_stochastic_models_test_suite(case, reactions, species, initial, params):
    model = jc.Model.from_reactions(reactions, species, params, initial)
    head, *rows = (
        line.split(",") for line in (DSMTS / f"{case:05}-results.csv").read_text().split()
    )
    table = dict(zip(head, np.array(rows, float).T, strict=True))
    # Cases 1 and 20 have closed forms, from which the files are up to 0.9 of this digit away.
    digit = 1e-5 if case == 1 else 1e-6
    for name in species:
        found = jc.snapshot(model, table["time"], name)
        assert_allclose(found.mean, table[f"{name}-mean"], 0, digit)
        assert_allclose(found.variance**0.5, table[f"{name}-sd"], 0, digit)


def test_a_driven_poisson_number_through_order_6():
    model, ts = births(140, {"X": 0}, "k*(1 + sin(t)/2)"), np.array([3.0, 0.0, 0.5])
    mean = 40 * (1 - np.exp(-ts) + (np.sin(ts) - np.cos(ts) + np.exp(-ts)) / 4)
    found = jc.snapshot(model, ts, "X", 6, method="explicit")
    assert_allclose(found.cumulants[:, 1:], np.tile(mean[:, None], 6), 1e-6, 1e-12)
    assert_allclose(found.p, stats.poisson(mean[:, None]).pmf(found.values), 0, 1e-10)
    assert found.to_xarray().p.dims == ("t", "value") and "variance" in repr(found)
    far = jc.snapshot(model, ts, "1e12 + X", 6, method="explicit")
    assert_allclose(far.cumulants[:, 2:], found.cumulants[:, 2:], 1e-6, 1e-12)


def test_any_model_and_equal_values():
    ring = jc.Model([jc.Jump("a", "b", 1.0), jc.Jump("b", "c", 2.0), jc.Jump("c", "a", 2.0)])
    found = jc.snapshot(ring, 0.0, {"c": 0.3, "a": -1, "b": 0.1 + 0.2})
    assert_allclose([found.values, found.p], [[-1, 0.3], [0.5, 0.5]])
    assert_allclose([found.mean, found.variance], [-0.35, 0.65**2])
    with pytest.raises(ValueError, match="no species"):
        jc.snapshot(ring, 1.0, "X")


def test_a_small_box_warns_with_a_limit_that_serves():
    with pytest.warns(UserWarning, match=r"X ≤ 30 blocks .* try 'X': \d+") as caught:
        assert jc.long_time(births(30)).current < 29
    assert caught[0].filename == __file__
    better = int(str(caught[0].message).split("'X': ")[1].split()[0])
    assert_allclose(jc.long_time(births(better)).current, 40, 1e-7)
    with pytest.warns(UserWarning, match="X ≤ 30"):
        jc.snapshot(births(30), 0.0, "X")


@pytest.mark.slow
def test_an_overflow_that_has_passed_by_the_time_asked_for():
    model = births(70, {"X": 0}, jc.Pulse(1.0, 1.0, 200.0))
    for ask in (jc.solve, jc.distribution, lambda *given: jc.snapshot(*given, "X")):
        with pytest.warns(UserWarning, match="X ≤ 70") as caught:
            ask(model, 30.0)
        assert len(caught) == 1
    jc.snapshot(model, 1.05, "X")


@pytest.mark.slow
def test_truncation_names_only_the_species_at_fault():
    reactions = [R("-> A", "k"), R("-> B", 0.01, count=1), R("-> C", "1 - C")]
    model = jc.Model.from_reactions(reactions, {"A": 2, "B": 7, "C": 1}, {"k": 2.0}, {"A": 0})
    blocked = integrate.quad(lambda t: 2 * stats.poisson(2 * t).sf(1), 0, 3)[0]
    assert_allclose(jc.truncation(model, [3.0, 0.0]), [blocked, 0], 1e-8)
    assert jc.truncation(model, 3.0, species="C") == 0
    slope = jax.grad(lambda k: jc.truncation(model.with_params(k=k), 3.0))(2.0)
    assert_allclose(slope, 3 * stats.poisson(6).sf(1), 1e-6)
    with pytest.warns(UserWarning, match="A ≤ 2") as caught:
        jax.grad(lambda k: jc.solve(model.with_params(k=k), 3.0).mean)(2.0)
    assert len(caught) == 1
    law = stats.poisson(40)
    assert_allclose(jc.truncation(births(30)), 40 * law.pmf(30) / law.cdf(30), 1e-10)


@pytest.mark.slow
def test_under_grad_and_sweep():
    model, part = births(20, {"X": 0}), -np.expm1(-1.0)
    grid = jc.sweep(lambda m: jc.snapshot(m, 1.0, "X"), model, {"k": [1.0, 2.0]})
    assert_allclose(grid.p.sel(value=3), stats.poisson(grid.k * part).pmf(3), 1e-7)
    slope = jax.jit(jax.grad(lambda k: jc.snapshot(model.with_params(k=k), 1.0, "k*X").variance))
    assert_allclose(slope(2.0), 12 * part, 1e-7)


@pytest.mark.slow
def test_snapshots_as_data_take_an_expression():
    model, ts = births(20, {"X": 2}).with_params(k=3.0), np.repeat([0.0, 1.0], 200)
    random = np.random.default_rng(0)
    cells = 2 * (random.binomial(2, np.exp(-ts)) + random.poisson(-3 * np.expm1(-ts)))
    kept, made = np.exp(-1), -3 * np.expm1(-1)
    data = jc.Observations.from_snapshots(ts, cells, "2*X")
    expected = [4, 4 * kept + 2 * made, 0, 8 * kept * (1 - kept) + 4 * made]
    assert_allclose(jc.predict(model, data), expected, 1e-8, 1e-12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the cells at t = 0 are all alike
        found = jc.fit(model.with_params(k=1.0), data, ["k"])
    assert abs(found.params["k"] - 3) < 3 * found.stderr["k"] < 0.6
    law = np.convolve(stats.binom(2, kept).pmf(range(3)), stats.poisson(made).pmf(range(20)))
    record = jc.Record.from_snapshots(ts, cells, "2*X")
    assert_allclose(jc.log_likelihood(model, record), np.log(law[cells[200:] // 2]).sum(), 1e-8)
    with pytest.raises(ValueError, match="present at the start"):
        jc.predict(model, jc.Observations.from_snapshots(ts, cells, "count"))
    with pytest.raises(ValueError, match="cannot depend on a parameter"):
        jc.log_likelihood(model, jc.Record.from_snapshots(ts, cells, "k*X"))


@pytest.mark.slow
def test_sweeps_samples_and_likelihoods_see_the_box_too():
    law = stats.poisson([5.0, 40.0])
    with pytest.warns(UserWarning, match="X ≤ 30"):
        grid = jc.sweep(lambda m: jc.long_time(m).current, births(30), {"k": law.mean()})
    assert_allclose(grid.truncation, law.mean() * law.pmf(30) / law.cdf(30), 1e-8)
    with pytest.warns(UserWarning, match="X ≤ 30"):
        jc.simulate(births(30), 1.0, 10)
    with pytest.warns(UserWarning, match="X ≤ 30"):
        jc.log_likelihood(births(30), jc.Record.from_snapshots(0.0, [28, 29], "X"))
    with pytest.warns(UserWarning, match="X ≤ 30"):
        jc.predict(births(30), jc.Observations.from_rates({"current": 40.0}))


@pytest.mark.slow
def test_a_path_gives_the_snapshot_of_a_species():
    births = jc.Model.from_reactions([jc.Reaction("-> X", 3.0, 1)], {"X": 40}, initial={"X": 0})
    path = jc.trajectory(births, 2.0)
    assert path.to_snapshot("X").values == path.to_snapshot("count").values == len(path.jumps) > 0
