"""Signals, exact absorption, levels that overlap, waits and joint snapshots, against plain sums."""

import io
import itertools
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm
from scipy.special import logsumexp

import jcount as jc

DATA = Path(__file__).parents[3] / "shared" / "data"
Q = np.array([[-3.0, 2.0, 1.0], [0.5, -1.5, 1.0], [2.0, 2.0, -4.0]])
MEANS, WIDTHS = np.array([0.0, 1.0, 2.5]), np.array([0.4, 0.3, 0.6])
GATE = jc.Model([jc.Jump(0, 1, "a", 1), jc.Jump(1, 0, "b")], {"a": 2.0, "b": 3.0}, initial=0)


def three(**params):
    source, target = np.nonzero(Q > 0)
    return jc.Model([jc.Jump(source, target, Q[source, target])], params, [0.2, 0.3, 0.5])


def log_paths(start, propagators, log_densities):
    """Every sequence of states, and the logarithm of its joint density with the readings."""
    paths = np.array(list(itertools.product(range(len(start)), repeat=len(log_densities))))
    with np.errstate(divide="ignore"):
        logs = np.log(start)[paths[:, 0]]
        logs += sum(np.log(P)[paths[:, i], paths[:, i + 1]] for i, P in enumerate(propagators))
    return paths, logs + sum(row[paths[:, i]] for i, row in enumerate(log_densities))


def test_a_signal_and_its_decoding_against_the_sum_over_paths():
    ts, values = np.array([0, 0.2, 0.3, 0.9, 1.0, 1.7]), np.array([0.3, 1.2, 60, 2.0, 0.6, -0.2])
    record = jc.Record.from_signal(values, times=ts, mean=[0, "m", "2.5*m"], sd=WIDTHS)
    densities = stats.norm(MEANS, WIDTHS).logpdf(values[:, None])
    paths, logs = log_paths([0.2, 0.3, 0.5], [expm(Q * dt) for dt in np.diff(ts)], densities)
    assert_allclose(jc.log_likelihood(three(m=1.0), record), logsumexp(logs), 1e-12)
    found, weights = jc.decode(three(m=1.0), record), np.exp(logs - logsumexp(logs))
    assert found.path.tolist() == paths[logs.argmax()].tolist()
    expected = np.tensordot(weights, paths[..., None] == np.arange(3), 1)
    assert_allclose(found.probabilities, expected, 1e-9, 1e-15)
    assert jc.plot.path(found).get_ylabel() == "reading"


def test_a_reading_near_a_state_that_was_left_for_good_keeps_its_price():
    """Its density is e^−5000 of that in the state which the dye has left."""
    dye, size = jc.Model([jc.Jump(0, 1, 0.1)], initial=0), 1500
    values = np.zeros(size)
    values[:3] = values[700] = 1
    record = jc.Record.from_signal(values, 1.0, mean=[1, 0], sd=0.01)
    expected = size * stats.norm(0, 0.01).logpdf(0) - 5000 - 0.2 + np.log(-np.expm1(-0.1))
    assert_allclose(jc.log_likelihood(dye, record), expected, 1e-9)


@pytest.mark.slow
def test_a_driven_signal():
    dye = jc.Model([jc.Jump(0, 1, "1 + sin(3*t)")], initial=0)
    ts, values = np.arange(4) / 2, np.array([0.9, 0.7, 0.2, 0.4])
    stays = np.exp(-np.diff(ts - np.cos(3 * ts) / 3))
    densities = stats.norm([1, 0], 0.3).logpdf(values[:, None])
    logs = log_paths([1, 0], [[[p, 1 - p], [0, 1]] for p in stays], densities)[1]
    record = jc.Record.from_signal(values, 0.5, mean={1: 0, 0: 1}, sd=0.3)
    assert_allclose(jc.log_likelihood(dye, record), logsumexp(logs), 1e-9)


@pytest.mark.slow
def test_a_fit_to_a_signal_finds_the_truth_and_reports_correlated_noise(tmp_path):
    """The record is so long that a fit to its beginning gives the start."""
    random, size = np.random.default_rng(0), 70_000
    states = jc.trajectory(GATE, size / 20, 0).to_samples(0.05).values[:size]
    start = GATE.replace(params={"a": 1.0, "b": 1.0, "high": 0.7, "noise": 0.5})
    white = random.normal(size=size + 1)
    for noise, correlated in (white[1:], False), ((white[1:] + white[:-1] / 2) / 1.25**0.5, True):
        record = jc.Record.from_signal(states + 0.2 * noise, 0.05, mean=[0, "high"], sd="noise")
        found = jc.fit(start, record, list(start.params), starts=1)
        assert ("noise of successive readings is correlated" in repr(found)) == correlated
        assert (found.p_value < 0.01) == correlated
        for name, true in {"a": 2, "b": 3, "high": 1, "noise": 0.2}.items():
            assert abs(found.params[name] - true) < 4 * found.stderr[name]
    found.save(tmp_path / "fit.json")
    again = jc.Fit.load(tmp_path / "fit.json")
    assert_allclose(jc.log_likelihood(again.model, again.observations[0]), found.log_likelihood)


