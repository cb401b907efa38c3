"""The command line's flags."""

import argparse
import contextlib
import os
import re
from typing import Any, NoReturn

from .._version import VERSION

# Written out, since importing them would import JAX.
EXAMPLES = (
    "blinking_emitter, coherent_double_dot, double_dot, exclusion_process, gene, interacting_dots, "
    "kinesin, michaelis_menten, photon_source, pump, resonance_fluorescence, single_level, "
    "spin_blockade"
)
KINDS = "cumulant", "moment", "central_moment", "factorial_moment", "factorial_cumulant"
RECORDS = "samples", "signal", "dwells", "events", "waits", "bins", "snapshots"
CURVES = "spectrum", "g2", "waiting-times", "distribution"
VALUES = "numbers (1,5,10), or START:STOP:COUNT, or START:STOP:COUNT:log"
LEVELS = "such as open=0,1 shut=2, or with probabilities high=1:1-p,0:p low=0:1-p,1:p"
COLUMNS = "such as time=years record=PTNUM, or by position from 1: state=1 dwell=2"
TIMES = f"times: {VALUES} (default 10)"
OPERATORS = (
    "c for the counted jump's operator, c0, c1, … for each jump's, h0, h1, … for the terms of the "
    "Hamiltonian, cdag for an adjoint, 0:1 for |0⟩⟨1|, or sums and products such as 0.5*cdag*c+0:1"
)
COUNTS = "the counts (by default all likely ones); a range for each of the --counters, as 0:4,0:9; "
COUNTS += "with --resolution, START:STOP:COUNT"
WORK = "count the work done on these energies, which are expressions; or one in the species"
AFTER = f"the first times, in a run from the start (by default the steady state): {VALUES}"
TABLES = ".csv", ".tsv", ".csv.gz", ".xlsx", ".npy", ".npz"
LISTS: Any = {"action": "extend", "nargs": "+", "metavar": "NAME=VALUES"}
# What each command gives, and the flag for the points of its table.
COMMANDS = {
    "solve": ("cumulants, moments or the Fano factor of the count", "--ts"),
    "sweep": ("the same over a grid of parameter values", "--ts"),
    "distribution": ("the probability of each count", "--ts"),
    "spectrum": ("the noise at angular frequencies", "--omegas"),
    "g2": ("the rate of counted jumps at a delay after one, over their mean rate", "--taus"),
    "correlation": ("⟨A(t + τ) B(t)⟩ of two operators of a quantum model", "--taus"),
    "emission-spectrum": ("the incoherent light of a quantum model", "--omegas"),
    "waiting-times": ("the distribution of the time between counted jumps", "--taus"),
    "rate-function": ("how fast the probability of each mean current decays", "--currents"),
    "simulate": ("the counts of sampled runs", "--ts"),
    "fit": ("parameters from measured data", None),
    "draw": ("the states and jumps, as a figure", None),
}
OF_OPERATORS = "correlation", "emission-spectrum"  # these count nothing
OF_ANY_WEIGHTS = "solve", "sweep", "distribution", "spectrum", "rate-function", "simulate"
# These abbreviations stand for the flags that had them first.
ABBREVIATIONS = {
    "solve": {"--plot": "--p"},
    "distribution": {
        "--counter": "--c --co --cou --coun --count --counte",
        "--rtol": "--r",
        "--width": "--w",
    },
    "g2": {"--axis": "--a"},
    "fit": {
        "--column": "--col --colu --colum",
        "--decimal": "--de",
        "--encoding": "--e",
        "--levels": "--l",
        "--max-steps": "--m",
        "--merge": "--me",
        "--plot": "--p",
        "--rtol": "--r",
        "--sheet": "--sh",
        "--ts": "--t",
    },
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jcount: {message}. See `{self.prog} --help`.\n")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Let `--set` take several settings, and a list begin with a negative number."""
        words, setting = list(args or ()), False
        kept = ABBREVIATIONS.get(self.prog.split()[-1], {})
        short = {word: flag for flag, text in kept.items() for word in text.split()}
        for i, word in enumerate(words[: [*words, "--"].index("--")]):
            if word.startswith("--"):
                flag, *value = word.partition("=")
                words[i] = short.get(flag, flag) + "".join(value)
                setting = flag in ("--se", "--set")
            elif setting and words[i - 1] not in ("--se", "--set"):
                # MODEL or DATA may follow a setting, and a file may be called V=1.csv.
                setting = "=" in word and word[0] != "-" and not os.path.isfile(word)
                words[i] = f"--set={word}" if setting else word
            elif re.match(r"-[\d.]+[:,eE]", word):
                words[i] = f" {word}"  # argparse would take it for a flag
        return super().parse_known_args(args and words, namespace)


def instant(text: str) -> float | str:
    """A number, or else a date, which the reader checks."""
    for kind in int, float:  # a float would round a stamp in nanoseconds
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="jcount", description="Counting statistics of Markov jump processes.")
    top.epilog = "Any statistic is swept over parameter values by adding --axis NAME=VALUES."
    top.add_argument("--version", action="version", version=VERSION)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    found = {name: _command(commands, name, purpose) for name, (purpose, _) in COMMANDS.items()}
    add = {name: command.add_argument for name, command in found.items()}
    for name, (_, points) in COMMANDS.items():
        if name in ("solve", "sweep"):
            _cumulant_flags(found[name])
        elif points == "--ts":
            add[name]("--ts", "-t", nargs="+", default=["10"], help=TIMES)
        elif points:
            add[name](points, nargs="+", required=True, help=VALUES)
        if points:
            add[name]("--out", metavar="FILE", help=f"write the table: {', '.join(TABLES)}")
        if points and name != "simulate":
            add[name]("--axis", required=name == "sweep", help=f"sweep over {VALUES}", **LISTS)
            add[name]("--paired", action="store_true", help="match the axes point by point")
            add[name]("--store", metavar="PATH", help="a Zarr store to save to, and resume from")
            add[name]("--derivative", metavar="NAME", help="add the derivative in this parameter")
    for name in OF_ANY_WEIGHTS:
        add[name]("--work", nargs="+", action="extend", metavar="STATE=ENERGY", help=WORK)
    add["solve"]("--sample", type=int, metavar="RUNS", help="add sampled points to the plot")
    for name in ("solve", "simulate"):
        add[name]("--seed", type=int, default=0, help="of the sampling")
    add["simulate"]("--runs", type=int, default=1000, help="how many (default 1000)")
    _distribution_flags(found["distribution"])
    add["waiting-times"]("--after", type=float, metavar="T", help="the time of the first jump")
    for name in ("g2", "correlation"):
        add[name]("--after", nargs="+", metavar="T", help=AFTER)
    pair: Any = {"nargs": 2, "default": ["cdag", "c"], "metavar": ("A", "B")}
    add["correlation"]("--operators", help=f"{OPERATORS} (default cdag c)", **pair)
    add["emission-spectrum"]("--operator", default="c", help=f"{OPERATORS} (default c)")
    _fit_flags(found["fit"])
    return top


