"""How often the 95% interval of a fit to records holds the truth, over 200 sampled data sets.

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
COPIES = np.arange(24)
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


CASES = {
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
    start = model.with_params(**{name: 1.5 * x for name, x in model.params.items()})
    fits = [jc.fit(start, measure(i), list(model.params), progress=False) for i in range(SETS)]
    covered = {
        k: np.mean([abs(f.params[k] - x) <= 1.96 * f.stderr[k] for f in fits])
        for k, x in model.params.items()
    }
    print(f"{title}:", *(f"{name} {share:.1%}," for name, share in covered.items()), end=" ")
    print(
        f"p < 0.05 in {np.mean([f.p_value < 0.05 for f in fits]):.1%}, "
        f"{sum(f.converged for f in fits)} converged",
        flush=True,
    )
    jax.clear_caches()
