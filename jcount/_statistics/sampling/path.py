"""One sampled path, and the records that instruments would make of it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from ..._data.record import Record
from ..._display import SHOWN, Table
from ..._model.levels import Levels
from ..._model.model import Model
from ..._model.state_function import is_counter, state_function
from ..arguments import Counter, counts_dwells, jump_weights, read_times

if TYPE_CHECKING:
    import xarray

MAX_ENTRIES = 100_000_000  # of a record, which then takes some GB


class _Path(NamedTuple):
    times: np.ndarray
    states: np.ndarray
    dwells: np.ndarray
    jumps: np.ndarray


class Trajectory(_Path):
    """One path of `model`. It enters `states[i]` at `times[i]` and stays for `dwells[i]`; the
    first entry is the start. `jumps` indexes the model's jumps, with families laid end to end.

    `to_samples` and the like give the `Record` that an instrument would make of it.

    >>> jc.trajectory(jc.examples.single_level(), 10.0).to_samples(dt=0.5)
    Record(21 samples, t = 0 to 10)
    """

    model: Model
    duration: float

    def to_samples(
        self, dt: float | None = None, times: Any = None, levels: Any = None, seed: int = 0
    ) -> Record:
        """The level every `dt`, or at `times`. `seed` draws the errors of a detector that errs."""
        instants = self._within(times) if dt is None else self._grid(dt)
        found, states = Levels.of(self.model, levels), self._state_at(instants)
        below = np.cumsum(found.matrix(self.model), 0)[:-1, states]
        level = (np.random.default_rng(seed).random(len(states)) >= below).sum(0)
        return Record.from_samples(np.array(found.labels)[level], dt, times, levels)

    def to_dwells(self, levels: Any = None, resolution: float = 0) -> Record:
        """The stays that are seen at that `resolution`. The last is unfinished. With constant
        rates and a stationary start the first is left out, since its beginning is not seen."""
        found, scheme = Levels.of(self.model, levels), self.model.scheme
        level = np.argmax(found.matrix(self.model), 0)[scheme.states.index(self.states)]
        # The first level is known from the start, however short the stay in it.
        lengths = np.append(self.dwells[0] + resolution, self.dwells[1:])
        seen = Record.from_dwells(level, lengths, resolution=resolution, merge=True)
        lengths = np.append(seen.times[0] - resolution, seen.times[1:])
        first = int(scheme.start == "stationary" and not scheme.network.rates.timing)
        if first == len(seen):
            raise ValueError("No change of level is seen in this path. Sample a longer one.")
        values = np.array(found.labels)[seen.values[first:]]
        return Record.from_dwells(values, lengths[first:], levels, resolution, unfinished=True)

    def to_events(self, dead_time: float = 0, *, counter: Counter = None) -> Record:
        """The times of the counted jumps that are seen. With several counters and no `counter`,
        they are the events of all those that count jumps, by name."""
        names: list[Any] = [counter]
        if counter is None and len(self.model.counters) > 1:
            names = [name for name in self.model.counters if not counts_dwells(self.model, name)]
        counted = np.array([self._weights(name) != 0 for name in names])
        events = np.flatnonzero(counted.any(0))
        times = self.times[1:]
        following = np.searchsorted(times[events], times[events] + dead_time, "right").tolist()
        seen, i = np.zeros(len(times), bool), 0
        while i < len(events):
            seen[events[i]], i = True, max(following[i], i + 1)
        found = {
            None if isinstance(name, Mapping) else name: times[seen & mine]
            for name, mine in zip(names, counted, strict=True)
        }
        return Record.from_events(found, 0, self.duration, dead_time)

    def to_bins(self, dt: float, *, counter: Counter = None) -> Record:
        """The count in each whole bin of length `dt`."""
        return Record.from_bins(np.diff(self._count_at(self._grid(dt), counter)), dt)

    def to_snapshot(self, of: Any, t: float | None = None) -> Record:
        """The value of `of` at `t`, by default the end. A list of them, each from its own path,
        is a set of cells that are seen once."""
        when = self._within(self.duration if t is None else t).reshape(1)
        if isinstance(of, str) and is_counter(self.model, of):
            return Record.from_snapshots(when, self._count_at(when, of), of)
        values = np.asarray(state_function(self.model, of))
        return Record.from_snapshots(when, values[self._state_at(when)], of)

    def to_xarray(self) -> "xarray.Dataset":
        """`states`, `dwells` and `jumps` over the time `t` at which each stay begins. No jump
        leads into the first stay, so `jumps` holds −1 there."""
        import xarray

        jumps = np.append([-1], self.jumps)
        fields = {"states": self.states, "dwells": self.dwells, "jumps": jumps}
        variables = {name: ("t", values) for name, values in fields.items()}
        return xarray.Dataset(variables, {"t": self.times}, {"duration": self.duration})

    def _within(self, times: Any) -> np.ndarray:
        found = np.asarray(read_times(times, "`times`"))
        if found.max() > self.duration:
            raise ValueError(f"The path ends at t = {self.duration:g}, before {found.max():g}.")
        return found

    def _grid(self, dt: float) -> np.ndarray:
        if not read_times(dt, "`dt`") * MAX_ENTRIES > self.duration:
            raise ValueError(f"`dt` is {dt:g}. The limit is {MAX_ENTRIES:,} steps in the path.")
        return np.arange(np.floor(self.duration / dt * (1 + 1e-12)) + 1) * dt

    def _state_at(self, times: np.ndarray) -> np.ndarray:
        states = self.model.scheme.states.index(self.states)
        return states[np.searchsorted(self.times, times, "right") - 1]

    def _weights(self, counter: Counter) -> np.ndarray:
        """What each jump of the path adds to the count."""
        self.model.direction(counter)
        if counts_dwells(self.model, counter):
            raise ValueError("This counter counts time in a state. Choose a counter of jumps.")
        if not self.model.scheme.network.weights.timing:
            return np.asarray(jump_weights(self.model, counter))[self.jumps]
        each = jax.vmap(lambda t, jump: jump_weights(self.model, counter, t)[jump])
        return np.asarray(each(self.times[1:], self.jumps))

    def _count_at(self, times: np.ndarray, counter: Counter) -> np.ndarray:
        totals = np.append([0], np.cumsum(self._weights(counter)))
        return totals[np.searchsorted(self.times, times, "right") - 1]

    def _table(self) -> Table:
        shown = slice(SHOWN // 2)
        rows = zip(self.times[shown], map(str, self.states[shown]), self.dwells[shown], strict=True)
        title = f"Trajectory({len(self.jumps):,} jumps in a time of {self.dwells.sum():.7g})"
        rest = [["…"] * 3] * (len(self.times) > shown.stop)
        return Table(title, ["t", "state", "dwell"], [*rows, *rest])

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()
