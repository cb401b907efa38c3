"""Rates, large deviations, spectra and slow driving."""

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jcount as jc

PUMP = jc.examples.pump()
LEVEL = jc.examples.single_level(1.0, 3.0)


def monodromy(jumps, period, s):
    return np.column_stack(
        [oracle.integrate(lambda t: oracle.tilted(jumps, 2, s, t), e, 0, period) for e in np.eye(2)]
    )


def floquet(s, R=0.5, omega=4.0):
    period = 2 * np.pi / omega
    return (
        np.log(np.linalg.eigvals(monodromy(oracle.pump(R, omega), period, s)).real.max()) / period
    )


def test_the_examples_have_their_known_rates():
    enzyme = jc.long_time(jc.examples.michaelis_menten(2.0, 10.0, 5.0, 2.0))
    assert_allclose([enzyme.current, enzyme.fano], [40 / 27, 1 - 2 * 40 / 27**2], 1e-13)
    emitter = jc.long_time(jc.examples.blinking_emitter())
    assert_allclose([emitter.current, emitter.noise], [3.8, 3.8 + 2 * 0.21 * 16], 1e-13)
    assert_allclose(emitter.probabilities, [0.7, 0.3], 1e-13)


def test_relaxation_far_slower_than_the_drive():
    jumps = [jc.Jump(0, 1, "1e-9*(1 + sin(t))"), jc.Jump(1, 0, 3e-9, 1)]
    found = jc.long_time(jc.Model(jumps, period=2 * np.pi))
    assert_allclose([found.current, found.fano], [0.75e-9, 0.625], 1e-7)


@pytest.mark.slow
def test_slow_driving_approaches_the_adiabatic_parts():
    slow = jc.adiabatic(PUMP, 3)
    assert_allclose(slow.geometric[1], 2 * np.pi * 0.25 / 15.5**1.5, 1e-10)
    errors = []
    for omega in (0.1, 0.01):
        cycle = 2 * np.pi / omega * jc.long_time(PUMP.with_params(omega=omega), 3).cumulant_rates
        errors.append(abs(cycle - slow.dynamic * 4 / omega - slow.geometric))
    assert errors[1].max() < 0.11 * errors[0].max() and errors[1][3] < 1e-3 * abs(slow.geometric[3])
    assert errors[1][1] < 1e-4 * slow.geometric[1]


@pytest.mark.slow
def test_scgf_and_rate_function_of_a_level():
    def theta(s):
        return -2 + np.sqrt(1 + 3 * np.exp(s))

    s = np.array([-30, -1, 0, 1e-9, 2.0])
    assert_allclose(jc.scgf(LEVEL, s), 3 * np.expm1(s) / (theta(s) + 4), 1e-10)
    currents = np.array([1e-3, 0.3, 0.75, 5.0, 200.0])
    expected = [
        -minimize_scalar(lambda s, j=j: theta(s) - s * j, (-1, 1), tol=1e-12).fun for j in currents
    ]
    assert_allclose(jc.rate_function(LEVEL, currents), expected, 1e-9, 1e-14)
    assert_allclose(
        jc.rate_function(LEVEL, [0.0, -1e-3, -5.0, 0.75, 0.75]),
        [1, np.inf, np.inf, 0, 0],
        atol=1e-9,
    )
    curvature = jax.hessian(lambda j: jc.rate_function(LEVEL, j))(0.75)
    assert_allclose(curvature, 1 / (0.75 * 0.625), 1e-8)


@pytest.mark.slow
def test_periodic_scgf_and_rate_function():
    assert_allclose(jc.scgf(PUMP, [-1.0, 0.5]), [floquet(-1.0), floquet(0.5)], 1e-7)
    current = oracle.slope(floquet, 0.5, 1e-3)
    assert_allclose(jc.rate_function(PUMP, current), 0.5 * current - floquet(0.5), 1e-6)


@pytest.mark.slow
def test_gallavotti_cohen_on_a_driven_ring():
    """The drive is even in time, so it is its own reverse."""
    i = np.arange(3)
    jumps = [
        jc.Jump(i, (i + 1) % 3, "2 + cos(2*t)", factor=[1, 2, 3]),
        jc.Jump((i + 1) % 3, i, 0.7),
    ]
    ring = jc.with_entropy(jc.Model(jumps, period=np.pi))
    s = np.array([0.0, 0.3, -0.2])
    found = jc.scgf(ring, [s, -1 - s])
    assert_allclose(found[0], found[1], atol=1e-7)
    assert found[0, 1] > 1


