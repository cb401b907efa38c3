"""Every statistic against identities that it does not use, on models drawn over 30 decades.

    python benchmarks/identities.py [--quick] [--seed N] [--only WORD …] [--case N]

A case is right, refused (an error, a warning, `ok` false, or no answer in time) or wrong. Each side
of an identity may err by what docs/accuracy.md promises, and any other number by 1e-6 of itself.
The exit status is 1 unless none is wrong and under 2% are refused.
"""

import argparse
import collections
import signal
import sys
import time
import warnings

import common  # noqa: F401
import jax
import jax.numpy as jnp
import numpy as np

import jcount as jc

DECADES = 30
PATIENCE = 60  # seconds of CPU for one case, with its compilation
RATES = ("f0", "f1", "f2", "b0", "b1", "b2", "height")
TIMES = ("T", "centre", "width", "switch", "start", "duration", "opens", "closes")
# The net flow into state 1, the net flow out of it, and the jumps that go out forwards.
A, B, OUT = ({name: float(name == k) for name in ("a", "b", "out")} for k in ("a", "b", "out"))
PEAK = "area*exp(-((t%T - centre)/width)**2/2)/(width*sqrt(2*pi))"


def build(kind, p):
    """A ring of three states with constant rates, or a driven level between two leads."""
    forwards = {"b": 1, "out": 1}
    if kind == "ring":
        jumps = [(0, 1, "f0", {"a": 1}), (1, 0, "b0", {"a": -1}), (1, 2, "f1", forwards)]
        jumps += [(2, 1, "b1", {"b": -1}), (2, 0, "f2"), (0, 2, "b2")]
        return jc.Model([jc.Jump(*jump) for jump in jumps], p, ["p0", "p1", "p2"])
    gate = "(t > opens)*(t < closes)"
    signs = (gate, f"-{gate}") if kind == "gated" else (1, -1)
    jumps = [(0, 1, f"f0*(1 + depth*cos(2*pi*t/T)) + {PEAK}", {"a": signs[0]})]
    jumps += [(1, 0, "b0", {"a": signs[1]})]
    if kind == "smooth":
        jumps += [(1, 0, "f1*(1 + depth*sin(2*pi*t/T + phase))", forwards), (0, 1, "b1", {"b": -1})]
    else:
        jumps += [(1, 0, "f1*(t%T < switch)", forwards), (0, 1, "b1*(t%T >= switch)", {"b": -1})]
        jumps += [(1, 0, jc.Pulse("start", "duration", "height", period="T"), forwards)]
    period = None if kind == "undeclared" else "T"
    return jc.Model([jc.Jump(*jump) for jump in jumps], p, 0, period)


class Case:
    """The numbers of one model, and the times, tilts and units at which it is asked."""

    built = {}

    def __init__(self, kind, seed, number):
        self.kind, self.number = kind, number
        uniform = np.random.default_rng([seed, number]).uniform

        def decades(low, high):
            return float(10 ** uniform(low, high))

        # The rates of one model span up to 30 decades, and lie within 15 of 1/T.
        T, spread = decades(-3, 3), uniform(0, DECADES)
        low = uniform(-DECADES / 2, DECADES / 2 - spread)
        p = {name: decades(low, low + spread) / T for name in RATES[:6]}
        self.t, self.unit, self.omega = T * decades(-2, 4), decades(-12, 12), decades(-3, 2) / T
        self.s = decades(-3, 1.7) * float(np.sign(uniform(-1, 1)))
        self.few, self.excess = T * uniform(0.5, 4), decades(-2, 1)
        if kind == "ring":
            # From the equilibrium without the link a, its count is symmetric at all times.
            weights = np.array([p["f1"] * p["f2"], p["b1"] * p["b2"], p["f1"] * p["b2"]])
            p |= {f"p{i}": float(x) for i, x in enumerate(weights / weights.sum())}
            self.affinity = float(sum(np.log(p[f"f{i}"] / p[f"b{i}"]) for i in range(3)))
            self.flow = max(min(p[f"{way}{i}"] for i in range(3)) for way in "fb")
        else:
            del p["f2"], p["b2"]
            p |= {"T": T, "depth": uniform(0, 1), "phase": uniform(0, 2 * np.pi)}
            p |= {name: T * uniform(0.2, 0.8) for name in ("centre", "switch", "start")}
            p |= {name: T * decades(-6, -2) for name in ("width", "duration")}
            p |= {"area": decades(-3, 1), "height": decades(-3, 1) / p["duration"]}
            p["opens"] = uniform(0, 60) * T
            p["closes"] = p["opens"] + T * decades(-2, 1.5)
            self.flow = max(min(p["f0"], p["f1"]), min(p["b0"], p["b1"]))
        self.p, self.fastest = p, max(p.get(name, 0) for name in RATES[:6])

    def model(self, unit=1.0, kind=None, **changes):
        """In a `unit` of time that many times as long."""
        kind = kind or self.kind
        if kind not in self.built:
            self.built[kind] = build(kind, self.p)
        p = self.p | changes
        return self.built[kind].with_params(**{k: x * unit ** power(k) for k, x in p.items()})

    def until(self, jumps, rate):
        """A time in which there are about that many `jumps` at most, beside those in pulses."""
        return min(self.t if self.kind == "ring" else self.few, jumps / rate)


