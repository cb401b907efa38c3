"""The profile of one parameter: the least cost at each of its values, with all others refitted."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from .._display import Table
from .._warn import warn
from .optimisation.bounds import Bounds

STEPS = 3  # in which a quadratic profile is followed to its end
GROWTH = 4.0  # the most by which a step exceeds the one before
FAR = 1e9  # times the first step, or of the way to a bound: past that the data set no end
MOST_POINTS = 60  # on each side
PRECISION = 1e-3  # on the root of the rise at an end, which is a thousandth of a standard error
BETTER = 0.02  # the fall in the cost that no unfinished descent explains

# The cost and the parameters where a descent ends, within some bounds and from some coordinates.
Least = Callable[[Bounds, np.ndarray], tuple[float, np.ndarray]]


@dataclasses.dataclass(frozen=True, repr=False)
class Profile:
    """Between `low` and `high` the cost, −2 ln L or χ², rises by less than `threshold`.

    The curve is the `rise` at the ascending `values`. `params` [value, name] has all the free
    numbers there, in the order of the fit's `names`.
    """

    name: str
    level: float
    threshold: float
    best: float
    low: float
    high: float
    values: np.ndarray
    rise: np.ndarray
    params: np.ndarray
    cost: str

    def _table(self) -> Table:
        row = [self.name, self.best, self.low, self.high]
        note = f"The fit is not the optimum: {self.cost} falls by {-self.rise.min():.3g}."
        notes = [note] * bool(self.rise.min() < -BETTER)
        return Table(
            f"Profile({100 * self.level:g}%)", ["parameter", "value", "low", "high"], [row], notes
        )

    def __repr__(self) -> str:
        return self._table().text()

    def _repr_html_(self) -> str:
        return self._table().html()


class Profiler:
    """For the number `i` of the fitted `x`. A rise is in the `unit` of the cost."""

    def __init__(
        self, least: Least, bounds: Bounds, x: np.ndarray, i: int, lowest: float, unit: float
    ) -> None:
        self.least, self.bounds, self.x, self.i = least, bounds, x, i
        self.lowest, self.unit = lowest, unit
        self.points = {float(x[i]): (0.0, x)}

    def rise(self, value: float) -> float:
        """From the nearest point so far. It is inf where the model fails."""
        if value not in self.points:
            solved = (known for known, (rise, _) in self.points.items() if rise < math.inf)
            near = self.points[min(solved, key=lambda known: abs(known - value))][1]
            held = np.arange(len(near)) == self.i
            start = np.where(held, 0, self.bounds.coordinate(near))
            cost, x = self.least(self.bounds.holding(held, value + 0 * near), start)
            rise = (cost - self.lowest) / self.unit
            self.points[value] = math.inf if math.isnan(rise) else rise, x
        return self.points[value][0]

    def end(self, sign: int, stderr: float, threshold: float, name: str) -> float:
        """The end of the interval above the fit, or with a `sign` of −1 below it."""
        inner, root = float(self.x[self.i]), math.sqrt(threshold)
        bound = float(self.bounds[sign > 0][self.i])
        usual = max(abs(inner), float(self.bounds.scale[self.i]))
        step = first = min(stderr * root / STEPS, usual) if stderr > 0 else usual
        for _ in range(MOST_POINTS):
            outer, gap = inner + sign * step, abs(bound - inner)
            if step >= gap:  # a model often fails on the bound itself, so that is approached
                outer = bound - sign * gap / GROWTH**2
            if abs(outer - self.x[self.i]) > FAR * max(first, usual) or gap < usual / FAR:
                break
            if self.rise(outer) >= threshold:
                return self._crossing(inner, outer, threshold, name)
            gained = self._root(outer) - self._root(inner)
            step = abs(outer - inner) * min(GROWTH, root / STEPS / max(gained, 1e-300))
            inner = outer
        return bound

    def _root(self, value: float) -> float:
        return math.sqrt(max(self.rise(value), 0))

    def _crossing(self, inner: float, outer: float, threshold: float, name: str) -> float:
        """By false position in the root of the rise, which is nearly straight, or by bisection."""
        root, part = math.sqrt(threshold), 0.5
        for turn in range(MOST_POINTS // 2):
            low, high = self._root(inner), self._root(outer)
            part = (root - low) / (high - low) if high < math.inf and turn % 3 < 2 else 0.5
            middle = inner + part * (outer - inner)
            if abs(self._root(middle) - root) < PRECISION:
                return middle
            inner, outer = (middle, outer) if self._root(middle) < root else (inner, middle)
        cause = "the model cannot be solved" if self.rise(outer) == math.inf else "the cost jumps"
        warn(f"The interval of {name} ends at {inner:.6g} only because {cause} beyond it.")
        return inner

    def profile(self, name: str, stderr: float, level: float, cost: str) -> Profile:
        from scipy.special import chdtri

        threshold = float(chdtri(1, 1 - level))
        low, high = (self.end(sign, stderr, threshold, name) for sign in (-1, 1))
        values = np.array(sorted(x for x, (rise, _) in self.points.items() if rise < math.inf))
        rise, params = (np.array([self.points[x][k] for x in values]) for k in range(2))
        if rise.min() < -BETTER:
            warn(
                f"The profile met a better optimum than the fit's: at {name} = "
                f"{values[rise.argmin()]:.6g}, {cost} is lower by {-rise.min():.3g}. Fit again "
                f"from the values {params[rise.argmin()].tolist()}, or with more `starts`."
            )
        best = float(self.x[self.i])
        return Profile(name, level, threshold, best, low, high, values, rise, params, cost)
