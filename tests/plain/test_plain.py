"""The tilted generator, and the route through `diffrax.diffeqsolve`."""

import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from jax.experimental.jet import jet
from numpy.testing import assert_allclose
from oracle import assert_cumulants

import jcount as jc

PUMP = jc.examples.pump()
PLAIN = {"method": "diffrax"}
JUMPS = [(0, 1, lambda t: 2 + np.sin(t), 0), (1, 0, 1.0, 0.5), (1, 1, 3.0, lambda t: 2 * t)]
MIXED = jc.Model(
    [
        jc.Jump(0, 1, "2 + sin(t)"),
        jc.Jump(1, 0, 1.0, {"a": 0.25, "b": 1}),
        jc.Jump(1, 1, 3.0, {"a": "t"}),
        jc.Dwell(0, {"a": 0.35}),
    ]
)


def test_the_tilted_generator_is_the_dense_matrix():
    def expected(s):
        return oracle.tilted(JUMPS, 2, s, 0.8) + np.diag([0.7 * s, 0])

    def found(**field):
        return jc.tilted_generator(MIXED, 0.8, counter={"a": 2}, **field)

    for s in (0.3, -1 + 2j):
        assert_allclose(found(s=s), expected(s), 1e-14)
        assert_allclose(found(lam=np.exp(s)), expected(s), 1e-14)
    assert_allclose(jc.tilted_generator(MIXED, 0.8), expected(0.0), 1e-14)
    slope = oracle.slope(lambda lam: expected(np.log(lam)), 1.0)
    assert_allclose(jax.jacfwd(lambda lam: found(lam=lam))(1.0), slope, 1e-9, 1e-9)
    _, (first, second) = jet(lambda lam: found(lam=lam), (1.0,), ([1.0, 0.0],))
    assert_allclose(first, slope, 1e-9, 1e-9)
    assert_allclose(second, [[-0.7, -0.25], [0, 3 * 1.6 * 0.6]], 1e-12)
    in_time = jet(
        lambda t: jc.tilted_generator(MIXED, t, s=0.3, counter={"a": 2}), (0.8,), ([1.0],)
    )
    assert_allclose(
        in_time[1][0], oracle.slope(lambda t: oracle.tilted(JUMPS, 2, 0.3, t), 0.8), 1e-9, 1e-9
    )
    level = jc.examples.single_level(1.0, 3.0)
    assert_allclose(jc.tilted_generator(level, lam=0), [[-1, 0], [1, -3]])
    assert_allclose(jc.tilted_generator(jc.Model([jc.Jump(0, 1, 2.0)])), [[-2, 0], [2, 0]])
    with pytest.raises(jc.SolveError, match="negative at t = 0.8"):
        jc.tilted_generator(PUMP.with_params(R=2), 0.8)
    with pytest.raises(ValueError, match="jax.vmap"):
        jc.tilted_generator(PUMP, lam=[1, 2])


def test_the_tilted_generator_in_a_term_of_ones_own():
    term = diffrax.ODETerm(lambda t, y, lam: jc.tilted_generator(PUMP, t, lam) @ y)
    steps = {"stepsize_controller": diffrax.PIDController(1e-10, 1e-12)}
    found = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 3, None, jnp.eye(2)[0], 1.4, **steps)
    tilted = lambda t: oracle.tilted(oracle.pump(), 2, np.log(1.4), t)  # noqa: E731
    assert_allclose(found.ys[0], oracle.integrate(tilted, [1, 0], 0, 3), 1e-8)


def random_model(seed, initial):
    """Three states with driven, pulsed and absent jumps, in random units of time and weight."""
    random, (source, target) = np.random.default_rng(seed), np.indices((3, 3)).reshape(2, -1)
    time, weight = 10 ** random.uniform(-9, 9), 10 ** random.uniform(-19, 6)
    present = (random.random(9) < 0.6) | (target == (source + 1) % 3)
    params = {
        "k": 10 ** random.uniform(-2, 1.5, 9) * present / time,
        "a": np.minimum(1.3 * random.random(9), 1),
        "phase": random.uniform(0, 6, 9),
        "w": random.normal(size=9).round(1) * (random.random(9) < 0.6) * weight,
        "T": time * 10 ** random.uniform(-0.7, 0.5),
        "height": 10 ** random.uniform(-1, 2) / time,
        "dwell": random.normal() * weight / time,
    }
    jumps = [
        jc.Jump(source, target, "k*(1 + a*sin(2*pi*t/T + phase))", "w"),
        jc.Jump(0, 2, jc.Pulse("0.3*T", "0.01*T", "height", period="T")),
        jc.Dwell(1, "dwell"),
    ]
    return jc.Model(jumps, params, initial, "T"), time * random.uniform(0, 5, 3), weight


