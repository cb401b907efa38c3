"""Reading text beside numpy.loadtxt: python benchmarks/reading.py [SCALE].

Each figure comes from a fresh process. Memory is its peak above that after the imports.
SCALE multiplies the sizes, which are 10 MB for a trace and 20 million for the events.
"""

import gc
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import peak_gigabytes

import jcount as jc

DT = 0.015
NAMES = np.array(["shut", "open"])


def write(path, case, scale):
    """Write the file in parts, so that the processes that follow inherit little memory."""
    random, done, clock = np.random.default_rng(0), 0, 0.0
    with open(path, "w") as stream:
        stream.write("time,state\n" * (case == "timed"))
        while done < 2e7 * scale if case == "events" else stream.tell() < 1e7 * scale:
            states = (random.random(20_000) < 0.2).cumsum() % 2
            if case == "events":
                times = clock + random.exponential(1e-3, 20_000).cumsum()
                rows, clock = [f"{t:.9f}" for t in times], times[-1]
            elif case == "timed":
                rows = [f"{i * DT:.3f},{state}" for i, state in enumerate(states, done)]
            else:
                rows = NAMES[states] if case == "named" else states.astype(str)
            stream.write("\n".join(rows) + "\n")
            done += len(rows)


def measure(path, case, reader):
    a, b = NAMES.tolist() if case == "named" else (0, 1)
    gate = jc.Model([jc.Jump(a, b, 1.0, count=1), jc.Jump(b, a, 1.0)])
    step = {"dt": DT} if case in ("plain", "named") else {}
    layout = {"timed": {"delimiter": ",", "skiprows": 1}, "named": {"dtype": "U4"}}.get(case, {})
    kind = "events" if case == "events" else "samples"
    call = {
        "loadtxt": lambda: np.loadtxt(path, **layout),
        "Record": lambda: jc.Record.from_file(path, kind, **step),
        "Observations": lambda: jc.Observations.from_file(path, windows=1.5, model=gate, **step),
    }[reader]
    if reader == "Observations" and kind == "samples":
        # The model's weights are compiled once, which is no part of reading.
        jc.Observations.from_trace(gate, [a, a, b] * 2000, 1.5, dt=DT, blocks=20)
    gc.collect()  # else the garbage of the imports is charged to whichever reader makes objects
    before, start = peak_gigabytes(), time.process_time()
    call()
    print(time.process_time() - start, peak_gigabytes() - before)


def main(scale):
    for case in ("plain", "timed", "named", "events"):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "data.txt")
            write(path, case, scale)
            print(f"{case}, {path.stat().st_size / 1e6:.0f} MB")
            for reader in ("loadtxt", "Record", "Observations"):
                command = [sys.executable, __file__, path, case, reader]
                seconds, memory = map(float, subprocess.check_output(command).split())
                if reader == "loadtxt":
                    peer = seconds
                print(
                    f"  {reader:12} {seconds:6.2f} s of CPU {seconds / peer:5.1f}× {memory:5.2f} GB"
                )


if __name__ == "__main__":
    if len(sys.argv) == 4:
        measure(*sys.argv[1:])
    else:
        main(float(sys.argv[1]) if sys.argv[1:] else 1)
