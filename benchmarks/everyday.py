"""Everyday jobs, beside what a user would write in NumPy, SciPy or QuTiP.

Each runs in a process of its own with no programs on disk. The arguments name the jobs.
"""

import os
import sys
from functools import partial

import numpy as np
from common import apart, liouvillian, once, peak_gigabytes, race
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse.linalg import splu
from scipy.special import expit

import jcount as jc

LOWER = np.eye(2, k=1)


def compare(title, ours, peer, rounds=2):
    first, found = once(ours)
    seconds, theirs = once(peer)
    gap = abs(found - theirs).max() / abs(theirs).max()
    own = race([ours], rounds)[0]
    print(
        f"{title}: {own:.3g} s, first call {first:.1f} s; the peer {seconds:.3g} s: ratio "
        f"{seconds / own:.3g}. They differ by {gap:.0e}",
        flush=True,
    )


def pump():
    """P(n) of one cycle of a stiff pump, against Radau on the count-resolved equation."""
    shut, level = "sin(pi*f*t)**2", "50*n - 28 + 30*shut"
    params = {"f": 1e9, "shut": shut, "gate": "1e13*exp(-60*shut)"}
    reactions = [
        jc.Reaction("-> n", f"(n < 3)*gate*fermi({level})"),
        jc.Reaction("n ->", f"(n > 0)*gate*fermi(50 - ({level}))"),
        jc.Reaction("n ->", "(n > 0)*1e12*exp(60*shut - 60)", count=1),
    ]
    model = jc.Model.from_reactions(reactions, {"n": 3}, params, {"n": 0}, period="1/f")

    def generator(phase, _, f):
        shut = np.sin(np.pi * phase) ** 2
        filling = expit(28 - 30 * shut - 50 * np.arange(3)), expit(30 * shut - 28 + [0, 50, 100])
        inside = 1e13 * np.exp(-60 * shut) * (np.diag(filling[0], -1) + np.diag(filling[1], 1))
        out = 1e12 * np.exp(60 * shut - 60) * np.eye(4, k=1)
        stay = inside - np.diag(inside.sum(0) + out.sum(0))
        return (np.kron(np.eye(3), stay) + np.kron(np.eye(3, k=-1), out)) / f

    def radau(f):
        options = {"jac": generator, "args": (f,), "rtol": 1e-7, "atol": 1e-18}
        slope = lambda x, y, f: generator(x, y, f) @ y  # noqa: E731
        end = solve_ivp(slope, (0, 1), np.eye(12)[0], "Radau", **options).y[:, -1]
        return end.reshape(3, 4).sum(1)

    def ours(f):
        return jc.distribution(model.with_params(f=f), 1 / f, range(3)).p

    for f in (1e9, 1e6, 3e7, 1e10):
        compare(f"a stiff pump's P(n) at {f:g} Hz", partial(ours, f), partial(radau, f))


def pulsed_g2(steps=2800, period=14.0):
    """A dot in a cavity under a pulse train. NumPy multiplies propagators of fixed steps, which
    are good to about 1e-4."""
    a, s = np.kron(np.diag(np.sqrt([1, 2]), 1), np.eye(2)), np.kron(np.eye(3), LOWER)
    H, drive, others = 2 * (a.T @ s + s.T @ a), (s + s.T) / 2, [0.1**0.5 * s, 0.1**0.5 * s.T @ s]
    pulse = "15.67*exp(-(t % 14 - 0.7)**2/0.0128)"
    model = jc.QuantumModel([H, (drive, pulse)], [jc.Collapse(a, 10.0, 1), *others], period=period)
    lags, dt = np.arange(0, steps, 10), period / steps

    def numpy():
        L, V = liouvillian(H, [10**0.5 * a, *others]).toarray(), liouvillian(drive).toarray()
        fields = 15.67 * np.exp(-((dt * (np.arange(steps) + 0.5) - 0.7) ** 2) / 0.0128)
        quiet = expm(L * dt)
        maps = [expm((L + x * V) * dt) if x > 1e-14 else quiet for x in fields]
        rho, jump, kicked = np.eye(36)[0] + 0j, np.kron(a, a), np.zeros((steps, 36), complex)
        for k in range(3 * steps):
            kicked[k % steps], rho = jump @ rho, maps[k % steps] @ rho
        rate, pairs = np.eye(6).ravel() @ jump, np.zeros(steps)
        mean = (kicked @ np.eye(6).ravel()).real.mean()
        for k in range(2 * steps - 1):
            low, high = max(k - steps + 1, 0), min(k + 1, steps)
            pairs[k - np.arange(low, high)] += (kicked[low:high] @ rate).real
            kicked[low:high] = kicked[low:high] @ maps[k % steps].T
        return pairs[lags] / steps / mean**2

    compare("a pulsed g2 at 280 delays", lambda: jc.g2(model, lags * dt), numpy)


