"""Species beside SciPy's sparse solvers, and a large model's distribution beside one solve.

python benchmarks/species.py distribution runs only the last of these.
python benchmarks/species.py FOLDER fits the yeast cells in that folder of data instead.
"""

import sys
import time
from pathlib import Path

import numpy as np
from common import once, race
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import expm_multiply, spsolve

import jcount as jc

TS = np.linspace(2, 10, 5)


def yeast(path):
    """The promoter climbs to its `top` state, and transcribes there. A pulse speeds the climb."""
    reactions = [
        jc.Reaction("-> G", "(G < top)*(k0 + k1*(t/tau)**4*exp(4 - 4*t/tau))"),
        jc.Reaction("G ->", "5*(G > 0)"),  # bursts are too brief for the data to give their length
        jc.Reaction("-> M", "(G == top)*r"),
        jc.Reaction("M ->", "decay*M"),
    ]
    guess = {"k0": 0.1, "k1": 1.0, "tau": 8.0, "r": 40.0, "decay": 0.2}
    free = {name: (0, 10 * value) for name, value in guess.items()}
    gene = jc.Model.from_reactions(reactions, {"G": 2, "M": 180}, {**guess, "top": 1})
    columns = {"time": "time", "value": "RNA_STL1_total_TS3Full"}
    moments = jc.Observations.from_file(path, columns=columns, of="M")
    cells = jc.Record.from_file(path, "snapshots", columns, of="M")
    settings = {"rtol": 1e-6, "atol": 1e-16, "method": "explicit"}
    for top in (2, 1):
        model = gene.with_params(top=top)
        for data in (moments, cells):
            begun = time.process_time()
            found = jc.fit(model, data, free, starts=1, max_iterations=40, **settings)
            print(f"{top + 1} promoter states, {time.process_time() - begun:.0f} s of CPU")
            print(found, flush=True)
            model = found.model


def matrix(model):
    network, rates = model.scheme.network, np.asarray(model.rates(np.pi / 2))
    size = len(model.states)
    gains = sparse.csr_matrix((rates, (network.target, network.source)), (size, size))
    return (gains - sparse.diags(np.bincount(network.source, rates, size))).tocsr()


def compare(title, ours, peers, exact):
    """Each gives the distribution of the protein. Ours includes its check of the limits."""
    functions = {"jcount": ours, **peers}
    first = once(ours)[0]
    seconds = race(list(functions.values()), rounds=2)
    print(f"{title}: the first call takes {first:.1f} s")
    for (name, function), spent in zip(functions.items(), seconds, strict=True):
        error = abs(function() - exact).max()
        print(f"  {name:28}{spent:8.3f} s{spent / seconds[0]:7.1f}×   error {error:.0e}")


def gene():
    constant, driven = (jc.examples.gene(a=a, max_M=30) for a in (0.0, 0.5))
    L0, size = matrix(constant), len(constant.states)
    L1, start = matrix(driven) - L0, np.eye(1, size)[0]
    L1.eliminate_zeros()
    protein = sparse.csr_matrix((np.ones(size), (constant.species["P"], np.arange(size))))

    def by_steps(method, tolerance, **more):
        def slope(t, p):
            return L0 @ p + np.sin(t) * (L1 @ p)

        tolerances = {"rtol": tolerance, "atol": tolerance * 1e-4}
        return (
            protein @ solve_ivp(slope, (0, TS[-1]), start, method, TS, **tolerances, **more).y
        ).T

    def by_exponential():
        return expm_multiply(L0, start, TS[0], TS[-1], len(TS)) @ protein.T

    def pinned():
        p = np.append(1, spsolve(L0[1:, 1:].tocsc(), -L0[1:, 0].toarray()))
        return protein @ p / p.sum()

    def bordered():
        return protein @ spsolve(sparse.vstack([np.ones((1, size)), L0[1:]]).tocsc(), start)

    peers = {
        "RK45": lambda: by_steps("RK45", 1e-9),
        "DOP853": lambda: by_steps("DOP853", 1e-9),
        "BDF, at a looser tolerance": lambda: by_steps(
            "BDF", 1e-7, jac=lambda t, _: L0 + np.sin(t) * L1
        ),
    }
    exact = by_steps("DOP853", 1e-13)
    compare(f"driven, {size:,} states", lambda: jc.snapshot(driven, TS, "P").p, peers, exact)
    peers = {"expm_multiply": by_exponential}
    compare("constant", lambda: jc.snapshot(constant, TS, "P").p, peers, by_exponential())
    reactions = [jc.Reaction("-> M", "k"), *constant.jumps[1:]]
    steady = jc.Model.from_reactions(reactions, {"M": 30, "P": 200}, constant.params)
    peers = {"spsolve, with a row of ones": bordered, "spsolve, with one state fixed": pinned}
    compare("steady", lambda: jc.snapshot(steady, 0.0, "P").p, peers, pinned())


def distribution():
    model = jc.examples.gene(a=0.5, b=4.0, g=1.0, max_M=17, max_P=79)
    solve, counts = race(
        [lambda: jc.solve(model, 6.0), lambda: jc.distribution(model, 6.0, range(120))], rounds=2
    )
    print(f"{len(model.states):,} states: a solve takes {solve:.2f} s, and the distribution of 120")
    print(f"counts {counts:.2f} s, which is {counts / solve:.0f} solves")


if sys.argv[1:] == ["distribution"]:
    distribution()
elif len(sys.argv) > 1:
    yeast(Path(sys.argv[1]) / "yeast" / "filtered_data_2M_NaCl_Step.csv")
else:
    gene()
    distribution()
