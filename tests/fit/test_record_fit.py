"""Fits to records, against the rates that made them."""

import json
import pickle
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from record_oracle import CH82, OPEN_SHUT, model_of
from scipy import stats

import jcount as jc

R = jc.Record
slow = pytest.mark.slow
DATA = Path(__file__).parents[3] / "shared/data"
measured = pytest.mark.skipif(not DATA.exists(), reason="the measured data are absent")
TRUE = {"up": 14.0, "down": 12.0}
GATE = jc.Model([jc.Jump(0, 1, "up", count=1), jc.Jump(1, 0, "down")], TRUE)
FAR = GATE.with_params(up=200.0, down=0.5)
LIGHT = jc.Model([jc.Jump(0, 0, "a*b + c", count=1)], {"a": 1.0, "b": 2.0, "c": 0.0}, 0)


@pytest.fixture(scope="module")
def path():
    return jc.trajectory(GATE, 600.0, 1)


@pytest.fixture(scope="module")
def sampled(path):
    return jc.fit(FAR, path.to_samples(0.05), list(TRUE))


def assert_true(found, true=TRUE, precision=0.1):
    assert found.converged and not found.unidentified and found.p_value > 1e-3
    for name, value in true.items():
        assert abs(found.params[name] - value) < 3.5 * found.stderr[name] < 3.5 * precision * value


def test_samples_give_the_logarithm_of_the_transition_frequencies(path, sampled):
    assert_true(sampled)
    values = path.to_samples(0.05).values
    up, down = (np.mean(values[1:][values[:-1] == level] != level) for level in (0, 1))
    assert sum(sampled.params.values()) == pytest.approx(-np.log1p(-up - down) / 0.05, 1e-3)
    assert sampled.aic == 4 - 2 * sampled.log_likelihood
    assert "AIC" in repr(sampled) and "ln L" in sampled._repr_html_()


@slow
def test_a_third_of_the_dwells_missed(path):
    record = path.to_dwells(resolution=0.031)
    assert_true(jc.fit(FAR, record, list(TRUE)))
    blind = jc.fit(GATE, R.from_dwells(record.values, record.times), list(TRUE))
    assert blind.p_value < 1e-20


@slow
@pytest.mark.parametrize("kind", ["events", "bins"])
def test_a_blinking_emitter(kind):
    true = {"on": 0.5, "off": 1.0, "k": 30.0}
    jumps = [jc.Jump(0, 1, "on"), jc.Jump(1, 0, "off"), jc.Jump(1, 1, "k", count=1)]
    emitter = jc.Model(jumps, true)
    path = jc.trajectory(emitter, 900.0, 2)
    record = path.to_events(dead_time=0.02) if kind == "events" else path.to_bins(0.5)
    assert_true(jc.fit(emitter.with_params(on=3.0, k=5.0), record, list(true)), true)


@slow
def test_an_ageing_rate():
    true = {"a": 400.0, "down": 30.0}
    dot = jc.Model([jc.Jump(0, 1, "a/(t + 2)"), jc.Jump(1, 0, "down")], true, 0)
    record = jc.trajectory(dot, 60.0, 3).to_dwells()
    assert_true(jc.fit(dot.with_params(a=50.0), record, list(true)), true)


@slow
def test_snapshots_of_many_cells():
    m, true = np.arange(29), {"k": 6.0, "g": 1.0}
    gene = jc.Model([jc.Jump(m, m + 1, "k"), jc.Jump(m + 1, m, "g", factor=m + 1)], true, 0)
    ts = np.repeat([0.3, 1, 4], [300, 100, 200])
    record = R.from_snapshots(ts, np.random.default_rng(0).poisson(6 * -np.expm1(-ts)), range(30))
    found = jc.fit(gene.with_params(k=1.0), record, list(true))
    assert_true(found, true)
    assert {check.size for check in found.checks} == {300, 100, 200}


def poisson(rate, stop, seed=0):
    rng = np.random.default_rng(seed)
    return R.from_events(np.sort(rng.uniform(0, stop, rng.poisson(rate * stop))), stop=stop)


FREE = {"a": (0, None), "c": (0, None)}


