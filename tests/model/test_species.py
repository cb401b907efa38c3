"""Models from reactions, against generators written out state by state."""

import pickle

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jcount as jc
from jcount._model.species import reachable
from jcount._model.state_function import state_function
from jcount._model.variants import marked

R, build = jc.Reaction, jc.Model.from_reactions


def gene(M=3, P=5, **arguments):
    reactions = [
        R("-> M", "k*(1 + a*sin(w*t))"),
        R("M ->", "M"),
        R("M -> M + P", "b*M", count=1),
        R("P ->", "g*P"),
    ]
    params = {"k": 2.0, "a": 0.5, "w": 1.0, "b": 5.0, "g": 0.25}
    return build(reactions, {"M": M, "P": P}, params, **{"initial": {"M": 0}} | arguments)


def enzyme(**arguments):
    reactions = [R("E + S -> C", "2*E*S"), R("C -> E + S", "C"), R("C -> E + S", "3*C", count=1)]
    return build(reactions, {"E": 50, "S": 50, "C": 50}, **arguments)


def generator(model, t=0.0):
    network, n = model.scheme.network, len(model.states)
    L = np.zeros((n, n))
    np.add.at(L, (network.target, network.source), np.asarray(model.rates(t)))
    return L - np.diag(L.sum(0))


def written_out(changes, rates, limits, start):
    """The reachable states and the generator, by a search in plain Python."""
    states, todo, entries = {start}, [start], []
    while todo:
        state = todo.pop()
        for change, rate in zip(changes, rates, strict=True):
            after = tuple(n + d for n, d in zip(state, change, strict=True))
            if rate(*state) > 0 and all(n <= m for n, m in zip(after, limits, strict=True)):
                entries.append((after, state, rate(*state)))
                todo += [after] * (after not in states)
                states.add(after)
    place = {state: i for i, state in enumerate(sorted(states))}
    L = np.zeros((len(place),) * 2)
    for after, state, rate in entries:
        L[place[after], place[state]] += rate
    return list(place), L - np.diag(L.sum(0))


FORMS = [
    "k",
    "k*(A + 1)/(2 + B)",
    "k*(1 + 0.5*sin(t + C))",
    "(k + A + q + C)/(q + B)",
    "k*A + q*B*(1 + A)",
    "(A - 9)*(q - k)",
    "exp(-(q*A - k*B)/7)",
    "where(A > B, k, q*C)",
    "(B < 3)*k/(1 + (A/q)**k)",
]


@pytest.mark.parametrize("seed", range(8))
def test_random_networks(seed):
    rng, reactions, changes, rates = np.random.default_rng(seed), [], [], []
    scope = {"k": 1.7, "q": 0.6, "t": 0.9, "sin": np.sin, "exp": np.exp, "where": np.where}
    for _ in range(6):
        taken, made = rng.choice(3, (2, 3), p=[0.65, 0.27, 0.08])
        sides = [
            " + ".join(f"{n}{s}" for s, n in zip("ABC", x, strict=False) if n)
            for x in (taken, made)
        ]
        falling = [f"({s} - {i})" for s, n in zip("ABC", taken, strict=False) for i in range(n)]
        rate = "*".join([*falling, f"({rng.choice(FORMS)})"])
        reactions.append(R(" -> ".join(sides), rate))
        changes.append(made - taken)
        rates.append(lambda A, B, C, rate=rate: eval(rate, scope, {"A": A, "B": B, "C": C}))
    model = build(reactions, {"A": 5, "B": 4, "C": 6}, {"k": 1.7, "q": 0.6}, dict(A=2, B=2, C=3))
    states, L = written_out(changes, rates, (5, 4, 6), (2, 2, 3))
    assert list(zip(*model.species.values(), strict=False)) == states
    np.testing.assert_allclose(generator(model, 0.9), L, rtol=1e-13, atol=1e-13)


