import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import jcount as jc
from jcount._engine import loops

PUMP = jc.examples.pump()


def assert_slopes(found, expected):
    assert_allclose(found, expected, 1e-5, 1e-7)


@pytest.mark.slow
def test_rates_weights_start_times_and_period():
    def variance(x):
        R, T, w, p, t = x
        jumps = [
            jc.Jump(0, 1, "1 + R*cos(2*pi*t/T)"),
            jc.Jump(1, 0, 2.0, count="w*(2 + sin(2*pi*t/T))"),
        ]
        model = jc.Model(jumps, {"R": R, "T": T, "w": w}, jnp.stack([p, 1 - p]), period="T")
        return jc.solve(model, t).variance

    def expected(x):
        R, T, w, p, t = x
        jumps = [
            (0, 1, lambda t: 1 + R * np.cos(2 * np.pi * t / T), 0),
            (1, 0, 2.0, lambda t: w * (2 + np.sin(2 * np.pi * t / T))),
        ]
        return oracle.cumulants(jumps, [p, 1 - p], t, 2)[2]

    # Before the period is used, past it, and exactly on a multiple of it.
    points = np.array([[0.5, 1.3, 0.7, 0.2, t] for t in (1.0, 6.0, 5.2)])
    for x, found in zip(points, jax.jit(jax.vmap(jax.grad(variance)))(points), strict=True):
        assert_slopes(
            found, [oracle.slope(lambda h, x=x, e=e: expected(x + h * e), 0) for e in np.eye(5)]
        )


def test_hessian_where_the_value_needs_no_steps():
    """At R = 0, from the stationary state, only the derivatives feel the fast drive."""
    model = jc.Model(
        [jc.Jump(0, 1, "k + R*cos(40*t)"), jc.Jump(1, 0, 1.0, 1)], {"R": 0.0, "k": 1.0}
    )

    def expected(R, k):
        jumps = [(0, 1, lambda t: k + R * np.cos(40 * t), 0), (1, 0, 1.0, 1)]
        return oracle.cumulants(jumps, oracle.stationary(jumps, 2), 2, 2)[1]

    found = jax.hessian(lambda x: jc.solve(model.with_params(R=x[0], k=x[1]), 2.0).mean)(
        jnp.array([0, 1.0])
    )
    pure = oracle.slope(lambda a: oracle.slope(lambda R: expected(R, 1), a, 0.01), 0, 0.01)
    mixed = oracle.slope(lambda k: oracle.slope(lambda R: expected(R, k), 0, 0.01), 1, 0.01)
    assert_slopes([found[0, 0], found[0, 1], found[1, 0]], [pure, mixed, mixed])


def test_switches_that_coincide_with_each_other_and_with_a_time():
    jumps = [
        jc.Jump(0, 0, jc.Piecewise(["a"], [3.0, 0.5]), 1),
        jc.Jump(0, 0, jc.Pulse("b", "d", 7.0), 1),
    ]
    model = jc.Model(jumps, {"a": 1.0, "b": 1.0, "d": 0.5})
    slopes = jax.jacrev(lambda m: jc.solve(m, [1.0, 1.25, 2.0]).mean)(model).params
    assert_slopes([slopes[name][1:] for name in "abd"], [[2.5, 2.5], [-7, 0], [0, 7]])


@pytest.mark.slow
def test_a_period_that_does_not_follow_the_parameter_is_not_used():
    model = jc.Model([jc.Jump(0, 0, "2 + sin(w*t)", 1)], {"w": 2 * np.pi}, period=1.0)
    found = jax.grad(lambda w: jc.solve(model.with_params(w=w), 20.25).mean)(2 * np.pi)
    assert_slopes(found, oracle.slope(lambda w: (1 - np.cos(20.25 * w)) / w, 2 * np.pi))


@pytest.mark.parametrize(
    "rate", [lambda t, p: jnp.where(t < p["tau"], 3.0, 1.0), lambda t, p: 1 + (t * t < p["tau"])]
)
def test_an_undeclared_moving_switch_is_refused(rate):
    model = jc.Model([jc.Jump(0, 0, rate, 1)], {"tau": 0.7})
    with pytest.raises(ValueError, match="'tau'.*breakpoints"):
        jax.grad(lambda tau: jc.solve(model.with_params(tau=tau), 2.0).mean)(0.7)


@pytest.mark.slow
def test_generating_function_in_a_parameter_and_the_field():
    def F(k, lam):
        return jc.generating_function(jc.Model([jc.Jump(0, 0, k, 1)]), 1.5, lam=lam)

    found = jax.jit(jax.hessian(lambda x: F(*x)))(jnp.array([2.0, 1.2]))
    assert_slopes(
        found, jax.hessian(lambda x: jnp.exp(1.5 * x[0] * (x[1] - 1)))(jnp.array([2.0, 1.2]))
    )
    real = jax.grad(lambda k: F(k, 1j).real)(2.0)
    assert_slopes(real, (1.5 * (1j - 1) * np.exp(3 * (1j - 1))).real)


