"""Moving a count off the fastest jumps: N = N′ + g(end) − g(start), for any g of the state."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._arrays import Numbers
from ..._jax.context import is_traced, known
from ..._model.model import Model
from ..._model.structure.network import Network
from ..._model.structure.scheme import Scheme
from ..._model.terms.term import Number
from ..dispatch import Plan
from ..effort import Effort
from ..equation.rate_scales import PROBES
from ..equation.search import list_cuts
from ..integrate.segments import SAMPLE
from ..problem import Problem
from ..programs import compiled

SEGMENTS = 128  # in which the rates are read


@functools.lru_cache(maxsize=16)
def applies(scheme: Scheme, counter: int | None, endless: bool) -> bool:
    """Whether something is counted, and jumps between probabilities go both ways. In the long run
    no gauge lowers the traffic below the mean, which it is if all weights have one sign."""
    network, n = scheme.network, len(scheme.states)
    if not Plan(Effort(), scheme).algorithms.all_jumps or not network.counted.owner.size:
        return False
    if endless and counter is not None and not network.dwells.owner.size:
        signs = np.sign(network.counted.weight.scale[network.counted.counter == counter])
        if all(isinstance(part, Number) for part in network.weights.parts) and len(set(signs)) < 2:
            return False
    source, target = network.source.astype(np.int64), network.target.astype(np.int64)
    return bool(np.isin(source * n + target, (target * n + source)[source != target]).any())


def potential(problem: Problem) -> Numbers:
    """g [counter, state], such that the tree of the fastest reversible links adds nothing to N′."""
    model, ts = known((problem.model, problem.ts))
    period = 0.0 if model.period is None else model.period
    rates, weights = compiled(_largest, model, period if ts is None else ts.max())
    network, size = model.scheme.network, len(model.scheme.states)
    tree = functools.partial(_spanning_tree, network, size)
    if not is_traced(rates):
        return tree(rates, weights)
    shape = jax.ShapeDtypeStruct((len(network.counters), size), rates.dtype)
    return jax.pure_callback(tree, shape, *known((rates, weights)), vmap_method="sequential")


def _largest(model: Model, end: Array) -> tuple[Array, Array]:
    """Each rate at its largest in the first segments up to `end`, so that no pulse is missed; and
    the channels of the weights."""
    network, times = model.scheme.network, jnp.asarray(end, float)[None] * SAMPLE
    if model.scheme.timing:
        cuts = list_cuts(model, 0 * times[0], jnp.asarray(end, float), SEGMENTS)
        times = jnp.append(cuts - (1 - SAMPLE) * jnp.diff(cuts, prepend=0), end * PROBES)
    rates = lax.map(lambda t: network.rates_at(t, model.scope), times).max(0)
    return rates, network.weights(times[0], model.scope)


def _spanning_tree(network: Network, n: int, rates: Numbers, channels: Numbers) -> np.ndarray:
    from scipy.sparse import csgraph, csr_matrix

    rates, channels = np.asarray(rates), np.asarray(channels)
    level = np.zeros((n, len(network.counters)), rates.dtype)
    if not np.isfinite(rates).all():
        return level.T
    pair = network.source.astype(np.int64) * n + network.target
    order = np.lexsort((-rates, pair))
    pairs, first = np.unique(pair[order], return_index=True)
    jumps = order[first]  # the fastest from one state to another
    speed = csr_matrix((rates[jumps], divmod(pairs, n)), (n, n))
    speed = speed.minimum(speed.T)
    speed.eliminate_zeros()
    speed.data = 1 / speed.data
    tree = csgraph.minimum_spanning_tree(speed)
    owner, counter, (channel, scale) = network.counted
    weights = np.zeros((network.source.size, len(network.counters)))
    np.add.at(weights, (owner, counter), channels[channel] * scale)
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
