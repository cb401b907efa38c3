"""The likelihoods of records, against plain matrix products and closed forms."""

import jax
import numpy as np
import pytest
import record_oracle as oracle
from record_oracle import CH82, OPEN_SHUT, generator, model_of, stationary
from scipy import stats

import jcount as jc

R = jc.Record
slow = pytest.mark.slow
BURSTS = [[2.5e-4, 5.5e-4, 5.5e-4], [1.5e-4], [1.5e-4, 4.5e-4, 3.5e-4]]
RING = 1000.0 * np.roll(np.eye(3), 1, 1) + 100 * np.roll(np.eye(3), -1, 1)
BLINKING = jc.Model(
    [
        jc.Jump(0, 1, "off"),
        jc.Jump(1, 0, "on"),
        jc.Jump(0, 0, "bright", count=1),
        jc.Jump(1, 1, "dim", count=1),
    ],
    {"off": 0.2, "on": 0.1, "bright": 5.0, "dim": 1.0},
    initial=1,
)
PHOTONS = [0.7, 1.9, 2, 2.15, 2.2, 2.5, 4]


def ln_L(model, data, **options):
    return float(jc.log_likelihood(model, data, **options))


def bursts(levels, durations=BURSTS, tau=1e-4):
    return [R.from_dwells((["open", "shut"] * len(d))[: len(d)], d, levels, tau) for d in durations]


def random_rates(rng, size=3, decades=2):
    return 10 ** rng.uniform(-decades / 2, decades / 2, (size, size)) * (1 - np.eye(size))


def check_gradient(model, data, rel=1e-6):
    """Along one random direction, against central differences."""
    rng = np.random.default_rng(0)
    direction = {k: x * rng.normal(size=np.shape(x)) for k, x in model.params.items()}
    moved = lambda h: model.with_params(  # noqa: E731
        **{k: x + h * direction[k] for k, x in model.params.items()}
    )
    expected = (ln_L(moved(1e-5), data) - ln_L(moved(-1e-5), data)) / 2e-5
    slopes = jax.jit(jax.grad(jc.log_likelihood))(model, data).params
    assert sum((slopes[k] * direction[k]).sum() for k in slopes) == pytest.approx(expected, rel)


def test_reference_values_of_missed_events():
    found = ln_L(model_of(CH82), bursts(OPEN_SHUT)) / np.log(10)
    assert found == pytest.approx(15.694133963, abs=1e-9)


@slow
def test_a_cycle_without_detailed_balance():
    found = ln_L(model_of(RING), bursts({"open": [0], "shut": [1, 2]})) / np.log(10)
    assert found == pytest.approx(19.778193549, abs=1e-9)


def test_the_mean_apparent_open_time():
    edges = 1e-4 + np.array([0, 1e-4, 2e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3])
    x, w = np.polynomial.legendre.leggauss(14)
    half = np.diff(edges)[:, None] / 2
    ts, weights = (edges[:-1, None] + half * (x + 1)).ravel(), (half * w).ravel()
    density = np.exp([ln_L(model_of(CH82), bursts(OPEN_SHUT, [[t]])) for t in ts])
    assert weights @ density == pytest.approx(1, 1e-9)
    assert weights @ (ts * density) == pytest.approx(5.361598769e-3, 1e-9)


@pytest.mark.parametrize(
    "level, duration, speed",
    [
        ("open", 0.5, 1),  # the shut level decays more slowly, and must not take over
        ("open", 100.0, 1),
        ("shut", 100.0, 1),
        ("shut", 1e4, 1),
        ("open", 1.0, 1e4),
        ("shut", 100.0, 1e3),
    ],
)
def test_dwells_of_millions_of_resolutions(level, duration, speed):
    rates = CH82.copy()
    rates[3] *= speed  # a flicker far faster than the resolution
    rates[1, 3] *= speed
    states = OPEN_SHUT[level]
    # As parameters, both starts share their programs.
    model = model_of(rates)
    model = model.replace(
        params={**model.params, "p": float(level == "open")}, initial=["p", 0, "1 - p", 0, 0]
    )
    expected = oracle.long_dwell(rates, states, 1e-4, duration)
    found = ln_L(model, R.from_dwells([level], [duration], OPEN_SHUT, 1e-4))
    assert found == pytest.approx(expected, rel=1e-9, abs=1e-7)