def test_exact_absorption_and_levels_that_overlap():
    rates = np.array([[-0.7, 0.5, 0.2], [0.3, -1.2, 0.9], [0, 0, 0]])
    model, levels = jc.Model.from_matrix(rates, by="rows", initial=0), {9: [0, 1], 0: [0], 2: [2]}
    record = jc.Record.from_samples([0, 9, 2], times=[0, 1, 2.5], levels=levels, exact=[2])
    alive = expm(rates)[0] * [1, 1, 0] @ expm(1.5 * rates)
    assert_allclose(jc.log_likelihood(model, record), np.log(alive @ rates[:, 2]), 1e-12)
    with pytest.raises(ValueError, match="level 0.* leaves it"):
        jc.log_likelihood(model, jc.Record.from_samples([0, 1], 1.0, exact=[0]))
    with pytest.raises(ValueError, match="Unknown level 7 in `exact`"):
        jc.log_likelihood(model, jc.Record.from_samples([0, 1], 1.0, exact=[7]))


@pytest.mark.skipif(not DATA.is_dir(), reason="needs the measured data")
def test_the_transplant_data_give_the_likelihood_of_msm():
    pairs = {0.25: ["12", "14", "32", "34"], 0.166: ["21", "23", "24"]}
    model = jc.Model([jc.Jump(*x, rate) for rate, own in pairs.items() for x in own], initial="1")
    columns = {"record": "PTNUM", "time": "years", "state": "state"}
    records = jc.Record.from_file(DATA / "transplants" / "cav.csv", "samples", columns, exact=[4])
    assert_allclose(-2 * jc.log_likelihood(model, records), 4908.8168, atol=1e-4)


@pytest.mark.parametrize("longest", [2.0, np.inf])
def test_waits_in_a_window_where_the_jump_may_never_come(longest):
    rival = jc.Model([jc.Jump(0, 1, "k", 1), jc.Jump(0, 2, 0.5)], {"k": 1.0}, initial=0)
    record = jc.Record.from_waits(waits := np.array([0.3, 1.9, 0.8]), 0.25, longest)

    def exact(k):
        law = stats.expon(scale=1 / (k + 0.5))
        return (law.logpdf(waits) - np.log(law.sf(0.25) - law.sf(longest))).sum()

    value, slope = jax.value_and_grad(lambda k: jc.log_likelihood(rival.with_params(k=k), record))(
        1.0
    )
    assert_allclose([value, slope], [exact(1), (exact(1 + 1e-5) - exact(1 - 1e-5)) / 2e-5], 1e-8)


@pytest.mark.slow
def test_waits_under_a_rising_rate():
    ramp, waits = jc.Model([jc.Jump(0, 1, "t", 1)], initial=0), np.array([1.9, 0.3, 0.8])
    expected = (stats.rayleigh.logpdf(waits) - stats.rayleigh.logsf(0.25)).sum()
    assert_allclose(jc.log_likelihood(ramp, jc.Record.from_waits(waits, 0.25)), expected, 1e-8)


def test_snapshots_of_two_species_from_a_file():
    making = [jc.Reaction("-> N", 1.0), jc.Reaction("N -> C", "N")]
    model = jc.Model.from_reactions(making, {"N": 12, "C": 14}, initial={"N": 0})
    table = io.StringIO("t,C,N\n1,0,2\n2,3,1\n1,1,0\n")
    record = jc.Record.from_file(table, "snapshots", of=["N", "C"])
    nucleus = -np.expm1(-(ts := np.array([1, 2, 1])))
    expected = stats.poisson(nucleus).logpmf([2, 1, 0]) + stats.poisson(ts - nucleus).logpmf(
        [0, 3, 1]
    )
    assert_allclose(jc.log_likelihood(model, record), expected.sum(), 1e-8)


def test_signals_and_waits_are_read_from_files():
    table = io.StringIO("time [ms],current [nA]\n0,0.1\n10,\n25,0.9\n")
    found = jc.Record.from_file(table, "signal", mean=[0, 1], sd=0.1, time_unit="s")
    assert (found.values.tolist(), found.times.tolist()) == ([0.1, 0.9], [0, 0.025])
    found = jc.Record.from_file(io.StringIO("wait\n0.5\n2\n"), "waits", shortest=0.1)
    assert (found.times.tolist(), found.window) == ([0.5, 2], (0.1, np.inf))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jc.Record.from_signal([1.0], 1, mean=[0, 1], sd=0), "`sd` is 0"),
        (lambda: jc.Record.from_signal([1.0], 1, mean=[0, 1], sd=[1, -1]), r"`sd`\[1\] is -1"),
        (lambda: jc.Record.from_signal([1.0], 1, mean=[0, 1], sd="a - b"), "`sd` -1"),
        (lambda: jc.Record.from_signal([1.0], 1, mean={0: 1}, sd=1), "no entry for the state 1"),
        (lambda: jc.Record.from_signal([1.0], 1, mean=[0], sd=1), "`mean` has 1 entries"),
        (lambda: jc.Record.from_waits([1.0], 2, 2), "window from 2 to 2 is empty"),
        (lambda: jc.Record.from_waits([1.0], 2), "Wait 0 lasts 1, outside"),
        (lambda: jc.Record.from_snapshots(1, [[1, 2, 3]], ["N", "C"]), "names 2 quantities"),
    ],
)
def test_bad_records_are_named(build, message):
    with pytest.raises((ValueError, jc.SolveError), match=message):
        jc.log_likelihood(GATE, build())
