"""Joint cumulants of several counters, from the cumulants of their combinations."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Numbers, Values
from .._display import Table
from .._engine import (
    Attempt,
    Cumulants,
    Effort,
    Evolve,
    Job,
    Limit,
    Outcome,
    Problem,
    Report,
    Settings,
    Unjudged,
    read_effort,
    read_order,
    run,
    settle,
)
from .._model.model import Model
from .arguments import Counter, Place, ascending, read_model, read_times, statistic
from .result import Fields, Labelled, Result, over

RTOL = 1e-12  # differences of combinations cost some digits
MAX_COMBINATIONS = 5000
MAX_ENTRIES = 10_000_000


class JointCumulants(Result):
    """`cumulants[..., i, j, …]` has order i in the first counter, j in the second, and so on.

    Entries beyond the total order are 0. In the long-time limit all are rates, and `ts` is inf.
    """

    ts: Numbers
    cumulants: Array
    counters: tuple[str, ...] = eqx.field(static=True)

    def _pick(self, *counters: int) -> Array:
        if len(counters) >= self.cumulants.shape[-1]:
            raise ValueError(f"This result stops at order 1. Ask for order={len(counters)}.")
        return self.cumulants[..., *np.bincount(counters, minlength=len(self.counters))]

    @property
    def mean(self) -> Array:
        """[..., counter]."""
        return jnp.stack([self._pick(i) for i in range(len(self.counters))], -1)

    @property
    def covariance(self) -> Array:
        """[..., counter, counter]."""
        each = range(len(self.counters))
        return jnp.stack([jnp.stack([self._pick(i, j) for i in each], -1) for j in each], -1)

    def _labelled(self) -> Labelled:
        time, size = over("t", self.ts), self.cumulants.shape[-1]
        axes = tuple(f"order_{i}" for i in range(len(self.counters)))
        variables: Fields = {
            "cumulants": (time + axes, self.cumulants),
            "mean": ((*time, "counter"), self.mean),
        }
        if size > 2:
            variables["covariance"] = (*time, "counter", "other"), self.covariance
        names = dict.fromkeys(["counter", "other"], np.array(self.counters))
        return Labelled(variables, {"t": self.ts, **names, **dict.fromkeys(axes, np.arange(size))})

    def _table(self) -> Table:
        last = np.ravel(self.ts).argmax() if np.ndim(self.ts) else ()
        columns, head = [self.mean[last][:, None]], ["counter", "mean"]
        if self.cumulants.shape[-1] > 2:
            columns.append(self.covariance[last])
            head += [f"cov with {name}" for name in self.counters]
        rows = [[name, *row] for name, row in zip(self.counters, np.hstack(columns), strict=True)]
        return Table(
            f"order {self.cumulants.shape[-1] - 1}, at t = {np.max(self.ts):g}", head, rows
        )


@statistic
def joint_cumulants(
    model: Model,
    ts: Values,
    order: int = 2,
    counters: Sequence[Counter] | None = None,
    **settings: Unpack[Settings],
) -> JointCumulants:
    """The joint cumulants of `counters` (by default all of the model's), to total order `order`.

    >>> pair = jc.Model([jc.Jump("on", "on", 2.0, count={"a": 1, "b": -3})])
    >>> jc.joint_cumulants(pair, 1.0).covariance.round(9).tolist()
    [[2.0, -6.0], [-6.0, 18.0]]
    """
    return joint(model, read_times(ts), order, counters, read_effort(settings))


def joint(
    model: Model,
    times: Numbers | None,
    order: int,
    counters: Sequence[Counter] | None,
    effort: Effort,
) -> JointCumulants:
    """At the `times`, or with None per unit time in the long-time limit."""
    order = read_order(order, effort, 1)
    names, directions = read_counters(model, counters, order)
    orders = sum(np.indices([order + 1] * len(names), sparse=True))

    def combined(attempt: Attempt) -> Outcome[None]:
        if times is None:
            job = Limit(order, None, attempt.effort)
            found = attempt.launch(_polarise, job, Problem(attempt.model), directions, 0)
        else:
            (stops, place), evolve = ascending(times), Evolve(order, None, attempt.effort, keep=0)
            problem = Problem(attempt.model, stops)
            found = attempt.launch(_polarise, evolve, problem, directions, place)
        cumulants = Cumulants(found, np.where(orders > order, 0, orders))
        until = math.inf if times is None else times.max()
        return Outcome(None, until, cumulants, tallied=times is not None)

    _, found, ok, _ = settle(combined, model, effort.with_defaults(rtol=RTOL), times is None)
    return JointCumulants(ok, np.array(np.inf) if times is None else times, found, names)


def read_counters(
    model: Model, counters: Sequence[Counter] | None, order: int
) -> tuple[tuple[str, ...], Numbers]:
    """A name for each counter or combination, and their coefficients [counter, model's counter]."""
    chosen = read_model(model).counters or (None,) if counters is None else counters
    if isinstance(chosen, str | Mapping) or not len(chosen):
        raise ValueError(f"counters is {counters!r:.80}. Give a list of names, such as ['a', 'b'].")
    size = len(chosen)
    if math.comb(order + size, size) > MAX_COMBINATIONS or (order + 1) ** size > MAX_ENTRIES:
        raise ValueError(
            f"{size} counters at order {order} are past the limit of {MAX_COMBINATIONS:,} joint "
            f"cumulants in {MAX_ENTRIES:,} entries. Use fewer counters at once, or a lower order."
        )
    directions = [model.direction(counter) for counter in chosen]
    names = tuple(c if isinstance(c, str) else f"combination {i}" for i, c in enumerate(chosen))
    return names, (jnp if any(isinstance(d, jax.Array) for d in directions) else np).stack(
        directions
    )


def _polarise(job: Job, problem: Problem, directions: Array, place: Place) -> tuple[Array, Report]:
    """A cumulant of Σ βᵢNᵢ is a polynomial in β, whose mixed differences are the joint ones."""
    size, order = len(directions), job.order
    points = np.array([
        np.bincount(chosen, minlength=size)
        for total in range(1, order + 1)
        for chosen in itertools.combinations_with_replacement(range(size), total)
    ])  # fmt: skip
    totals = points.sum(1)

    def along(job: Job, direction: Array) -> tuple[Array, Report]:
        (cumulants, _), report = run(job, problem._replace(direction=direction))
        return cumulants.reshape(-1, order + 1), report

    # Counters of very different sizes would drown each other, so each is scaled first.
    pure, first = jax.vmap(functools.partial(along, job))(directions)
    degrees = np.arange(min(order, 2), order + 1)
    largest = abs(jax.lax.stop_gradient(pure)).max(1)
    sizes = jnp.maximum((largest[:, degrees] ** (1 / degrees)).max(1), 1e-4 * largest[:, 1])
    still, sizes = sizes == 0, jnp.where(sizes > 0, sizes, 1).astype(pure.dtype)
    combinations = (points / sizes).astype(pure.dtype) @ directions
    # A combination may cancel altogether, but its rounding is no more than that of its parts.
    mixed, second = jax.vmap(functools.partial(along, Unjudged.of(job)))(combinations)
    pascal = np.array(
        [[math.comb(a, b) for b in range(order + 1)] for a in range(order + 1)], float
    )
    weights = np.ones((len(points), len(points)))
    for column in points.T:
        weights *= pascal[column[:, None], column] * (-1.0) ** (column[:, None] - column)
    found = jnp.zeros((len(pure[0]), *[order + 1] * size), pure.dtype)
    for total in range(1, order + 1):
        own = points[totals == total]
        values = mixed[..., total].T @ (weights[totals == total].T / math.factorial(total))
        # A count that does not vary is correlated with nothing.
        values -= jax.lax.stop_gradient(values * ((own > 0) & still & (order > 1)).any(1))
        found = found.at[:, *own.T].set((values * (sizes**own).prod(1)).astype(pure.dtype))
    for i, alone in enumerate(np.eye(size, dtype=int)):
        found = found.at[:, *np.outer(alone, np.arange(order + 1))].set(pure[i])
    return found[place], first.merge(second._replace(rounding=jnp.zeros_like(second.rounding)))
