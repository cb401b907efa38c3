"""Independent answers for quantum models, from dense complex superoperators in SciPy."""

import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jcount as jc

LOWER, HALF_X, EXCITED = np.eye(2, k=1), (1 - np.eye(2)) / 2, np.diag([0.0, 1.0])


def sides(x):
    return np.kron(x, np.eye(len(x))) + np.kron(np.eye(len(x)), x.conj())


def gain(c):
    return np.kron(c, c.conj())


class Lindblad:
    """`H` is a matrix or a function of t. `jumps` holds (c, weight), and `homodyne` each x."""

    def __init__(self, H, jumps, homodyne=()):
        self.H, self.jumps, self.homodyne = H if callable(H) else lambda t: H, jumps, homodyne
        self.d = len(self.H(0.0))
        self.one = np.eye(self.d).ravel()

    def term(self, k, t=0.0):
        """The coefficient of s^k in the tilted generator."""
        L = sum(gain(c) * w**k / math.factorial(k) for c, w in self.jumps)
        for x in self.homodyne:
            L = L + [gain(x), sides(x), np.eye(self.d**2) / 2, 0][min(k, 3)]
        if k == 0:
            decay = sum(c.conj().T @ c for c in [*(c for c, _ in self.jumps), *self.homodyne])
            L = L + sides(-1j * self.H(t) - decay / 2)
        return L

    def tilted(self, s, t=0.0):
        L = self.term(0, t) + sum(gain(c) * np.expm1(s * w) for c, w in self.jumps)
        return L + sum(s * sides(x) + s**2 / 2 * np.eye(self.d**2) for x in self.homodyne)

    def steady(self):
        L = self.term(0)
        return np.linalg.solve(L + np.outer(self.one, self.one), self.one)

    def evolve(self, rho, t, order, driven=False):
        """The cumulants, and ρ."""

        def block(t):
            return sum(np.kron(np.eye(order + 1, k=-k), self.term(k, t)) for k in range(order + 1))

        y = np.pad(np.ravel(rho).astype(complex), (0, order * self.d**2))
        y = flow(block, y, 0, t) if driven else expm(block(0) * t) @ y
        F, K = (y.reshape(order + 1, -1) @ self.one).real, [0.0]
        for k in range(1, order + 1):
            K.append(F[k] - sum(j * K[j] * F[k - j] for j in range(1, k)) / k)
        factorials = [math.factorial(k) for k in range(order + 1)]
        return np.multiply(K, factorials), y[: self.d**2].reshape(self.d, self.d)

    def rates(self, order):
        """The cumulant rates, by perturbation theory."""
        psi, rho, L = [self.steady()], [0.0], [self.term(k) for k in range(order + 1)]
        for k in range(1, order + 1):
            source = sum(L[j] @ psi[k - j] for j in range(1, k + 1))
            rho.append((self.one @ source).real)
            source = source - sum(rho[j] * psi[k - j] for j in range(1, k + 1))
            psi.append(np.linalg.solve(np.outer(psi[0], self.one) - L[0], source))
        return np.array([x * math.factorial(k) for k, x in enumerate(rho)])

    def theta(self, s):
        return np.linalg.eigvals(self.tilted(s)).real.max()

    def counted(self):
        return sum(gain(c) for c, w in self.jumps if w)


def flow(L, y, start, stop):
    found = solve_ivp(lambda t, y: L(t) @ y, (start, stop), y, "DOP853", rtol=1e-12, atol=1e-24)
    return found.y[:, -1]


def random_model(seed, d, homodyne=False, **arguments):
    """A dense model with complex operators and counts of both signs, and its oracle."""
    random = np.random.default_rng(seed)
    H, a, b, c = random.normal(size=(4, d, d, 2)) @ [1, 1j] / d**0.5
    H = H + H.conj().T
    jumps = [jc.Collapse(a, "g", count=1), jc.Collapse(b, 0.3, count=-2)]
    jumps.append(jc.Homodyne(c, "g", 0.7) if homodyne else jc.Collapse(c, "g"))
    model = jc.QuantumModel([(H, "h")], jumps, {"g": 0.5, "h": -1.0}, **arguments)
    known = [(a * 0.5**0.5, 1), (b * 0.3**0.5, -2)] + [(c * 0.5**0.5, 0)] * (not homodyne)
    return model, Lindblad(-H, known, [c * 0.5**0.5 * np.exp(-0.7j)] * homodyne)


def atom(Omega, Delta=0.0, gamma=1.0):
    """The oracle of `examples.resonance_fluorescence`. `Omega` may be a function of t."""
    drive = Omega if callable(Omega) else lambda t: Omega
    return Lindblad(lambda t: drive(t) * HALF_X - Delta * EXCITED, [(LOWER * gamma**0.5, 1)])


def photon_times(Omega, stop, seed):
    """Resonance fluorescence is a renewal process, so each wait is drawn from one survival."""
    step, taus = expm(atom(Omega).tilted(-np.inf) * 1e-3), np.arange(60_000) * 1e-3
    states = [np.array([1, 0, 0, 0], complex)]
    for _ in taus[1:]:
        states.append(step @ states[-1])
    survival = (np.array(states) @ [1, 0, 0, 1]).real
    times = np.interp(np.random.default_rng(seed).random(int(stop)), survival[::-1], taus[::-1])
    return (times := times.cumsum())[times < stop]
