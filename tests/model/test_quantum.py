"""Lindblad models, against 100-digit references, dense superoperators and closed forms."""

import json
import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from quantum_oracle import (
    EXCITED,
    HALF_X,
    LOWER,
    Lindblad,
    atom,
    flow,
    gain,
    photon_times,
    random_model,
)
from scipy import sparse
from scipy.linalg import expm

import jcount as jc
from jcount._jax.tuning import compiler

CASES = json.loads((Path(__file__).parents[1] / "quantum.json").read_text())
ATOM, GROUND = jc.examples.resonance_fluorescence(), np.diag([1.0, 0])
PHOTONS = [jc.Collapse(LOWER, count=1)]
MODULATED = jc.QuantumModel(
    [(HALF_X, "Omega*(1 + a*cos(2*t))")], PHOTONS, {"Omega": 1.0, "a": 0.5}, 0, "pi"
)


def close(found, expected, rtol=1e-7, atol=0.0):
    np.testing.assert_allclose(found, expected, rtol, atol)


def modulated(Omega=1.0):
    return atom(lambda t: Omega * (1 + 0.5 * np.cos(2 * t)))


def ladder(levels):
    return sparse.diags_array(np.sqrt(np.arange(1.0, levels)), offsets=1)


def collective(split=False):
    """Two atoms with one decay and equal drives, whose singlet is dark, and their triplet."""
    ones = [np.kron(LOWER, np.eye(2)), np.kron(np.eye(2), LOWER)]
    both, spin = sum(ones), 2**0.5 * np.eye(3, k=1)
    H = [(x + x.T, name) for x, name in zip(ones, "ab", strict=True)] if split else both + both.T
    pair = jc.QuantumModel(H, [jc.Collapse(both, count=1)], {"a": 1.0, "b": 1.0}, 0)
    return pair, Lindblad(spin + spin.T, [(spin, 1)])


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[] if i in (0, 8) else pytest.mark.slow) for i, c in enumerate(CASES)],
    ids=lambda case: case["name"],
)
def test_reference_cases(case):
    given = dict(case["model"])
    jumps = [
        jc.Homodyne(x["operator"], x["rate"], x["phase"])
        if "phase" in x
        else jc.Collapse(x["operator"], x["rate"], x["count"])
        for x in given.pop("jumps")
    ]
    model = jc.QuantumModel(jumps=jumps, **given)
    if "d_cumulants" in case:
        slopes = jax.jacfwd(lambda a: jc.solve(model.with_params(a=a), case["ts"], 3).cumulants)
        return close(slopes(0.5)[0], case["d_cumulants"], 1e-5, 1e-7)
    if "ts" in case:
        found, known = jc.solve(model, case["ts"], case["order"]).cumulants, case["cumulants"]
    else:
        found, known = jc.long_time(model, case["order"]).cumulant_rates, case["cumulant_rates"]
    assert (abs(found - np.array(known)) <= 1e-6 * np.abs(known) + 1e-8 * found[..., 2:3]).all()


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
@pytest.mark.parametrize(
    ("Omega", "Delta"), [(1, 0.3), (0.25, 0), (0.5, 0), (1e4, 0), (1e-4, 0), (1e-8, 2), (1e-2, 1e4)]
)
def test_an_atom_in_any_regime_and_unit(Omega, Delta, unit):
    model = ATOM.with_params(Omega=Omega * unit, Delta=Delta * unit, gamma=unit)
    steady, width = jc.long_time(model), 4 * Delta**2 + 2 * Omega**2 + 1
    close(steady.current, unit * Omega**2 / width, 1e-12)
    close(steady.fano, 1 - 2 * Omega**2 * (3 - 4 * Delta**2) / width**2, 1e-12)
    early, late = jc.solve(model, np.array([100, 200]) / unit).cumulants * unit
    close(late - early, 100 * steady.cumulant_rates)