@pytest.mark.parametrize("tau", [0, 0.3])
@slow
def test_dwells_in_three_levels_with_hidden_states(tau):
    levels, level_of = {0: [0, 1], 1: [2], 2: [3]}, [0, 0, 1, 2]
    for seed in range(3):
        rng = np.random.default_rng(seed)
        rates, p = random_rates(rng, 4, 1.5), np.array([0.1, 0.2, 0.3, 0.4])
        values, durations = [0, 2, 1, 0, 1], tau + rng.exponential(0.4, 5)
        expected = oracle.dwells(generator(rates), p, level_of, values, durations, tau)
        found = ln_L(model_of(rates, initial=p), R.from_dwells(values, durations, levels, tau))
        assert found == pytest.approx(expected, abs=1e-7)


def test_reference_value_of_events():
    assert ln_L(BLINKING, R.from_events(PHOTONS)) == pytest.approx(-3.759850612, abs=1e-9)
    check_gradient(BLINKING, R.from_events(PHOTONS))


def test_events_of_two_counters_with_dead_time():
    rng = np.random.default_rng(1)
    rates, red = random_rates(rng), np.diag([3.0, 0.0, 1.0])
    green = np.zeros((3, 3))
    green[0, 1] = rates[0, 1]
    jumps = [
        jc.Jump(i, j, rates[i, j], count={"green": -2} if green[i, j] else {"other": 1})
        for i, j in zip(*np.nonzero(rates), strict=True)
    ]
    jumps += [jc.Jump(i, i, red[i, i], count={"red": 1}) for i in (0, 2)]
    times, marks = 1 + np.cumsum(0.1 + rng.exponential(0.5, 12)), rng.integers(2, size=12)
    stop = times[-1] + 0.04
    record = R.from_events({"red": times[marks == 0], "green": times[marks == 1]}, 1, stop, 0.1)
    expected = oracle.events(
        generator(rates), [red, green], np.eye(3)[2], times, marks, 1, stop, 0.1
    )
    assert ln_L(jc.Model(jumps, initial=2), record) == pytest.approx(expected, abs=1e-9)


@slow
def test_samples_of_a_detector_that_errs():
    rng = np.random.default_rng(2)
    rates = random_rates(rng)
    source, target = np.nonzero(rates)
    model = jc.Model([jc.Jump(source, target, "k")], {"k": rates[source, target], "e": 0.1}, 0)
    levels = {"low": {0: "1 - e", 1: 0.5, 2: "e"}, "high": {0: "e", 1: 0.5, 2: "1 - e"}}
    emission = {"low": np.array([0.9, 0.5, 0.1]), "high": np.array([0.1, 0.5, 0.9])}
    records, expected = [], 0
    for size in (1, 7, 300):
        values, times = rng.choice(["low", "high"], size), np.cumsum(rng.exponential(0.5, size))
        records.append(R.from_samples(values, times=times, levels=levels, given_first=True))
        for sign, end in ((1, size), (-1, 1)):
            first = generator(rates), np.eye(3)[0], emission
            expected += sign * oracle.samples(*first, values[:end], times[:end])
    assert ln_L(model, records) == pytest.approx(expected, abs=1e-9)
    check_gradient(model, records)


def test_samples_with_rates_over_thirty_decades():
    """The fast pair is in balance at once, and leaves at half the slow rate."""
    rates = np.array([[0, 1e15, 0], [1e15, 0, 2e-15], [0, 1e-15, 0]])
    values = np.array([0, 0, 1, np.nan, 1, 0])
    record = R.from_samples(values, 1e15, levels={0: [0, 1], 1: [2]})
    slow_pair = generator(np.array([[0, 1.0], [1, 0]]))
    expected = oracle.samples(
        slow_pair, np.ones(2) / 2, np.eye(2), [0, 0, 1, 1, 0], [0, 1, 2, 4, 5]
    )
    assert ln_L(model_of(rates, initial=[0.25, 0.25, 0.5]), record) == pytest.approx(
        expected, 1e-12
    )


def test_a_state_that_was_long_improbable_is_not_forgotten():
    """Two kinds of molecule that never convert. The early samples favour one by 1e-954."""
    model = jc.Model([jc.Jump(0, 1, 0.0)], initial=[0.5, 0.5])
    levels = {0: {0: 0.9, 1: 0.1}, 1: {0: 0.1, 1: 0.9}}
    record = R.from_samples([0] * 1000 + [1] * 2000, 1.0, levels=levels)
    assert ln_L(model, record) == pytest.approx(
        np.log(0.5 * 0.1) + np.log(0.9) * 2000 + np.log(0.1) * 999
    )


