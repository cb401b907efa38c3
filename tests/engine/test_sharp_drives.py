"""What lies between fixed probes: edges, narrow peaks, late changes and bursts."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import i0e, ive

import jcount as jc
from jcount._model.form.intervals import enclose

ROOT = np.sqrt(2 * np.pi)


def light(rate, params=None, count=1, **arguments):
    """Poisson light, whose mean count is the integral of its rate."""
    return jc.Model([jc.Jump(0, 0, rate, count)], params, 0, **arguments)


def each(function, model, **values):
    """`function` at the parameter values side by side, in one compiled program."""
    return jax.jit(jax.vmap(lambda p: function(model.with_params(**p))))(values)


def test_intervals_hold_every_value():
    def formulas(t):
        u = 3 * jnp.sin(2 * t) * t - 1
        return [
            jnp.cos(u) / (0.1 + u**2) - jnp.abs(u) ** 1.5 + jnp.tan(u / 9),
            jnp.where((u > 0) & (t < 1), jnp.sqrt(jnp.abs(u)), jnp.tanh(u)) * jnp.exp(-u),
            (u % 0.7) * jnp.floor(t) + jnp.maximum(u, t) ** 3 + jnp.cosh(u) + 1 / u,
            jnp.log1p(jnp.square(u)) * jax.nn.sigmoid(u) + (u + 9.0) ** -2 + 2.0**u,
        ]

    random = np.random.default_rng(0)
    starts, widths = random.uniform(-2, 2, 400), 10 ** random.uniform(-6, 0.3, 400)
    bounds = jax.jit(jax.vmap(lambda a, b: enclose(formulas, a, b)))(starts, starts + widths)
    values = jax.jit(formulas)(starts + widths * np.linspace(0, 1, 201)[:, None])
    for (low, high), x in zip(bounds, values, strict=True):
        slack = 1e-12 * (1 + abs(x))
        assert (low - slack <= x).all() and (x <= high + slack).all()
        assert np.median((high - low) / np.ptp(x, axis=0)) < 10


# Each has the centre c, the width s and this area.
PEAKS = {
    "exp(-((t - c)/s)**2/2)/s": ROOT,
    "1/cosh((t - c)/s)**2/s": 2,
    "fermi((c - t)/s)*fermi((t - c)/s)/s": 1,
    "(tanh((t - c)/s + 1) - tanh((t - c)/s - 1))/s": 4,
    "1/(1 + ((t - c)/s)**8)/s": np.pi / 4 / np.sin(np.pi / 8),
    "max(0, 1 - ((t - c)/s)**2)/s": 4 / 3,
    "(abs(t - c) < s)/s": 2,
}


def test_narrow_peaks_are_found_in_any_units():
    """Each peak has its own place and width, so finding one does not help with another."""
    random = np.random.default_rng(1)
    unit, values, jumps = 10 ** random.uniform(-12, 12, 32), {}, [jc.Jump(0, 0, "1/T", 1)]
    for i, peak in enumerate(PEAKS):
        values[f"c{i}"] = unit * random.uniform(0.2, 0.8, 32)
        values[f"s{i}"] = unit * 10 ** random.uniform(-7, -2.5, 32)
        jumps.append(jc.Jump(0, 0, re.sub(r"\b[cs]\b", rf"\g<0>{i}", peak), 1))
    model = jc.Model(jumps, dict.fromkeys(["T", *values], 1.0), 0)
    found = each(lambda m: jc.solve(m, m.params["T"]).cumulants, model, T=unit, **values)
    assert_allclose(found[:, 1:], 1 + sum(PEAKS.values()), rtol=0, atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "diffrax"])
def test_peaks_and_edges_of_a_python_function(method):
    def rate(t, p):
        return (
            1 + 1e5 * jnp.exp(-(((t - 3.3) * 1e5) ** 2) / 2) + jnp.where(abs(t - 7) < 1e-5, 1e5, 0)
        )

    value, slope = jax.value_and_grad(lambda t: jc.solve(light(rate), t, method=method).mean)(10.0)
    assert_allclose([value, slope], [12 + ROOT, 1], rtol=1e-7)


def test_a_spike_in_the_table_of_a_python_function():
    times, values = jnp.array([0, 3, 3 + 1e-5, 3 + 2e-5, 9]), jnp.array([1, 1, 1 + 1e5, 1, 1])
    assert_allclose(jc.solve(light(lambda t, p: jnp.interp(t, times, values)), 10.0).mean, 11, 1e-8)


@pytest.mark.slow
def test_derivatives_in_an_edge_that_has_no_closed_form():
    model = light("2*(t*t + sin(t) < a)", {"a": 1.0})
    root = 1.2
    a, speed, bend = root**2 + np.sin(root), 2 * root + np.cos(root), 2 - np.sin(root)
    slope = jax.value_and_grad(lambda a: jc.solve(model.with_params(a=a), 5.0, 1).mean)
    (value, first), (_, second) = jax.jvp(slope, (jnp.asarray(a),), (jnp.ones(()),))
    assert_allclose([value, first, second], [2 * root, 2 / speed, -2 * bend / speed**3], rtol=1e-8)


@pytest.mark.slow
def test_a_gap_that_touches_zero_or_stays_there():
    model = light("max(0, sin(t) + cos(t) + c) + max(t*t, t**2)*0", {"c": 0.0})
    c = np.sqrt(2) * np.array([1, 1 - 1e-9, 1 + 1e-9, 0, -1])
    found = each(lambda m: jc.solve(m, 2 * np.pi).mean, model, c=c)
    assert_allclose(found, [*(2 * np.pi * c[:3]), 2 * np.sqrt(2), 0], rtol=1e-8, atol=1e-15)


def test_a_gated_counter_on_periodic_rates():
    model = light("1 + 0.5*cos(2*pi*t)", {"a": 0.0, "b": 0.0}, "(t > a)*(t < b)", period=1)
    for a, b, end in [(40, 60, 100), (80, 100, 100), (40, 41, 100), (-2, -1, 1e9)]:
        assert_allclose(
            jc.solve(model.with_params(a=a, b=b), end).mean, max(b, 0) - max(a, 0), rtol=1e-7
        )
    with pytest.raises(ValueError, match="period"):
        jc.long_time(model.with_params(a=40, b=60))


@pytest.mark.parametrize(
    ("rate", "periodic"),
    [
        ("exp(-(sin(pi*t)/0.01)**2)", True),
        ("1/cosh(100*sin(pi*t))*abs(cos(pi*t))", True),
        ("exp(t - floor(t)) + zero*cos(t) + (t > 0)", True),
        ("max(cos(2*pi*t/3), cos(2*pi*(t + 1)/3), cos(2*pi*(t + 2)/3))", True),
        (lambda t, p: 2 + jnp.exp(2j * np.pi * t).real + (2 * t // 1) % 2, True),
        (lambda t, p: jax.lax.cond(t % 1 < 0.5, jnp.cos, jnp.sin, 2 * np.pi * t), True),
        (jc.Sampled([0.0, 0.3], [1.0, 2.0], period=0.5), True),
        ("exp(-((t%2 - 1.3)/1e-4)**2)", False),
        ("1 + exp(-(t - 50)**2)", False),
        ("2 + cos(1e-9*t)", False),
        ("1 + 1e-12*t", False),
        (lambda t, p: jnp.interp(t, jnp.array([40.0, 41]), jnp.array([1.0, 2])), False),
        (jc.Piecewise([40.0], [1.0, 2.0]), False),
    ],
)
def test_a_period_is_proved_from_the_formula(rate, periodic):
    from jcount._model.form.periods import repeats

    model = light(rate, {"zero": 0.0})
    proof = jax.jit(lambda t, T: repeats([model.scheme.network.rates], t, T, model.scope))
    assert proof(1e-200, 1.0) == periodic


@pytest.mark.parametrize(
    "drive", ["1", pytest.param("(1 + 1e-12*cos(2*pi*t/5))", marks=pytest.mark.slow)]
)
def test_a_train_of_pulses_begins_at_its_start(drive):
    jump = jc.Jump(0, 0, jc.Pulse("start", 2.0, 3.0, period=5), 1, factor=drive)
    model, ts = jc.Model([jump], {"start": 12.0}, period=5), np.array([0.5, 11, 13, 23.5, 5e9 + 2])
    for start in [12.0, 4.0, 1.0, 100.0, -0.5]:
        turns, phase = np.divmod(np.maximum(ts - start, 0), 5)
        exact = 3 * (2 * turns + np.minimum(phase, 2) + min(start, 0))
        assert_allclose(jc.solve(model.with_params(start=start), ts).mean, exact, 1e-9, 1e-12)
        assert_allclose(jc.long_time(model.with_params(start=start)).current, 1.2, 1e-9)


def test_a_pulse_that_its_time_cannot_resolve_is_refused():
    flash = light(jc.Pulse("start", 1e-9, 1e9), {"start": 1.0})
    assert_allclose(jc.solve(flash, 2e5).mean, 1, rtol=1e-6)
    with pytest.raises(jc.SolveError, match="rounding of that time"):
        jc.solve(flash.with_params(start=1e5), 2e5)


@pytest.mark.parametrize(
    "gate", ["({} > 0)*(1 + 0.1*cos(t))", pytest.param("max(0, {})**3", marks=pytest.mark.slow)]
)
def test_a_fast_turnstile_has_no_noise(gate):
    fill, empty = (f"G*{gate.format(x)}" for x in ("sin(t)", "-sin(t)"))
    model = jc.Model([jc.Jump(0, 1, fill), jc.Jump(1, 0, empty, 1)], {"G": 1.0}, period="2*pi")
    rates = each(lambda m: jc.long_time(m, 3).cumulant_rates, model, G=10.0 ** np.arange(2, 18))
    assert_allclose(2 * np.pi * rates, np.tile([0, 1, 0, 0], (16, 1)), atol=1e-8)


@pytest.mark.slow
def test_a_barrier_that_spans_thirty_decades():
    jumps = [
        jc.Jump(0, 1, "exp(A*cos(t))*fermi(-A*cos(t))"),
        jc.Jump(1, 0, "exp(A*cos(t))*(1 - fermi(-A*cos(t)))"),
        jc.Jump(1, 0, "exp(-A*cos(t) - A/2)", count=1),
    ]
    # The occupation obeys a scalar equation, which exact exponentials on a fine grid solve.
    h, p, charge = 2 * np.pi / 200_000, 1.0, 0.0
    x = 35 * np.cos((np.arange(200_000) + 0.5) * h)
    left, right = np.exp(x), np.exp(-x - 17.5)
    total = left + right
    for aim, rate, out in zip(
        left / (1 + np.exp(-x)) / total, total * h, right / total, strict=True
    ):
        gone = (aim - p) * np.expm1(-rate)
        p, charge = p - gone, charge + out * (aim * rate + gone)
    found = jc.long_time(jc.Model(jumps, {"A": 35.0}, period="2*pi"))
    assert_allclose(2 * np.pi * found.cumulant_rates[1:], [charge, charge * (1 - charge)], 1e-6)


@pytest.mark.slow
def test_the_tail_of_a_first_passage():
    walk, ts = jc.Model([jc.Jump(0, 0, 2.1, 1), jc.Jump(0, 0, 1.0, -1)]), np.array([10, 150, 600.0])

    def density(t):
        return np.sqrt(2.1) / t * ive(1, 2 * np.sqrt(2.1) * t) * np.exp(-((2.1**0.5 - 1) ** 2) * t)

    found = jc.first_passage(walk, ts, depth=512)
    assert_allclose(found.density, density(ts), rtol=1e-5)
    assert_allclose(found.survival, [quad(density, t, t + 400, epsabs=0)[0] for t in ts], 1e-5)
    assert not jax.jit(lambda ts: jc.first_passage(walk, ts).ok)(ts)


@pytest.mark.slow
def test_waits_of_a_pulsed_source_with_a_long_period():
    # The photon comes from the end of a cascade, so its rate is nearly 0 where the pulse ends.
    source = [jc.Jump(0, 1, jc.Pulse(0.0, 1e-3, 5e3, period="T"))]
    source += [jc.Jump(1, 2, 1.0), jc.Jump(2, 3, 1.0), jc.Jump(3, 0, 1.0, 1)]
    dark = jc.Jump(np.arange(4), np.arange(4), "0.1/T", 1)
    model, q = jc.Model([*source, dark], {"T": 1e3}, period="T"), -np.expm1(-5)
    for period in [1e5, 1e7]:
        found = jc.waiting_times(model.with_params(T=period), period / 2)
        exact = np.exp(-0.05) * (q + 0.1 * (1 - q / 2)) / (q + 0.1)
        assert_allclose(found.survival, exact, rtol=1e-6)


@pytest.mark.slow
def test_the_adiabatic_mean_sees_a_narrow_peak():
    model = light("1 + exp(A*(cos(t - 1) - 1))", {"A": 1e7}, period="2*pi")
    assert_allclose(jc.adiabatic(model, 1).dynamic[1] / (2 * np.pi) - 1, i0e(1e7), rtol=1e-6)


def test_sampling_sees_a_narrow_peak_and_a_quick_weight():
    peak = jc.Jump(0, 0, "exp(-((t - 4e3)/1e-3)**2/2)*1e3", {"n": 1})
    model = jc.Model([peak, jc.Dwell(0, {"work": "2*pi*cos(2*pi*t)"})])
    found = jc.simulate(model, 1e4 + 0.25, 2000)
    assert abs(found["n"].mean() - ROOT) < 4 * np.sqrt(ROOT / 2000)
    assert_allclose(found["work"], 1, rtol=1e-7)


@pytest.mark.slow
def test_plain_derivatives_in_what_does_not_show_in_the_values():
    jumps = [jc.Jump(0, 0, "1 + a*cos(50*t)", 1), jc.Jump(0, 1, "k"), jc.Jump(1, 0, 80.0, 1)]
    model = jc.Model(jumps, {"a": 0.0, "k": 0.0}, initial=0)
    slopes = jax.jacfwd(lambda m: jc.solve(m, 3.0, method="diffrax").mean)(model).params
    assert_allclose(
        [slopes["a"], slopes["k"]], [np.sin(150) / 50, 3 - (3 - 1 / 80) / 80 - 1 / 80], 1e-6
    )


@pytest.mark.slow
def test_a_pulse_that_only_moves_the_count_back_and_forth():
    # Conservation gives the same long-time statistics at the slow jump, where nothing cancels.
    pulse = "exp(-((t%1 - 0.3)/1e-3)**2)*1e3"
    jumps = [jc.Jump(0, 1, pulse, {"a": 1}), jc.Jump(1, 0, 200.0, {"a": -1})]
    model = jc.Model([*jumps, jc.Jump(1, 0, 1e-9, {"b": 1})], period=1)
    exact = jc.long_time(model, counter="b").cumulant_rates
    assert_allclose(jc.long_time(model, counter="a").cumulant_rates, exact, rtol=1e-6)
    assert not jax.jit(lambda: jc.long_time(model, counter="a").ok)()


@pytest.mark.slow
def test_the_adiabatic_limit_of_fast_jumps_that_cancel():
    jumps = [jc.Jump(0, 1, "1e9*(2 + cos(t))", {"a": 1}), jc.Jump(1, 0, 1e9, {"a": -1})]
    model = jc.Model([*jumps, jc.Jump(1, 0, 1e-6, {"b": 1})], period="2*pi")
    charge = 2e-6 * np.pi * (1 - 8**-0.5)
    assert_allclose(jc.adiabatic(model, counter="a").dynamic[1:], charge, rtol=1e-6)


@pytest.mark.slow
def test_a_derivative_in_time_across_an_opaque_jump_is_refused():
    model = light(lambda t, p: jnp.array([3.0, 1.0, 2.0])[(t / 2).astype(int)])
    with pytest.raises(ValueError, match="cannot be found"):
        jax.grad(lambda t: jc.solve(model, t).mean)(5.0)
    declared = model.replace(breakpoints=[2.0, 4.0])
    assert_allclose(jax.grad(lambda t: jc.solve(declared, t).mean)(5.0), 2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "diffrax"])
def test_a_count_that_becomes_almost_certain(method):
    decay = jc.Model([jc.Jump(0, 1, "2*t", 1)], initial=0)
    if method == "auto":
        assert_allclose(jc.solve(decay, 4.0).variance, np.exp(-16) - np.exp(-32), rtol=1e-6)
    with pytest.warns(UserWarning, match="almost certain"):
        assert abs(jc.solve(decay, 6.0, method=method).variance) < 1e-10


@pytest.mark.slow
def test_the_tails_of_a_count_that_is_nearly_always_zero():
    # Only the first jump is slow, so each count further is rarer by its chance.
    ring = [jc.Jump(0, 1, 1e-20, 1), jc.Jump(1, 0, 1e12)]
    found = jc.distribution(jc.Model(ring, initial=0), 1.0, n=range(-1, 4))
    assert_allclose(found.p, [0, 1, 1e-20, 1e-40 / 2, 1e-60 / 6], rtol=1e-6)


@pytest.mark.parametrize("end", [70, 71], ids=["normalised", "linear"])
def test_a_long_step_from_a_quiet_time_that_blows_up_is_rejected(end):
    n = np.arange(70)
    jumps = [jc.Jump(n, n + 1, jc.Pulse(1.0, 10.0, "k"), 1), jc.Jump(n + 1, n, 1e-30)]
    # The jumps from state 70 on keep the count from becoming certain, which rounding would spoil.
    jumps += [jc.Jump(70, end, 0.01, 1), jc.Jump(71, 70, 0.01, 1)]
    model = jc.Model(jumps, {"k": 1.0}, 0)
    # A direct call would hide an accepted step by solving again. No time may be asked for just
    # after the edge, since that would cut the step short.
    mean = jax.jit(lambda k: jc.solve(model.with_params(k=k), 30.0, 1).mean)
    # At 1e16, the rounding of a step's traffic excuses any error, even for probabilities below 1.
    for k in (200.0, 1e4, 1e16):
        assert_allclose(mean(k), 70 + 0.01 * (29 - 70 / k), rtol=1e-7, err_msg=f"k = {k}")


@pytest.mark.slow
def test_derivatives_in_a_flat_edge_and_in_two_edges_at_one_time():
    def mean(rate, params, **options):
        return jc.solve(jc.Model([jc.Jump(0, 0, rate, 1)], params), 5.0, 1, **options).mean

    slopes = jax.vmap(jax.grad(lambda a: mean("1 + ((a - t)**3 > 0)", {"a": a})))
    np.testing.assert_allclose(slopes(np.linspace(0.5, 4.5, 200)), 1, 1e-6)
    both = jax.grad(lambda p: mean("(t < a) + 10*(t < b)", p, dtype="float32"))(
        {"a": 2.0, "b": 2.0}
    )
    np.testing.assert_allclose([both["a"], both["b"]], [1, 10], 1e-4)
