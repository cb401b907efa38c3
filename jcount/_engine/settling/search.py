"""Which effort to try next. A direct call and a sweep both ask here, and so end alike."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._digest import digest
from ..._jax.jaxprs import ADDRESS
from ..effort import ROUTES, Effort
from ..report import Report, Status, Want

# These may do harm, and are kept only if they lower the rounding.
ON_TRIAL = Want.GAUGE | Want.TOLERANCE
# A tighter tolerance takes some times as many steps, unless it has met the rounding of a weight and
# will never end. Its limit is one of these, so that points share programs.
MORE_STEPS, LIMITS = 32, (2**16, 2**20, 2**24)
WANTS = [want for want in Want if want not in ROUTES]


@dataclasses.dataclass(frozen=True, repr=False)
class Call:
    """The calls of one statistic for one kind of model that begin at one `effort`. Their marks
    hold a `Verdict`."""

    statistic: str
    scheme: str
    effort: Effort

    def __repr__(self) -> str:
        return f"Call({self.statistic}, {digest(self.scheme, ADDRESS.sub('', repr(self.effort)))})"


class Verdict(NamedTuple):
    """What a search reads of a report."""

    failed: bool
    hopeless: bool  # no effort would mend the failure
    rounding: float
    steps: float
    wants: list[Want]

    @classmethod
    def read(cls, numbers: np.ndarray) -> "Verdict":
        failed, hopeless, rounding, steps, *flags = numbers.tolist()
        wants = [want for want, flag in zip(WANTS, flags, strict=True) if flag]
        return cls(bool(failed), bool(hopeless), rounding, steps, wants)

    @staticmethod
    @jax.jit
    def numbers(report: Report) -> Array:
        """As a vector, of which the largest entries stand for several reports."""
        mendable = (report.status == int(Status.CANCELLED)) | (report.wants & int(~ON_TRIAL) != 0)
        head = jnp.stack([~report.ok, ~report.ok & ~mendable, report.rounding, report.steps])
        return jnp.append(head, report.wants & np.array(WANTS, np.int32) != 0)

    @staticmethod
    def failures(numbers: Array) -> Array:
        return numbers[..., 0] > 0

    @staticmethod
    def wanting(numbers: np.ndarray) -> np.ndarray:
        return numbers[:, -len(WANTS) :].sum(1) > 0


class Search:
    """`effort` is the one to attempt next, and in the end the one whose result is kept."""

    def __init__(self, effort: Effort) -> None:
        self.effort, self._spent = effort, Want(0)
        self._before: tuple[Effort, Verdict] | None = None

    def learn(self, verdict: Verdict) -> bool:
        """From an attempt at `effort`. It gives whether that has changed."""
        tried, before, self._before = self.effort, self._before, None
        if before and (verdict.hopeless or not verdict.rounding < before[1].rounding):
            self.effort, verdict = before
        for want in verdict.wants:
            if want not in self._spent and (more := self.effort.more(want)):
                if want in ON_TRIAL:
                    self._before, self._spent = (self.effort, verdict), self._spent | want
                if want == Want.TOLERANCE and more.max_steps is None:
                    enough = (limit for limit in LIMITS if limit > MORE_STEPS * verdict.steps)
                    more = dataclasses.replace(more, max_steps=next(enough, None))
                self.effort = more
                break
        return self.effort != tried
