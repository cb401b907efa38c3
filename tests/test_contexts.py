"""Every statistic gives the same directly, under `jit`, under `vmap` and in a sweep."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jcount as jc

LOWER, SIGMA_X = np.array([[0, 1], [0, 0]]), np.array([[0, 1], [1, 0]])
KS = [0.6, 1.3, -1.0]  # the last makes a rate negative
TS = np.array([0.4, 1.5])


def classical(rate="k", **more):
    jumps = [jc.Jump(0, 1, rate), jc.Jump(1, 0, 2.0, {"out": 1}), jc.Jump(1, 0, 0.5, {"back": 1})]
    return jc.Model(jumps, {"k": 1.0}, 0, **more)


def species(cut="*(X < 2)"):
    reactions = [
        jc.Reaction("-> X", "k" + cut, {"back": 1}),
        jc.Reaction("X ->", "3e4*X", {"out": 1}),
    ]
    return jc.Model.from_reactions(reactions, {"X": 2}, {"k": 1.0}, {"X": 0})


def quantum():
    jumps = [jc.Collapse(LOWER, "k", {"out": 1}), jc.Collapse(LOWER.T, 0.2, {"back": 1})]
    return jc.QuantumModel(SIGMA_X, jumps, {"k": 1.0}, 0)


MODELS = {"classical": classical(), "species": species(), "quantum": quantum()}
DRIVEN = classical("k*(1 + 0.5*sin(2*pi*t))", period=1.0)
OF = {"classical": [0.0, 2.0], "species": "X", "quantum": SIGMA_X}
EVENTS = jc.Record.from_events({"out": [0.4, 0.9, 1.7]}, stop=2)
RATES = jc.Observations.from_rates({"current": 0.6, "fano": 0.4})
OUT = {"counter": "out"}

# Each gives a result, and the name of the field to compare if it is not an array.
STATISTICS = {
    "solve": (lambda m, _: jc.solve(m, TS, 3, **OUT), "cumulants"),
    "long_time": (lambda m, _: jc.long_time(m, 3, **OUT), "cumulant_rates"),
    "joint_cumulants": (lambda m, _: jc.joint_cumulants(m, TS), "cumulants"),
    "generating_function": (lambda m, _: jc.generating_function(m, TS, 0.5, **OUT), None),
    "tilted_generator": (lambda m, _: jc.tilted_generator(m, lam=2.0, **OUT), None),
    "distribution": (lambda m, _: jc.distribution(m, 1.5, range(12), **OUT), "p"),
    "scgf": (lambda m, _: jc.scgf(m, -0.3, **OUT), None),
    "rate_function": (lambda m, _: jc.rate_function(m, 0.3, **OUT), None),
    "noise_spectrum": (lambda m, _: jc.noise_spectrum(m, 1.0, **OUT), None),
    "g2": (lambda m, _: jc.g2(m, TS, "out"), None),
    "correlation": (lambda m, _: jc.correlation(m, TS, LOWER.T, LOWER, after=0.3), None),
    "emission_spectrum": (lambda m, _: jc.emission_spectrum(m, 1.0, LOWER), None),
    "time_covariance": (lambda m, _: jc.time_covariance(m, TS, **OUT), None),
    "first_passage": (lambda m, _: jc.first_passage(m, TS, **OUT), "density"),
    "first_passage_moments": (lambda m, _: jc.first_passage_moments(m, **OUT), "variance"),
    "waiting_times": (lambda m, _: jc.waiting_times(m, TS, **OUT), "density"),
    "waiting_time_moments": (lambda m, _: jc.waiting_time_moments(m, **OUT), "variance"),
    "snapshot": (lambda m, kind: jc.snapshot(m, TS, OF[kind]), "p"),
    "truncation": (lambda m, _: jc.truncation(m, TS), None),
    "adiabatic": (lambda m, _: jc.adiabatic(m, 1, **OUT), "dynamic"),
    "simulate": (lambda m, _: jc.simulate(m, TS, 20, **OUT), None),
    "predict": (lambda m, _: jc.predict(m, RATES, **OUT), None),
    "log_likelihood": (lambda m, _: jc.log_likelihood(m, EVENTS), None),
}
# Reactions become an ordinary network, so species are tried only for what they add: the guard of a
# limit, in one statistic of each kind, and stiff rates in those that resolve the count.
GUARDED = "solve", "scgf", "snapshot", "truncation", "predict", "log_likelihood"
ASKED = {
    "classical": STATISTICS.keys() - {"truncation", "correlation", "emission_spectrum"},
    "species": {*GUARDED, "distribution", "first_passage"},
    "quantum": STATISTICS.keys() - {"adiabatic"},
}


def model_for(name, kind):
    if kind == "species" and name in GUARDED:
        return species(cut="")
    if (name, kind) == ("truncation", "quantum"):
        return MODELS[kind].replace(truncated=True)
    return DRIVEN if name == "adiabatic" else MODELS[kind]


def test_the_table_holds_every_statistic():
    functions = {name for name in jc.__all__ if callable(getattr(jc, name)) and name.islower()}
    others = {"fit", "sweep", "trajectory", "decode", "with_detector", "with_entropy", "with_work"}
    assert functions - others == set(STATISTICS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kind"),
    [(name, kind) for kind in MODELS for name in STATISTICS if name in ASKED[kind]],
)
def test_every_context_gives_the_direct_call(name, kind):
    (statistic, field), model = STATISTICS[name], model_for(name, kind)

    def ask(model):
        found = statistic(model, kind)
        values = found if field is None else getattr(found, field)
        return {"value": values, "ok": getattr(found, "ok", ~jnp.isnan(values).any())}

    def at(k):
        return ask(model.with_params(k=k))

    direct = np.array([at(k)["value"] for k in KS[:2]])
    with pytest.raises(jc.SolveError, match="negative"):
        at(KS[2])
    compiled, grid = jax.jit(at), jc.sweep(ask, model, {"k": KS})
    contexts = {
        "jit": jax.tree.map(lambda *x: np.array(x), *map(compiled, KS)),
        "vmap": jax.vmap(at)(jnp.array(KS)),
        "sweep": {"value": grid.value.values, "ok": grid.ok.values},
    }
    for context, found in contexts.items():
        assert found["ok"].tolist() == [True, True, False], context
        assert_allclose(found["value"][:2], direct, 1e-7, err_msg=context)
        assert np.isnan(found["value"][2]).all(), context