def test_long_records_span_blocks():
    rng = np.random.default_rng(3)
    times = np.cumsum(rng.exponential(0.3, 150_000))
    model = BLINKING.with_params(bright=3.0, dim=3.0)
    expected = times.size * np.log(3) - 3 * times[-1]
    assert ln_L(model, R.from_events(times)) == pytest.approx(expected, 1e-12)


def test_bins_keep_their_digits_far_in_the_tails():
    counts = np.array([0, 3, 700, 41])
    for mean in (1e-3, 40.0, 2000.0):
        model = BLINKING.with_params(bright=mean / 2, dim=mean / 2, on=1e12)
        expected = stats.poisson.logpmf(counts, mean).sum()
        assert ln_L(model, R.from_bins(counts, 2.0)) == pytest.approx(expected, 1e-10)


@slow
def test_bins_of_a_count_that_runs_both_ways():
    rates, counts = np.array([[0, 2.0], [3, 0]]), [1, -2, 0, 4, 3]
    jumps = {2: np.array([[0, 0], [1.0, 0]]), -1: np.array([[0.5, 2], [0, 0]])}
    model = jc.Model(
        [
            jc.Jump(0, 1, "a", count=-1),
            jc.Jump(0, 0, 0.5, count=-1),
            jc.Jump(1, 0, "b", count=2),
            jc.Jump(1, 0, 2.0),
        ],
        {"a": 2.0, "b": 1.0},
    )
    expected = oracle.bins(generator(rates), jumps, stationary(rates), counts, 1.5)
    assert ln_L(model, R.from_bins(counts, 1.5)) == pytest.approx(expected, abs=1e-9)


def births(size, rate="k"):
    m = np.arange(size - 1)
    jumps = [jc.Jump(m, m + 1, rate, count=1), jc.Jump(m + 1, m, "g", factor=m + 1)]
    return jc.Model(jumps, {"k": 4.0, "g": 1.0}, initial=0)


@pytest.mark.parametrize("size", [40, pytest.param(100, marks=slow)])
def test_snapshots(size):
    ts, values = np.array([0, 0.01, 0.5, 0.5, 3, 3]), [0, 6, 1, 3, 4, 19]
    expected = stats.poisson.logpmf(values, 4 * -np.expm1(-ts)).sum()
    record = R.from_snapshots(ts, values, of=np.arange(size))
    assert ln_L(births(size), record) == pytest.approx(expected, 1e-9)


@slow
def test_snapshots_of_a_counter():
    ts, values = np.array([0, 0.5, 0.5, 3]), [0, 1, 3, 14]
    model = BLINKING.with_params(dim=5.0)
    expected = stats.poisson.logpmf(values, 5 * ts).sum()
    assert ln_L(model, R.from_snapshots(ts, values, "count")) == pytest.approx(expected, 1e-10)


DRIVEN = jc.Model(
    [
        jc.Jump(0, 1, "a/(t + 0.5)", count=1),
        jc.Jump(1, 0, "b*(1 + 0.9*sin(5*t))"),
        jc.Jump(1, 2, "1 + 3*(t > 1.3)"),
        jc.Jump(2, 0, 2.0),
    ],
    {"a": 6.0, "b": 3.0},
    initial=[0.5, 0.3, 0.2],
)
START = np.array([0.5, 0.3, 0.2])


def driven_counted(t):
    return np.array([[0, 6 / (t + 0.5), 0], [0, 0, 0], [0, 0, 0]])


def driven(t):
    others = [[0, 0, 0], [3 * (1 + 0.9 * np.sin(5 * t)), 0, 1 + 3 * (t > 1.3)], [2, 0, 0]]
    return generator(driven_counted(t) + others)