def _command(commands: Any, name: str, purpose: str) -> argparse.ArgumentParser:
    command = commands.add_parser(name, help=purpose, description=purpose)
    add = command.add_argument
    add("model", help=f"a TOML file, a saved fit, or one of: {EXAMPLES}")
    add("--set", action="append", default=[], metavar="NAME=VALUE ...", help="change parameters")
    figure: Any = {"nargs": "?", "const": f"{name}.png", "metavar": "FILE"}
    figure["help"] = f"save a figure (default {name}.png)"
    if name == "draw":
        add("--plot", "--out", default=figure["const"], **figure)
        return command
    add("--plot", **figure)
    if name == "g2":
        add("--counters", nargs="+", metavar="NAME", help="one counter, or A B for B after A")
    elif name not in OF_OPERATORS:
        add("--counter", help="which of several counters")
    add("--max-steps", type=int, help="the limit on steps")
    if name != "simulate":
        add("--rtol", type=float, help="the relative tolerance of each step")
    return command


def _cumulant_flags(command: argparse.ArgumentParser) -> None:
    when = command.add_mutually_exclusive_group()
    when.add_argument("--ts", "-t", nargs="+", default=["10"], help=TIMES)
    when.add_argument("--long-time", action="store_true", help="cumulants per unit time, as t → ∞")
    command.add_argument("--order", type=int, default=2, help="the highest order (default 2)")
    command.add_argument("--kind", default="cumulant", help=f"one of {', '.join(KINDS)}, fano")