def test_conditions_and_a_bound():
    """The rate is a × b + c. Its data fall faster than b does, so c is pressed to zero."""
    records = [[poisson(2, 40), poisson(2, 60, 1)], poisson(30, 8)]
    found = jc.fit(LIGHT, records, FREE, conditions=[{"b": 2.0}, {"b": 10.0}])
    total = sum(map(len, records[0])) + len(records[1])
    assert found.params["a"] == pytest.approx(total / 280, 1e-4)
    assert found.stderr["a"] == pytest.approx(total**0.5 / 280, 1e-3)
    assert found.at_bound == ["c"] and not found.unidentified and found.converged
    assert len(found.models) == 2


def test_progress_is_shown_when_asked(capsys):
    for shown in (True, False):
        jc.fit(LIGHT.with_params(c=1.0), poisson(5, 50), FREE, starts=1, progress=shown)
        assert ("iterations" in capsys.readouterr().err) == shown


def test_a_curved_ridge_is_unidentified():
    found = jc.fit(LIGHT.with_params(c=1.0), poisson(5, 50), FREE, starts=1)
    assert found.unidentified == ["a", "c"] and found.stderr["a"] == np.inf and found.converged


def test_a_saved_fit_keeps_its_records_and_checks(sampled, tmp_path):
    sampled.save(tmp_path / "fit.json")
    loaded = jc.Fit.load(tmp_path / "fit.json")
    assert repr(loaded) == repr(sampled)
    assert np.array_equal(loaded.observations[0][0].values, sampled.observations[0][0].values)
    ax = jc.plot.fit(loaded)
    assert [line.get_label()[:10] for line in ax.lines[1:]] == [c.name for c in sampled.checks]
    plt.close("all")
    with pytest.raises(ValueError, match="no residuals"):
        jc.plot.residuals(loaded)


def test_a_stored_fit_of_version_2():
    found = jc.Fit.load(Path(__file__).parents[1] / "stored/fit-2.json")
    records = found.observations[0]
    assert [r.kind for r in records] == ["samples", "dwells", "events", "bins", "snapshots"]
    assert records[0].levels.labels == ("low", "high") and records[1].unfinished
    assert records[2].dead_time == 0.01 and records[4].of == ((0, 2.0), (1, 5.0))
    assert found.units == {"time": "s"} and found.converged and found.checks[0].size > 0
    assert found.model.params["up"] == found.params["up"]


def test_stored_moments_of_version_2_keep_how_they_were_measured():
    found = jc.Fit.load(Path(__file__).parents[1] / "stored/fit-2-moments.json")
    assert "sampled every 0.05 s" in repr(found.observations[0])
    assert found.model.levels.labels == ("low", "high")
    again = jc.predict(found.model, found.observations[0])
    assert np.asarray(again) == pytest.approx(found.predictions[0], 1e-9)


@slow
def test_a_stored_fit_keeps_its_likelihood():
    found = jc.Fit.load(Path(__file__).parents[1] / "stored/fit-2.json")
    again = jc.log_likelihood(found.model, found.observations[0])
    assert again == pytest.approx(found.log_likelihood, abs=1e-8)


@slow
def test_a_thousand_records_share_a_few_programs(path, caplog, monkeypatch):
    values = path.to_samples(0.05).values
    with jax.log_compiles():
        each = [jc.log_likelihood(GATE, R.from_samples(values[:n], 0.05)) for n in range(1, 1001)]
    assert sum("Compiling jit(group_likelihood" in line for line in caplog.messages) in (1, 2, 3)
    assert (np.diff(each) < 0).all()


