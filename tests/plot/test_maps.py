"""Figures of results in two times, of densities and of joint distributions, from closed forms."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy import stats

import jcount as jc

TAUS, AFTER = np.linspace(0, 4, 30), np.linspace(3, 0, 12)
DECAY = np.exp(-AFTER[:, None] + (2j - 0.5) * TAUS)


@pytest.fixture(autouse=True)
def figures_can_be_rendered():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def test_a_complex_correlation_has_two_curves_and_a_real_one_has_one():
    ax = jc.plot.correlation(TAUS, DECAY[-1], operators=("$a^$", "sigma"))
    drawn = {line.get_label(): line.get_ydata() for line in ax.lines}
    assert_allclose(drawn["real part"] + 1j * drawn["imaginary part"], DECAY[-1])
    assert r"\$a^\$" in ax.get_ylabel()
    assert len(jc.plot.correlation(TAUS, DECAY[-1].real + 1e-17j).lines) == 1


def test_many_first_times_give_a_map_and_few_give_curves():
    ax = jc.plot.correlation(TAUS, DECAY, after=AFTER)
    assert_allclose(ax.collections[0].get_array(), abs(DECAY)[::-1])
    assert ax.figure.axes[1].get_ylabel().startswith("|")
    few = jc.plot.correlation(TAUS, DECAY[[0, -1]], after=[3, 0])
    assert [text.get_text() for text in few.get_legend().texts] == ["$t$ = 3", "$t$ = 0"]
    with pytest.raises(ValueError, match="`after`"):
        jc.plot.correlation(TAUS, DECAY)


def test_a_map_of_g2_is_white_at_one():
    mesh = jc.plot.g2(TAUS, 5 * abs(DECAY), after=AFTER).collections[0]
    assert_allclose(mesh.norm([5 * abs(DECAY).min(), 1, 5]), [0, 0.5, 1])


def test_a_density_is_a_line_that_sampled_values_follow():
    x, exact = np.linspace(-6, 6, 121), stats.norm(0, np.hypot(1, 0.75))
    found = jc.Distribution(np.True_, np.array(1.0), x, exact.pdf(x), 0 * x, np.array(0.0), 0.75)
    ax = jc.plot.distribution(found, sampled=np.random.default_rng(1).normal(size=100_000))
    assert ax.lines[0].get_drawstyle() == "default" and "density" in ax.get_ylabel()
    at, seen = ax.containers[0][0].get_data()
    # The error of the fullest bin is 0.003, and without the added noise the peak is 0.08 higher.
    assert_allclose(np.asarray(seen, float), exact.pdf(np.asarray(at, float)), atol=0.012)


@pytest.mark.parametrize("log", [False, True])
def test_the_first_counter_of_a_joint_distribution_runs_across(log):
    n = np.arange(8), np.arange(5)
    p = np.outer(stats.poisson(3).pmf(n[0]), stats.poisson(1).pmf(n[1]))
    found = jc.JointDistribution(np.True_, np.array(1.0), n, p, 0 * p, np.array(0.0), ("$a^$", "b"))
    ax = jc.plot.distribution(found, log=log)
    assert_allclose(ax.collections[0].get_array(), p.T)
    assert ax.get_xlim() == (-0.5, 7.5) and ax.get_xlabel() == r"count $n$ (\$a^\$)"
    assert ("Log" in type(ax.collections[0].norm).__name__) == log


def test_a_derivative_and_a_long_name_are_labelled():
    across = xarray.Variable("x", TAUS, {"long_name": "cost in $"})
    values = xarray.DataArray(TAUS, {"x": across}, "x", "d(fano)/d(k_in)")
    ax = jc.plot.lines(values)
    assert ax.get_ylabel() == r"$\partial$(Fano factor) / $\partial$$k_\mathrm{in}$"
    assert ax.get_xlabel() == r"cost in \$"
