"""Adaptive RK45 (Dormand–Prince, first stage reused), written for each model in Numba.

Each takes one sine and cosine for each distinct stage time, allocates nothing per step, and deals
the points out in turn so that all cores finish together.
"""

import numba
import numpy as np
from common import T, pump_flow

inline = numba.njit(fastmath=True, inline="always")
flow = inline(pump_flow)


@inline
def pump(t, c, s, R, y, out):
    out[0], out[1], out[2], out[3], out[4], out[5] = flow(
        y[0], y[1], y[2], 1.0, y[3], y[4], 1 + R * c, 1 + R * s, 1.0
    )


@inline
def pump_gradient(t, c, s, R, y, out):
    """The pump, then its derivatives in R and in ω."""
    pump(t, c, s, R, y, out)
    for o, da, db in ((6, c, s), (12, -R * t * s, R * t * c)):
        own = flow(y[o], y[o + 1], y[o + 2], 0.0, y[o + 3], y[o + 4], 1 + R * c, 1 + R * s, 1.0)
        driven = flow(y[0], y[1], y[2], 1.0, y[3], y[4], da, db, 0.0)
        out[o], out[o + 1], out[o + 2] = own[0] + driven[0], own[1] + driven[1], own[2] + driven[2]
        out[o + 3], out[o + 4], out[o + 5] = (
            own[3] + driven[3],
            own[4] + driven[4],
            own[5] + driven[5],
        )


def ring(n):
    """The slope for n states, which are a constant to the compiler."""
    COS, SIN = np.cos(2 * np.pi * np.arange(n) / n), np.sin(2 * np.pi * np.arange(n) / n)

    @inline
    def slope(t, c, s, R, y, out):
        """y[5 i + k] is moment k in state i. The link from 0 to 1 is counted."""
        for i in range(n):
            before, after = (i + n - 1) % n, (i + 1) % n
            into = 1 + R * (c * COS[before] - s * SIN[before])
            leave = 1.5 + R * (c * COS[i] - s * SIN[i])
            for k in range(5):
                out[5 * i + k] = (
                    into * y[5 * before + k] + 0.5 * y[5 * after + k] - leave * y[5 * i + k]
                )
        for source, target, rate, w in ((0, 5, 1 + R * c, 1.0), (5, 0, 0.5, -1.0)):
            a, b, d, e = y[source], y[source + 1], y[source + 2], y[source + 3]
            out[target + 1] += rate * w * a
            out[target + 2] += rate * (a + 2 * w * b)
            out[target + 3] += rate * (w * (a + 3 * d) + 3 * b)
            out[target + 4] += rate * (a + 6 * d + 4 * w * (b + e))

    return slope


def solver(slope, n, first):
    """A parallel sweep of `slope`, whose n variables start at (first, 0, 0, …)."""

    @numba.njit(fastmath=True)
    def share(Rs, omegas, tolerance, found, start, stride):
        y, z = np.empty(n), np.empty(n)
        k1, k2, k3, k4 = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
        k5, k6, k7 = np.empty(n), np.empty(n), np.empty(n)
        for point in range(start, len(Rs), stride):
            R, w, t, h = Rs[point], omegas[point], 0.0, 0.02
            y[:] = 0
            y[0] = first
            slope(0.0, 1.0, 0.0, R, y, k1)
            while t < T:
                h = min(h, T - t)
                for i in range(n):
                    z[i] = y[i] + h * (0.2 * k1[i])
                u = t + 0.2 * h
                slope(u, np.cos(w * u), np.sin(w * u), R, z, k2)
                for i in range(n):
                    z[i] = y[i] + h * (0.075 * k1[i] + 0.225 * k2[i])
                u = t + 0.3 * h
                slope(u, np.cos(w * u), np.sin(w * u), R, z, k3)
                for i in range(n):
                    z[i] = y[i] + h * (44 / 45 * k1[i] - 56 / 15 * k2[i] + 32 / 9 * k3[i])
                u = t + 0.8 * h
                slope(u, np.cos(w * u), np.sin(w * u), R, z, k4)
                for i in range(n):
                    early = 19372 / 6561 * k1[i] - 25360 / 2187 * k2[i]
                    z[i] = y[i] + h * (early + 64448 / 6561 * k3[i] - 212 / 729 * k4[i])
                u = t + 8 / 9 * h
                slope(u, np.cos(w * u), np.sin(w * u), R, z, k5)
                for i in range(n):
                    early = 9017 / 3168 * k1[i] - 355 / 33 * k2[i] + 46732 / 5247 * k3[i]
                    z[i] = y[i] + h * (early + 49 / 176 * k4[i] - 5103 / 18656 * k5[i])
                u = t + h
                c, s = np.cos(w * u), np.sin(w * u)
                slope(u, c, s, R, z, k6)
                for i in range(n):
                    early = 35 / 384 * k1[i] + 500 / 1113 * k3[i] + 125 / 192 * k4[i]
                    z[i] = y[i] + h * (early - 2187 / 6784 * k5[i] + 11 / 84 * k6[i])
                slope(u, c, s, R, z, k7)
                total = 1e-30
                for i in range(n):
                    early = 71 / 57600 * k1[i] - 71 / 16695 * k3[i] + 71 / 1920 * k4[i]
                    miss = early - 17253 / 339200 * k5[i] + 22 / 525 * k6[i] - k7[i] / 40
                    total += (miss / (1 + abs(z[i]))) ** 2
                ratio = total * (h / tolerance) ** 2 / n
                if ratio <= 1:
                    t = u
                    for i in range(n):
                        y[i], k1[i] = z[i], k7[i]
                h *= min(5.0, max(0.2, 0.9 * ratio**-0.1))
            found[point] = y

    @numba.njit(parallel=True)
    def sweep(Rs, omegas, tolerance, threads):
        found = np.empty((len(Rs), n))
        for thread in numba.prange(threads):
            share(Rs, omegas, tolerance, found, np.int64(thread), threads)
        return found

    return lambda Rs, omegas, tolerance: sweep(Rs, omegas, tolerance, numba.get_num_threads())
