"""Factorial cumulants and moments where they are far smaller than the cumulants."""

import pickle

import jax
import mpmath
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import jcount as jc

TS = [1e-2, 3.0, 0.0, 1e-4, 1e4]
LEVEL = jc.Model(
    [jc.Jump(0, 1, "k"), jc.Jump(1, 0, "seen/2", count=1), jc.Jump(1, 0, "(1 - seen)/2")],
    {"k": 1.0, "seen": 1.0},
    initial=0,
)


def exact(t, k=1.0, seen=1.0, moments=False):
    """From the eigenvalues of the tilted generator, in 120 digits."""

    def F(lam):
        mean = (k + mpmath.mpf(0.5)) / 2
        root = mpmath.sqrt(mean**2 + k * (lam - 1) * seen / 2)
        return mpmath.exp(-mean * t) * (mpmath.cosh(root * t) + mean * mpmath.sinh(root * t) / root)

    with mpmath.workdps(120):
        series = mpmath.taylor(F if moments else lambda z: mpmath.log(F(z)), 1, 6, chop=False)
        return np.array([float(c * mpmath.factorial(k)) for k, c in enumerate(series)])


def check(found, rtol, **params):
    for name, moments in (("factorial_cumulants", False), ("factorial_moments", True)):
        expected = [exact(t, moments=moments, **params) for t in TS]
        assert_allclose(np.asarray(getattr(found, name))[:, 1:], np.array(expected)[:, 1:], rtol)


def test_short_times_and_rare_events():
    for params in ({}, {"seen": 1e-9}, {"k": 1e-10}):
        check(jc.solve(LEVEL.with_params(**params), TS, 6), 1e-6, **params)


def test_nothing_is_compiled_until_they_are_read(compilations):
    found = jc.solve(LEVEL, [1e-9, 1.0], 2)
    assert "order 2" in repr(jax.block_until_ready(found)) and compilations() <= 1


@pytest.mark.slow
def test_results_that_left_a_transformation_or_a_process():
    ks = np.array([1.0, 2.0])
    batch = jax.jit(jax.vmap(lambda k: jc.solve(LEVEL.with_params(k=k), TS, 6)))(ks)
    assert_allclose(batch.factorial_cumulants[1, 3, 1:], exact(1e-4, 2.0)[1:], 1e-6)
    check(pickle.loads(pickle.dumps(jax.tree.map(lambda x: x[1], batch))), 1e-6, k=2.0)


@pytest.mark.slow
def test_in_a_sweep_and_its_gradient():
    def fourth(model):
        return jc.solve(model, 1e-4, 4).factorial_cumulants[4]

    def both(model):
        value, slope = jax.value_and_grad(fourth)(model)
        return {"value": value, "slope": slope.params["k"]}

    grid = jc.sweep(both, LEVEL, {"k": [1.0, 2.0]})
    assert_allclose(grid.value, [exact(1e-4, k)[4] for k in (1.0, 2.0)], 1e-6)
    slope = (exact(1e-4, 2.0001)[4] - exact(1e-4, 1.9999)[4]) / 2e-4
    assert_allclose(grid.slope[1], slope, 1e-5)


@pytest.mark.slow
def test_a_driven_source_behind_a_switch():
    """Given that it has lit at the time u, the count is Poisson with the mean Λ(t) − Λ(u)."""
    jumps = [jc.Jump(0, 1, 1.0), jc.Jump(1, 1, "k*(1 + cos(t)/2)", count=1)]
    model = jc.Model(jumps, {"k": 1.0}, initial=0, period=2 * np.pi)
    for k, t in ((1.0, 1e-4), (1e-9, 30.0)):

        def moment(order, k=k, t=t):
            def given(u):
                return mpmath.exp(-u) * (t - u + (mpmath.sin(t) - mpmath.sin(u)) / 2) ** order

            return mpmath.mpf(k * t) ** order * mpmath.quad(
                lambda u: given(u) / mpmath.mpf(t) ** order, mpmath.linspace(0, t, 8)
            )

        with mpmath.workdps(40):
            moments = [mpmath.mpf(1), *map(moment, range(1, 5))]
            cumulants = oracle.from_moments(moments)
        found = jc.solve(model.with_params(k=k), t, 4)
        assert_allclose(found.factorial_moments, np.array(moments, float), 1e-6)
        assert_allclose(found.factorial_cumulants, cumulants, 1e-5)


@pytest.mark.slow
def test_as_the_variables_of_a_sweep():
    grid = jc.sweep(lambda model: jc.solve(model, 1e-4, 3), LEVEL, {"k": [1.0, 2.0]})
    assert_allclose(grid.factorial_cumulants[1, 1:], exact(1e-4, 2.0)[1:4], 1e-6)
    assert_allclose(grid.factorial_moments[1], exact(1e-4, 2.0, moments=True)[:4], 1e-6)


def test_results_of_different_models_can_be_stacked():
    def stacked(t):
        models = [jc.Model([jc.Jump(0, 1, k), jc.Jump(1, 0, k, count=1)]) for k in (1.0, 2.0)]
        return jax.tree.map(lambda *x: np.stack(x), *(jc.solve(model, t) for model in models))

    kt = np.array([1.0, 2.0])
    known = -kt / 4 - np.expm1(-2 * kt) / 8
    np.testing.assert_allclose(stacked(1.0).factorial_cumulants[:, 2], known, 1e-9)
    with pytest.warns(UserWarning, match="different models were combined"):
        assert stacked(1e-9).factorial_cumulants.shape == (2, 3)


def test_small_factorial_moments_where_every_jump_is_counted():
    model = jc.Model([jc.Jump(0, 1, 1.0, 1), jc.Jump(1, 0, 2.0, 1)], initial=0)
    # To leading order the k-th is tᵏ times the product of the first k rates.
    found = jc.solve(model, 1e-4, 4).factorial_moments
    np.testing.assert_allclose(found, [1, 1e-4, 2e-8, 2e-12, 4e-16], 1e-3)