TIMES = np.array([0.3, 0.55, 1.2, 1.7, 2.6, 2.9])
HIDDEN = {0: [0, 2], 1: [1]}
DRIVEN_CASES = {
    "samples": lambda: (
        R.from_samples([0, 1, 1, 0, 0, 1], times=TIMES, levels=HIDDEN),
        oracle.samples(driven, START, np.array([[1, 0, 1], [0, 1, 0]]), [0, 1, 1, 0, 0, 1], TIMES),
    ),
    "events": lambda: (
        R.from_events(TIMES, 0.1, 3.5, 0.2),
        oracle.events(driven, [driven_counted], START, TIMES, [0] * 6, 0.1, 3.5, 0.2),
    ),
    "dwells": lambda: (
        R.from_dwells([0, 1] * 3, np.diff(TIMES, prepend=0), HIDDEN),
        oracle.dwells(driven, START, [0, 1, 0], [0, 1] * 3, np.diff(TIMES, prepend=0)),
    ),
    "bins": lambda: (
        R.from_bins([2, 0, 3], 0.8),
        oracle.bins(driven, {1: driven_counted}, START, [2, 0, 3], 0.8, 16),
    ),
    "snapshots": lambda: (
        R.from_snapshots(TIMES, [5, 7, 7, 5, 5, 7], {0: 5, 2: 5, 1: 7}),
        sum(
            oracle.samples(driven, START, np.array([[1, 0, 1], [0, 1, 0]]), [v], [t])
            for v, t in zip([0, 1, 1, 0, 0, 1], TIMES, strict=True)
        ),
    ),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[slow] * (k != "events")) for k in DRIVEN_CASES]
)
def test_driven_rates(kind):
    record, expected = DRIVEN_CASES[kind]()
    assert ln_L(DRIVEN, record) == pytest.approx(expected, abs=1e-7)


@slow
def test_a_narrow_pulse_and_a_gated_counter():
    """Only what is emitted while the gate is open is seen."""
    pulse = jc.Pulse(0.5, 1e-4, "k", base=0.3, period=1)
    model = jc.Model([jc.Jump(0, 0, pulse, count="t % 1 < 0.75")], {"k": 2e4}, 0, period=1)
    record = R.from_events([0.2, 0.50005, 700.50002], stop=1000)
    expected = np.log(0.3 * 2e4**2) - 1000 * (2 + 0.3 * 0.7499)
    assert ln_L(model, record) == pytest.approx(expected, 1e-9)


@slow
def test_second_derivatives_and_batches():
    record = R.from_events(PHOTONS, dead_time=0.04)
    f = lambda on: jc.log_likelihood(BLINKING.with_params(on=on), record)  # noqa: E731
    below, here, above = jax.vmap(f)(0.1 + 1e-4 * np.arange(-1, 2)).tolist()
    assert float(jax.hessian(f)(0.1)) == pytest.approx((below - 2 * here + above) / 1e-8, 1e-5)


@slow
def test_the_gradient_with_missed_events():
    check_gradient(model_of(CH82), bursts(OPEN_SHUT, [*BURSTS, [0.02, 3.0]]))


def test_many_states_in_other_units():
    rng = np.random.default_rng(4)
    rates, values = random_rates(rng, 12, 4), rng.integers(3, size=1500)
    times, levels = np.cumsum(rng.exponential(0.05, 1500)), {i: range(i, 12, 3) for i in range(3)}
    emission = np.arange(12) % 3 == np.arange(3)[:, None]
    expected = oracle.samples(generator(rates), stationary(rates), emission, values, times)
    for unit in (1e-15, 1e12):
        record = R.from_samples(values, times=times * unit, levels=levels)
        assert ln_L(model_of(rates / unit), record) == pytest.approx(expected, 1e-11)


def test_a_resolution_with_driven_rates_is_refused():
    with pytest.raises(ValueError, match="with_detector"):
        ln_L(DRIVEN, R.from_dwells([0, 1], [1, 1], resolution=0.1))


@slow
def test_missed_events_over_many_decades():
    """Two states, from nearly every stay seen to one in ten thousand."""
    for leave in (1e-6, 0.01, 1, 3, 9):
        for back in (1e-5, 0.1, 1, 30):
            rates = np.array([[0, leave], [back, 0]])
            model, t = model_of(rates, initial=0), 45.3
            short = oracle.dwells(generator(rates), np.eye(2)[0], [0, 1], [0], [1.3], 1.0)
            for duration, expected in ((1.3, short), (t, oracle.long_dwell(rates, [0], 1.0, t))):
                found = ln_L(model, R.from_dwells([0], [duration], resolution=1))
                assert found == pytest.approx(expected, abs=1e-6)
