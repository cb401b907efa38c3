import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from oracle import assert_cumulants
from scipy import integrate, stats

import jcount as jc

PUMP = jc.examples.pump()
TS = np.array([10.0, 0.0, 1.0, 1.0])
LIGHT = jc.Model([jc.Jump("on", "on", "k*(1 + sin(7*t))", count="w")], {"k": 2.0, "w": 1.0})
SCALED = jc.Model(
    [
        jc.Jump("a", "b", "unit*k*(1 + 0.5*cos(3*unit*t))"),
        jc.Jump("b", "a", "unit", count="w"),
        jc.Jump("b", "gone", "unit*loss", count="-0.4*w"),
    ],
    {"unit": 1.0, "k": 1.0, "w": 1.0, "loss": 0.3},
    initial="a",
)


def scaled(k=1.0, loss=0.3):
    return [(0, 1, lambda t: k * (1 + 0.5 * np.cos(3 * t)), 0), (1, 0, 1, 1), (1, 2, loss, -0.4)]


def test_times_in_any_order_with_zero_and_repeats():
    found = jc.solve(PUMP, TS, 3)
    assert_cumulants(found.cumulants, [oracle.cumulants(oracle.pump(), [1, 0], t, 3) for t in TS])
    assert_allclose(found.probabilities[1], [1, 0])
    assert_allclose(found.probabilities.sum(1), 1)
    assert found.ok and found.method == "explicit+periodic"


def test_new_values_and_an_equal_model_do_not_compile(compilations):
    jc.solve(PUMP, TS, 3)
    before = compilations()
    jc.solve(PUMP.with_params(R=0.1, omega=1e3), TS * 7, 3)
    jc.solve(jc.examples.pump(R=1, omega=2), TS, 3)
    assert compilations() == before
    jc.solve(jc.examples.single_level(), [1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0], 1)
    assert compilations() == before + 1


def test_a_negative_rate_names_the_jump_and_the_time():
    with pytest.raises(jc.SolveError, match=r"empty → filled.*cos.*negative at t = 0\.[5-9]"):
        jc.solve(PUMP.with_params(R=1.5), TS, 3)
    with pytest.raises(jc.SolveError, match="'R' is NaN"):
        jc.solve(PUMP.with_params(R=np.nan), TS, 3)


def test_under_vmap_only_the_bad_point_fails():
    found = jax.jit(jax.vmap(lambda R: jc.solve(PUMP.with_params(R=R), 10.0, 3)))(
        jnp.array([0.5, 1.5, 1.0])
    )
    assert found.ok.tolist() == [True, False, True] and np.isnan(found.cumulants[1]).all()
    assert_cumulants(found.cumulants[2], oracle.cumulants(oracle.pump(R=1), [1, 0], 10, 3))
    assert found.to_xarray().cumulants.dims == ("batch_0", "order")
    assert "1 failed" in repr(found)


@pytest.mark.parametrize(("unit", "w"), [(1, 1), (1e9, 1), (1e-8, 1), (1, 1.6e-19), (1, 1e6)])
def test_units_of_time_and_weight(unit, w):
    found = jc.solve(SCALED.with_params(unit=unit, w=w), 6.0 / unit, 4).cumulants
    assert_cumulants(found / float(w) ** np.arange(5), oracle.cumulants(scaled(), [1, 0, 0], 6, 4))


def test_absorbed_long_ago_and_rare_events():
    late = jc.solve(SCALED, 1e4, 4)
    assert_cumulants(late.cumulants, oracle.cumulants(scaled(), [1, 0, 0], 300, 4))
    assert_allclose(late.probabilities, [0, 0, 1], atol=1e-12)
    rare = jc.solve(SCALED.with_params(k=1e-13), 2.0, 4).cumulants
    linear = oracle.slope(lambda k: oracle.cumulants(scaled(k), [1, 0, 0], 2, 4), 0.0, 1e-3)
    assert_allclose(rare, 1e-13 * linear, 1e-6)


def test_a_rare_survivor_is_counted_with_all_its_digits():
    jumps = [jc.Jump(0, 1, "1 + 0.5*sin(t)"), jc.Jump(0, 2, "1e3*(t > 30)", 1)]
    found = jc.solve(jc.Model(jumps, initial=0), 31.0, method="explicit").mean

    def caught(t):
        return 1e3 * np.exp(-t - 0.5 * (1 - np.cos(t)) - 1e3 * (t - 30))

    assert_allclose(found, integrate.quad(caught, 30, 30.05, epsabs=0, epsrel=1e-12)[0], 1e-6)


