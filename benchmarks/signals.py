"""A fit to a raw sensor trace beside hmmlearn, and the same at ten times its length.

python benchmarks/signals.py FOLDER fits the double dot in that folder of data. Without it, the
trace is simulated with the same size, rates and noise.
"""

import sys
from pathlib import Path

import numpy as np
from common import once, peak_gigabytes, race
from hmmlearn.hmm import GaussianHMM
from scipy.linalg import expm

import jcount as jc

SIZE, STEP = 111_331, 0.020089535
SOURCE, TARGET = np.nonzero(1 - np.eye(3))
RATES = np.array([12.994, 5.397, 9.256, 0.480, 5.379, 0.685])
MEANS, WIDTHS = np.array([7.8422, 2.3123, -11.0744]) / 1e3, np.array([0.9063, 0.9841, 1.464]) / 1e3
ROUGH = {"k": np.full(6, 3.0), "m": np.array([0.009, 0.001, -0.01]), "s": np.full(3, 0.002)}
DOT = jc.Model([jc.Jump(SOURCE, TARGET, "k")], ROUGH)


def simulated():
    states = jc.trajectory(DOT.with_params(k=RATES), SIZE * STEP, 0).to_samples(STEP).values[:SIZE]
    return np.random.default_rng(0).normal(MEANS[states], WIDTHS[states])


def ours(values, **clock):
    record = jc.Record.from_signal(values, **clock, mean="m", sd="s")
    return jc.fit(DOT, record, {"k": None, "m": (None, None), "s": None}, starts=1, progress=False)


def peer(values):
    """From the same start, until ln L gains less than 0.01. Its scaled pass fails at an outlier."""
    chain = GaussianHMM(3, init_params="", n_iter=500, covars_prior=0)
    rates = np.full((3, 3), 3.0) - 9 * np.eye(3)
    chain.startprob_, chain.transmat_ = np.ones(3) / 3, expm(rates * STEP)
    chain.means_, chain.covars_ = ROUGH["m"][:, None], ROUGH["s"][:, None] ** 2
    return chain.fit(values[:, None])


if sys.argv[1:]:
    times, values = np.load(Path(sys.argv[1]) / "double_dot" / "bias0_sensor.npy").T
else:
    times, values = None, simulated()
first, found = once(lambda: [ours(values, dt=STEP)])
theirs, mine = race([lambda: peer(values), lambda: ours(values, dt=STEP)], 3)
chain = peer(values).monitor_
print(found[0], f"hmmlearn: ln L = {chain.history[-1]:.3f} in {chain.iter} iterations", sep="\n")
print(f"{mine:.2f} s, peer {theirs:.2f} s: ratio {theirs / mine:.2f}; first call {first:.0f} s")
memory = peak_gigabytes()
(longer,) = race([lambda: ours(np.tile(values, 10), dt=STEP)], 1)
print(f"ten times as long: {longer / mine:.1f} times the time")
print(f"peak memory: {memory:.2f} GB, and then {peak_gigabytes():.2f} GB")
if times is not None:
    print(
        ours(values, times=times),
        f"uneven times: {once(lambda: ours(values, times=times))[0]:.1f} s",
    )