def _distribution_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--n", metavar="LOW:HIGH", help=COUNTS)
    add("--width", type=int, help="in a sweep, the most values the counts can span")
    add("--resolution", type=float, metavar="SD", help="give the density, with this Gaussian noise")
    add("--counters", nargs="+", metavar="NAME", help="give the joint distribution of these")


def _fit_flags(fit: argparse.ArgumentParser) -> None:
    fit.add_argument("data", nargs="+", help="files of independent measurements")
    fit.add_argument("--conditions", help="a parameter's value for each file", **LISTS)
    fit.add_argument("--free", action="extend", nargs="+", required=True, metavar="NAME[=LOW:HIGH]")
    fit.add_argument(
        "--priors", action="extend", nargs="+", metavar="NAME=MEAN:SD", help="known values"
    )
    fit.add_argument(
        "--profile", action="extend", nargs="+", metavar="NAME", help="its 95%% interval"
    )
    fit.add_argument("--starts", type=int, help="how many starting points")
    fit.add_argument("--out", metavar="FILE", help="save the result as JSON")

    add = fit.add_argument_group("what is fitted (by default, a table of statistics)").add_argument
    add("--record", choices=RECORDS, help="the exact likelihood of this kind of record")
    add("--curve", choices=CURVES, help="a table of points, values and perhaps errors")
    add("--ts", "-t", nargs="+", help="cumulants of counts per run, at these times")
    add("--windows", nargs="+", help="cumulants of events, bins or a trace, in these windows")
    add("--order", type=int, help="the highest order of those cumulants (default 2)")
    add("--blocks", type=int, help="parts of the record, for the errors of cumulants")

    add = fit.add_argument_group("how it was measured").add_argument
    add("--dt", type=float, help="the sampling step, or the length of a bin")
    add("--times", metavar="FILE", help="the times of the samples")
    add("--levels", action="extend", nargs="+", metavar="LEVEL=STATES", help=LEVELS)
    add("--exact", nargs="+", metavar="LEVEL", help="absorbing levels, entered at their samples")
    for flag, what in ("--mean", "a signal's reading"), ("--sd", "its noise, or one for all"):
        add(flag, nargs="+", metavar="[STATE=]VALUE", help=f"{what}: numbers or expressions")
    add("--shortest", type=float, help="the shortest wait that was kept")
    add("--longest", type=float, help="the longest")
    add("--given-first", action="store_true", default=None, help="condition on the first entry")
    add("--resolution", type=float, help="the shortest dwell that is seen")
    add("--merge", action="store_true", default=None, help="join shorter dwells to those around")
    add("--unfinished", action="store_true", default=None, help="the last dwell was cut short")
    add("--dead-time", type=float, help="for how long after an event nothing is seen")
    add("--start", type=instant, help="where a record of events begins: a time or a date")
    add("--stop", type=instant, help="where it ends")
    add("--spans", nargs="+", metavar="START:STOP", help="each trial, on one clock")
    add("--of", nargs="+", help="what a snapshot measures: names, or a number for each state")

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
