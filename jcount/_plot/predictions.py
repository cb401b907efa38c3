"""A fitted model between the times of its data."""

import contextlib
import warnings

import numpy as np

from .._data.moments.measurement import Sampling
from .._data.moments.rows import Row, Statistic
from .._engine import SolveError
from .._fit.prediction import is_curve, predict
from .._fit.result import Fit

POINTS, PER_PERIOD, MAX_POINTS = 100, 16, 1000  # of a curve
AGREEMENT = 1e-3  # with the fit's own predictions, which is finer than a figure shows
Curves = dict[Statistic, tuple[np.ndarray, np.ndarray]]


def key_of(row: Row) -> Statistic:
    """What the rows of one curve share."""
    return row.kind, row.counter, 0 if row.kind == "curve" else row.order


def over_time(found: Fit, condition: int) -> Curves:
    """Times and values for each (kind, counter, order), or none if they miss the fit's own values:
    a fit does not keep its counter, and a model given to `Fit.load` may not be the fitted one."""
    data, model = found.observations[condition], found.models[condition]
    mine = [i for i, row in enumerate(data.rows) if row.t < np.inf]
    ts, keys = np.array([data.rows[i].t for i in mine]), [data.rows[i][:3] for i in mine]
    if is_curve(data):
        order = ts.argsort()
        return {key_of(data.rows[0]): (ts[order], found.predictions[condition][order])}
    if model is None or not np.ptp(ts):
        return {}
    size = int(np.clip(PER_PERIOD * np.ptp(ts) / (model.period or np.inf), POINTS, MAX_POINTS))
    grid = np.r_[np.linspace(min(ts), max(ts), size), np.geomspace(min(ts[ts > 0]), max(ts), size)]
    if isinstance(sampling := data._estimate.measurement, Sampling):
        step = sampling.dt * (sampling.cycle or 1)  # a window holds whole steps
        grid = np.rint(grid / step) * step
    grid, kinds = np.union1d(ts, grid), list(dict.fromkeys(keys))
    rows = [Row._make((*key, t)) for key in kinds for t in grid.tolist()]
    dense = data._of(data._estimate._replace(rows=rows))
    known = list(map(kinds.index, keys)), np.searchsorted(grid, ts)
    for counter in (None, *model.counters):
        with contextlib.suppress(ValueError, SolveError), warnings.catch_warnings(action="ignore"):
            y = np.reshape(predict(model, dense, counter=counter), (len(kinds), -1))
            allowed = AGREEMENT * np.nanmax(abs(y), 1)[known[0]]
            if (abs(y[known] - found.predictions[condition][mine]) <= allowed).all():
                return {key: (grid, values) for key, values in zip(kinds, y, strict=True)}
    return {}
