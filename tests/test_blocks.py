"""Programs that only many points, or many parameters, are given."""

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jcount as jc

SIZE, POINTS, T = 120, np.linspace(0.2, 2, 9), 1.5
START = np.eye(SIZE)[0]


def jumps(k):
    """A ring with shortcuts, some counted in either direction, and a counted jump to itself."""
    random = np.random.default_rng(0)
    ring = [(i, (i + 1) % SIZE, k, int(i % 7 == 0)) for i in range(SIZE)]
    back = [(i, i // 2, random.uniform(0.1, 2), -2 * (i % 3 == 1)) for i in range(1, SIZE)]
    return [*ring, *back, (1, 1, 0.7, 1)]


MODEL = jc.Model([jc.Jump(*jump) for jump in jumps("k")], {"k": 1.0}, 0)


def test_cumulants_of_a_block():
    found = jc.sweep(jc.solve, MODEL, {"k": POINTS}, ts=T, order=3, method="explicit")
    for i in (0, -1):
        expected = oracle.cumulants(jumps(POINTS[i]), START, T, 3)
        assert_allclose(found.cumulants[i], expected, 1e-7, 1e-9)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_tilted_block_and_its_slopes():
    def value(k):
        return jc.generating_function(MODEL.with_params(k=k), T, s=0.4, method="explicit")

    def exact(k):
        return (expm(T * oracle.tilted(jumps(k), SIZE, 0.4, 0.0)) @ START).sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(POINTS)
    assert_allclose(values, [exact(k) for k in POINTS], 1e-7)
    assert_allclose(slopes, [oracle.slope(exact, k, 1e-2) for k in POINTS], 1e-5)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_gradient_in_many_parameters_is_the_same_alone_and_under_jit():
    """The first is a whole Jacobian, and the second a backward pass."""
    zero, a = np.zeros(20, int), np.linspace(0.01, 0.2, 20)
    model = jc.Model([jc.Jump(zero, zero, "a*(2 + sin(t))", 1), jc.Jump(0, 1, 0.0)], {"a": a}, 0)
    gradient = jax.grad(lambda a: jc.solve(model.with_params(a=a), T).mean)
    for found in (gradient(a), jax.jit(gradient)(a)):
        assert_allclose(found, 2 * T + 1 - np.cos(T), 1e-7)
