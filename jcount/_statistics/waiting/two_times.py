"""What is observed at t after a jump at s, for all pairs of times, from one period's propagators.

The period is cut into panels. On each pair of panels the observation g(s, t) is a polynomial
through its values at Chebyshev's points, which is integrated along t = s + τ for every delay. Only
within a panel is anything solved, and products of the panels' propagators join two of them.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._engine import Evolve, Job, Problem, Report, Want, form_of, inside, run
from ..._jax.control import iterate
from ..._model.form.periods import cycle_start
from ..._model.model import Model
from .. import quadrature
from ..quadrature import DEGREE, NODES
from .jumps import Pair

MOST_PANELS, MOST_FLOATS = 256, 3e7  # the table has a block for each pair of panels
TIGHTER = 1e-4  # of rtol, for propagators whose columns may cancel and whose errors add up
CANCELLED = 0.1  # of that tolerance: about the error of a column
ROUNDINGS = 10  # of its terms, below which a mean is 0, as it is just after an emission
SPAN = 10.0  # lifetimes or radians that a polynomial of this degree follows
GRADED, EVEN = 256, 8  # about the shortest part of a segment; and the fewest panels in a period
MOST_DOUBLINGS = 64  # of the period, for the longest delay

_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * NODES - 1, DEGREE))
_GAUSS, _WEIGHTS = np.polynomial.legendre.leggauss(DEGREE)


class Means(NamedTuple):
    """Over the phase: the `rates` of a pair, and its `values` [delay, kind] with their `errors`."""

    rates: Array
    values: Array
    errors: Array


class _Table(NamedTuple):
    """Each axis of nodes holds Chebyshev's coefficients. States are shares of the basis' starts."""

    edges: Array
    blocks: Array  # [first panel, later panel, kind, node, node] within one period
    terms: Array  # [first panel, later panel, kind]: about how much has cancelled in each
    onward: Array  # [panel, node, state]: a jump's state at the end of the period
    backward: Array  # [panel, kind, state, node]: what a state at its beginning leads to
    cycle: Array  # [from, to]: the propagator of the period


def panels_needed(pair: Pair, panels: int) -> int | None:
    """None if the table would be too large."""
    count, size = quadrature.room(pair.counting, panels), len(pair.model.scheme.states)
    fits = count <= MOST_PANELS and count * len(NODES) * size * (size + len(NODES)) <= MOST_FLOATS
    return count if fits else None


def tabulated(job: Job, problem: Problem, pair: Pair, panels: int) -> tuple[Means, Report]:
    """At the delays `problem.ts`, from the periodic state `problem.initial`."""
    rtol = job.effort.tolerance(0) * (TIGHTER if job.effort.dtype == "float64" else 1)
    job = Evolve(0, 0, dataclasses.replace(job.effort, rtol=rtol).without(Want.PERIODIC))
    edges, complete = _edges(pair.counting, panels, job.effort.dtype)
    table, rates, report = _table(job, problem, pair, edges)
    noise, delays = CANCELLED * job.effort.tolerance(0), problem.ts.astype(edges.dtype)
    values, errors = lax.map(lambda tau: _integral(table, tau, noise), delays)
    means = jnp.einsum("i,a,iak->k", jnp.diff(edges), quadrature.FINE.astype(rates.dtype), rates)
    tails = jnp.diff(edges) @ abs(_coefficients(rates, 1)[:, -2:]).sum(1)
    errors += abs(values) * jnp.where(means > 0, tails / means, 0).max()
    errors = lax.stop_gradient(jnp.where(complete, errors, np.inf))
    return Means(*(x / edges[-1] for x in (means, values, errors))), report


def _edges(model: Model, panels: int, dtype: str) -> tuple[Array, Array]:
    """The panels' ends, and whether those hold every cut. Segments are halved where the rates are
    fast, but only near their ends, since elsewhere a fast mode has died out."""
    cuts, network = quadrature.phases(model, panels).astype(dtype), model.scheme.network
    left, lengths = jnp.append(0, cuts[:-1]), jnp.diff(cuts, prepend=0)

    def fastest(t: Array) -> Array:
        rates = abs(network.rates_at(cycle_start(model) + t, model.scope))
        return jnp.zeros(len(model.scheme.states)).at[network.source].add(rates).max()

    probes = left + lengths * np.array([[0.02], [0.47], [0.98]])
    stays = lax.stop_gradient(jax.vmap(jax.vmap(fastest))(probes).max(0) * lengths / SPAN)
    even = lax.stop_gradient(EVEN * lengths / cuts[-1] + form_of(model, dtype).peaks)
    used = lengths > 0

    def halve(i: Array, mesh: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """A panel is the part from `a` to `b` of its segment. Unused ones come last."""
        segment, a, b = mesh
        near = 1 / (jnp.minimum(a, 1 - b) + 1 / GRADED)
        worst = jnp.argmax((b - a) * (jnp.fmin(stays[segment], near) + even[segment]))
        middle = (a[worst] + b[worst]) / 2
        new = segment.at[i].set(segment[worst]), a.at[i].set(middle), b.at[i].set(b[worst])
        return *new[:2], new[2].at[worst].set(middle)

    first = jnp.arange(len(cuts)), jnp.zeros(len(cuts), dtype), used.astype(dtype)
    segment, a, _ = lax.fori_loop(used.sum(), len(cuts), halve, first)
    order = jnp.argsort(segment + a)
    edges = jnp.append((left[segment] + a * lengths[segment])[order], cuts[-1])
    return edges, cuts[-1] == jnp.asarray(model.period, dtype)


def _coefficients(values: Array, *axes: int) -> Array:
    for axis in axes:
        found = jnp.tensordot(_TO_CHEBYSHEV.astype(values.dtype), values, (1, axis))
        values = jnp.moveaxis(found, 0, axis)
    return values


def _table(job: Job, problem: Problem, pair: Pair, edges: Array) -> tuple[_Table, Array, Report]:
    """Also the pair's rates [panel, node, kind]."""
    start, basis, nodes = cycle_start(pair.counting), pair.model.scheme.basis, len(NODES)
    parts = NODES.astype(edges.dtype)
    phases = edges[:-1, None] * (1 - parts) + edges[1:, None] * parts
    left, right = start + edges[:-1], start + edges[1:]
    (_, p), first = run(job, problem._replace(ts=phases.ravel(), start=start))
    times = inside(start + phases, left[:, None], right[:, None])
    rates, after = jax.vmap(jax.vmap(pair.begin))(times, p.reshape(*phases.shape, -1))

    def panel(left: Array, right: Array, s: Array, after: Array) -> tuple[Array, Array, Report]:
        """To its end, after a jump at each node, and then from each of the starts."""

        def lane(s: Array, p: Array) -> tuple[Array, Array, Report]:
            ts = jnp.maximum(right - s, 0) * parts
            (_, psi), report = run(
                job, problem._replace(model=pair.model, ts=ts, start=s, initial=p)
            )
            seen = jax.vmap(pair.observe)(inside(s + ts, left, right), psi[:, 0])
            return seen, basis.shares(psi[-1, 0]), report

        s = jnp.append(s, jnp.full(basis.size, left))
        return jax.vmap(lane)(s, jnp.vstack([after, basis.starts.astype(after.dtype)]))

    seen, ends, second = jax.vmap(panel)(left, right, start + phases, after)
    weight, seen = rates[..., :1], jnp.moveaxis(seen, 3, 1)
    near = _coefficients(weight[:, None] * seen[:, :, :nodes], 2, 3)
    born, rows = _coefficients(weight * ends[:, :nodes], 1), _coefficients(seen[:, :, nodes:], 3)

    def through(carry: tuple[Array, Array], inputs: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (states, so_far), (j, rows, propagator) = carry, inputs
        own = (jnp.arange(len(states)) == j)[:, None, None]
        blocks = jnp.where(own[..., None], near[j], jnp.einsum("iac,kcb->ikab", states, rows))
        moved = jnp.where(own, born[j], states @ propagator), so_far @ propagator
        return moved, (blocks, _cancelled(states[:, None], rows), so_far @ rows)

    begun = jnp.zeros_like(born), jnp.eye(basis.size, dtype=born.dtype)
    each = jnp.arange(len(born)), rows, ends[:, nodes:]
    (onward, cycle), (blocks, terms, backward) = lax.scan(through, begun, each)
    table = _Table(edges, blocks.swapaxes(0, 1), terms.swapaxes(0, 1), onward, backward, cycle)
    return table, rates, first.merge(second)


def _cancelled(states: Array, rows: Array) -> Array:
    """In the mean of the product of `states` [..., node, state] and `rows` [..., state, node]."""
    terms = lax.stop_gradient(states[..., 0, :] * rows[..., 0])
    return abs(terms).sum(-1) - abs(terms.sum(-1))


def _power(matrix: Array, turns: Array) -> Array:
    """Of a propagator. Its rows keep their sums, whose rounding each squaring would double."""

    def double(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        found, square, left = carry
        found, square = jnp.where(left % 2 == 1, found @ square, found), square @ square
        return found, square / square.sum(1, keepdims=True), left // 2

    first = jnp.eye(len(matrix), dtype=matrix.dtype), matrix, turns
    return iterate(lambda carry: carry[2] > 0, double, first, MOST_DOUBLINGS)[0]


def _chebyshev(x: Array) -> Array:
    """[piece, degree, point] up to DEGREE + 1, at the parts `x` of a panel."""
    found = [jnp.ones_like(x), 2 * x - 1]
    for _ in range(DEGREE):
        found.append(2 * found[1] * found[-1] - found[-2])
    return jnp.stack(found, 1)


def _integral(table: _Table, tau: Array, noise: float) -> tuple[Array, Array]:
    """Of g(s, s + τ) over a period of s, with its error. In each piece both stay in one panel.
    `noise` is the relative error of terms that cancel."""
    edges, period, widths = table.edges, table.edges[-1], jnp.diff(table.edges)
    turns = lax.stop_gradient(jnp.floor(tau / period))
    lag = tau - turns * period
    cuts = jnp.sort(jnp.concatenate([edges, (edges[:-1] - lag) % period]))
    lengths, middle = jnp.diff(cuts), (cuts[1:] + cuts[:-1]) / 2
    wraps = middle + lag >= period
    i, j = (
        jnp.searchsorted(edges[1:-1], x, "right") for x in (middle, middle + lag - wraps * period)
    )
    within = (turns == 0) & ~wraps

    def later() -> Array:
        fewer = table.onward[i] @ _power(table.cycle, turns - 1)
        return jnp.where(wraps[:, None, None], fewer @ table.cycle, fewer)

    states, rows = lax.cond(turns > 0, later, lambda: table.onward[i])[:, None], table.backward[j]
    blocks = jnp.where(within[:, None, None, None], table.blocks[i, j], states @ rows)
    terms = jnp.where(within[:, None], table.terms[i, j], _cancelled(states, rows))
    s = middle[:, None] + lengths[:, None] / 2 * _GAUSS.astype(lag.dtype)
    # Within one panel, the second node is a part of what is left of it.
    same = (within & (i == j))[:, None]
    ahead = jnp.where(same, lag, s + lag - (wraps * period + edges[j])[:, None])
    room = jnp.where(same, edges[i + 1, None] - s, widths[j, None])
    x = _chebyshev(jnp.clip((s - edges[i, None]) / widths[i, None], -1, 2))
    y = _chebyshev(jnp.clip(ahead / jnp.where(room > 0, room, 1), -1, 2))
    along = blocks @ y[:, None, :-1]
    values = (x[:, None, :-1] * along).sum(2)
    # An interpolation errs by about its last terms, except at its nodes.
    across = abs(blocks[..., -2:].mT @ x[:, None, :-1]).sum(2) * abs(y[:, -1:] - y[:, -3:-2]) / 2
    errors = abs(along[:, :, -2:]).sum(2) + across + noise * terms[..., None]
    weights = lengths[:, None, None] / 2 * _WEIGHTS.astype(lag.dtype)
    total, terms = (values * weights).sum((0, 2)), lengths @ abs(blocks).sum((2, 3))
    zero = abs(total) < ROUNDINGS * jnp.finfo(total.dtype).eps * terms
    return total - lax.stop_gradient(total * zero), (errors * weights).sum((0, 2))
