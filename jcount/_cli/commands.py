"""What each command does. Each returns its exit status."""

import csv
import io
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import plot
from .._data.moments.rows import read_kind
from .._display import Table
from .._files import is_stream, write_file
from .._fit.fit import fit as fit_model
from .._model.model import Model
from .._plot.axes import pyplot
from .._statistics.long_time import long_time
from .._statistics.result import order_name
from .._statistics.sampling.simulate import simulate
from .._statistics.solve import solve as solve_model
from .._sweep.sweep import sweep as sweep_model
from . import data, inputs

SHOWN = 30
SAMPLED_TIMES = 20
PANELS = 4


def _begin(options: Namespace) -> tuple[Model, dict[str, Any]]:
    read = [*vars(options).get("data", ()), *filter(None, [vars(options).get("times")])]
    files = [path for path in (options.out, options.plot) if path and not is_stream(path)]
    inputs.check_outputs(files, [options.model, *read])
    if options.plot:
        pyplot().switch_backend("agg")
        kinds = pyplot().figure().canvas.get_supported_filetypes()
        if Path(options.plot).suffix[1:].lower() not in kinds:
            raise ValueError(f"Cannot draw {options.plot}. End its name in .png, .pdf or .svg.")
    settings = {"rtol": options.rtol, "max_steps": options.max_steps, "counter": options.counter}
    return inputs.model(options.model, options.set), settings


def _question(
    options: Namespace, settings: dict[str, Any]
) -> tuple[Callable[[Model], Any], str, list[str]]:
    """The function to compute, the field to show, and a name for each of its orders."""
    kind, orders = read_kind(options.kind), range(1, options.order + 1)
    if options.order < 1 or (options.long_time and kind != "cumulant"):
        raise ValueError("--order must be at least 1, and --long-time gives only cumulants.")
    if options.long_time:
        names = [order_name(k, ("current", "noise")) for k in orders[:100]]
        return lambda model: long_time(model, options.order, **settings), "cumulant_rates", names
    ts = inputs.values(options.ts, "--ts")
    names = [order_name(k) if kind == "cumulant" else f"{kind}_{k}" for k in orders[:100]]
    return lambda model: solve_model(model, ts, options.order, **settings), f"{kind}s", names


def _output(path: str | None, failed: bool) -> str | None:
    """Where to write. What a failed run found does not replace an earlier file."""
    if path and failed and Path(path).is_file() and not is_stream(path):
        print(f"jcount: {path} is left as it was.", file=sys.stderr)
        return None
    return path


def _report(head: Sequence[str], columns: Sequence[Any], path: str | None) -> None:
    if path:  # first, since printing fails if the reader of a pipe has left
        writer = csv.writer(stream := io.StringIO())
        # A spreadsheet would run a name that begins like a formula.
        writer.writerow(["'" * (name.lstrip()[:1] in "=+-@") + name for name in head])
        writer.writerows(zip(*(np.asarray(column).tolist() for column in columns), strict=True))
        write_file(path, stream.getvalue())
    rows = np.column_stack(columns)
    print(Table("", head, rows, shown=SHOWN if path or len(rows) > 1000 else None).text())  # type: ignore[arg-type]


def _panels(count: int, width: float) -> Any:
    size = (width * count, 3.1)
    return pyplot().subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1][0]


def _save(ax: Any, path: str) -> None:
    ax.figure.savefig(stream := io.BytesIO(), dpi=150, format=Path(path).suffix[1:].lower())
    write_file(path, stream.getvalue())
    pyplot().close("all")
    print(f"Wrote {path}.", file=sys.stderr)


def solve(options: Namespace) -> int:
    if (options.sample is not None and not options.plot) or (options.plot and options.long_time):
        raise ValueError("--sample needs --plot, and --plot needs times, not --long-time.")
    model, settings = _begin(options)
    compute, field, names = _question(options, settings)
    found = compute(model)
    columns = list(np.atleast_2d(getattr(found, field)).T[1:])
    if options.long_time:
        _report(names, columns, options.out)
        return 0
    _report(["t", *names], [found.ts, *columns], options.out)
    if options.plot:
        sampled = None
        if options.sample is not None:
            ts = np.unique(found.ts)[:: -max(1, len(found.ts) // SAMPLED_TIMES)]
            sampled = ts, simulate(model, ts, options.sample, options.seed, counter=options.counter)
        for order, ax in enumerate(_panels(min(options.order, PANELS), 3.5), 1):
            plot.statistics(found, order, options.kind, sampled=sampled, ax=ax)
        _save(ax, options.plot)
    return 0


def sweep(options: Namespace) -> int:
    model, settings = _begin(options)
    compute, field, names = _question(options, settings)
    axes = {
        name: inputs.values([text], "--axis")
        for name, text in inputs.named(options.axis, "--axis").items()
    }
    lengths = [len(x) for x in axes.values()][: 1 if options.paired else None]
    lengths += [] if options.long_time else [len(inputs.values(options.ts, "--ts"))]
    drawn = sum(length > 1 for length in lengths)
    if options.plot and drawn not in (1, 2):
        raise ValueError(f"--plot draws one or two axes, times included, and there are {drawn}.")
    grid = sweep_model(compute, model, axes, paired=options.paired, store=options.store)
    field, flag, *names = (name + "_value" * (name in axes) for name in [field, "ok", *names])
    values, ok = grid[field], grid[flag]
    failed = int((~ok).sum())
    shown = [*axes, *["t"] * (not options.long_time)]
    first = values.isel(order=0)
    spread = {
        name: grid[name].broadcast_like(first).transpose(*first.dims).values.ravel()
        for name in [*shown, flag]
    }
    columns = list(values.values.reshape(-1, options.order + 1).T[1:])
    _report(
        [*shown, *names, flag],
        [*(spread[name] for name in shown), *columns, spread[flag]],
        _output(options.out, failed == ok.size),
    )
    if _output(options.plot, failed == ok.size):
        for order, ax in enumerate(_panels(min(options.order, PANELS), 4.2), 1):
            (plot.lines if drawn == 1 else plot.heatmap)(
                values.isel(order=order).rename(names[order - 1]), ax=ax
            )
        _save(ax, options.plot)
    if failed:
        print(
            f"jcount: {failed} of {ok.size} points failed; `jcount solve` at one says why.",
            file=sys.stderr,
        )
    return int(failed == ok.size)


def fit(options: Namespace) -> int:
    model, settings = _begin(options)
    with data.naming_flags():
        measured, free = data.read(options, model), inputs.free(options.free)
        found = fit_model(model, measured, free, starts=options.starts, **settings)
    if _output(options.out, not found.converged):
        found.save(options.out)
    print(found)
    if _output(options.plot, not found.converged):
        _save(plot.fit(found), options.plot)
    if not found.converged:
        print(
            "jcount: the fit did not converge. Try other values with --set, or --starts 32.",
            file=sys.stderr,
        )
    return int(not found.converged)
