import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose
from scipy import stats

import jcount as jc
from jcount._plot.layout import circle

LIGHT = jc.Model([jc.Jump("on", "on", "k", 1)], {"k": 2.0})


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()
    plt.close("all")


@pytest.mark.parametrize("kind", ["cumulant", "moment", "central_moment", "factorial_moment"])
def test_sampled_points_lie_on_the_curve(ax, kind):
    ts, found = np.array([2.0, 1.0]), jc.solve(LIGHT, [2.0, 1.0], 3)
    counts = np.random.default_rng(0).poisson(2 * ts, (50_000, 2))
    assert jc.plot.statistics(found, 3, kind, sampled=(ts, counts), ax=ax) is ax
    expected = getattr(found, f"{kind}s")[:, 3]
    assert_allclose(ax.lines[0].get_xydata(), np.column_stack([ts, expected])[::-1])
    assert [text.get_text() for text in ax.get_legend().texts][1] == "sampled, 50,000 runs"
    dots, _, (bars,) = ax.containers[0]
    errors = np.array([bar[1, 1] - bar[0, 1] for bar in bars.get_segments()]) / 2
    assert (abs(dots.get_ydata() - expected) < 4 * errors).all() and (
        errors < 0.05 * expected
    ).all()


def test_distribution(ax):
    jc.plot.distribution(jc.distribution(LIGHT, 1.0), sampled=[1, 1, 2, 3], ax=ax)
    n, p = ax.lines[0].get_data()
    assert_allclose(p, stats.poisson(2).pmf(n), atol=1e-10)
    assert_allclose(ax.collections[0].get_segments()[0], [[0, p[0]], [-0.5, p[0]]])


def test_scales_follow_the_data_and_names_stay_text(ax):
    x, y = np.geomspace(0.1, 10, 5), np.linspace(0.1, 1, 3)
    grid = xarray.Dataset({"$\\bad$": (("y", "$x^$"), np.outer(y, x - 1))}, {"y": y, "$x^$": x})
    jc.plot.heatmap(grid, "$\\bad$", ax=ax)
    assert (ax.get_xscale(), ax.get_yscale(), ax.collections[0].get_clim()) == (
        "log",
        "linear",
        (-9, 9),
    )
    positive = jc.plot.heatmap(grid + 2, "$\\bad$")
    assert positive.collections[0].get_cmap().name == "viridis"
    decades = jc.plot.heatmap(10**grid, "$\\bad$")
    assert "Log" in type(decades.collections[0].norm).__name__
    lines = jc.plot.lines(grid, "$\\bad$")
    lines.figure.canvas.draw()
    assert len(lines.lines) == 3 and len(jc.plot.lines(grid, "$\\bad$", y=1).lines) == 1
    with pytest.raises(ValueError, match="Fix the others"):
        jc.plot.heatmap(grid, "$\\bad$", y=1)


def test_fit_and_residuals(ax):
    data = jc.Observations([1, 2], {"mean": [2.1, 3.9]}, {"mean": 0.1}, counter="count")
    found = jc.fit(LIGHT, data, ["k"])
    assert len(jc.plot.fit(found).figure.axes) == 2
    assert_allclose(jc.plot.residuals(found, ax=ax).lines[-1].get_ydata(), [1.2, -0.6], 1e-5)


def test_the_graph_marks_counted_jumps(ax):
    jc.plot.model(
        jc.Model(
            [jc.Jump("$a^$", "b", 2.0, -1), jc.Jump("b", "$a^$", 3.0), jc.Jump("b", "b", 1.0)]
        ),
        ax=ax,
    )
    colors = {text.get_text(): text.get_color() for text in ax.texts}
    assert colors["2 [-1]"] == "C3" != colors["3"]


@pytest.mark.parametrize(
    "name", ["spectrum", "g2", "waiting_times", "rate_function", "correlation", "emission_spectrum"]
)
def test_a_function_is_drawn_in_ascending_order(ax, name):
    draw = getattr(jc.plot, name)
    assert draw([10, 0.1, 1], [3, np.inf, 2], label="_$a^$", ax=ax) is ax
    assert_allclose(ax.lines[0].get_xydata(), [[0.1, np.inf], [1, 2], [10, 3]])
    assert ax.get_xscale() == "log" and len(ax.get_legend().texts) == 1
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        draw([1, 2, 3], [1, 2], ax=ax)


def test_cross_spectra_and_a_passage(ax):
    matrix = np.array([[[1, 2 + 3j], [2 - 3j, 4]]] * 2)
    jc.plot.spectrum([0, 1], matrix, counters=["a", "b"], ax=ax)
    drawn = {line.get_label(): line.get_ydata()[0] for line in ax.lines}
    assert drawn == {"a": 1, "b": 4, "Re (a, b)": 2, "Im (a, b)": 3}
    found = jc.Passage(np.True_, np.arange(2.0), np.array([2.0, 1.0]), np.ones(2))
    assert_allclose(jc.plot.waiting_times(found.ts, found).lines[0].get_ydata(), [2, 1])


