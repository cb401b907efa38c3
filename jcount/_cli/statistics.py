"""The statistics that the command line computes, each at one model or over a sweep."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import plot
from .._arrays import Numbers
from .._data.moments.rows import read_kind
from .._model.model import Model
from .._plot.axes import count_label
from .._statistics.distributions.distribution import JointDistribution, distribution
from .._statistics.distributions.large_deviations import rate_function
from .._statistics.long_time import long_time
from .._statistics.optics import correlation, emission_spectrum
from .._statistics.result import order_name
from .._statistics.sampling.simulate import simulate
from .._statistics.solve import solve
from .._statistics.spectrum import noise_spectrum
from .._statistics.waiting.correlation import g2
from .._statistics.waiting.passage import waiting_times
from . import inputs, operators

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SAMPLED_TIMES = 20
MAPS = 12  # in one figure, beyond which each would be too small on a page


class Statistic(NamedTuple):
    """What to compute, and how its result becomes a table and a figure.

    The table has a row for each combination of the `points`; those that are None are read from the
    result. Each of its `columns` is a field of the result and an index into it. A sweep has a panel
    for each column that is `shown`, and `draw` fills the `panels` of a single result.
    """

    compute: Callable[[Model], Any]
    points: dict[str, Any]
    columns: dict[str, tuple[str, Any]]
    shown: tuple[str, ...]
    draw: Callable[[Any, list["Axes"]], object]  # takes the result and the panels
    panels: int = 1


def field_of(found: Any, name: str) -> Any:
    return found[name] if isinstance(found, dict) else getattr(found, name)


def _cumulants(options: Namespace, model: Model, settings: dict[str, Any]) -> Statistic:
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

    def draw(found: Any, panels: list["Axes"]) -> None:
        sampled, counter = None, settings.get("counter")
        if options.sample is not None:
            ts = np.unique(found.ts)[:: -max(1, len(found.ts) // SAMPLED_TIMES)]
            sampled = ts, simulate(model, ts, options.sample, options.seed, counter=counter)
        for k, ax in enumerate(panels, 1):
            key = "fano" if fano else k
            plot.statistics(found, key, kind, sampled=sampled, counter=counter, ax=ax)

    compute = partial(function, order=order, **settings)
    return Statistic(compute, points, columns, tuple(columns), draw, len(columns))


def _distribution(options: Namespace, model: Model, settings: dict[str, Any]) -> Statistic:
    ts, smooth = inputs.values(options.ts, "--ts"), options.resolution is not None
    compute = partial(
        distribution, t=ts, resolution=options.resolution, points=options.width, **settings
    )
    if options.counters:
        return _joint(options, ts, compute)
    if options.axis and not options.n:
        form = "START:STOP:COUNT" if smooth else "LOW:HIGH"
        raise ValueError(f"A sweep needs the same counts at every point. Give --n {form}.")
    n = None
    if options.n:
        n = inputs.values([options.n], "--n") if smooth else inputs.counts(options.n)
    name = "density" if smooth else "p"

    def draw(found: Any, panels: list["Axes"]) -> None:
        ax = plot.distribution(found, ax=panels[0])
        if "counter" in settings:
            ax.set_xlabel(count_label(settings["counter"]))

    columns = {name: ("p", ...), "error": ("error", ...)}
    return Statistic(partial(compute, n=n), {"t": ts, "n": n}, columns, (name,), draw)


def _joint(options: Namespace, ts: np.ndarray, compute: Callable[..., object]) -> Statistic:
    names, n = options.counters, [inputs.counts(x) for x in (options.n or "").split(",") if x]
    if options.counter or options.resolution is not None or len(set(names)) < len(names):
        raise ValueError("--counters takes distinct names, and no --counter or --resolution.")
    if len(n) != len(names):
        raise ValueError(
            f"Give --n {','.join(['LOW:HIGH'] * len(names))}, a range for each of the --counters."
        )
    if options.plot and not options.axis and (len(names) != 2 or len(ts) > MAPS):
        raise ValueError(f"--plot draws maps of two counters, at no more than {MAPS} times.")

    def draw(found: JointDistribution, panels: list["Axes"]) -> None:
        for i, ax in enumerate(panels):
            fields = ts[i], found.n, found.p[i], found.error[i], found.missing[i]
            plot.distribution(JointDistribution(found.ok, *fields, found.counters), ax=ax)

    points = {"t": ts} | {f"n_{name}": counts for name, counts in zip(names, n, strict=True)}
    columns = {"p": ("p", ...), "error": ("error", ...)}
    return Statistic(partial(compute, n=n), points, columns, ("p",), draw, len(ts))


def _waiting_times(options: Namespace, model: Model, settings: dict[str, Any]) -> Statistic:
    taus = inputs.values(options.taus, "--taus")
    return Statistic(
        partial(waiting_times, taus=taus, after=options.after, **settings),
        {"tau": taus},
        {"density": ("density", ...), "survival": ("survival", ...)},
        ("density",),
        lambda found, panels: plot.waiting_times(taus, found.density, ax=panels[0]),
    )


def _curve(
    function: Callable[..., Numbers],
    figure: Callable[..., object],
    axis: str,
    options: Namespace,
    model: Model,
    settings: dict[str, Any],
    parts: tuple[str, str] | None = None,
) -> Statistic:
    """A function with one value for each point, and for each time of `--after` if it takes that.
    Complex values have a column for each of their `parts`."""
    xs = inputs.values(getattr(options, f"{axis}s"), f"--{axis}s")
    points, names = {axis: xs}, parts or (options.command.replace("-", "_"),)
    when: dict[str, np.ndarray] = {}
    if words := vars(options).get("after"):
        points = {"t": inputs.values(words, "--after"), **points}
        when["after"] = points["t"].squeeze()

    def compute(model: Model) -> dict[str, Numbers]:
        values = function(model, xs, **when, **settings)
        found = dict(zip(names, (values.real, values.imag) if parts else [values], strict=True))
        return found | {f"{k}s": x for k, x in points.items()}  # by which a store knows its points

    def draw(found: dict[str, Numbers], panels: list["Axes"]) -> None:
        first, *second = (np.asarray(found[name]) for name in names)
        figure(xs, first + 1j * second[0] if second else first, ax=panels[0], **when)

    return Statistic(compute, points, {name: (name, ...) for name in names}, names, draw)


def _correlation(options: Namespace, model: Model, settings: dict[str, Any]) -> Statistic:
    a, b = (operators.read(text, model, "--operators") for text in options.operators)
    function = partial(correlation, a=a, b=b)
    later, earlier = map(operators.label, options.operators)
    figure = partial(plot.correlation, operators=(later, earlier))
    return _curve(function, figure, "tau", options, model, settings, ("real", "imaginary"))


def _emission(options: Namespace, model: Model, settings: dict[str, Any]) -> Statistic:
    function = partial(emission_spectrum, c=operators.read(options.operator, model, "--operator"))
    return _curve(function, plot.emission_spectrum, "omega", options, model, settings)


STATISTICS: dict[str, Callable[[Namespace, Model, dict[str, Any]], Statistic]] = {
    "solve": _cumulants,
    "sweep": _cumulants,
    "distribution": _distribution,
    "spectrum": partial(_curve, noise_spectrum, plot.spectrum, "omega"),
    "g2": partial(_curve, g2, plot.g2, "tau"),
    "correlation": _correlation,
    "emission-spectrum": _emission,
    "waiting-times": _waiting_times,
    "rate-function": partial(_curve, rate_function, plot.rate_function, "current"),
}
