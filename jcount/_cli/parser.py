"""The command line's flags."""

import argparse
from typing import Any, NoReturn

from .. import examples
from .._data.moments.rows import KINDS
from .._version import VERSION

VALUES = "numbers (1,5,10), or START:STOP:COUNT, or START:STOP:COUNT:log"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jcount: {message}. See `{self.prog} --help`.\n")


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
    _fit_flags(_command(commands, "fit", "parameters from observed statistics"))
    return top


def _command(commands: Any, name: str, purpose: str) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=purpose, description=purpose)
    command.add_argument("model", help=f"a TOML file, or one of: {', '.join(examples.__all__)}")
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
    fit.add_argument("data", help="a table of statistics; or see --ts and --windows")
    fit.add_argument("--free", action="extend", nargs="+", required=True, metavar="NAME[=LOW:HIGH]")
    fit.add_argument("--starts", type=int, help="how many starting points")
    fit.add_argument("--out", metavar="FILE", help="save the result as JSON")
    fit.add_argument("--ts", "-t", nargs="+", help="the data are counts per run, at these times")
    fit.add_argument(
        "--windows", nargs="+", help="the data are event times or a trace: window lengths"
    )
    fit.add_argument("--order", type=int, help="the highest order taken from them (default 2)")
    fit.add_argument("--dt", type=float, help="the sampling step of a trace")
    fit.add_argument("--start", type=float, help="where a record of events begins")
    fit.add_argument("--stop", type=float, help="where it ends")
    fit.add_argument("--blocks", type=int, help="parts of the record, for the errors")
    fit.add_argument("--column", help="the column of times or states")
    fit.add_argument("--ignore", nargs="+", default=(), help="columns to leave out")
    fit.add_argument(
        "--header", action=argparse.BooleanOptionalAction, help="whether a line names the columns"
    )
    fit.add_argument("--decimal", choices=".,", metavar="MARK", help="the decimal mark")
    fit.add_argument("--encoding", help="of a text file")
    fit.add_argument("--sheet", help="of a workbook")