def test_integral_fluctuation_theorems_with_weights_that_change():
    jumps = [jc.Jump(0, 1, "exp(-0.8*t)"), jc.Jump(1, 0, 1.0), jc.Dwell(1, {"work": 0.8})]
    model = jc.with_entropy(jc.Model(jumps, initial=[0.5, 0.5]))
    entropy, work = (
        jc.generating_function(model, 3.0, s=-1, counter={name: 1}) for name in ("entropy", "work")
    )
    assert_allclose([entropy, work], [1, (1 + np.exp(-2.4)) / 2], 1e-7)


def test_entropy_needs_its_pairs():
    with pytest.raises(ValueError, match="2 jumps that go the other way"):
        jc.with_entropy(PUMP)
    with pytest.raises(ValueError, match="not the reverse"):
        jc.with_entropy(PUMP, [(0, 3)])
    assert jc.with_entropy(PUMP, [(0, 1), (2, 3)]).counters == ("entropy", "count")


def test_spectrum_of_a_level_and_of_a_dwell():
    omegas = np.array([0, 1e-12, 0.7, -4.0, 1e6])
    assert_allclose(jc.noise_spectrum(LEVEL, omegas), 0.75 * (1 - 6 / (16 + omegas**2)), 1e-12)
    telegraph = jc.Model([jc.Jump(0, 1, 1.0), jc.Jump(1, 0, 3.0), jc.Dwell(1, 5.0)])
    assert_allclose(jc.noise_spectrum(telegraph, omegas), 25 * 1.5 / (16 + omegas**2), 1e-9, 1e-20)


@pytest.mark.slow
def test_spectrum_under_a_drive():
    def variance(omega, t):
        waves = (lambda t: np.cos(omega * t), lambda t: np.sin(omega * t))
        modulated = [
            [(*j[:3], lambda t, w=j[3], f=f: w * f(t)) for j in oracle.pump(0.9)] for f in waves
        ]
        return sum(oracle.cumulants(jumps, [1, 0], t, 2)[2] for jumps in modulated)

    omegas = [0.0, 1.3, 4.0]
    expected = [
        (variance(omega, 8 + np.pi / 2) - variance(omega, 8)) / (np.pi / 2) for omega in omegas
    ]
    assert_allclose(jc.noise_spectrum(PUMP.with_params(R=0.9), omegas), expected, 1e-7)


@pytest.mark.slow
def test_gradients_and_sweeps_of_the_limits():
    def questions(model):
        return {
            "noise": jc.long_time(model).noise,
            "theta": jc.scgf(model, 0.4),
            "spectrum": jc.noise_spectrum(model, 2.0),
        }

    def expected(k):
        theta = (np.sqrt((k - 3) ** 2 + 12 * k * np.exp(0.4)) - k - 3) / 2
        current = 3 * k / (k + 3)
        return np.array(
            [
                current * (1 - 6 * k / (k + 3) ** 2),
                theta,
                current * (1 - 6 * k / ((k + 3) ** 2 + 4)),
            ]
        )

    grid = jc.sweep(
        lambda m: jax.jacfwd(lambda k: questions(m.with_params(k_in=k)))(m.params["k_in"]),
        LEVEL,
        {"k_in": [0.5, 2.0]},
    )
    found = grid[["noise", "theta", "spectrum"]].to_dataarray()
    assert_allclose(found, oracle.slope(expected, np.array([0.5, 2.0])), 1e-8)


def test_questions_with_no_answer():
    ramp, split = PUMP.replace(period=None), jc.Model([jc.Jump(0, [1, 2], 1.0, 1)], initial=0)
    for ask in (
        jc.long_time,
        lambda m: jc.scgf(m, 1.0),
        lambda m: jc.noise_spectrum(m, 1.0),
        lambda m: jc.waiting_times(m, 1.0),
    ):
        with pytest.raises(ValueError, match="Give it a `period`"):
            ask(ramp)
        with pytest.raises(ValueError, match="several closed classes"):
            ask(split)
    with pytest.raises(ValueError, match="never slow"):
        jc.adiabatic(jc.Model([jc.Jump(0, 0, jc.Pulse(0.2, 0.3, 2.0, period=1), 1)], period=1))
