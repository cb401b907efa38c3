"""Observations against SciPy, closed forms and repeated sampling."""

import itertools
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jcount as jc
from jcount._data.moments.k_statistics import k_statistics
from jcount._data.moments.rows import Row
from jcount._data.observations import Observations

DOT = Path(__file__).parents[3] / "shared/data/double_dot"
GATE = jc.Model(
    [
        jc.Jump("shut", "open", 1.0, count={"openings": "w"}),
        jc.Jump("open", "shut", 1.0),
        jc.Dwell("open", count={"open": 1}),
        jc.Dwell("shut", count={"shut": 1}),
    ],
    params={"w": 1.0},
)


def chi2(data, truth):
    return ((data.whitening() @ (data.values - truth)) ** 2).sum()


def poisson_times(rng, rate, length):
    return np.sort(rng.uniform(0, length, rng.poisson(rate * length)))


def test_rows_follow_the_keys_with_time_fastest():
    data = Observations(
        [2, 1],
        {"variance": [4, 3], "mean": [8, 2], 2: [7, 6]},
        errors={2: 0.5, "mean": 0.1, "Variance": [0.2, 0.3]},
        kind="moments",
    )
    assert data.rows[:2] == (Row("cumulant", None, 2, 2.0), Row("cumulant", None, 2, 1.0))
    assert data.rows[-1] == Row("moment", None, 2, 1.0)
    assert_allclose(data.errors, [0.2, 0.3, 0.1, 0.1, 0.5, 0.5])
    assert_allclose(data.whitening(), np.diag(1 / data.errors))
    assert_array_equal([data.ts, data.get(2), data.fano], [[2, 1], [7, 6], [0.5, 1.5]])
    assert data.samples is None and not data.stationary


def test_rates_are_at_infinite_time():
    data = Observations.from_rates({"current": 2, "fano": 0.5, 3: 1}, counter="out")
    assert data.rows == Observations(np.inf, {1: 2, "fano": 0.5, 3: 1}, counter="out").rows
    assert data.rows[1] == Row("fano", "out", 2, np.inf)
    assert_array_equal(data.whitening(), np.eye(3))


def test_immutable_and_independent_of_the_input():
    given = np.array([1.0, 2.0])
    data = Observations([1, 2], {1: given})
    given[0] = 9
    assert pickle.loads(pickle.dumps(data)).values[0] == 1
    with pytest.raises(ValueError, match="read-only"):
        data.values[0] = 9
    with pytest.raises(AttributeError):
        data.samples = 3


@pytest.mark.parametrize(
    ("ts", "values", "options", "message"),
    [
        ([1, 2], {1: 1.0}, {}, "one number for each time"),
        ([1, 1], {1: [1, 2]}, {}, "twice"),
        (-1, {1: 1}, {}, "starts at t = 0"),
        (1, {1: np.nan}, {}, "finite"),
        (1, {1: 1j}, {}, "real"),
        (1, {0: 1}, {}, "names no statistic"),
        (1, {1: 1, "mean": 1}, {}, "twice"),
        (1, {"current": 1}, {}, "long-time"),
        (1, {1: 1, ("a", 1): 1}, {}, "every key"),
        (1, {1: 1}, {"kind": "central_moment"}, "always 0"),
        (np.inf, {2: 1}, {"kind": "moment"}, "only cumulant rates"),
        (1, {1: 1, 2: 1}, {"errors": {1: 1}}, "variance has values but no errors"),
        (1, {1: 1}, {"errors": {1: 0}}, "positive error"),
        (1, {1: 1}, {"errors": {1: 1}, "covariance": 1}, "Keep one"),
        (1, {1: 1, 2: 1}, {"covariance": [[1, 0], [0.5, 1]]}, "not symmetric"),
        (1, {1: 1, 2: 1}, {"covariance": [[1, 2], [2, 1]]}, "negative variance"),
    ],
)
def test_bad_values_are_refused(ts, values, options, message):
    with pytest.raises(ValueError, match=message):
        Observations(ts, values, **options)


