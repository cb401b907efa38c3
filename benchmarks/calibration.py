"""How often a fit's 95% interval holds the truth, over 200 data sets: calibration.py [WORD …].

Words choose the cases whose titles hold them. Traces are drawn here, without jcount's sampler.
"""

import itertools
import sys
import warnings

import common  # noqa: F401
import numpy as np
from scipy.linalg import expm

import jcount as jc

SETS = 200
COUNTED = [jc.Jump(0, 1, "up", {"ups": 1}), jc.Jump(1, 0, "down"), jc.Dwell(1, {"high": 1})]
GATE = jc.Model(COUNTED, {"up": 14.0, "down": 12.0})
DRIVEN = GATE.replace(
    jumps=[jc.Jump(0, 1, "up*(1 + 0.8*sin(8*pi*t))", {"ups": 1}), *COUNTED[1:]], period=0.25
)
ERRING = GATE.replace(
    params={**GATE.params, "e": 0.07}, levels={0: {0: "1 - e", 1: "e"}, 1: {0: "e", 1: "1 - e"}}
)
DOT = jc.examples.double_dot(detailed=True)
CHANNEL = jc.Model(
    [
        jc.Jump("C1", "C2", "a"),
        jc.Jump("C2", "C1", "b"),
        jc.Jump("C2", "O", "c", {"openings": 1}),
        jc.Jump("O", "C2", "d"),
        jc.Dwell("O", {"open": 1}),
    ],
    {"a": 1.0, "b": 3.0, "c": 9.0, "d": 20.0},
    levels={0: ["C1", "C2"], 1: ["O"]},
)
N = np.arange(30)
COPIES = jc.Model(
    [jc.Jump(N, N + 1, "birth"), jc.Jump(N + 1, N, "death", factor=N + 1)],
    {"birth": 5.0, "death": 1.0},
    initial=3,
)


def generator(model, t=0.0):
    """By rows."""
    network, size = model.scheme.network, len(model.states)
    found = np.zeros((size, size))
    np.add.at(found, (network.source, network.target), model.rates(t))
    return found - np.diag(found.sum(1))


def runs(model, ts, order):
    def draw(seed):
        return jc.Observations.from_counts(ts, jc.simulate(model, ts, 20_000, key=seed), order)

    return model, draw


def sampled(model, dt, windows, size=50_000, cycle=1, levels=None, error=0.0):
    """Samples of a chain whose steps repeat after `cycle`, in windows of so many samples."""
    middles = (np.arange(cycle * 200).reshape(cycle, -1) + 0.5) * dt / 200
    steps = [
        np.linalg.multi_dot([expm(generator(model, t) * dt / 200) for t in ts]) for ts in middles
    ]
    tables = np.cumsum(steps, 2)[np.arange(size) % cycle, :, :-1]

    def draw(seed):
        rng = np.random.default_rng(seed)
        moves = (rng.random((size, 1, 1)) > tables).sum(2).tolist()
        states = np.array(list(itertools.accumulate(moves, lambda s, move: move[s], initial=0)))
        values = states if levels is None else np.array(levels)[states]
        values = values ^ (rng.random(values.size) < error)
        return jc.Observations.from_trace(model, values[100:], dt * np.array(windows), dt=dt)

    return model, draw


def stays(sizes, windows):
    """Records of the gate, each of which ends after its number of stays."""

    def draw(seed):
        rng = np.random.default_rng(seed)
        states = [np.arange(n) % 2 for n in sizes(rng)]
        dwells = [rng.exponential(1 / np.where(path, 12.0, 14.0)) for path in states]
        return jc.Observations.from_trace(GATE, states, windows, dwells=dwells)

    return GATE, draw


def snapshots():
    def draw(seed):
        rng, ts = np.random.default_rng(seed), np.repeat([0.3, 1, 2, 5], [200, 1000, 100, 500])
        cells = rng.binomial(3, np.exp(-ts)) + rng.poisson(5 * -np.expm1(-ts))
        return jc.Observations.from_snapshots(ts, cells, np.arange(31))

    return COPIES, draw


CASES = {
    "runs of the blinking emitter": lambda: runs(jc.examples.blinking_emitter(), [0.3, 1, 3, 8], 3),
    "runs of the driven pump": lambda: runs(jc.examples.pump(), [0.5, 1.0, 1.5, 2.0, 3.0], 2),
    "sampled gate, rate × step 0.1": lambda: sampled(GATE, 0.1 / 14, [16, 64]),
    "sampled gate, rate × step 0.3": lambda: sampled(GATE, 0.3 / 14, [16, 64]),
    "sampled gate, rate × step 1": lambda: sampled(GATE, 1 / 14, [16, 64]),
    "sampled double dot, rate × step 1": lambda: sampled(DOT, 1 / 16, [16]),
    "sampled hidden states, rate × step 1": lambda: sampled(
        CHANNEL, 1 / 20, [4, 32], levels=[0, 0, 1]
    ),
    "sampled driven gate, rate × step 0.9": lambda: sampled(DRIVEN, 1 / 16, [8, 32], cycle=4),
    "sampled with 7% misread, rate × step 0.3": lambda: sampled(
        ERRING, 0.3 / 14, [2, 16], error=0.07
    ),
    "short windows": lambda: stays(lambda rng: [6000], [0.009, 0.06, 0.6]),
    "300 records of 10 to 40 stays": lambda: stays(lambda rng: rng.integers(10, 40, 300), 0.4),
    "snapshots of 100 to 1,000 cells": snapshots,
}

for title, case in CASES.items():
    if not all(word in title for word in sys.argv[1:]):
        continue
    model, draw = case()
    with warnings.catch_warnings(record=True, action="always") as caught:
        fits = [jc.fit(model, draw(seed), list(model.params)) for seed in range(SETS)]
    covered = {
        k: np.mean([abs(f.params[k] - x) <= 1.96 * f.stderr[k] for f in fits])
        for k, x in model.params.items()
    }
    ps = np.array([f.p_value for f in fits])
    print(f"{title}:", *(f"{name} {share:.1%}," for name, share in covered.items()), end=" ")
    print(
        f"p < 0.05 in {np.mean(ps < 0.05):.1%}, p < 0.001 in {np.mean(ps < 0.001):.1%}, "
        f"{sum(f.converged for f in fits)} converged, {len(caught)} warnings",
        flush=True,
    )
