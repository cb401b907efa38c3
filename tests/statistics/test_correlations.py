"""g2, cross-spectra, and the moments of waiting and first-passage times."""

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import jcount as jc

RING = [(0, 1, 1.0), (1, 2, 2.0), (2, 0, 3.5), (1, 0, 0.4), (2, 2, 0.7)]
COUNTS = {"a": [1, 0, 0, -1, 0], "b": [0, 0, 1e6, 0, 2e6]}
WALK = jc.Model([jc.Jump(0, 0, "up", 1), jc.Jump(0, 0, "down", -1)], {"up": 3.0, "down": 1.0})
PULSED = jc.Model(  # a Poisson process
    [jc.Jump(0, 0, jc.Pulse(0.2, 0.3, "k", base=0.5, period=1), 1)], {"k": 4.0}, 0, period=1
)


def ring(drive=None):
    jumps = [
        jc.Jump(*ends, drive if drive and not i else rate, {k: w[i] for k, w in COUNTS.items()})
        for i, (*ends, rate) in enumerate(RING)
    ]
    return jc.Model(jumps, period=drive and 1.3)


def jump_matrix(weights):
    matrix = np.zeros((3, 3))
    for (source, target, rate), w in zip(RING, weights, strict=True):
        matrix[target, source] += rate * w
    return matrix


L = jump_matrix([1] * 5) - np.diag(jump_matrix([1] * 5).sum(0))
P = oracle.stationary([(*jump, 0) for jump in RING], 3)


def cross_spectrum(omega):
    """The Fourier transform of the correlation of the currents."""
    w, away = np.array(list(COUNTS.values())), np.eye(3) - np.outer(P, np.ones(3))
    inverse = np.linalg.inv(-1j * omega * np.eye(3) - L + np.outer(P, np.ones(3))) @ away
    after = np.array(
        [[(jump_matrix(a) @ inverse @ jump_matrix(b) @ P).sum() for b in w] for a in w]
    )
    return after + after.conj().T + [[(jump_matrix(a * b) @ P).sum() for b in w] for a in w]


def pulsed_total(t):
    return 0.5 * t + 3.5 * (0.3 * np.floor(t) + np.clip(t % 1 - 0.2, 0, 0.3))


@pytest.mark.parametrize(
    "drive", [None, pytest.param("1 + 1e-12*cos(2*pi*t/1.3)", marks=pytest.mark.slow)]
)
def test_cross_spectra(drive):
    omegas = [0.0, 0.8, -3.0]
    found = jc.noise_spectrum(ring(drive), omegas, counters=["a", "b"])
    assert_allclose(found, [cross_spectrum(omega) for omega in omegas], 1e-6 if drive else 1e-12)


def test_fast_counted_jumps_cancel_in_a_spectrum_under_jit():
    def model(count):
        fast = [jc.Jump(0, 1, "K", count), jc.Jump(1, 0, "0.7*K", -count)]
        return jc.Model([*fast, jc.Jump(1, 2, 1.0, 1 - count), jc.Jump(2, 0, 0.3)], {"K": 1e14})

    a, b = 1 / 1.7, 0.3
    found = jax.jit(lambda m: jc.noise_spectrum(m, 0.0))(model(1))
    assert_allclose(found, a * b * (a**2 + b**2) / (a + b) ** 3, 1e-9)


@pytest.mark.slow
def test_under_a_drive_they_fail():
    fast = [jc.Jump(0, 1, 1e10, 1), jc.Jump(1, 0, 7e9, -1)]
    model = jc.Model([*fast, jc.Jump(1, 2, "2 + cos(t)"), jc.Jump(2, 0, 0.3)], period=2 * np.pi)
    with pytest.raises(jc.SolveError, match="back and forth"):
        jc.noise_spectrum(model, 0.5)


def test_g2_of_two_counters():
    a, b = (jump_matrix(np.array(w) != 0) for w in COUNTS.values())
    expected = [
        (second @ linalg.expm(L * tau) @ first @ P).sum() / (a @ P).sum() / (b @ P).sum()
        for first, second, tau in ((a, b, 0.5), (b, a, 0.3), (a, b, 0))
    ]
    assert_allclose(jc.g2(ring(), [0.5, -0.3, 0.0], ("a", "b")), expected, 1e-10)
    with pytest.raises(ValueError, match="Choose with counter"):
        jc.g2(ring(), 1.0)


