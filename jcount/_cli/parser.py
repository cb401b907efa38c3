"""The command line's flags."""

import argparse
from typing import Any, NoReturn

from .._version import VERSION

# Written out, since importing them would import JAX.
EXAMPLES = (
    "blinking_emitter, double_dot, exclusion_process, gene, interacting_dots, kinesin, "
    "michaelis_menten, pump, single_level"
)
KINDS = "cumulant", "moment", "central_moment", "factorial_moment", "factorial_cumulant"
RECORDS = "samples", "dwells", "events", "bins", "snapshots"
VALUES = "numbers (1,5,10), or START:STOP:COUNT, or START:STOP:COUNT:log"
LEVELS = "such as open=0,1 shut=2, or with probabilities high=1:1-p,0:p low=0:1-p,1:p"
COLUMNS = "such as time=years record=PTNUM, or by position from 1: state=1 dwell=2"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jcount: {message}. See `{self.prog} --help`.\n")


def instant(text: str) -> float | str:
    """A number, or else a date, which the reader checks."""
    try:
        return float(text)
    except ValueError:
        return text


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jcount", description="Counting statistics of Markov jump processes.")
    top.add_argument("--version", action="version", version=VERSION)
    commands = top.add_subparsers(dest="command", required=True)
    solve = _command(commands, "solve", "statistics of the count at given times")
    sweep = _command(commands, "sweep", "the same over a grid of parameter values")
    for command in (solve, sweep):
        when = command.add_mutually_exclusive_group()
        when.add_argument(
            "--ts", "-t", nargs="+", default=["10"], help=f"times: {VALUES} (default 10)"
        )
        when.add_argument(
            "--long-time", action="store_true", help="cumulants per unit time, as t → ∞"
        )
        command.add_argument("--order", type=int, default=2, help="the highest order (default 2)")
        command.add_argument("--kind", default="cumulant", help=f"one of {', '.join(KINDS)}")
        command.add_argument("--out", metavar="FILE", help="write the table as CSV")
    solve.add_argument("--sample", type=int, metavar="RUNS", help="add sampled points to the plot")
    solve.add_argument("--seed", type=int, default=0, help="of the sampling")
    sweep.add_argument(
        "--axis", action="extend", nargs="+", required=True, metavar="NAME=VALUES", help=VALUES
    )
    sweep.add_argument("--paired", action="store_true", help="match the axes point by point")
    sweep.add_argument("--store", metavar="PATH", help="a Zarr store to save to, and resume from")
    _fit_flags(_command(commands, "fit", "parameters from measured data"))
    return top


def _command(commands: Any, name: str, purpose: str) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=purpose, description=purpose)
    command.add_argument("model", help=f"a TOML file, or one of: {EXAMPLES}")
    command.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="change a parameter"
    )
    command.add_argument("--counter", help="which of several counters")
    command.add_argument("--rtol", type=float, help="the relative tolerance of each step")
    command.add_argument("--max-steps", type=int, help="the limit on steps")
    command.add_argument(
        "--plot",
        nargs="?",
        const=f"{name}.png",
        metavar="FILE",
        help=f"save a figure (default {name}.png)",
    )
    return command


def _fit_flags(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("data", nargs="+", help="a file, or with --record several")
    fit.add_argument("--free", action="extend", nargs="+", required=True, metavar="NAME[=LOW:HIGH]")
    fit.add_argument("--starts", type=int, help="how many starting points")
    fit.add_argument("--out", metavar="FILE", help="save the result as JSON")

    add = fit.add_argument_group("what is fitted (by default, a table of statistics)").add_argument
    add("--record", choices=RECORDS, help="the exact likelihood of this kind of record")
    add("--ts", "-t", nargs="+", help="cumulants of counts per run, at these times")
    add("--windows", nargs="+", help="cumulants of events, bins or a trace, in these windows")
    add("--order", type=int, help="the highest order of those cumulants (default 2)")
    add("--blocks", type=int, help="parts of the record, for the errors of cumulants")

    add = fit.add_argument_group("how it was measured").add_argument
    add("--dt", type=float, help="the sampling step, or the length of a bin")
    add("--times", metavar="FILE", help="the times of the samples")
    add("--levels", action="extend", nargs="+", metavar="LEVEL=STATES", help=LEVELS)
    add("--given-first", action="store_true", default=None, help="condition on the first sample")
    add("--resolution", type=float, help="the shortest dwell that is seen")
    add("--merge", action="store_true", default=None, help="join shorter dwells to those around")
    add("--unfinished", action="store_true", default=None, help="the last dwell was cut short")
    add("--dead-time", type=float, help="for how long after an event nothing is seen")
    add("--start", type=instant, help="where a record of events begins: a time or a date")
    add("--stop", type=instant, help="where it ends")
    add("--spans", nargs="+", metavar="START:STOP", help="each trial, on one clock")
    add("--of", nargs="+", help="what a snapshot measures: a name, or a number for each state")

    add = fit.add_argument_group("how the file is written").add_argument
    add("--columns", action="extend", nargs="+", metavar="ROLE=NAME", help=COLUMNS)
    add("--column", help="the column of times, states or counts")
    add("--ignore", nargs="+", default=(), help="columns to leave out")
    add("--time-unit", metavar="UNIT", help="of the model and these flags; files are converted")
    add("--sample-rate", type=float, metavar="HZ", help="the file's times count samples")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a line names the columns")
    add("--decimal", choices=".,", metavar="MARK", help="the decimal mark")
    add("--encoding", help="of a text file")
    add("--sheet", help="of a workbook, or the array in a .npz or .mat file")

    # These abbreviations stand for the flags that had them first.
    hidden: Any = {"help": argparse.SUPPRESS}
    fit.add_argument("--col", "--colu", "--colum", dest="column", **hidden)
    fit.add_argument("--de", dest="decimal", choices=".,", **hidden)
    fit.add_argument("--r", dest="rtol", type=float, **hidden)
    fit.add_argument("--t", dest="ts", nargs="+", **hidden)
