"""Sines and cosines that share a frequency."""

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import jcount as jc
from jcount._engine.equation.waves import with_shared_waves

PHASES = np.random.default_rng(0).uniform(-7, 7, 5)


def ring(*rates):
    i = np.arange(5)
    jumps = [jc.Jump(i, (i + 1) % 5, rate, 1) for rate in rates]
    return jc.Model(jumps, {"w": 1.7, "a": 0.4, "p": PHASES}, 0)


@pytest.mark.parametrize(
    "rates",
    [
        ["1 + cos(w*t + p)"],
        ["1 - sin(p - w*t)"],
        ["1 + cos(2*pi*(w*t - p/5))", "sin(w*(t - p)/3 + 1)**2"],
        ["1 + sin(w*t)", "1 + cos(w*t + a)", "2 + sin(w*t - 2*a)*cos(a)"],
        ["1 + cos((t + a + p + w*t)/(1 + a))"],
        ["1 + cos(p*t + a)", "1 + cos(p*t)"],
        ["exp(p)*(1 + cos(w*t))", "sqrt(a)*(1 + sin(w*t + p))"],
        ["1 + cos(0*t + p)", "1 + cos(t*0)"],
    ],
)
def test_angle_addition_keeps_values_slopes_and_signs(rates):
    model = ring(*rates)
    plain = model.scheme.network.rates
    shared = with_shared_waves(plain)
    # Among these times are the zeros of the first rate, and their neighbours.
    zeros = (np.pi - PHASES)[:, None] / 1.7 + np.linspace(-2e-8, 2e-8, 41)
    ts = np.append(zeros, np.linspace(0, 50, 100))

    def values(stack, model):
        return jax.vmap(lambda t: stack(t, model.scope))(ts)

    found, expected = (
        jax.jit(jax.jacfwd(lambda m, s=s: (values(s, m),) * 2, has_aux=True))(model)
        for s in (shared, plain)
    )
    assert_allclose(found[1], expected[1], 1e-12, 1e-12)
    assert found[1].min() >= 0
    for name in model.params:
        assert_allclose(found[0].params[name], expected[0].params[name], atol=1e-9)
    equations = jax.make_jaxpr(lambda: values(shared, model))().eqns
    timed = [
        e for e in equations if e.primitive.name == "sin" and e.outvars[0].aval.size >= len(ts)
    ]
    assert "p*t" in rates[0] or all(e.outvars[0].aval.size == len(ts) for e in timed)


@pytest.mark.parametrize("method", ["explicit", pytest.param("implicit", marks=pytest.mark.slow)])
def test_a_travelling_wave_that_touches_zero(method):
    model = ring("1 + cos(w*t + p)")
    jumps = [
        (i, (i + 1) % 5, lambda t, p=p: 1 + np.cos(1.7 * t + p), 1) for i, p in enumerate(PHASES)
    ]
    exact = oracle.cumulants(jumps, np.eye(5)[0], 6.0, 2)
    assert_allclose(jc.solve(model, 6.0, 2, method=method).cumulants, exact, 1e-7)