def test_the_density_matrix_at_times_and_in_the_limit():
    model, known = ATOM.with_params(Delta=0.3), atom(1.0, 0.3)
    found = jc.solve(model, [0.5, 2.0])
    cumulants, rho = known.evolve(GROUND, 2.0, 2)
    close(found.cumulants[1], cumulants, 1e-10)
    close(found.rho[1], rho, 1e-10)
    close(found.probabilities[1], rho.diagonal().real, 1e-10)
    close(jc.long_time(model).rho.ravel(), known.steady(), 1e-10)
    assert found.states == (0, 1) and found.to_xarray().probabilities.shape == (2, 2)


@pytest.mark.slow
def test_the_correlations_of_resonance_fluorescence():
    taus = [0.5, 1, 2, 5]
    close(jc.g2(ATOM, taus), [0.143908501, 0.430831239, 0.918383902, 1.015044124])
    close(
        jc.waiting_times(ATOM, taus).density, [0.047919239, 0.142389403, 0.284629927, 0.075136237]
    )
    close(jc.noise_spectrum(ATOM, [0, 0.5, 1, 2]), [1 / 9, 0.098039216, 0.133333333, 0.300546448])
    weak = ATOM.with_params(Omega=1e-4)
    close(jc.g2(weak, taus), np.expm1(-np.divide(taus, 2)) ** 2)


@pytest.mark.slow
def test_large_deviations_of_an_atom():
    fields = np.array([-3, -1e-9, 1, 20, 40])
    # At Ω = γ/2 the eigenvalue is known in closed form (Garrahan and Lesanovsky).
    known = np.expm1(fields / 3) / 2
    close(jc.scgf(ATOM.with_params(Omega=0.5), fields), known, 1e-9)
    close(
        jc.scgf(ATOM.with_params(Omega=1e4), fields),
        [*map(atom(1e4).theta, fields)],
        1e-6,
        1e-11,
    )
    with pytest.raises(jc.SolveError, match="exceptional point"):
        jc.scgf(ATOM.with_params(Omega=0.5), 3 * fields - 60)


@pytest.mark.slow
def test_the_rate_function_and_the_generating_function_far_out():
    model, j = ATOM.with_params(Omega=0.5), np.array([0.01, 0.1, 1.0, 30.0])
    close(jc.rate_function(model, j), 3 * j * np.log(6 * j) - 3 * j + 0.5)
    assert jc.rate_function(model, -j)[0] == np.inf
    for s in (-3.0, 1e-9, 60.0):
        early, late = jc.generating_function(model, [200.0, 400.0], s=s, log=True)
        close(late - early, 100 * np.expm1(s / 3))


@pytest.mark.slow
def test_the_photons_of_a_pulse_and_their_gradient():
    source = jc.examples.photon_source()
    close(jc.distribution(source, 40.0, range(3)).p, [0.019914072, 0.887610775, 0.091006927])

    def single(width):
        return jc.distribution(source.with_params(width=width), 40.0, range(3), points=32).p[1]

    close(jax.jit(jax.grad(single))(1.0), (single(1.001) - single(0.999)) / 0.002, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "levels", "homodyne"), [(0, 3, True), (1, 7, False)])
def test_random_dense_models(seed, levels, homodyne):
    ket = np.exp(1j * np.arange(levels)) / levels**0.5
    model, known = random_model(seed, levels, homodyne, initial=ket)
    cumulants, rho = known.evolve(np.outer(ket, ket.conj()), 2.0, 4)
    for method in ("auto", "implicit"):
        found = jc.solve(model, 2.0, 4, method=method)
        close(found.cumulants, cumulants, 1e-6)
        close(found.rho, rho, 0, 1e-8)
    close(jc.long_time(model, 4).cumulant_rates, known.rates(4), 1e-10)
    close(jc.scgf(model, [-2, 0.3]), [known.theta(-2), known.theta(0.3)], 1e-10)
    close(jc.noise_spectrum(model, 0.0), known.rates(2)[2], 1e-10)


@pytest.mark.slow
def test_derivatives_of_steady_statistics():
    def statistics(Omega):
        model = ATOM.with_params(Omega=Omega, Delta=0.3)
        parts = jc.long_time(model).fano, jc.scgf(model, 0.5), jc.noise_spectrum(model, 1.0)
        return jnp.stack([*parts, jc.g2(model, 1.0), jc.waiting_times(model, 1.0).density])

    slopes = (statistics(1.0001) - statistics(0.9999)) / 0.0002
    close(jax.jit(jax.jacrev(statistics))(1.0), slopes, 1e-6)


