"""Moving a count off the fastest jumps: N = N′ + g(end) − g(start), for any g of the state."""

import jax
import jax.numpy as jnp
import numpy as np

from .model import Model


def spanning_tree_gauge(model: Model, times: np.ndarray) -> np.ndarray | None:
    """g [counter, state], such that the tree of the fastest reversible links adds nothing to N′.
    Each rate is taken at its largest among the `times`."""
    from scipy.sparse import csgraph, csr_matrix

    network, n = model.scheme.network, len(model.scheme.states)
    if network.signed:
        return None
    rates = np.max(jax.lax.map(lambda t: network.rates_at(t, model.scope), times), axis=0)
    pair = network.source.astype(np.int64) * n + network.target
    order = np.lexsort((-rates, pair))
    pairs, first = np.unique(pair[order], return_index=True)
    jumps = order[first]  # the fastest from one state to another
    speed = csr_matrix((rates[jumps], divmod(pairs, n)), (n, n))
    speed = speed.minimum(speed.T)
    speed.eliminate_zeros()
    if not speed.nnz or not np.isfinite(rates).all():
        return None
    speed.data = 1 / speed.data
    tree = csgraph.minimum_spanning_tree(speed)
    tally, values = network.counted, np.asarray(network.weights(jnp.asarray(times[0]), model.scope))
    weights = np.zeros((network.source.size, len(network.counters)))
    np.add.at(
        weights, (tally.owner, tally.counter), values[tally.weight.channel] * tally.weight.scale
    )
    level = np.zeros((n, len(network.counters)))
    _, labels = csgraph.connected_components(tree, False)
    roots, sizes = np.unique(labels, return_index=True, return_counts=True)[1:]
    for root in roots[sizes > 1]:
        states, parents = csgraph.breadth_first_order(tree, root, False)
        entering = jumps[
            np.searchsorted(pairs, parents[states[1:]].astype(np.int64) * n + states[1:])
        ]
        for state, jump in zip(states[1:], entering, strict=True):
            level[state] = level[parents[state]] + weights[jump]
    return level.T
