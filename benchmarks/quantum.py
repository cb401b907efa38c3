"""Quantum models: sweeps against QuTiP and a `vmap` of diffrax, and cavities of 30 and 100 levels.

jcount has its default options. Each case runs in a process of its own, with no programs on disk.
"""

import itertools
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from math import comb

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from common import apart, cumulants, error, liouvillian, loosest, once, peak_gigabytes, race
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import splu

import jcount as jc

HALF_X, LOWER = np.array([[0, 0.5], [0.5, 0]]), np.array([[0.0, 1], [0, 0]])
DEPTHS, FREQUENCIES = np.linspace(0, 1, 128), np.linspace(1, 4, 32)


def steady():
    """The current and noise of a coherent double dot. QuTiP gets a Liouvillian that is a sum of
    parts built beforehand, and the fastest of its settings. Its "direct" methods, the defaults,
    spend nearly all their time in rebuilding its dispatch tables."""
    import qutip

    axes = {"detuning": np.linspace(-3, 3, 50), "tunnelling": np.geomspace(0.05, 2, 40)}
    points = list(itertools.product(*axes.values()))
    dot = jc.examples.coherent_double_dot(k_in=1.0, k_out=0.25)

    def ours():
        grid = jc.sweep(jc.long_time, dot, axes, progress=False)
        return grid.cumulant_rates.values.reshape(-1, 3)[:, 1:]

    def loop(form, state, inverse):
        element = partial(qutip.projection, 3)
        entering, leaving = element(1, 0), 0.5 * element(0, 2)
        fixed = qutip.liouvillian(None, [entering, leaving]).to(form)
        split = qutip.liouvillian((element(1, 1) - element(2, 2)) / 2).to(form)
        hop = qutip.liouvillian(element(1, 2) + element(2, 1)).to(form)
        jump = qutip.sprepost(leaving, leaving.dag()).to(form)

        def point(detuning, tunnelling):
            L = fixed + detuning * split + tunnelling * hop
            found = qutip.countstat_current_noise(
                L,
                [],
                rhoss=qutip.steadystate(L, method=state),
                J_ops=[jump],
                sparse=inverse == "direct",
                method=inverse,
            )
            return [np.ravel(part)[0].real for part in found[:2]]

        return lambda points: np.array([point(*x) for x in points])

    settings = list(itertools.product(("csr", "dense"), ("direct", "svd"), ("direct", "solve")))
    trials = race([partial(loop(*x), points[:4]) for x in settings], 2) / 4
    best = settings[trials.argmin()]
    first, found = once(ours)
    theirs = partial(loop(*best), points)
    (own,), (other,) = race([ours], 30), race([theirs], 3)
    print(
        f"double dot, current and noise at {len(points):,} points: {own * 1e3:.1f} ms, "
        f"first call {first:.1f} s\n"
        f"  QuTiP {best} {other:.2f} s: jcount is {other / own:.0f}×; "
        f"the values differ by {abs(found / theirs() - 1).max():.0e}\n"
        f"  QuTiP's defaults, {trials[0] * 1e3:.0f} ms a point: "
        f"jcount is {trials[0] * len(points) / own:.0f}×"
    )


@partial(jax.jit, static_argnums=0)
def bloch(solver, T, tolerance, w):
    """The moments 1 to 3 at every depth, in the fewest real variables: the moments eₖ with the atom
    excited, those vₖ of the one coherence that a resonant drive makes, and the total moments mₖ."""

    def slope(t, y, a):
        (e0, e1, e2, v0, v1, v2, m1, m2, _), rabi = y, 1 + a * jnp.cos(w * t)
        return jnp.stack(
            [rabi * v - e for e, v in ((e0, v0), (e1, v1), (e2, v2))]
            + [rabi * (m / 2 - e) - v / 2 for e, v, m in ((e0, v0, 1), (e1, v1, m1), (e2, v2, m2))]
            + [e0, 2 * e1 + e0, 3 * (e2 + e1) + e0]
        )

    def point(a):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(slope),
            getattr(diffrax, solver)(),
            0.0,
            T,
            0.02,
            jnp.zeros(9),
            a,
            stepsize_controller=diffrax.PIDController(tolerance, tolerance),
            adjoint=diffrax.ForwardMode(),
            max_steps=None,
            throw=False,
        ).ys[0, 6:]

    return jax.vmap(point)(DEPTHS)


