"""Fits that start or end on a bound, in any units, and ridges that a parameter does not follow."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jcount as jc

pytestmark = pytest.mark.slow
LIGHT = jc.Model([jc.Jump(0, 0, "a", 1), jc.Jump(0, 0, "b", 2)], {"a": 1.0, "b": 1.0})
POSITIVE = dict.fromkeys("ab", (0, None))


def rates(a, b):
    values = {"current": a + 2 * b, "noise": a + 4 * b}
    return jc.Observations.from_rates(values, {k: abs(x) / 100 for k, x in values.items()})


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("start", [0.0, 1e-15])
def test_a_start_on_or_near_a_bound(unit, start):
    model = LIGHT.with_params(a=unit, b=start * unit)
    found = jc.fit(model, rates(2 * unit, 3 * unit), POSITIVE, starts=1)
    assert found.converged and not found.unidentified and not found.at_bound
    assert_allclose(list(found.params.values()), [2 * unit, 3 * unit], 1e-6)
    counts = np.random.default_rng(0).poisson([2, 3], (4000, 2)) @ [1, 2]
    found = jc.fit(model, jc.Record.from_bins(counts, 1 / unit), POSITIVE, starts=1)
    for name, rate in {"a": 2, "b": 3}.items():
        assert abs(found.params[name] - rate * unit) < 3 * found.stderr[name] < 2 * unit


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_an_optimum_on_a_bound(unit):
    found = jc.fit(LIGHT.with_params(a=unit, b=0.0), rates(2 * unit, -0.05 * unit), POSITIVE)
    assert found.converged and found.at_bound == ["b"] and found.params["b"] < 1e-4 * unit
    assert_allclose(found.params["a"], 1.85 * unit, 0.01)


def test_a_burst_frequency_is_fixed_where_the_burst_is_not():
    reactions = [
        jc.Reaction("-> G", "on*(1 - G)"),
        jc.Reaction("G ->", "off*G"),
        jc.Reaction("-> M", "k*G"),
        jc.Reaction("M ->", "M"),
    ]
    gene = jc.Model.from_reactions(reactions, {"G": 1, "M": 60}, {"on": 1.0, "off": 2.0, "k": 9.0})
    numbers = np.random.default_rng(3).negative_binomial(2, 0.45, 500)
    found = jc.fit(gene, jc.Record.from_snapshots(np.zeros(500), numbers, "M"), ["on", "off", "k"])

    def cost(r):
        return -stats.nbinom.logpmf(numbers, r, r / (r + numbers.mean())).sum()

    r = optimize.minimize_scalar(cost, bounds=(0.1, 20)).x
    error = (1e-6 / (cost(r + 1e-3) - 2 * cost(r) + cost(r - 1e-3))) ** 0.5
    assert found.unidentified == ["off", "k"] and abs(found.params["on"] - 2) < 3 * error
    assert_allclose(found.stderr["on"], error, 0.3)


def test_the_larger_part_of_a_sum_stays_unidentified():
    model = jc.Model([jc.Jump(0, 0, "a + b", 1)], {"a": 100.0, "b": 0.1})
    assert jc.fit(model, rates(100.0, 0.0), ["a", "b"], starts=1).unidentified == ["a", "b"]
