"""The programs that an accelerator gets, run on the CPU."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import oracle
import pytest
import quantum_oracle
from numpy.testing import assert_allclose

import jcount as jc
from jcount._engine.linalg import banded_gth, solvers
from jcount._engine.transforms import blocks
from jcount._jax.jaxprs import all_equations
from jcount._jax.tuning import scalars
from jcount._jax.tuning.gathers import with_flat_gathers

R, OMEGA = np.array([0.0, 0.5, 1.0, -1.5]), np.array([0.3, 4.0, 9.0, 4.0])  # the last must fail
PUMP = jc.examples.pump()
DOT = jc.Model([jc.Jump(0, 1, "1 + R"), jc.Jump(1, 0, "omega", 1)], {"R": 1.0, "omega": 1.0}, 0)


@pytest.fixture
def programs(monkeypatch):
    """Has solves lowered as for an accelerator, and collects their programs."""
    execute, found = blocks.execute, []

    def as_accelerator(task, inputs, cpu, stop):
        program, shapes = jax.make_jaxpr(
            lambda leaves: execute(task, inputs._replace(leaves=leaves), False, None),
            return_shape=True,
        )(inputs.leaves)
        found.append(program)
        values = jax.core.eval_jaxpr(program.jaxpr, program.consts, *inputs.leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), values)

    monkeypatch.setattr(blocks, "execute", as_accelerator)
    jax.clear_caches()
    yield found
    jax.clear_caches()


def cumulants(model, order, **options):
    def point(R, omega):
        return jc.solve(model.with_params(R=R, omega=omega), 3.0, order, **options).cumulants[1:]

    return point


def exact(model, order, R, omega):
    """From the paper's equations in plain diffrax, which share no code with the engine's loop."""
    point = cumulants(model, order, method="diffrax", rtol=1e-12)
    return jax.jit(jax.vmap(point))(R, omega)


def operations(program):
    return {equation.primitive.name for equation in all_equations(program)}


@pytest.mark.parametrize(
    "model, order, method",
    [
        (DOT, 3, "auto"),
        (PUMP, 2, "explicit"),
        pytest.param(PUMP, 2, "implicit", marks=pytest.mark.slow),
        pytest.param(PUMP, 3, "auto", marks=pytest.mark.slow),
    ],
)
def test_a_small_model_in_scalars(programs, model, order, method):
    found = jax.jit(jax.vmap(cumulants(model, order, method=method)))(R, OMEGA)
    assert_allclose(found[:3], exact(model, order, R[:3], OMEGA[:3]), 1e-7, 1e-9)
    assert np.isnan(found[3]).all()
    assert "cond" not in operations(programs[0])


@pytest.fixture(scope="module")
def differences():
    """The slopes of the pump's variance at the second point, in R and in omega."""
    shifts = 1e-4 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
    near = np.asarray(exact(PUMP, 2, R[1] + shifts[:, 0], OMEGA[1] + shifts[:, 1]))[:, 1]
    return (near[::2] - near[1::2]) / 2e-4


@pytest.mark.slow
@pytest.mark.parametrize("most, reverse", [(16, False), (0, False), (16, True)])
def test_derivatives(programs, differences, monkeypatch, most, reverse):
    import diffrax

    monkeypatch.setattr(blocks, "MOST_SCALARS", most)
    adjoint = diffrax.RecursiveCheckpointAdjoint() if reverse else None
    point = cumulants(PUMP, 2, method="explicit", adjoint=adjoint)
    slopes = jax.jit(jax.vmap(jax.grad(lambda *x: point(*x)[1], (0, 1))))(R, OMEGA)
    assert_allclose(np.array(slopes)[:, 1], differences, 1e-5, 1e-7)
    assert np.isnan(np.array(slopes)[:, 3]).all()


@pytest.mark.slow
def test_a_larger_model_in_arrays(programs):
    i = np.arange(7)
    jumps = [
        jc.Jump(i, (i + 1) % 7, "1 + R*cos(omega*t + phase)", 1),
        jc.Jump((i + 1) % 7, i, 0.5, -1),
    ]
    ring = jc.Model(jumps, {"R": 0.5, "omega": 1.0, "phase": 1.0 * i}, 0)
    found = jax.jit(jax.vmap(cumulants(ring, 2, method="explicit")))(R[:3], OMEGA[:3])
    assert_allclose(found, exact(ring, 2, R[:3], OMEGA[:3]), 1e-7, 1e-9)
    assert "cond" not in operations(programs[0])