@pytest.mark.slow
def test_g2_sees_the_quick_decay_after_a_pulse():
    """The rate is a rectangle folded with an exponential, as is each jump of a Poisson source."""
    pulse = jc.Pulse(0.0, 1e-4, 1e-3, period=1)
    model = jc.Model([jc.Jump(0, 1, pulse), jc.Jump(1, 0, 1e3, 1)], period=1)
    # A period later the jumps are independent: g2 = ∫ rate² for a rate of unit area.
    expected = 2 * (0.1 + np.expm1(-0.1)) / 0.1**2 * 1e3 / 2
    assert_allclose(jc.g2(model, [1.0, 0.0, -2.0]), [expected, 0, expected], 1e-6)


def test_the_moments_of_a_walk():
    found = jc.first_passage_moments(WALK, 5)
    assert_allclose([found.probability, found.mean, found.variance], [1, 2.5, 5 * 4 / 2**3], 1e-11)
    against = jc.first_passage_moments(WALK.with_params(up=0.5), 5)
    assert_allclose([against.probability, against.mean], [0.5**5, np.inf], 1e-9)
    level = jc.first_passage_moments(WALK.with_params(up=1.0), 5)
    assert "not certain" in repr(against) and "infinite mean" in repr(level)


def test_a_wait_over_many_decades_and_one_that_may_never_end():
    model = jc.Model([jc.Jump(0, 1, "k"), jc.Jump(1, 0, 1e9), jc.Jump(1, 0, 1.0, 1)], {"k": 1e-12})
    found = jc.waiting_time_moments(model)
    assert_allclose([found.mean, found.variance], np.array([1, 1e21 + 1e12]) * (1e21 + 1e12), 1e-12)
    bleaching = jc.Model([jc.Jump(0, 0, 3.0, 1), jc.Jump(0, 1, 1.0)], initial=0)
    found = jc.waiting_time_moments(bleaching, after=0.5)
    assert_allclose([found.probability, found.mean, found.variance], [0.75, np.inf, np.inf])


def periodic_moments(t):
    """Of the first jump of `PULSED` after t. Its survival shrinks by q in each period."""
    q, points = np.exp(-pulsed_total(1.0)), [(0.2 - t) % 1, (0.5 - t) % 1]

    def weighted(u, k):
        return u**k * np.exp(pulsed_total(t) - pulsed_total(t + u))

    a, b = (integrate.quad(weighted, 0, 1, (k,), points=points)[0] for k in (0, 1))
    return np.array([a / (1 - q), 2 * (b + a * q / (1 - q)) / (1 - q)])


@pytest.mark.slow
def test_moments_under_a_drive():
    first, second = periodic_moments(0.0)
    found = jc.first_passage_moments(PULSED)
    assert_allclose([found.mean, found.variance], [first, second - first**2], 1e-8)
    parts = [(0, 0.2, 0.5), (0.2, 0.5, 4), (0.5, 1, 0.5)]
    total = sum(rate * integrate.quad_vec(periodic_moments, a, b)[0] for a, b, rate in parts)
    first, second = total / pulsed_total(1.0)
    found = jc.waiting_time_moments(PULSED)
    assert_allclose([found.mean, found.variance], [first, second - first**2], 1e-7)


@pytest.mark.slow
def test_gradients_in_a_sweep():
    """A level with the rates k and 2 has closed forms for all three."""

    def values(model):
        wait = jc.waiting_time_moments(model).variance
        return jax.numpy.stack([jc.g2(model, 1.0), jc.noise_spectrum(model, 1.0), wait])

    def exact(k):
        spectrum = 2 * k / (k + 2) * (1 - 4 * k / ((k + 2) ** 2 + 1))
        return [-np.expm1(-k - 2), spectrum, 1 / k**2 + 1 / 4]

    level = jc.examples.single_level(1.0, 2.0)
    grid = jc.sweep(lambda m: jax.jacrev(values)(m).params["k_in"], level, {"k_in": [1.0, 3.0]})
    assert_allclose(grid.value, [oracle.slope(exact, k) for k in (1.0, 3.0)], 1e-7)


@pytest.mark.slow
def test_a_quantised_emitter_has_no_noise_at_frequency_zero():
    """The spectrum of Albert, Flindt and Büttiker."""
    jumps = [jc.Jump(0, 1, "G*(t%1 < 0.5)", -1), jc.Jump(1, 0, "G*(t%1 >= 0.5)", 1)]
    emitter, w = jc.Model(jumps, {"G": 1.0}, period=1), np.array([0, 1, 2 * np.pi, 30])
    for G in 1.0, 1e2, 1e8, 1e9:
        found = jc.noise_spectrum(emitter.with_params(G=G), w)
        assert_allclose(found, 2 * np.tanh(G / 4) * w**2 / (G**2 + w**2), 1e-6, 1e-12)
