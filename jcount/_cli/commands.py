"""What each command does. Each returns its exit status."""

import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .. import plot
from .._files import is_stream
from .._fit.fit import fit as fit_model
from .._model.model import Model
from .._model.names import unknown
from .._model.work import with_work
from .._plot.axes import count_label, curve, plain, pyplot
from .._statistics.sampling.simulate import simulate as simulate_model
from .._sweep.sweep import sweep
from . import data, inputs, outputs
from .derivatives import differentiated
from .statistics import STATISTICS, Statistic, field_of

DRAWN_RUNS = 10
# The labels of a statistic's own axes, which would look like those of parameters.
POINTS = {"omega": "frequency ω", "tau": "delay τ", "current": "current j", "n": "count n"}
SETTINGS = "rtol", "max_steps", "counter", "counters"  # passed on to the statistic


def run(options: Namespace) -> int:
    """Check the files to be written, read the model, and do the command."""
    given = vars(options)
    files = [path for path in (given.get("out"), options.plot) if path and not is_stream(path)]
    inputs.check_outputs(files, [options.model, *given.get("data", ()), given.get("times") or ""])
    if options.plot:
        pyplot().switch_backend("agg")
        kinds = pyplot().figure().canvas.get_supported_filetypes()
        if Path(options.plot).suffix[1:].lower() not in kinds:
            raise ValueError(f"Cannot draw {options.plot}. End its name in .png, .pdf or .svg.")
    settings = {name: given[name] for name in SETTINGS if given.get(name) is not None}
    command = {"simulate": _simulate, "fit": _fit, "draw": _draw}.get(options.command, _statistic)
    with data.naming_flags():
        model = inputs.model(options.model, options.set)
        if given.get("work"):
            model = with_work(model, data.energies(options.work, model))
            if "counters" not in settings:
                settings.setdefault("counter", "work")
        return command(options, model, settings)


def _rows(points: dict[str, Any]) -> list[np.ndarray]:
    """Every combination of the points, with the last running fastest."""
    return [x.ravel() for x in np.meshgrid(*points.values(), indexing="ij")]


def _statistic(options: Namespace, model: Model, settings: dict[str, Any]) -> int:
    statistic = STATISTICS[options.command](options, model, settings)
    if options.axis:
        if options.derivative is not None:
            statistic = differentiated(statistic, model, options.derivative)
        return _sweep(options, model, statistic, settings.get("counter"))
    if options.paired or options.store or options.derivative is not None:
        raise ValueError(
            "--paired, --store and --derivative belong to a sweep. Add --axis NAME=VALUES."
        )
    outputs.check(options.out, rows=math.prod(map(np.size, statistic.points.values())))
    found = statistic.compute(model)
    points = {k: field_of(found, k) if x is None else x for k, x in statistic.points.items()}
    columns = [np.asarray(field_of(found, k))[i].ravel() for k, i in statistic.columns.values()]
    outputs.report(options, [*points, *statistic.columns], _rows(points) + columns, options.out)
    if options.plot:
        statistic.draw(found, panels := outputs.panels(statistic.panels))
        outputs.save(panels[0], options.plot)
    return 0


