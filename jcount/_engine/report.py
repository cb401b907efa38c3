"""How a solve went, as data: a compiled program cannot raise."""

import enum
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import Mask, Real


class Status(enum.IntEnum):
    OK = 0
    BAD_RATE = enum.auto()  # negative or not finite
    BAD_WEIGHT = enum.auto()
    BAD_TIME = enum.auto()
    BAD_START = enum.auto()
    BAD_PERIOD = enum.auto()
    APERIODIC = enum.auto()  # the rates repeat, but the weights or a derivative do not
    NOT_UNIQUE = enum.auto()
    STEP_LIMIT = enum.auto()
    STALLED = enum.auto()
    NOT_CONVERGED = enum.auto()
    OVERFLOW = enum.auto()
    CANCELLED = enum.auto()
    SPIKE = enum.auto()  # sampling met a rate above its bound
    STOPPED = enum.auto()  # `diffeqsolve` did not reach the end
    BLURRED = enum.auto()  # a pulse is too short for the rounding of its time
    SLOW = enum.auto()  # an iteration cannot see the slowest relaxation
    LEFT_OUT = enum.auto()  # the program lacks a method that the lane needs
    QUADRATURE = enum.auto()  # a mean over the period has not converged
    TOO_DEEP = enum.auto()  # a count falls further back than it is followed
    TOO_WIDE = enum.auto()  # the counts spread over more values than there is room for
    TOO_SMALL = enum.auto()  # a probability is lost in the absolute tolerance
    TOO_LONG = enum.auto()  # a path has more jumps than there is room for
    FRACTIONAL = enum.auto()  # the counts are not integers
    NO_WAIT = enum.auto()  # no counted jump happens, from which to wait
    NO_PAIRS = enum.auto()  # the same, for a correlation
    SUDDEN = enum.auto()  # a rate jumps where it should change slowly
    UNDERFLOW = enum.auto()  # rates too small for a float decide the steady state


class Method(enum.IntFlag):
    EXPONENTIAL = enum.auto()
    EXPLICIT = enum.auto()
    IMPLICIT = enum.auto()
    SOLVER = enum.auto()
    ELIMINATION = enum.auto()
    KRYLOV = enum.auto()
    PERIODIC = enum.auto()
    DIFFRAX = enum.auto()


class Want(enum.IntFlag):
    """What another attempt should have more of. The first three are parts of a program, which are
    compiled only once they are missed. `Effort.more` has a rule for each of the others."""

    IMPLICIT = enum.auto()
    PERIODIC = enum.auto()
    BRANCHES = enum.auto()  # the solves that run only under a condition
    GAUGE = enum.auto()
    TOLERANCE = enum.auto()
    FLOOR = enum.auto()
    PANELS = enum.auto()
    DEPTH = enum.auto()
    COUNTS = enum.auto()
    POINTS = enum.auto()
    ROOM = enum.auto()
    RANGE = enum.auto()


class Report(NamedTuple):
    """For each lane: the first failure and its time, the steps tried, the methods used, how much
    of the result may be the rounding of fast jumps that cancel, about how many reactions a limit
    has blocked up to the last time, and what would do better."""

    status: Array
    when: Array
    steps: Array
    method: Array
    rounding: Array
    blocked: Array
    wants: Array

    @classmethod
    def blank(cls, like: Array) -> "Report":
        whole, real = jnp.zeros(like.shape, jnp.int32), jnp.zeros_like(like)
        return cls(whole, real, whole, whole, real, real, whole)

    @staticmethod
    @functools.cache
    def of_nothing(dtype: str) -> "Report":
        """One lane in which nothing was solved. It holds numbers, also in a traced program."""
        with jax.ensure_compile_time_eval():
            return Report.blank(jnp.zeros((), dtype))

    @property
    def ok(self) -> Array:
        return self.status == int(Status.OK)

    def fail(self, failed: Mask, status: Status, when: Real = 0.0) -> "Report":
        """Record a failure in the lanes that had none."""
        fresh = self.ok & failed
        code = jnp.where(fresh, int(status), self.status)
        return self._replace(status=code, when=jnp.where(fresh, when, self.when))

    def wanting(self, want: Want, where: Mask) -> "Report":
        return self._replace(wants=jnp.where(where, self.wants | int(want), self.wants))

    def needs(self, failed: Mask, status: Status, want: Want) -> "Report":
        """Record a failure that more of `want` would mend."""
        return self.wanting(want, self.ok & failed).fail(failed, status)

    def using(self, method: Method, where: Mask = True) -> "Report":
        return self._replace(method=jnp.where(where, self.method | int(method), self.method))

    def merge(self, *later: "Report") -> "Report":
        """One report for all lanes of these solves: that of the first to fail, with the methods
        of all and the largest rounding."""
        if not later and not self.status.ndim:
            return self
        return _merged([self, *later])


@jax.jit
def _merged(reports: list[Report]) -> Report:
    lanes = jax.tree.map(lambda *parts: jnp.concatenate(list(map(jnp.ravel, parts))), *reports)
    first = jax.tree.map(lambda x: x[jnp.argmin(lanes.ok)], lanes)
    method, wants = (jnp.bitwise_or.reduce(x) for x in (lanes.method, lanes.wants))
    wants = jnp.where(first.ok, wants, first.wants)
    steps = jnp.where(first.ok, lanes.steps.max(), first.steps)
    rounding, blocked = lanes.rounding.max(), lanes.blocked.max()
    return Report(first.status, first.when, steps, method, rounding, blocked, wants)
