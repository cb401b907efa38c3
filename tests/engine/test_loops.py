"""The checkpointed loop, and the blocks in which lanes run."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest

import jcount as jc
from jcount._engine import loops
from jcount._engine.transforms import blocks


@pytest.mark.parametrize("held", [1, 50, 100, 200])
def test_a_backward_pass_visits_every_turn_once(held):
    """x → x + a sin(x)/n + i/n² does not commute with itself, so the order counts too."""

    def end(a, x, n, reverse):
        def step(carry, _):
            i, x = carry
            moved = x + a * jnp.sin(x) / jnp.maximum(n, 1) + i / jnp.maximum(n, 1) ** 2
            return (i + (i < n), jnp.where(i < n, moved, x)), None

        first = 0 * n, x
        if reverse:
            return loops.checkpointed(None, lambda c: c[0] < n, step, first, held)[1].sum()
        return loops.repeat(None, lambda c: c[0] < n, lambda c: step(c, None)[0], first)[1].sum()

    backward = jax.jit(jax.grad(lambda *xs: end(*xs, True), (0, 1)))
    forward = jax.jit(jax.jacfwd(lambda *xs: end(*xs, False), (0, 1)))
    for n in [*range(70), 511, 512, 513, 1024, 1025, 33_000]:
        given = np.array([0.7, 1.1]), np.array([0.3, 2.0]), np.array([n, n // 3])
        np.testing.assert_allclose(backward(*given), forward(*given), rtol=1e-10)


@pytest.mark.slow
def test_a_backward_pass_that_fails_alone_says_why():
    """At R = 0 the value needs few steps, and its derivative many."""
    pump, backward = jc.examples.pump().replace(period=None), diffrax.RecursiveCheckpointAdjoint()

    def mean(R):
        return jc.solve(pump.with_params(R=R, omega=400.0), 10.0, adjoint=backward, max_steps=200)

    assert mean(0.0).ok
    with pytest.raises(jc.SolveError, match="limit of 200 steps"):
        jax.grad(lambda R: mean(R).mean)(0.0)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, diffrax.Tsit5()])
@pytest.mark.parametrize("cpu", [False, True])
def test_sorted_blocks_give_each_lane_its_own_result(solver, cpu, monkeypatch):
    execute, maps, lax_map = blocks.execute, [], jax.lax.map
    monkeypatch.setattr(blocks, "execute", lambda *a: execute(*a[:2], cpu, None))
    monkeypatch.setattr(blocks, "ACCELERATOR_FLOATS", 2**15)
    monkeypatch.setattr(blocks, "THREADS", 64)

    def spy(function, xs, batch_size=None):
        maps.append(len(xs[0]) // (batch_size or 1))
        return lax_map(function, xs, batch_size=batch_size)

    monkeypatch.setattr(jax.lax, "map", spy)
    jax.clear_caches()
    pump, omegas = jc.examples.pump(), np.random.default_rng(0).uniform(0.1, 3, 150)
    settings = {"solver": solver} if solver else {"method": "explicit"}
    solve = jax.vmap(lambda w: jc.solve(pump.with_params(omega=w), 2.0, **settings).cumulants)
    found = jax.jit(solve)(omegas)
    assert maps in ([[150 if solver else 5]] if cpu else [[2], [3]])
    for i in (0, 77, 149):
        expected = oracle.cumulants(oracle.pump(0.5, omegas[i]), [1, 0], 2.0, 2)
        np.testing.assert_allclose(found[i], expected, rtol=1e-6, atol=1e-8)
