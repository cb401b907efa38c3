"""A cut is judged on the result that was asked for: it is right, or it warns."""

import re
import warnings

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson

import jcount as jc
from jcount._model.quantum.ladders import layers


def births(limit, k=10.0, **more):
    """Its deaths are a Poisson process."""
    reactions = [jc.Reaction("-> X", "k"), jc.Reaction("X ->", "X", count=1)]
    return jc.Model.from_reactions(reactions, {"X": limit}, {"k": k}, **more)


def counted_births(limit):
    reactions = [jc.Reaction("-> X", 10.0, count=1), jc.Reaction("X ->", "X")]
    return jc.Model.from_reactions(reactions, {"X": limit})


def ladder(levels):
    return np.diag(np.sqrt(np.arange(1, levels)), 1)


def cavity(levels, drive=0.5):
    """Its light is coherent, at the rate 4 × drive²."""
    a = ladder(levels)
    return jc.QuantumModel(
        [(a + a.T, "E")], [jc.Collapse(a, count=1)], {"E": drive}, truncated=True
    )


def thermal(levels, n=0.02):
    a = ladder(levels)
    jumps = [jc.Collapse(a, 1 + n, 1), jc.Collapse(a.T, n)]
    return jc.QuantumModel(a.T @ a, jumps, truncated=True)


# A statistic, its true value, a model for each size, a size that is too small and one that serves.
CASES = {
    "order 4": (lambda m: jc.long_time(m, 4).cumulant_rates[4], 10, births, 32, 50),
    "births": (lambda m: jc.long_time(m, 4).cumulant_rates[4], 10, counted_births, 32, 50),
    "tilt": (lambda m: jc.scgf(m, 1.0), 10 * np.expm1(1), births, 40, 75),
    "rate function": (lambda m: jc.rate_function(m, 30.0), 30 * np.log(3) - 20, births, 40, 80),
    "field": (lambda m: jc.generating_function(m, 3.0, 3.0, log=True), 60, births, 40, 80),
    "tail": (lambda m: jc.distribution(m, 1.0, [60]).p, poisson.pmf(60, 10), births, 36, 64),
    "snapshot": (lambda m: jc.snapshot(m, 0.0, "X", 6).cumulants[6], 10, births, 34, 60),
    "cavity order 6": (lambda m: jc.long_time(m, 6).cumulant_rates[6], 1, cavity, 12, 24),
    "cavity g2": (lambda m: jc.g2(m, 0.0), 2, thermal, 5, 10),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_warning_comes_when_the_value_is_off_and_has_its_size(name):
    ask, right, model, few, enough = CASES[name]
    assert_allclose(ask(model(enough)), right, 1e-6)
    with pytest.warns(UserWarning, match="changes this result") as caught:
        error = abs(float(np.ravel(ask(model(few)))[0]) / right - 1)
    said = float(re.search(r"by about (\S+) of", str(caught[0].message))[1])
    assert error > 1e-6 and 0.1 < said / error < 10


@pytest.mark.slow
def test_the_comparison_reaches_a_sweep_and_a_program():
    with pytest.warns(UserWarning, match=r"X ≤ 32 changes this result.*At k = 10\.?\.\)"):
        grid = jc.sweep(jc.long_time, births(32), {"k": [1.0, 10.0]}, order=4)
    assert grid.ok.all()
    fourth = jax.jit(lambda k: jc.long_time(births(32).with_params(k=k), 4).cumulant_rates[4])
    assert_allclose(fourth(1.0), 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fourth(10.0).block_until_ready()
    assert "changes this result" in str(caught[0].message)


@pytest.mark.slow
def test_a_limit_that_a_parameter_makes_real_is_no_cut():
    reactions = [jc.Reaction("-> X", "N - X"), jc.Reaction("X ->", "X", count=1)]
    model = jc.Model.from_reactions(reactions, {"X": 4}, {"N": 4.0})
    assert_allclose(jc.scgf(model, 1.0), 4 * np.expm1(0.5))


@pytest.mark.slow
@pytest.mark.parametrize("loss", [0.0, 1e-9])
def test_parity_does_not_hide_the_cut(loss):
    a = ladder(10)
    jumps = [jc.Collapse(a @ a, count=1), jc.Collapse(a, loss)]
    cat = jc.QuantumModel(2j * (a.T @ a.T - a @ a), jumps, initial=0, truncated=True)
    with pytest.warns(UserWarning, match="top 2 levels"):
        jc.solve(cat, 2.0)


def test_layers_follow_the_ladders_of_a_tensor_product():
    from scipy.sparse import csr_array

    a, one, n = ladder(6), np.eye(2), np.arange(6)
    first, last = csr_array(np.kron(a @ a, one)), csr_array(np.kron(one, a))
    assert layers(np.array([10, 11]), [first]).tolist() == np.repeat((5 - n) // 2, 2).tolist()
    assert layers(np.array([5, 11]), [last]).tolist() == np.tile(5 - n, 2).tolist()
    assert layers(np.array([3]), [csr_array(a)]).tolist() == abs(n - 3).tolist()
