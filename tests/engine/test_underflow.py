"""Rates too small for a float, against the same equations in mpmath."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jcount as jc
from jcount._model.form.extended import Extended, extended


def dot():
    """A level with two spins and a charging energy, between two leads."""
    reactions = []
    for spin, other, zeeman in ("u", "d", "+ Z"), ("d", "u", "- Z"):
        for width, lead, count in (1, "V/2", 1), (0.3, "(-V/2)", 0):
            x = f"(eps {zeeman} + 40*{other} - {lead})/T"
            reactions += [
                jc.Reaction(f"-> {spin}", f"{width}*(1 - {spin})*fermi({x})", count=count),
                jc.Reaction(f"{spin} ->", f"{width}*{spin}*fermi(-{x})", count=-count),
            ]
    params = {"eps": -20.0, "V": 0.03, "T": 0.02, "Z": 0.01}
    return jc.Model.from_reactions(reactions, {"u": 1, "d": 1}, params)


def exact(eps, V=0.03, T=0.02, Z=0.01):
    """The probability of the spin u, the current and the Fano factor."""
    with mpmath.workdps(2500):
        L = [mpmath.zeros(4) for _ in range(3)]
        for bit, zeeman in (1, Z), (2, -Z):
            for width, lead, count in (1, V / 2, 1), (0.3, -V / 2, 0):
                for empty in 0, 3 - bit:
                    x = (mpmath.mpf(eps) + zeeman + 40 * bool(empty) - lead) / T
                    for i, j, sign in (empty + bit, empty, 1), (empty, empty + bit, -1):
                        rate = width / (1 + mpmath.exp(sign * x))
                        L[0][j, j] -= rate
                        for k in range(3):
                            L[k][i, j] += rate * (sign * count) ** k
        ones = mpmath.ones(1, 4)
        inverse = (L[0] + mpmath.ones(4)) ** -1
        p = inverse * ones.T
        current = (ones * L[1] * p)[0]
        first = inverse * (current * p - L[1] * p)
        noise = (ones * (L[2] * p + 2 * L[1] * first))[0]
        return [float(x) for x in (p[1] + p[3], current, noise / current)]


def ask(model):
    found = jc.long_time(model)
    return jnp.stack([found.probabilities @ model.species["u"], found.current, found.fano])


@pytest.mark.slow
def test_a_cold_dot_across_its_diamond():
    energies = [-70, -40, -25.5, -20, -14.3, -14.2, -14.1, -13, -3, 0, 13.5, 14.2, 25]
    grid = jc.sweep(ask, dot(), {"eps": energies})
    assert grid.ok.all()
    assert_allclose(grid.value, [exact(eps) for eps in energies], 1e-8, 1e-300)
    assert_allclose(ask(dot()), exact(-20), 1e-8)


@pytest.mark.slow
def test_a_cold_start_and_its_derivative():
    def up(Z):
        return jc.snapshot(dot().with_params(Z=Z), 0.0, "u").mean

    slope = (exact(-20, Z=0.01 + 1e-7)[0] - exact(-20, Z=0.01 - 1e-7)[0]) / 2e-7
    assert_allclose(jax.value_and_grad(up)(0.01), [exact(-20)[0], slope], 1e-7)
    assert np.isnan(jax.jit(up)(0.01))
    with pytest.raises(jc.SolveError, match="too small for a float"):
        jc.noise_spectrum(dot(), 1.0)


@pytest.mark.parametrize(
    ("function", "log"),
    [
        (lambda x: 3 * jax.nn.sigmoid(-x), np.log(3) - 2000),
        (lambda x: x / (1 + jnp.exp(x)), np.log(2000) - 2000),
        (lambda x: jnp.where(x > 0, 10**-x, 1) ** 2, -4000 * np.log(10)),
        (lambda x: jax.lax.erfc(x / 50), float(mpmath.log(mpmath.erfc(40)))),
        (lambda x: jnp.exp(-x) - jnp.exp(-x - 1), np.log(1 - np.exp(-1)) - 2000),
    ],
)
def test_a_function_keeps_its_range(function, log):
    found = extended(function, jnp.array(2000.0))
    assert_allclose(np.log(found.mantissa) + found.exponent * np.log(2), log, 1e-12)


def test_extended_arithmetic_agrees_with_floats():
    a, b = np.random.default_rng(0).normal(size=(2, 3, 5)) * 10.0 ** np.arange(-20, 30, 10)
    a[0] = 0
    x, y = Extended.of(a), Extended.of(b)
    assert_allclose(((x * y - x) / y + y).sum(0).value, ((a * b - a) / b + b).sum(0), 1e-13)
