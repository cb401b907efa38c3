"""Objects, functions and rate laws mean what they mean in the tools that they come from."""

import re
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from quantum_oracle import HALF_X, LOWER
from scipy import sparse, special

import jcount as jc
from jcount._model.form.features import form
from jcount._model.form.real_parts import in_real_parts

PHOTONS = [jc.Collapse(LOWER, count=1)]
SIX = np.diag(np.arange(6.0))


def qobj(matrix, *dims):
    """Like a dense object of QuTiP, which drops tiny entries when it is converted."""
    tidied = SimpleNamespace(data_as=lambda _: sparse.csr_matrix(matrix * (abs(matrix) > 1e-14)))
    dims = [list(dims or matrix.shape[:1]), list(dims or [2]) if matrix.shape[1] > 1 else [1]]
    return SimpleNamespace(
        type="oper", shape=matrix.shape, dims=dims, data_as=lambda _: matrix, to=lambda _: tidied
    )


class QArray:
    """Like an array of dynamiqs."""

    def __init__(self, array, *dims, vectorized=False):
        self.shape, self.dims, self.vectorized = array.shape, dims, vectorized
        self.to_numpy = lambda: array

    def __iter__(self):
        return map(QArray, self.to_numpy())


def test_tiny_entries_are_kept():
    model = jc.QuantumModel([(qobj(1e-34 * HALF_X), 1e34)], PHOTONS)
    assert model.scheme == jc.QuantumModel([(1e-34 * HALF_X, 1e34)], PHOTONS).scheme


@pytest.mark.parametrize("kind", [qobj, QArray])
def test_tensor_factors_must_be_in_one_order(kind):
    right, swapped = kind(SIX, 3, 2), kind(SIX, 2, 3)
    model = jc.QuantumModel([(right, 1 + 0j)], [SIX, kind(SIX, 6), kind(SIX, 3, 1, 2)])
    for call in (
        lambda: jc.QuantumModel([SIX, right, swapped], [SIX]),
        lambda: jc.QuantumModel(right, [jc.Homodyne(swapped)]),
        lambda: model.replace(jumps=[swapped]),
        lambda: model.replace(initial=kind(np.eye(6)[:, :1], 2, 3)),
        lambda: jc.snapshot(model.replace(initial=0), 1.0, swapped),
    ):
        with pytest.raises(ValueError, match=r"dims \[2, 3\].*\[3, 2\]"):
            call()


def test_a_batch_is_not_summed_and_a_superoperator_is_no_operator():
    batch = QArray(np.stack([HALF_X, 2 * HALF_X]))
    for H, jumps in (batch, PHOTONS), ([(batch, "2")], PHOTONS), (HALF_X, batch):
        with pytest.raises(ValueError, match="batch of shape"):
            jc.QuantumModel(H, jumps)
    one = jc.QuantumModel(QArray(HALF_X[None]), PHOTONS)
    assert one.scheme == jc.QuantumModel(HALF_X, PHOTONS).scheme
    with pytest.raises(ValueError, match="superoperator"):
        jc.QuantumModel(QArray(np.eye(4), vectorized=True), [np.eye(4)])


def coefficient(function):
    model = jc.QuantumModel([[HALF_X, function]], PHOTONS, {"w": 2.0, "A": 3.0})
    return model.scheme.functions[0], model.scope


@pytest.mark.parametrize(
    ("function", "value"),
    [
        (lambda t, w, **args: w * args.get("A", 1.0), 6),
        (lambda t, w=1.0, **args: args["A"] * np.cos(w * t), 3 * np.cos(1)),
        (lambda t, args={"w": 1.0}: args["w"], 2),
        (lambda t, args={"w": 1.0, "B": 5.0}: args["w"] * args["B"], 10),
        (lambda t, phase=None, w=1.0: w * t if phase is None else np.cos(t + phase), 1),
        (lambda t, *, phase=None, w=1.0: w * t, 1),
        (lambda t, unused=None, w=1.0: w * t, 1),
        (lambda t, c=np.arange(3.0): c[2] * t, 1),  # noqa: B008
        (lambda t, w: np.exp(1j * w * t).real, np.cos(1)),
        (lambda t, w: (np.exp(1j * t).conj() * np.exp(1j * w * t)).imag, np.sin(0.5)),
        (lambda t, A: np.interp(t, (0, 1), fp=[0, A]), 1.5),
        (lambda t: np.polyval([2, 1], t), 2),
        (lambda t: np.piecewise(t, [t < 1, t >= 1], [4.0, 5.0]), 4),
        (lambda t: np.multiply.outer(t * np.ones(2), np.ones(2)).sum(), 2),
        (lambda t: special.erf(t), special.erf(0.5)),
    ],
)
def test_coefficients_are_called_as_qutip_calls_them(function, value):
    term, scope = coefficient(function)
    assert term(jnp.asarray(0.5), scope) == pytest.approx(value)