def test_whitening_ignores_units_and_drops_null_directions():
    factor = np.random.default_rng(0).normal(size=(4, 3)) * np.c_[[1e-12, 1, 1e12, 1e5]]
    covariance = factor @ factor.T
    w = Observations([1, 2, 3, 4], {1: np.ones(4)}, covariance=covariance).whitening()
    assert_allclose(w @ covariance @ w.T, np.eye(3), atol=1e-12)


def test_select_keeps_its_part_of_the_covariance():
    counts = np.random.default_rng(1).poisson(2, (2, 50, 2)).cumsum(2)
    data = Observations.from_counts([1, 2], {"a": counts[0], "<b>": counts[1]}, {"a": 1, "<b>": 2})
    part = data.select(orders=2, counters="<b>", ts=[2])
    assert part.rows == (Row("cumulant", "<b>", 2, 2.0),) and part.samples == 50
    assert part.covariance == data.covariance[-1, -1]
    assert len(data.select(lambda row: row.t == 1)) == 3
    assert "<b>:" not in data._repr_html_() and "&lt;b&gt;:" in data._repr_html_()
    assert "50 runs" in repr(data)
    with pytest.raises(ValueError, match="no time"):
        data.select(ts=[1, 3])
    with pytest.raises(ValueError, match="Choose"):
        data.get(1)


def test_k_statistics_and_jackknife_match_scipy():
    counts = np.random.default_rng(2).poisson(3, (30, 2)).cumsum(1)

    def kstats(x):
        return [stats.kstat(column, r) for r in (1, 2, 3, 4) for column in x.T.astype(float)]

    data = Observations.from_counts([1, 2], counts, order=4)
    left_out = np.array([kstats(np.delete(counts, i, 0)) for i in range(30)])
    assert_allclose(data.values, kstats(counts), rtol=1e-10)
    assert_allclose(data.covariance, np.cov(left_out.T, ddof=0) * 29, rtol=1e-8)


def test_k_statistics_are_unbiased_to_order_twelve():
    """Their exact average over all samples of a coin, against its cumulants."""
    n, p = 15, 0.25
    samples = [(np.arange(n) < k) * 1.0 for k in range(n + 1)]
    average = stats.binom.pmf(range(n + 1), n, p) @ [k_statistics(x, 12)[0] for x in samples]
    # Taylor coefficients of ln(1 − p + p eˢ), by Cauchy's integral.
    circle = 2 * np.exp(2j * np.pi * np.arange(128) / 128)
    series = np.fft.fft(np.log(1 - p + p * np.exp(circle))).real[1:13] / 128
    assert_allclose(average, series * np.cumprod(np.arange(1, 13) / 2), rtol=1e-7)


def test_a_large_mean_changes_nothing_else():
    counts = np.random.default_rng(3).poisson(5, 100_000)
    small, large = (Observations.from_counts(1, counts + shift, 6) for shift in (0, 10**12))
    assert_allclose(large.values[1:], small.values[1:], rtol=1e-10)
    assert_allclose(large.covariance, small.covariance, rtol=1e-10)


def test_covariance_of_runs_matches_repeated_sampling():
    rng = np.random.default_rng(4)
    sets = []
    for _ in range(400):
        a, b = rng.poisson(3, (2, 500, 2)).cumsum(2)
        sets.append(Observations.from_counts([1, 2], {"a": a, "sum": a + b}))
    mean = np.mean([data.covariance for data in sets], 0)
    scale = np.sqrt(np.outer(np.diag(mean), np.diag(mean)))
    scatter = np.cov(np.array([data.values for data in sets]).T)
    assert abs((scatter - mean) / scale).max() < 3.5 * np.sqrt(2 / 400)


@pytest.mark.parametrize("ones", [30, 50])
def test_counts_of_two_values_hold_one_number(ones):
    data = Observations.from_counts(1, np.arange(100) < ones, order=3)
    assert len(data.whitening()) == 1