def _sweep(options: Namespace, model: Model, statistic: Statistic, counter: str | None) -> int:
    import xarray  # a slow import

    axes = inputs.lists(options.axis, "--axis")

    def own(name: str) -> str:  # as `sweep` renames a result that is called like a parameter
        return name + "_value" * (name in axes)

    points = {own(name): x for name, x in statistic.points.items()}
    spanned = dict([*axes.items()][: 1 if options.paired else None]) | points
    drawn = [len(x) for x in spanned.values() if len(x) > 1]
    if options.plot and len(drawn) not in (1, 2):
        raise ValueError(f"--plot draws one or two axes, times included, and not {len(drawn)}.")
    outputs.check(options.out, rows=math.prod(drawn))
    grid = sweep(statistic.compute, model, axes, paired=options.paired, store=options.store)
    found = {own(k): grid[own(field)].values[i] for k, (field, i) in statistic.columns.items()}
    ok = grid[own("ok")]
    failed, repeats = int((~ok).sum()), math.prod(drawn) // ok.size
    *swept, flags = (grid[k].broadcast_like(ok).values.repeat(repeats) for k in [*axes, own("ok")])
    columns = [*swept, *_rows(spanned)[ok.ndim :], *map(np.ravel, found.values()), flags]
    path = outputs.unless_failed(options.out, failed == ok.size)
    outputs.report(options, [*axes, *points, *found, own("ok")], columns, path)
    if outputs.unless_failed(options.plot, failed == ok.size):
        shape, shown = tuple(map(len, spanned.values())), list(map(own, statistic.shown))
        coordinates = {name: xarray.Variable(name, x) for name, x in spanned.items()}
        for name in statistic.points.keys() & POINTS.keys():
            coordinates[own(name)].attrs["long_name"] = POINTS[name]
        for name, ax in zip(shown, outputs.panels(len(shown)), strict=True):
            values = xarray.DataArray(found[name].reshape(shape), coordinates, [*spanned], name)
            plot.sweep(values, ax=ax).set_title(plain(counter or ""), fontsize="medium")
        outputs.save(ax, options.plot)
    if failed:
        outputs.note(f"{failed} of {ok.size} points failed; a run at one, with --set, says why.")
    return int(failed == ok.size)


def _simulate(options: Namespace, model: Model, settings: dict[str, Any]) -> int:
    ts = inputs.values(options.ts, "--ts")
    if (rows := options.runs * len(ts)) > inputs.MAX_VALUES:
        raise ValueError(f"--runs × times is {rows:,}, past the limit of {inputs.MAX_VALUES:,}.")
    outputs.check(options.out, rows=rows)
    found = simulate_model(model, ts, options.runs, options.seed, **settings)
    counted = found if isinstance(found, dict) else {settings.get("counter"): found}
    found = {f"{name}:count" if name else "count": x for name, x in counted.items()}
    columns = _rows({"run": np.arange(1, options.runs + 1), "t": ts})
    for x in map(np.ravel, found.values()):
        columns.append(x.astype(int) if ((x % 1 == 0) & (abs(x) < 2**53)).all() else x)
    outputs.report(options, ["run", "t", *found], columns, options.out)
    if options.plot:
        for (name, counts), ax in zip(counted.items(), outputs.panels(len(found)), strict=True):
            for sampled in counts[:DRAWN_RUNS]:
                curve(ax, ts, sampled, lw=1)
            ax.locator_params("y", integer=not np.any(counts % 1))
            ax.set(xlabel="time $t$", ylabel=count_label(name))
            ax.set_title(f"{len(ax.lines)} of {options.runs:,} runs", fontsize="medium")
        outputs.save(ax, options.plot)
    return 0


def _fit(options: Namespace, model: Model, settings: dict[str, Any]) -> int:
    outputs.check(options.out, (".json", ".fit"))
    free = inputs.free(options.free)
    for name in options.profile or ():  # now, and not after a long fit
        if name.partition("[")[0] not in {key.partition("[")[0] for key in free}:
            raise unknown("free parameter", name, free, "--profile")
    measured, conditions = zip(*data.read(options, model), strict=True)
    settings |= {"conditions": conditions, "starts": options.starts}
    settings["priors"] = inputs.priors(options.priors or ())
    found = fit_model(model, measured, free, **settings)
    if path := outputs.unless_failed(options.out, not found.converged):
        found.save(path)
    if path not in outputs.STDOUT:
        print(found)
        for name in options.profile or ():
            print(found.profile(name))
    if outputs.unless_failed(options.plot, not found.converged):
        outputs.save(plot.fit(found), options.plot)
    if not found.converged:
        outputs.note("the fit did not converge. Try other values with --set, or --starts 32.")
    return int(not found.converged)


def _draw(options: Namespace, model: Model, _: dict[str, Any]) -> int:
    outputs.save(plot.model(model), options.plot)
    print(model)
    return 0
