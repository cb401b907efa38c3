"""Waveforms that know their own breakpoints."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from .reader import Drive, Quantity, Reader
from .term import Composite, Number, Product, Scope, Switches, Term, Timing

MOST_SUMMED = 2000  # pieces of a waveform that is bounded as their sum, which each segment reads
ROUNDING = 1e-12  # the part of a period by which a time at its end may be computed too late


@dataclass(frozen=True, eq=False)
class Piecewise(Drive):
    """`values[0]` until `times[0]`, then `values[1]`, and so on: one more value than times.

    Each entry is a number or an expression of the parameters. With a `period` the pattern repeats.

    >>> gate = jc.Piecewise([1.0, "tau"], [0.0, "k", 0.5])
    """

    times: Quantity
    values: Quantity
    period: Quantity | None = None

    def term(self, reader: Reader) -> Term:
        times = reader.fixed(self.times, "Piecewise's times", ndim=1)
        values = reader.fixed(self.values, "Piecewise's values", ndim=1)
        if values.shape[0] != times.shape[0] + 1:
            raise ValueError(
                f"Piecewise has {times.shape[0]} switching times, so it needs "
                f"{times.shape[0] + 1} values, not {values.shape[0]}."
            )
        return _Steps(reader, self, times, values)


@dataclass(frozen=True, eq=False)
class Pulse(Drive):
    """`height` from `start` for `duration`, and `base` at other times; again every `period`.
    The first pulse is the one at `start`.

    >>> flashes = jc.Pulse(start=1.0, duration=0.1, height="k", period=5.0)
    """

    start: Quantity
    duration: Quantity
    height: Quantity
    base: Quantity = 0.0
    period: Quantity | None = None

    def term(self, reader: Reader) -> Term:
        names = ("start", "duration", "height", "base")
        parts = [reader.fixed(getattr(self, name), f"Pulse's {name}") for name in names]
        if isinstance(parts[1], Number) and parts[1].value < 0:
            raise ValueError(f"Pulse's duration is {self.duration}. It must not be negative.")
        return _Box(reader, self, *parts)


@dataclass(frozen=True, eq=False)
class Sampled(Drive):
    """`offset + scale × waveform`, with straight lines between the measured `values` at `times`.

    The waveform keeps its end values outside `times`, or repeats if it has a `period`.

    >>> measured = jc.Sampled([0.0, 0.5, 2.0], [1.0, 3.0, 2.0], scale="gain")
    """

    times: Quantity
    values: Quantity
    scale: Quantity = 1.0
    offset: Quantity = 0.0
    period: Quantity | None = None

    def term(self, reader: Reader) -> Term:
        times = reader.fixed(self.times, "Sampled's times", ndim=1)
        values = reader.fixed(self.values, "Sampled's values", ndim=1)
        if times.shape != values.shape or times.shape[0] < 2:
            raise ValueError(
                f"Sampled has {times.shape[0]} times and {values.shape[0]} values. "
                "Give one value for each time, and at least two."
            )
        scale = reader.fixed(self.scale, "Sampled's scale")
        offset = reader.fixed(self.offset, "Sampled's offset")
        return _Lines(reader, self, times, values, scale, offset)


@dataclass(frozen=True, eq=False)
class Multiplied(Drive):
    """`left × right`, for quantities that cannot be joined in one expression."""

    left: Quantity
    right: Quantity

    def term(self, reader: Reader) -> Term:
        return Product(reader.read(self.left, "A factor"), reader.read(self.right, "A factor"))


class _Waveform(Composite):
    """A drive's term. Its first part holds times, and its last the period, if it has one."""

    def __init__(self, reader: Reader, drive: Piecewise | Pulse | Sampled, *parts: Term) -> None:
        name = type(drive).__name__
        times = parts[0].value if isinstance(parts[0], Number) and parts[0].shape else np.zeros(0)
        if (np.diff(times) <= 0).any():
            bad = times[1:][np.diff(times) <= 0][0]
            raise ValueError(f"{name}'s times must increase, but {bad:g} follows no earlier one.")
        self.period = None
        if drive.period is not None:
            self.period = reader.fixed(drive.period, f"{name}'s period")
            parts += (self.period,)
        if isinstance(self.period, Number):
            length = float(self.period.value)
            if length <= 0 or (times < 0).any() or (times > length * (1 + ROUNDING)).any():
                raise ValueError(
                    f"{name}'s period is {length:g}. It must be positive, with all times within it."
                )
        super().__init__(parts)
        self.timing = Timing.GENTLE if isinstance(drive, Sampled) else Timing.STEPS
        # The two ends of a period may hold different samples.
        self.sudden = self.timing == Timing.STEPS or self.period is not None

    def leaves(self) -> list[Term]:
        return [self]

    def phase(self, t: Array, scope: Scope) -> Array:
        return t if self.period is None else t % self.period(t, scope)

    def edges(self, t: Array, scope: Scope) -> Array:
        return self.parts[0](t, scope)

    def switches(self, t: Array, scope: Scope) -> list[Switches]:
        if self.period is None:
            return [Switches(self.edges(t, scope))]
        return [Switches(jnp.append(self.edges(t, scope), 0), self.period(t, scope))]

    def checked(self, value: Array, t: Array, scope: Scope) -> Array:
        """NaN where the parameters have put the times out of order."""
        if isinstance(self.parts[0], Number) and self.parts[0].shape:
            return value
        return jnp.where(jnp.all(jnp.diff(self.edges(t, scope)) >= 0), value, jnp.nan)


