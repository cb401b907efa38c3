"""Models written to TOML and read back, and parameters that are defined from others."""

import pickle
from pathlib import Path

import cloudpickle
import jax
import numpy as np
import pytest

import jcount as jc

STORED = Path(__file__).parents[1] / "stored" / "model-reactions.toml"
HOSTILE = [
    'a"\n[params]\nk = 9 #',
    "\\u0041\\",
    "'''",
    "a.b" * 30,
    "\x7f\r\u200b\ufeff",
    "µ😀",
    "pulse",
]


def hostile():
    jumps = [jc.Dwell(HOSTILE[0], {"first": 2})]
    for a, b in zip(HOSTILE, HOSTILE[1:] + HOSTILE[:1], strict=True):
        jumps.append(jc.Jump(a, b, "µ *\n period", {b: jc.Pulse(0, 0.1, 1e-300)}))
    params = dict.fromkeys([*HOSTILE, "µ", "period"], 1 / 3)
    return jc.Model(jumps, params, {HOSTILE[0]: 1}, levels={0: HOSTILE[:2], "1": HOSTILE[2:]})


def families():
    n = np.arange(3)
    rate = jc.Sampled([0, 1], np.array([1.0, 2.0]), period=2)
    jumps = [jc.Jump(n, n + 1, "v", n > 0, factor=n / 7), jc.Jump(3, 0, rate)]
    return jc.Model(jumps, {"v": [1, 2, np.inf]}, [0.5, 0.5, 0, 0], breakpoints=[0.25])