@pytest.mark.slow
def test_a_backward_pass_and_a_sweep_of_a_driven_atom():
    import diffrax

    def third(Omega, **options):
        return jc.solve(MODULATED.with_params(Omega=Omega), 5.0, 3, **options).cumulants[3]

    known = [modulated(x).evolve(GROUND, 5.0, 3, True)[0] for x in (0.9999, 1.0001, 1e-4)]
    backward = jax.grad(third)(1.0, adjoint=diffrax.RecursiveCheckpointAdjoint())
    close(backward, (known[1][3] - known[0][3]) / 0.0002, 1e-5)
    grid = jc.sweep(jc.solve, MODULATED, {"Omega": [0.9999, 1.0001, 1e-4]}, ts=5.0, order=3)
    close(grid.cumulants, known, 1e-6)


@pytest.mark.slow
def test_correlations_under_a_periodic_drive():
    known, phases = modulated(), np.arange(12) * np.pi / 12
    J, free = known.counted(), lambda t: known.term(0, t)
    states = [flow(free, GROUND.ravel() + 0j, -14 * np.pi, 0)]
    states += [flow(free, states[0], 0, t) for t in phases[1:]]
    current = np.mean([known.one @ J @ x for x in states]).real

    def joint(L):
        pairs = zip(phases, states, strict=True)
        return np.mean([known.one @ J @ flow(L, J @ x, t, t + 1) for t, x in pairs]).real

    close(jc.g2(MODULATED, 1.0), joint(free) / current**2, 1e-6)
    close(jc.waiting_times(MODULATED, 1.0).density, joint(lambda t: free(t) - J) / current, 1e-6)
    still, omegas = MODULATED.with_params(a=0.0), [0, 0.5, 1, 2]
    close(jc.noise_spectrum(still, omegas), [1 / 9, 0.098039216, 0.133333333, 0.300546448])
    close(jc.noise_spectrum(MODULATED, omegas)[0], 0.10750861424671085)
    cycle = np.array([flow(lambda t: known.tilted(0.7, t), x + 0j, 0, np.pi) for x in np.eye(4)])
    close(jc.scgf(MODULATED, 0.7), np.log(abs(np.linalg.eigvals(cycle)).max()) / np.pi)


@pytest.mark.slow
def test_complex_coefficients_in_each_of_qutips_forms():
    def build(up, down):
        terms = [3 * EXCITED, [LOWER.T / 2, up], [LOWER / 2, down]]
        return jc.QuantumModel(terms, PHOTONS, {"w": 2.5}, 0, "2*pi/w")

    first = build(lambda t, args: np.exp(-1j * args["w"] * t), lambda t, w: jnp.exp(1j * w * t))
    close(jc.long_time(first, 3).cumulant_rates, atom(1.0, -0.5).rates(3))
    second = build(
        lambda t: np.cos(2.5 * t) - 1j * np.sin(2.5 * t), lambda t, **p: np.exp(1j * p["w"] * t)
    )
    close(jc.solve(second, 4.0).cumulants, atom(1.0, -0.5).evolve(GROUND, 4.0, 2)[0])
    with pytest.raises(jc.SolveError, match="not Hermitian at t"):
        late = build(lambda t: 1.0 + 0 * t, lambda t: jnp.where(t < 3, 1.0, 0.5))
        jc.solve(late.replace(period=None), 4.0)


def test_objects_of_other_libraries_are_read_without_importing_them():
    class Qobj:
        type, shape = "oper", (2, 2)

        def __init__(self, matrix):
            self.data_as = lambda _: sparse.csr_matrix(matrix)
            self.to = self.__call__ = lambda _: self

    class QArray:
        shape = (2, 2)

        def __init__(self, matrix):
            self.to_numpy = lambda: matrix.astype(np.complex64)

    plain = jc.QuantumModel([(HALF_X, 2.0)], PHOTONS)
    for kind in (Qobj, QArray, sparse.coo_array, jnp.asarray, np.ndarray.tolist):
        model = jc.QuantumModel([[kind(HALF_X), 2.0]], [jc.Collapse(kind(LOWER), count=1)])
        assert model.scheme == plain.scheme