def test_bad_counts_are_refused():
    for ts, counts, order, message in [
        ([1, 2], np.ones((2, 50)), 2, "a row for each run"),
        ([1, 2], np.ones((6, 2)), 2, "at least 7"),
        ([0, 1], np.ones((50, 2)), 2, "not 0 at t = 0"),
        (1, np.ones(50), 13, "from 1 to 12"),
        (1, {"a": np.ones(50), "b": np.ones(40)}, 2, "same runs"),
    ]:
        with pytest.raises(ValueError, match=message):
            Observations.from_counts(ts, counts, order)


def test_windows_match_a_histogram():
    rng = np.random.default_rng(5)
    times = poisson_times(rng, 3, 500)
    weights = rng.choice([-1.0, 2.0], times.size)
    data = Observations.from_events(times, 2, 3, start=10, stop=401, weights=weights)
    counts = np.histogram(times, np.arange(10, 401, 2), weights=weights)[0]
    assert_allclose(data.values, [stats.kstat(counts, r) for r in (1, 2, 3)])
    assert data.stationary


@pytest.mark.parametrize(
    ("times", "window"),
    [
        (np.arange(1000) / 10, 0.1),
        (np.arange(1000) * 0.1, 0.3),
        ((np.arange(1000) / 10).astype(np.float32), 0.1),
        ((17_000_000_003 + np.arange(1000)) / 10, 0.1),
        (1_700_000_000_000_000_001 + 7 * np.arange(1000), 7),
    ],
)
def test_events_on_edges_stay_there(times, window):
    assert Observations.from_events(times, window).get("variance") == 0


def test_nested_windows_give_an_honest_chi_square():
    rng, windows = np.random.default_rng(6), np.array([1, 2.5, 8])
    sets = [
        Observations.from_events(poisson_times(rng, 2, 4003), windows, stop=4003, blocks=100)
        for _ in range(200)
    ]
    assert {len(data.whitening()) for data in sets} == {4}
    mean = np.mean([chi2(data, np.tile(2 * windows, 2)) for data in sets])
    # Hotelling's T² for 4 values and 100 blocks.
    law = stats.f(4, 96, scale=4 * 99 / 96)
    assert abs(mean - law.mean()) < 3 * law.std() / np.sqrt(200)


def test_windows_of_similar_lengths_may_end_anywhere():
    times = poisson_times(np.random.default_rng(11), 3, 120)
    for stop in np.linspace(100, 111, 40):
        data = Observations.from_events(times, [1, 1.1], stop=stop, blocks=20)
        counts = np.histogram(times, np.arange(int(stop) + 1))[0]
        assert_allclose(data.get(2)[0], counts.var(ddof=1))


def test_errors_allow_for_memory():
    """Time open of a gate that flips at rate 1 has variance T/4, however short the windows."""
    rng, errors = np.random.default_rng(7), []
    for _ in range(30):
        dwells = rng.exponential(size=2000)
        data = Observations.from_trace(GATE, ["shut", "open"] * 1000, 0.1, 1, dwells=dwells)
        errors.append(data.errors[1] / 0.1 * np.sqrt(4 * dwells.sum()))
        assert len(data.whitening()) == 2  # the two dwell times add up to the window
    assert abs(np.mean(errors) - 1) < 0.06


def test_a_drifting_record_warns():
    times = np.sqrt(poisson_times(np.random.default_rng(8), 1, 10_000))
    with pytest.warns(UserWarning, match="drifts"):
        Observations.from_events(times, 0.1)


def test_bad_windows_are_refused():
    times = np.arange(100.0)
    for windows, options, message in [
        (20, {}, "4 windows of length 20, too few"),
        (8, {}, "blocks=12"),
        (1, {"blocks": 3}, "from 10 to 99"),
        (1e-9, {}, "past the limit"),
        (1, {"start": 200, "stop": 300}, "No event"),
        ([0, 1], {}, "not their edges"),
    ]:
        with pytest.raises(ValueError, match=message):
            Observations.from_events(times, windows, **options)


