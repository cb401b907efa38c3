"""Measured statistics, in the form that a fit reads."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._display import Table
from .._model.model import Model
from .moments import given, runs
from .moments.covariance import whitening
from .moments.rows import Estimate, Row
from .moments.selection import choose, column
from .moments.windows import events, traces
from .readers import files

Order = int | Mapping[str, int]
SHOWN = 40


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Observations:
    """Measured statistics of a count at the times `ts`, with errors, a covariance, or neither.

    A key is an order of `kind`, or "mean", "variance" or "fano", or `(counter, key)`. The rows
    of `covariance` follow the keys, with time running fastest. `samples` is the number of runs or
    blocks behind an estimated covariance. `stationary` marks the windows of one long record.

    >>> data = jc.Observations([1, 2], {"mean": [2.0, 4.0], "variance": [1.0, 3.0]})
    >>> data.fano.tolist()
    [0.5, 0.75]
    """

    rows: tuple[Row, ...]
    values: np.ndarray
    covariance: np.ndarray | None
    samples: int | None
    stationary: bool

    def __init__(
        self,
        ts: Any,
        values: Mapping[Any, Any],
        errors: Mapping[Any, Any] | None = None,
        kind: str = "cumulant",
        covariance: Any = None,
        counter: str | None = None,
    ) -> None:
        self._fill(given.from_values(ts, values, errors, kind, covariance, counter))

    def _fill(self, estimate: Estimate) -> "Observations":
        for name, value in estimate._replace(rows=tuple(estimate.rows))._asdict().items():
            if isinstance(value, np.ndarray):
                if not np.isfinite(value).all():
                    raise ValueError("The statistics overflow. Count in larger units.")
                value.flags.writeable = False
            object.__setattr__(self, name, value)
        return self

    @classmethod
    def _of(cls, estimate: Estimate) -> "Observations":
        return object.__new__(cls)._fill(estimate)

    @classmethod
    def from_rates(
        cls,
        values: Mapping[Any, Any],
        errors: Mapping[Any, Any] | None = None,
        covariance: Any = None,
        counter: str | None = None,
    ) -> "Observations":
        """Long-time cumulant rates: "current", "noise" (variance ÷ time), "fano" or an order.

        >>> jc.Observations.from_rates({"current": 2.0, "noise": 1.0}).fano.tolist()
        [0.5]
        """
        return cls(np.inf, values, errors, covariance=covariance, counter=counter)

    @classmethod
    def from_counts(cls, ts: Any, counts: Any, order: Order = 2) -> "Observations":
        """Unbiased cumulants, up to order 12, of independent runs, with their covariance.

        `counts` is [run, time], each run's count since t = 0, or `{counter: counts}`.

        >>> jc.Observations.from_counts(1.0, [0, 1, 2, 3, 4]).values.tolist()
        [2.0, 2.5]
        """
        return cls._of(runs.from_counts(ts, counts, order))

    @classmethod
    def from_events(
        cls,
        times: Any,
        windows: Any,
        order: Order = 2,
        *,
        start: float | None = None,
        stop: float | None = None,
        weights: Any = None,
        blocks: int | None = None,
    ) -> "Observations":
        """Cumulants of one steady record of events (or `{counter: times}`), cut into windows.

        `stop` defaults to the last event. `start` defaults to 0, or to the first event if that
        comes later than the longest wait. The covariance comes from `blocks` parts of the record.

        >>> jc.Observations.from_events(np.arange(500) / 10, [0.5, 1.0]).get("mean").tolist()
        [5.0, 10.0]
        """
        return cls._of(events.from_events(times, windows, order, start, stop, weights, blocks))

    @classmethod
    def from_trace(
        cls,
        model: Model,
        states: Any,
        windows: Any,
        order: Order = 2,
        *,
        dt: float | None = None,
        times: Any = None,
        dwells: Any = None,
        blocks: int | None = None,
    ) -> "Observations":
        """Cumulants of the model's counters along a trace of its states, cut into windows.

        Give the sampling step `dt`, the `times` at which the entries begin, or their `dwells`.

        >>> gate = jc.Model([jc.Jump(0, 1, 1.0, count=1), jc.Jump(1, 0, 1.0)])
        >>> jc.Observations.from_trace(gate, [0, 1] * 50, 2.0, dt=0.5).get("mean").tolist()
        [2.0]
        """
        timing = dt, times, dwells
        return cls._of(traces.from_trace(model, states, windows, order, timing, blocks))

    from_file = classmethod(files.observations)

    @property
    def ts(self) -> np.ndarray:
        """The distinct times, in the order given."""
        return np.array(list(dict.fromkeys(row.t for row in self.rows)))

    @property
    def counters(self) -> tuple[str | None, ...]:
        """The distinct counters, in the order given."""
        return tuple(dict.fromkeys(row.counter for row in self.rows))

    @property
    def errors(self) -> np.ndarray | None:
        """The standard error of each row, if known."""
        return None if self.covariance is None else np.sqrt(np.diag(self.covariance))

    @property
    def fano(self) -> np.ndarray:
        """The Fano factor over `ts`: as observed, or else variance ÷ mean."""
        return self.get("fano")

    def get(self, order: int | str, counter: str | None = None) -> np.ndarray:
        """One statistic over `ts`, by order or name. A time that was left out is NaN."""
        return column(self.rows, self.values, order, counter)

    def whitening(self) -> np.ndarray:
        """W [rank, rows] with W C Wᵀ = 1, so that χ² = |W (values − prediction)|².

        Combinations of rows that do not vary are dropped. Without errors W is the identity.
        """
        return np.eye(len(self.rows)) if self.covariance is None else whitening(self.covariance)

    def select(
        self,
        predicate: Callable[[Row], Any] | None = None,
        *,
        orders: Any = None,
        counters: Any = None,
        ts: Any = None,
    ) -> "Observations":
        """The rows that meet every condition given, with their part of the covariance.

        >>> data = jc.Observations([1, 2], {1: [2.0, 4.0], 2: [1.0, 3.0]})
        >>> data.select(lambda row: row.t > 1, orders="variance").values.tolist()
        [3.0]
        """
        keep = choose(self.rows, predicate, orders, counters, ts)
        part = None if self.covariance is None else self.covariance[np.ix_(keep, keep)]
        rows = [self.rows[i] for i in keep]
        return self._of(Estimate(rows, self.values[keep], part, self.samples, self.stationary))

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        names, ts = list(dict.fromkeys(row.name for row in self.rows)), self.ts
        listed = ", ".join(names[:6]) + ", …" * (len(names) > 6)
        when = f"t = {ts[0]:g}" if ts.size == 1 else f"{ts.size} times, {min(ts):g} to {max(ts):g}"
        errors = "no errors" if self.covariance is None else "errors given"
        if self.samples:
            errors = f"errors from {self.samples:,} {'blocks' if self.stationary else 'runs'}"
        return f"Observations({listed}; {when}; {errors})"

    def _repr_html_(self) -> str:
        errors = [""] * len(self) if self.errors is None else [f"{e:.2g}" for e in self.errors]
        found = zip(self.rows, self.values, errors, strict=True)
        rows = [[row.name, row.t, value, error] for row, value, error in found]
        return Table(repr(self), ["statistic", "t", "value", "error"], rows, shown=SHOWN).html()