@pytest.mark.filterwarnings("ignore:The limit . ≤")
def test_counts_blocked_reactions_and_gradients():
    model = gene().with_params(a=0.0)
    M, P = model.species.values()
    L, n = generator(model), len(M)
    flows = np.array([5.0 * M * (P < 5), 5.0 * M * (P == 5), 2.0 * (M == 3)])
    exact = expm(1.5 * np.block([[L, np.zeros((n, 3))], [flows, np.zeros((3, 3))]]))[n:, 0]
    np.testing.assert_allclose(jc.solve(model, 1.5, order=1).mean, exact[0], rtol=1e-6)
    network, blocked = model.scheme.network, model.scheme.blocked
    for name, flow in zip("PM", flows[1:], strict=False):
        jumps = blocked[name]
        assert (network.source[jumps] == network.target[jumps]).all()
        np.testing.assert_allclose(
            np.bincount(network.source[jumps], model.rates()[jumps], n), flow
        )
    assert marked(model, blocked["P"]).scheme.network.counted.owner.size == 3
    dot = build([R("-> n", "G*(1 - n)"), R("n ->", "n")], {"n": 1}, {"G": 1.0})
    assert dot.scheme.blocked == {} and dot.scheme.limits == {"n": 1}


def test_a_conservation_law_costs_nothing():
    assert len(enzyme(initial={"E": 3, "S": 40}).states) == 4
    pair = [R("A -> B", "A"), R("B -> A", "B")]
    assert len(build(pair, {"A": 10**9, "B": 10**9}, initial={"A": 50_000}).states) == 50_001
    sites = [f"n{i}" for i in range(70)]  # their box has 2⁷⁰ states
    hops = [
        R(f"{a} -> {b}", f"{a}*(1 - {b})") for a, b in zip(sites, np.roll(sites, 1), strict=False)
    ]
    assert len(build(hops, dict.fromkeys(sites, 1), initial={"n0": 1}).states) == 70


def test_a_steady_start_needs_the_conserved_numbers():
    with pytest.raises(ValueError, match="reachable_from"):
        enzyme()
    with pytest.raises(ValueError, match="depends on the start"):
        build([R("-> 2A", 1.0), R("2A ->", "A*(A - 1)")], {"A": 9})
    steady = enzyme(reachable_from={"E": 1, "S": 5})
    assert steady.scheme == enzyme(initial={"E": 1, "S": 5}).replace(initial="stationary").scheme
    assert steady.replace(initial={"E": 2, "S": 5}).species["C"].tolist() == [2, 1, 0]
    np.testing.assert_allclose(jc.long_time(steady).current, 3 * 10 / 14, rtol=1e-9)


def test_the_states_do_not_depend_on_the_parameters():
    off = build([R("-> P", "k*(1 + P**h)"), R("P ->", "P**h", 1)], {"P": 4}, {"k": 0.0, "h": 2.0})
    assert off.scheme == off.replace(params={"k": 1.0, "h": 1.0}).scheme and len(off.states) == 5
    with pytest.raises(jc.SolveError, match="'P ->'.*P=0, where it would take P below zero"):
        jc.solve(off.replace(initial={}).with_params(h=0.0), 1.0, order=0)


def test_a_hill_function_has_derivatives_where_there_is_no_repressor():
    reactions = [R("-> P", "1/(1 + (P/K)**h) + sqrt(K*P)"), R("P ->", "P")]
    model = build(reactions, {"P": 1}, {"K": 2.0, "h": 0.5})
    found = jax.jit(jax.hessian(lambda x: model.with_params(K=x[0], h=x[1]).rates()[:2].sum()))
    exact = jax.jit(jax.hessian(lambda x: 1 / (1 + x[0] ** -x[1]) + x[0] ** 0.5))
    np.testing.assert_allclose(found(np.array([2.0, 0.5])), exact(np.array([2.0, 0.5])))
    assert model.with_params(h=0.0).rates()[0] == 0.5


def test_few_functions_serve_many_states():
    rates = ["k*(A + 1)*(1 + sin(t))/(q + B)", "k*(q + q*A + k*B)", "k*(A + 1)*B/(q + A + B)"]
    reactions = [R("-> A", rates[0]), R("-> B", rates[1]), R("B ->", rates[2])]
    model = build(reactions, {"A": 60, "B": 70}, {"k": 1.5, "q": 2.0})
    assert model.scheme.network.rates.shape[0] < 600 < 4000 < len(model.states)
    A, B = model.species.values()
    total = 1.5 * ((A + 1) / (2 + B) + 2 + 2 * A + 1.5 * B + (A + 1) * B / (2 + A + B))
    np.testing.assert_allclose(np.bincount(model.scheme.network.source, model.rates()), total)
    signed = build(
        [R("-> A", "k*(A + 200) + q*B"), R("-> B", 1)], {"A": 60, "B": 70}, dict(k=1, q=-2)
    )
    assert signed.rates().min() > 0


