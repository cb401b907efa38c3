"""Sampled traces, snapshots and pooled records, against enumeration and the true rates."""

import itertools
import pickle
from pathlib import Path

import jax
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm, null_space

import jcount as jc
from jcount import Observations

DATA = Path(__file__).parents[3] / "shared/data"
measured = pytest.mark.skipif(not DATA.exists(), reason="the measured data are absent")
GATE = jc.Model(
    [jc.Jump(0, 1, "up", {"ups": 1}), jc.Jump(1, 0, "down"), jc.Dwell(1, {"high": 1})],
    {"up": 4.0, "down": 6.0},
)
CHANNEL = jc.Model(
    [
        jc.Jump("C1", "C2", 1.0),
        jc.Jump("C2", "C1", 3.0),
        jc.Jump("C2", "O", "k", count=1),
        jc.Jump("O", "C2", 20.0),
        jc.Dwell("O", 2.0),
    ],
    {"k": 9.0, "e": 0.1},
)
Q_CHANNEL = np.array([[-1, 1, 0], [3, -12, 9], [0, 20, -20.0]])
CLASSES = {"C": ["C1", "C2"], "O": ["O"]}


def stationary(generator):
    p = null_space(generator.T)[:, 0]
    return p / p.sum()


def cumulants_of(values, probabilities, order):
    mean = values @ probabilities
    moments = [(values - mean) ** k @ probabilities for k in range(order + 1)]
    found = [0.0, 0.0]
    for n in range(2, order + 1):
        lower = sum(
            stats.binom.pmf(k - 1, n - 1, 0.5) * found[k] * moments[n - k] for k in range(n)
        )
        found.append(moments[n] - lower * 2 ** (n - 1))
    return np.array([mean, *found[2:]])


def enumerated(p, steps, seen, weights, order):
    """The cumulants over every sequence of levels. `steps` are transition matrices, by rows."""
    counts, chances = [], []
    for levels in itertools.product(range(len(seen)), repeat=len(steps) + 1):
        forward = p * seen[levels[0]]
        for step, level in zip(steps, levels[1:], strict=True):
            forward = forward @ step * seen[level]
        counts.append(weights[levels[:-1], levels[1:]].sum())
        chances.append(forward.sum())
    return cumulants_of(np.array(counts), np.array(chances), order)


def chain(rng, generator, dt, size):
    table = expm(generator * dt).cumsum(1)
    moves = (rng.random((size, 1, 1)) > table[:, :-1]).sum(2).tolist()
    first = rng.choice(len(table), p=stationary(generator))
    return np.array(list(itertools.accumulate(moves, lambda s, move: move[s], initial=first)))


def telegraph(rng, size, first=0):
    states = (first + np.arange(size)) % 2
    return states, rng.exponential(1 / np.where(states, 6.0, 4.0))


def clocked(rng, duration):
    states, dwells = telegraph(rng, int(10 * duration) + 40, rng.random() < 0.4)
    last = np.searchsorted(dwells.cumsum(), duration)
    return states[: last + 1], np.append(dwells[:last], duration - dwells[:last].sum())


def assert_true_rates(data, model=GATE):
    found = jc.fit(model, data, list(model.params))
    assert found.converged and found.p_value > 1e-3
    for name, value in model.params.items():
        assert abs(found.params[name] - value) < 3.5 * found.stderr[name] < 0.2 * value


@pytest.mark.parametrize("error", [0.0, 0.1])
def test_hidden_levels_that_err_match_enumeration_at_order_eight(error):
    levels = {"O": {"O": "1 - e", "C2": "e/2"}, "C": {"C1": 1, "C2": "1 - e/2", "O": "e"}}
    trace = np.random.default_rng(0).choice(["C", "O"], 2000)
    model = CHANNEL.with_params(e=error)
    data = Observations.from_trace(
        model, trace, [0.5, 0.1], 8, dt=0.1, levels=levels if error else CLASSES, blocks=100
    )
    seen = np.array([[1, 1 - error / 2, error], [0, error / 2, 1 - error]])
    chain_, weights = (
        (stationary(Q_CHANNEL), [expm(Q_CHANNEL * 0.1)]),
        np.array([[0, 1], [0.2] * 2]),
    )
    expected = [enumerated(chain_[0], chain_[1] * m, seen, weights, 8) for m in (5, 1)]
    assert_allclose(jc.predict(model, data), np.ravel(expected, "F"), rtol=1e-7)


