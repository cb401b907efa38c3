"""Building and compiling a model from reactions: python benchmarks/reactions.py [LARGEST]."""

import sys

from common import once, peak_gigabytes

import jcount as jc


def exclusion_process(L):
    reactions = [jc.Reaction("-> n0", "k*(1 - n0)"), jc.Reaction(f"n{L - 1} ->", f"k*n{L - 1}", 1)]
    for i in range(L - 1):
        for a, b in ((i, i + 1), (i + 1, i)):
            reactions.append(jc.Reaction(f"n{a} -> n{b}", f"k*n{a}*(1 - n{b})"))
    return jc.Model.from_reactions(reactions, {f"n{i}": 1 for i in range(L)}, {"k": 1.0})


def main(largest=10**6):
    for states in (largest // 100, largest // 10, largest):
        most = round(states**0.5) - 1
        built, gene = once(lambda most=most: jc.examples.gene(a=0.5, max_M=most, max_P=most))
        first, second = (once(lambda gene=gene: jc.solve(gene, 1e-4, order=1))[0] for _ in "12")
        print(
            f"gene, {len(gene.states):,} states: built in {built:.2f} s, and the first solve takes "
            f"{first - second:.1f} s longer than the second, to make its tables and compile"
        )
    L = largest.bit_length()
    found, by_hand = (
        once(lambda f=f: f(L))[0] for f in (exclusion_process, jc.examples.exclusion_process)
    )
    print(f"exclusion, {2**L:,} states: {found:.2f} s from reactions, {by_hand:.2f} s from arrays")
    print(f"peak memory {peak_gigabytes():.1f} GB")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
