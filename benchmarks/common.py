"""What the benchmarks share. Importing it turns 64-bit mode on."""

import bisect
import resource
import subprocess
import sys
import time

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)

AXES = {"R": np.linspace(0, 1, 100), "omega": np.geomspace(0.1, 10, 100)}
R, OMEGA = (x.ravel() for x in np.meshgrid(*AXES.values(), indexing="ij"))
T = 10.0
GOAL = 1e-8


def once(function):
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def race(functions, rounds=7):
    """The best time of each function. They take turns, so that all meet the same noise."""
    for function in functions:
        function()
    return np.min([[once(function)[0] for function in functions] for _ in range(rounds)], axis=0)


def error(found, exact):
    return float(np.max(abs(np.asarray(found) - exact) / (1 + abs(exact))))


def loosest(solve, exact, goal=GOAL):
    """The loosest tolerance, in steps of 10^(1/4), at which `solve(tolerance)` meets the goal."""
    tolerances = 10 ** np.arange(np.log10(goal) + 3, -13, -0.25)
    return tolerances[
        bisect.bisect(tolerances, False, key=lambda t: error(solve(t), exact) <= goal)
    ]


def cumulants(moments):
    """From the moments 1, 2, 3 and perhaps 4, on the last axis."""
    m1, m2, m3, *m4 = (moments[..., k] for k in range(moments.shape[-1]))
    found = [m1, m2 - m1**2, m3 - 3 * m2 * m1 + 2 * m1**3]
    found += [m - 4 * m3 * m1 - 3 * m2**2 + 12 * m2 * m1**2 - 6 * m1**4 for m in m4]
    return np.stack(found, -1)


def pump_flow(f0, f1, f2, m0, m1, m2, a, b, out):
    """The paper's equations in the fewest variables: the moments fₖ with the site filled, and the
    total moments mₖ. The reservoirs fill it at `a` and `b`, and each empties it at `out`."""
    e0, e1, e2 = m0 - f0, m1 - f1, m2 - f2
    return (
        (a + b) * e0 - 2 * out * f0,
        (a + b) * e1 - b * e0 - 2 * out * f1,
        (a + b) * e2 + b * (e0 - 2 * e1) - 2 * out * f2,
        out * f0 - b * e0,
        out * (2 * f1 + f0) + b * (e0 - 2 * e1),
        out * (3 * (f2 + f1) + f0) - b * (3 * (e2 - e1) + e0),
    )


def scipy_pump(R, omega, ts, tolerance):
    """Cumulants [time, order] by SciPy's DOP853."""
    from math import cos, sin

    from scipy.integrate import solve_ivp

    def slope(t, y):
        f0, f1, f2, m1, m2, _ = y.tolist()
        return pump_flow(
            f0, f1, f2, 1.0, m1, m2, 1 + R * cos(omega * t), 1 + R * sin(omega * t), 1.0
        )

    saved = ts if len(ts) > 1 else None
    y = solve_ivp(
        slope, (0, ts[-1]), np.zeros(6), "DOP853", saved, rtol=tolerance, atol=tolerance
    ).y
    return cumulants(y[3:, -len(ts) :].T)


def diffrax_pump(R, omega, tolerance, solver):
    """The moments 1 to 3 at T, by a diffrax `solver`."""
    import diffrax
    import jax.numpy as jnp

    def slope(t, y, _):
        a, b = 1 + R * jnp.cos(omega * t), 1 + R * jnp.sin(omega * t)
        return jnp.stack(pump_flow(*y[:3], 1.0, *y[3:5], a, b, 1.0))

    return diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        solver,
        0.0,
        T,
        0.02,
        jnp.zeros(6),
        stepsize_controller=diffrax.PIDController(tolerance, tolerance),
        adjoint=diffrax.ForwardMode(),
        throw=False,
    ).ys[0, 3:]


def ring_model(n):
    """A wave of forward rates runs round a ring of n states. One link is counted."""
    import jcount as jc

    i = np.arange(n)
    jumps = [
        jc.Jump(i, (i + 1) % n, "1 + R*cos(omega*t + phase)", 1 * (i == 0)),
        jc.Jump((i + 1) % n, i, 0.5, -1 * (i == 0)),
    ]
    return jc.Model(jumps, {"R": 0.5, "omega": 1.0, "phase": 2 * np.pi * i / n}, 0, "2*pi/omega")


def liouvillian(H, collapses=()):
    """For real operators, acting on the rows of ρ laid end to end."""
    from scipy import sparse

    one = sparse.eye_array(H.shape[0])
    G = -1j * H - sum(c.T @ c for c in collapses) / 2
    jumps = sum(sparse.kron(c, c) for c in collapses)
    return sparse.csr_array(sparse.kron(G, one) + sparse.kron(one, G.conj()) + jumps)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e6
    )


def apart(*cases):
    """Run this script again for each case, so that memory and compilation are its own."""
    for case in cases:
        subprocess.run([sys.executable, sys.argv[0], *str(case).split()], check=True)
