"""What an instrument wrote down, entry by entry."""

from __future__ import annotations

import html
from collections.abc import Hashable, Mapping, Sequence, Sized
from dataclasses import dataclass, field, fields
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._model.levels import Levels
from .._warn import warn
from .entries import (
    ByState,
    ascending,
    by_state,
    flat,
    instants,
    joined_dwells,
    nested,
    one_each,
    quantity,
    seen_levels,
)
from .moments.measurement import Of, Reports
from .moments.rows import by_counter, not_whole, number, positive, reals, with_gaps
from .readers import records

ROUNDING = 1e-6  # the part of a resolution or dead time that a float32 or a printed time may lose


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """One record of a measurement, for an exact likelihood. Build it with a `from_…` method.

    Entry i is `values[i]`: a level, a reading, a counter's place in `counters`, a count, or a
    value of `of`. `times[i]` is when it was seen, and for a dwell or a wait how long it lasted.
    Times are the model's, which starts from its `initial` at t = 0. `time_unit` is a label that
    results show. `then` is the level into which the last dwell led, if that is known.

    >>> jc.Record.from_samples(["open", "open", "shut"], dt=0.1)
    Record(3 samples, t = 0 to 0.2)
    """

    kind: str
    values: np.ndarray
    times: np.ndarray
    dt: float | None = None
    levels: Levels | None = None
    given_first: bool = False
    resolution: float = 0.0
    unfinished: bool = False
    start: float = 0.0
    stop: float = 0.0
    dead_time: float = 0.0
    counters: tuple[str | None, ...] = ()
    of: Any = None
    time_unit: str | None = None
    then: str | float | None = None
    exact: tuple[str | float, ...] = ()
    mean: ByState = ()
    sd: ByState = ()
    window: tuple[float, float] = (0.0, np.inf)
    _cache: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        if self.time_unit is not None and not isinstance(self.time_unit, str):
            raise ValueError(f"`time_unit` is {self.time_unit!r:.60}. Give a label such as 's'.")
        self.values.flags.writeable = self.times.flags.writeable = False

    @classmethod
    def from_samples(
        cls,
        values: ArrayLike,
        dt: float | None = None,
        times: ArrayLike | None = None,
        levels: Reports | None = None,
        given_first: bool = False,
        *,
        exact: ArrayLike = (),
        time_unit: str | None = None,
    ) -> Record:
        """The level at instants: at i × `dt`, or at `times`. Anything may happen between them.

        `levels` is `{level: [states]}`, or `{level: {state: probability}}` for a detector that
        errs. Sets of states may overlap. `given_first` conditions on the first value. The absorbing
        levels in `exact` were entered at the very time of their sample. A NaN or masked value is a
        gap.

        >>> jc.Record.from_samples([0, 1, np.nan, 1], dt=0.5).times.tolist()
        [0.0, 0.5, 1.5]
        """
        seen, kept = seen_levels(values)
        dt, times = instants(dt, times, kept)
        reports, sudden = None if levels is None else Levels.read(levels), np.ravel(exact).tolist()
        given = "samples", seen, times, dt, reports, bool(given_first)
        return cls(*given, time_unit=time_unit, exact=tuple(sudden))

    @classmethod
    def from_signal(
        cls,
        values: ArrayLike,
        dt: float | None = None,
        times: ArrayLike | None = None,
        *,
        mean: object,
        sd: object,
        time_unit: str | None = None,
    ) -> Record:
        """A reading at instants, with independent Gaussian noise. A NaN or masked one is a gap.

        `mean` and `sd` have an entry for each state, as a list or `{state: entry}`, and `sd` may be
        one for all. An entry is a number or an expression, whose parameters can be fitted.

        >>> jc.Record.from_signal([0.1, 0.9, 1.2], 0.5, mean=[0, "high"], sd="noise")
        Record(3 readings, t = 0 to 1)
        """
        readings = with_gaps(values, "`values`")
        if readings.ndim != 1 or not (kept := ~np.isnan(readings)).any():
            raise ValueError(f"`values` is {values!r:.60}. Give a flat list of readings.")
        dt, times = instants(dt, times, kept)
        means, widths = by_state(mean, "`mean`", number), by_state(sd, "`sd`", positive)
        return cls("signal", readings[kept], times, dt, time_unit=time_unit, mean=means, sd=widths)

    @classmethod
    def from_waits(
        cls,
        durations: ArrayLike,
        shortest: float = 0,
        longest: float = np.inf,
        *,
        time_unit: str | None = None,
    ) -> Record:
        """Independent times from the model's start to its first counted jump. Only those from
        `shortest` to `longest` were kept.

        >>> jc.Record.from_waits([0.4, 2.5, 0.7], shortest=0.2)
        Record(3 waits, t = 0.4 to 2.5)
        """
        waits, shortest = flat(durations, "`durations`"), positive(shortest, "`shortest`", True)
        longest = reals(longest, "`longest`", infinite=True).item()
        if longest <= shortest:
            raise ValueError(
                f"The window from {shortest:g} to {longest:g} is empty. Give a later `longest`."
            )
        if not waits.size:
            raise ValueError("`durations` is empty. Give the waits that were kept.")
        for i in np.flatnonzero(
            (waits < shortest * (1 - ROUNDING)) | (waits > longest * (1 + ROUNDING))
        ):
            raise ValueError(
                f"Wait {i} lasts {waits[i]:g}, outside the window from {shortest:g} to "
                f"{longest:g}. Leave such waits out, or check `shortest` and `longest`."
            )
        waits = waits.clip(shortest, longest)
        return cls("waits", waits, waits, time_unit=time_unit, window=(shortest, longest))

    @classmethod
    def from_dwells(
        cls,
        values: ArrayLike,
        durations: ArrayLike,
        levels: Reports | None = None,
        resolution: float = 0,
        *,
        merge: bool = False,
        unfinished: bool = False,
        given_first: bool = False,
        time_unit: str | None = None,
    ) -> Record:
        """Consecutive stays in the levels `values`, each ended by a seen change of level.

        A stay shorter than `resolution` is unseen, and counts towards the one that it interrupts.
        `merge=True` imposes that rule on a list that still holds such stays, or a level twice.
        `unfinished=True` says that the recording stopped during the last dwell, which may be
        short. `given_first=True` says that a record exists only if its first stay was resolved.

        >>> jc.Record.from_dwells([0, 1, 0, 1], [3, 0.5, 2, 4], None, 1, merge=True).times.tolist()
        [5.5, 4.0]
        """
        seen, kept = seen_levels(values)
        if not kept.all():
            raise ValueError(
                f"The level of dwell {kept.argmin()} is missing. Split the record there, and "
                "give a list of records."
            )
        lengths = one_each(durations, "`durations`", seen.size)
        resolution = positive(resolution, "`resolution`", zero=True)
        if lengths.min() < 0:
            raise ValueError(
                f"Dwell {lengths.argmin()} lasts {lengths.min():g}. Check `durations`."
            )
        least, then = resolution * (1 - ROUNDING), None
        if unfinished and seen.size > 1 and lengths[-1] == 0:
            then, seen, lengths = seen[-1].item(), seen[:-1], lengths[:-1]
        if merge:
            seen, lengths = joined_dwells(seen, lengths, np.arange(seen.size))
            if (lengths >= least).any():
                seen, lengths = joined_dwells(seen, lengths, np.flatnonzero(lengths >= least))
        if then is not None and then != seen[-1]:
            unfinished = False
        elif unfinished and seen.size > 1 and lengths[-1] < least:
            # The recording stopped before this stay could be resolved, so the one before goes on.
            seen, lengths = seen[:-1], np.append(lengths[:-2], lengths[-2:].sum())
        for i in 1 + np.flatnonzero(lengths[1:] < least):
            raise ValueError(
                f"Dwell {i} lasts {lengths[i]:g}, less than the resolution {resolution:g}. Check "
                "their units, or pass merge=True to join such stays to those they interrupt."
            )
        for i in np.flatnonzero(seen[1:] == seen[:-1]):
            raise ValueError(
                f"Dwells {i} and {i + 1} are both in the level {seen[i].item()!r}, but a dwell "
                "ends with a change of level. Pass merge=True to join them, or give a list of "
                "records if there is a gap between them."
            )
        levels = None if levels is None else Levels.read(levels)
        settings = bool(given_first), resolution, bool(unfinished)
        then = None if unfinished else then
        return cls("dwells", seen, lengths, None, levels, *settings, time_unit=time_unit, then=then)

    @classmethod
    def from_events(
        cls,
        times: ArrayLike | Mapping[Any, ArrayLike],
        start: float = 0,
        stop: float | None = None,
        dead_time: float = 0,
        *,
        time_unit: str | None = None,
    ) -> Record:
        """Every counted jump in (`start`, `stop`], as ascending times or `{counter: times}`.

        `stop` defaults to the last event. For `dead_time` after a seen jump nothing is seen, and
        unseen jumps do not prolong it.

        >>> jc.Record.from_events({"red": [0.5, 2.0], "green": [1.5]}, stop=3)
        Record(3 events, t = 0 to 3)
        """
        given = by_counter(times)
        each = [
            ascending(flat(x, "`times`"), "`times`" if name is None else f"`times[{name!r}]`")
            for name, x in given.items()
        ]
        when = np.concatenate(each)
        which = np.repeat(np.arange(len(each), dtype=np.int32), [len(x) for x in each])
        if len(each) > 1:
            order = np.argsort(when, kind="stable")
            when, which = when[order], which[order]
        if stop is None and not when.size:
            raise ValueError("`times` holds no events. If none was seen, give `stop`.")
        start, stop = number(start, "`start`"), number(when[-1] if stop is None else stop, "`stop`")
        if stop <= start:
            raise ValueError(f"The record runs from {start:g} to {stop:g}. Give a later `stop`.")
        dead_time = positive(dead_time, "`dead_time`", zero=True)
        waits = np.diff(when) + 2 * np.spacing(abs(when[1:]))
        for i in np.flatnonzero(waits < dead_time * (1 - ROUNDING)):
            raise ValueError(
                f"The events at {when[i]:.9g} and {when[i + 1]:.9g} are closer than the "
                f"dead time {dead_time:g}. Check its unit and value."
            )
        inside = (when > start) & (when <= stop)
        if not inside.all():
            warn(
                f"{(~inside).sum():,} of {when.size:,} events lie outside (start, stop] = "
                f"({start:g}, {stop:g}], and are left out. Check `start` and `stop`."
            )
            # The detector may still be dead from the last event that was left out.
            start = min(max(start, when[when <= start].max(initial=-np.inf) + dead_time), stop)
        return cls(
            "events",
            which[inside],
            when[inside],
            start=start,
            stop=stop,
            dead_time=dead_time,
            counters=tuple(given),
            time_unit=time_unit,
        )

    @classmethod
    def from_bins(cls, counts: ArrayLike, dt: float, *, time_unit: str | None = None) -> Record:
        """The whole-number count in each of consecutive bins of length `dt`, from t = 0.

        >>> jc.Record.from_bins([3, 0, 1, 7], 0.5)
        Record(4 bins, t = 0 to 2)
        """
        values, dt = flat(counts, "`counts`"), positive(dt, "`dt`")
        if not values.size:
            raise ValueError("`counts` is empty. Give the count in each bin.")
        for i in not_whole(values):
            raise ValueError(
                f"Bin {i} holds {values[i]:g}. Give whole numbers of jumps, not rates or averages."
            )
        times = np.arange(1, values.size + 1) * dt
        return cls("bins", values.astype(np.int64), times, dt, time_unit=time_unit)

    @classmethod
    def from_snapshots(
        cls,
        ts: ArrayLike,
        values: ArrayLike,
        of: Of | Sequence[Of],
        *,
        time_unit: str | None = None,
    ) -> Record:
        """One value of `of` for each cell or run, at its own time in `ts`. Each is seen once.

        `of` is one number for each state, `{state: number}`, an expression in the species, or the
        name of a counter. For several quantities it is a list, and `values` is [cell, quantity].

        >>> jc.Record.from_snapshots([1, 1, 5], [0, 2, 7], of=range(20))
        Record(3 snapshots, t = 1 to 5)
        """
        several = isinstance(of, list | tuple) and any(isinstance(x, Sized) for x in of)
        seen = reals(values, "`values`") if several else flat(values, "`values`")
        if not seen.size:
            raise ValueError("`values` is empty. Give one value for each cell or run.")
        times = one_each(ts if np.ndim(ts) else np.full(len(seen), ts), "`ts`", len(seen))
        if times.min() < 0:
            raise ValueError(f"`ts` holds {times.min():g}. The model starts at t = 0.")
        if not several:
            return cls("snapshots", seen, times, of=quantity(of), time_unit=time_unit)
        assert isinstance(of, list | tuple)
        if seen.shape[1:] != (len(of),):
            raise ValueError(
                f"`values` has shape {seen.shape}, and `of` names {len(of)} quantities. Give a row "
                "for each cell, with a column for each quantity."
            )
        return cls("snapshots", seen, times, of=tuple(map(quantity, of)), time_unit=time_unit)

    from_file = classmethod(records.from_file)

    @property
    def _settings(self) -> tuple[Hashable, ...]:
        """Records that share these can be laid end to end."""
        seen = self.kind, self.levels, self.given_first, self.resolution, self.counters, self.of
        return *seen, self.exact, self.mean, self.sd, self.window, self.values.dtype.kind == "U"

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        ends = {
            "dwells": (0, self.times.sum()),
            "events": (self.start, self.stop),
            "bins": (0, self.times.max(initial=0)),
        }.get(self.kind) or (self.times.min(), self.times.max())
        unit = f" {self.time_unit}" if self.time_unit else ""
        entries = "readings" if self.kind == "signal" else self.kind
        parts = [f"{len(self):,} {entries}", f"t = {ends[0]:g} to {ends[1]:g}{unit}"]
        for name in ("resolution", "dead_time"):
            parts += [f"{name} {getattr(self, name):g}{unit}"] * bool(getattr(self, name))
        return f"Record({', '.join(parts)})"

    def _repr_html_(self) -> str:
        return f'<code class="tex2jax_ignore mathjax_ignore">{html.escape(repr(self))}</code>'

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_cache": {}}

    def _to_plain(self) -> dict[str, object]:
        """As plain data for a file."""
        found = {f.name: getattr(self, f.name) for f in fields(self) if f.init}
        return found | {"levels": self.levels and self.levels.plain()}

    @classmethod
    def _from_plain(cls, saved: dict[str, Any]) -> Record:
        kind, settings = saved["kind"], {"counters", "of", "exact", "mean", "sd", "window"}
        changed: dict[str, Any] = {
            "values": np.array(saved["values"], np.int32 if kind == "events" else None),
            "times": np.array(saved["times"], float),
            "levels": saved["levels"] and Levels.restore(saved["levels"]),
            **{name: nested(saved[name]) for name in settings & saved.keys()},
        }
        return cls(**saved | changed)