class _Steps(_Waveform):
    def __call__(self, t: Array, scope: Scope) -> Array:
        piece = jnp.searchsorted(self.edges(t, scope), self.phase(t, scope), side="right")
        return self.checked(self.parts[1](t, scope)[piece], t, scope)

    def bounded(self, t: Array, scope: Scope) -> Array:
        times, values = (part(t, scope) for part in self.parts[:2])
        if len(times) > MOST_SUMMED:
            return self(t, scope)
        return values[0] + jnp.where(self.phase(t, scope) >= times, jnp.diff(values), 0).sum()


class _Box(_Waveform):
    def edges(self, t: Array, scope: Scope) -> Array:
        start, duration = (part(t, scope) for part in self.parts[:2])
        return jnp.stack([start, start + duration])

    def delay(self, t: Array, scope: Scope) -> Array | None:
        """The start, if a pulse one period earlier would have lasted past t = 0."""
        known = [part.value if isinstance(part, Number) else np.nan for part in self.parts]
        if self.period is None or known[0] <= 0 or known[0] + known[1] <= known[-1]:
            return None
        start, end = self.edges(t, scope)
        return jnp.where(end > self.period(t, scope), jnp.maximum(start, 0), 0)

    def __call__(self, t: Array, scope: Scope) -> Array:
        start, duration, height, base = (part(t, scope) for part in self.parts[:4])
        on = self.phase(t - start, scope) < duration
        if self.period is None or self.delay(t, scope) is not None:
            early = start + duration <= (-np.inf if self.period is None else self.period(t, scope))
            on &= t >= jnp.where(early, -np.inf, start)
        return self.checked(jnp.where(on, height, base), t, scope)


class _Lines(_Waveform):
    def _knots(self, t: Array, scope: Scope) -> tuple[Array, Array]:
        times, values = (part(t, scope) for part in self.parts[:2])
        if self.period is not None:
            period = self.period(t, scope)
            times = jnp.concatenate([times[-1:] - period, times, times[:1] + period])
            values = jnp.concatenate([values[-1:], values, values[:1]])
        return times, values

    def _scaled(self, value: Array, t: Array, scope: Scope) -> Array:
        scale, offset = (part(t, scope) for part in self.parts[2:4])
        return self.checked(offset + scale * value, t, scope)

    def __call__(self, t: Array, scope: Scope) -> Array:
        return self._scaled(jnp.interp(self.phase(t, scope), *self._knots(t, scope)), t, scope)

    def bounded(self, t: Array, scope: Scope) -> Array:
        times, values = self._knots(t, scope)
        if len(times) > MOST_SUMMED:
            return self(t, scope)
        lengths = jnp.diff(times)
        done = jnp.clip(
            (self.phase(t, scope) - times[:-1]) / jnp.where(lengths > 0, lengths, 1), 0, 1
        )
        return self._scaled(values[0] + (done * jnp.diff(values)).sum(), t, scope)
