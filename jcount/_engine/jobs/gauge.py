"""Counted jumps that go back and forth far faster than their net flow.

The net count is then a small difference of large terms. Their rounding is estimated, and a result
that it may spoil fails. A direct call tries again in a gauge: N = N′ + g(end) − g(start), with g
chosen so that the fastest jumps have no weight in N′.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..equation.rate_scales import Survey
from ..equation.state import State
from ..errors import known
from ..problem import Problem
from ..report import Method, Report, Status
from ..steppers.extrapolation import Implicit
from .job import Job

# The relative rounding at which a gauge is tried, and at which a result fails.
LIMITS = {"float64": (1e-7, 1e-4), "float32": (1e-3, 3e-2)}


def weigh_rounding(
    survey: Survey, report: Report, states: State, ts: Array, spans: Array | None
) -> Report:
    """Add the `doubt`, from the states at the times `ts`, after counting for `spans`."""
    generator, options = survey.generator, survey.lanes.options
    if (generator.length < 3 and not generator.tilted) or survey.lanes.problem.beat is not None:
        return report
    now, (K, psi), spans = lax.stop_gradient((generator.at(ts), states, spans))
    p = abs(psi[:, 0]) / abs(psi[:, 0]).sum(1, keepdims=True)
    traffic = jax.vmap(generator.traffic)(now, p) * (1 if spans is None else spans)
    size = abs(K[:, :3]).max(1)
    if generator.tilted:  # F is a number of size 1 beside its scale
        size += 1 if spans is not None else 1e-6 * traffic
    gain = jnp.where(report.method & int(Method.IMPLICIT), Implicit.rounding / 4, 4) * options.eps
    # A count that is still exactly zero at a time has not been rounded.
    doubt = (gain * jnp.where(traffic * size > 0, traffic / size, 0).max(0)).astype(options.dtype)
    return report._replace(doubt=doubt).fail(doubt > LIMITS[options.dtype][1], Status.CANCELLED)


def is_doubtful(job: Job, report: Report) -> Array:
    return lax.stop_gradient(report.doubt) > LIMITS[job.options.dtype][0]


def gauge(problem: Problem) -> np.ndarray | None:
    """g [counter, state], along the tree of the fastest reversible links."""
    from scipy.sparse import csgraph, csr_matrix

    model = jax.tree.map(known, problem.model)
    network, n = model.scheme.network, len(model.scheme.states)
    end = float(np.max(known(problem.ts))) if problem.ts is not None else float(model.period or 0)
    times = np.array([0.62, 0.13, 0.38, 0.91]) * end
    rates = np.max([model.rates(t) for t in times], axis=0)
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
    level, (_, labels) = (
        np.zeros((n, len(network.counters))),
        csgraph.connected_components(tree, False),
    )
    roots, sizes = np.unique(labels, return_index=True, return_counts=True)[1:]
    for root in roots[sizes > 1]:
        states, parents = csgraph.breadth_first_order(tree, root, False)
        entering = jumps[
            np.searchsorted(pairs, parents[states[1:]].astype(np.int64) * n + states[1:])
        ]
        for state, jump in zip(states[1:], entering, strict=True):
            level[state] = level[parents[state]] + weights[jump]
    return level.T
