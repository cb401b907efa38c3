import json
from pathlib import Path

import jax
import numpy as np
import optax
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jcount as jc

DATA = Path(__file__).parents[3] / "shared/data"
TS = np.array([0.1, 0.5, 2.0, 8.0])
TRUTH = {"k_off": 0.3, "k_on": 0.7, "bright": 5.0, "dim": 1.0}
EMITTER = jc.examples.blinking_emitter(**TRUTH)


def emitter_cumulants(k_off, k_on, bright, dim):
    jumps = [(0, 1, k_off, 0), (1, 0, k_on, 0), (0, 0, bright, 1), (1, 1, dim, 1)]
    return np.array([oracle.cumulants(jumps, oracle.stationary(jumps, 2), t, 3)[1:] for t in TS]).T


def emitter_data(seed=None):
    values = emitter_cumulants(**TRUTH)
    errors = 1e-3 * (1 + abs(values))
    if seed is not None:
        values = values + errors * np.random.default_rng(seed).normal(size=values.shape)
    return jc.Observations(TS, dict(enumerate(values, 1)), dict(enumerate(errors, 1)))


def test_convergence_from_ten_times_off():
    for signs in np.ndindex(2, 2, 2, 2):
        start = {
            name: value * (0.1, 10)[i]
            for (name, value), i in zip(TRUTH.items(), signs, strict=True)
        }
        found = jc.fit(EMITTER.with_params(**start), emitter_data(), list(TRUTH))
        values = list(found.params.values())
        twin = [values[i] for i in (1, 0, 3, 2)]  # the two states can swap names
        assert found.converged and not found.unidentified
        assert_allclose(values if values[2] > values[3] else twin, list(TRUTH.values()), 1e-5)


def test_errors_and_verdict_match_a_linearisation_and_nothing_recompiles(compilations):
    jc.fit(EMITTER, emitter_data(0), list(TRUTH))
    before, data = compilations(), emitter_data(1)
    found = jc.fit(EMITTER, data, list(TRUTH))
    assert compilations() == before
    x = np.array(list(found.params.values()))
    columns = [
        oracle.slope(lambda h, e=e: emitter_cumulants(*x + h * e).ravel(), 0) for e in np.eye(4)
    ]
    jacobian = np.transpose(columns) / data.errors[:, None]
    residuals = (data.values - emitter_cumulants(*x).ravel()) / data.errors
    assert_allclose(found.covariance, np.linalg.inv(jacobian.T @ jacobian), 1e-5)
    assert_allclose(found.residuals, residuals, atol=1e-6)
    assert_allclose(
        [found.chi2, found.dof, found.p_value],
        [residuals @ residuals, 8, stats.chi2(8).sf(found.chi2)],
    )
    assert abs(np.linalg.lstsq(jacobian, residuals)[0] / list(found.stderr.values())).max() < 1e-3
    assert found.model.params == found.params


def test_bounds():
    free = {"k_off": (0, 0.25), "k_on": (None, None), "bright": (1, None), "dim": (None, 3)}
    found = jc.fit(EMITTER.with_params(k_off=0.25), emitter_data(), free)
    assert (
        found.converged and found.at_bound == ["k_off"] and 0.2499 < found.params["k_off"] <= 0.25
    )
    assert "reject" in repr(found)


def test_failure_is_said_plainly():
    level = jc.examples.single_level(1e-3, 1e3)
    data = jc.Observations.from_rates(
        {"current": 0.75, "fano": 0.625}, {"current": 0.01, "fano": 0.01}
    )
    found = jc.fit(level, data, ["k_in", "k_out"], starts=3, max_iterations=2)
    assert not found.converged and "DID NOT CONVERGE" in repr(found)
    with pytest.raises(jc.SolveError, match="negative"):
        jc.fit(level.with_params(k_in=-1), data, ["k_in", "k_out"], starts=3, max_iterations=2)


def test_conditions_decades_apart_and_a_product_that_cannot_be_separated(tmp_path):
    jumps = [jc.Jump(0, 1, "a*b*c"), jc.Jump(1, 0, "k", 1)]
    model = jc.Model(jumps, {"a": 1e3, "b": 1e3, "k": 1e-3, "c": 1.0, "unused": 1.0})
    levels = np.geomspace(1e-11, 1e-7, 5)
    currents = 1 / (1 / (4e6 * levels) + 1 / 5e-3)
    data = [jc.Observations.from_rates({"current": j}, {"current": 0.01 * j}) for j in currents]
    found = jc.fit(model, data, ["a", "b", "k", "unused"], conditions=[{"c": c} for c in levels])
    assert found.converged and found.unidentified == ["a", "b", "unused"] and found.dof == 3
    assert found.stderr["a"] == np.inf and found.stderr["k"] < 1e-4
    assert_allclose([found.params["a"] * found.params["b"], found.params["k"]], [4e6, 5e-3], 1e-6)
    found.save(tmp_path / "fit.json")
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    again = jc.Fit.load(tmp_path / "fit.json")
    assert repr(again) == repr(found) and again.models[3].params == found.models[3].params
    assert again.model.scheme == model.scheme
    assert_allclose(again.covariance, found.covariance, 0)
    assert_allclose(again.residuals, found.residuals, 0)


