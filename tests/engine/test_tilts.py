"""Strong tilts, slow modes, and counts that cancel."""

import diffrax
import jax
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigh_tridiagonal

import jcount as jc

BACKWARD = diffrax.RecursiveCheckpointAdjoint()
SOURCE, TARGET = np.indices((4, 4)).reshape(2, -1)
NETWORK = jc.Model(
    [jc.Jump(SOURCE, TARGET, "k", "w"), jc.Dwell(np.arange(4), "d")],
    {"k": np.ones(16), "w": np.ones(16), "d": np.zeros(4)},
    initial=0,
)


def network(*jumps, d=(0, 0, 0, 0)):
    """`NETWORK` with only these (source, target, rate, weight), so that one program serves all."""
    k, w = np.zeros((2, 4, 4))
    for source, target, *values in jumps:
        k[source, target], w[source, target] = values
    return NETWORK.with_params(k=k.ravel(), w=w.ravel(), d=np.array(d, float))


def draw(seed):
    """Rates over up to 30 decades, some of them zero, and a field."""
    random = np.random.default_rng(seed)
    half = random.choice([1, 6, 15])
    k = 10 ** random.uniform(-half, half, 16) * (random.random(16) < random.choice([0.4, 0.7, 1]))
    w = random.choice([-1.0, 0, 0, 1, 2], 16) * (random.random(16) < random.choice([0.3, 1]))
    d = random.normal(size=4) * (seed % 4 == 0) * 10 ** random.uniform(-half, half)
    s = random.choice([1e-9, 0.1, 1, 5, 40, 200]) * random.choice([-1.0, 1])
    return NETWORK.with_params(k=k, w=w, d=d), s


def exact_matrix(model, s):
    k, w, d = (np.asarray(model.params[name]).tolist() for name in "kwd")
    matrix = mp.diag([mp.mpf(s) * x for x in d])
    for i, j, rate, weight in zip(SOURCE.tolist(), TARGET.tolist(), k, w, strict=True):
        matrix[j, i] += rate * mp.exp(mp.mpf(s) * weight)
        matrix[i, i] -= rate
    return matrix


def lies_above(x, model, s):
    """x exceeds θ if x − L has only positive pivots, among the states that are reached."""
    joined = np.eye(4) + (np.reshape(model.params["k"], (4, 4)) > 0)
    reached = np.flatnonzero(np.linalg.matrix_power(joined, 3)[0]).tolist()
    with mp.workdps(250):
        matrix = x * mp.eye(4) - exact_matrix(model, s)
        for place, pivot in enumerate(reached):
            if matrix[pivot, pivot] <= 0:
                return False
            for row in reached[place + 1 :]:
                matrix[row, :] -= matrix[row, pivot] / matrix[pivot, pivot] * matrix[pivot, :]
    return True


def test_scgf_of_random_networks():
    for seed in range(100):
        model, s = draw(seed)
        theta = float(jc.scgf(model, s))
        slack = 1e-9 * abs(theta) + 1e-40
        assert lies_above(theta + slack, model, s) and not lies_above(theta - slack, model, s), seed


def level(V, e, s):
    """θ of a level between two leads, at the bias V and the energy e in kT."""
    a, b, c, d = 1 / (1 + np.exp([e - V / 2, e + V / 2, V / 2 - e, -e - V / 2]))
    return -1 + np.sqrt((a + b - 1) ** 2 + (a + b * np.exp(-s)) * (c + d * np.exp(s)))


LEVEL = jc.Model(
    [
        jc.Jump(0, 1, "1/(1 + exp(e - V/2))"),
        jc.Jump(1, 0, "1/(1 + exp(V/2 - e))"),
        jc.Jump(0, 1, "1/(1 + exp(e + V/2))", count=-1),
        jc.Jump(1, 0, "1/(1 + exp(-e - V/2))", count=1),
    ],
    {"V": 80.0, "e": -40.0},
)


@pytest.mark.slow
def test_fluctuation_symmetry_in_a_sweep_and_in_derivatives():
    def theta(x):
        return jc.scgf(LEVEL.with_params(e=x[0]), x[1])

    V = np.array([10.0, 40.0, 80.0, 200.0])
    grid = jc.sweep(lambda m: jc.scgf(m, -m.params["V"] - 1), LEVEL, {"V": V}, progress=False)
    assert_allclose(grid.value, [level(x, -40.0, 1.0) for x in V], 1e-9, 1e-15)
    x, steps = np.array([-40.0, -81.0]), 1e-3 * np.eye(2)

    def slope(x):
        return np.array([level(80, *(x + h)) - level(80, *(x - h)) for h in steps]) / 2e-3

    bend = [(slope(x + h) - slope(x - h)) / 2e-3 for h in steps]
    assert_allclose(jax.hessian(theta)(x), bend, 1e-5)
    backward = jax.grad(lambda e: jc.scgf(LEVEL.with_params(e=e), -81.0, adjoint=BACKWARD))
    assert_allclose(backward(-40.0), slope(x)[0], 1e-6)


