"""How the words of a command are split, and that released command lines keep their meaning."""

from pathlib import Path

import pytest

import jcount as jc
from jcount._cli import inputs
from jcount._cli.parser import EXAMPLES, parser

SHARED = "help set counter rtol max-steps plot out "
SWEPT = SHARED + "axis paired store "
FIRST_FIT = SHARED + "ts order free starts windows dt start stop blocks column ignore header "
FIRST_FIT += "no-header decimal encoding sheet "
SECOND_FIT = "record times levels given-first resolution merge unfinished dead-time spans of "
SECOND_FIT += "columns time-unit sample-rate conditions"
# The flags of each command in each release.
RELEASED = [
    ("solve pump", SHARED + "ts order long-time kind sample seed"),
    ("solve pump", SWEPT + "ts order long-time kind sample seed"),
    ("sweep pump --axis a=1", SWEPT + "ts order long-time kind"),
    ("distribution pump", SWEPT + "ts n width"),
    ("spectrum pump --omegas 1", SWEPT + "omegas"),
    ("g2 pump --taus 1", SWEPT.replace("counter", "counters") + "taus"),
    ("waiting-times pump --taus 1", SWEPT + "taus after"),
    ("rate-function pump --currents 1", SWEPT + "currents"),
    ("simulate pump", SHARED.replace("rtol", "ts seed runs")),
    ("draw pump", "help set plot out"),
    ("fit pump a --free k", FIRST_FIT),
    ("fit pump a --free k", FIRST_FIT + SECOND_FIT),
]


@pytest.mark.parametrize(("line", "released"), RELEASED)
def test_every_released_abbreviation(line, released):
    flags, top = released.split(), parser()
    bare = "long-time paired header no-header given-first merge unfinished".split()
    for flag in set(flags) - {"help"}:
        value = [] if flag in bare else [{"decimal": ",", "record": "bins"}.get(flag, "1")]
        whole = top.parse_args([*line.split(), f"--{flag}", *value])
        for short in (flag[:n] for n in range(1, len(flag))):
            if short not in flags and sum(other.startswith(short) for other in flags) == 1:
                assert top.parse_args([*line.split(), f"--{short}", *value]) == whole


def test_abbreviations_keep_their_meaning():
    line = "fit pump --col 2 --de , --r 1e-3 a.csv --t 1 2 --free R --sto 4 --w 3"
    found = parser().parse_args(line.split())
    assert (found.column, found.decimal, found.rtol) == ("2", ",", 1e-3)
    assert (found.data, found.ts, found.stop, found.windows) == (["a.csv"], ["1", "2"], 4, ["3"])


def test_the_help_lists_every_example():
    assert set(EXAMPLES.split(", ")) == set(jc.examples.__all__)


@pytest.mark.parametrize(
    ("line", "settings", "files"),
    [
        ("fit pump a.csv --set a=1 b=2 --set c=3 d=4", "a=1 b=2 c=3 d=4", "pump a.csv"),
        ("fit --set a=1 pump --se b=2 c=3 a.csv", "a=1 b=2 c=3", "pump a.csv"),
        ("fit --set=a=1 b=2 k=2.toml V=1", "a=1 b=2", "k=2.toml V=1"),
        ("fit pump --set a=1 V=1 x=missing", "a=1", "pump V=1 x=missing"),
        ("fit pump a.csv --set a=1 -t=5", "a=1", "pump a.csv"),
    ],
)
def test_settings_end_at_a_file(in_tmp_path, line, settings, files):
    for name in ("k=2.toml", "V=1"):
        Path(name).touch()
    found = parser().parse_args(f"{line} --free k".split())
    assert (found.set, [found.model, *found.data]) == (settings.split(), files.split())


def test_a_list_may_begin_with_a_negative_number():
    found = parser().parse_args("rate-function pump --set R=0 --currents -1:1:3 -2e1 -3".split())
    assert inputs.values(found.currents, "").tolist() == [-1, 0, 1, -20, -3]