FUNCTION = "spin_blockade"  # its Hamiltonian is a Python function
MODELS = {
    **{name: getattr(jc.examples, name) for name in jc.examples.__all__ if name != FUNCTION},
    "hostile": hostile,
    "families": families,
    "stored": lambda: jc.Model.from_file(STORED).with_params(k_on=0.1),
    "detector": lambda: jc.with_detector(jc.Model.from_file(STORED), 0.5, dark=0.1),
    "bandwidth": lambda: jc.with_detector(jc.examples.double_dot(detailed=True), bandwidth=3),
    "entropy": lambda: jc.with_entropy(jc.examples.interacting_dots(), [(0, 1), (2, 3)]),
    "protocol": lambda: jc.Model.from_file(STORED.with_name("model-protocol.toml")),
    "pair": lambda: jc.QuantumModel(None, [[np.eye(2, k=1), "exp(-t + 2j*t)"]]),
    "matrix": lambda: jc.Model.from_matrix([[-1, 2], [1, -2]], {(1, 0): 1}),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_read_back_the_same(name, tmp_path):
    model = MODELS[name]()
    model.save(tmp_path / "model.toml")
    again = jc.Model.from_file(tmp_path / "model.toml")
    assert (again.scheme, again.levels) == (model.scheme, model.levels)
    np.testing.assert_equal(again.params, model.params)
    assert again.to_toml() == model.to_toml()


def test_what_cannot_be_written_is_named_and_the_old_file_stays(tmp_path):
    def ramp(t, p):
        return t

    path, n = tmp_path / "model.toml", np.arange(200_000)
    path.write_text("earlier")
    small = jc.examples.gene(max_M=1, max_P=1)
    for model, message in [
        (jc.Model([jc.Jump(0, 1, 1.0), jc.Jump(1, 0, ramp)]), r"jumps\[1\] \(1 → 0\) holds ramp"),
        (jc.Model([jc.Jump(0, 1, 1.0)], {"net": {"w": 1.0}}), "parameter 'net' is a dict"),
        (jc.Model([jc.Jump(n, n + 1, 1.0)]), "limit of 2 MB"),
        (jc.with_detector(small, bandwidth=1), "bandwidth"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.save(path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


def test_the_stored_file_of_reactions():
    model = jc.Model.from_file(STORED)
    assert len(model.states) == 82 and model.counters == ("made", "time on")
    found = jc.long_time(model, counter="made")
    np.testing.assert_allclose([found.current, found.fano], [2, 1 + 2 * 8 * 3 / 4**2], rtol=1e-9)


def test_the_stored_file_of_a_protocol():
    model = MODELS["protocol"]()
    assert model.counters == ("n", "work")
    np.testing.assert_allclose([model.rates(t)[0] for t in (0.2, 1.5)], 1 / (1 + np.exp([0.5, 2])))


@pytest.mark.parametrize("quotes", ['"""', "'''"])
def test_a_rate_may_span_lines(quotes, tmp_path):
    path, head = tmp_path / "model.toml", "[[jumps]]\nsource = 0\ntarget = 0\n"
    path.write_text(f"{head}rate = {quotes}\n{' + '.join(['0.5'] * 30)}\n+ 1{quotes}\n")
    assert jc.Model.from_file(path).rates() == 16
    path.write_text(f"{head}rate = {quotes}1{quotes}\n{'a.' * 30}a = 1\n")
    with pytest.raises(ValueError, match="more than 20 parts"):
        jc.Model.from_file(path)


def test_a_defined_parameter_follows_the_others():
    jumps = [jc.Jump(0, 0, "k3"), jc.Jump(0, 0, lambda t, p: p["k3"]), jc.Jump(0, 0, "k*(t < k2)")]
    model = jc.Model(jumps, {"k3": "k2*k", "k2": "2*k", "k": 1.0}, levels={"a": {0: "k2/k/2"}})
    model = pickle.loads(cloudpickle.dumps(model)).replace(params={"k": 2.0}).with_params(k=3.0)
    assert model.params == {"k": 3} and model.defined == {"k3": 18, "k2": 6}
    assert model.rates().tolist() == [18, 18, 3] and model.switches(float)[0].times == 6
    assert model.levels.matrix(model) == 1
    assert jax.jacfwd(lambda k: model.with_params(k=k).rates())(3.0).tolist() == [12, 12, 1]
    assert model.replace(params={"k": 1.0, "k2": 5.0}).rates()[0] == 5
    with pytest.raises(ValueError, match="'k2' is defined as '2\\*k'"):
        model.with_params(k2=1.0)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"a": "b", "b": "2*a"}, "a → b → a are defined from each other"),
        ({"a": "a + 1"}, "a → a"),
        ({"a": "c"}, "'a' is text.*Unknown parameter 'c'"),
        ({"a0": 1.0} | {f"a{i + 1}": f"a{i}*a{i}" for i in range(60)}, "past the limit"),
        ({"a0": 1.0} | {f"a{i + 1}": f"a{i} + 1" for i in range(2000)}, "past the limit"),
    ],
)
def test_bad_definitions(params, message):
    with pytest.raises(ValueError, match=message):
        jc.Model([jc.Jump(0, 0, 1.0)], params)


@pytest.mark.slow
def test_reactions_with_a_definition_are_swept_fitted_and_saved(tmp_path):
    model = jc.Model.from_file(STORED).replace(species={"Off": 1, "On": 1, "M": 25})
    model = model.replace(jumps=model.jumps[:4])
    swept = jc.sweep(lambda m: jc.long_time(m).fano, model, {"k_on": [1.0, 2.0]})
    np.testing.assert_allclose(swept["value"], [4.0, 2.5], rtol=1e-6)
    ts = np.array([1.0, 2.0, 4.0])
    variance = 2 * ts + 2 * 12 * (ts - (1 - np.exp(-8 * ts)) / 8) / 8  # at k_on = 2
    data = jc.Observations(ts, {2: variance}, {2: np.full(3, 1e-3)})
    jc.fit(model, data, ["k_on"]).save(tmp_path / "fit.json")
    fitted = jc.Fit.load(tmp_path / "fit.json").model
    np.testing.assert_allclose(fitted.defined["k_off"], 6, rtol=1e-4)
    assert fitted.scheme == model.scheme
