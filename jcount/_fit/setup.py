"""What a fit was asked, beyond its models and data: all that it takes to fit again."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._data.moments.rows import reals
from .._engine import Settings
from .._model.names import unknown
from .._statistics.arguments import Counter
from .optimisation.bounds import Bounds, Shapes


class Priors(NamedTuple):
    """For each free number, a `mean` and the inverse of its error, which is 0 without a prior."""

    mean: np.ndarray
    weight: np.ndarray

    @classmethod
    def read(
        cls, priors: Mapping[str, tuple[ArrayLike, ArrayLike]] | None, shapes: Shapes
    ) -> "Priors":
        if not isinstance(given := {} if priors is None else priors, Mapping):
            raise ValueError(f"priors is {priors!r:.80}. Give {{name: (mean, sd)}}.")
        for name in given.keys() - dict(shapes):
            raise unknown("free parameter", name, dict(shapes), "`priors`")
        columns = [
            _prior(name, given[name], shape) if name in given else np.zeros((2, *shape))
            for name, shape in shapes
        ]
        return cls(*np.hstack([column.reshape(2, -1) for column in columns]))

    @property
    def count_given(self) -> int:
        return int(np.count_nonzero(self.weight))

    def chi2(self, x: np.ndarray) -> float:
        return float((((x - self.mean) * self.weight) ** 2).sum())


def _prior(name: str, pair: tuple[ArrayLike, ArrayLike], shape: tuple[int, ...]) -> np.ndarray:
    what = f"The prior of {name!r}"
    if not isinstance(pair, list | tuple | np.ndarray) or len(pair) != 2:
        raise ValueError(f"{what} is {pair!r:.80}. Give (mean, sd).")
    mean, sd = (reals(x, what) for x in pair)
    if {mean.shape, sd.shape} - {(), shape} or not (sd > 0).all():
        raise ValueError(
            f"{what} has the mean {mean} and the sd {sd}. Give a positive sd, and for each one "
            f"number or an array of shape {shape}."
        )
    return np.stack([np.broadcast_to(x, shape) for x in (mean, 1 / sd)])


class Setup(NamedTuple):
    bounds: Bounds
    priors: Priors
    counter: Counter
    settings: Settings

    @classmethod
    def by_default(cls, x: np.ndarray) -> "Setup":
        """For a fit of an earlier release, which did not keep it. Each value keeps its sign."""
        low, high = np.where(x > 0, 0, -np.inf), np.where(x < 0, 0, np.inf)
        return cls(Bounds(low, high, np.where(x == 0, 1, abs(x))), Priors(0 * x, 0 * x), None, {})

    def plain(self) -> dict[str, object]:
        """For a file. A solver of diffrax is left out, which changes only errors of the steps."""
        kept = {k: x for k, x in self.settings.items() if isinstance(x, str | int | float)}
        return self._asdict() | {"settings": kept}

    @classmethod
    def restore(cls, saved: Mapping[str, Any]) -> "Setup":
        bounds, priors = (np.array(saved[name], float) for name in ("bounds", "priors"))
        return cls(Bounds(*bounds), Priors(*priors), saved["counter"], saved["settings"])
