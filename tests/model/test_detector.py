"""with_detector against closed forms and generators written out by hand."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jcount as jc

GATE = jc.Model(
    [jc.Jump(0, 1, "up", {"ups": 1}), jc.Jump(1, 0, "down"), jc.Dwell(1, {"high": 1})],
    {"up": 1.0, "down": 2.0},
)


def test_a_bandwidth_of_ten_sees_twenty_in_thirty_nine():
    seen = jc.with_detector(GATE, bandwidth="b", params={"b": 10.0})
    assert_allclose(jc.long_time(seen, counter="ups").current, 20 / 39)
    assert_allclose(jc.long_time(seen, counter="high").current, 1 / 3)

    def current(b):
        return jc.long_time(jc.with_detector(GATE, bandwidth=b), counter="ups").current

    assert_allclose(jax.jit(jax.grad(current))(10.0), 2 / 13**2)


@pytest.mark.slow
def test_efficiency_thins_and_dark_counts_add_in_a_driven_model():
    """Factorial cumulants scale as ηᵏ, and dark counts add to the first alone."""
    pulse = jc.Pulse(0.2, 0.3, 5.0, period=1)
    source = jc.Model([jc.Jump(0, 1, pulse), jc.Jump(1, 0, lambda t, p: 3 + t, 1)], initial=0)
    seen = jc.with_detector(source, "eta", 0.25, params={"eta": 0.3})
    true, found = (jc.solve(model, 2.0, 3).factorial_cumulants[1:] for model in (source, seen))
    assert_allclose(found, true * 0.3 ** np.arange(1, 4) + np.array([0.5, 0, 0]), rtol=1e-6)


def test_both_signs_give_a_skellam_distribution():
    walk = jc.Model([jc.Jump([0, 0], [0, 0], 1.0, count=[1, -1], factor=[3.0, 2.0])])
    seen = jc.with_detector(walk, 0.5, (0.25, 0.5))
    assert_allclose(jc.solve(seen, 2.0, 2).cumulants[1:], stats.skellam(3.5, 3).stats())


@pytest.mark.parametrize(
    ("efficiency", "covariance"),
    [(0.5, [[2, 4], [4, 8]]), ({"a": 0.5, "b": 0.25}, [[2, 1], [1, 4]])],
)
def test_counters_share_a_detector_or_have_their_own(efficiency, covariance):
    pairs = jc.Model([jc.Jump(0, 0, 4.0, {"a": 1, "b": 2})])
    seen = jc.with_detector(pairs, efficiency, {"b": 3.0})
    found = jc.long_time(seen, counters=["a", "b"]).covariance
    assert_allclose(found, covariance + np.diag([0, 3]))


def test_a_slow_detector_that_errs_on_hidden_states():
    moves = [(0, 1, 1.0, 0), (1, 0, 3.0, 0), (1, 2, 9.0, 1), (2, 1, 20.0, -2)]
    sources, targets, rates, counts = map(np.array, zip(*moves, strict=True))
    jumps = [jc.Jump(sources, targets, "k", counts)]
    model = jc.Model(jumps, {"k": rates, "e": 0.1}, initial=[0.25, 0, "0.75"])
    levels = {"shut": {0: 1, 1: "1 - e", 2: 0.2}, "open": {1: "e", 2: 0.8}}
    seen = jc.with_detector(model, 0.5, 0, 7.0, levels)
    shows = np.array([[1, 0], [0.9, 0.1], [0.2, 0.8]])
    pairs = [(2 * a + r, 2 * b + r, k, 0) for a, b, k, _ in moves for r in (0, 1)]
    for state, (r, weight), part in itertools.product(range(3), [(1, 1), (0, -2)], (0, 1)):
        pairs.append((2 * state + 1 - r, 2 * state + r, 3.5 * shows[state, r], weight * part))
    start = (shows * np.c_[[0.25, 0, 0.75]]).ravel()
    expected = oracle.cumulants(pairs, start, 0.8, 3)
    assert_allclose(jc.solve(seen, 0.8, 3).cumulants[1:], expected[1:], rtol=1e-7)
    computed = model.replace(initial=lambda t, p: jnp.array([0.25, 0, 0.75]))
    again = jc.with_detector(computed, 0.5, 0, 7.0, levels)
    assert_allclose(again.scheme.occupation(jnp.zeros(()), again.scope), start)


@pytest.mark.slow
def test_levels_last_and_a_detected_trace_fits(tmp_path):
    seen = jc.with_detector(GATE, bandwidth=10)
    path = jc.trajectory(seen, 10_000.0)
    readings = [int(state[-1]) for state in path.states]
    data = jc.Observations.from_trace(seen, readings, 2.0, dwells=path.dwells)
    found = jc.fit(seen.with_params(up=3.0), data, ["up", "down"])
    assert found.p_value > 1e-3
    assert all(
        abs(found.params[k] - x) < 3.5 * found.stderr[k] < 0.2 for k, x in GATE.params.items()
    )
    found.save(tmp_path / "fit.json")
    for model in (
        jc.Fit.load(tmp_path / "fit.json").model,
        pickle.loads(pickle.dumps(seen)),
        seen.replace(initial="0|0"),
        jc.with_detector(seen, 0.5),
    ):
        assert model.levels == seen.levels and model.levels.labels == (0, 1)


@pytest.mark.slow
def test_other_statistics_of_thinned_light():
    seen = jc.with_detector(jc.Model([jc.Jump(0, 0, 4.0, 1)]), "eta", 1.0, params={"eta": 0.5})
    found = jc.distribution(seen, 1.0)
    assert_allclose(found.p, stats.poisson(3).pmf(found.n), atol=1e-9)
    assert_allclose(jc.waiting_times(seen, 0.5).density, 3 * np.exp(-1.5), rtol=1e-7)
    assert_allclose(jc.noise_spectrum(seen, 2.0), 3)
    record = jc.Record.from_events([0.2, 0.7], stop=1)
    assert_allclose(jc.log_likelihood(seen, record), 2 * np.log(3) - 3)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (GATE, {"efficiency": 30}, "from 0 to 1"),
        (GATE, {"efficiency": {"high": 0.5}}, "Unknown jump counter 'high'"),
        (GATE, {"efficiency": "eta"}, "Unknown parameter 'eta'"),
        (GATE, {"dark": -1}, "not negative"),
        (GATE, {"bandwidth": 0}, "positive"),
        (GATE, {"params": {"up": 1.0}}, "already"),
        (GATE, {"levels": {"a": [0, 7]}}, "Unknown state 7"),
        (jc.examples.pump(), {"bandwidth": 1}, "only changes of level"),
        (jc.examples.blinking_emitter(), {"bandwidth": 1}, "dead_time"),
        (jc.examples.exclusion_process(10), {"bandwidth": 1}, "past the limit"),
    ],
)
def test_bad_detectors_are_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        jc.with_detector(model, **options)