@pytest.mark.parametrize(
    ("reaction", "arguments", "message"),
    [
        (R("Q ->", "k"), {}, "Unknown species 'Q' in the reaction 'Q ->'"),
        (R("P ->", "k*Q"), {}, "reaction 'P ->'.*'Q'.*The species are: P"),
        (R("P ->", "k*P*(P - 2)"), {}, "reaction 'P ->' is -1 in the state P=1"),
        (R("P ->", "P*(k - P)"), {}, "reaction 'P ->' is -2 in the state P=2"),
        (R("-> P", "k*P/P"), {}, "reaction '-> P' is nan in the state P=0"),
        (R("P ->", "-k*P"), {}, "reaction 'P ->' is -1 in the state P=1"),
        (R("P ->", "k"), {}, "P=0, the reaction 'P ->' would take P below zero"),
        (R("2P ->", "k*P**2"), {}, "P=1, the reaction '2P ->' would take P below zero"),
        (R("P ->", "P"), {"initial": {"P": 4}}, "`initial` the number of 'P' is 4.*0 and 3"),
        (R("P ->", "P"), {"initial": {"P": 0.5}}, "is 0.5. Give a whole number"),
        (R("P ->", "P"), {"initial": {"Q": 1}}, "Unknown species 'Q' in `initial`"),
        (R("P <-> 0", "P"), {}, "one reaction for each direction"),
        (R("P ->", "P*v"), {}, "reaction 'P ->' reads the array 'v'"),
        (R("P ->", jc.Pulse(0, 1, "P")), {}, "Only an expression can read the species"),
        (jc.Jump(0, 1, 1.0), {}, "Write a jc.Reaction"),
    ],
)
def test_bad_input_names_the_reaction_and_the_cause(reaction, arguments, message):
    with pytest.raises(ValueError, match=message):
        build([R("-> P", "k"), reaction], {"P": 3}, {"k": 1.0, "v": [1.0, 2.0]}, **arguments)


def test_a_missing_catalyst_warns_and_too_many_states_are_refused(monkeypatch):
    with pytest.warns(UserWarning, match="without the M that it needs"):
        build([R("-> M", 1), R("M -> M + P", 1)], {"M": 1, "P": 1})
    monkeypatch.setattr(reachable, "MAX_STATES", 10_000)
    with pytest.raises(ValueError, match="at least [0-9,]+ states, of the 1,000,002,000,001"):
        gene(10**6, 10**6)


def test_states_are_named_by_their_numbers():
    model = gene(initial={"M=1 P=2": 0.5, "P=3": 0.5})
    assert model.states[8] == "M=1 P=2" and model.states.index({"M": 1, "P": 2}) == 8
    assert np.asarray(model.states).tolist() == list(model.states)
    assert model.scheme.occupied.tolist() == [8, 3]
    assert "M=3 P=5" in model.states and "M=4 P=5" not in model.states
    assert "M → M + P" in repr(model)


def test_functions_of_the_state():
    model = gene()
    M, P = model.species.values()
    np.testing.assert_array_equal(state_function(model, "M + 2*P"), M + 2 * P)
    np.testing.assert_array_equal(state_function(model, list(P)), P)
    slope = jax.jacfwd(lambda g: state_function(model.with_params(g=g), "g*P + M"))(1.0)
    np.testing.assert_array_equal(slope, P)
    np.testing.assert_array_equal(jax.jit(lambda x: state_function(model, x))(1.0 * P), P)
    for of, message in [
        ("P*t", "depend on t"),
        ("1/M", "inf in the state M=0"),
        ([1], "24 states"),
    ]:
        with pytest.raises(ValueError, match=message):
            state_function(model, of)