def test_scgf_of_a_long_bistable_chain():
    n, V, s = np.arange(400), 20, np.array([-40, -1, -0.01, 0.01, 1, 40])
    up, down = 1.8 * V + 5.8 * n * (n - 1) / V, 7.65 * (n + 1) + (n + 1) * n * (n - 1) / V**2
    model = jc.Model([jc.Jump(n, n + 1, 1.0, factor=up), jc.Jump(n + 1, n, 1.0, 1, factor=down)])
    diagonal = -np.append(up, 0) - np.append(0, down)
    expected = [eigh_tridiagonal(diagonal, np.sqrt(up * down * np.exp(x)))[0][-1] for x in s]
    assert_allclose(jc.scgf(model, s), expected, 1e-9)


@pytest.mark.slow
def test_a_state_that_is_never_visited_does_not_set_the_growth():
    jumps = [jc.Jump(0, 0, 50.0, 1), jc.Jump(0, 1, 1.0), jc.Jump(1, 1, 2.0, 1)]
    assert_allclose(jc.scgf(jc.Model(jumps, initial="stationary"), np.log(2)), 2, 1e-12)
    assert_allclose(jc.scgf(jc.Model(jumps, initial=0), np.log(2)), 49, 1e-12)


@pytest.mark.slow
def test_a_ring_whose_tilt_is_past_the_range_of_floats():
    i = np.arange(200)
    ring = jc.Model([jc.Jump(i, (i + 1) % 200, 1.0, (i == 0) * 1.0)])
    s = np.array([-3000.0, 40, 3000])
    assert_allclose(jc.scgf(ring, s), np.expm1(s / 200), 1e-9)


@pytest.mark.slow
def test_scgf_by_krylov_iteration():
    model, s = jc.examples.exclusion_process(7), [-8.0, -1e-6, 0.0, 0.5, 40.0]
    found, expected = jc.scgf(model, s, method="krylov"), []
    for x in s:
        expected.append(np.linalg.eigvals(jc.tilted_generator(model, s=x)).real.max())
    assert_allclose(found, expected, 1e-7, 1e-13)


def poisson(j, rate):
    return j * np.log(j / rate) - j + rate


def test_a_rate_function_is_infinite_only_where_it_must_be():
    def ask(model, *currents):
        return jc.rate_function(model, np.array(currents))

    for unit in (1.0, 1e-12, 1e12):
        k = 1e-15 * unit
        blinking = network((0, 0, 5 * unit, 1), (1, 1, unit, 1), (0, 1, k, 0), (1, 0, k, 0))
        found = ask(blinking, *(unit * np.array([-1e-9, 0.2, 12]))) / unit
        assert_allclose(found, [np.inf, poisson(0.2, 1), poisson(12, 5)], 1e-9)
    # An emitter that bleaches can shine for a part of the time, up to the kink at 2(eˢ − 1) = 1.
    bleaching = network((0, 0, 2.0, 1), (0, 1, 1.0, 0), (2, 2, 1.0, -1))
    assert_allclose(ask(bleaching, -1, 1, 7), [np.inf, np.log(1.5), poisson(7, 2) + 1], 1e-9)
    rare = network((0, 1, 1.0, 1), (1, 0, 1.0, 0), (1, 1, 1e-30, -1))
    assert_allclose(ask(rare, -1, -2, -3), poisson(np.arange(1, 4), 1e-30) + 1, 1e-9)
    conserved = network((0, 1, 1.0, 0.3), (1, 2, 2.0, -0.1), (2, 0, 3.0, -0.2))
    assert_allclose(ask(conserved, -1e-3, 0, 1e-3), [np.inf, 0, np.inf], atol=1e-12)
    # The state that adds most is all but never entered.
    dwell = network(
        (0, 1, 2.0, 0), (1, 0, 1.0, 0), (1, 2, 1e-20, 0), (2, 0, 3.0, 0), d=(0, 1, 2, 9)
    )
    found = ask(dwell, 0.5, 2.0, 2.5)
    assert_allclose(found, [(0.5**0.5 - 1) ** 2, 3, np.inf], 1e-6)