def power(name):
    return (name in RATES) - (name in TIMES)


def cumulants(x, y):
    """Two sets of cumulants, and how far apart they may be."""
    x, y = np.asarray(x), np.asarray(y)
    return x, y, 1e-6 * (abs(x) + abs(y)) + 1e-8 * (abs(x[2]) + abs(y[2]))


def numbers(x, y, floor=0.0):
    x, y = np.asarray(x), np.asarray(y)
    return x, y, 1e-6 * (abs(x) + abs(y)) + floor + 1e-300


def solve(model, t, counter=A, **options):
    return np.asarray(jc.solve(model, t, 4, counter=counter, **options).cumulants)


def limit(model, counter=A):
    return np.asarray(jc.long_time(model, 4, counter=counter).cumulant_rates)


def mean_error(found):
    return 1e-6 * abs(found[1]) + 1e-8 * abs(found[2])


IDENTITIES = {}


def identity(quick=(), **cases):
    """Registers a check, with its number of cases for each kind of model."""

    def register(check):
        for kind, number in cases.items():
            IDENTITIES[f"{kind}:{check.__name__}"] = check, number, kind in quick
        return check

    return register


@identity(("ring", "driven"), ring=100, driven=20)
def solve_units(c):
    return cumulants(solve(c.model(), c.t), solve(c.model(c.unit), c.t / c.unit))


@identity(("ring", "driven"), ring=100, driven=20)
def solve_conservation(c):
    a, b = (jc.solve(c.model(), c.t, 4, counter=counter) for counter in (A, B))
    now, before = float(a.probabilities[1]), c.p.get("p1", 0.0)
    allowed = mean_error(a.cumulants) + mean_error(b.cumulants) + 1e-6 * (now + before)
    return a.mean - b.mean, now - before, allowed


@identity(("driven",), driven=20)
def solve_period_against_none(c):
    return cumulants(solve(c.model(), c.few), solve(c.model(kind="undeclared"), c.few))


@identity(driven=12)
def solve_gate_against_difference(c):
    early, late = (solve(c.model(), c.p[name]) for name in ("opens", "closes"))
    gated = solve(c.model(kind="gated"), 100 * c.p["T"])
    return gated[1], late[1] - early[1], sum(map(mean_error, (early, late, gated)))


@identity(ring=50, driven=12)
def solve_plain_route(c):
    t = c.until(300, c.fastest)  # its stepper is explicit
    return cumulants(solve(c.model(), t), solve(c.model(), t, method="diffrax"))


@identity(("ring",), ring=100, driven=20)
def long_time_units(c):
    return cumulants(limit(c.model()), limit(c.model(c.unit)) / c.unit)


@identity(("ring",), ring=100, driven=20)
def long_time_conservation(c):
    return cumulants(limit(c.model(), A), limit(c.model(), B))


@identity(("ring",), ring=50, driven=10)
def long_time_sweep(c):
    units = np.array([1.0, c.unit])
    axes = {name: x * units ** power(name) for name, x in c.p.items()}
    options = {"paired": True, "chunk": 2, "progress": False, "order": 4, "counter": A}
    grid = jc.sweep(jc.long_time, c.model(), axes, **options)
    if not grid.ok.all():
        raise jc.SolveError("A point of the sweep failed.")
    return cumulants(grid.cumulant_rates.values.T / units, limit(c.model())[:, None])


def log_f(model, t, s):
    return jc.generating_function(model, t, s=s, log=True, counter=A)


@identity(ring=100)
def generating_function_symmetry(c):
    # The mirrored field is rounded beside the affinity, and the start beside 1.
    rounding = 4e-16 * (1 + abs(c.affinity))
    return numbers(*(log_f(c.model(), c.t, s) for s in (c.s, -c.affinity - c.s)), rounding)


