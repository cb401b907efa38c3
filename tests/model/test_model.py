import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import jcount as jc
from jcount._jax.tuning import trigonometry

FILE = """\
initial = "empty"
period = "2*pi/omega"

[params]
R = 0.5
omega = 4

[[jumps]]
source = "empty"
target = "filled"
rate = "1 + R*cos(omega*t)"

[[jumps]]
source = "filled"
target = "empty"
rate = 1

[[jumps]]
source = "filled"
target = "empty"
rate = 1
count = 1

[[jumps]]
source = "empty"
target = "filled"
rate = "1 + R*sin(omega*t)"
count = -1
"""


def rate(expression, t=0.3, **params):
    return jc.Model([jc.Jump(0, 1, expression)], params).rates(t)[0]


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "m.toml").write_bytes(text.encode(encoding))
    return jc.Model.from_file(tmp_path / "m.toml")


def test_leaves_are_the_parameters():
    model = jc.examples.pump()
    assert jax.tree.leaves(model) == [0.5, 4.0] and model.states == ("empty", "filled")
    assert model.with_params(R=1).params == {"R": 1, "omega": 4} and model.params["R"] == 0.5


def test_expressions():
    assert_allclose(rate("-2^2 + 5 + t % 0.25 + max(a, 1, 0)/sqrt(4)", a=3), 2.55)
    assert_allclose(rate("where(0 < t <= 1 and not_ > 1, exp(log(2)), tan(pi))", not_=2), 2)
    assert_allclose(rate("lambda * abs(tanh(-µ))", **{"lambda": 2, "µ": 1}), 2 * np.tanh(1))


def test_polynomial_sine_and_cosine():
    x = np.random.default_rng(0).normal(size=1000) * np.geomspace(1e-8, 1e7, 1000)
    found = jax.jit(lambda x: (trigonometry.sin(x), trigonometry.cos(x)))(x)
    assert (abs(np.array(found) - [np.sin(x), np.cos(x)]) <= 5e-16 * (1 + 1e-7 * abs(x))).all()


@pytest.mark.parametrize(
    "text",
    ["__import__('os')", "t.real", "[1][0]", "(lambda: 1)()", "'a'", "1 if t else 2", "2t", "1,5"]
    + ["(" * 500 + "1" + ")" * 500, "-" * 5000 + "1", "1+" * 9000 + "1", "sin(1, 2)", "1j", ""],
)
def test_only_arithmetic_is_read(text):
    with pytest.raises(ValueError):
        rate(text)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"initial": "emtpy"}, "Did you mean 'empty'"),
        ({"initial": {"empty": 0.5, "filled": 0.4}}, "sum to 0.9"),
        ({"initial": [1.5, -0.5]}, "negative probability"),
        ({"params": {"R": 1, "Omega": 1}}, "Did you mean 'Omega'"),
        ({"period": -1}, "must be positive"),
        ({"period": "t"}, "may not depend on t"),
        ({"jumps": [jc.Jump("empty", "filled", -1.0)]}, "must not be negative"),
        ({"jumps": [jc.Jump([0, 1], [1, 2, 0], 1.0)], "initial": 0}, "one length"),
        ({"jumps": [jc.Jump("empty", "filled", lambda t, p: np.sin(t))]}, "jax.numpy"),
    ],
)
def test_bad_models(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.examples.pump().replace(**arguments)


def test_a_function_is_known_by_what_it_computes():
    def build(scale):
        table = np.array([1.0, scale])
        return jc.Model([jc.Jump(0, 1, lambda t, p: jnp.sum(jax.nn.softplus(table * t)))])

    assert build(2.0).scheme == build(2.0).scheme != build(3.0).scheme


def test_pickling():
    model = jc.with_entropy(jc.examples.double_dot()).with_params(k01=9.0)
    again = pickle.loads(pickle.dumps(model))
    assert again.scheme == model.scheme and again.params == model.params


def test_from_matrix():
    matrix, count = np.array([[-1.0, 2.0], [1.0, -2.0]]), np.array([[0, 1], [0, 0]])
    models = [
        jc.Model.from_matrix(matrix, count),
        jc.Model.from_matrix(sparse.csc_matrix(matrix.T), sparse.coo_array(count.T)),
        jc.Model.from_matrix(
            matrix * (1 - np.eye(2)), {("b", "a"): 1}, by="columns", states=["a", "b"]
        ),
    ]
    for model in models:
        found = jc.long_time(model)
        assert_allclose([found.current, *found.probabilities], [2 / 3, 2 / 3, 1 / 3])
    with pytest.raises(ValueError, match="Both its rows and its columns"):
        jc.Model.from_matrix([[-1, 1], [1, -1]])
    with pytest.raises(ValueError, match="give by='columns'"):
        jc.Model.from_matrix(matrix, by="rows")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_gives_the_same_model(tmp_path, encoding):
    found = load(tmp_path, ("# café\n" + FILE).replace("\n", "\r\n"), encoding)
    assert found.scheme == jc.examples.pump().scheme and found.params == {"R": 0.5, "omega": 4}


def test_drives_dwells_and_counters_in_a_file(tmp_path):
    text = """
    dwells = [{state = 1, count = {b = "t"}}]
    [[jumps]]
    source = [0, 1]
    target = [1, 0]
    count = {a = 1}
    rate.pulse = {start = 1, duration = 1, height = 5}
    """
    model = load(tmp_path, text)
    assert model.counters == ("a", "b") and model.rates(1.5).tolist() == [5, 5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FILE.replace("count = -1", "cuont = -1"), r"jumps\[3\].*Did you mean 'count'"),
        (FILE.replace("R = 0.5", "R = 0,5"), "line 5"),
        (FILE.replace("rate = 1\n", "rate = true\n"), "number or text"),
        (FILE.replace("rate = 1\n", "rate = nan\n"), "finite"),
        (FILE.replace("R = 0.5", "R = 1" + "0" * 400), "real numbers"),
        (FILE.replace("rate = 1\n", ""), "has no `rate`"),
        (FILE.replace('"1 + R*sin(omega*t)"', "\"open('x', 'w')\""), "arithmetic"),
        (
            FILE.replace('initial = "empty"\n', "").replace("R = 0.5", "R = 0.5\ninitial = 1"),
            "under .params.",
        ),
        ("a = " + "[" * 100_000, "nest"),
        ("a." * 300_000 + "b = 1", "parts"),
        ("x = {" + '"a".' * 300_000 + "b = 1}", "parts"),
        ("#" * 3_000_000, "limit"),
        ("", "no jumps"),
    ],
    ids=range(13),
)
def test_bad_files(tmp_path, text, message):
    with pytest.raises(ValueError, match=f"m.toml: .*{message}"):
        load(tmp_path, text)


def test_names_stay_text_in_html():
    model = jc.Model([jc.Jump("<b>", "<script>", "k", {"<i>": 1})], {"k": 1}, "<b>")
    assert "<script>" in repr(model)
    assert not any(tag in model._repr_html_() for tag in ("<script>", "<i>"))


def test_importing_is_light_and_changes_nothing():
    code = (
        "import sys, jax; before = dict(jax.config.values); import jcount; "
        "assert before.items() <= jax.config.values.items(); "
        "assert not {'matplotlib', 'xarray', 'dask', 'zarr', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
