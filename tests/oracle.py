"""Independent answers, from dense matrices in SciPy and mpmath.

A process is a list of (source, target, rate, weight), where rate and weight may be functions of t.
"""

import math

import mpmath
import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm


def at(value, t):
    return value(t) if callable(value) else value


def tilted(jumps, n, s, t=0.0):
    matrix = np.zeros((n, n), np.result_type(s, float))
    for source, target, rate, weight in jumps:
        matrix[target, source] += at(rate, t) * np.exp(s * at(weight, t))
        matrix[source, source] -= at(rate, t)
    return matrix


def hierarchy(jumps, n, order):
    """The generator of the moments of each state, stacked by order, as a function of t."""
    # Each entry is a multiple of rate × weightʲ of one jump, so their places are listed only once.
    size, entries = (order + 1) * n, []
    for i, (source, target, _, _) in enumerate(jumps):
        for k in range(order + 1):
            entries.append((i, 0, k * n + source, k * n + source, -1))
            for j in range(k + 1):
                entries.append((i, j, k * n + target, (k - j) * n + source, math.comb(k, j)))
    which, power, row, column, multiple = np.transpose(entries)

    def matrix(t):
        rate, weight = np.array([(at(jump[2], t), at(jump[3], t)) for jump in jumps], float).T
        values = multiple * rate[which] * weight[which] ** power
        return np.bincount(row * size + column, values, size**2).reshape(size, size)

    return matrix


def from_moments(moments):
    found = [0 * moments[0]]
    for k in range(1, len(moments)):
        lower = sum(math.comb(k - 1, j - 1) * found[j] * moments[k - j] for j in range(1, k))
        found.append(moments[k] - lower)
    return np.array(found, float)


def integrate(matrix, y, t0, t1, breaks=()):
    edges = [t0, *sorted(b for b in breaks if t0 < b < t1), t1]
    for a, b in zip(edges, edges[1:], strict=False):

        def slope(t, y, a=a, b=b):
            return matrix(min(max(t, a + 1e-13), b - 1e-13)) @ y

        y = solve_ivp(slope, (a, b), y, "DOP853", rtol=1e-12, atol=1e-15).y[:, -1]
    return y


def cumulants(jumps, p, t, order, breaks=()):
    n = len(p)
    y = np.append(p, np.zeros(order * n))
    if any(callable(part) for jump in jumps for part in jump):
        y = integrate(hierarchy(jumps, n, order), y, 0, t, breaks)
    else:
        y = expm(hierarchy(jumps, n, order)(0.0) * t) @ y
    return from_moments(y.reshape(order + 1, n).sum(1))


def stationary(jumps, n):
    matrix = tilted(jumps, n, 0.0)
    matrix[0] = 1
    return np.linalg.solve(matrix, np.eye(n)[0])


def precise(pieces, p, order, factorial=False):
    """Cumulants after (jumps, duration) pieces of constant rates, by Cauchy's integral."""
    with mpmath.workdps(60 + 2 * order):
        points, radius = order + 12, mpmath.mpf("1e-3")
        circle = [radius * mpmath.expjpi(mpmath.mpf(2 * i) / points) for i in range(points)]
        logs = []
        for z in circle:
            phi, s = mpmath.matrix(list(p)), mpmath.log1p(z) if factorial else z
            for jumps, duration in pieces:
                matrix = mpmath.zeros(len(p))
                for source, target, rate, weight in jumps:
                    matrix[target, source] += rate * mpmath.exp(s * weight)
                    matrix[source, source] -= mpmath.mpf(rate)
                phi = mpmath.expm(matrix * duration) * phi
            logs.append(mpmath.log(sum(phi)))
        terms = [sum(f / z**k for f, z in zip(logs, circle, strict=True)) for k in range(order + 1)]
        return np.array(
            [float((x * mpmath.factorial(k) / points).real) for k, x in enumerate(terms)]
        )


def pump(R=0.5, omega=4.0):
    return [
        (0, 1, lambda t: 1 + R * np.cos(omega * t), 0),
        (1, 0, 1.0, 0),
        (1, 0, 1.0, 1),
        (0, 1, lambda t: 1 + R * np.sin(omega * t), -1),
    ]


def assert_cumulants(found, expected):
    """The project's promise: 1e-6 of the value plus 1e-8 of the variance."""
    found, expected = np.asarray(found), np.asarray(expected)
    allowed = 1e-6 * abs(expected) + 1e-8 * abs(expected[..., 2:3])
    assert found.shape == expected.shape
    assert (abs(found - expected)[..., 1:] <= allowed[..., 1:]).all(), (found, expected)


def slope(function, x, step=1e-4):
    """A derivative by differences of fourth order."""
    values = [np.asarray(function(x + k * step)) for k in (-2, -1, 1, 2)]
    return (values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * step)