def test_a_fit_saved_in_format_1_opens():
    found = jc.Fit.load(Path(__file__).parents[1] / "stored" / "fit-1.json")
    assert_allclose(list(found.params.values()), [1, 3])
    assert found.model.states == ("empty", "filled") and found.observations[0].fano == 0.625


def test_other_files_are_refused(tmp_path):
    for text in ("[]", "{", '{"format": "jcount fit", "version": 99}', "[" * 100_000):
        (tmp_path / "x.json").write_text(text)
        with pytest.raises(ValueError, match="not a fit"):
            jc.Fit.load(tmp_path / "x.json")


@pytest.mark.slow
def test_a_driven_model_from_moments_without_errors():
    ts = [1.0, 2.0, 3.0]
    mean, variance = np.transpose(
        [oracle.cumulants(oracle.pump(0.6, 2.0), [1, 0], t, 2)[1:] for t in ts]
    )
    data = jc.Observations(ts, {1: mean, 2: variance + mean**2}, kind="moment")
    found = jc.fit(jc.examples.pump(0.06, 1.5), data, {"R": (0, 1), "omega": None})
    assert found.converged and np.isnan(found.p_value)
    assert_allclose(list(found.params.values()), [0.6, 2.0], 1e-6)


def test_log_likelihood_with_optax():
    covariance = np.array([[0.04, 0.01], [0.01, 0.09]])
    data = jc.Observations.from_rates({"current": 0.75, "noise": 0.46875}, covariance=covariance)
    level = jc.examples.single_level(1.0, 1.0)
    loss = jax.jit(
        jax.value_and_grad(lambda u: -jc.log_likelihood(level.with_params(k_out=np.e**u), data))
    )
    assert_allclose(
        -loss(0.0)[0], stats.multivariate_normal([0.5, 0.25], covariance).logpdf(data.values)
    )
    optimiser, u = optax.sgd(1.0), 0.0
    state = optimiser.init(u)
    for _ in range(60):
        step, state = optimiser.update(loss(float(u))[1], state)
        u = optax.apply_updates(u, step)
    assert_allclose(np.exp(u), 3, 1e-5)


@pytest.mark.slow
def test_from_a_sampled_trace_to_rates():
    dot = jc.examples.double_dot(detailed=True)
    path = jc.trajectory(dot, 2000.0, key=0)
    data = jc.Observations.from_trace(dot, path.states, 1.0, dwells=path.dwells)
    found = jc.fit(dot.replace(initial=1).with_params(k01=5, k20=3), data, list(dot.params))
    assert found.converged and found.p_value > 1e-3
    assert all(
        abs(found.params[k] - value) < 4 * found.stderr[k] < 0.2 * value
        for k, value in dot.params.items()
    )


@pytest.mark.skipif(not DATA.exists(), reason="the measured data are not in the repository")
@pytest.mark.slow
def test_the_measured_double_dot():
    states, times = (
        np.load(DATA / f"double_dot/bias955_{name}.npy") for name in ("states", "time")
    )
    dot = jc.examples.double_dot(1, 1, 1, 1, 1, 1, detailed=True)
    data = jc.Observations.from_trace(dot, states, 64 * 0.015401, times=times)
    direct = jc.fit(dot, data.select(orders="mean"), list(dot.params))
    assert_allclose(
        list(direct.params.values()), [1.5522, 16.023, 2.0348, 5.3751, 15.153, 18.670], 0.005
    )
    assert jc.fit(direct.model, data, list(dot.params)).p_value < 1e-6


@pytest.mark.parametrize(
    ("free", "message"),
    [
        (["kon"], "Did you mean 'k_on'"),
        ({"dim": (2, 3)}, "not between"),
        ({"dim": 3}, r"\(low, high\)"),
        ([], "names"),
    ],
)
def test_bad_free_parameters(free, message):
    with pytest.raises(ValueError, match=message):
        jc.fit(EMITTER, emitter_data(), free)