@pytest.mark.slow
def test_qutips_own_objects_and_values():
    qutip = pytest.importorskip("qutip")
    a, lower = qutip.destroy(4) & qutip.qeye(2), qutip.qeye(4) & qutip.destroy(2)
    H, c_ops = a.dag() * lower + a * lower.dag() + 0.3 * (a + a.dag()), [a, 0.5 * lower]
    ket = qutip.basis([4, 2], [0, 1])
    model = jc.QuantumModel(H, [jc.Collapse(a, count=1), c_ops[1]], initial=ket)
    close(jc.long_time(model).rho, qutip.steadystate(H, c_ops).full(), 0, 1e-10)
    known = qutip.mesolve(H, ket, [0, 2], c_ops, options={"rtol": 1e-10, "atol": 1e-12}).states[1]
    close(jc.snapshot(model, 2.0, 1j * (a - a.dag())).mean, qutip.expect(1j * (a - a.dag()), known))


def test_a_classical_model_in_collapse_operators_is_that_model():
    rates = {(0, 1): 1e9, (1, 0): 2e9, (1, 2): 1e-6, (2, 0): 3e-6}
    counts, one = dict.fromkeys(rates, 0) | {(2, 0): 1}, np.eye(3)
    jumps = [jc.Collapse(np.outer(one[b], one[a]), k, counts[a, b]) for (a, b), k in rates.items()]
    found = jc.long_time(jc.QuantumModel(np.diag([0, 1e15, 3]), jumps))
    known = jc.long_time(jc.Model([jc.Jump(*ends, k, counts[ends]) for ends, k in rates.items()]))
    close(found.cumulant_rates, known.cumulant_rates, 1e-13)
    close(found.rho, np.diag(known.probabilities), 1e-13)


@pytest.mark.slow
def test_a_driven_cavity_stays_coherent_and_warns_of_its_top_level():
    def cavity(levels, drive):
        a = ladder(levels)
        jumps = [jc.Collapse(a, count=1)]
        return jc.QuantumModel([(a + a.T, drive)], jumps, {"E": 1.0}, 0, truncated=True)

    # Its light is a coherent state, whose cumulants all equal the mean.
    found = jc.solve(cavity(30, "E"), 3.0, 3)
    close(found.cumulants[1:], 4 * (3 + 4 * np.expm1(-1.5) - np.expm1(-3)), 1e-6)
    close(jc.long_time(cavity(30, "E"), 3).cumulant_rates[1:], 4, 1e-9)
    close(jc.g2(cavity(8, "E").with_params(E=1e-5), [0.0, 1.0]), 1, 1e-6)
    with pytest.warns(UserWarning, match="top level 7 reaches a population of 0.0"):
        jc.long_time(cavity(8, "E"))
    pulsed = cavity(8, "where(abs(t - 70) < 0.1, 10*E, 0)")
    with pytest.warns(UserWarning, match="top level 7"):
        jc.solve(pulsed, 1000.0)
    with pytest.warns(UserWarning, match="top level 7.*At E = 1"):
        grid = jc.sweep(jc.long_time, cavity(8, "E"), {"E": [0.01, 1.0]})
    close(grid.truncation, grid.probabilities[:, -1], 1e-6)


@pytest.mark.slow
def test_a_dark_state_out_of_reach_does_not_leak_in():
    pair, triplet = collective()
    early, late = jc.solve(pair, [1e6, 2e6], 4).cumulants
    close(late - early, 1e6 * triplet.rates(4), 1e-9)
    close(jc.solve(pair, [1e6, 2e6], 4).probabilities[0, 3], triplet.steady()[-1].real)
    with pytest.raises(jc.SolveError, match="dark state"):
        jc.solve(collective(split=True)[0], 1e6, 4)
    with pytest.warns(UserWarning, match="dark states.*from order 4"):
        jc.solve(collective(split=True)[0], 4e3, 4, method="explicit")
    with pytest.raises(ValueError, match="not unique.*dark states"):
        jc.long_time(
            pair.replace(
                hamiltonian=[(pair.arguments["hamiltonian"][0].matrix, "2 + cos(t)")], period="2*pi"
            )
        )