def cavity(photons=150):
    """An atom in a driven cavity. Both sides build their matrix, and are timed once."""
    a = sparse.kron(sparse.diags(np.sqrt(1.0 + np.arange(photons)), 1), np.eye(2), "csr")
    s = sparse.kron(sparse.eye(photons + 1), LOWER, "csr")
    H = 14 * (a.T @ s + s.T @ a) - 0.55 * (a.T @ a + s.T @ s) - 4.2 * (a + a.T)

    def scipy():
        L, jump, trace = liouvillian(H, [a]), sparse.kron(a, a, "csr"), np.eye(H.shape[0]).ravel()
        solve = splu(L.tocsc() + sparse.csc_array(([1.0], ([0], [0])), L.shape)).solve
        rho = solve(np.eye(1, trace.size, dtype=complex)[0])
        flow = jump @ (rho := rho / (trace @ rho))
        shift = solve(trace @ flow * rho - flow)
        return np.real(trace @ flow + 2 * trace @ (jump @ (shift - trace @ shift * rho)))

    own, found = once(lambda: jc.long_time(jc.QuantumModel(H, [jc.Collapse(a, count=1)]), 3).noise)
    seconds, exact = once(scipy)
    print(
        f"a cavity's steady noise, {H.shape[0]} levels: first call {own:.1f} s; the peer "
        f"{seconds:.1f} s: ratio {seconds / own:.2f}. They differ by {abs(found / exact - 1):.0e}"
    )


def dense(levels=100):
    H, c = np.random.default_rng(0).normal(size=(2, levels, levels)) / levels**0.5
    model = jc.QuantumModel(H + H.T, [jc.Collapse(np.eye(levels, k=1), count=1), np.diag(c[0])])
    seconds, _ = once(lambda: jc.long_time(model))
    print(f"a dense Hamiltonian of {levels} levels: {seconds:.0f} s, {peak_gigabytes():.2f} GB")


def conditions(count=300):
    """A bond's lifetimes, each at its own force, beside the same number at one force."""
    random = np.random.default_rng(1)
    forces = random.uniform(0, 2, count)
    records = [jc.Record.from_dwells([0], [x]) for x in random.exponential(np.exp(forces))]
    bond = jc.Model([jc.Jump(0, 1, "k*exp(-x*F)")], {"k": 2.0, "x": 0.5, "F": 1.0}, 0)
    fit = partial(jc.fit, bond, records, starts=1, progress=False)
    many = partial(fit, ["k", "x"], conditions=[{"F": F} for F in forces])
    first, (own,), (one,) = once(many)[0], race([many]), race([partial(fit, ["k"])])
    print(f"{count} conditions: {own:.3f} s, first call {first:.0f} s: {own / one:.1f} times one")


def pulse_steps():
    drive = (LOWER + LOWER.T) / 2, "sqrt(pi/2)/w*exp(-((t - 7)/w)**2/2)"
    atom = jc.QuantumModel([drive], [jc.Collapse(LOWER, count=1)], {"w": 1.0}, 0)
    steps = {w: int(jc.solve(atom.with_params(w=w), 20.0).steps) for w in (1e-2, 1e-4, 1e-7)}
    print("steps by the width of a pulse after a quiet time:", steps)


def correlations(size=100):
    """⟨σ†(t + τ) σ(t)⟩ of a pulsed emitter. QuTiP gets its tolerance for an error near 1e-7."""
    import qutip

    def pulse(t):
        return 8 * np.exp(-((t - 0.6) ** 2) / 0.05)

    ts, s = np.linspace(0, 6, size), qutip.destroy(2)
    H, start = [[(s + s.dag()) / 2, pulse]], qutip.basis(2, 0)
    model, options = jc.QuantumModel(H, [s], initial=start), {"rtol": 1e-8, "atol": 1e-9}
    peer = partial(qutip.correlation_2op_2t, H, start, ts, ts, [s], s.dag(), s, options=options)
    peer()
    compare(
        f"a map of {size} × {size} times", lambda: jc.correlation(model, ts, s.dag(), s, ts), peer
    )


if len(sys.argv) == 1:
    os.environ["JCOUNT_CACHE"] = "off"
    apart("pump", "pulsed_g2", "cavity", "dense", "conditions", "pulse_steps", "correlations")
else:
    for name in sys.argv[1:]:
        globals()[name]()
