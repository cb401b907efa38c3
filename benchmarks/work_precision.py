"""Time against achieved error, for driven rings of 2, 10 and 100 states at order 4.

jcount and its peers each run at a range of tolerances. The figure is written to the path given,
or else to docs/work_precision.png.
"""

import sys
from functools import cache, partial
from math import comb
from pathlib import Path

import diffrax
import heyoka_peers
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numba_peers as peers
import numpy as np
from common import T, cumulants, error, once, race, ring_model

import jcount as jc

GRIDS = {2: (64, 64), 10: (32, 64), 100: (32, 16)}  # values of R and ω, for each number of states
RTOLS = 1e-5, 1e-8, 1e-10  # few, since each is a new program
TOLERANCES = 1e-6, 1e-8, 1e-10, 1e-12
STYLES = {"jcount": "o-", "heyoka": "d-.", "Numba RK45": "s--", "diffrax Dopri8, one core": "^:"}


@partial(jax.jit, static_argnums=0)
def dopri8(n, Rs, omegas, tolerance):
    """The moments [ω, R, order] by the paper's equations, in chunks of one frequency."""
    shift = np.array([[comb(k, j) * (j < k) for k in range(5)] for j in range(5)], float)
    signs = (-1.0) ** np.subtract.outer(range(5), range(5))
    phases = 2 * np.pi * np.arange(n) / n

    def point(R, omega):
        def slope(t, y, _):
            wave = jnp.cos(omega * t) * np.cos(phases) - jnp.sin(omega * t) * np.sin(phases)
            forward, back = (1 + R * wave)[:, None] * y, 0.5 * y
            flow = jnp.roll(forward, 1, 0) + jnp.roll(back, -1, 0) - forward - back
            return flow.at[1].add(forward[0] @ shift).at[0].add(back[1] @ (shift * signs))

        return (
            diffrax.diffeqsolve(
                diffrax.ODETerm(slope),
                diffrax.Dopri8(),
                0.0,
                T,
                0.02,
                jnp.zeros((n, 5)).at[0, 0].set(1),
                stepsize_controller=diffrax.PIDController(tolerance, tolerance),
                adjoint=diffrax.ForwardMode(),
            )
            .ys[0]
            .sum(0)[1:]
        )

    return jax.lax.map(lambda omega: jax.vmap(point, (0, None))(Rs, omega), omegas)


def curves(n):
    """For each program, its errors and its µs a point."""
    axes = {"R": np.linspace(0, 1, GRIDS[n][0]), "omega": np.geomspace(0.1, 10, GRIDS[n][1])}
    points = [x.ravel() for x in np.meshgrid(*axes.values(), indexing="ij")]
    model, solve = ring_model(n), peers.solver(peers.ring(n), 5 * n, 1.0)

    def ours(rtol):
        def point(model):
            return jc.solve(model, T, 4, rtol=rtol).cumulants[1:]

        return jc.sweep(point, model, axes, progress=False).value.values.reshape(-1, 4)

    @cache
    def compiled(tolerance):
        # A batch should hold points of one frequency, since it waits for its slowest.
        by_frequency = np.reshape(points, (2, *GRIDS[n])).T.reshape(-1, 2)
        return heyoka_peers.solver(heyoka_peers.ring(n), 4, by_frequency, tolerance)

    def taylor(tolerance):
        moments = compiled(tolerance)().reshape(*GRIDS[n][::-1], 4)
        return cumulants(moments.swapaxes(0, 1).reshape(-1, 4))

    def numba(tolerance):
        return cumulants(solve(*points, tolerance).reshape(-1, n, 5).sum(1)[:, 1:])

    def plain(tolerance):
        moments = np.asarray(dopri8(n, *axes.values(), tolerance))
        return cumulants(moments.swapaxes(0, 1).reshape(-1, 4))

    exact = taylor(1e-15)
    runs = (ours, RTOLS), (taylor, TOLERANCES), (numba, TOLERANCES), (plain, TOLERANCES[:3])
    for name, (function, tolerances) in zip(STYLES, runs, strict=True):
        calls = [partial(function, tolerance) for tolerance in tolerances]
        calls[0]()
        seconds, found = zip(*map(once, calls), strict=True)
        errors = [error(x, exact) for x in found]
        # The slow peer is timed once. All its tolerances share the program compiled above.
        times = np.array(seconds if function is plain else race(calls, 2)) / len(exact) * 1e6
        pairs = (f"{x:.0e} in {y:.1f} µs" for x, y in zip(errors, times, strict=True))
        print(f"{n} states, {name}:", ", ".join(pairs), flush=True)
        yield name, errors, times


def main(path):
    figure, panels = plt.subplots(1, 3, figsize=(9, 3.3), sharex=True, layout="constrained")
    for n, panel in zip(GRIDS, panels, strict=True):
        for name, errors, times in curves(n):
            panel.loglog(errors, times, STYLES[name], label=name)
        panel.set(title=f"{n} states", xlabel="largest error")
    panels[0].set_ylabel("µs a point")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(sys.argv[1] if sys.argv[1:] else Path(__file__).parents[1] / "docs/work_precision.png")
