"""Distributions of counts and of times, and sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import jcount as jc

PUMP = jc.examples.pump()
WALK = jc.Model([jc.Jump(0, 0, "up", 1), jc.Jump(0, 0, "down", -1)], {"up": 3.0, "down": 1.0})


@pytest.mark.parametrize(("up", "down"), [(3.0, 0.0), (3.0, 1.0), (1e-3, 40.0), (1e5, 0.0)])
def test_poisson_and_skellam(up, down):
    found = jc.distribution(WALK.with_params(up=up, down=down), 2.0)
    law = stats.skellam(2 * up, 2 * down) if down else stats.poisson(2 * up)
    assert_allclose(found.p, law.pmf(found.n), 0, 1e-10)
    assert abs(found.missing - (1 - law.pmf(found.n).sum())) < 1e-9 and found.missing < 1e-9


def test_tails_keep_six_digits():
    n = np.arange(-34, 58)
    exact = np.exp(-8 + np.sqrt(48) + n / 2 * np.log(3)) * special.ive(n, np.sqrt(48))
    assert max(exact[0], exact[-1]) < 1e-30
    found = jc.distribution(WALK, 2.0, n)
    assert_allclose(found.p, exact, 1e-6)
    assert (abs(found.p - exact) <= found.error).all() and (found.error < 1e-6 * exact).all()
    assert_allclose(jc.distribution(WALK, 2.0, [55], tilt=2.2).p, exact[n == 55], 1e-6)


def test_a_narrow_range_reports_the_rest_and_is_not_aliased():
    found = jc.distribution(WALK.with_params(up=100.0, down=0.0), [1.0, 2.0], range(100))
    assert_allclose(found.missing, stats.poisson([100, 200]).sf(99), atol=1e-10)
    assert_allclose(found.p[1], stats.poisson(200).pmf(np.arange(100)), 1e-6)


@pytest.mark.slow
def test_a_fixed_range_under_grad_and_jit():
    def ask(model):
        return jc.distribution(model, 1.0, range(5), points=64)

    wide = jax.jit(ask)(WALK.with_params(up=1e4, down=0.0))
    assert not wide.ok and np.isnan(wide.p).all()
    slope = jax.jit(jax.grad(lambda up: ask(WALK.with_params(up=up, down=0.0)).p[3]))(2.0)
    assert_allclose(slope, stats.poisson(2).pmf(2) - stats.poisson(2).pmf(3), 1e-8)


def test_counts_that_are_not_integers():
    for entry in (
        jc.Jump(0, 0, 1.0, 0.5),
        jc.Dwell(0),
        jc.Jump(0, 0, 1.0, jc.Piecewise([0.5], [1, 0.5])),
    ):
        with pytest.raises(ValueError, match="needs integer counts"):
            jc.distribution(jc.Model([entry]), 1.0)


@pytest.mark.slow
def test_the_pump_against_sampling():
    counts = np.asarray(jc.simulate(PUMP, [5.0, 0.0, 1.0], 200_000, key=jax.random.key(1)))
    assert counts.shape == (200_000, 3) and not counts[:, 1].any()
    for t, column in ((5.0, counts[:, 0]), (1.0, counts[:, 2])):
        found = jc.distribution(PUMP, t)
        expected, seen = len(column) * np.asarray(found.p), (column[:, None] == found.n).sum(0)
        keep = expected > 10
        assert (
            stats.chi2(keep.sum()).sf(((seen - expected)[keep] ** 2 / expected[keep]).sum()) > 1e-3
        )
        exact = oracle.cumulants(oracle.pump(), [1, 0], t, 2)
        assert_allclose(
            [found.n @ found.p, found.n**2 @ found.p], [exact[1], exact[2] + exact[1] ** 2], 1e-8
        )


@pytest.mark.slow
def test_sampling_of_pulses_dwells_and_changing_weights():
    jumps = [
        jc.Jump(0, 1, jc.Pulse(1.0, 0.01, 200.0, base=0.2), {"a": "t"}),
        jc.Jump(1, 0, "exp(-(t - 2)**2)", {"a": -1}),
        jc.Dwell(1, {"b": "cos(3*t)"}),
    ]
    model = jc.Model(jumps)
    counts, joint = jc.simulate(model, 3.0, 100_000, key=2), jc.joint_cumulants(model, 3.0)
    samples = np.stack([counts["a"], counts["b"]])
    assert (abs(samples.mean(1) - joint.mean) < 4 * samples.std(1) / np.sqrt(100_000)).all()
    assert_allclose(np.cov(samples), joint.covariance, 0.03, 0.003)


def test_sampling_refuses_a_negative_rate():
    with pytest.raises(jc.SolveError, match="negative at t"):
        jc.simulate(PUMP.with_params(R=1.5), [5.0, 0.0, 1.0], 200_000, key=jax.random.key(1))
    with pytest.raises(ValueError, match="positive integer"):
        jc.simulate(PUMP, 1.0, 0)


def test_a_trajectory_has_exponential_dwells():
    path = jc.trajectory(jc.examples.single_level(2.0, 5.0), 3000.0, key=3)
    assert "jumps in a time of 3000" in repr(path) and "<td>filled</td>" in path._repr_html_()
    assert (path.states[1:] != path.states[:-1]).all()
    assert stats.kstest(5 * path.dwells[:-1][path.states[:-1] == "filled"], "expon").pvalue > 1e-3


@pytest.mark.parametrize("n", [3, -2])
@pytest.mark.slow
def test_first_passage_of_a_walk_by_the_hitting_time_theorem(n):
    ts = np.array([2.0, 0.1, 60.0])
    found = jc.first_passage(WALK.with_params(up=1.0, down=1.5), ts, n)
    assert_allclose(found.density, abs(n) / ts * stats.skellam(ts, 1.5 * ts).pmf(n), 1e-6)


@pytest.mark.slow
def test_first_passage_under_a_drive_and_its_gradient():
    ramp = jc.Model([jc.Jump(0, 0, "k*t", 1)], {"k": 2.0})
    ts = np.array([0.5, 7.0])
    found = jc.first_passage(ramp, ts, 3)
    assert_allclose(found.survival, stats.poisson(ts**2).cdf(2), 1e-6)
    assert_allclose(found.density, 2 * ts * stats.poisson(ts**2).pmf(2), 1e-6)
    slope = jax.grad(
        lambda k: jc.first_passage(WALK.with_params(up=k, down=0.0), 1.0, 1, depth=1).survival
    )
    assert_allclose(slope(2.0), -np.exp(-2), 1e-9)
    after = jc.waiting_times(ramp, ts, after=1.0)
    assert_allclose(after.survival, np.exp(1 - (1 + ts) ** 2), 1e-6)


def test_waiting_times_of_a_level():
    taus = jnp.array([0.0, 0.4, 30.0])
    found = jax.jit(lambda m: jc.waiting_times(m, taus))(jc.examples.single_level(1.0, 3.0))
    assert_allclose(found.density, 1.5 * (np.exp(-taus) - np.exp(-3 * taus)), 1e-10)


@pytest.mark.slow
def test_waiting_times_averaged_over_a_square_wave():
    model = jc.Model([jc.Jump(0, 0, jc.Pulse(0.2, 0.3, 4.0, base=0.5, period=1), 1)], period=1)

    def total(t):
        return 0.5 * t + 3.5 * (0.3 * np.floor(t) + np.clip(t % 1 - 0.2, 0, 0.3))

    def survival(tau):
        def weighted(t):
            return (4 if 0.2 <= t < 0.5 else 0.5) * np.exp(total(t) - total(t + tau))

        return integrate.quad(weighted, 0, 1, points=[0.2, 0.5, (0.2 - tau) % 1, (0.5 - tau) % 1])[
            0
        ] / total(1)

    found = jc.waiting_times(model, [0.13, 1.45])
    assert_allclose(found.survival, [survival(0.13), survival(1.45)], 1e-8)
    assert_allclose(found.density, [-oracle.slope(survival, tau) for tau in (0.13, 1.45)], 1e-7)
