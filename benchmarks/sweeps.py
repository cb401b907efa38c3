"""The standard sweep against Numba, diffrax and SciPy; then a ring, and a sweep of gradients.

jcount has its default options, and on the ring also the loosest rtol that meets an error of 1e-8.
Each peer gets the loosest tolerance that meets 1e-8. Numba runs once more at jcount's own error.
"""

import sys
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numba_peers as peers
import numpy as np
from common import (
    AXES,
    GOAL,
    OMEGA,
    R,
    T,
    cumulants,
    diffrax_pump,
    error,
    loosest,
    once,
    race,
    ring_model,
    scipy_pump,
)

import jcount as jc

FIFTH = slice(2, None, 5)  # of the frequencies, for a slow peer


def compare(title, ours, exact, rivals):
    """`rivals` maps a name to a function of the tolerance, and the points that it solves."""
    first, found = once(ours)
    entries = [(name, f, rows, GOAL) for name, (f, rows) in rivals.items()]
    entries.insert(1, ("  at our error", *entries[0][1:3], error(found, exact)))
    calls = [partial(f, loosest(f, exact[rows], goal)) for _, f, rows, goal in entries]
    own, *times = race([ours, *calls], 5)
    own /= len(exact)
    print(
        f"{title}: {own * 1e6:.1f} µs a point, error {error(found, exact):.1e}, "
        f"first call {first:.1f} s"
    )
    for (name, _, rows, _), call, seconds in zip(entries, calls, times, strict=True):
        each = seconds / len(exact[rows])
        print(
            f"  {name:14} {each * 1e6:9.1f} µs, error {error(call(), exact[rows]):.1e}: "
            f"jcount is {each / own:.2f}×"
        )


def swept(function, model):
    return lambda: jc.sweep(function, model, AXES, progress=False).value.values.reshape(R.size, -1)


@jax.jit
def tsit5(tolerance):
    point = partial(diffrax_pump, tolerance=tolerance, solver=diffrax.Tsit5())
    # Chunks that fit the cache, each of one frequency, since `vmap` waits for its slowest point.
    omegas = AXES["omega"][FIFTH]
    found = jax.lax.map(lambda omega: jax.vmap(point, (0, None))(AXES["R"], omega), omegas)
    return found.swapaxes(0, 1).reshape(-1, 3)


def standard():
    solve, some = peers.solver(peers.pump, 6, 0.0), slice(None, None, 101)
    rivals = {
        "Numba RK45": (lambda tol: cumulants(solve(R, OMEGA, tol)[:, 3:]), slice(None)),
        "vmap of Tsit5": (lambda tol: cumulants(np.asarray(tsit5(tol))), FIFTH),
        "SciPy DOP853": (
            lambda tol: np.vstack(
                [scipy_pump(*x, [T], tol) for x in zip(R[some], OMEGA[some], strict=True)]
            ),
            some,
        ),
    }

    pump = jc.examples.pump()

    def ours():
        grid = jc.sweep(lambda m: jc.solve(m, T, 3), pump, AXES, progress=False)
        return grid.cumulants.values.reshape(-1, 4)[:, 1:]

    compare("pump, order 3", ours, rivals["Numba RK45"][0](1e-14), rivals)


def ring():
    model, solve = ring_model(10), peers.solver(peers.ring(10), 50, 1.0)

    def rival(tolerance):
        return cumulants(solve(R, OMEGA, tolerance).reshape(-1, 10, 5).sum(1)[:, 1:])

    def ours(rtol=None):
        return swept(lambda m: jc.solve(m, T, 4, rtol=rtol).cumulants[1:], model)

    exact, rivals = rival(1e-14), {"Numba RK45": (rival, slice(None))}
    compare("10-state ring, order 4", ours(), exact, rivals)
    # Each rtol is a new program, so the search starts near its end and goes by the peer's steps.
    rtol = 10**-6.25
    while error(ours(rtol)(), exact) > GOAL:
        rtol /= 10**0.25
    compare(f"the same with rtol matched, {rtol:.1e}", ours(rtol), exact, rivals)


def gradients():
    solve = peers.solver(peers.pump_gradient, 18, 0.0)

    def rival(tolerance):
        y = solve(R, OMEGA, tolerance).reshape(-1, 3, 6)[..., 3:]
        return cumulants(y[:, :1] + 1e-30j * y[:, 1:])[..., 2].imag * 1e30

    def gradient(model):
        slopes = jax.grad(lambda m: jc.solve(m, T, 3).cumulants[3])(model).params
        return jnp.stack([slopes["R"], slopes["omega"]])

    ours = swept(gradient, jc.examples.pump())
    compare("gradient of the pump's c3", ours, rival(1e-14), {"Numba RK45": (rival, slice(None))})


if __name__ == "__main__":
    for name in sys.argv[1:] or ["standard", "ring", "gradients"]:
        globals()[name]()
