"""The moment equations of a list of jumps in heyoka, a compiled Taylor integrator.

A jump is (source, target, rate, weight), and its rate is text in t, R and omega.
"""

import copy
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from math import comb, cos, pi, sin

import heyoka as hy
import numpy as np
from common import T

BATCH, THREADS = 8, 2
MOST_WRITTEN_OUT = 200  # equations: more take minutes to compile, unless in compact mode
NAMES = dict(t=hy.time, R=hy.par[0], omega=hy.par[1], sin=hy.sin, cos=hy.cos, exp=hy.exp)


def ring(n):
    """As `ring_model`. Angle addition lets all rates share one sine and one cosine."""
    jumps = []
    for i in range(n):
        a, b = cos(2 * pi * i / n), sin(2 * pi * i / n)
        rate = f"1 + R*({a}*cos(omega*t) - {b}*sin(omega*t))"
        jumps += [(i, (i + 1) % n, rate, int(i == 0)), ((i + 1) % n, i, "0.5", -int(i == 0))]
    return jumps


def system(jumps, order):
    """The equations, and the matrix from their variables to the moments 1 to `order`.
    Like jcount, it keeps the highest order only as a sum over the states."""
    slopes = defaultdict(list)

    def place(k, state):
        return (k, state) if k < order else (k, 0)

    def variable(key):
        return hy.make_vars("m{}_{}".format(*key))

    for source, target, rate, weight in jumps:
        for j in range(order):
            flux = eval(rate, dict(NAMES)) * variable((j, source))
            slopes[j, source].append(-flux)
            slopes[j, target].append(flux)
            for k in range(j + 1, order + 1) if weight else ():
                slopes[place(k, target)].append(float(comb(k, j) * weight ** (k - j)) * flux)
    keys = sorted(slopes)
    sums = np.array([[k == wanted for k, _ in keys] for wanted in range(1, order + 1)], float)
    return [(variable(key), hy.sum(slopes[key])) for key in keys], sums


def solver(jumps, order, points, tolerance, gradient=False):
    """A function that gives the moments [point, order] from the state 0, at `points` of (R, ω).
    With `gradient`, it gives their derivatives [point, order, 2] by the variational equations."""
    equations, sums = system(jumps, order)
    size, batches = len(equations), np.asarray(points).reshape(-1, BATCH, 2).swapaxes(1, 2)
    first = hy.taylor_adaptive_batch(
        hy.var_ode_sys(equations, hy.var_args.params) if gradient else equations,
        np.repeat(np.eye(size, 1), BATCH, 1),
        pars=batches[0].copy(),
        tol=tolerance,
        fast_math=True,
        compact_mode=size > MOST_WRITTEN_OUT,
    )
    start, pool = first.state.copy(), ThreadPoolExecutor(THREADS)
    integrators = [copy.deepcopy(first) for _ in range(THREADS)]
    ends = np.empty((len(batches), *start.shape))

    def work(thread):
        integrator = integrators[thread]
        state, parameters = integrator.state, integrator.pars
        for batch, end in zip(batches[thread::THREADS], ends[thread::THREADS], strict=True):
            state[:], parameters[:] = start, batch
            integrator.set_time(0.0)
            integrator.propagate_until(T)
            end[:] = state

    def solve():
        list(pool.map(work, range(THREADS)))
        if not gradient:
            return (sums @ ends).swapaxes(1, 2).reshape(-1, order)
        slopes = sums @ ends[:, size:].reshape(len(ends), size, 2 * BATCH)
        return slopes.reshape(-1, order, 2, BATCH).transpose(0, 3, 1, 2).reshape(-1, order, 2)

    return solve
