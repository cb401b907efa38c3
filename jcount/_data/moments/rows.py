"""What one observed number is, and the checks that every source of observations shares."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from ..._extras import pd
from .measurement import Measurement

KINDS = ("cumulant", "moment", "central_moment", "factorial_moment", "factorial_cumulant")
NAMED = {
    "mean": ("cumulant", 1),
    "variance": ("cumulant", 2),
    "fano": ("fano", 2),
    "current": ("cumulant", 1),
    "noise": ("cumulant", 2),
}
RATES = ("current", "noise")
MAX_ROWS = 5000  # the covariance is dense
LARGEST_WHOLE = 2**53  # past this a float skips some whole numbers
JITTER = 0.1  # the part of a step by which a printed or measured time may miss its grid

Order = int | Mapping[str, int]
Key = int | str | tuple[str | None, int | str]  # a statistic as a user names it
Statistic = tuple[str, str | None, int]  # its kind, counter and order
Counted = ArrayLike | Mapping[str, ArrayLike] | Sequence[Mapping[str, ArrayLike]]


class Row(NamedTuple):
    """One statistic. `counter` None is the model's only counter; `t` inf is a long-time rate.
    A value of a curve has the kind "curve", and its `order` is its place."""

    kind: str
    counter: str | None
    order: int
    t: float

    @property
    def name(self) -> str:
        """The statistic in words, without its time."""
        if self.kind == "curve":
            return self.kind
        words = RATES if self.t == np.inf else ("mean", "variance")
        name = "fano" if self.kind == "fano" else f"{self.kind.replace('_', ' ')} {self.order}"
        if self.kind == "cumulant" and self.order <= 2:
            name = words[self.order - 1]
        return name if self.counter is None else f"{self.counter}: {name}"

    def unit(self, units: Mapping[str, str]) -> str | None:
        """The unit of the statistic, if that is given for it or for all counters."""
        return units.get(self.name) or units.get(self._replace(counter=None).name)


class Estimate(NamedTuple):
    """The contents of an `Observations`.

    `allowance` is the A of the part A Aᵀ of the covariance that was added for rare values.
    `groups` holds (t, samples) for each time, if the times have independent samples.
    `joined` says that records were laid end to end, so that windows keep no phase of a drive.
    """

    rows: Sequence[Row]
    values: np.ndarray
    covariance: np.ndarray | None
    samples: int | None = None
    stationary: bool = False
    units: Mapping[str, str] | None = None
    measurement: Measurement | None = None
    allowance: np.ndarray | None = None
    groups: tuple[tuple[float, int], ...] = ()
    joined: bool = False


def cumulant_rows(counter: str | None, top: int, ts: np.ndarray) -> list[Row]:
    """The cumulants of a counter up to the order `top`, with time running fastest."""
    return [Row("cumulant", counter, r + 1, t) for r in range(top) for t in ts.tolist()]


def is_integer(value: object) -> TypeGuard[int | np.integer]:
    """Whether `value` is a Python or NumPy integer, and not a truth value."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def reals(value: object, what: str, infinite: bool = False) -> np.ndarray:
    """`value` as a new float array, all finite unless `infinite` lets +inf pass."""
    if np.ma.is_masked(value):
        raise ValueError(f"{what} has masked entries. Leave them out.")
    try:
        given = np.asarray(value)
        if given.dtype.kind not in "biufO" or value is None:
            raise TypeError
        array = given.astype(float)
    except (TypeError, ValueError):
        raise ValueError(f"{what} is {value!r:.80}. Give an array of real numbers.") from None
    bad = ~(np.isfinite(array) | (infinite & (array == np.inf)))
    if bad.any():
        where = f" at index {', '.join(map(str, np.argwhere(bad)[0]))}" if array.ndim else ""
        raise ValueError(f"{what} holds {array[bad][0]}{where}. Give finite numbers.")
    return array


def with_gaps(value: object, what: str) -> np.ndarray:
    """As `reals`, but NaN and masked entries pass, as NaN."""
    if isinstance(value, np.ma.MaskedArray):
        missing, value = np.ma.getmaskarray(value), value.data
    else:
        missing = np.zeros((), bool)
    with contextlib.suppress(TypeError, ValueError):
        if np.asarray(value).dtype.kind in "biufO" and value is not None:
            value = np.asarray(value, float)
            missing = missing | np.isnan(value)
            value = np.where(missing, 0, value)
    return np.where(missing, np.nan, reals(value, what))