@pytest.mark.parametrize("k", [2.0, 1e-13, 1e9])
def test_one_state_is_poisson_through_order_14(k):
    found, mean = jc.solve(LIGHT.with_params(k=k), 3.0, 14), k * (3 + (1 - np.cos(21)) / 7)
    assert_allclose(found.cumulants[1:], mean, 1e-8)
    assert_allclose(found.factorial_cumulants, mean * (np.arange(15) == 1), 1e-8, 1e-8 * mean)
    assert_allclose(found.factorial_moments, mean ** np.arange(15), 1e-6)
    if k == 2:
        assert_allclose(found.moments[5], stats.poisson(mean).moment(5), 1e-7)
        assert_allclose(found.central_moments[4], mean + 3 * mean**2, 1e-7)


@pytest.mark.parametrize("method", ["exponential", "explicit"])
@pytest.mark.slow
def test_order_14_with_fractional_weights(method):
    gate = jc.Piecewise([1.5], [2.0, 0.3])
    jumps = [(1, 0, 1.0, 0.7), (1, 2, 0.4, -1.3), (2, 0, 3.0, 0)]
    model = jc.Model([jc.Jump(0, 1, gate), *(jc.Jump(*jump) for jump in jumps)], initial=0)
    pieces = [([(0, 1, 2.0, 0), *jumps], 1.5), ([(0, 1, 0.3, 0), *jumps], 2.5)]
    found = jc.solve(model, 4.0, 14, method=method)
    assert found.method == method
    assert_cumulants(found.cumulants, oracle.precise(pieces, [1, 0, 0], 14))
    assert_cumulants(found.factorial_cumulants, oracle.precise(pieces, [1, 0, 0], 14, True))


def test_drives_and_undeclared_switches():
    rates = {
        "pulse": (jc.Pulse(1.0, 1e-4, 50.0, base=0.5, period=3.0), 0.5 * 10 + 3 * 1e-4 * 49.5),
        "sampled": (jc.Sampled([0, 1, 4], [0, 2, 1], scale=2), 2 * (1 + 4.5 + 6)),
        "comparison": ("4*(t > 7)*(t < 7.001)", 4e-3),
        "square": ("where(sin(pi*t) > 0.5, 3, 0)", 10.0),
        "bump": ("exp(-((t - 6)/0.01)**2)", 0.01 * math.sqrt(math.pi)),
        "function": (lambda t, _: jnp.where(t < math.e, 0.0, 2.0), 2 * (10 - math.e)),
    }
    model = jc.Model([jc.Jump(0, 0, rate, {name: 1}) for name, (rate, _) in rates.items()])
    for name, (_, mean) in rates.items():
        assert_allclose(jc.solve(model, 10.0, counter={name: 1}).cumulants[1:], mean, 1e-6)


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.Tsit5(),
        diffrax.Kvaerno5(),
        pytest.param(diffrax.HalfSolver(diffrax.Kvaerno5()), marks=pytest.mark.slow),
    ],
)
def test_a_diffrax_solver_wins(solver):
    found = jc.solve(PUMP, 3.0, solver=solver)
    assert found.method == "solver"
    assert found.steps < 1200  # three thousand, if it falls to first order
    assert_cumulants(found.cumulants, oracle.cumulants(oracle.pump(), [1, 0], 3, 2))


def test_float32_needs_no_64_bit_mode():
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r'jax.config.update\("jax_enable_x64", True\)'):
            jc.solve(PUMP, 1.0)
        found = jc.solve(PUMP, 10.0, 3, dtype=jnp.float32).cumulants
    assert found.dtype == np.float32
    assert_allclose(found, oracle.cumulants(oracle.pump(), [1, 0], 10, 3), 1e-4, 1e-4)