@pytest.mark.filterwarnings("ignore:The limit . ≤")
def test_derived_models_keep_the_species():
    model = gene(levels=None)
    seen = jc.with_detector(model, efficiency="e", dark=0.1, params={"e": 0.5})
    copies = [pickle.loads(pickle.dumps(model)), model.replace(initial="stationary"), seen]
    for other in [*copies, model.with_params(k=1.0)]:
        assert other.states == model.states and other.scheme.limits == {"M": 3, "P": 5}
        lost = [sum(m.rates()[m.scheme.blocked["P"]]) for m in (other, model)]
        np.testing.assert_allclose(*lost)
    assert copies[0].scheme == model.scheme
    counted = seen.rates()[seen.scheme.network.counted.owner].sum()
    np.testing.assert_allclose(counted, 0.5 * 5 * 6 * 5 + 0.1 * 24)
    box = build([R("-> n", 1.0, count=1), R("n ->", "2*n")], {"n": 1}, initial={"n": 1})
    slow = pickle.loads(pickle.dumps(jc.with_detector(box, bandwidth=10)))
    assert slow.species["n"].tolist() == [0, 0, 1, 1] and slow.scheme.blocked["n"].size == 2
    assert slow.states[slow.scheme.occupied[0]] == "n=1|n=1"
    np.testing.assert_allclose(jc.long_time(slow).current, 20 / 39, rtol=1e-9)


def test_entropy_and_counts_that_read_the_species():
    reactions = [
        R("-> n", "a*(3 - n)", {"in": 1, "heat": "U*n"}),
        R("n ->", "b", {"in": -1, "heat": "-U*(n - 1)"}, factor="n"),
        R("-> n", "b*(3 - n)"),
        R("n ->", "a*n"),
        jc.Dwell("n > 1", {"time": "n"}),
    ]
    model = build(reactions, {"n": 3}, {"a": 3.0, "b": 1.0, "U": 0.7})
    model = jc.with_entropy(model, [(0, 1), (2, 3)])
    rate = jax.vmap(
        lambda c: jc.long_time(model, 1, counter=dict(zip(model.counters, c, strict=False))).current
    )
    found = dict(zip(model.counters, rate(np.eye(4)), strict=False))
    exact = {"in": 3.0, "heat": 0.7 * 3.0, "time": 9 / 8, "entropy": 6 * np.log(3)}
    np.testing.assert_allclose([found[name] for name in exact], list(exact.values()), rtol=1e-9)


def test_the_dots_in_equilibrium_and_apart():
    dots = jc.examples.interacting_dots(e1=0.3, e2=-1.0, U=40.0, V1=0.0)
    n1, n2 = dots.species.values()
    weights = np.exp(-(0.3 * n1 - n2 + 40 * n1 * n2))
    found = jc.long_time(dots, counter="I1").probabilities
    np.testing.assert_allclose(found, weights / weights.sum(), rtol=1e-9)
    current = jc.long_time(dots.with_params(e1=0.0, U=0.0, V1=4.0), counter="I1").current
    np.testing.assert_allclose(current, np.tanh(1) / 2, rtol=1e-9)


def test_the_exclusion_process_as_reactions():
    reactions = [R("-> n0", "0.3*(1 - n0)"), R("n3 ->", "n3", count=1)]
    for a, b in [("n0", "n1"), ("n1", "n2"), ("n2", "n3")]:
        reactions += [R(f"{a} -> {b}", f"2*{a}*(1 - {b})"), R(f"{b} -> {a}", f"{b}*(1 - {a})")]
    model = build(reactions, dict.fromkeys(["n3", "n2", "n1", "n0"], 1))
    bits = jc.examples.exclusion_process(4, alpha=0.3, right=2.0)
    np.testing.assert_allclose(generator(model), generator(bits))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The limit n")
def test_a_propensity_that_mixes_species_parameters_and_time():
    rates = ["k*(t < 1 + n/2) + exp(-(t - n)**2)", "n*k/(k + n + sin(n*t)**2)"]
    model = build([R("-> n", rates[0]), R("n ->", rates[1], "n*t")], {"n": 3}, {"k": 1.0}, {})
    n = np.arange(4)

    def exact(k):
        def slope(t, y):
            up = (k * (t < 1 + n / 2) + np.exp(-((t - n) ** 2))) * (n < 3) * y[:4]
            down = n * k / (k + n + np.sin(n * t) ** 2) * y[:4]
            return [*(np.roll(up, 1) - up + np.roll(down, -1) - down), t * n @ down]

        y = np.eye(5)[0]
        for span in [(0, 1), (1, 1.5), (1.5, 2), (2, 3)]:
            y = solve_ivp(slope, span, y, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
        return y[4]

    found = jax.value_and_grad(lambda k: jc.solve(model.with_params(k=k), 3.0, order=1).mean)(2.0)
    np.testing.assert_allclose(found, [exact(2), (exact(2.001) - exact(1.999)) / 0.002], rtol=1e-5)