def native(value: object) -> np.ndarray:
    """`value` as an array in this machine's byte order, which pandas and JAX insist on."""
    array = np.asarray(value)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def without_gaps(levels: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The entries of a flat list that are neither missing nor masked, and which those are."""
    given = native(levels)
    if given.dtype.kind == "U" and isinstance(levels, list | tuple):
        given = np.array(levels, object)  # NumPy has turned any NaN among the names into text
    kept = ~(np.ma.getmask(levels) | (pd.isna(given) if given.dtype == object else given != given))
    seen = np.array(given[kept].tolist()) if given.dtype == object else given[kept]
    return seen.astype(str) if seen.dtype.kind == "S" else seen, kept


def not_whole(values: np.ndarray) -> np.ndarray:
    """The places of the values that are no whole numbers, or too large to tell."""
    return np.flatnonzero((values != np.rint(values)) | (abs(values) > LARGEST_WHOLE))


def number(value: object, what: str) -> float:
    """`value` as one finite number."""
    array = reals(value, what)
    if array.size != 1:
        raise ValueError(f"{what} is {value!r:.80}. Give one number.")
    return array.item()


def positive(value: object, what: str, zero: bool = False) -> float:
    """`value` as one positive number, or also 0 if `zero`."""
    found = number(value, what)
    if found < 0 or (found == 0 and not zero):
        raise ValueError(f"{what} is {found:g}. It must be positive{' or 0' * zero}.")
    return found


def read_times(ts: object, what: str = "`ts`", infinite: bool = False) -> np.ndarray:
    """Distinct times, none negative, as a 1-D array."""
    times = np.atleast_1d(reals(ts, what, infinite))
    if times.ndim > 1 or not times.size:
        raise ValueError(f"{what} has shape {times.shape}. Give a number or a flat list of them.")
    if times.min() < 0:
        raise ValueError(f"{what} holds {times.min():g}. Counting starts at t = 0.")
    distinct, repeats = np.unique(times, return_counts=True)
    if repeats.max() > 1:
        raise ValueError(f"{what} holds {distinct[repeats.argmax()]:g} twice. Give each once.")
    return times


def check_size(rows: int) -> None:
    """Refuse more rows than a dense covariance can serve."""
    if rows > MAX_ROWS:
        raise ValueError(f"{rows:,} observed values are past the limit of {MAX_ROWS:,}. Use fewer.")


def read_counter(counter: object) -> str | None:
    """The name of a counter, or None."""
    if counter is not None and not (isinstance(counter, str) and counter):
        raise ValueError(f"The counter is {counter!r:.80}. Give its name, as a string.")
    return None if counter is None else str(counter)


def by_counter(data: object) -> dict[str | None, object]:
    """`{counter: data}`, where plain data belong to the counter None."""
    if not isinstance(data, Mapping):
        return {None: data}
    if not data:
        raise ValueError("The dictionary of counters is empty. Give {counter: data}.")
    return {read_counter(name): value for name, value in data.items()}


def read_units(units: object) -> dict[str, str]:
    """The text of the unit of "time", and of statistics by name."""
    given = {} if units is None else units
    if not isinstance(given, Mapping) or not all(
        isinstance(text, str) for pair in given.items() for text in pair
    ):
        raise ValueError(f"`units` is {units!r:.80}. Give text, as in {{'time': 'ms'}}.")
    return dict(given)


def read_kind(kind: object) -> str:
    """One of `KINDS`, from its singular or plural."""
    name = str(kind).lower().replace(" ", "_").removesuffix("s")
    if name not in KINDS:
        raise ValueError(f"Unknown kind {kind!r}. The kinds are: {', '.join(KINDS)}.")
    return name


def read_key(key: object, kind: str, counter: str | None) -> Statistic:
    """The kind, counter and order that a key of the user's dictionary stands for."""
    if isinstance(key, tuple) and len(key) == 2:
        counter, key = read_counter(key[0]), key[1]
    if isinstance(key, str) and key.lower() in NAMED:
        kind, order = NAMED[key.lower()]
        return kind, counter, order
    if not is_integer(key) or key < 1:
        raise ValueError(
            f"The key {key!r:.80} names no statistic. Use an order from 1 up, "
            f"one of {', '.join(map(repr, NAMED))}, or (counter, order)."
        )
    if kind == "central_moment" and key == 1:
        raise ValueError("The first central moment is always 0. For the mean use the key 'mean'.")
    return kind, counter, int(key)


def read_columns(
    given: object, what: str, ts: np.ndarray, kind: str, counter: str | None, spread: bool = False
) -> dict[Statistic, np.ndarray]:
    """A dictionary of values or errors over `ts`. With `spread`, one number serves all times."""
    if not isinstance(given, Mapping) or not given:
        raise ValueError(f"The {what} are {given!r:.80}. Give a dictionary {{order: {what}}}.")
    columns = {}
    for key, value in given.items():
        statistic = read_key(key, kind, counter)
        _check_times(key, statistic[0], ts)
        if statistic in columns:
            raise ValueError(f"The {what} give the statistic {key!r} twice. Keep one.")
        column = reals(value, f"The entry {key!r} of the {what}")
        if column.shape != ts.shape and not (column.ndim == 0 and (spread or ts.size == 1)):
            raise ValueError(
                f"The entry {key!r} of the {what} has shape {column.shape}, but there are "
                f"{ts.size} times. Give one number for each time."
            )
        columns[statistic] = np.broadcast_to(column, ts.shape)
    return columns


def _check_times(key: object, kind: str, ts: np.ndarray) -> None:
    word = key[1] if isinstance(key, tuple) else key
    if isinstance(word, str) and word.lower() in RATES and np.isfinite(ts).any():
        raise ValueError(
            f"{word!r} is a long-time rate, but the times are finite. "
            "Give 'mean' and 'variance' of the count, or leave the times out and use from_rates."
        )
    if kind not in ("cumulant", "fano") and np.isinf(ts).any():
        raise ValueError(f"At t = inf only cumulant rates are known, but the kind is {kind!r}.")
    if kind == "fano" and (ts == 0).any():
        raise ValueError("The Fano factor at t = 0 is 0/0. Leave that time out.")