@pytest.mark.slow
def test_a_network_as_a_rate_has_a_backward_pass():
    network = eqx.nn.MLP("scalar", "scalar", 24, 2, jnp.tanh, key=jax.random.key(0))
    model = jc.Model(
        [jc.Jump(0, 1, lambda t, p: jnp.exp(p["net"](t))), jc.Jump(1, 0, 1.0, 1)],
        {"net": network},
        0,
    )
    slopes = eqx.filter_grad(lambda net: jc.solve(model.with_params(net=net), 3.0).variance)(
        network
    )
    weights = [(np.asarray(layer.weight), np.asarray(layer.bias)) for layer in network.layers]
    direction = np.random.default_rng(0).normal(size=(24, 24))

    def expected(h):
        (a, b), (c, d), (e, f) = weights

        def rate(t):
            return np.exp(e @ np.tanh((c + h * direction) @ np.tanh(a[:, 0] * t + b) + d) + f)[0]

        return oracle.cumulants([(0, 1, rate, 0), (1, 0, 1.0, 1)], [1, 0], 3, 2)[2]

    assert_slopes((slopes.layers[1].weight * direction).sum(), oracle.slope(expected, 0))


def test_the_backward_pass_is_under_error_control():
    def mean(R):
        model = PUMP.replace(period=None).with_params(R=R, omega=40.0)
        return jc.solve(
            model, 10.0, adjoint=diffrax.RecursiveCheckpointAdjoint(), method="explicit"
        ).mean

    expected = oracle.slope(
        lambda R: oracle.cumulants(oracle.pump(R, 40), [1, 0], 10, 2)[1], 0, 0.01
    )
    assert_slopes(jax.grad(mean)(0.0), expected)


@pytest.mark.slow
def test_a_diffrax_solver_with_a_backward_pass_of_few_checkpoints():
    def variance(R):
        model, adjoint = PUMP.replace(period=None), diffrax.RecursiveCheckpointAdjoint(3)
        found = jc.solve(model.with_params(R=R), 3.0, solver=diffrax.Tsit5(), adjoint=adjoint)
        return found.variance

    expected = oracle.slope(lambda R: oracle.cumulants(oracle.pump(R), [1, 0], 3, 2)[2], 0.5, 0.01)
    assert_slopes(jax.grad(variance)(0.5), expected)


def test_an_adjoint_is_honoured_or_says_that_it_is_not(monkeypatch):
    held, checkpointed = [], loops.checkpointed
    monkeypatch.setattr(loops, "checkpointed", lambda *a: held.append(a[-1]) or checkpointed(*a))

    def lower(adjoint):
        jax.jit(jax.grad(lambda m: jc.solve(m, 1.0, adjoint=adjoint).mean)).lower(level)

    level = jc.examples.single_level()
    lower(diffrax.ForwardMode())
    assert not held
    lower(diffrax.RecursiveCheckpointAdjoint(checkpoints=5))
    assert set(held) == {5}
    for adjoint in (diffrax.DirectAdjoint(), diffrax.ImplicitAdjoint()):
        with pytest.warns(UserWarning, match=f"{type(adjoint).__name__} is not used"):
            lower(adjoint)


@pytest.mark.slow
def test_a_backward_pass_over_stiff_steps_repeats_them():
    """There the error estimates are mostly rounding, and the steps outnumber the checkpoints."""
    ends = np.array([[0, 1, 1, 2, 2, 3, 3, 0, 2], [1, 0, 2, 1, 3, 2, 0, 3, 2]])
    jump = jc.Jump(*ends, "k*(1 + a*sin(w*t + f))", np.array([1, 0, 0, -1, 0.5, 0, 2, 0, 1]))
    model = jc.Model([jump], {"k": np.ones(9), "a": np.ones(9), "f": np.ones(9), "w": 1.0}, 0)

    def slopes(adjoint):
        def variance(k, t, drive):
            return jc.solve(model.with_params(k=k, **drive), t, adjoint=adjoint).variance

        # JAX's usual level, at which two copies of a step round differently.
        usual = {"xla_backend_optimization_level": 3}
        return jax.jit(jax.value_and_grad(variance), compiler_options=usual)

    backward, forward = slopes(diffrax.RecursiveCheckpointAdjoint()), slopes(diffrax.ForwardMode())
    random = np.random.default_rng(1)
    for _ in range(141):
        k, a = 10 ** random.uniform(-3, 5, 9), np.minimum(1.3 * random.random(9), 1)
        drive = {"a": a, "f": 7 * random.random(9), "w": 10 ** random.uniform(-0.5, 1)}
        t = 10 ** random.uniform(-1, 1)
        (_, found), (variance, expected) = backward(k, t, drive), forward(k, t, drive)
        assert_slopes(found * k / variance, expected * k / variance)


@pytest.mark.slow
def test_a_backward_pass_of_very_many_steps():
    model = jc.Model([jc.Jump(0, 0, "k*(2 + sin(t))", 1)], {"k": 1.0})
    backward = {"adjoint": diffrax.RecursiveCheckpointAdjoint(), "method": "explicit"}

    def mean(k):  # in 140,000 steps
        return jc.solve(model.with_params(k=k), 140.0, max_step=1e-3, **backward).mean

    assert_slopes(jax.grad(mean)(1.0), 281 - np.cos(140))


@pytest.mark.slow
def test_many_parameters_forward_backward_and_twice():
    i = np.arange(20)
    model = jc.Model([jc.Jump(i, (i + 1) % 20, "k", 1.0 * (i == 0))], {"k": 1.0 + i / 10})

    def current(k):
        return jc.long_time(model.with_params(k=k)).current

    k = jnp.asarray(model.params["k"])
    for transform in (jax.grad, jax.jacfwd, jax.hessian):
        assert_slopes(transform(current)(k), transform(lambda k: 1 / (1 / k).sum())(k))
