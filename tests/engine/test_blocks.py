"""Programs that only many points, or many parameters, are given."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

import jcount as jc
from jcount._engine import loops

SIZE, POINTS, T = 120, np.linspace(0.2, 2, 9), 1.5
START = np.eye(SIZE)[0]


def jumps(k):
    """A ring with shortcuts, some counted in either direction, and a counted jump to itself."""
    random = np.random.default_rng(0)
    ring = [(i, (i + 1) % SIZE, k, int(i % 7 == 0)) for i in range(SIZE)]
    back = [(i, i // 2, random.uniform(0.1, 2), -2 * (i % 3 == 1)) for i in range(1, SIZE)]
    return [*ring, *back, (1, 1, 0.7, 1)]


MODEL = jc.Model([jc.Jump(*jump) for jump in jumps("k")], {"k": 1.0}, 0)


def test_cumulants_of_a_block():
    found = jc.sweep(jc.solve, MODEL, {"k": POINTS}, ts=T, order=3, method="explicit")
    for i in (0, -1):
        expected = oracle.cumulants(jumps(POINTS[i]), START, T, 3)
        assert_allclose(found.cumulants[i], expected, 1e-7, 1e-9)


@pytest.mark.slow
def test_a_tilted_block_and_its_slopes():
    def value(k):
        return jc.generating_function(MODEL.with_params(k=k), T, s=0.4, method="explicit")

    def exact(k):
        return (expm(T * oracle.tilted(jumps(k), SIZE, 0.4, 0.0)) @ START).sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value)))(POINTS)
    assert_allclose(values, [exact(k) for k in POINTS], 1e-7)
    assert_allclose(slopes, [oracle.slope(exact, k, 1e-2) for k in POINTS], 1e-5)


@pytest.mark.slow
def test_a_gradient_in_many_parameters_takes_a_backward_pass_only_in_many_lanes(monkeypatch):
    passes, checkpointed = [], loops.checkpointed
    monkeypatch.setattr(loops, "checkpointed", lambda *a: passes.append(1) or checkpointed(*a))
    zero, a = np.zeros(20, int), np.linspace(0.01, 0.2, 20)
    jumps = [jc.Jump(zero, zero, "a**2*(2 + sin(b*t))", 1), jc.Jump(0, 1, 0.0)]
    model, ts = jc.Model(jumps, {"a": a, "b": 1.0}, 0), np.array([1.0, T])

    def loss(a, b=1.0):
        return jc.solve(model.with_params(a=a, b=b), ts, method="explicit").mean @ np.array([3, -1])

    def expected(a, b=1.0):
        return (a**2).sum() * ((2 * ts + (1 - jnp.cos(b * ts)) / b) * np.array([3, -1])).sum()

    for transform in (lambda f: f, jax.jit):
        found, known = (transform(jax.grad(f, (0, 1)))(a, 1.0) for f in (loss, expected))
        assert_allclose(np.hstack(found), np.hstack(known), 1e-7)
    assert not passes
    found, known = (jax.jit(jax.vmap(jax.grad(f)))(np.stack([a, 2 * a])) for f in (loss, expected))
    assert_allclose(found, known, 1e-7)
    assert passes