@identity(ring=100, driven=12)
def generating_function_units(c):
    return numbers(log_f(c.model(), c.t, c.s), log_f(c.model(c.unit), c.t / c.unit, c.s))


@identity(("ring",), ring=100)
def scgf_symmetry(c):
    return numbers(*(jc.scgf(c.model(), s, counter=A) for s in (c.s, -c.affinity - c.s)))


@identity(("ring",), ring=100, driven=12)
def scgf_conservation_and_units(c):
    other = jc.scgf(c.model(c.unit), c.s, counter=B) / c.unit
    return numbers(jc.scgf(c.model(), c.s, counter=A), other)


def unusual_current(c):
    return float(c.excess * abs(limit(c.model())[1]))


@identity(ring=50)
def rate_function_symmetry(c):
    j = unusual_current(c) * float(np.sign(c.affinity))
    along, against = (jc.rate_function(c.model(), x, counter=A) for x in (j, -j))
    return numbers(against, along + c.affinity * j)


@identity(ring=50, driven=3)
def rate_function_conservation_and_units(c):
    j = unusual_current(c)
    other = jc.rate_function(c.model(c.unit), j * c.unit, counter=B) / c.unit
    return numbers(jc.rate_function(c.model(), j, counter=A), other)


@identity(ring=50, driven=4)
def distribution_moments(c):
    t = c.until(30, c.flow)
    found, exact = jc.distribution(c.model(), t, counter=A), solve(c.model(), t)
    powers = (found.n - exact[1]) ** np.arange(3)[:, None]
    # Without `n`, each probability is promised to 1e-10.
    allowed = 1e-10 * abs(powers).sum(1) + [0, mean_error(exact), 1e-6 * exact[2]]
    return powers @ np.asarray(found.p), np.array([1, 0, exact[2]]), allowed + 1e-10


@identity(ring=20)
def distribution_symmetry(c):
    n = np.arange(-2, 3)
    p = np.asarray(jc.distribution(c.model(), c.until(3, c.flow), n, counter=A).p)
    p = p if c.affinity > 0 else p[::-1]
    return numbers(p[1::-1], p[3:] * np.exp(-abs(c.affinity) * n[3:]))


@identity(ring=50, driven=6)
def joint_cumulants_against_solve(c):
    joint = jc.joint_cumulants(c.model(), c.t, 2, ["a", "b"])
    found = [np.zeros(2), joint.mean, np.diag(joint.covariance)]
    return cumulants(found, np.stack([solve(c.model(), c.t, x)[:3] for x in (A, B)], 1))


@identity(ring=50)
def joint_cumulants_conservation(c):
    covariance = jc.long_time(c.model(), counters=["a", "b"]).covariance
    return numbers(covariance, limit(c.model())[2])


@identity(("ring",), ring=100, driven=4)
def noise_spectrum_zero_and_units(c):
    omegas = np.array([0, c.omega])
    found = jc.noise_spectrum(c.model(), omegas, counter=A)
    other = jc.noise_spectrum(c.model(c.unit), omegas * c.unit, counter=A) / c.unit
    return numbers(found, [limit(c.model())[2], other[1]])


def passage(found, unit=1.0):
    return np.array([found.survival, found.density / unit])


def same_passage(c, x, y):
    """Their default `atol` gives up probabilities below 1e-40."""
    return numbers(x, y, 1e-40 * np.array([1, c.fastest]))


@identity(ring=50, driven=8)
def first_passage_against_no_count(c):
    t = c.t if c.kind == "ring" else c.few
    none = jc.generating_function(c.model(), t, lam=0.0, counter=OUT)
    return numbers(jc.first_passage(c.model(), t, counter=OUT).survival, none, 1e-40)


@identity(ring=20)
def first_passage_units(c):
    t = c.until(3, c.flow)
    found = (passage(jc.first_passage(c.model(u), t / u, 2, counter=A), u) for u in (1.0, c.unit))
    return same_passage(c, *found)


@identity(ring=50)
def waiting_times_renewal(c):
    fresh = jc.first_passage(c.model(p0=0.0, p1=0.0, p2=1.0), c.t, counter=OUT)
    return same_passage(c, passage(jc.waiting_times(c.model(), c.t, counter=OUT)), passage(fresh))


@identity(driven=3)
def waiting_times_units(c):
    found = (
        passage(jc.waiting_times(c.model(u), c.few / u, counter=OUT), u) for u in (1.0, c.unit)
    )
    return same_passage(c, *found)


