"""What a model says that each observed number should be."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Mask, Numbers, Real
from .._data.moments.measurement import Curve, Measurement, Sampling, StateFunction
from .._data.moments.windows.traces import is_whole
from .._data.observations import Observations
from .._data.record import Record
from .._engine import Effort, Guards, Settings, guard_truncation, read_effort, spoilt
from .._jax.context import is_traced
from .._likelihood.kinds.snapshots import snapshot_cumulants
from .._model.model import Model
from .._model.terms.term import Timing
from .._statistics import conversions, solve
from .._statistics.arguments import Counter, read_model, statistic
from .._statistics.long_time import rates
from .._warn import warn
from .curves import curve_values
from .measured import mismatch, sampled_cumulants


class Measured(NamedTuple):
    """Times, with the numbers that describe how they were measured."""

    ts: Numbers
    measurement: Measurement


Times = Array | np.ndarray | Measured


class Plan(NamedTuple):
    """The rows of some observations without their times: all that a compiled fit is specific to.

    A row is (kind, counter, order, the place of its time or None for a long-time rate).
    """

    rows: tuple[tuple[str, Any, int, int | None], ...]

    @classmethod
    def of(cls, observations: Observations, counter: Counter) -> tuple["Plan", Times]:
        """The plan, and the numbers that it refers to: ascending times, perhaps `Measured`."""
        if not isinstance(observations, Observations):
            raise ValueError(f"The observations are {observations!r:.80}. Give jc.Observations.")
        ts = sorted({row.t for row in observations.rows} - {math.inf})
        places = {t: place for place, t in enumerate(ts)}
        default = tuple(counter.items()) if isinstance(counter, dict) else counter
        rows = [(r.kind, r.counter or default, r.order, places.get(r.t)) for r in observations.rows]
        measurement, times = observations._estimate.measurement, np.array(ts)
        return cls(tuple(rows)), times if measurement is None else Measured(times, measurement)

    def predict(self, model: Model, ts: Times, effort: Effort) -> Array:
        if isinstance(ts, Measured) and isinstance(ts.measurement, Curve):
            return curve_values(model, ts.measurement, [row[2] for row in self.rows])
        found: dict[int, Array] = {}
        for endless in (False, True):
            mine = {i: row for i, row in enumerate(self.rows) if (row[3] is None) == endless}
            counters = list(dict.fromkeys(row[1] for row in mine.values()))
            kinds = sorted({row[0] for row in mine.values()})
            if mine:
                order = max(row[2] for row in mine.values())
                table = _table(model, None if endless else ts, order, counters, kinds, effort)
                index = [
                    (counters.index(c), kinds.index(k), t or 0, r) for k, c, r, t in mine.values()
                ]
                found[endless] = table[tuple(np.transpose(index))]
        endless_last = np.argsort([row[3] is None for row in self.rows], kind="stable")
        return jnp.concatenate(list(found.values()))[np.argsort(endless_last)]


def _table(
    model: Model,
    ts: Times | None,
    order: int,
    counters: Sequence[Any],
    kinds: Sequence[str],
    effort: Effort,
) -> Array:
    """[counter, kind, time, order]. In a fit, all counters share one compiled solve."""
    if isinstance(ts, Measured):  # such observations hold only cumulants
        ts, measurement = ts
        if isinstance(measurement, StateFunction):
            return snapshot_cumulants(model, measurement, ts, order, effort)[None, None]
        if isinstance(measurement, Sampling) and not mismatch(model, measurement):
            return sampled_cumulants(model, measurement, ts, order, counters, effort)[:, None]

    def statistics(counter: Counter) -> Array:
        if ts is None:
            cumulants = rates(model, order, counter, effort).cumulant_rates[None]
            known = {"factorial_cumulant": conversions.factorial_cumulants(cumulants)}
        else:
            stats = solve.statistics(model, ts, order, counter, effort)
            cumulants = stats.cumulants
            known = {kind: getattr(stats, f"{kind}s") for kind in kinds if kind != "fano"}
        if "fano" in kinds:  # a mean of zero in an unobserved place must not spoil the gradient
            empty = cumulants[:, 1:2] == 0
            known["fano"] = jnp.where(
                empty, np.nan, cumulants / jnp.where(empty, 1, cumulants[:, 1:2])
            )
        return jnp.stack([{"cumulant": cumulants, **known}[kind] for kind in kinds])

    chosen = [dict(counter) if isinstance(counter, tuple) else counter for counter in counters]
    if len(chosen) == 1 or effort.guards:  # under `vmap` nothing could be tried again
        return jnp.stack(list(map(statistics, chosen)))
    directions = np.stack([model.direction(counter) for counter in chosen])
    return jax.vmap(lambda d: statistics(dict(zip(model.counters, d, strict=True))))(directions)


def _check_sampling(model: Model, sampling: Sampling) -> None:
    if cause := mismatch(model, sampling):
        warn(
            f"This sampled trace was read with a model that has {cause}, so jumps between samples "
            "are not allowed for, and fitted rates may be too low. Give from_trace this model, "
            "with `levels=` if some of its states look alike, or use Record.from_samples."
        )
    elif model.scheme.timing != Timing.CONSTANT and not is_traced(period := model.period):
        if period is not None and not is_whole(float(sampling.cycle * sampling.dt / period)):
            warn(
                f"This sampled trace was read with another period than {float(period):.9g}, so "
                "its windows are not alike under this model. Use Record.from_samples."
            )


def as_observed(model: Model, observations: Observations) -> Model:
    """The windows of a long record begin in the steady state, wherever the record began."""
    scheme = read_model(model).scheme
    if isinstance(observations._estimate.measurement, Sampling):
        _check_sampling(model, observations._estimate.measurement)
    steady = "stationary" if scheme.timing == Timing.CONSTANT else "periodic"
    if observations._estimate.joined and steady == "periodic":
        raise ValueError(
            "These records stop after some number of jumps, so they were joined end to end, and "
            "their windows keep no phase of the model's drive. Fit a list of Record."
        )
    if not observations.stationary or scheme.start == steady:
        return model
    if scheme.period is None and steady == "periodic":
        raise ValueError(
            "These observations are windows of one steady record, but the model is driven and has "
            "no period. Give it one, use Observations.from_counts, or fit a Record."
        )
    return model.replace(initial=steady)


def guard_limits(
    model: Model, data: Observations | Sequence[Record], effort: Effort, ok: Mask = True
) -> Real:
    """Warn if the model's cut matters up to the last time that the data ask about. The statistics
    in a curve have done that themselves."""
    if not model.scheme.is_cut or is_curve(data):
        return 0.0
    if isinstance(data, Observations):
        last = math.inf if data.stationary else max(row.t for row in data.rows)
    else:
        last = max(
            r.times.sum() if r.kind == "dwells" else r.times.max(initial=r.stop) for r in data
        )
    return guard_truncation(model, float(last), effort, ok)


def is_curve(data: object) -> bool:
    return isinstance(data, Observations) and isinstance(data._estimate.measurement, Curve)


@statistic
def predict(
    model: Model,
    observations: Observations,
    *,
    counter: Counter = None,
    **settings: Unpack[Settings],
) -> Array:
    """The model's value for each row of `observations`.

    >>> data = jc.Observations.from_rates({"current": 0.6, "fano": 0.4})
    >>> jc.predict(jc.examples.single_level(1.0, 1.0), data).round(9).tolist()
    [0.5, 0.5]
    """
    plan, ts = Plan.of(observations, counter)
    effort = read_effort(settings)
    values = plan.predict(as_observed(model, observations), ts, effort.unguarded(Guards.TRUNCATION))
    solved = ~jnp.isnan(values).all()
    return spoilt(values, guard_limits(model, observations, effort, solved))
