"""Measured statistics, in the form that a fit reads."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._display import Table
from .._model.model import Model
from .moments import given, measurement, runs, snapshots
from .moments.covariance import whitening
from .moments.measurement import Of, Reports
from .moments.rows import Counted, Estimate, Key, Order, Row, read_units, reals
from .moments.selection import choose, column
from .moments.windows import bins, events, traces
from .readers import files

SHOWN = 40


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Observations:
    """Measured statistics of a count at the times `ts`, with errors, a covariance, or neither.

    A key is an order of `kind`, or "mean", "variance" or "fano", or `(counter, key)`. The rows
    of `covariance` follow the keys, with time running fastest. `samples` is the number of runs or
    blocks behind an estimated covariance. `stationary` marks the windows of steady records.
    `units` holds the text of the unit of "time", and of statistics by name; it converts nothing.

    >>> data = jc.Observations([1, 2], {"mean": [2.0, 4.0], "variance": [1.0, 3.0]})
    >>> data.fano.tolist()
    [0.5, 0.75]
    """

    rows: tuple[Row, ...]
    values: np.ndarray
    covariance: np.ndarray | None
    samples: int | None
    stationary: bool
    units: dict[str, str]
    _estimate: Estimate

    def __init__(
        self,
        ts: ArrayLike,
        values: Mapping[Any, ArrayLike],
        errors: Mapping[Any, ArrayLike] | None = None,
        kind: str = "cumulant",
        covariance: ArrayLike | None = None,
        counter: str | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        estimate = given.from_values(ts, values, errors, kind, covariance, counter)
        self._fill(estimate._replace(units=units))

    def _fill(self, estimate: Estimate) -> Observations:
        estimate = estimate._replace(rows=tuple(estimate.rows), units=read_units(estimate.units))
        for value in estimate:
            if isinstance(value, np.ndarray):
                if not np.isfinite(value).all():
                    raise ValueError("The statistics overflow. Count in larger units.")
                value.flags.writeable = False
        for name in ("rows", "values", "covariance", "samples", "stationary", "units"):
            object.__setattr__(self, name, getattr(estimate, name))
        object.__setattr__(self, "_estimate", estimate)
        return self

    @classmethod
    def _of(cls, estimate: Estimate) -> Observations:
        return object.__new__(cls)._fill(estimate)

    def with_units(self, units: Mapping[str, str]) -> Observations:
        """The same numbers, labelled with further units.

        >>> jc.Observations(2, {"mean": 5}).with_units({"time": "ms"})
        Observations(mean; t = 2 ms; no errors)
        """
        return self._of(self._estimate._replace(units=self.units | read_units(units)))

    def _to_plain(self) -> dict[str, object]:
        """Everything, as numbers, text, lists and dictionaries. A time may be inf."""
        found = self._estimate._asdict()
        found = {key: x.tolist() if isinstance(x, np.ndarray) else x for key, x in found.items()}
        return found | {"measurement": measurement.to_plain(self._estimate.measurement)}

    @classmethod
    def _from_plain(cls, saved: Mapping[str, Any]) -> Observations:
        """The inverse of `_to_plain`. A fit file of version 1 ends at `stationary`."""
        values, covariance, allowance = (
            None if saved.get(key) is None else np.array(saved[key], float)
            for key in ("values", "covariance", "allowance")
        )
        rows = [Row(*row) for row in saved["rows"]]
        if values is None or values.shape != (len(rows),):
            raise ValueError(f"its {len(rows)} rows do not have one value each")
        estimate = Estimate(rows, values, covariance, saved["samples"], saved["stationary"])
        return cls._of(
            estimate._replace(
                units=saved.get("units"),
                measurement=measurement.from_plain(saved.get("measurement")),
                allowance=allowance,
                joined=bool(saved.get("joined")),
                groups=tuple(map(tuple, saved.get("groups", ()))),
            )
        )

    @classmethod
    def from_rates(
        cls,
        values: Mapping[Any, ArrayLike],
        errors: Mapping[Any, ArrayLike] | None = None,
        covariance: ArrayLike | None = None,
        counter: str | None = None,
    ) -> Observations:
        """Long-time cumulant rates: "current", "noise" (variance ÷ time), "fano" or an order.

        >>> jc.Observations.from_rates({"current": 2.0, "noise": 1.0}).fano.tolist()
        [0.5]
        """
        return cls(np.inf, values, errors, covariance=covariance, counter=counter)

    @classmethod
    def from_curve(
        cls,
        f: Callable[[Model], object],
        values: ArrayLike,
        errors: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        *,
        x: ArrayLike | None = None,
    ) -> Observations:
        """Measured values of any JAX function `f(model)`. `x` places them in a figure.

        >>> taus = np.array([0.5, 1.0])
        >>> jc.Observations.from_curve(lambda m: jc.g2(m, taus), [0.6, 0.9], 0.05, x=taus)
        Observations(curve of 2 values; errors given)
        """
        if not callable(f):
            raise ValueError(f"`f` is {f!r:.80}. Give a function of the model.")
        curve = measurement.Curve(
            f, reals(values, "`values`").size, None if x is None else reals(x, "`x`").ravel()
        )
        return cls._of(given.from_curve(curve, values, errors, covariance))

    @classmethod
    def from_counts(cls, ts: ArrayLike, counts: Counted, order: Order = 2) -> Observations:
        """Unbiased cumulants, up to order 12, of independent runs, with their covariance.

        `counts` is [run, time], each run's count since t = 0, or `{counter: counts}`.

        >>> jc.Observations.from_counts(1.0, [0, 1, 2, 3, 4]).values.tolist()
        [2.0, 2.5]
        """
        return cls._of(runs.from_counts(ts, counts, order))

    @classmethod
    def from_snapshots(
        cls, ts: ArrayLike, values: ArrayLike, of: Of, order: int = 2
    ) -> Observations:
        """Cumulants of cells or runs that are each seen once, in any numbers at each time.

        Give the time and the value of each cell, or the distinct times and a list of values for
        each. `of` says what a value is: one number for each state, `{state: number}`, an
        expression in the species, or the name of a counter for its count since t = 0.

        >>> copies = [[0, 1] * 20, [2, 4] * 30]
        >>> jc.Observations.from_snapshots([0, 5], copies, np.arange(9)).get("mean").tolist()
        [0.5, 3.0]
        """
        return cls._of(snapshots.from_snapshots(ts, values, of, order))

    @classmethod
    def from_events(
        cls,
        times: Counted,
        windows: ArrayLike,
        order: Order = 2,
        *,
        start: ArrayLike | None = None,
        stop: ArrayLike | None = None,
        weights: Counted | None = None,
        blocks: int | None = None,
    ) -> Observations:
        """Cumulants of a steady record of events (or `{counter: times}`), cut into windows.

        `stop` defaults to the last event. `start` defaults to 0, or to the first event if that
        comes later than the longest wait. A list of records is pooled, and so are trials on one
        clock, given by lists of `start` and `stop`. The covariance comes from `blocks` parts.

        >>> jc.Observations.from_events(np.arange(500) / 10, [0.5, 1.0]).get("mean").tolist()
        [5.0, 10.0]
        """
        return cls._of(events.from_events(times, windows, order, start, stop, weights, blocks))

    @classmethod
    def from_bins(
        cls,
        counts: Counted,
        dt: float,
        windows: ArrayLike,
        order: Order = 2,
        *,
        blocks: int | None = None,
    ) -> Observations:
        """Cumulants of steady counts in consecutive bins of width `dt`, summed into windows.

        `counts` may be `{counter: counts}`, and a list of records. A NaN or masked bin is a gap.

        >>> jc.Observations.from_bins([1, 3] * 50, 0.5, [0.5, 1.0]).get("mean").tolist()
        [2.0, 4.0]
        """
        return cls._of(bins.from_bins(counts, dt, windows, order, blocks))

    @classmethod
    def from_trace(
        cls,
        model: Model,
        states: ArrayLike,
        windows: ArrayLike,
        order: Order = 2,
        *,
        dt: float | None = None,
        times: ArrayLike | None = None,
        dwells: ArrayLike | None = None,
        levels: Reports | None = None,
        resolution: float = 0,
        blocks: int | None = None,
    ) -> Observations:
        """Cumulants of the model's counters along a trace of its states, cut into windows.

        Give the sampling step `dt`, the `times` at which the entries begin, or their `dwells`.
        With `dt` or evenly spaced times, predictions are those of the sampled process. `levels` is
        `{level: [states]}` or `{level: {state: probability}}`. A list of records is pooled, and a
        NaN or masked entry is a gap. A `resolution` other than 0 needs `Record.from_dwells`.

        >>> gate = jc.Model([jc.Jump(0, 1, 1.0, count=1), jc.Jump(1, 0, 1.0)])
        >>> jc.Observations.from_trace(gate, [0, 1] * 50, 2.0, dt=0.5).get("mean").tolist()
        [2.0]
        """
        detector = (dt, times, dwells), levels, resolution
        return cls._of(traces.from_trace(model, states, windows, order, *detector, blocks))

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
        predicate: Callable[[Row], object] | None = None,
        *,
        orders: Key | Iterable[Key] | None = None,
        counters: str | Iterable[str | None] | None = None,
        ts: ArrayLike | None = None,
    ) -> Observations:
        """The rows that meet every condition given, with their part of the covariance.

        >>> data = jc.Observations([1, 2], {1: [2.0, 4.0], 2: [1.0, 3.0]})
        >>> data.select(lambda row: row.t > 1, orders="variance").values.tolist()
        [3.0]
        """
        keep = choose(self.rows, predicate, orders, counters, ts)
        rows, allowance = [self.rows[i] for i in keep], self._estimate.allowance
        return self._of(
            self._estimate._replace(
                rows=rows,
                values=self.values[keep],
                covariance=None if self.covariance is None else self.covariance[np.ix_(keep, keep)],
                allowance=None if allowance is None else allowance[keep],
            )
        )

    def __len__(self) -> int:
        return len(self.rows)

    def _name(self, row: Row) -> str:
        return f"{row.name} [{unit}]" if (unit := row.unit(self.units)) else row.name

    def __repr__(self) -> str:
        names, ts = list(dict.fromkeys(map(self._name, self.rows))), self.ts
        listed = ", ".join(names[:6]) + ", …" * (len(names) > 6)
        unit = f" {self.units['time']}" if self.units.get("time") else ""
        when = f"t = {ts[0]:g}" if ts.size == 1 else f"{ts.size} times, {min(ts):g} to {max(ts):g}"
        parts = [listed, when + unit, "no errors" if self.covariance is None else "errors given"]
        if isinstance(self._estimate.measurement, measurement.Curve):
            parts[:2] = [f"curve of {len(self):,} values"]
        if self.samples:
            parts[-1] = f"errors from {self.samples:,} {'blocks' if self.stationary else 'runs'}"
        if isinstance(self._estimate.measurement, measurement.Sampling):
            parts.insert(2, f"sampled every {self._estimate.measurement.dt:g}{unit}")
        return f"Observations({'; '.join(parts)})"

    def _repr_html_(self) -> str:
        errors = [""] * len(self) if self.errors is None else [f"{e:.2g}" for e in self.errors]
        found = zip(self.rows, self.values, errors, strict=True)
        rows = [[self._name(row), row.t, value, error] for row, value, error in found]
        time = f"t [{self.units['time']}]" if self.units.get("time") else "t"
        return Table(repr(self), ["statistic", time, "value", "error"], rows, shown=SHOWN).html()
