"""Correlations in two times, spectra of light and operators that are functions, against QuTiP."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jcount as jc

with warnings.catch_warnings(action="ignore"):
    qutip = pytest.importorskip("qutip")

TIGHT = {"rtol": 1e-11, "atol": 1e-13}
LOWER = qutip.destroy(2)
X, N = LOWER + LOWER.dag(), LOWER.dag() * LOWER
TAUS, AFTER = np.linspace(0, 2, 5), np.linspace(0, 1.5, 4)


def pulse(t):
    return 2 * np.exp(-((t - 0.7) ** 2) / 0.2)


def random_system(seed, n=3):
    random = np.random.default_rng(seed)
    H, *others = (
        qutip.Qobj(random.normal(size=(n, n)) + 1j * random.normal(size=(n, n))) for _ in range(5)
    )
    return H + H.dag(), [c / 2 for c in others[:2]], *others[2:]


@pytest.mark.parametrize("seed", [0, 1])
def test_steady_correlations_and_spectra_of_random_systems(seed):
    H, cs, a, b = random_system(seed)
    model, omegas = jc.QuantumModel(H, cs), np.linspace(-6, 6, 8)
    exact = qutip.correlation_2op_1t(H, None, TAUS, cs, a, b, options=TIGHT)
    assert_allclose(jc.correlation(model, TAUS, a, b), exact, 1e-7, 1e-8)
    exact = qutip.spectrum(H, omegas, cs, b.dag(), b)
    assert_allclose(jc.emission_spectrum(model, omegas, b), exact, 1e-7)


def test_two_times_after_a_pulse():
    H, start = [0.4 * N, [X, pulse]], qutip.Qobj([[0.7, 0.2j], [-0.2j, 0.3]])
    model = jc.QuantumModel(H, [jc.Collapse(LOWER, count=1)], initial=start)
    given = H, start, AFTER, TAUS, [LOWER]
    exact = qutip.correlation_2op_2t(*given, LOWER.dag(), LOWER, options=TIGHT)
    assert_allclose(jc.correlation(model, TAUS, LOWER.dag(), LOWER, AFTER), exact, 1e-7, 1e-8)
    pairs = qutip.correlation_3op_2t(*given, LOWER.dag(), N, LOWER, options=TIGHT).real
    n = qutip.mesolve(H, start, np.arange(8) / 2, [LOWER], e_ops=[N], options=TIGHT).expect[0]
    exact = pairs / n[:4, None] / n[np.arange(4)[:, None] + np.arange(5)]
    assert_allclose(jc.g2(model, TAUS, after=AFTER), exact, 1e-6, 1e-8)


def test_the_spectrum_and_correlation_have_the_gradients_of_their_closed_forms():
    H, jumps = [(N, "E")], [jc.Collapse(LOWER, "down"), jc.Collapse(LOWER.dag(), 0.5)]
    model = jc.QuantumModel(H, jumps, {"E": 3.0, "down": 1.0})

    def found(x):
        atom = model.with_params(E=x[0], down=x[1])
        later = jc.correlation(atom, 0.7, LOWER.dag(), LOWER)
        return jc.emission_spectrum(atom, 2.5, LOWER) + later.imag

    def exact(x):
        total = x[1] + 0.5
        later = jnp.exp((1j * x[0] - total / 2) * 0.7) * 0.5 / total
        return 0.5 / ((2.5 - x[0]) ** 2 + total**2 / 4) + later.imag

    x = np.array([3.0, 1.0])
    assert_allclose(jax.jit(jax.grad(found))(x), jax.grad(exact)(x), 1e-6)


def test_the_spectrum_of_almost_coherent_light_is_right_or_warns():
    atom, w = jc.QuantumModel([(X, "W/2")], [LOWER], {"W": 1e-3}), np.array([0.0, 1.0])
    assert_allclose(jc.emission_spectrum(atom, w, LOWER), 16e-12 / (1 + 4 * w**2) ** 2, 1e-5)
    with pytest.warns(UserWarning, match="small difference"):
        jc.emission_spectrum(atom.with_params(W=1e-6), w, LOWER)
    assert not jc.emission_spectrum(atom.with_params(W=1e-9), w, LOWER).any()


def test_operators_that_are_functions_or_pairs_or_complex_text():
    lower, x = LOWER.full(), X.full()

    def collapse(t, p):
        return jnp.cos(t) * lower + 0.3j * p["g"] * N.full()

    H = [lambda t, p: p["g"] * t * x, (lower, "exp(1j*g*t)"), (lower.T, "exp(-1j*g*t)")]
    jumps = [jc.Collapse(collapse, count=1), [LOWER.dag(), "0.5*exp(-t + 2j*t)"]]
    model = jc.QuantumModel(H, jumps, {"g": 0.8}, initial=1)
    c = qutip.QobjEvo([0.24j * N, [LOWER, lambda t: np.cos(t)]])
    wave = qutip.QobjEvo([LOWER, lambda t: np.exp(0.8j * t)])
    H = wave + wave.dag() + qutip.QobjEvo([X, lambda t: 0.8 * t])
    cs = [c, [LOWER.dag(), lambda t: 0.5 * np.exp(-t)]]
    nodes, weights = np.polynomial.legendre.leggauss(30)
    states = qutip.mesolve(H, qutip.basis(2, 1), [0, *(nodes + 1)], cs, options=TIGHT).states[1:]
    rates = [qutip.expect(c(t).dag() * c(t), rho) for t, rho in zip(nodes + 1, states, strict=True)]
    ours = jc.solve(model, 2.0, 2, counter=model.counters[0]).cumulants
    assert_allclose(ours[1], weights @ np.real(rates), 1e-7)
    plain = jc.solve(model, 2.0, 2, counter=model.counters[0], method="diffrax").cumulants
    assert_allclose(plain, ours, 1e-6)


def test_the_tilted_generator_is_the_superoperator():
    H, cs, *_ = random_system(2)
    model = jc.QuantumModel(H, [jc.Collapse(cs[0], count=1), jc.Collapse(cs[1])])
    exact = qutip.liouvillian(H, cs) + 1.5 * qutip.to_super(cs[0])
    assert_allclose(jc.tilted_generator(model, lam=2.5), exact.full(), atol=1e-12)


def test_spin_blockade():
    one, sx, sz = np.eye(2), X.full() / 2, np.diag([0.5, -0.5])
    tilt = 0.15 * (np.sin(0.7) * sx + np.cos(0.7) * sz)
    H = np.zeros((7, 7), complex)
    H[:2, :2] = 0.5 * sz - tilt
    H[2:6, 2:6] = np.kron(0.5 * sz + tilt, one) + np.kron(one, 0.5 * sz - tilt)
    H[6, 3:5] = H[3:5, 6] = np.array([1, -1]) / np.sqrt(2)
    cs = [sum(qutip.projection(7, 2 + 2 * s + r, r) for r in (0, 1)) for s in (0, 1)]
    cs = [c / np.sqrt(2) for c in (*cs, qutip.projection(7, 0, 6), qutip.projection(7, 1, 6))]
    exact = qutip.steadystate(qutip.Qobj(H), cs)[6, 6].real
    assert_allclose(jc.long_time(jc.examples.spin_blockade(), 1).current, exact, 1e-8)


def test_what_cannot_be_computed_is_refused():
    atom = jc.examples.resonance_fluorescence()
    with pytest.raises(ValueError, match="`b`.*3"):
        jc.correlation(atom, 1.0, X, np.eye(3))
    with pytest.raises(ValueError, match="no steady state"):
        jc.emission_spectrum(jc.examples.photon_source(), 1.0, LOWER)
    with pytest.raises(ValueError, match="[Qq]uantum"):
        jc.correlation(jc.examples.single_level(), 1.0, X, X)
