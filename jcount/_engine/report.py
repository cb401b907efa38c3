"""How a solve went, as data: a compiled program cannot raise."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array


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
    STIFF = enum.auto()  # an explicit_only job needs the implicit stepper
    SLOW = enum.auto()  # an iteration cannot see the slowest relaxation


class Method(enum.IntFlag):
    EXPONENTIAL = enum.auto()
    EXPLICIT = enum.auto()
    IMPLICIT = enum.auto()
    SOLVER = enum.auto()
    ELIMINATION = enum.auto()
    KRYLOV = enum.auto()
    PERIODIC = enum.auto()
    DIFFRAX = enum.auto()


class Report(NamedTuple):
    """For each lane: the first failure and its time, the steps tried, the methods used, and
    how much of the result may be the rounding of fast jumps that cancel."""

    status: Array
    when: Array
    steps: Array
    method: Array
    rounding: Array

    @classmethod
    def blank(cls, like: Array) -> "Report":
        zero = jnp.zeros(like.shape, jnp.int32)
        return cls(zero, jnp.zeros_like(like), zero, zero, jnp.zeros_like(like))

    @property
    def ok(self) -> Array:
        return self.status == int(Status.OK)

    def fail(self, failed: Array, status: Status, when: Any = 0.0) -> "Report":
        """Record a failure in the lanes that had none."""
        fresh = failed & self.ok
        code = jnp.where(fresh, int(status), self.status)
        return self._replace(status=code, when=jnp.where(fresh, when, self.when))

    def using(self, method: Method, where: Any = True) -> "Report":
        return self._replace(method=jnp.where(where, self.method | int(method), self.method))