@pytest.mark.slow
def test_dark_states_leave_no_one_steady_state():
    with pytest.raises(ValueError, match="not unique.*dark states"):
        jc.long_time(collective()[0])


@pytest.mark.slow
def test_coherent_population_trapping():
    one = np.eye(3)
    H = 0.6 * np.outer(one[0], one[2]) + 0.8 * np.outer(one[1], one[2])
    decays = [np.outer(one[i], one[2]) for i in (0, 1)]
    model = jc.QuantumModel(H + H.T, [jc.Collapse(c, count=1) for c in decays], initial=0)
    known = Lindblad(H + H.T, [(c, 1) for c in decays]).evolve(np.diag(one[0]), 300.0, 3)[0]
    for method in ("auto", "explicit"):
        found = jc.solve(model, 300.0, 3, method=method)
        close(found.cumulants, known, 1e-6)
        assert found.steps < 5000
    close(jc.long_time(model, 1).current, 0, 0, 1e-14)


@pytest.mark.slow
def test_a_switch_starts_an_oscillation_that_implicit_steps_do_not_lose():
    ket, drive = np.array([0.6, 0.8]), "where(t < 1, 0, 0.1) + 0*sin(t)"
    model = jc.QuantumModel(
        [(HALF_X, drive), (EXCITED, "where(t < 1, 0, 300)")],
        [jc.Collapse(LOWER, 1e-3, 1)],
        initial=ket,
    )
    rho = atom(0.0, 0.0, 1e-3).evolve(np.outer(ket, ket), 1.0, 0)[1]
    close(
        jc.solve(model, 1.5, method="implicit").rho,
        atom(0.1, -300, 1e-3).evolve(rho, 0.5, 0)[1],
        0,
        1e-7,
    )


@pytest.mark.slow
def test_homodyne_quadratures_with_a_lossy_detector():
    quadratures = [
        jc.Homodyne(LOWER, 0.5, phase, {name: 1}) for phase, name in ((0, "X"), ("p", "Y"))
    ]
    model = jc.QuantumModel(HALF_X, quadratures, {"p": np.pi / 2}, 0)
    seen = Lindblad(HALF_X, [(LOWER * 0.6**0.5, 0)], [-1j * LOWER * 0.4**0.5])
    found = jc.joint_cumulants(jc.with_detector(model, 0.8), 3.0)
    close(found.cumulants[0], seen.evolve(GROUND, 3.0, 2)[0])
    # Far above the atom's frequencies only the white noise is left.
    close(jc.noise_spectrum(model, 1e5, counters=["X", "Y"]), np.eye(2), 0, 1e-4)
    turning = jc.QuantumModel(HALF_X, [jc.Homodyne(LOWER, phase="3*t")], initial=0, period="2*pi/3")
    sides = jc.noise_spectrum(model.with_params(p=np.pi / 2), 3.0, counters=["X", "Y"])
    close(
        jc.long_time(turning).noise,
        1 + (sides[0, 0] + sides[1, 1] - 2).real - 2 * sides[0, 1].imag,
        1e-6,
    )


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_a_homodyne_current_in_any_unit(unit):
    model = jc.QuantumModel([(HALF_X, "u")], [jc.Homodyne(LOWER, "u", 1.0)], {"u": unit}, 0)
    known = Lindblad(HALF_X, [(0 * LOWER, 0)], [LOWER * np.exp(-1j)]).evolve(GROUND, 3.0, 3)[0]
    close(jc.solve(model, 3 / unit, 3).cumulants * unit ** (np.arange(4) / 2), known, 1e-10)