def driven():
    """An atom whose Rabi frequency is modulated. The peer's chunks have one frequency each, since
    `vmap` waits for its slowest point, and they are spread over all cores."""
    atom = jc.QuantumModel(
        [(HALF_X, "1 + a*cos(w*t)")],
        [jc.Collapse(LOWER, count=1)],
        params={"a": 0.5, "w": 2.0},
        initial=0,
        period="2*pi/w",
    )
    pool, axes = ThreadPoolExecutor(os.cpu_count()), {"w": FREQUENCIES, "a": DEPTHS}

    def ours(T):
        grid = jc.sweep(jc.solve, atom, axes, ts=T, order=3, progress=False)
        return grid.cumulants.values[..., 1:]

    def theirs(solver, T, rows, tolerance):
        chunk = partial(bloch, solver, T, float(tolerance))
        return cumulants(np.stack([*pool.map(lambda w: np.asarray(chunk(w)), FREQUENCIES[rows])]))

    solvers = ("Tsit5", "Dopri8")
    for solver in solvers:
        print(f"diffrax {solver}: first call {once(partial(theirs, solver, 1.0, [0], 1))[0]:.1f} s")
    # Rounding in the peer's large moments limits it at a late time, so there it may err by 1e-9.
    for T, rows, least in ((5.0, slice(None), 0), (100.0, slice(8, None, 16), 1e-9)):
        first, found = once(partial(ours, T))
        exact = theirs("Dopri8", T, rows, 1e-14)
        miss, rivals = error(found[rows], exact), [partial(theirs, s, T, rows) for s in solvers]
        calls = [partial(rival, loosest(rival, exact, max(miss, least))) for rival in rivals]
        own, *times = race([partial(ours, T), *calls], 3)
        own /= found[..., 0].size
        print(
            f"modulated atom, order 3, T = {T:g}: {own * 1e6:.1f} µs a point, error {miss:.1e}, "
            f"first call {first:.1f} s"
        )
        for solver, call, seconds in zip(solvers, calls, times, strict=True):
            each = seconds / exact[..., 0].size
            print(
                f"  vmap of {solver:6} {each * 1e6:9.1f} µs, error {error(call(), exact):.1e}: "
                f"jcount is {each / own:.1f}×"
            )


def ladder(levels):
    return sparse.diags_array(np.sqrt(np.arange(1, levels)), offsets=1, format="csr")


def measure(title, ours, exact):
    """The peak memory is read before the check adds to it."""
    (first, found), (second, _) = once(ours), once(ours)
    print(
        f"{title}: {second:.2f} s, first call {first:.1f} s, {peak_gigabytes():.2f} GB, "
        f"relative error {abs(found[1:] / exact() - 1).max():.0e}"
    )


def cavity(levels=30, T=10.0):
    """A Kerr cavity under a modulated drive. SciPy integrates its moments as the check."""
    a = ladder(levels)
    H, drive = 0.05 * a.T @ a.T @ a @ a - 0.5 * a.T @ a, a + a.T
    model = jc.QuantumModel(
        [H, (drive, "1 + 0.5*cos(2*t)")], [jc.Collapse(a, count=1)], initial=0, truncated=True
    )

    def exact():
        fixed, driving, jump = liouvillian(H, [a]), liouvillian(drive), sparse.kron(a, a, "csr")
        lower = np.array([[comb(k, j) * (j < k) for k in range(4)] for j in range(4)])

        def slope(t, y):
            y = y.reshape(-1, 4)
            return (
                fixed @ y + (1 + 0.5 * np.cos(2 * t)) * (driving @ y) + jump @ y @ lower
            ).ravel()

        start = np.eye(1, 4 * levels**2, dtype=complex)[0]
        y = solve_ivp(slope, (0, T), start, "DOP853", [T], rtol=1e-12, atol=1e-14).y
        return cumulants(np.trace(y.reshape(levels, levels, 4)).real[1:])

    title = f"driven Kerr cavity, {levels} levels, order 3, T = {T:g}"
    measure(title, lambda: jc.solve(model, T, 3).cumulants, exact)


def steady_cumulants(title, H, counted, *others):
    """The check is Rayleigh–Schrödinger perturbation theory in s, by SciPy's sparse LU."""
    model = jc.QuantumModel(H, [jc.Collapse(counted, count=1), *others])

    def exact():
        L, jump = liouvillian(H, [counted, *others]), sparse.kron(counted, counted, "csr")
        trace = np.eye(H.shape[0]).ravel()
        solve = splu(sparse.vstack([sparse.csr_array(trace[None]), L[1:]], "csc")).solve
        rho, rates = [solve(np.eye(1, trace.size, dtype=complex)[0])], []
        for k in (1, 2, 3):
            source = jump @ sum(comb(k, j) * rho[j] for j in range(k))
            rates.append(trace @ source)
            source -= sum(comb(k, j) * rates[k - j - 1] * rho[j] for j in range(k))
            rho.append(solve(np.append(0, -source[1:])))
        return np.real(rates)

    measure(f"{title}, 3 steady cumulants", lambda: jc.long_time(model, 3).cumulant_rates, exact)


def kerr():
    a = ladder(100)
    H = 0.01 * a.T @ a.T @ a @ a + 5 * (a + a.T)
    steady_cumulants("Kerr cavity, 100 levels", H, a)


def jaynes_cummings():
    a, lower = sparse.kron(ladder(50), np.eye(2), "csr"), sparse.kron(np.eye(50), LOWER, "csr")
    H = 0.3 * a.T @ a + a.T @ lower + lower.T @ a + 2 * (a + a.T)
    steady_cumulants("atom × cavity, 2 × 50 levels", H, a, 0.5 * lower)


if len(sys.argv) == 1:
    os.environ["JCOUNT_CACHE"] = "off"
    apart("steady", "driven", "cavity", "kerr", "jaynes_cummings")
else:
    globals()[sys.argv[1]]()
