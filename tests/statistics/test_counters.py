import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import jcount as jc

DOT = jc.Model(
    [
        jc.Jump("empty", "filled", 1.3, {"in": 1, "heat": "0.5*t"}),
        jc.Jump("filled", "empty", 0.7, {"out": 1, "heat": -0.2}),
        jc.Dwell("filled", {"time": 1e-9}),
    ],
    initial="empty",
)


@pytest.mark.slow
def test_a_combination_has_the_variance_wCw():
    joint = jc.joint_cumulants(DOT, [1.0, 4.0])
    assert joint.counters == ("in", "heat", "out", "time")
    for w in np.random.default_rng(0).normal(size=(4, 4)) * [1, 1, 1, 1e9]:
        mixed = jc.solve(DOT, [1.0, 4.0], counter=dict(zip(joint.counters, w, strict=True)))
        assert_allclose(mixed.variance, w @ joint.covariance @ w, 1e-7)
        assert_allclose(mixed.mean, joint.mean @ w, 1e-7)
    heat = oracle.cumulants([(0, 1, 1.3, lambda t: 0.5 * t), (1, 0, 0.7, -0.2)], [1, 0], 4, 2)
    assert_allclose([joint.mean[1, 1], joint.covariance[1, 1, 1]], heat[1:], 1e-8)
    assert (
        joint.to_xarray().covariance.sel(t=4.0, counter="in", other="out")
        == joint.covariance[1, 0, 2]
    )


def test_joint_cumulants_of_compound_poisson_counts():
    kinds = [(2.0, 1, -3e6), (0.5, 2, 0), (1.0, 0, 5e5)]
    model = jc.Model([jc.Jump(0, 0, rate, {"a": a, "b": b}) for rate, a, b in kinds])
    found = jc.joint_cumulants(model, 3.0, 5, ["a", "b"]).cumulants
    rates = jc.long_time(model, 5, counters=["a", "b"]).cumulants
    for i, j in np.ndindex(6, 6):
        expected = sum(rate * a**i * b**j for rate, a, b in kinds) * (0 < i + j <= 5)
        assert_allclose([found[i, j] / 3, rates[i, j]], expected, 1e-9)


def test_time_in_a_state_of_a_telegraph():
    a, b, t = 1.3, 0.7, 4.0
    model = jc.Model([jc.Jump(0, 1, a), jc.Jump(1, 0, b), jc.Dwell(1)])
    variance = 2 * a * b / (a + b) ** 3 * (t + np.expm1(-(a + b) * t) / (a + b))
    assert_allclose(jc.solve(model, t).cumulants[1:], [a / (a + b) * t, variance], 1e-12)


def test_several_counters_need_a_choice():
    with pytest.raises(ValueError, match="Choose with counter="):
        jc.solve(DOT, 1.0)
    with pytest.raises(ValueError, match="past the limit"):
        jc.joint_cumulants(DOT, 1.0, 40)