@pytest.mark.slow
def test_a_detector_and_a_snapshot_of_an_operator():
    close(jc.long_time(jc.with_detector(ATOM, 0.5, 0.1)).cumulant_rates[1:], [4 / 15, 19 / 90])
    sigma_y, rho = np.array([[0, -1j], [1j, 0]]), atom(1.0).evolve(GROUND, 2.0, 0)[1]
    found, mean = jc.snapshot(ATOM, 2.0, sigma_y), np.trace(rho @ sigma_y).real
    close(found.values, [-1, 1])
    close(found.p, [(1 - mean) / 2, (1 + mean) / 2])


@pytest.mark.slow
def test_quantum_jumps_agree_with_the_equation(monkeypatch):
    monkeypatch.setitem(compiler.OPTIONS, "xla_backend_optimization_level", 1)  # it runs for long
    dense = random_model(3, 3, initial=np.diag([0.5, 0.3, 0.2]))[0]
    for model in (MODULATED, dense):
        counts, known = (
            np.asarray(jc.simulate(model, [1.0, 4.0], 4000, 1)),
            jc.solve(model, [1.0, 4.0], 4),
        )
        assert (abs(counts.mean(0) - known.mean) < 4 * np.sqrt(known.variance / 4000)).all()
        spread = np.sqrt((known.cumulants[:, 4] + 2 * known.variance**2) / 4000)
        assert (abs(counts.var(0) - known.variance) < 4 * spread).all()


@pytest.mark.slow
def test_the_likelihood_of_photon_times_and_bins():
    known, times = atom(1.0, 0.3), [0.7, 1.9, 2.0, 9.0]
    model, x = ATOM.with_params(Delta=0.3), GROUND.ravel()
    for wait in np.diff(times, prepend=0):
        x = gain(LOWER) @ expm(known.tilted(-np.inf) * wait) @ x
    close(
        jc.log_likelihood(model, jc.Record.from_events(times)), np.log((known.one @ x).real), 1e-10
    )
    circle = [expm(2 * known.tilted(2j * np.pi * k / 32)) for k in range(32)]
    P = np.fft.fft(circle, axis=0) / 32
    bins = np.log((known.one @ P[0] @ P[3] @ P[1] @ GROUND.ravel()).real)
    close(jc.log_likelihood(model, jc.Record.from_bins([1, 3, 0], 2.0)), bins, 1e-9)


@pytest.mark.slow
def test_the_likelihood_under_a_drive():
    known, x = modulated(), GROUND.ravel() + 0j
    for start, stop in ((0, 0.7), (0.7, 2.5)):
        x = gain(LOWER) @ flow(lambda t: known.tilted(-np.inf, t), x, start, stop)
    close(
        jc.log_likelihood(MODULATED, jc.Record.from_events([0.7, 2.5])),
        np.log((known.one @ x).real),
    )
    bins = jc.Record.from_bins([1, 2, 0], 2.0)
    close(jc.log_likelihood(MODULATED.with_params(a=0.0), bins), jc.log_likelihood(ATOM, bins))


@pytest.mark.slow
def test_fits_find_the_true_drive_and_decay(tmp_path):
    times, guess = photon_times(1.0, 3000, 0), ATOM.with_params(Omega=1.4, gamma=0.8)
    counts = np.histogram(times, np.arange(3001))[0]
    moments = jc.Observations.from_bins(counts, 1.0, [1.0, 2.0, 5.0])
    for data in (jc.Record.from_events(times), jc.Record.from_bins(counts, 1.0), moments):
        found = jc.fit(guess, data, ["Omega", "gamma"])
        assert all(abs(found.params[k] - 1) < 3 * found.stderr[k] < 0.5 for k in found.stderr)
    found.save(tmp_path / "fit.json")
    assert jc.Fit.load(tmp_path / "fit.json").model.scheme == found.model.scheme


