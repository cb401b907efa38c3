"""Profiles, derived quantities, priors, curves and batches of conditions, against closed forms."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jcount as jc
from jcount.cli import main

QUANTILE = stats.chi2(1).ppf(0.95)
LIGHT = jc.Model([jc.Jump(0, 0, "k", 1)], {"k": 1.0, "lifetime": "1/k"})
FIVE = jc.Record.from_events([0.1, 0.4, 0.9, 1.7, 1.8], stop=2)
LINE = jc.Model([jc.Jump(0, 0, 1.0, 1)], {"a": 1.0, "b": 1.0})
X = np.linspace(0, 1, 6)


def line(model):
    return model.params["a"] + model.params["b"] * X


def test_the_profile_of_a_poisson_rate_and_its_saved_form(tmp_path):
    found = jc.fit(LIGHT, FIVE, "k")
    found.save(tmp_path / "fit.json")

    def rise(k):
        return 2 * (2 * k - 5 - 5 * np.log(k / 2.5)) - QUANTILE

    ends = [optimize.brentq(rise, *bracket) for bracket in [(0.1, 2.5), (2.5, 20)]]
    for fit in found, jc.Fit.load(tmp_path / "fit.json"):
        assert_allclose([(profile := fit.profile("k")).low, profile.high], ends, 1e-3)
    assert "95%" in jc.plot.profile(profile).get_legend_handles_labels()[1][0]
    assert_allclose(found.estimate("lifetime"), [0.4, 0.4 / 5**0.5], 2e-3)
    assert "lifetime (defined)" in repr(found)


def test_a_profile_ends_at_a_bound_that_the_data_do_not_set():
    profile = jc.fit(LIGHT, jc.Record.from_events([], stop=2), "k", starts=1).profile("k")
    assert profile.low == 0
    assert_allclose(profile.high, QUANTILE / 4, 2e-3)


def test_a_prior_on_a_rate():
    found = jc.fit(LIGHT, FIVE, "k", priors={"k": (1.0, 0.5)})
    best = optimize.brentq(lambda k: 5 / k - 2 - 4 * (k - 1), 1, 3)
    assert_allclose(
        [found.params["k"], found.log_likelihood], [best, 5 * np.log(best) - 2 * best], 1e-5
    )
    assert_allclose(found.stderr["k"], (5 / best**2 + 4) ** -0.5, 2e-3)
    for priors, message in [({"q": (1, 1)}, "free parameter 'q'"), ({"k": (1, 0)}, "positive sd")]:
        with pytest.raises(ValueError, match=message):
            jc.fit(LIGHT, FIVE, "k", priors=priors)


def test_a_curve_is_weighted_linear_regression(compilations):
    values = 2 - X + 0.1 * np.random.default_rng(0).normal(size=6)
    data, free = (
        jc.Observations.from_curve(line, values, 0.1, x=X),
        dict.fromkeys("ab", (None, None)),
    )
    design, target = np.stack([X**0, X], 1) / 0.1, values / 0.1
    found, before = jc.fit(LINE, data, free), compilations()
    best, covariance = np.linalg.lstsq(design, target)[0], np.linalg.inv(design.T @ design)
    assert_allclose(found.covariance, covariance, 1e-8)
    profile, half = found.profile("b"), (QUANTILE * covariance[1, 1]) ** 0.5
    assert_allclose([profile.low, profile.high], best[1] + np.array([-half, half]), 1e-4)
    estimate = found.estimate(line)
    assert_allclose(estimate.stderr, 0.1 * np.sqrt(np.diag(design @ covariance @ design.T)), 1e-8)
    assert_allclose(jc.predict(found.model, data), estimate.value)
    known = jc.fit(LINE, data, free, priors={"b": (0.0, 0.2)})
    best = np.linalg.lstsq(np.vstack([design, [0, 5]]), np.append(target, 0))[0]
    assert_allclose(list(known.params.values()), best, 1e-6)
    assert (known.dof, compilations()) == (5, before)
    assert jc.plot.fit(found).get_ylabel() == "value"
    with pytest.raises(ValueError, match="negative variance"):
        jc.Observations.from_curve(line, [1, 2], covariance=[[1, 2], [2, 1]])


def test_a_profile_tells_of_a_better_optimum():
    def wells(model):
        return jnp.array([model.params["a"] ** 2 - 1, model.params["a"]])

    data = jc.Observations.from_curve(wells, [0, -0.2], [0.7, 1])
    found = jc.fit(LINE, data, {"a": (None, None)}, starts=1)
    with pytest.warns(UserWarning, match="better optimum than the fit's: at a = -"):
        found.profile("a")


@pytest.mark.parametrize("records", [False, True])
def test_a_combination_is_fixed_though_its_parts_are_not(records):
    model = jc.Model([jc.Jump(0, 0, "a*b", 1)], {"a": 1.0, "b": 2.0})
    rate = jc.Observations.from_curve(lambda m: m.rates(), [2.5], 1.25**0.5)
    found = jc.fit(model, FIVE if records else rate, ["a", "b"], starts=1)
    assert found.unidentified == ["a", "b"]
    assert_allclose(found.estimate("a*b"), [2.5, 1.25**0.5], 3e-3)
    assert found.estimate("a").stderr == found.estimate("a + b").stderr == np.inf
    assert ((profile := found.profile("a")).low, profile.high) == (0, np.inf)


def test_many_conditions_are_one_batch():
    random = np.random.default_rng(0)
    forces, counts = random.uniform(0, 2, 30), random.integers(1, 9, 30)
    stays = [random.exponential(np.exp(F), n) for F, n in zip(forces, counts, strict=True)]
    data = [[jc.Record.from_dwells([0], [stay]) for stay in own] for own in stays]
    bond = jc.Model([jc.Jump(0, 1, "k*exp(-x*F)")], {"k": 2.0, "x": 0.5, "F": 1.0}, initial=0)
    found = jc.fit(bond, data, ["k", "x"], conditions=[{"F": F} for F in forces], starts=1)

    def cost(x):
        rates = x[0] * np.exp(-x[1] * forces)
        return rates @ list(map(sum, stays)) - counts @ np.log(rates)

    best = optimize.minimize(cost, [1, 1], method="Nelder-Mead", options={"xatol": 1e-8})
    assert_allclose([*found.params.values(), -found.log_likelihood], [*best.x, best.fun], 1e-5)
    assert found.checks[0].size == counts.sum() and found.p_value > 0.01


def test_the_covariance_of_a_count_at_two_times():
    """The count is the time spent in the upper state of a symmetric telegraph."""
    gate = jc.Model([jc.Jump(0, 1, 0.5), jc.Jump(1, 0, 0.5), jc.Dwell(1)])
    ts = np.array([2.0, 0.0, 0.5, 40.0])
    s, t = np.minimum.outer(ts, ts), np.maximum.outer(ts, ts)
    expected = (2 * s - 1 + np.exp(-s) + np.exp(-t) - np.exp(s - t)) / 4
    assert_allclose(jc.time_covariance(gate, ts), expected, 1e-10, 1e-13)


@pytest.mark.slow
def test_the_shell_fits_a_spectrum_and_a_signal(in_tmp_path, capsys):
    omegas = np.linspace(0, 8, 9)
    rows = np.stack([omegas, 0.75 * (1 - 6 / (16 + omegas**2)), 0.01 + 0 * omegas], 1)
    np.savetxt("noise.csv", rows, delimiter=",", header="w,S,error", comments="")
    command = "fit single_level noise.csv --curve spectrum --free k_in k_out --set k_in=0.5 k_out=2"
    assert main([*command.split(), "--out", "fit.json", "--plot", "--profile", "k_in"]) == 0
    found = jc.Fit.load("fit.json")
    assert_allclose(sorted(found.params.values()), [1, 3], 1e-6)
    assert_allclose(jc.predict(found.model, found.observations[0]), rows[:, 1], 1e-6)
    assert "Profile(95%)" in capsys.readouterr().out
    np.savetxt("trace.txt", np.repeat([0.0, 1.0] * 20, 5) + 0.1 * np.sin(np.arange(200)))
    command = "fit single_level trace.txt --record signal --dt 0.1 --mean empty=0 filled=1 --sd 0.1"
    assert main([*command.split(), "--free", "k_in,k_out", "--priors", "k_in=2:0.001"]) == 0
    assert "With priors on k_in" in capsys.readouterr().out


def test_a_stored_fit_of_format_3_opens_whole():
    found = jc.Fit.load(Path(__file__).parents[1] / "stored" / "fit-3.json")
    assert [r.kind for r in found.observations[0]] == ["signal", "waits", "samples", "snapshots"]
    assert found.observations[0][1].window == (0.1, np.inf) and "With priors on b" in repr(found)
    assert_allclose(jc.log_likelihood(found.model, found.observations[0]), found.log_likelihood)
    assert_allclose(found.estimate("2*a").stderr, 2 * found.stderr["a"])
