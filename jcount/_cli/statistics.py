"""The statistics that the command line computes, each at one model or over a sweep."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import plot
from .._data.moments.rows import read_kind
from .._model.model import Model
from .._statistics.distributions.distribution import distribution
from .._statistics.distributions.large_deviations import rate_function
from .._statistics.long_time import long_time
from .._statistics.result import order_name
from .._statistics.sampling.simulate import simulate
from .._statistics.solve import solve
from .._statistics.spectrum import noise_spectrum
from .._statistics.waiting.correlation import g2
from .._statistics.waiting.passage import waiting_times
from . import inputs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SAMPLED_TIMES = 20


class Statistic(NamedTuple):
    """What to compute, and how its result becomes a table and a figure.

    The table has a row for each combination of the `points`; those that are None are read from the
    result. Each of its `columns` is a field of the result and an index into it, and the first
    `panels` of them are drawn.
    """

    compute: Callable[[Model], Any]
    points: dict[str, Any]
    columns: dict[str, tuple[str, Any]]
    draw: Callable[[Model, Any, list["Axes"]], object]  # takes the model, the result and the panels
    panels: int = 1


def _cumulants(options: Namespace, settings: dict[str, Any]) -> Statistic:
    fano, endless = options.kind.lower() == "fano", options.long_time
    kind, order = ("cumulant", 2) if fano else (read_kind(options.kind), options.order)
    if options.order < 1 or (endless and kind != "cumulant"):
        raise ValueError("--order must be at least 1, and --long-time gives cumulants or fano.")
    if vars(options).get("sample") is not None and (options.axis or not options.plot):
        raise ValueError("--sample needs --plot, and does not go with --axis.")
    if options.plot and endless and not options.axis:
        raise ValueError("--plot needs times or an --axis, and --long-time alone gives neither.")
    orders = range(1, min(order, 100) + 1)  # the solve refuses an order that is too high
    field = "cumulant_rates" if endless else f"{kind}s"
    first = ("current", "noise") if endless else ("mean", "variance")
    names = [order_name(k, first) if kind == "cumulant" else f"{kind}_{k}" for k in orders]
    columns: Any = {name: (field, (..., k)) for k, name in enumerate(names, 1)}
    columns = {"fano": ("fano", ...)} if fano else columns
    points = {} if endless else {"t": inputs.values(options.ts, "--ts")}

    function: Callable[..., object] = long_time if endless else partial(solve, ts=points["t"])

    def draw(model: Model, found: Any, panels: list["Axes"]) -> None:
        sampled = None
        if options.sample is not None:
            ts = np.unique(found.ts)[:: -max(1, len(found.ts) // SAMPLED_TIMES)]
            sampled = ts, simulate(model, ts, options.sample, options.seed, counter=options.counter)
        for k, ax in enumerate(panels, 1):
            plot.statistics(found, "fano" if fano else k, kind, sampled=sampled, ax=ax)

    return Statistic(
        partial(function, order=order, **settings), points, columns, draw, len(columns)
    )


def _distribution(options: Namespace, settings: dict[str, Any]) -> Statistic:
    ts, n = inputs.values(options.ts, "--ts"), inputs.counts(options.n) if options.n else None
    if options.axis and n is None:
        raise ValueError("A sweep needs the same counts at every point. Give --n LOW:HIGH.")
    return Statistic(
        partial(distribution, t=ts, n=n, points=options.width, **settings),
        {"t": ts, "n": n},
        {"p": ("p", ...), "error": ("error", ...)},
        lambda _, found, panels: plot.distribution(found, ax=panels[0]),
    )


def _waiting_times(options: Namespace, settings: dict[str, Any]) -> Statistic:
    taus = inputs.values(options.taus, "--taus")
    return Statistic(
        partial(waiting_times, taus=taus, **settings),
        {"tau": taus},
        {"density": ("density", ...), "survival": ("survival", ...)},
        lambda _, found, panels: plot.waiting_times(taus, found.density, ax=panels[0]),
    )


def _curve(
    function: Callable, figure: Callable, axis: str, options: Namespace, settings: dict[str, Any]
) -> Statistic:
    """A function with one value for each point. The points are returned too, for a store."""
    name, xs = figure.__name__, inputs.values(getattr(options, f"{axis}s"), f"--{axis}s")
    return Statistic(
        lambda model: {name: function(model, xs, **settings), f"{axis}s": xs},
        {axis: xs},
        {name: (name, ...)},
        lambda _, found, panels: figure(xs, found[name], ax=panels[0]),
    )


STATISTICS: dict[str, Callable[[Namespace, dict[str, Any]], Statistic]] = {
    "solve": _cumulants,
    "sweep": _cumulants,
    "distribution": _distribution,
    "spectrum": partial(_curve, noise_spectrum, plot.spectrum, "omega"),
    "g2": partial(_curve, g2, plot.g2, "tau"),
    "waiting-times": _waiting_times,
    "rate-function": partial(_curve, rate_function, plot.rate_function, "current"),
}