@pytest.mark.slow
def test_a_driven_ring_with_unexplained_steps_matches_enumeration():
    jumps = [jc.Jump(0, 1, "3*(1 + sin(2*pi*t))", 1), jc.Jump(1, 2, 2.0), jc.Jump(2, 0, 5.0, -2)]
    ring = jc.Model(jumps, initial=0, period=1)
    trace = np.random.default_rng(1).integers(0, 3, 900)
    data = Observations.from_trace(ring, trace, [2, 4], 4, dt=2 / 3, blocks=50)

    def slope(t, flat):
        a = 3 * (1 + np.sin(2 * np.pi * t))
        return (flat.reshape(3, 3) @ [[-a, a, 0], [0, -2, 2], [5, 0, -5]]).ravel()

    steps = [
        solve_ivp(slope, (t, t + 2 / 3), np.eye(3).ravel(), "DOP853", rtol=1e-12, atol=1e-14)
        .y[:, -1]
        .reshape(3, 3)
        for t in np.arange(3) * 2 / 3
    ]
    p = stationary(steps[0] @ steps[1] @ steps[2] - np.eye(3))
    weights = np.array([[0, 1, 0], [0, 0, 0], [-2, 0, 0]])
    expected = [enumerated(p, steps * m, np.eye(3), weights, 4) for m in (1, 2)]
    assert_allclose(jc.predict(ring, data), np.ravel(expected, "F"), rtol=1e-6)
    direct = weights[trace[:-1], trace[1:]][:897].reshape(-1, 3).sum(1)
    assert_allclose(data.get(2)[0], direct.var(ddof=1))


@pytest.mark.slow
def test_long_windows_and_extreme_rates_lose_no_digits():
    """Samples far apart are coin tosses; samples close together follow the process itself."""
    trace = np.random.default_rng(2).integers(0, 2, 2000)
    saved = Observations.from_trace(GATE, trace, 1.0, {"high": 8}, dt=1.0)._to_plain()
    saved["rows"] = [row._replace(t=1e7) for row in saved["rows"]]
    data = Observations._from_plain(saved)
    coin = cumulants_of(np.arange(2.0), np.array([0.6, 0.4]), 8)
    assert_allclose(jc.predict(GATE.with_params(up=4e3, down=6e3), data), 1e7 * coin, rtol=1e-7)
    slow = GATE.with_params(up=4e-7, down=6e-7)
    exact = jc.solve(slow, 1e7, 8, counter="high").cumulants[1:]
    assert_allclose(jc.predict(slow, data), exact, rtol=1e-5)


@pytest.mark.slow
def test_sampled_fits_are_true_compile_once_and_are_saved(compilations, tmp_path):
    rng, counts = np.random.default_rng(3), []
    for dt, window in [(0.15, 8), (0.01, 300)]:
        trace = chain(rng, np.array([[-4, 4], [6, -6.0]]), dt, 60_000)
        data = Observations.from_trace(GATE, trace, window * dt, dt=dt).with_units({"time": "s"})
        assert_true_rates(data)
        counts.append(compilations())
    assert counts[0] == counts[1]
    jc.fit(GATE, data, ["up", "down"]).save(tmp_path / "fit.json")
    for again in (
        jc.Fit.load(tmp_path / "fit.json").observations[0],
        pickle.loads(pickle.dumps(data)),
    ):
        assert repr(again) == repr(data) and "sampled every 0.01 s" in repr(data)
        assert_array_equal(jc.predict(GATE, again), jc.predict(GATE, data))


@pytest.mark.slow
def test_the_sampled_likelihood_has_a_gradient():
    trace = chain(np.random.default_rng(4), np.array([[-4, 4], [6, -6.0]]), 0.1, 5000)
    data = Observations.from_trace(GATE, trace, 0.8, dt=0.1)

    def value(up):
        return jc.log_likelihood(GATE.with_params(up=up), data)

    assert_allclose(jax.grad(value)(3.0), (value(3.0001) - value(2.9999)) / 2e-4, rtol=1e-6)


@pytest.mark.slow
def test_dwells_on_a_grid_are_samples():
    trace = chain(np.random.default_rng(5), np.array([[-4, 4], [6, -6.0]]), 0.1, 60_000)
    firsts = np.flatnonzero(np.diff(trace, prepend=-1))
    dwells = 0.1 * np.diff(firsts, append=trace.size)
    assert_true_rates(Observations.from_trace(GATE, trace[firsts], 0.8, dwells=dwells))
    with pytest.warns(UserWarning, match="give the samples and `dt`"):
        Observations.from_trace(GATE, trace[firsts], 0.85, dwells=dwells)