def test_rate_function_of_a_bounded_dwell():
    model, x = network((0, 1, 2.0, 0), (1, 0, 1.0, 0), d=(0, 1, 0, 0)), np.array([0.01, 0.5, 0.95])
    assert_allclose(jc.rate_function(model, x), (np.sqrt(x) - np.sqrt(2 * (1 - x))) ** 2, 1e-8)
    assert np.isposinf(jc.rate_function(model, np.array([1.2, -0.1]))).all()


@pytest.mark.slow
def test_the_rate_function_of_a_driven_emitter_that_blinks_slowly():
    light = "(1 + 0.5*sin(t))"
    jumps = [jc.Jump([0, 1], [0, 1], light, 1, factor=[5, 1]), jc.Jump([0, 1], [1, 0], 1e-12)]
    found = jc.rate_function(jc.Model(jumps, period=2 * np.pi), [-1, 0.2, 12])
    assert_allclose(found, [np.inf, poisson(0.2, 1), poisson(12, 5)], 1e-6)


def blinking_exclusion(L):
    """Its entry rate is 1 for three quarters of the time, and else 0.1."""
    size, states = 2**L, np.arange(2 * 2**L)
    empty, ready = states[states & 1 == 0], states[states & size // 2 != 0]
    jumps = [
        jc.Jump(empty, empty | 1, 1.0, factor=np.where(empty < size, 1.0, 0.1)),
        jc.Jump(ready, ready ^ size // 2, 1.0, count=1),
        jc.Jump(states, states ^ size, "k", factor=np.where(states < size, 1, 3)),
    ]
    for i in range(L - 1):
        left = states[(states >> i) & 3 == 1]
        jumps += [jc.Jump(left, left ^ (3 << i), 1.0), jc.Jump(left ^ (3 << i), left, 1.0)]
    return jc.Model(jumps, {"k": 1.0})


def test_a_slow_mode_is_resolved_by_krylov_iteration_or_refused():
    model, currents = blinking_exclusion(7), np.array([1 / 8, 1 / 17])
    for k in (1e-7, 1e-8):
        found = jc.long_time(model.with_params(k=k), method="krylov")
        assert_allclose(found.current, currents @ [0.75, 0.25], 1e-6)
        assert_allclose(found.noise, 3 / 32 / k * np.diff(currents) ** 2, 1e-4)
    for k in (1e-12, 1e-16, 1e-30):
        with pytest.raises(jc.SolveError, match="more slowly"):
            jc.long_time(model.with_params(k=k), method="krylov")


@pytest.mark.slow
def test_a_slow_mode_of_a_large_periodic_model_is_refused():
    i = np.arange(80)
    jumps = [
        jc.Jump(i, (i + 1) % 40 + i // 40 * 40, "1 + 0.5*sin(t)"),
        jc.Jump(i, i // 40 * 40, jc.Pulse(1.0, 0.1, 20.0, period=2 * np.pi)),
        jc.Jump(i, (i + 40) % 80, "k", factor=1 + 2 * (i // 40)),
        jc.Jump(i, i, 1.0, 1),
    ]
    model = jc.Model(jumps, {"k": 1.0}, period=2 * np.pi, initial=[1 / 80] * 80)
    for ask in (jc.long_time, lambda m: jc.solve(m, 1e15)):
        assert_allclose(ask(model).probabilities[:40].sum(), 0.75, 1e-7)
        with pytest.raises(jc.SolveError, match="more slowly"):
            ask(model.with_params(k=1e-14))


LEADS = jc.Model(
    [
        jc.Jump([0, 1], [1, 0], "u", {"L": [1, -1]}, factor="a"),
        jc.Jump([0, 1], [1, 0], "u", {"R": [1, -1]}, factor="b"),
    ],
    {"u": 1.0, "a": np.array([0.08, 0.02]), "b": np.array([0.03, 0.17])},
)


def test_a_conserved_sum_of_counters_has_no_noise():
    for u in (1e-12, 0.37, 1e13):
        found = jc.long_time(LEADS.with_params(u=u), 3, counter={"L": 1, "R": 1})
        assert_allclose(found.cumulant_rates / u, 0, atol=1e-16)
    closed = LEADS.with_params(b=np.zeros(2))
    assert_allclose(jc.long_time(closed, 3, counter={"L": 1}).cumulant_rates, 0, atol=1e-16)


@pytest.mark.slow
def test_joint_cumulants_of_currents_whose_sum_is_conserved():
    def both(model):
        counters = ["L", "R", {"L": 1, "R": 1}]
        return jc.long_time(model, 4, counters=counters).cumulants / model.params["u"]

    grid = jc.sweep(both, LEADS, {"u": np.geomspace(1e-12, 1e12, 9)}, progress=False)
    alone = jc.long_time(LEADS, 4, counter="L").cumulant_rates
    assert grid.ok.all()
    for i, j, k in np.ndindex(5, 5, 5):
        expected = (-1) ** j * alone[i + j] if i + j <= 4 and not k else 0
        assert_allclose(grid.value[:, i, j, k], expected, 1e-9, 1e-14)


@pytest.mark.slow
def test_a_burst_that_cancels_is_seen_between_the_times_asked_for():
    burst = jc.Pulse(2.0, 0.02, "k")
    jumps = [jc.Jump([0, 1], [1, 0], burst, [1, -1]), jc.Jump(1, 2, 2.0), jc.Jump(2, 0, 1.5)]
    model = jc.Model(jumps, {"k": 1e17}, initial=0)
    grid = jc.sweep(lambda m: jc.solve(m, 5.0), model, {"k": [1e9, 1e17]}, progress=False)
    assert_allclose(grid.cumulants[1], grid.cumulants[0], 1e-6)
    assert_allclose(jc.solve(model, 5.0).cumulants, grid.cumulants[0], 1e-6)


def exact_logarithm(model, s, t):
    """ln F, by scaling and squaring with digits to spare."""
    with mp.workdps(250):
        matrix = exact_matrix(model, s) * t
        halvings = max(int(mp.log(mp.norm(matrix, 1) + 1, 2)), 0) + 10
        power = mp.expm(matrix / 2**halvings)
        for _ in range(halvings):
            power *= power
        return float(mp.log(sum(power[:, 0])))


@pytest.mark.slow
def test_the_generating_function_of_random_networks():
    for seed in range(60):
        (model, s), t = draw(seed), 10.0 ** (seed % 7 - 3)
        found = jc.generating_function(model, t, s=s, log=True)
        assert_allclose(found, exact_logarithm(model, s, t), 1e-8, 1e-8, err_msg=str(seed))


@pytest.mark.slow
def test_strong_tilts_of_a_turnstile():
    fill, empty = (jc.Pulse(start, 1.0, 3.0, period=2.0) for start in (0.0, 1.0))
    model = jc.Model([jc.Jump(0, 1, fill), jc.Jump(1, 0, empty, 1)], period=2.0)
    s, q = np.array([-200, -40, 1, 40, 200.0]), np.exp(-3)
    trace = 2 * q + (1 - q) ** 2 * np.exp(s)
    root = np.sqrt((trace + 2 * q) * (1 - q) ** 2 * np.exp(s))
    assert_allclose(jc.scgf(model, s), np.log((trace + root) / 2) / 2, 1e-9)
    found = jc.rate_function(model, [-0.1, 0.5, 0.6])
    assert_allclose(found, [np.inf, -np.log(1 - q), np.inf], 1e-6)


@pytest.mark.slow
def test_strong_and_stiff_tilts_under_a_smooth_drive():
    """The drive only changes the pace of time, so whole periods are as with constant rates."""
    jumps = jc.Jump(SOURCE, TARGET, "k*(1 + 0.5*sin(omega*t))", "w")
    driven = jc.Model([jumps], {"k": np.ones(16), "w": np.ones(16), "omega": 1.0}, 0)
    ring = network((0, 1, 7.0, 1), (1, 0, 0.2, -1), (1, 2, 1.0, 1), (2, 0, 6.0, 0))
    stiff = network((0, 1, 1e-9, 1), (1, 0, 1e9, 0), (1, 2, 1e7, 0), (2, 0, 1.0, 0))
    for model, s, t in ((ring, 40, 1e-11), (ring, -200, 3.0), (stiff, 5, 3.0)):
        same = driven.with_params(k=model.params["k"], w=model.params["w"], omega=2 * np.pi / t)
        found = jc.generating_function(same, t, s=float(s), log=True)
        assert_allclose(found, exact_logarithm(model, s, t), 1e-6)


@pytest.mark.slow
def test_a_rare_state_that_outgrows_the_others():
    i, t, s = np.arange(149), 5.0, 5.0
    jumps = [jc.Jump(i, i + 1, 1.0), jc.Jump(i + 1, i, 1.0), jc.Jump(149, 149, 1.0, 1)]
    model = jc.Model(jumps, initial=0)
    # With 2 added to its diagonal the matrix is positive, and its Taylor series loses nothing.
    matrix = (np.asarray(jc.tilted_generator(model, s=s)) + 2 * np.eye(150)) * t
    term, total = np.eye(150)[0], 1.0
    for k in range(1, 2000):
        term = matrix @ term / k
        total += term.sum()
    assert_allclose(jc.generating_function(model, t, s=s, log=True), np.log(total) - 2 * t, 1e-4)