def test_failures_name_their_cause():
    burst = jc.Model([jc.Jump(0, 0, "1/(t - a)**2 + sin(w*t)**2", 1)], {"a": 1.0, "w": 1.0})
    with pytest.raises(jc.SolveError, match="singular|not finite"):
        jc.solve(burst, 2.0, max_steps=2000)
    with pytest.raises(jc.SolveError, match="limit of 2,000 steps"):
        jc.solve(burst.with_params(a=-1, w=1e4), 2.0, max_steps=2000)
    cyclic = jc.Model(
        [jc.Jump(0, 0, "2 + sin(t) + (t > a)*(t < b)*h", 1)],
        {"T": 6.0, "h": 0, "a": 50, "b": 50.01},
        period="T",
    )
    with pytest.raises(ValueError, match="do not have the period 6"):
        jc.solve(cyclic, 100.0)
    with pytest.raises(ValueError, match="do not have the period"):
        jc.solve(cyclic.with_params(T=2 * np.pi, h=5), 100.0)
    with pytest.raises(ValueError, match="do not have the period"):
        jc.solve(cyclic.with_params(T=2 * np.pi, h=5, a=-1, b=0.01), 100.0)
    split = jc.Model(
        [jc.Jump("a", "b", "k", 1), jc.Jump("a", "c", 1.0), jc.Jump("c", "a", "k")], {"k": 0.0}
    )
    with pytest.raises(ValueError, match="not unique.*'b'.*'c'"):
        jc.solve(split, 1.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ts": [1, -2]}, "negative time -2"),
        ({"ts": [[1.0]]}, "flat array"),
        ({"ts": []}, "empty"),
        ({"ts": np.inf}, "finite"),
        ({"order": 2.5}, "integer"),
        ({"order": 1000}, "0 to 60"),
        ({"counter": "cuont"}, "Did you mean 'count'"),
        ({"rtoll": 1e-3}, "Did you mean 'rtol'"),
        ({"rtol": -1}, "rtol is -1"),
        ({"solver": diffrax.Euler()}, "error estimate"),
        ({"solver": diffrax.KenCarp4()}, "KenCarp4.*single ODETerm"),
        ({"solver": diffrax.Tsit5(), "method": "explicit"}, "Keep one"),
        ({"adjoint": diffrax.RecursiveCheckpointAdjoint(0)}, "checkpoints is 0"),
        ({"method": "exponential"}, "constant between switches"),
        ({"model": jc.Model([jc.Jump(0, 1, 1.0)])}, "Nothing is counted"),
        ({"model": PUMP.replace(period=None, initial="periodic")}, "needs a period"),
        ({"model": jc.Model([jc.Jump(0, [1, 2], 1.0, 1)])}, "not unique"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        jc.solve(**{"model": PUMP, "ts": 1.0} | arguments)


def test_generating_function_at_real_and_complex_fields():
    for lam in (np.array([0.3, 1.0, 2.5]), np.array([-1.0, 1j, 0.5 - 2j])):
        expected = [
            oracle.integrate(
                lambda t, z=z: oracle.tilted(oracle.pump(), 2, np.log(z + 0j), t),
                [1 + 0j, 0],
                0,
                10,
            ).sum()
            for z in lam
        ]
        assert_allclose(jc.generating_function(PUMP, 10.0, lam=lam), expected, 1e-6)


@pytest.mark.slow
def test_nested_derivatives_in_lambda_from_a_stationary_start():
    model = jc.Model(
        [jc.Jump(*jump) for jump in [(0, 1, 1, 0), (1, 0, 1, 0), (1, 0, 1, 1), (0, 1, 1, -1)]]
    )

    def F(lam):
        return jc.generating_function(model, 10.0, lam=lam, method="explicit")

    # The mean is 0, so the second factorial moment is the variance.
    assert_allclose(jax.jit(jax.jacfwd(jax.jacfwd(F)))(1.0), 5.125, 1e-7)


def test_log_generating_function_past_overflow_and_at_lambda_zero():
    level = jc.examples.single_level(1.0, 1.0).replace(initial="empty")
    found = jc.generating_function(level, [3.0, 1e6], lam=[0.0, 4.0], log=True)
    assert_allclose(found[0, 0], np.log(4) - 3, 1e-12)
    assert_allclose(found[1, 1], 1e6 + np.log(0.75), 1e-13)


def test_a_loose_tolerance_is_not_taken_for_rounding():
    """The count runs both ways at the rate 30, but its variance stays that of one occupation."""
    jumps = [jc.Jump(0, 1, "30*(1 + sin(3*t)/2)", 1), jc.Jump(1, 0, "30*(1 - sin(3*t)/2)", -1)]
    found = jc.solve(jc.Model(jumps, initial=0), 5.0, 2, rtol=1e-3)
    p = 0.5 + 15 * (60 * np.sin(15) - 3 * np.cos(15)) / (60**2 + 9)
    np.testing.assert_allclose(found.cumulants[1:], [p, p * (1 - p)], 1e-2)