def test_another_model_than_the_trace_was_read_with_warns():
    data = Observations.from_trace(GATE, [0, 1, 1] * 100, 1.0, {"ups": 1}, dt=0.5)
    light = jc.Model([jc.Jump("on", "on", 2.0, {"ups": 1})])
    with pytest.warns(UserWarning, match="`levels=`"):
        assert_allclose(jc.predict(light, data), 2)


def test_gaps_in_every_form_leave_the_same_windows():
    rng = np.random.default_rng(6)
    trace, missing = rng.integers(0, 2, 3000), np.isin(np.arange(3000), [5, 6, 700, 1501, 1503])
    parts = [
        part[part >= 0] for part in np.split(np.where(missing, -1, trace), missing.nonzero()[0])
    ]
    ups = [
        (np.diff(part) == 1)[: (len(part) - 1) // 4 * 4].reshape(-1, 4).sum(1)
        for part in parts
        if len(part)
    ]
    named = GATE.replace(levels={"low": [0], "high": [1]})
    names = [np.nan if gap else ["low", "high"][s] for s, gap in zip(trace, missing, strict=True)]
    for model, states, timing in [
        (GATE, np.where(missing, np.nan, trace), {"dt": 0.5}),
        (GATE, np.ma.masked_array(trace, missing), {"dt": 0.5}),
        (GATE, trace[~missing], {"times": 7 + 0.5 * np.flatnonzero(~missing)}),
        (GATE, parts, {"dt": 0.5}),
        (named, names, {"dt": 0.5}),
    ]:
        data = Observations.from_trace(model, states, 2.0, {"ups": 3}, **timing)
        assert_allclose(data.values, [stats.kstat(np.concatenate(ups), r) for r in (1, 2, 3)])


def test_a_drive_keeps_its_phase_across_gaps():
    model = GATE.replace(jumps=[jc.Jump(0, 1, "2 + sin(pi*t)"), *GATE.jumps[1:]], period=2)
    trace = np.tile([0.0, 0, 1, 0], 100)
    trace[[41, 203]] = np.nan
    assert Observations.from_trace(model, trace, 2, dt=0.5).values.tolist() == [0.5, 0]
    trace[1::4], trace[2::4], trace[3::4] = 1, 0, 1
    trace[[41, 202]], dwells = np.nan, np.tile([0.7, 0.4, 0.55, 0.35], 100)
    with pytest.warns(UserWarning, match="shorter than"):
        assert_allclose(Observations.from_trace(model, trace, 2, dwells=dwells).values, [0.75, 0])


def test_bins_and_trials_match_a_direct_count():
    rng = np.random.default_rng(7)
    times = np.sort(rng.uniform(0, 1000, 3000))
    starts = np.arange(0, 1000, 20)
    stops = starts + rng.integers(1, 19, 50)
    bins = [np.histogram(times, np.arange(a, b + 1))[0] for a, b in zip(starts, stops, strict=True)]
    own = [times[(times >= a) & (times < b)] - a for a, b in zip(starts, stops, strict=True)]
    fours = np.concatenate([part[: len(part) // 4 * 4].reshape(-1, 4).sum(1) for part in bins])
    ones = np.concatenate(bins)
    expected = [ones.mean(), 4 * ones.mean(), ones.var(ddof=1), fours.var(ddof=1)]
    gapped = np.concatenate(
        [np.pad(part * 1.0, (0, 20 - len(part)), constant_values=np.nan) for part in bins]
    )
    for data in [
        Observations.from_events(times, [1, 4], start=starts, stop=stops),
        Observations.from_events(own, [1, 4], stop=stops - starts),
        Observations.from_events([{"a": part} for part in own], [1, 4], stop=stops - starts),
        Observations.from_bins(bins, 1, [1, 4]),
        Observations.from_bins(pandas.Series(bins), 1, [1, 4]),
        Observations.from_bins({"a": bins}, 1, [1, 4]),
        Observations.from_bins(gapped, 1, [1, 4]),
    ]:
        assert_allclose(data.values, expected)


def test_empty_trials_count():
    rng = np.random.default_rng(8)
    trials = [np.sort(rng.random(rng.poisson(0.7))) for _ in range(2000)]
    data = Observations.from_events(trials, 1, stop=1)
    assert_allclose(data.values[0], np.mean([len(trial) for trial in trials]))


@pytest.mark.parametrize("by_count", [False, True])
def test_short_records_have_no_length_bias(by_count):
    rng = np.random.default_rng(9)
    draw = telegraph if by_count else lambda rng, n: clocked(rng, n / 4.8)
    states, dwells = zip(*(draw(rng, n) for n in rng.integers(6, 30, 3000)), strict=True)
    assert_true_rates(Observations.from_trace(GATE, states, 1.0, dwells=dwells))
    events = [part.cumsum()[: None if by_count else -1] for part in dwells]
    data = Observations.from_events(events, 1.0)
    assert abs(data.values[0] - 4.8) < 3.5 * data.errors[0] < 0.1
    if by_count:
        with pytest.raises(ValueError, match="keep no phase"):
            jc.predict(jc.examples.pump(), Observations._from_plain(data._to_plain()))


def test_unfair_records_warn():
    rng = np.random.default_rng(10)
    with pytest.warns(UserWarning, match="steady state"):
        Observations.from_bins(rng.poisson([9, 6, 5, 5, 5], (200, 5)), 1, 1)
    with pytest.warns(UserWarning, match="short records have another mean"):
        Observations.from_bins(
            [rng.poisson(5 + 0.1 * n, n) for n in rng.integers(4, 30, 300)], 1, 1
        )
    bursts = [
        np.sort(np.add.outer(rng.uniform(0, 5, n), rng.random(4) / 50), None)
        for n in rng.poisson(4, 900)
    ]
    with pytest.warns(UserWarning, match="`stop`"):
        Observations.from_events(bursts, 1)


def test_misuse_warns_and_names_the_remedy():
    rng = np.random.default_rng(11)
    with pytest.warns(UserWarning, match="list of records") as caught:
        Observations.from_events(rng.exponential(1000, 5000).cumsum() % 2**20, 1e4)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="Add states"):
        Observations.from_snapshots(1, rng.poisson(9, 99), range(10))
    states, dwells = telegraph(rng, 20_000)
    with pytest.warns(UserWarning, match=r"Record.from_dwells\(…, resolution=0.005"):
        Observations.from_trace(GATE, states, 1.0, dwells=dwells + 0.005)
    times = np.sort(rng.uniform(0, 1000, 20_000))
    with pytest.warns(UserWarning, match="Record.from_samples"):
        seen = states[np.searchsorted(dwells.cumsum(), times)]
        Observations.from_trace(GATE, seen, 1.0, times=times)


def test_honest_stays_raise_no_warning():
    """Stays that pass through four hidden states are rarely short, but have no edge."""
    ring = jc.Model([jc.Jump(np.arange(5), np.arange(1, 6) % 5, 1.0, count=[0, 0, 0, 0, 1])])
    rng, levels = np.random.default_rng(12), {"off": [0, 1, 2, 3], "on": [4]}
    for size in [40, 400, 4000] * 10:
        dwells = rng.gamma([4, 1] * size)
        data = Observations.from_trace(ring, ["off", "on"] * size, 5, dwells=dwells, levels=levels)
        assert abs(data.values[0] - 1) < 5 * data.errors[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Observations.from_bins(np.ones(99), 0.4, 1), "2.5 bins"),
        (lambda: Observations.from_bins({"a": [1] * 99, "b": [1] * 98}, 1, 1), "same bins"),
        (lambda: Observations.from_bins([np.inf] * 99, 1, 1), "finite"),
        (lambda: Observations.from_bins([np.nan] * 99, 1, 1), "0 windows"),
        (lambda: Observations.from_events(np.ones((99, 2)), 1), "shape"),
        (lambda: Observations.from_events(range(99), 1, start=[0, 9], stop=[10, 99]), "overlaps"),
        (lambda: Observations.from_events(range(99), 1, stop=[10, 99]), "for each trial"),
        (lambda: Observations.from_events([[1, 2], [1, 3]], 1, stop=[4, 5, 6]), "for 2 records"),
        (lambda: Observations.from_snapshots(range(9), range(9), [0, 1]), "Record.from_snapshots"),
        (lambda: Observations.from_snapshots([1, 2], range(9), [0, 1]), "for each cell"),
        (lambda: Observations(1, {1: 1}, units={"time": 1}), "Give text"),
        (
            lambda: Observations.from_trace(
                CHANNEL, ["a", "b"] * 99, 1, dt=1, levels={"a": ["C1"], "b": ["C2", "O"]}
            ),
            "leaves no mark",
        ),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.slow
def test_snapshots_with_copies_at_the_start():
    """Birth and death from 3 copies: binomial survivors and Poisson newcomers. No counter."""
    n, rng = np.arange(30), np.random.default_rng(13)
    jumps = [jc.Jump(n, n + 1, "birth"), jc.Jump(n + 1, n, "death", factor=n + 1)]
    model = jc.Model(jumps, {"birth": 5.0, "death": 1.0}, initial=3)
    ts = np.repeat([2.0, 0.0, 0.5], [9000, 100, 3000])
    cells = rng.binomial(3, np.exp(-ts)) + rng.poisson(5 * -np.expm1(-ts))
    data = Observations.from_snapshots(ts, cells, np.arange(31), 3)
    p = np.exp(-data.ts)
    expected = 3 * np.array([p, p * (1 - p), p * (1 - p) * (1 - 2 * p)]) + 5 * (1 - p)
    assert_allclose(jc.predict(model, data), expected.ravel(), rtol=1e-7, atol=1e-12)
    assert_allclose(data.get(3)[1], stats.kstat(cells[ts == 0.5], 3))
    named = Observations.from_snapshots(ts, cells, {i: i for i in range(30, -1, -1)}, 3)
    again = Observations._from_plain(named._to_plain())
    assert_array_equal(jc.predict(model, again), jc.predict(model, data))
    assert_true_rates(data, model)
    with pytest.raises(ValueError, match="has 30 numbers"):
        jc.predict(model, Observations.from_snapshots(ts, cells, n))


@pytest.mark.slow
def test_cells_that_are_all_alike_still_test_the_model():
    data = Observations.from_snapshots(1.0, np.zeros(1000), [0, 1])
    off, on = (jc.Model([jc.Jump(0, 1, k)], initial=0) for k in (1e-3, 0.1))
    assert jc.log_likelihood(off, data) - jc.log_likelihood(on, data) > 100


def test_snapshots_of_a_counter_are_independent_runs():
    rng = np.random.default_rng(14)
    data = Observations.from_snapshots([1, 3], [rng.poisson(2, 50), rng.poisson(6, 80)], "count")
    assert not data.covariance[0, 1] and data.covariance[0, 2]
    assert_allclose(jc.predict(jc.Model([jc.Jump(0, 0, 2.0, 1)]), data), [2, 6, 2, 6])


def test_units_are_shown_and_kept():
    units = {"time": "<ms>", "mean": "e"}
    data = Observations([1, 2], {1: [1, 2], 2: [1, 2]}, counter="a", units=units).select(ts=2)
    assert data.units == units
    assert repr(data) == "Observations(a: mean [e], a: variance; t = 2 <ms>; no errors)"
    assert "t [&lt;ms&gt;]" in data._repr_html_() and "<ms>" not in data._repr_html_()


@pytest.mark.parametrize(
    "doubles", [5, *(pytest.param(k, marks=pytest.mark.slow) for k in (0.5, 25))]
)
def test_few_windows_with_two_events_do_not_reject_a_true_model(doubles):
    rng, light = np.random.default_rng(15), jc.Model([jc.Jump(0, 0, "k", 1)], {"k": 1.0})
    rate = np.sqrt(2 * doubles / 20_000)
    ps = [
        jc.fit(light.with_params(k=rate), data, ["k"], starts=1).p_value
        for _ in range(100)
        for data in [Observations.from_bins(rng.poisson(rate, 20_000), 1, [1, 64], 2, blocks=100)]
    ]
    assert min(ps) > 1e-4 and 0.35 < np.mean(ps) < 0.65


def test_a_lack_of_double_events_still_rejects_a_wrong_model():
    clicks = np.random.default_rng(16).random(20_000) < 0.1
    light = jc.Model([jc.Jump(0, 0, "k", 1)], {"k": 1.0})
    assert jc.fit(light, Observations.from_bins(clicks, 1, [1, 64]), ["k"]).p_value < 1e-9


@measured
def test_the_locust_in_trials():
    times = np.loadtxt(DATA / "locust/locust20010214_Spontaneous_1_tetB_u1.txt") / 15_000
    starts = 30.0 * np.setdiff1d(range(30), [10, 20])
    data = Observations.from_events(times, 1.25, start=starts, stop=starts + 28.75)
    assert_allclose(data.values[0] / 1.25, 4.138, atol=5e-4)


@measured
def test_the_yeast_cells():
    cells = pandas.read_csv(DATA / "yeast/filtered_data_2M_NaCl_Step.csv")
    data = Observations.from_snapshots(cells["time"], cells["RNA_STL1_total_TS3Full"], range(500))
    assert_allclose(data.select(ts=10).values, [21.745, 590.28], rtol=1e-3)
    assert_allclose(data.values[0], 0.5803, atol=5e-5)
