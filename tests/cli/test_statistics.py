"""Optics, work, joint distributions and derivatives from the shell, against closed forms."""

import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jcount as jc
from jcount._cli import operators

# A level at the energy E, which is filled and emptied at the same rate.
ATOM = """
initial = 1
params = {E = 3}
hamiltonian = [{matrix = [[0, 0], [0, 1]], coefficient = "E"}]
collapses = [{c = [[0, 0], [1, 0]]}, {c = [[0, 1], [0, 0]], count = 1}]
"""
# Two streams of events, and an energy that rises steadily.
STREAMS = """
params = {v = 0.5, e = "v*t"}
jumps = [
    {source = 0, target = 0, rate = 1, count = {a = 1}},
    {source = 0, target = 0, rate = 2, count = {b = 1}},
]
"""


@pytest.fixture(autouse=True)
def models(in_tmp_path):
    Path("atom.toml").write_text(ATOM)
    Path("streams.toml").write_text(STREAMS)


@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        ("c", [[0, 1], [0, 0]]),
        ("c0", [[0, 0], [1, 0]]),
        ("cdag*c", [[0, 0], [0, 1]]),
        ("1j*c1† - 1j*0:1", [[0, -1j], [1j, 0]]),
        ("-1+2e-1*h0", [[-1, 0], [0, -0.8]]),
    ],
)
def test_an_operator_from_text(text, matrix):
    assert_allclose(operators.read(text, jc.Model.from_file("atom.toml"), "").toarray(), matrix)


@pytest.mark.slow
def test_a_correlation_in_two_times(printed):
    found = printed("correlation atom.toml --taus 0,0.5,1 --after 0,1 --plot a.png")
    filled = (1 + np.exp(-2 * found["t"])) / 2
    expected = filled * np.exp((3j - 1) * found["tau"])
    assert_allclose(found["real"] + 1j * found["imaginary"], expected, 1e-6)
    assert found["t"].tolist() == [0, 0, 0, 1, 1, 1] and os.path.getsize("a.png")


@pytest.mark.slow
def test_a_swept_emission_spectrum_and_its_derivative(printed):
    line = "emission-spectrum atom.toml --omegas -1,2,4 --axis E=2,3 --derivative E --plot a.png"
    found = printed(line)
    x = found["omega"] - found["E"]
    assert_allclose(found["emission_spectrum"], 1 / (1 + x**2), 1e-6)
    assert_allclose(found["d(emission_spectrum)/d(E)"], 2 * x / (1 + x**2) ** 2, 1e-6, 1e-12)


@pytest.mark.slow
def test_g2_after_a_time(printed):
    found = printed("g2 m.toml --taus 0.5,1 --after 2 --plot a.png")
    assert_allclose(found["g2"], -np.expm1(-4 * found["tau"]), 1e-6)
    assert found["t"].tolist() == [2, 2]


@pytest.mark.slow
def test_the_density_of_work(printed):
    found = printed(
        "distribution streams.toml --work 0=e --ts 2 --resolution 0.5 --n -1:3:9 --plot"
    )
    assert_allclose(found["density"], stats.norm(1, 0.5).pdf(found["n"]), 1e-6, 1e-9)


@pytest.mark.slow
def test_a_joint_distribution(printed):
    found = printed("distribution streams.toml --counters a b --n 0:2,1:4 --ts 1 --plot")
    expected = stats.poisson.pmf(found["n_a"], 1) * stats.poisson.pmf(found["n_b"], 2)
    assert_allclose(found["p"], expected, 1e-6)


def test_a_derivative_fails_where_its_point_does(printed):
    found = printed("sweep m.toml --long-time --order 1 --axis k=1,-1,3 --derivative k --plot")
    assert_allclose(found["current"], [0.75, np.nan, 1.5])
    assert_allclose(found["d(current)/d(k)"], [9 / 16, np.nan, 9 / 36])
    assert found["ok"].tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("correlation m.toml --taus 1", "Only a quantum model"),
        ("correlation atom.toml --taus 1 --operators c x", "'x' is no operator"),
        ("correlation atom.toml --taus 1 --operators c 0:2", "from 0 to 1"),
        ("emission-spectrum atom.toml --omegas 1 --operator c2", "has c0, c1."),
        ("correlation photon_source --taus 1", "Give --after"),
        ("solve streams.toml --work 1=e", "Unknown state 1 in --work"),
        ("solve streams.toml --work e", "STATE=ENERGY"),
        ("distribution streams.toml --counters a b --n 0:3", "LOW:HIGH,LOW:HIGH"),
        ("distribution streams.toml --counters a --n 0:3 --plot", "maps of two counters"),
        ("solve m.toml --derivative k", "Add --axis"),
        ("sweep m.toml --axis k=1 --derivative q", "'q' in --derivative"),
        ("sweep streams.toml --axis v=1 --derivative e", "is defined as"),
        ("fit m.toml a.csv --free k --profile q", "'q' in --profile"),
    ],
)
def test_what_cannot_be_computed_is_refused(run, line, message):
    status, out, err = run(line)
    assert status == 1 and not out and err.count("\n") == 1 and message in err
