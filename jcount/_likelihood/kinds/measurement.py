"""What each kind of record provides, and what several of them share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from ..._data.record import Record
from ..._engine import vouch
from ..._jax.context import is_traced, known
from ..._model.model import Model
from ..._statistics.arguments import Counter
from ..matrices import Scaled
from ..propagation import Context
from ..steps import Steps, padded_size

MAX_STATES = 2000  # the operators of a record are dense


class Arranged(NamedTuple):
    """Records laid end to end. Step i ends at `times[i]` in the record `record[i]`."""

    measurement: "Measurement"
    steps: Steps
    record: np.ndarray
    times: np.ndarray


class Rescaled(NamedTuple):
    """Values that are uniform on (0, 1) if the model is true, each in the group `names[group]`."""

    values: np.ndarray
    group: np.ndarray
    names: Sequence[str]
    serial: bool = False  # they are readings in order, whose noise may be correlated


class Measurement(eqx.Module):
    """One kind of record, as operators. `size` is their number of rows."""

    size: int = eqx.field(static=True)

    @classmethod
    @abstractmethod
    def arrange(cls, model: Model, records: Sequence[Record], counter: Counter) -> Arranged:
        """The steps of records that share their settings. It reads no parameter's value."""

    @abstractmethod
    def prepare(self, context: Context) -> Any:
        """What all steps share."""

    @abstractmethod
    def operators(self, context: Context, shared: Any, steps: Steps) -> Scaled:
        """The operator of each step."""

    @abstractmethod
    def alternatives(self, steps: Steps) -> Steps:
        """For each step, the other outcome whose probability the check of the model needs."""

    @abstractmethod
    def rescale(self, steps: Steps, seen: np.ndarray, other: np.ndarray, u: np.ndarray) -> Rescaled:
        """From the conditional probabilities of the steps and of their alternatives. The random
        numbers `u` spread a discrete outcome over its share of (0, 1)."""

    def checking(self) -> "Measurement":
        """The one that also has the operators of the `alternatives`."""
        return self

    def entries(self, steps: Steps) -> np.ndarray | None:
        """Which steps end in an entry of the record, if their operators act on all states."""
        return None

    @property
    def mixes(self) -> bool:
        """Whether no step makes a state far less likely than another for good."""
        return True

    @property
    def floats(self) -> int:
        """About how many numbers one step needs."""
        return self.size**2


def dense_size(model: Model) -> int:
    size = len(model.scheme.states)
    if size > MAX_STATES:
        raise ValueError(
            f"The model has {size:,} states, past the limit of {MAX_STATES:,} for a record of "
            "this kind. Fit its moments with jc.Observations."
        )
    return size


def joined(records: Sequence[Record]) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of the records: its record, and whether it is that record's first."""
    record = np.repeat(np.arange(len(records)), list(map(len, records)))
    return record, np.diff(record, prepend=-1) > 0


def distinct_times(model: Model, times: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """The ascending times at which the distribution is needed, and the place of each of `times`.
    None stands for the distribution at t = 0."""
    steady = model.scheme.start != "given" and not model.scheme.network.rates.timing
    if steady or not times.any():
        return None, np.zeros(len(times), np.int32)
    if times.min() < 0:
        raise ValueError(
            f"A record begins at t = {times.min():g}, but the model starts at t = 0. "
            "Measure the times from the model's start."
        )
    distinct, place = np.unique(times, return_inverse=True)
    return padded(distinct), place.astype(np.int32)


def intervals(records: Sequence[Record]) -> tuple[np.ndarray, np.ndarray]:
    """The times of sampled records, and for each the time since the one before, or 0."""
    (record, first), times = joined(records), np.concatenate([r.times for r in records])
    span = np.where(first, 0, np.diff(times, prepend=0))
    dt = np.array([r.dt or np.nan for r in records])[record]
    return times, np.where(np.isnan(dt), span, np.rint(span / dt) * dt)  # equal steps stay equal


def require_start(possible: Array, message: str) -> None:
    """While it is traced, a record with no start is merely impossible. Another condition than its
    own may then lack that start."""
    if not is_traced(possible := known(possible)):
        vouch(None, possible, message)


def padded(values: np.ndarray) -> np.ndarray:
    """With the last one repeated, to one of a few lengths."""
    return np.pad(values, (0, padded_size(len(values)) - len(values)), "edge")


def origins(first: np.ndarray, place: Any) -> np.ndarray:
    """The `origin` of each step, from that of each record."""
    found = np.full(len(first), -1, np.int32)
    found[first] = place
    return found
