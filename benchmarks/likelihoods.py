"""Exact likelihoods beside HJCFIT and H2MM_C, and on a million events."""

import os
import sys

import jax
import numpy as np
from common import apart, once, peak_gigabytes, race
from scipy.optimize import minimize

import jcount as jc

# Colquhoun and Hawkes' CH82, per second and from row to column. The first two states are open.
CH82 = np.array(
    [
        [0, 50, 3000, 0, 0],
        [2 / 3, 0, 0, 500, 0],
        [15, 0, 0, 50, 2000],
        [0, 15000, 4000, 0, 0],
        [0, 0, 10, 0, 0],
    ]
)
LEVELS, TAU = {"open": [0, 1], "shut": [2, 3, 4]}, 1e-4


def compare(title, peer, ours, rounds):
    first = once(ours)[0]
    theirs, mine = race([peer, ours], rounds) if rounds > 1 else (once(peer)[0], once(ours)[0])
    print(f"  {title}: {mine:.4g} s, peer {theirs:.4g} s, {mine / theirs:.2f}× its time; ", end="")
    print(f"first call {first:.1f} s")


def channel(count, size):
    """`count` records of `size` dwells. The peer has no derivatives, so it fits by the simplex."""
    from HJCFIT.likelihood import Log10Likelihood, QMatrix

    source, target = np.nonzero(CH82)
    names = [f"k{i}{j}" for i, j in zip(source, target, strict=True)]
    true = CH82[source, target]
    jumps = [jc.Jump(*jump) for jump in zip(source, target, names, strict=True)]
    model = jc.Model(jumps, dict(zip(names, true, strict=True)))
    seen = jc.trajectory(model, 2 * count * (size + 1), 0).to_dwells(LEVELS, TAU)
    lengths = seen.times[int(seen.values[0] == "shut") :][: count * (size + 1)]
    bursts = lengths.reshape(count, -1)[:, :size].tolist()  # the peer's begin and end open
    levels = (["open", "shut"] * size)[:size]
    records = [jc.Record.from_dwells(levels, burst, LEVELS, TAU) for burst in bursts]
    likelihood = Log10Likelihood(bursts, 2, TAU, None)

    def peer(rates):
        Q = np.zeros((5, 5))
        Q[source, target] = rates
        return likelihood(QMatrix(Q - np.diag(Q.sum(1)), 2)) * np.log(10)

    def cost(u, free):
        rates = true.copy()
        rates[free] = np.exp(u)
        try:
            return -np.nan_to_num(peer(rates), nan=-np.inf)
        except ArithmeticError:
            return np.inf

    print(f"CH82, {count} records of {size} dwells, beside HJCFIT")
    compare("ln L", lambda: peer(true), lambda: jc.log_likelihood(model, records), 20)
    print(f"    ln L = {jc.log_likelihood(model, records):.3f}, peer {peer(true):.3f}")

    def fits(free):
        start, ends = true[free] * np.resize([0.5, 2, 2, 0.5], len(free)), {}
        begun = model.with_params(**{names[i]: x for i, x in zip(free, start, strict=True)})

        def simplex():
            options = {"xatol": 1e-3, "maxfev": 20_000}
            found = minimize(cost, np.log(start), (free,), "Nelder-Mead", options=options)
            ends["peer"] = -found.fun

        def ours():
            chosen = [names[i] for i in free]
            ends["ours"] = jc.fit(begun, records, chosen, starts=1, progress=False)

        compare(f"fit of {len(free)} rates", simplex, ours, 1)
        print(f"    ln L = {ends['ours'].log_likelihood:.3f}, peer {ends['peer']:.3f}")

    fits([1, 3, 4, 6, 7])
    fits(list(range(10)))


def photons(states):
    """2,000 bursts of 100 photons in two colours, with times in ticks of the clock."""
    import H2MM_C as h2mm

    random, cores = np.random.default_rng(0), os.cpu_count()
    rates = 1e-4 * random.uniform(0.5, 2, (states, states)) * (1 - np.eye(states))
    source, target = np.nonzero(rates)
    red, equal = np.linspace(0.2, 0.8, states), np.ones(states) / states
    step = rates + np.diag(1 - rates.sum(1))
    true = h2mm.h2mm_model(equal, step, np.stack([red, 1 - red], 1))
    times = [np.cumsum(random.geometric(1 / 200, 100)) for _ in range(2000)]
    colours = [h2mm.sim_phtraj_from_times(true, t, seed=i + 1)[1] for i, t in enumerate(times)]

    # Both begin at the peer's default start, and both fit the initial distribution.
    start = h2mm.factory_h2mm_model(states, 2)
    shares, odds = [f"e{i}" for i in range(states)], [f"w{i}" for i in range(1, states)]
    params = dict(zip(shares, start.obs[:, 0], strict=True)) | dict.fromkeys(odds, 1.0)
    initial = [f"{w}/(1 + {' + '.join(odds)})" for w in ["1", *odds]]
    params["k"] = start.trans[source, target]
    model = jc.Model([jc.Jump(source, target, "k")], params, initial)
    levels = {0: dict(enumerate(shares)), 1: {i: f"1 - {e}" for i, e in enumerate(shares)}}
    records = [
        jc.Record.from_samples(c, times=t - t[0], levels=levels)
        for c, t in zip(colours, times, strict=True)
    ]
    free, ends = dict.fromkeys(params) | dict.fromkeys(shares, (0, 1)), {}

    def evaluated():
        return start.evaluate(colours, times, inplace=False, num_cores=cores).loglik

    def maximised():
        ends["peer"] = h2mm.EM_H2MM_C(start, colours, times, print_func=None, num_cores=cores)

    def ours():
        ends["ours"] = jc.fit(model, records, free, progress=False)

    print(f"{states} hidden states, 200,000 photons, beside H2MM_C on {cores} threads")
    compare("ln L", evaluated, lambda: jc.log_likelihood(model, records), 20)
    print(f"    ln L = {jc.log_likelihood(model, records):.3f}, peer {evaluated():.3f}")
    compare("fit", maximised, ours, 1)
    peer = ends["peer"]
    print(f"    ln L = {ends['ours'].log_likelihood:.3f}, peer {peer.loglik:.3f} in {peer.niter}")


def events(count):
    """A blinking emitter with dead time. No two waits are alike."""
    emitter = jc.examples.blinking_emitter()
    times = np.cumsum(0.01 + np.random.default_rng(0).exponential(0.3, count))
    record = jc.Record.from_events(times, dead_time=0.01)
    both = jax.jit(jax.value_and_grad(lambda model: jc.log_likelihood(model, record)))
    first = once(lambda: both(emitter))[0]
    (seconds,) = race([lambda: both(emitter)], 3)
    print(f"{count:,} events, ln L and its gradient: {seconds / count * 1e6:.2f} µs each, ", end="")
    print(f"{peak_gigabytes():.2f} GB; first call {first:.1f} s")


if __name__ == "__main__":
    if sys.argv[1:]:
        {"channel": channel, "photons": photons, "events": events}[sys.argv[1]](
            *map(int, sys.argv[2:])
        )
    else:
        apart("channel 400 3", "channel 200 101", "photons 2", "photons 3")
        apart("events 100000", "events 1000000")
