"""Protocols, their work, densities and joint distributions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import expit
from scipy.stats import norm, poisson

import jcount as jc


def level(e, **params):
    jumps = [jc.Jump(0, 1, "fermi(e)", {"heat": "e"}), jc.Jump(1, 0, "fermi(-e)", {"heat": "-e"})]
    return jc.with_work(jc.Model(jumps, {"e": e, **params}), {0: 0, 1: "e"})


def free_energy(e):
    return -np.log1p(np.exp(-e))


STEPS = level(jc.Piecewise([1.0, "tau"], [0.0, "mid", 5.0]), tau=1.5, mid=2.0)
RAMP = level("a + b*t + where(t < 1, 0, c)", a=-1.0, b=1.5, c=0.7)
WORK = {"counter": "work"}


def atoms(tau=1.5, mid=2.0):
    """The four values of the work of `STEPS`, and their probabilities."""
    later = [expit(-mid) + (n - expit(-mid)) * np.exp(1 - tau) for n in (0, 1)]
    p = np.array([1 - later[0], later[0], 1 - later[1], later[1]]) / 2
    return np.array([0, 5 - mid, mid, 5]), p


@pytest.mark.parametrize(("model", "ends"), [(STEPS, (0, 5)), (RAMP, (-1, 4.2))])
def test_jarzynski_equality(model, ends):
    found = jc.generating_function(model, 3.0, s=-1.0, **WORK)
    assert_allclose(found, np.exp(free_energy(ends[0]) - free_energy(ends[1])), 1e-7)


def test_the_work_of_steps_and_its_gradient_in_their_heights_and_times():
    def exact(*x):
        w, p = atoms(*x)
        return np.array([p @ w, p @ w**2 - (p @ w) ** 2])

    def cumulants(x):
        return jc.solve(STEPS.with_params(tau=x[0], mid=x[1]), 3.0, 2, **WORK).cumulants

    x, h = np.array([1.5, 2.0]), 1e-5
    slopes = np.array([(exact(*(x + d)) - exact(*(x - d))) / (2 * h) for d in h * np.eye(2)])
    value, slope = jax.jit(jax.value_and_grad(lambda x: cumulants(x).sum()))(x)
    assert_allclose(value, exact(*x).sum(), 1e-7)
    assert_allclose(slope, slopes.sum(1), 1e-6)


def test_the_first_law():
    def e(t):
        return -1 + 1.5 * t + 0.7 * (t >= 1)

    p = expit(1.0)
    for span in (0, 1 - 1e-14), (1, 3):
        p = solve_ivp(lambda t, p: expit(-e(t)) - p, span, [p], rtol=1e-11, atol=1e-13).y[0, -1]
    total = jc.solve(RAMP, 3.0, 2, counter={"work": 1, "heat": 1})
    assert_allclose(total.mean, p * e(3) - expit(1.0) * e(0), 1e-7)


def test_the_work_against_sampling():
    samples = np.asarray(jc.simulate(RAMP, 3.0, 20_000, **WORK))
    _, mean, variance = jc.solve(RAMP, 3.0, 2, **WORK).cumulants
    assert abs(samples.mean() - mean) < 4 * np.sqrt(variance / samples.size)
    assert_allclose(samples.var(), variance, 0.04)


def test_the_density_of_the_work_of_steps():
    x, (w, p) = np.linspace(-2, 7, 31), atoms()
    found = jc.distribution(STEPS, 3.0, n=x, resolution=0.3, **WORK)
    assert_allclose(found.p, norm.pdf(x[:, None], w, 0.3) @ p, atol=1e-8)


def test_crooks_relation():
    """With noise of the width σ, it reads P(W)/P′(−W − σ²) = e^{W − ΔF + σ²/2}."""
    back = level(jc.Piecewise([1.0, "tau"], [5.0, "mid", 0.0]), tau=1.5, mid=2.0)
    x, width = np.linspace(-0.5, 5, 31), 0.3
    there = jc.distribution(STEPS, 3.0, n=x, resolution=width, **WORK).p
    again = jc.distribution(back, 3.0, n=-x - width**2, resolution=width, **WORK).p
    change = free_energy(5) - free_energy(0)
    assert_allclose(there, again * np.exp(x - change + width**2 / 2), atol=1e-6)


def test_the_joint_distribution_of_counts_that_share_a_stream():
    streams = {"x": {"a": 1}, "y": {"b": 1}, "z": {"a": 1, "b": 1}}
    rates = {"x": 0.4, "y": 0.7, "z": 0.5}
    model = jc.Model([jc.Jump(0, 0, k, count) for k, count in streams.items()], rates)
    a, b, shared = np.ix_(range(5), range(4), range(4))
    exact = poisson.pmf(a - shared, 0.8) * poisson.pmf(b - shared, 1.4) * poisson.pmf(shared, 1.0)
    found = jc.distribution(model, 2.0, n=[range(5), range(4)], counters=["a", "b"])
    assert_allclose(found.p, exact.sum(-1), atol=1e-9)
    with pytest.raises(ValueError, match="5,000 × 5,000 = 25,000,000"):
        jc.distribution(model, 2.0, n=[range(5000)] * 2, counters=["a", "b"])


def test_the_work_of_a_periodic_protocol_in_the_long_run():
    def cycle(s):
        tilted = np.eye(2)
        for e, duration, step in (0.5, 0.3, 1.5), (2.0, 0.7, -1.5):
            L = np.outer([expit(e), expit(-e)], [1, 1]) - np.eye(2)
            tilted = np.diag([1, np.exp(s * step)]) @ expm(L * duration) @ tilted
        return np.log(np.linalg.eigvals(tilted).real.max())

    model, h = level(jc.Piecewise([0.3], [0.5, 2.0], period=1.0)), 1e-3
    exact = (cycle(h) - cycle(-h)) / (2 * h), (cycle(h) + cycle(-h)) / h**2
    assert_allclose(jc.long_time(model, 2, **WORK).cumulant_rates[1:], exact, 1e-6)


def test_what_has_no_work_is_refused():
    model = jc.examples.single_level()
    with pytest.raises(ValueError, match="7"):
        jc.with_work(model, {7: 1.0})
    with pytest.raises(ValueError, match="two measurements"):
        jc.with_work(jc.examples.resonance_fluorescence(), {0: 1.0})
    with pytest.raises(ValueError, match="diffrax"):
        jc.solve(STEPS, 3.0, method="diffrax", **WORK)
