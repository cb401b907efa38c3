"""The numbers that the engine is given."""

from typing import Any, NamedTuple

from .._arrays import Numbers, Real
from .._model.model import Model


class Problem(NamedTuple):
    """The inputs of one solve. Those that are None cost nothing. As in typeshed, `| Any` stands for
    None in the fields that a job which needs them may read without a test."""

    model: Model
    ts: Numbers | Any = None  # ascending durations
    start: Real | Any = None  # the time at which they begin
    initial: Numbers | Any = None  # probabilities, in place of the model's
    direction: Numbers | Any = None  # the coefficient of each counter
    tilt: tuple[Real, ...] | None = None  # the field to expand about: (real,) or (real, imaginary)
    omegas: Numbers | Any = None  # the frequencies of a spectrum
    scale: Real | None = None  # positive: the size of λ − 1, for a series in that and not in s
    gauge: Numbers | None = None  # [counter, state]: the part of a count that the state fixes
    tighter: Numbers | None = None  # see `Effort.tighter`
    tables: Any = None  # of a large model, which would be slow to compile as constants

    @property
    def is_complex(self) -> bool:
        return self.tilt is not None and len(self.tilt) == 2
