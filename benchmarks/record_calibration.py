"""How often the 95% intervals of a fit to records hold the truth, over 200 sampled data sets: those
from the standard errors, and those from the profile of the first parameter.

python benchmarks/record_calibration.py [SETS [KIND …]]
"""

import sys

import common  # noqa: F401
import jax
import numpy as np

import jcount as jc

SETS = int(sys.argv[1]) if sys.argv[1:] else 200
GATE = jc.Model([jc.Jump(0, 1, "up"), jc.Jump(1, 0, "down")], {"up": 14.0, "down": 12.0})
EMITTER = jc.Model(
    [jc.Jump(0, 1, "on"), jc.Jump(1, 0, "off"), jc.Jump(1, 1, "k", count=1)],
    {"on": 1.0, "off": 2.0, "k": 20.0},
)
COPIES, RANDOM = np.arange(24), np.random.default_rng(0)
GENE = jc.Model(
    [jc.Jump(COPIES, COPIES + 1, "k"), jc.Jump(COPIES + 1, COPIES, "g", factor=COPIES + 1)],
    {"k": 5.0, "g": 1.0},
    initial=0,
)


def cells(seed):
    """The number of copies is Poissonian at every time."""
    ts = np.repeat([0.3, 1.0, 4.0], [150, 50, 100])
    values = np.random.default_rng(seed).poisson(5 * -np.expm1(-ts))
    return jc.Record.from_snapshots(ts, values, range(25))


def signal(seed):
    """The noise is half the distance between the levels."""
    states = jc.trajectory(GATE, 20, seed).to_samples(0.02).values
    return jc.Record.from_signal(RANDOM.normal(states, 0.5), 0.02, mean=[0, 1], sd=0.5)


def waits(_):
    found = RANDOM.exponential(1 / 2, 60)
    return jc.Record.from_waits(found[(0.1 < found) & (found < 1.5)], 0.1, 1.5)


def dark_counts(dark):
    """A background so weak that its fit often ends on the bound 0."""
    model = jc.Model([jc.Jump(0, 1, "k", 1), jc.Jump(0, 1, "dark", 1)], {"dark": dark, "k": 2.0}, 0)
    return model, lambda _: jc.Record.from_waits(RANDOM.exponential(1 / (2 + dark), 60))


CASES = {
    "signal": (GATE, signal),
    "waits, in a window": (jc.Model([jc.Jump(0, 1, "k", 1)], {"k": 2.0}, 0), waits),
    "bound, half a standard error away": dark_counts(0.13),
    "samples, rate × step 1": (GATE, lambda i: jc.trajectory(GATE, 500, i).to_samples(1 / 14)),
    "dwells, a third missed": (GATE, lambda i: jc.trajectory(GATE, 120, i).to_dwells(None, 0.031)),
    "events, a third in dead time": (
        EMITTER,
        lambda i: jc.trajectory(EMITTER, 100, i).to_events(0.03),
    ),
    "bins, rate × step 1": (EMITTER, lambda i: jc.trajectory(EMITTER, 300, i).to_bins(0.5)),
    "snapshots": (GENE, cells),
}
for title, (model, measure) in CASES.items():
    if sys.argv[2:] and title.split(",")[0] not in sys.argv[2:]:
        continue
    truth = {k: x for k, x in model.params.items() if k == "dark" or "dark" not in model.params}
    start = model.with_params(**{name: 1.5 * x for name, x in truth.items()})
    fits = [jc.fit(start, measure(i), list(truth), progress=False) for i in range(SETS)]
    covered = {
        k: np.mean([abs(f.params[k] - x) <= 1.96 * f.stderr[k] for f in fits])
        for k, x in truth.items()
    }
    first, value = next(iter(truth.items()))
    held = np.mean([(p := f.profile(first)).low <= value <= p.high for f in fits])
    print(f"{title}:", *(f"{name} {share:.1%}," for name, share in covered.items()), end=" ")
    print(f"profile {held:.1%}, {sum(bool(f.at_bound) for f in fits)} on a bound,", end=" ")
    print(
        f"p < 0.05 in {np.mean([f.p_value < 0.05 for f in fits]):.1%}, "
        f"{sum(f.converged for f in fits)} converged",
        flush=True,
    )
    jax.clear_caches()
