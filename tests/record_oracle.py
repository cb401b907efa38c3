"""Likelihoods of records by plain matrix products, in SciPy or mpmath. Rates go row to column."""

import mpmath as mp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm, null_space

import jcount as jc

CH82 = np.array(
    [
        [0, 50, 3000, 0, 0],
        [2 / 3, 0, 0, 500, 0],
        [15, 0, 0, 50, 2000],
        [0, 15000, 4000, 0, 0],
        [0, 0, 10, 0, 0],
    ]
)
OPEN_SHUT = {"open": [0, 1], "shut": [2, 3, 4]}


def model_of(rates, **arguments):
    """A model whose one parameter `k` holds the nonzero rates."""
    source, target = np.nonzero(rates)
    return jc.Model([jc.Jump(source, target, "k")], {"k": rates[source, target]}, **arguments)


def generator(rates):
    return rates - np.diag(rates.sum(1))


def stationary(rates):
    p = null_space(generator(rates).T)[:, 0]
    return p / p.sum()


def propagator(Q, start, stop):
    """For a constant matrix, or a function of time."""
    if not callable(Q):
        return expm(Q * (stop - start))
    size = len(Q(start))
    if stop <= start:
        return np.eye(size)
    field = lambda t, y: (y.reshape(size, size) @ Q(t)).ravel()  # noqa: E731
    found = solve_ivp(field, (start, stop), np.eye(size).ravel(), "DOP853", rtol=1e-12, atol=1e-16)
    return found.y[:, -1].reshape(size, size)


def chain(p, matrices):
    total = 0.0
    for matrix in matrices:
        p = p @ matrix
        total, p = total + np.log(p.sum()), p / p.sum()
    return total


def at(Q, t):
    return Q(t) if callable(Q) else Q


def samples(Q, p, emission, values, times):
    edges = [0, *times]
    return chain(p, (propagator(Q, *edges[i : i + 2]) * emission[v] for i, v in enumerate(values)))


def events(Q, seen, p, times, marks, start, stop, dead=0):
    """`seen[mark]` holds the jumps that are seen as that mark."""
    live = lambda t: at(Q, t) - sum(at(J, t) for J in seen)  # noqa: E731
    matrices, now = [propagator(Q, 0, start)], start
    for t, mark in zip(times, marks, strict=True):
        after = min(t + dead, stop)
        matrices.append(propagator(live, now, t) @ at(seen[mark], t) @ propagator(Q, t, after))
        now = after
    return chain(p, [*matrices, propagator(live, now, stop)])


def bins(Q, jumps, p, counts, dt, points=128):
    """By a Fourier sum over the counting field. `jumps` is {weight: rates}."""
    lams, matrices = np.exp(2j * np.pi * np.arange(points) / points), []
    for i, count in enumerate(counts):
        tilted = [
            lambda t, lam=lam: at(Q, t) + sum(at(J, t) * (lam**w - 1) for w, J in jumps.items())
            for lam in lams
        ]
        each = [_complex(L, i * dt, (i + 1) * dt, callable(Q)) for L in tilted]
        matrices.append(np.tensordot(lams ** -float(count), each, 1).real / points)
    return chain(p, matrices)


def _complex(L, start, stop, driven):
    if not driven:
        return expm(L(0) * (stop - start))
    real = lambda t: np.kron(L(t).real, np.eye(2)) + np.kron(L(t).imag, [[0, 1], [-1, 0]])  # noqa: E731
    found = propagator(real, start, stop)
    return found[::2, ::2] + 1j * found[::2, 1::2]


def dwells(Q, p, level_of, values, durations, tau=0.0, steps=None):
    """From t = 0, by the method of steps on y′(t) = y(t)Q(t) − y(t − τ)B(t)."""
    level_of, now, total = np.array(level_of), 0.0, 0.0
    inside = lambda t: at(Q, t) * np.equal.outer(level_of, level_of)  # noqa: E731

    def entering(t, targets):
        lasting = propagator(inside if callable(Q) else inside(0), t, t + tau)
        return (at(Q, t) - inside(t)) @ lasting * targets

    y = p * (level_of == values[0])
    y, ends = y / y.sum(), np.cumsum(durations)
    for i, (level, end) in enumerate(zip(values, ends, strict=True)):
        if tau:
            y = _delayed(Q, lambda t, a=level: entering(t, level_of != a), y, now, end, tau)
        else:
            y = y @ propagator(inside, now, end)
        y = y @ entering(end, level_of == values[i + 1] if i + 1 < len(ends) else level_of != level)
        total, y, now = total + np.log(y.sum()), y / y.sum(), end + tau
    return total


def _delayed(Q, B, y, start, stop, tau):
    past = None
    while start < stop:

        def field(t, y, past=past):
            return y @ at(Q, t) - (0 if past is None else past(t - tau) @ B(t - tau))

        span = start, min(start + tau, stop)
        found = solve_ivp(field, span, y, "DOP853", rtol=1e-11, atol=1e-14, dense_output=True)
        y, past, start = found.y[:, -1], found.sol, start + tau
    return y


def long_dwell(rates, seen, tau, t):
    """ln of the density of a dwell that began in the first of the states `seen`, for two levels.
    It is the residue at the slowest pole of the Laplace transform, so t must be long."""
    with mp.workdps(60):
        order = [*seen, *(i for i in range(len(rates)) if i not in seen)]
        Q, m = mp.matrix(rates[np.ix_(order, order)].tolist()), len(seen)
        for i in range(len(rates)):
            Q[i, i] = -sum(Q[i, :])
        AA, AF, FA, FF = Q[:m, :m], Q[:m, m:], Q[m:, :m], Q[m:, m:]
        one = mp.eye(FF.rows)

        def W(s):
            short = (one - mp.expm((FF - s * one) * tau)) * (s * one - FF) ** -1
            return s * mp.eye(m) - AA - AF * short * FA

        s = mp.mpf(0) + mp.mpf("1e-30")
        for _ in range(200):
            step = mp.det(W(s)) / mp.diff(lambda x: mp.det(W(x)), s, h=mp.mpf("1e-20"))
            s -= max(min(step, 0.5 / tau), -0.5 / tau)
            if abs(step) < 1e-40:
                break
        residue = W(s + mp.mpf("1e-25")) ** -1 * mp.mpf("1e-25")
        return float(mp.log(sum((residue * AF * mp.expm(FF * tau))[0, :])) + s * t)
