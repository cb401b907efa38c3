"""Taylor steps: their series, the times read from it, and the solver for diffrax."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy.special import gammainc

import jcount as jc

TIMES = np.hstack([0, 1e-9, 1e-4, np.linspace(0.01, 3, 30), 3, 3])
# One program serves a ramp t⁶, a wave, and a rate that is switched on.
DRIVEN = jc.Model(
    [
        jc.Jump(0, 1, "a*t**3*t**3 + b*(1 + cos(w*t))", 1),
        jc.Jump(1, 0, "back + fast*(t > 1)", 0),
        jc.Jump(1, 0, "out", -1),
    ],
    {"a": 0.0, "b": 1.0, "w": 3.0, "back": 0.7, "fast": 0.0, "out": 0.4},
    0,
)


def jumps(b=1.0, w=3.0):
    return [(0, 1, lambda t: b * (1 + np.cos(w * t)), 1), (1, 0, 0.7, 0), (1, 0, 0.4, -1)]


def exact(jumps, ts, breaks=()):
    matrix, y, found = oracle.hierarchy(jumps, 2, 3), np.eye(8)[0], []
    for start, stop in zip([0, *ts], ts, strict=False):
        y = oracle.integrate(matrix, y, start, stop, breaks) if stop > start else y
        found.append(oracle.from_moments(y.reshape(4, 2).sum(1)))
    return np.array(found)


def test_times_are_read_from_the_series():
    for ts in TIMES, np.linspace(0, 2, len(TIMES)):
        found = jc.solve(DRIVEN, ts, 3)
        oracle.assert_cumulants(found.cumulants, exact(jumps(), ts))
    assert found.steps < len(ts) / 2


@pytest.mark.parametrize("a", [1e-4, 0.01])
def test_a_rate_that_begins_as_a_high_power_keeps_its_digits_at_every_time(a):
    """The series has only every seventh term, and early counts are far below the later ones."""
    model = DRIVEN.with_params(a=a, b=0.0, back=0.0, out=0.0)
    found = jc.solve(model, TIMES, 3, atol=1e-290)
    assert_allclose(found.cumulants[:, 1], gammainc(1, a * TIMES**7 / 7), rtol=1e-7)


def test_a_solve_that_turns_stiff_between_two_times_goes_on_by_implicit_steps():
    found = jc.solve(DRIVEN.with_params(fast=2e4), TIMES, 3)
    stiff = [*jumps(), (1, 0, lambda t: 2e4 * (t > 1), 0)]
    some = TIMES < 1.35
    oracle.assert_cumulants(found.cumulants[some], exact(stiff, TIMES[some], [1]))
    assert "implicit" in found.method and found.steps < 1000


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [diffrax.ForwardMode(), diffrax.RecursiveCheckpointAdjoint()])
def test_derivatives_at_times_within_steps(adjoint):
    """At an amplitude of 0 the values are constant, and only the derivative limits the steps."""
    ts, shares = np.linspace(0, 4, 6), np.arange(1.0, 7)

    @jax.grad
    def slopes(x):
        model = DRIVEN.with_params(b=x[0], w=9.0)
        return jc.solve(model, x[1] * ts, 2, adjoint=adjoint).variance @ shares

    def variances(b, scale):
        return exact(jumps(b, 9.0), scale * ts)[:, 2] @ shares

    for b, scale in (0.0, 1.0), (1.0, 1.0), (1.0, 1e-7):
        by_b = oracle.slope(lambda x, s=scale: variances(x, s), b)
        by_scale = oracle.slope(lambda x, b=b: variances(b, x), scale, 1e-4 * scale)
        assert_allclose(slopes(jnp.array([b, scale])), [by_b, by_scale], rtol=1e-6, atol=1e-90)


def test_the_solver_in_the_plain_route():
    rate = "2/(1 + exp(3*sin(t)))"
    model = jc.Model([jc.Jump(0, 1, rate, 1), jc.Jump(1, 0, jc.Piecewise([1.0], [1, 3]))], {}, 0)
    known = [
        (0, 1, lambda t: 2 / (1 + np.exp(3 * np.sin(t))), 1),
        (1, 0, lambda t: 1 + 2 * (t > 1), 0),
    ]
    found = jc.solve(model, [0.3, 2.0], 2, method="diffrax", solver=jc.Taylor(degree=7))
    oracle.assert_cumulants(found.cumulants, exact(known, [0.3, 2.0], [1])[:, :3])


def solved(field, y0, ts, degree=8, args=None):
    return diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        jc.Taylor(degree),
        ts[0],
        ts[-1],
        None,
        y0,
        args,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(rtol=1e-11, atol=1e-13),
    ).ys


def test_the_solver_on_a_nonlinear_equation_backwards_in_time():
    def field(t, y, k):
        return {
            "logistic": k * y["logistic"] * (1 - y["logistic"]),
            "area": jnp.tan(t / 2) + (t < -1),
        }

    ts = np.linspace(0, -2, 9)
    ys = solved(field, {"logistic": jnp.array([0.5, 0.1]), "area": 0.0}, ts, args=3.0)
    assert_allclose(ys["logistic"], 1 / (1 + np.exp(-3 * ts[:, None]) * [1, 9]), rtol=1e-9)
    assert_allclose(ys["area"], -2 * np.log(np.cos(ts / 2)) + np.minimum(ts + 1, 0), atol=1e-9)


def test_the_solver_has_derivatives():
    slope = jax.grad(
        lambda k: solved(lambda t, y, k: -k * y / (1 + t), 1.0, np.arange(3.0), 6, k)[-1]
    )
    assert_allclose(slope(0.5), -np.log(3) / 3**0.5, rtol=1e-8)


def test_the_solver_says_what_it_cannot_do():
    with pytest.raises(ValueError, match="degree is 1.5"):
        jc.Taylor(1.5)
    with pytest.raises(ValueError, match="cannot expand the operation 'igamma'"):
        solved(lambda t, y, _: jax.scipy.special.gammainc(2.0, t), 0.0, np.arange(2.0))
