"""Derivatives at a rate of exactly 0, against one-sided differences."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jcount as jc

JUMPS = [
    jc.Jump(0, 1, 1.5),
    jc.Jump(1, 0, 2.0, 1),
    jc.Jump(0, 1, "k", -1),
    jc.Jump(0, 2, "k"),
    jc.Jump(2, 0, 0.7, 1),
]
MODEL = jc.Model(JUMPS, {"k": 1.0}, 0)


def likelihood(record):
    return lambda m: jc.log_likelihood(m, record)


ASKED = {
    "solve": lambda m: jc.solve(m, 2.0, 3).cumulants,
    "long_time": lambda m: jc.long_time(m, 3).cumulant_rates,
    "generating_function": lambda m: jc.generating_function(m, 2.0, s=-0.5),
    "scgf": lambda m: jc.scgf(m, 0.4),
    "rate_function": lambda m: jc.rate_function(m, 1.2),
    "distribution": lambda m: jc.distribution(m, 2.0, range(-1, 4)).p,
    "noise_spectrum": lambda m: jc.noise_spectrum(m, 1.0),
    "g2": lambda m: jc.g2(m, 0.5),
    "first_passage": lambda m: jc.first_passage(m, 1.0, 2).density,
    "first_passage_moments": lambda m: jc.first_passage_moments(m, 2).variance,
    "waiting_time_moments": lambda m: jc.waiting_time_moments(m).variance,
    "bins": likelihood(jc.Record.from_bins([2, 0, 1, 3], 1.5)),
    "samples": likelihood(jc.Record.from_samples([0, 1, 1, 0], 0.5)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ASKED)
def test_the_slope_at_zero_is_the_limit_of_slopes(name):
    def ask(k):
        return ASKED[name](MODEL.with_params(k=k))

    step = 1e-4
    difference = (4 * ask(step) - 3 * ask(0.0) - ask(2 * step)) / (2 * step)
    assert_allclose(jax.jacfwd(ask)(0.0), difference, 1e-4, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("forward", [3.0, 300.0])
def test_the_slope_of_binned_counts_in_a_backward_rate_of_zero(forward):
    motor = jc.Model([jc.Jump(0, 0, "f", 1), jc.Jump(0, 0, "b", -1)], {"f": forward, "b": 1.0})
    counts = np.array([2, 4, 3, 0, 5])
    record = jc.Record.from_bins(counts, 1.0)
    slope = jax.grad(lambda b: jc.log_likelihood(motor.with_params(b=b), record))(0.0)
    assert_allclose(slope, (forward / (counts + 1) - 1).sum(), 1e-9)