def test_three_forms_of_a_trace_agree_with_a_direct_count():
    lengths = np.random.default_rng(9).integers(1, 9, 400)
    names = np.array(["shut", "open"] * 200)
    sampled = np.append(np.repeat(names, lengths), "open")
    is_open, n = sampled == "open", lengths.sum() // 7
    openings = 3.0 * (np.diff(is_open * 1) == 1)[: 7 * n].reshape(n, 7).sum(1)
    time_open = 0.1 * is_open[: 7 * n].reshape(n, 7).sum(1)
    expected = [stats.kstat(x, r) for x in (openings, time_open) for r in (1, 2)]
    for states, timing in [
        (sampled, {"dt": 0.1}),
        (sampled, {"times": 5 + np.arange(sampled.size) / 10}),
        (names, {"dwells": lengths / 10}),
        ([*names, "open"], {"times": np.append(0, lengths.cumsum()) / 10}),
    ]:
        order = {"openings": 2, "open": 2}
        data = Observations.from_trace(GATE.with_params(w=3.0), states, 0.7, order, **timing)
        assert_allclose(data.values, expected, rtol=1e-11)


def test_a_constant_dwell_has_no_variance():
    model = jc.Model([jc.Jump(0, 1, 1.0), jc.Jump(1, 0, 1.0), jc.Dwell(np.arange(2), 0.3)])
    dwells = np.random.default_rng(10).exponential(size=2000)
    assert not Observations.from_trace(model, [0, 1] * 1000, 0.7, dwells=dwells).errors.any()


@pytest.mark.parametrize(
    ("jump", "states", "options", "message"),
    [
        (jc.Jump(0, 1, 1.0), [0, 1], {"dt": 1}, "cannot tell them apart"),
        (jc.Jump(1, 1, 1.0, count=1), [0, 1], {"dt": 1}, "leaves no mark"),
        (jc.Jump(1, 2, 1.0), [0, 2], {"dt": 1}, "goes 2 → 0 after entry 1"),
        (jc.Jump(1, 2, 1.0), [0, 2], {"dwells": np.r_[1:201] ** 0.5}, "0 → 2 after entry 0"),
        (jc.Jump(1, 2, 1.0), [0, 1], {"dt": 1, "resolution": 0.1}, "Record.from_dwells"),
        (jc.Jump(1, 2, 1.0, count="t"), [0, 1], {"dt": 1}, "depend on time"),
        (jc.Jump(1, 2, "2 + sin(t)"), [0, 1], {"dt": 1}, "driven.*Record.from_dwells"),
        (jc.Jump(1, 2, 1.0), [0, 3], {"dt": 1}, "Unknown state 3.*`levels=`"),
        (jc.Jump(1, 2, 1.0), [0, 0.5], {"dt": 1}, "Assign the signal"),
        (jc.Jump(1, 2, 1.0), [0, 1], {"dt": 0.8}, "2.5 samples"),
        (jc.Jump(1, 2, 1.0), [0, 1], {}, "exactly one"),
    ],
)
def test_unreadable_traces_are_refused(jump, states, options, message):
    model = jc.Model([jc.Jump(0, 1, 1.0, count=1), jc.Jump(1, 0, 1.0), jump])
    with pytest.raises(ValueError, match=message):
        Observations.from_trace(model, states * 100, 2, **options)


def test_integers_are_not_taken_for_named_states():
    with pytest.raises(ValueError, match="Unknown state '0'"):
        Observations.from_trace(GATE, [0, 1] * 100, 2, dt=1)


@pytest.mark.skipif(not DOT.exists(), reason="the measured data are absent")
def test_double_dot():
    states, times = (np.load(DOT / f"bias955_{name}.npy") for name in ("states", "time"))
    net = {(2, 1): 1, (1, 2): -1}
    pairs = itertools.permutations(range(3), 2)
    model = jc.Model([jc.Jump(*pair, 1.0, count=net.get(pair, 0)) for pair in pairs])
    data = Observations.from_trace(model, states, 64 * 0.015401, times=times)
    assert_allclose(data.values, [1.1760, 1.1808], atol=5e-5)
    assert_allclose(data.ts, 64 * times[1])
    read = Observations.from_file(
        DOT / "bias955_states.npy", model=model, windows=data.ts, dt=times[1]
    )
    assert_array_equal(read.values, data.values)