@pytest.mark.parametrize("shape, curves", [((3, 20), 3), ((20, 2), 2), ((8, 8), 8), ((9, 9), 0)])
def test_a_short_axis_of_a_sweep_gives_curves(ax, shape, curves):
    axes = {"omega": 1 + 1e-6 * np.arange(shape[0]), "k_in": np.arange(shape[1])}
    jc.plot.sweep(xarray.DataArray(np.ones(shape), axes, list(axes), name="c3"), ax=ax)
    assert len({line.get_label() for line in ax.lines}) == curves
    assert ax.get_ylabel() == (r"$c_\mathrm{3}$" if curves else r"$\omega$")
    assert ax.get_xlabel() == (
        r"$\omega$" if shape[0] >= shape[1] and curves else r"$k_\mathrm{in}$"
    )


def test_a_paired_sweep_is_drawn_against_its_parameter_and_a_lone_point_shows(ax):
    y = np.where(np.isin(np.arange(20), [3, 5]), np.nan, 1)
    jc.plot.lines(xarray.DataArray(y, {"V": ("point", np.arange(20) / 2)}, "point"), ax=ax)
    assert ax.lines[0].get_xdata()[ax.lines[0].get_markevery()].tolist() == [2]


@pytest.mark.parametrize(
    "values, expected",
    [(lambda t: t, "log"), (lambda t: t - 1, "symlog"), (lambda t: 2 + np.tanh(t), "linear")],
)
def test_logarithmic_times_get_a_fitting_y_axis(ax, values, expected):
    t = np.geomspace(1e-3, 1e3, 30)
    jc.plot.lines(xarray.DataArray(values(t), {"t": t}), ax=ax)
    assert ax.get_yscale() == expected
    assert ax.get_ylim()[0] < values(t).min() and values(t).max() < ax.get_ylim()[1]


def test_panels(ax):
    for count in range(1, 10):
        axes = jc.plot.panels(count)
        assert axes == axes[0].figure.axes and len(axes) == count


def saved_fit(model, data, predictions):
    """What a fit would return, without the cost of one."""
    return jc.Fit(
        {"k": 2.0}, np.eye(1), 1.0, 1, 0.3, True, [], [], 1, [model], [data], [predictions]
    )


def test_a_fit_has_a_panel_and_a_smooth_curve_for_each_order(ax):
    ts = np.array([1.0, 2.0])
    data = jc.Observations(ts, dict.fromkeys([1, 2, 3], 2.1 * ts), kind="moment")

    def poisson(t):
        return [stats.poisson(2 * t).moment(k) for k in (1, 2, 3)]

    first = jc.plot.fit(saved_fit(LIGHT, data, np.ravel(poisson(ts))))
    assert len(first.figure.axes) == 6 and first is first.figure.axes[0]
    for order, panel in enumerate(first.figure.axes[::2]):
        t, y = panel.lines[-1].get_data()
        assert len(t) >= 100
        assert_allclose(y, poisson(t)[order], 1e-6)
    # Another model than the fitted one, or none, gets no curve.
    for model in LIGHT.with_params(k=3.0), None:
        assert jc.plot.fit(saved_fit(model, data, np.ravel(poisson(ts))), ax=ax) is ax
        assert ax.lines[-1].get_linestyle() == "None"
        assert_allclose(ax.lines[-1].get_ydata(), poisson(ts)[2])


@pytest.mark.parametrize("n", range(3, 13))
def test_a_ring_in_any_order_has_no_crossings(n):
    ring = np.random.default_rng(n).permutation(n)
    places = circle(n, np.column_stack([ring, np.roll(ring, 1)]))[ring]
    assert_allclose(abs(places - np.roll(places, 1)), 2 * abs(places) * np.sin(np.pi / n))


def test_the_labels_of_a_crowded_square_do_not_collide(ax):
    figure = jc.plot.model(jc.examples.interacting_dots()).figure
    figure.canvas.draw()
    texts = [text for text in figure.axes[0].texts if text.get_text()]
    boxes = [text.get_window_extent() for text in texts]
    assert len(texts) == 4 + 16 + 1 and texts[-1].get_text().count("fermi") == 8
    assert all(box.count_overlaps(boxes) == 1 and figure.bbox.contains(*box.p0) for box in boxes)


def test_a_trajectory_as_a_dataset():
    path = jc.Trajectory(*map(np.array, ([0, 1.5], ["a", "b"], [1.5, 0.5], [3])))
    path.duration = 2.0
    found = path.to_xarray()
    assert found.states.sel(t=1.9, method="ffill") == "b" and found.dwells.sum() == found.duration
    assert found.jumps.values.tolist() == [-1, 3]


def test_a_quantum_model_has_no_graph():
    atom = jc.QuantumModel(np.eye(2), [jc.Collapse(np.eye(2, k=1), count=1)], initial=0)
    with pytest.raises(ValueError, match="QuantumModel"):
        jc.plot.model(atom)
