"""Expressions against closed forms: their values, their edges, their pulses and their periods."""

import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jcount as jc


def light(rate, params=None, count=1, **arguments):
    """Poisson light, whose mean count is the integral of its rate."""
    return jc.Model([jc.Jump(0, 0, rate, count)], params, 0, **arguments)


FORMULAS = {
    "fermi(x)": lambda x: 1 / (1 + mp.exp(x)),
    "1 - 1/(exp(x) + 1)": lambda x: 1 / (1 + mp.exp(-x)),
    "exp(x)/(1 + exp(x))": lambda x: 1 / (1 + mp.exp(-x)),
    "1/(1 + exp(x) + exp(2*x))": lambda x: 1 / (1 + mp.exp(x) + mp.exp(2 * x)),
    "x/(1 - exp(-x))": lambda x: -x / mp.expm1(-x),
    "cosh(x)**-2 + x/sinh(x)": lambda x: mp.sech(x) ** 2 + x / mp.sinh(x),
    "log(2 + exp(x))": lambda x: mp.log(2 + mp.exp(x)),
    "(1 - tanh(x))*(tanh(x) + 1)": lambda x: mp.sech(x) ** 2,
    "erf(x) + log1p(x*x) + log10(x*x)": lambda x: mp.erf(x) + mp.log(1 + x * x) + mp.log10(x * x),
}


@pytest.mark.parametrize("text", FORMULAS)
def test_values_and_slopes_neither_overflow_nor_cancel(text):
    model, xs = light(text, {"x": 0.0}), np.array([-2e3, -705, -50, -1, 0.3, 21, 50, 705, 2e3])
    rate = jax.value_and_grad(lambda x: model.with_params(x=x).rates()[0])
    values, slopes = jax.jit(jax.vmap(rate))(xs)
    with mp.workdps(60):
        exact = np.array([list(mp.diffs(FORMULAS[text], x, 1)) for x in xs], float)
    assert_allclose(values, exact[:, 0], rtol=1e-12, atol=1e-300)
    assert (abs(slopes - exact[:, 1]) <= 1e-12 * abs(exact).sum(1) + 1e-300).all()


def test_a_parameter_may_have_the_name_of_a_newer_function():
    model = light("floor + floor(t)*fermi", {"floor": 0.5, "fermi": 2.0})
    assert_allclose(jc.solve(model, 3.5).mean, 0.5 * 3.5 + 2 * (1 + 2 + 1.5), rtol=1e-12)