@identity(smooth=20)
def adiabatic_reversal_conservation_and_units(c):
    backwards = c.model(c.unit, centre=c.p["T"] - c.p["centre"], phase=np.pi - c.p["phase"])
    x, y = jc.adiabatic(c.model(), counter=A), jc.adiabatic(backwards, counter=B)
    first, second, allowed = cumulants(x.geometric, -y.geometric)
    # The geometric part may vanish. It is then judged beside the variance, or beside one count.
    geometric = first, second, allowed + 2e-8 * min(x.dynamic[2], 1)
    return np.concatenate([cumulants(x.dynamic, y.dynamic), geometric], 1)


@identity(ring=20, driven=12)
def simulate_against_solve(c):
    t, runs, jumps = c.until(20, c.fastest), 4000, 20
    counts, exact = jc.simulate(c.model(), t, runs, c.number, counter=A), solve(c.model(), t)
    # Six standard errors, and room for one rare run with many counts.
    return counts.mean(), exact[1], 6 * np.sqrt(abs(exact[2]) / runs) + jumps / runs


def euler(c, value, degree):
    """A change of units leaves value / unit^degree as it is, so its derivatives must add up."""
    names = [name for name in c.p if power(name)]

    def scaled(logs):
        changed = {name: c.p[name] * jnp.exp(x) for name, x in zip(names, logs[1:], strict=True)}
        return value(c.model(**changed), c.t * jnp.exp(logs[0]))

    found, slopes = jax.value_and_grad(scaled)(np.zeros(len(names) + 1))
    terms = np.asarray(slopes) * [-1, *map(power, names)]
    allowed = 1e-5 * abs(terms).sum() + (1e-7 * len(terms) + 1e-6 * degree) * abs(found)
    return terms.sum(), degree * found, allowed


@identity(ring=50, driven=8)
def gradient_of_solve_units(c):
    return euler(c, lambda model, t: jc.solve(model, t, counter=A).variance, 0)


@identity(ring=50, driven=8)
def gradient_of_long_time_units(c):
    return euler(c, lambda model, t: jc.long_time(model, counter=A).noise, 1)


class Unfinished(KeyboardInterrupt):
    """Stops a solve as Ctrl-C does."""


def give_up(*_):
    raise Unfinished(f"No answer in {PATIENCE} s.")


def judge(check, case):
    """The verdict, and its reason."""
    signal.signal(signal.SIGPROF, give_up)
    try:
        signal.setitimer(signal.ITIMER_PROF, PATIENCE)
        with warnings.catch_warnings(action="error"), np.errstate(all="ignore"):
            x, y, allowed = map(np.asarray, check(case))
            right = np.isfinite(allowed) & (abs(x - y) <= allowed)
    except (jc.SolveError, ValueError, Warning, Unfinished) as error:
        return "refused", str(error)[:160]
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    x, y, allowed = (part[~right].tolist() for part in np.broadcast_arrays(x, y, allowed))
    sides = (f"{a:.9g} against {b:.9g} ± {d:.1g}" for a, b, d in zip(x, y, allowed, strict=True))
    return "right" if right.all() else "wrong", "; ".join(sides)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer programs, and half the cases")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--only", nargs="+", default=[""], help="identities with one of these words"
    )
    parser.add_argument("--case", type=int, help="this case alone, with its numbers")
    options, total = parser.parse_args(), collections.Counter()
    row = "{:<52}{:>7}{:>9}{:>7}{:>7}".format
    print(row("identity", "right", "refused", "wrong", "CPU s"))
    for name, (check, number, quick) in IDENTITIES.items():
        if (options.quick and not quick) or not any(word in name for word in options.only):
            continue
        counts, notes, began = collections.Counter(), [], time.process_time()
        for i in range(number // (1 + options.quick)) if options.case is None else [options.case]:
            case = Case(name.split(":")[0], options.seed, i)
            verdict, reason = judge(check, case)
            counts[verdict] += 1
            if verdict != "right":
                notes.append(
                    f"  {verdict}: --seed {options.seed} --only {name} --case {i}  # {reason}"
                )
            if options.case is not None:
                notes.append(f"  {vars(case)}")
        seconds = round(time.process_time() - began)
        print(row(name, counts["right"], counts["refused"], counts["wrong"], seconds))
        print(*notes, sep="\n", end="\n" * bool(notes), flush=True)
        total += counts
    print(row("all", total["right"], total["refused"], total["wrong"], round(time.process_time())))
    return int(total["wrong"] > 0 or not total["refused"] < 0.02 * total.total())


if __name__ == "__main__":
    sys.exit(main())
