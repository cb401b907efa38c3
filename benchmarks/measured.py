"""Fits to other people's measurements: python benchmarks/measured.py FOLDER [NAME …].

docs/fitting.md says where the data come from. FOLDER has a folder for each name below.
"""

import json
import sys
from pathlib import Path

import common
import numpy as np
from likelihoods import CH82, LEVELS, TAU

import jcount as jc

LIGHT = jc.Model([jc.Jump(0, 0, "rate", count=1)], {"rate": 1.0})


def show(found):
    print(
        found,
        *(
            f"  {c.name}: {c.size} values, distance {c.distance:.3f}, p = {c.p_value:.2g}"
            for c in found.checks
        ),
        sep="\n",
    )


def double_dot(folder):
    states, times = folder / "bias955_states.npy", folder / "bias955_time.npy"
    dot = jc.examples.double_dot(1, 1, 1, 1, 1, 1, detailed=True)
    record = jc.Record.from_file(states, "samples", times=times, given_first=True)
    found = jc.fit(dot, record, list(dot.params))
    show(found)
    data = jc.Observations.from_file(states, model=dot, times=times, windows=64 * 0.015401)
    print("From the mean counts:", jc.fit(dot, data.select(orders="mean"), list(dot.params)))
    net = jc.examples.double_dot()
    print("Net 2→1 count:", jc.Observations.from_trace(net, record.values, 64, dt=1).values)


def ageing_dot(folder):
    """Levels 0 to 6. A jump of one level has its own a, and a skip a share of a common one."""
    path, columns = folder / "V_qpc.npy", {"level": 1, "dwell": 2}
    record = jc.Record.from_file(path, "dwells", columns, sample_rate=4e5)
    low = np.arange(6)
    jumps = [jc.Jump(low, low + 1, "up/(t + b)"), jc.Jump(low + 1, low, "down/(t + b)")]
    for skip, name in ((2, "two"), (3, "three")):
        low = np.arange(7 - skip)
        jumps.append(jc.Jump(np.r_[low, low + skip], np.r_[low + skip, low], f"{name}/(t + b)"))
    params = {
        "up": np.full(6, 100.0),
        "down": np.full(6, 100.0),
        "two": 5.0,
        "three": 0.5,
        "b": 1.0,
    }
    model = jc.Model(jumps, params, initial=int(record.values[0]))
    show(jc.fit(model, record, list(params), starts=1))


def transplants(folder):
    columns = {"record": "PTNUM", "time": "years"}
    visits = jc.Record.from_file(folder / "cav.csv", "samples", columns)
    rates = dict.fromkeys(["k12", "k14", "k32", "k34"], 0.25)
    rates |= dict.fromkeys(["k21", "k23", "k24"], 0.166)
    model = jc.Model([jc.Jump(name[1], name[2], name) for name in rates], rates, initial="1")
    print(f"At msm's rates, −2 ln L = {-2 * jc.log_likelihood(model, visits):.6f}")
    show(jc.fit(model, visits, list(rates)))


def channel(folder):
    bursts = json.loads(next(folder.glob("*.json")).read_text())
    levels = ["open", "shut"] * max(map(len, bursts))
    records = [jc.Record.from_dwells(levels[: len(b)], b, LEVELS, TAU) for b in bursts]
    model = jc.Model.from_matrix(CH82 - np.diag(CH82.sum(1)), by="rows")
    print(f"log10 L = {jc.log_likelihood(model, records) / np.log(10):.4f}")


def locust(folder):
    spans = [(30 * i, 30 * i + 28.75) for i in range(30) if i not in (10, 20)]
    trials = jc.Record.from_file(
        next(folder.glob("*.txt")), "events", sample_rate=15e3, spans=spans
    )
    show(jc.fit(LIGHT, trials, ["rate"]))


def coal(folder):
    for start, stop in ((1851, 1891), (1891, 1963)):
        record = jc.Record.from_file(folder / "coal.csv", "events", start=start, stop=stop)
        found = jc.fit(LIGHT, record, ["rate"])
        rate, error = found.params["rate"], found.stderr["rate"]
        print(f"{start}–{stop - 1}: {rate:.3f} ± {error:.3f} a year, p = {found.p_value:.2g}")


def grasshopper(folder):
    spikes = jc.Observations.from_file(next(folder.glob("grass*.txt")), windows=[1e4, 5e4, 1e5])
    print("Fano factor in 10, 50 and 100 ms:", spikes.fano.round(2))


def yeast(folder):
    columns = {"time": "time", "value": "RNA_STL1_total_TS3Full"}
    cells = jc.Observations.from_file(next(folder.glob("*.csv")), columns=columns, of=range(200))
    for t in (0, 10):
        print(f"Mean and variance at t = {t}:", cells.select(ts=t).values.round(4))


for case in (double_dot, ageing_dot, transplants, channel, locust, coal, grasshopper, yeast):
    if case.__name__ in sys.argv[2:] or not sys.argv[2:]:
        print(f"\n== {case.__name__}", flush=True)
        print(f"({common.once(lambda f=case: f(Path(sys.argv[1], f.__name__)))[0]:.0f} s)")
