"""Distributions of large models, which come from the count-resolved equation."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jcount as jc

SIZE = 70
HERE = np.arange(SIZE)


def ring(*counts):
    """Every state has the same rates, so each kind of jump is a Poisson process."""
    jumps = [jc.Jump(HERE, (HERE + i) % SIZE, rate, w) for i, (rate, w) in enumerate(counts)]
    return jc.Model([*jumps, jc.Jump(HERE, (HERE - 1) % SIZE, 0.7)], {"k": 1.0}, initial=3)


def test_a_driven_count_keeps_its_tails():
    ts, n = np.array([4.0, 0.0, 1.0]), np.arange(-2, 40)
    found = jc.distribution(ring(("k*(1 + sin(t))", 1), (0.5, 1)), ts, n)
    law = stats.poisson((1.5 * ts + 1 - np.cos(ts))[:, None])
    assert law.pmf(n)[2, -1] < 1e-30
    assert_allclose(found.p, law.pmf(n), 1e-7)
    assert (abs(found.p - law.pmf(n)) <= found.error).all()
    assert_allclose(found.missing, law.sf(n[-1])[:, 0], atol=1e-13)


@pytest.mark.slow
def test_a_count_that_runs_both_ways_in_steps_of_two():
    found = jc.distribution(ring((0.0, 0), (3.0, 2), (1.0, -2)), 2.0)
    assert_allclose(found.p, stats.skellam(6, 2).pmf(found.n / 2), 1e-7, 1e-12)
    assert found.missing < 1e-11 and not found.p[found.n % 2 == 1].any()


@pytest.mark.slow
def test_a_rare_burst_lies_far_beyond_the_variance():
    """The first range is too short, and must grow."""
    jumps = [jc.Jump(0, 1, 1e-7), jc.Jump(1, 1, 50.0, 1), jc.Jump(HERE[2:], 0, 1.0)]
    found = jc.distribution(jc.Model(jumps, initial=0), 2.0)
    burst = 1e-7 / 50 * stats.poisson(100).sf(found.n)
    assert_allclose(found.p[1:], burst[1:], 1e-6)
    assert found.n[-1] > 130


@pytest.mark.slow
def test_krylov_steps_keep_the_shares_of_several_closed_classes():
    jumps = [jc.Jump(0, 1, 2.0), jc.Jump(1, 0, 1.0), jc.Jump(0, 2, 1.0), jc.Jump(1, 3, 3.0, 1)]
    found = jc.first_passage_moments(jc.Model(jumps, initial=0), method="krylov")
    assert_allclose(found.probability, 0.6, 1e-9)


def test_a_start_is_differentiated_only_if_it_reads_a_parameter():
    """The lamp is lit with the probability q, so P(0) = 1 − q + q exp(−2k) after its period."""
    jumps = [jc.Jump(0, 0, "k*(1 + sin(pi*t))", 1), *(jc.Jump(i, i + 1, 1.0) for i in range(1, 20))]

    def none(x, initial):
        model = jc.Model(jumps, {"k": x[0], "q": x[1]}, initial)
        return jc.distribution(model, 2.0, n=range(2)).p[0]

    x, dark = np.array([0.5, 0.3]), np.exp(-1)
    assert_allclose(jax.grad(none)(x, {0: "q", 1: "1 - q"}), [-0.6 * dark, dark - 1], 1e-6)
    assert_allclose(jax.grad(none)(x, 0), [-2 * dark, 0], 1e-6)
    # A slope in each of the 21 probabilities would take a backward pass.
    assert "VJP" not in str(jax.make_jaxpr(jax.grad(none), static_argnums=1)(x, 0))