@pytest.mark.parametrize("kind", [float, complex])
def test_an_inverse_keeps_every_entry_of_a_solution(kind):
    """The gains span 16 decades, so a pivot that is found by subtraction would lose the leak."""
    random, n = np.random.default_rng(0), 11
    gains = 10 ** random.uniform(-4, 12, (n, n, 3)) * (random.random((n, n, 3)) < 0.4)
    leak, b = 10 ** random.uniform(-6, 0, (2, n, 3))
    leak = leak * (1 + 1j if kind is complex else 1)
    found = jax.jit(lambda *x: banded_gth.invert(*x[:2])(x[2]))(gains, leak, b)
    with mpmath.workdps(60):
        for lane in range(3):
            matrix = -mpmath.matrix(gains[..., lane].tolist())
            for j in range(n):
                matrix[j, j] += mpmath.mpc(leak[j, lane]) - mpmath.fsum(matrix[:, j])
            known = mpmath.lu_solve(matrix, b[:, lane].tolist())
            assert_allclose(found[:, lane], np.array(known.tolist(), complex)[:, 0], 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("dense", [solvers.DENSE, 0])
def test_a_stiff_model_in_arrays(programs, monkeypatch, dense):
    monkeypatch.setattr(solvers, "DENSE", dense)
    rates = [1e9, 3e8, 2.0, 1e-3, 1e5, 0.5]
    jumps = [(i, (i + 1) % 6, k, 1 * (i == 2)) for i, k in enumerate(rates)]
    jumps += [((i + 1) % 6, i, 0.3 * k, -1 * (i == 2)) for i, k in enumerate(rates)]
    model = jc.Model([jc.Jump(*jump) for jump in jumps], initial=0)

    @jax.jit
    def ask(model):
        found = jc.solve(model, 3.0, 3, method="implicit").cumulants
        return found, jc.long_time(model, 3).cumulant_rates

    (found, rates), start = ask(model), np.eye(6)[0]
    known = [oracle.precise([(jumps, t)], start, 3) for t in (3.0, 1e6, 2e6)]
    oracle.assert_cumulants(found, known[0])
    oracle.assert_cumulants(rates, (known[2] - known[1]) / 1e6)
    assert programs


@pytest.mark.slow
def test_fast_counted_jumps_cancel_with_inverted_factors(programs, monkeypatch):
    monkeypatch.setattr(blocks, "MOST_SCALARS", 0)
    fast = [jc.Jump(0, 1, 1e14, 1), jc.Jump(1, 0, 0.7e14, -1)]
    model, a, b = jc.Model([*fast, jc.Jump(1, 2, 1.0), jc.Jump(2, 0, 0.3)]), 1 / 1.7, 0.3
    found = jax.jit(lambda m: jc.noise_spectrum(m, 0.0))(model)
    assert_allclose(found, a * b * (a**2 + b**2) / (a + b) ** 3, 1e-9)
    assert programs


def test_flat_gathers_keep_their_values():
    x, index = np.random.default_rng(0).normal(size=(2, 3, 5, 4)), np.array([[4, 0, 0], [1, 3, 2]])

    def gathered(arrays):
        (x,) = arrays
        return x[:, :, index], x[:, index % 3], x[..., index % 4], x[index % 2], x[:, 1, index]

    found = jax.jit(lambda x: with_flat_gathers(gathered, [x]))(x)
    for a, b in zip(found, gathered([x]), strict=True):
        assert_allclose(a, b, 0)


@pytest.mark.parametrize("most", [scalars.MOST, 0])
def test_scalars_keep_the_values_of_any_program(monkeypatch, most):
    monkeypatch.setattr(scalars, "MOST", most)

    def function(x):
        def inner(y, row):
            y = jnp.pad(y[::-1], (1, 0))[np.array([3, 0, 1])] + jnp.sin(row) * np.array([0, 1, 2.5])
            return y.at[1].add(y.max()), y.sum()

        def step(carry):
            i, y = carry
            first, sums = jax.lax.scan(inner, y[0], y, reverse=True)
            rows = jax.lax.map(lambda row: jnp.tanh(row * first) - row[i % 3], y)
            rows = jax.lax.cond(sums[0] > 0, jnp.cos, jnp.negative, rows)
            rows += first.at[np.array([0, 9, 2])].get(mode="fill", fill_value=1)
            return i + 1, jnp.sort(rows, 1) + (y > 0).any(0) * sums[:, None] / 9

        return jax.lax.while_loop(lambda c: c[0] < 3 + x[0, 0], step, (0, x))

    xs = np.random.default_rng(0).normal(size=(5, 2, 3))
    found = jax.jit(jax.vmap(lambda x: scalars.in_scalars(lambda: function(x))))(xs)
    for a, b in zip(found, jax.jit(jax.vmap(function))(xs), strict=True):
        assert_allclose(a, b, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("drive", ["R", "R*(1 + 0*cos(omega*t))"])
def test_a_quantum_model(programs, drive):
    lower = [jc.Collapse(quantum_oracle.LOWER, count=1)]
    atom = jc.QuantumModel([(quantum_oracle.HALF_X, drive)], lower, {"R": 1.0, "omega": 1.0})
    found = jax.jit(jax.vmap(cumulants(atom, 2)))(R[1:], OMEGA[1:])
    known = [x.evolve(x.steady(), 3.0, 2)[0][1:] for x in map(quantum_oracle.atom, R[1:])]
    assert_allclose(found, known, 1e-6)
    assert programs
