"""The tuning changes no result, and a JAX that we have not tested gets none of it."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import assert_cumulants
from quantum_oracle import random_model

import jcount as jc
from jcount._engine import programs
from jcount._jax import version

POINTS = 40  # more than one block of lanes, and not a whole number of blocks
DIRECT = 3  # of those points, which are also solved one by one


def network(random, size, rate, decades):
    """A ring with random shortcuts and counts, and a set of its rates for each point."""
    ring, shortcuts = np.roll(np.eye(size), 1, 1), random.random((size, size)) < 0.3
    source, target = np.nonzero((ring + shortcuts) * (1 - np.eye(size)))
    counts = random.permutation(np.resize([1, 0, -1, 0, 2], len(source)))
    params = {"g": 1.0, "k": np.ones(len(source)), "phase": random.uniform(0, 6, len(source))}
    model = jc.Model([jc.Jump(source, target, rate, counts)], params, 0)
    k = 10 ** random.uniform(-1, 1, (POINTS, len(source)))
    # Only jumps that are not counted are fast, so that rounding leaves the counts alone.
    return model, {"k": k * 10.0 ** (decades * (counts == 0))}


def draw(kind, random):
    """A model with the parameter g, other parameters for each point, and a method."""
    if kind == "constant":
        return *network(random, 6, "k*g**cos(phase)", 0), "auto"
    if kind == "driven":
        return *network(random, 4, "k*(2 + g*sin(3*t + phase))", 0), "explicit"
    if kind == "stiff":
        return *network(random, 3, "k*(2 + g*sin(t + phase))", 8), "implicit"
    return random_model(random, 2, initial=0)[0], {"h": random.normal(size=POINTS)}, "auto"


def forget():
    jax.clear_caches()
    programs.forget()


@pytest.fixture
def fresh():
    """A program in memory does not know which tuning it was given."""
    forget()
    yield
    forget()


def solved(model, points, method):
    """The text of the batch's program, the cumulants and the gradients: batched, then direct."""

    def cumulants(g, point):
        return jc.solve(model.with_params(g=g, **point), 1.5, 2, method=method).cumulants

    def variance(g, point):
        found = cumulants(g, point)
        return found[2], found

    gradient = jax.grad(variance, has_aux=True)
    batch = jax.jit(jax.vmap(gradient, (None, 0))).lower(0.7, points)
    slopes, values = map(np.asarray, batch.compile()(0.7, points))
    each = [{name: x[i] for name, x in points.items()} for i in range(DIRECT)]
    values = [*values, *(cumulants(0.7, point) for point in each)]
    slopes = [*slopes, *(gradient(0.7, point)[0] for point in each)]
    return batch.as_text(), np.array(values), np.array(slopes)


@pytest.mark.skipif(not version.is_tuned(), reason="This JAX gets only the plain program.")
@pytest.mark.parametrize(
    ("kind", "seed", "fuse"),
    [
        pytest.param("constant", 0, "", marks=pytest.mark.slow),
        ("driven", 1, ""),
        pytest.param("driven", 2, "off", marks=pytest.mark.slow),
        pytest.param("stiff", 3, "", marks=pytest.mark.slow),
        pytest.param("quantum", 4, "", marks=pytest.mark.slow),
    ],
)
def test_the_tuned_program_agrees_with_the_plain_one(kind, seed, fuse, monkeypatch, fresh):
    case = draw(kind, np.random.default_rng(seed))
    monkeypatch.setenv("JCOUNT_FUSE", fuse)
    text, values, slopes = solved(*case)
    monkeypatch.setattr(version, "TESTED", ())
    forget()
    plain_text, plain_values, plain_slopes = solved(*case)
    # Barriers and fused loops are both calls with this mark.
    assert "inlineable" in text and "inlineable" not in plain_text
    assert np.isfinite(plain_values).all() and (abs(plain_slopes) > 0).all()
    assert_cumulants(values, plain_values)
    assert_allclose(slopes, plain_slopes, 1e-6)


@pytest.fixture
def on_a_tested_jax(monkeypatch):
    monkeypatch.setattr(version, "TESTED", (jax.__version_info__[:2],))


@pytest.mark.usefixtures("on_a_tested_jax")
@pytest.mark.parametrize(("words", "fused"), [("off 0 false no", False), ("on 1 true yes", True)])
def test_the_words_that_switch_fusion(words, fused, monkeypatch):
    for word in f"{words} {words.upper()}".split():
        monkeypatch.setenv("JCOUNT_FUSE", word)
        assert version.is_fused() == fused, word


@pytest.mark.parametrize("word", ["of", "2", "never"])
def test_another_word_is_refused(word, monkeypatch):
    monkeypatch.setenv("JCOUNT_FUSE", word)
    with pytest.raises(ValueError, match=f"JCOUNT_FUSE.*{word}"):
        version.is_fused()


def test_an_untested_jax_is_not_fused_even_on_request(monkeypatch):
    monkeypatch.setattr(version, "TESTED", ())
    monkeypatch.setenv("JCOUNT_FUSE", "on")
    assert not version.is_tuned() and not version.is_fused()
