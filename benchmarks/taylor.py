"""Sweeps against heyoka, which gets the loosest power of ten as its tolerance that meets jcount's
error. Both use two threads. The arguments name the jobs, and by default all run."""

import sys
from functools import partial

import heyoka_peers as peers
import jax
import jax.numpy as jnp
import numpy as np
from common import T, error, once, race, ring_model

import jcount as jc

FINEST = 1e-13  # the reference is no better
PUMP = [
    (0, 1, "1 + R*cos(omega*t)", 0),
    (1, 0, "1.0", 0),
    (1, 0, "1.0", 1),
    (0, 1, "1 + R*sin(omega*t)", -1),
]
LEFT, RIGHT = (f"1/(1 + exp(3*R*sin(omega*t) {bias}))" for bias in ("- 1", "+ 1"))
FERMI = [(0, 1, LEFT, 0), (1, 0, f"1 - {LEFT}", 0), (0, 1, RIGHT, -1), (1, 0, f"1 - {RIGHT}", 1)]
ARRHENIUS = [
    jump
    for i, barrier in enumerate(f"R*cos(omega*t + {2 * np.pi * k / 3})" for k in range(3))
    for jump in (
        (i, (i + 1) % 3, f"exp({barrier})", int(i == 0)),
        ((i + 1) % 3, i, f"0.5*exp(-{barrier})", -int(i == 0)),
    )
]
# The jumps, the order, and the values of each of R and ω.
JOBS = {
    "pump": (PUMP, 3, 96),
    "ring10": (peers.ring(10), 4, 96),
    "ring100": (peers.ring(100), 4, 24),
    "fermi": (FERMI, 3, 96),
    "arrhenius": (ARRHENIUS, 3, 96),
    "gradient": (PUMP, 3, 96),
}


def model_of(name):
    jumps = JOBS[name][0]
    if name.startswith("ring"):
        return ring_model(len(jumps) // 2)
    return jc.Model([jc.Jump(*x) for x in jumps], {"R": 0.5, "omega": 1.0}, 0, "2*pi/omega")


def compare(name):
    (jumps, order, side), model, gradient = JOBS[name], model_of(name), name == "gradient"
    axes = {"omega": np.geomspace(0.1, 10, side), "R": np.linspace(0, 1, side)}
    points = [(R, omega) for omega in axes["omega"] for R in axes["R"]]

    def moments(model):
        return jc.solve(model, T, order).moments[1:]

    def slopes(model):
        found = jax.jacfwd(moments)(model).params
        return jnp.stack([found["R"], found["omega"]], -1)

    def ours():
        grid = jc.sweep(slopes if gradient else moments, model, axes, progress=False)
        return grid.value.values.reshape(exact.shape)

    exact = peers.solver(jumps, order, points, 1e-15, gradient)()
    first, found = once(ours)
    own = error(found, exact)
    for digits in range(7, 16):
        built, theirs = once(partial(peers.solver, jumps, order, points, 10.0**-digits, gradient))
        if error(theirs(), exact) <= max(own, FINEST):
            break
    times = race([ours, theirs]) / len(points) * 1e6
    print(
        f"{name}: jcount {times[0]:.1f} µs a point at an error of {own:.0e}, first call "
        f"{first:.0f} s; heyoka {times[1]:.1f} µs at {error(theirs(), exact):.0e}, built in "
        f"{built:.1f} s: jcount is {times[1] / times[0]:.2f}×",
        flush=True,
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or JOBS:
        compare(name)