@pytest.mark.parametrize("function", [lambda t, v: np.cos(v * t), lambda t, w, v: w * v])
def test_a_parameter_that_a_coefficient_lacks_is_named(function):
    with pytest.raises(ValueError, match="Unknown parameter 'v'"):
        coefficient(function)


def test_a_mixture_of_numpy_and_jax_is_named():
    with pytest.raises(ValueError, match="mixes NumPy with JAX"):
        coefficient(lambda t: np.cos(t) * jnp.exp(t))


@pytest.mark.parametrize(
    "pulse",
    [
        lambda x: jnp.exp(-(x**2) * (0.5 + 1j)),
        lambda x: jnp.exp(-(x**2) / (2 + 1j) + 3j * x).conj() / jnp.sqrt(2 + 1j),
        lambda x: jnp.exp(-jnp.square(x + 0.1j)),
        lambda x: np.e ** (1j * x - x**2),
        lambda x: jnp.exp(-((x - jnp.arange(2)) ** 2) * jnp.array([1 + 1j, 2])).sum(),
        lambda x: jnp.where(x > -9, jnp.exp((1j - 1) * x**2), 0),
        lambda x: abs((x + 1j) ** -2),
        lambda x: 1 / jnp.cosh((1 + 0.2j) * x),
    ],
)
def test_the_peak_of_a_complex_pulse_is_seen(pulse):
    term, scope = coefficient(lambda t, w: pulse(w * t).real)
    found, t = form([term], scope, float), jnp.asarray(0.3)
    assert found.peaks and not found.opaque
    assert in_real_parts(lambda t: term(t, scope))(t) == pytest.approx(term(t, scope))


def test_a_carrier_has_no_peak_and_an_unknown_operation_stays_opaque():
    for carrier in (lambda t, w: jnp.exp(-1j * w * t).real, lambda t, w: jnp.exp(t * 2j / w).imag):
        term, scope = coefficient(carrier)
        found = form([term], scope, float)
        assert not found.searched and not found.opaque
    term, scope = coefficient(lambda t: jnp.tan(t + 1j).real)
    assert form([term], scope, float).opaque


@pytest.mark.slow
def test_a_chirped_pulse_gives_its_photon():
    def field(chirp):
        return lambda t: np.sqrt(np.pi / 2) * 1e5 * np.exp(-((t - 7.3) ** 2) * (5e9 + chirp))

    H = [(LOWER.T / 2, field(1j)), (LOWER / 2, field(-1j))]
    assert jc.solve(jc.QuantumModel(H, PHOTONS, initial=0), 20.0, 1).mean == pytest.approx(1, 1e-5)


def reactions(equation, rate):
    species, start = {"X": 6, "Y": 6}, {"X": 6, "Y": 2}
    return jc.Model.from_reactions([jc.Reaction(equation, rate)], species, {"c": 0.5}, start)


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("c*ln(1 + X)", "c*log(1 + X)"),
        ("pow(X, 2) + power(X, c)", "X**2 + X**c"),
        ("math.exp(c)*np.minimum(X, np.pi)", "exp(c)*min(X, pi)"),
        ("ceil(X/4) + log2(1 + X)", "floor((X + 3)/4) + log(1 + X)/log(2)"),
        ("piecewise(c, X > 0 && Y > 1, 0)", "c*(X > 0)"),
        ("ifelse(X < 1 || Y < 1, 0, c)", "c*(X > 0)"),
        ("mm(X, 3, c)*mmr(Y, 2, c)", "3*X/(c + X)*2*c/(c + Y)"),
        ("hill(X, 3, 2, c)*hillr(Y, 2, c, 3)", "3*X^c/(X^c + 2^c)*2*c^3/(c^3 + Y^3)"),
    ],
)
def test_rate_laws_of_other_tools(theirs, ours):
    np.testing.assert_allclose(reactions("X ->", theirs).rates(), reactions("X ->", ours).rates())


def test_a_law_cannot_grow_without_limit_as_it_is_written_out():
    with pytest.raises(ValueError, match="past the limit"):
        reactions("X ->", "mm(" * 40 + "X" + ", 1, 1)" * 40)


def test_arrows_of_other_tools():
    for equation in "X --> 0", "X => ", "X ⟶ Ø", "X >> None", "∅ <-- X", "← X":
        assert reactions(equation, "X").scheme == reactions("X ->", "X").scheme
    for arrow in "<-->", "<=>", "⇌", "=", "<- X ->":
        with pytest.raises(ValueError, match="one reaction for each direction"):
            reactions(f"X {arrow} Y", "X")


@pytest.mark.parametrize(
    ("equation", "law"),
    [
        ("2X ->", "c*X*(X - 1)/2"),
        ("X + Y ->", "c*X*Y"),
        ("3X + Y -> Y", "c*X*(X - 1)*(X - 2)/6*Y"),
    ],
)
def test_the_advice_for_a_bare_constant_is_mass_action(equation, law):
    with pytest.raises(ValueError, match=re.escape(repr(law))):
        reactions(equation, "c")