@pytest.mark.parametrize(
    ("initial", "method"),
    [
        (0, "explicit"),
        # These models need every method of the engine, which are compiled for one start only.
        pytest.param("stationary", "auto", marks=pytest.mark.slow),
        pytest.param("periodic", "explicit", marks=pytest.mark.slow),
    ],
)
def test_both_routes_agree_on_random_driven_models(initial, method):
    for seed in range(25):
        model, ts, weight = random_model(seed, initial)
        found, expected = jc.solve(model, ts, 4, **PLAIN), jc.solve(model, ts, 4, method=method)
        unit = weight ** np.arange(5)
        assert_cumulants(found.cumulants / unit, expected.cumulants / unit)
        assert_allclose(found.probabilities, expected.probabilities, 1e-6, 1e-12)
        assert found.ok and found.method == "diffrax"


@pytest.mark.slow
def test_both_routes_agree_on_generating_functions():
    for seed in range(8):
        model, ts, weight = random_model(seed, 0)
        s = np.array([0.4, -0.3 + 2j, 1j * np.pi]) / weight
        found, expected = (jc.generating_function(model, ts, s=s, **x) for x in (PLAIN, {}))
        assert_allclose(found, expected, 1e-6)


@pytest.mark.slow
def test_by_default_it_has_both_derivatives_and_they_see_a_switch_move():
    light = jc.Model([jc.Jump(0, 0, jc.Piecewise(["a"], ["k", 0.5]), 1)], {"a": 1.0, "k": 3.0})

    def mean(x):  # k a + (t − a) / 2
        return jc.solve(
            light.with_params(a=x[0], k=x[1]), x[2], solver=diffrax.Heun(), **PLAIN
        ).mean

    for transform in (jax.grad, jax.jacfwd):
        assert_allclose(transform(mean)(jnp.array([1.2, 3.0, 2.0])), [2.5, 1.2, 0.5], 1e-9)


@pytest.mark.slow
def test_one_diffeqsolve_gets_the_users_objects(monkeypatch):
    calls, diffeqsolve = [], diffrax.diffeqsolve
    monkeypatch.setattr(
        diffrax, "diffeqsolve", lambda *a, **k: calls.append(k) or diffeqsolve(*a, **k)
    )
    given = {
        "solver": diffrax.Euler(),
        "adjoint": diffrax.RecursiveCheckpointAdjoint(checkpoints=3),
        "stepsize_controller": diffrax.ConstantStepSize(),
        "dt0": 0.5,
    }
    light = jc.Model([jc.Jump(0, 0, "k*t", 1)], {"k": 1.0})

    def mean(k):
        return jc.solve(light.with_params(k=k), 2.0, **PLAIN, **given).mean

    # Four steps of Euler's method give 1.5 k, where the integral is 2 k.
    assert_allclose(jax.value_and_grad(mean)(2.0), [3.0, 1.5])
    assert len(calls) == 1 and all(calls[0][name] == value for name, value in given.items())


def test_it_is_plain_jax_and_runs_under_shard_map():
    def cumulants(R):
        return jc.solve(PUMP.with_params(R=R), jnp.array([10.0, 0, 1, 1]), 3, **PLAIN).cumulants

    mesh, spec = (
        jax.sharding.Mesh(np.array(jax.devices()[:1]), "x"),
        jax.sharding.PartitionSpec("x"),
    )
    sharded = jax.shard_map(
        jax.vmap(cumulants), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
    )
    traced = jax.jit(sharded).trace(jnp.array([0.5, 1.5]))
    lowered = traced.lower()
    assert not re.search(r"= jcount\w*[\[ ]", str(traced.jaxpr))
    assert not re.search("inlineable|xla_cpu", lowered.as_text())
    good, negative = lowered.compile()(jnp.array([0.5, 1.5]))
    assert_cumulants(good, [oracle.cumulants(oracle.pump(), [1, 0], t, 3) for t in (10, 0, 1, 1)])
    assert np.isnan(negative).all()


def test_rare_events_a_mean_of_zero_and_failures():
    jumps = [jc.Jump(0, 1, "k*(1 + a*sin(7*t))"), jc.Jump(1, 0, "g", 1), jc.Jump(1, 0, "h", -1)]
    model = jc.Model(jumps, {"k": 1e-13, "a": 1.0, "g": 1.0, "h": 0.0}, 0)

    def expected(k, h):
        jumps = [(0, 1, lambda t: k * (1 + np.sin(7 * t)), 0), (1, 0, 1, 1), (1, 0, h, -1)]
        return oracle.cumulants(jumps, [1, 0], 2, 3)

    def found(**params):
        return jc.solve(model.with_params(**params), 2.0, 3, max_steps=4000, **PLAIN).cumulants

    assert_allclose(found(), 1e-13 * oracle.slope(lambda k: expected(k, 0), 0.0, 1e-3), 1e-6)
    assert_cumulants(found(k=1, h=1), expected(1, 1))
    with pytest.raises(jc.SolveError, match=r"0 → 1.*negative at t = 0\.6"):
        found(k=1, a=1.05)
    with pytest.raises(jc.SolveError, match="diffrax stopped at t = .*Kvaerno5"):
        found(k=1e9)


