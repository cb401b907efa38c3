"""Superpositions that emit nothing, and what rounding does to them."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jcount as jc

pytestmark = pytest.mark.slow
ONE, LOWER = np.eye(3), np.eye(2, k=1)
ATOMS = [np.kron(LOWER, np.eye(2)), np.kron(np.eye(2), LOWER)]


def coupling(i, j):
    return (np.outer(ONE[i], ONE[j]) + np.outer(ONE[j], ONE[i])) / 2


def three_levels(**params):
    terms = [(coupling(0, 2), "a"), (coupling(1, 2), "b"), (coupling(2, 2), "D")]
    jumps = [jc.Collapse(np.outer(ONE[i], ONE[2]), 1.0, 1) for i in (0, 1)]
    given = {"a": 1.0, "b": 1.7, "D": 0.4, "delta": 0.0} | params
    return jc.QuantumModel([*terms, (coupling(1, 1), "delta")], jumps, given)


def pair(names):
    drives = [((x + x.T) / 2, name) for x, name in zip(ATOMS, names, strict=True)]
    return jc.QuantumModel(drives, [jc.Collapse(sum(ATOMS), "G", 1)], {"a": 2, "b": 2, "G": 1}, 0)


def no_jump(t):
    """On the symmetric states of the `pair`."""
    J = np.sqrt(2) * np.eye(3, k=1)
    return expm((-1j * (J + J.T) - J.T @ J / 2) * t), J


def test_a_dark_steady_state_emits_exactly_nothing():
    for b, D in np.random.default_rng(0).uniform(0.3, 3, (8, 2)):
        model = three_levels(b=b, D=D)
        assert not jc.long_time(model, 3).cumulant_rates.any()
        with pytest.raises(ValueError, match="no jumps"):
            jc.g2(model, 1.0)
    assert_allclose(jc.solve(model, 100.0, 3).cumulants, 0, atol=1e-11)
    with pytest.raises(ValueError, match="No counted jump"):
        jc.waiting_times(model, 1.0)
    grid = jc.sweep(jc.g2, model, {"delta": [0.0, 1e-8, 1e-6]}, taus=1.0)
    assert grid.ok.values.tolist() == [False, True, True]
    assert_allclose(grid.value[1] * 1e-16, grid.value[2] * 1e-12, 1e-5)


def test_a_dark_steady_state_of_a_collective_decay():
    drive = sum(x + x.T for x in ATOMS)
    detuning = ATOMS[0].T @ ATOMS[0] - ATOMS[1].T @ ATOMS[1]
    dimer = jc.QuantumModel(0.7 * drive + 0.3 * detuning, [jc.Collapse(sum(ATOMS), count=1)])
    assert_allclose(jc.long_time(dimer, 3).cumulant_rates, 0, atol=1e-13)
    assert_allclose(jc.solve(dimer, 100.0, 3).cumulants, 0, atol=1e-11)
    with pytest.raises(ValueError, match="no jumps"):
        jc.g2(dimer, 1.0)


def test_a_symmetry_holds_for_every_statistic():
    model, (U, J) = pair("aa"), no_jump(50.0)
    survival = np.linalg.norm(U[:, 0]) ** 2
    assert_allclose(jc.first_passage(model, 50.0).survival, survival, 1e-6)
    assert_allclose(jc.generating_function(model, 50.0, 0.0), survival, 1e-6)
    record = jc.Record.from_events([1.0], stop=51.0)
    right = 2 * np.log(np.linalg.norm(U @ J @ no_jump(1.0)[0][:, 0]))
    assert_allclose(jc.log_likelihood(model, record), right, 1e-9)
    grid = jc.sweep(jc.log_likelihood, model, {"G": [1.0]}, observations=record)
    assert_allclose(grid.value, right, 1e-9)


def test_a_symmetry_of_equal_values_warns_only_where_rounding_shows():
    model = pair("ab")
    assert_allclose(jc.first_passage(model, 5.0).survival, np.linalg.norm(no_jump(5)[0][:, 0]) ** 2)
    with pytest.warns(UserWarning, match="dark states.*about 0 digits"):
        jc.first_passage(model, 50.0)
    with pytest.warns(UserWarning, match="dark state"):
        jc.log_likelihood(model, jc.Record.from_events([1.0], stop=60.0))


def test_a_leak_out_of_a_dark_state_is_not_counted():
    model = three_levels(a=100.0, b=100.0, D=1e5).replace(initial=0)
    with pytest.raises(jc.SolveError, match="rounding"):
        jc.solve(model, 1e8, 3)
    assert_allclose(jc.solve(model.with_params(D=10.0), 1e4, 3).cumulants[1:], [1, 2, 6], 1e-6)


def test_a_homodyne_variance_has_its_slope_at_a_rate_of_zero():
    def variance(rate):
        jumps = [jc.Collapse(LOWER), jc.Homodyne(LOWER, rate="k", phase=0.3, count=1)]
        model = jc.QuantumModel(LOWER + LOWER.T, jumps, {"k": 1.0})
        return jc.long_time(model.with_params(k=rate)).noise

    assert_allclose(jax.grad(variance)(0.0), (variance(1e-7) - 1) / 1e-7, 1e-5)
