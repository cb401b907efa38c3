"""Stiff, long and large problems, and the agreement of all methods."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from oracle import assert_cumulants
from scipy.integrate import solve_ivp

import jcount as jc
from jcount import _memory as memory
from jcount._jax.tuning import compiler
from jcount._jax.tuning.barrier import stored


def network(n, driven):
    """All jumps among n states. A seed draws their rates, some of them zero, and their weights."""
    source, target = np.indices((n, n)).reshape(2, -1)
    rate = "k*(1 + a*sin(3*t + phase))" if driven else "k*(1 + a*sin(phase))"
    params = {"k": np.ones(n * n), "w": np.ones(n * n), "phase": np.zeros(n * n), "a": 0.5}
    return jc.Model([jc.Jump(source, target, rate, "w")], params, 0, "2*pi/3" if driven else None)


def draw(model, seed, a=0.5):
    random, n = np.random.default_rng(seed), len(model.states)
    k = 10 ** random.uniform(-1, 1, n * n) * (random.random(n * n) < 0.7)
    w, phase = random.normal(size=n * n).round(1), random.uniform(0, 6, n * n)
    speed = 3 * (model.period is not None)
    jumps = [
        (i // n, i % n, lambda t, i=i: k[i] * (1 + a * np.sin(speed * t + phase[i])), w[i])
        for i in range(n * n)
    ]
    return model.with_params(k=k, w=w, phase=phase), jumps


@pytest.mark.parametrize(
    ("method", "driven"),
    [
        ("exponential", False),
        ("explicit", True),
        ("implicit", True),
        pytest.param("krylov", True, marks=pytest.mark.slow),
        pytest.param("periodic", True, marks=pytest.mark.slow),
    ],
)
def test_every_method_on_random_networks(method, driven):
    base = network(3, driven)

    @jax.jit
    def ask(model):
        def cumulants(a):
            return jc.solve(model.with_params(a=a), 4.5, 3, method=method).cumulants

        return jax.jvp(cumulants, (0.5,), (1.0,))

    for seed in range(4):
        values, slopes = ask(draw(base, seed)[0])

        def expected(a, seed=seed):
            return oracle.cumulants(draw(base, seed, a)[1], [1, 0, 0], 4.5, 3)

        assert_cumulants(values, expected(0.5))
        assert_allclose(slopes, oracle.slope(expected, 0.5, 1e-2), 1e-5, 1e-7)


@pytest.mark.parametrize("lanes, dtype, rtol", [(3, "float64", 1e-8), (9, "float32", 1e-3)])
def test_a_cycle_of_equal_rates_counts_like_a_poisson_process(lanes, dtype, rtol):
    """Each step takes cumulants from the moments of several counts, and must lose no digits."""
    i, k = np.arange(3), np.geomspace(1e-6, 300, lanes)
    cycle = jc.Model([jc.Jump(i, (i + 1) % 3, "k*(1 + sin(t))", 1)], {"k": 1.0}, 0)

    def point(k):
        return jc.solve(cycle.with_params(k=k), 5.0, 6, method="explicit", dtype=dtype).cumulants

    mean = k * (6 - np.cos(5))
    assert_allclose(jax.jit(jax.vmap(point))(k)[:, 1:], np.outer(mean, np.ones(6)), rtol)


def test_an_array_is_not_overwritten_while_its_stored_form_is_read():
    def flipped(arrays, np=jnp):
        x = np.exp(arrays[0])
        for _ in range(3):
            x = np.tanh(stored(x)[::-1] - x / 2)
        return x

    x = np.random.default_rng(0).random((6, 8))
    assert_allclose(jax.jit(lambda x: compiler.tuned(flipped, [x], 1))(x), flipped([x], np), 1e-12)


def test_stiffness_costs_no_steps_and_fast_counted_jumps_cancel_cleanly():
    jumps = [
        jc.Jump("a", "b", "k*(1 + 0.5*sin(3*t))", 1),
        jc.Jump("b", "a", "k", -1),
        jc.Jump("b", "c", 2.0),
        jc.Jump("c", "a", 1.5),
    ]
    model = jc.Model(jumps, {"k": 1e3}, "a")
    found = [jc.solve(model.with_params(k=k), 5.0) for k in (1e3, 1e9, 1e13)]
    assert all("implicit" in f.method and f.steps < 2 * found[0].steps for f in found)
    # As k → ∞ the net count a → b is that of b → c, plus the chance of being in b.
    share = lambda t: (1 + 0.5 * np.sin(3 * t)) / (2 + 0.5 * np.sin(3 * t))  # noqa: E731
    slow = [(0, 1, lambda t: 2 * share(t), 1), (1, 0, 1.5, 0)]
    p = oracle.integrate(lambda t: oracle.tilted(slow, 2, 0.0, t), [1, 0], 0, 5)
    assert_allclose(
        [f.mean for f in found[1:]], oracle.cumulants(slow, [1, 0], 5, 2)[1] + p[0] * share(5), 1e-7
    )


@pytest.mark.slow
def test_a_sweep_moves_a_count_that_rounding_would_spoil():
    jumps = [jc.Jump(0, 1, "k", 1), jc.Jump(1, 0, "k", -1), jc.Jump(1, 2, 2.0), jc.Jump(2, 0, 1.5)]
    model = jc.Model(jumps, {"k": 1e14})
    grid = jc.sweep(jc.long_time, model, {"k": [1e8, 1e14]})
    assert_allclose([*grid.current, jc.long_time(model).current], 0.6, 1e-7)
    assert not jax.jit(jc.long_time)(model).ok


@pytest.mark.slow
def test_rate_times_time_of_1e12():
    rates = 0.5 ** np.arange(1, 7)
    for method in ("auto", "implicit"):
        found = jc.solve(jc.examples.single_level(1.0, 1.0), 1e12, 6, method=method)
        assert_allclose(found.cumulants[1:] / 1e12, rates, 1e-9)
        assert found.steps < 200


def test_a_billion_pulses():
    model = jc.Model([jc.Jump(0, 0, jc.Pulse(0.25, 0.5, 3.0, period=1), 1)], period=1)
    found = jc.solve(model, [0.5, 1e9 + 0.5], 4)
    assert_allclose(found.cumulants[:, 1:], [[0.75] * 4, [1.5e9 + 0.75] * 4], 1e-12)
    assert found.method == "exponential+periodic"


@pytest.mark.slow
def test_exclusion_process_by_iteration():
    L, model = 13, jc.examples.exclusion_process(13)
    found = jc.long_time(model)
    assert found.method == "krylov"
    assert_allclose([found.current, found.noise], [1 / (L + 1), (L + 2) / (3 * (L + 1) ** 2)], 1e-8)
    with pytest.raises(ValueError, match="not unique"):
        jc.long_time(model.with_params(alpha=0, beta=0))
    slope = jax.grad(lambda a: jc.long_time(model.with_params(alpha=a), 1).current)(1.0)
    assert_allclose(slope, 1 / (L + 1) ** 2, 1e-7)
    assert_allclose(jc.solve(model, 2.0).mean, 2 / (L + 1), 1e-7)


@pytest.mark.slow
def test_a_periodic_model_too_large_for_a_propagator():
    m = np.arange(79)
    jumps = [jc.Jump(m, m + 1, "5 + 3*sin(2*t)"), jc.Jump(m + 1, m, 1.0, 1, factor=m + 1)]
    model = jc.Model(jumps, initial="periodic", period=np.pi)
    # Independent molecules leave as a Poisson process, at the rate of their mean number.
    ts = np.array([1.0, 1e7])
    mean = 5 * ts + 0.3 * (1 - np.cos(2 * ts)) - 0.6 * np.sin(2 * ts)
    found = jc.solve(model, ts)
    assert_allclose(found.cumulants[:, 1:].T, [mean, mean], 1e-7)
    assert found.steps < 30_000  # for 3 million periods; the periodic start takes 17,000
    assert_allclose(jc.long_time(model).cumulant_rates[1:], 5, 1e-7)


@pytest.mark.slow
def test_scgf_of_a_model_too_large_for_a_propagator():
    i = np.arange(70)
    jumps = [(j, (j + 1) % 70, 1 + j % 3, 1) for j in i] + [((j + 1) % 70, j, 0.5, -1) for j in i]
    model = jc.Model([jc.Jump(*map(np.array, zip(*jumps, strict=True)))])
    expected = [np.linalg.eigvals(oracle.tilted(jumps, 70, s)).real.max() for s in (-0.4, 0.6)]
    assert_allclose(jc.scgf(model, [-0.4, 0.6]), expected, 1e-7)


def unused_arguments(text):
    """Of the fused kernels in a compiled program. XLA may abort on one."""
    bodies = dict(re.findall(r"^%(\S+) \(.*?\{\n(.*?)^\}", text, re.S | re.M))
    kernels = re.findall(r'to_apply=%([\w.-]+).*inlineable="false",xla_cpu_small_call', text)
    assert kernels or not compiler.is_fused()
    return [
        name
        for body in map(bodies.get, kernels)
        for name in re.findall(r"(%\S+) = \S+ parameter", body)
        if len(re.findall(re.escape(name) + "[,) ]", body)) < 2
    ]


@pytest.mark.parametrize("looped", [False, True])
def test_a_compiled_solve_of_constants_alone(looped):
    model = jc.Model([jc.Jump(0, 0, "2 + sin(t)", 1)])

    def mean():
        return jc.solve(model, 3.0).mean

    def in_a_loop():
        return jax.lax.fori_loop(0, 3, lambda _, total: total + mean() / 3, 0.0)

    program = jax.jit(in_a_loop if looped else mean).lower().compile()
    assert not unused_arguments(program.as_text())
    assert_allclose(program(), 7 - np.cos(3), 1e-8)


@pytest.mark.slow
def test_a_stiff_driven_gene():
    m, k = np.arange(260), "1e5*(abs(t - 3) > 1)"
    switches = [(0, 1, k), (1, 0, 2e4), (1, 2, 2.0), (2, 3, 1.0), (3, 0, 0.5)]
    jumps = [jc.Jump(4 * m + a, 4 * m + b, rate) for a, b, rate in switches]
    jumps += [jc.Jump(4 * m[:-1] + 3, 4 * m[1:] + 3, 10.0, 1)]
    jumps += [jc.Jump(4 * m[1:] + p, 4 * m[:-1] + p, 1.0, -1, factor=m[1:]) for p in range(4)]
    y = np.eye(5)[0]
    for span, rate in (((0, 2), 1e5), ((2, 4), 0), ((4, 6), 1e5)):
        matrix = np.zeros((5, 5))
        matrix[:4, :4] = oracle.tilted(
            [(a, b, rate if r == k else r, 0) for a, b, r in switches], 4, 0.0
        )
        matrix[4, 3:] = 10, -1
        y = solve_ivp(
            lambda t, y, a=matrix: a @ y, span, y, "Radau", jac=matrix, rtol=1e-10, atol=1e-13
        ).y[:, -1]
    program = jax.jit(lambda: jc.solve(jc.Model(jumps, initial=0), 6.0)).lower().compile()
    assert not unused_arguments(program.as_text())
    found = program()
    assert_allclose(found.mean, y[4], 1e-7)
    assert "elimination" in found.method


@pytest.mark.slow
def test_a_fast_rate_that_falls_into_its_own_rounding():
    signal = "1e5*(1 - (tanh(4*(t - 10)) - tanh(4*(t - 20)))/2)"
    jumps = [jc.Jump(0, 1, signal), jc.Jump(1, 0, 2e4), jc.Jump(1, 1, 3.0, 1)]

    def slope(t, y):
        k = 1e5 * (1 / (1 + np.exp(8 * t - 80)) + 1 / (1 + np.exp(160 - 8 * t)))
        return [k * (1 - y[0]) - 2e4 * y[0], 3 * y[0]]

    def jacobian(t, y):
        return np.transpose([np.subtract(slope(t, e), slope(t, [0, 0])) for e in np.eye(2)])

    exact = solve_ivp(slope, (0, 30), [0, 0], "Radau", jac=jacobian, rtol=1e-9, atol=1e-12).y[1, -1]
    assert_allclose(jc.solve(jc.Model(jumps, initial=0), 30.0, max_steps=1000).mean, exact, 1e-7)


def test_a_job_too_large_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 8e9)
    with pytest.raises(ValueError, match=r"needs about 1\d\d\.\d GB.*8\.0 GB"):
        jc.solve(jc.examples.exclusion_process(13), np.arange(1e6))


@pytest.mark.parametrize("what", ["solve", "gradient", "stiff", "sweep"])
@pytest.mark.slow
def test_lowering_for_cuda_has_no_host_calls(what):
    def variance(R, **settings):
        return jc.solve(
            jc.examples.pump().with_params(R=R), jnp.array([1.0, 10.0]), **settings
        ).variance[1]

    if what == "sweep":
        from jcount._sweep.kernel import Traced

        traced = Traced(lambda m: jc.solve(m, 10.0, 3), jc.examples.pump(), ["R"])
        function, arguments = traced.kernel.chunk, (traced.arguments, [np.zeros(4096)])
    else:
        functions = {
            "solve": variance,
            "gradient": jax.grad(variance),
            "stiff": lambda R: variance(R, method="implicit"),
        }
        function, arguments = functions[what], (0.5,)
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text and "xla_cpu" not in text