@pytest.mark.slow
def test_a_stiff_solver_and_high_orders():
    fast = [jc.Jump(0, 1, "1e6*(1 + 0.5*sin(3*t))"), jc.Jump(1, 0, 1e6)]
    model = jc.Model([*fast, jc.Jump(1, 2, 2.0, 1), jc.Jump(2, 0, 1.5)], initial=0)
    found = jc.solve(model, 3.0, solver=diffrax.Kvaerno5(), **PLAIN)
    assert_cumulants(found.cumulants, jc.solve(model, 3.0).cumulants)
    found = jc.solve(jc.examples.single_level(2.0, 1.0).replace(initial="empty"), 4.0, 10, **PLAIN)
    pieces = [([(0, 1, 2.0, 0), (1, 0, 1.0, 1)], 4.0)]
    assert_cumulants(found.cumulants, oracle.precise(pieces, [1, 0], 10))
    assert_cumulants(found.factorial_cumulants, oracle.precise(pieces, [1, 0], 10, True))


@pytest.mark.slow
def test_derivatives_in_lambda_from_a_stationary_start():
    """There the value needs no steps, and only its derivatives do."""
    jumps = [(0, 1, 1, 0), (1, 0, 1, 0), (1, 0, 1, 1), (0, 1, 1, -1)]
    model = jc.Model([jc.Jump(*jump) for jump in jumps])

    def F(lam):
        return jc.generating_function(model, 10.0, lam, adjoint=diffrax.ForwardMode(), **PLAIN)

    assert_allclose(jax.jacfwd(jax.jacfwd(F))(1.0), 5.125, 1e-7)
    level = jc.examples.single_level(1.0, 1.0).replace(initial="empty")
    found = jc.generating_function(level, [3.0, 2e3], lam=[0.0, 4.0], log=True, **PLAIN)
    assert_allclose(np.diag(found), [np.log(4) - 3, 2e3 + np.log(0.75)], 1e-8)


@pytest.mark.slow
def test_float32_sweeps_and_too_many_switches():
    with jax.enable_x64(False):
        found = jc.solve(PUMP, 10.0, dtype="float32", **PLAIN).cumulants
    assert found.dtype == np.float32
    assert_allclose(found, oracle.cumulants(oracle.pump(), [1, 0], 10, 2), 1e-4, 1e-4)
    pulses = jc.Model([jc.Jump(0, 0, jc.Pulse(0, "T/2", 3.0, period="T"), 1)], {"T": 1.0})
    grid = jc.sweep(lambda m: jc.solve(m, 4.0, **PLAIN).mean, pulses, {"T": [1, 0.1, 1 / 300]})
    assert grid.ok.values.tolist() == [True, True, False]
    assert_allclose(
        [*grid.value[:2], jc.solve(pulses.with_params(T=1 / 300), 4.0, **PLAIN).mean], 6
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solver": diffrax.KenCarp4()}, "single ODETerm"),
        ({"solver": diffrax.Euler()}, "error estimate"),
        ({"adjoint": diffrax.ImplicitAdjoint()}, "ImplicitAdjoint cannot"),
        ({"adjoint": "forward"}, "adjoint is 'forward'"),
        ({"stepsize_controller": 1e-3}, "stepsize_controller is 0.001"),
        ({"stepsize_controller": diffrax.PIDController(1e-3, 1e-3), "rtol": 0.1}, "and rtol"),
        ({"stepsize_controller": diffrax.PIDController(1e-3, 1e-3), "method": "auto"}, "needs"),
        ({"dt0": -1}, "dt0 is -1"),
        ({"model": jc.Model([jc.Jump(np.arange(2000), 0, 1.0, 1)])}, "1,000 states"),
        ({"model": jc.Model([jc.Jump(0, [1, 2], 1.0, 1)])}, "not unique"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.solve(**{"model": PUMP, "ts": 1.0} | PLAIN | arguments)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="Only solve and generating_function"):
        jc.long_time(PUMP, **PLAIN)
    model = jc.Model([jc.Jump(0, 0, lambda t, p: 1 + (t < p["tau"]), 1)], {"tau": 0.7})
    with pytest.raises(ValueError, match="'tau'.*breakpoints"):
        jax.grad(lambda tau: jc.solve(model.with_params(tau=tau), 2.0, **PLAIN).mean)(0.7)