def test_what_a_trajectory_gives(path):
    dwells, events = path.to_dwells(resolution=0.03), path.to_events(0.1)
    assert dwells.times[:-1].min() >= 0.03 and dwells.unfinished
    assert np.diff(events.times).min() >= 0.1 and events.stop == 600
    assert path.to_bins(1.0).values.sum() == len(path.to_events()) == (path.states[1:] == 1).sum()
    assert path.to_snapshot({0: 5, 1: 7}, 0).values == 5 + 2 * path.states[0]
    levels = {"low": {0: 0.9, 1: 0.2}, "high": {0: 0.1, 1: 0.8}}
    noisy, clean = path.to_samples(0.05, levels=levels).values, path.to_samples(0.05).values
    for state, p in ((0, 0.1), (1, 0.8)):
        high = noisy[clean == state] == "high"
        assert stats.binomtest(high.sum(), high.size, p).pvalue > 1e-3
    assert len(pickle.loads(pickle.dumps(path)).to_bins(1.0)) == 600 and len(tuple(path)) == 4


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: R.from_samples([0, 1]), "either `dt`"),
        (lambda: R.from_samples([0, 1], times=[1, 0]), "falls from 1 to 0"),
        (lambda: R.from_samples([[0, 1], [1]], 1.0), "a Record each"),
        (lambda: R.from_dwells([0, 0], [1, 1]), "both in the level 0"),
        (lambda: R.from_dwells([0, 1], [1, 0.1], resolution=0.5), "merge=True"),
        (lambda: R.from_dwells([0, 1], [1, -1]), "lasts -1"),
        (lambda: R.from_events([1, 3, 2]), "unwrap"),
        (lambda: R.from_events([1, 1.1], dead_time=0.2), "closer than the dead time"),
        (lambda: R.from_events([]), "give `stop`"),
        (lambda: R.from_events(2**60 + np.arange(3)), "more digits"),
        (lambda: R.from_events(np.array(["2024-01-01"], "M8[s]")), "from_file"),
        (lambda: R.from_bins([1, 0.5], 1), "whole numbers"),
        (lambda: R.from_snapshots([1, -1], [0, 0], [0, 1]), "starts at t = 0"),
        (lambda: R.from_samples([0, 2], 1.0), "Unknown level 2"),
        (lambda: R.from_samples([0], 1.0, levels={0: [0]}), "state 1 has the probabilities"),
        (lambda: R.from_dwells([0], [1], {0: {0: 1, 1: 0.1}, 1: {1: 0.9}}), "one level from"),
        (lambda: R.from_dwells([0, 1], [0.1, 1], resolution=0.5), "steady flow"),
        (lambda: R.from_events({"red": [1]}), "Unknown counter 'red'"),
        (lambda: R.from_bins([-1], 1), "cannot give"),
        (lambda: R.from_bins([10**6], 1), "past the limit"),
        (lambda: R.from_snapshots(1, [3], [0, 1]), "belongs to no state"),
        (lambda: [R.from_bins([1], 1, time_unit=u) for u in ("s", "ms")], "one unit"),
        (lambda: [1, 2], "a list of records"),
    ],
)
def test_bad_records_name_the_cause(make, message):
    with pytest.raises(ValueError, match=message):
        jc.log_likelihood(GATE, make())


def test_events_outside_the_record_are_not_dropped_unseen():
    with pytest.warns(UserWarning, match="2 of 3 events"):
        record = R.from_events([0.9, 2, 5], start=1, stop=3, dead_time=0.3)
    assert record.times.tolist() == [2] and record.start == 1.2


@slow
def test_an_impossible_record_and_a_bad_rate_are_named():
    record = R.from_events([1.0, 2.5], stop=3)
    with pytest.warns(UserWarning, match="t = 1 of record 0"):
        assert jc.log_likelihood(LIGHT.with_params(b=0.0), record) == -np.inf
    with pytest.raises(jc.SolveError, match="negative"):
        jc.log_likelihood(LIGHT.with_params(b=-1.0), record)
    assert np.isnan(jax.jit(jc.log_likelihood)(LIGHT.with_params(b=-1.0), record))


@slow
@measured
def test_the_double_dot():
    states, times = (np.load(DATA / f"double_dot/bias955_{x}.npy") for x in ("states", "time"))
    dot = jc.examples.double_dot(detailed=True)
    found = jc.fit(dot, R.from_samples(states, times=times, given_first=True), list(dot.params))
    rates = [found.params[f"k{jump}"] for jump in ("01", "10", "12", "21", "20", "02")]
    assert rates == pytest.approx([1.5522, 16.023, 2.0348, 5.3751, 15.153, 18.670], 1e-4)
    assert found.log_likelihood == pytest.approx(-74206.075, abs=1e-3)
    assert found.checks[0].name == "stays in 1" and found.p_value < 1e-100


@slow
@measured
def test_the_bursts_of_a_channel():
    bursts = json.loads(next(DATA.glob("channel/*.json")).read_text())
    levels = ["open", "shut"] * 100
    records = [R.from_dwells(levels[: len(b)], b, OPEN_SHUT, 1e-4) for b in bursts]
    found = jc.log_likelihood(model_of(CH82), records) / np.log(10)
    assert found == pytest.approx(2386.0272, abs=1e-3)