def test_files_and_pickles_give_the_same_model(tmp_path):
    stored = jc.Model.from_file(Path(__file__).parents[1] / "stored" / "quantum.toml")
    close(stored.rates(), [0.5, 0.25])
    fitted = jc.Fit.load(Path(__file__).parents[1] / "stored" / "fit-2-quantum.json")
    assert fitted.model.scheme == ATOM.scheme and abs(fitted.model.params["Omega"] - 1) < 1e-3
    ket = np.array([0.6, 0, 0.8j])
    for model in (stored, random_model(0, 3, True, initial=ket, truncated=True)[0]):
        model.save(tmp_path / "model.toml")
        assert jc.Model.from_file(tmp_path / "model.toml").scheme == model.scheme
        assert pickle.loads(pickle.dumps(model)).scheme == model.scheme


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hamiltonian": LOWER}, "not Hermitian"),
        ({"hamiltonian": [(LOWER, "cos(t)"), (LOWER.T, "1")]}, "not Hermitian at t"),
        ({"hamiltonian": 1e9 * EXCITED - 0.5j * EXCITED}, "not Hermitian"),
        ({"hamiltonian": np.eye(3)}, r"shape \(2, 2\).*\(3, 3\)"),
        ({"hamiltonian": np.ones((2, 3))}, "square"),
        ({"hamiltonian": [(HALF_X, "exp(1j*t)")]}, "not Hermitian"),
        ({"hamiltonian": [(HALF_X, "sin(1j*t)")]}, "sin has a complex argument"),
        ({"hamiltonian": [(HALF_X, np.ones(5))]}, "Sampled"),
        ({"hamiltonian": HALF_X * np.nan}, "finite"),
        ({"hamiltonian": sparse.identity(3000)}, "limit of 2,000"),
        ({"hamiltonian": None, "jumps": [np.ones((100, 100))]}, "limit of 20,000,000"),
        ({"initial": np.eye(2)}, "trace 2"),
        ({"initial": [1, 1]}, "trace 2"),
        ({"initial": np.diag([1.5, -0.5])}, "negative eigenvalue"),
        ({"initial": [[0.5, 0.5], [0, 0.5]]}, "not Hermitian"),
        ({"initial": 2}, "from 0 to 1"),
        ({"initial": "ground"}, "index of a level"),
        ({"jumps": [jc.Collapse(LOWER, -1)]}, "must not be negative"),
        ({"jumps": [jc.Jump(0, 1, 1.0)]}, "jc.Collapse"),
        ({"jumps": []}, "no jumps"),
        ({"truncated": 5}, "indices of the top levels"),
    ],
)
def test_bad_models_name_the_cause(changes, message):
    with pytest.raises(ValueError, match=message):
        ATOM.replace(**changes)


def test_a_negative_rate_and_a_traced_matrix_are_named():
    with pytest.raises(jc.SolveError, match=r"jumps\[0\].*gamma.*negative"):
        jc.long_time(ATOM.with_params(gamma=-1.0))
    with pytest.raises(ValueError, match="coefficient"):
        jax.grad(lambda x: jc.long_time(jc.QuantumModel(x * HALF_X, PHOTONS)).current)(1.0)


HOMODYNE = jc.QuantumModel(HALF_X, [jc.Homodyne(LOWER)], initial=0)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jc.trajectory(ATOM, 1.0),
        lambda: jc.adiabatic(MODULATED),
        lambda: jc.with_entropy(ATOM),
        lambda: jc.with_detector(ATOM, bandwidth=1.0),
        lambda: jc.long_time(ATOM, method="krylov"),
        lambda: jc.log_likelihood(ATOM, jc.Record.from_samples([0, 1], dt=1.0)),
        lambda: jc.log_likelihood(ATOM, jc.Record.from_dwells([0, 1], [1.0, 1.0])),
        lambda: jc.log_likelihood(ATOM, jc.Record.from_snapshots([1.0], [0], [0, 1])),
        lambda: jc.Observations.from_trace(ATOM, [0, 1, 0, 1] * 50, [2.0], dt=1.0),
        lambda: jc.plot.model(ATOM),
        lambda: jc.truncation(ATOM),
        lambda: jc.simulate(HOMODYNE, 1.0, 10),
        lambda: jc.g2(HOMODYNE, 1.0),
        lambda: jc.distribution(HOMODYNE, 1.0),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(call):
    with pytest.raises(ValueError, match="QuantumModel|Homodyne"):
        call()
