import argparse
import csv
import dataclasses
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jcount as jc
from jcount._cli import data, inputs, outputs
from jcount._cli.parser import TABLES, parser

DOT = Path(__file__).parents[3] / "shared/data/double_dot"
LIKELIEST = dict(k01=1.5522, k10=16.023, k12=2.0348, k21=5.3751, k20=15.153, k02=18.670)


def table(path):
    with open(path, encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def test_solve(run):
    status, out, _ = run(
        "solve m.toml --set k=3 --ts 1,2 0:4:2 --out a.csv --plot a.png --sample 100"
    )
    assert status == 0 and out.split()[:3] == ["t", "mean", "variance"] and os.path.getsize("a.png")
    assert_allclose([float(row["mean"]) for row in table("a.csv")], [1.5, 3, 0, 6])


def test_sweep(run):
    line = "sweep m.toml --long-time --axis k=1,-1,3 --axis k=1"
    assert run(line)[0] == 1
    line = "sweep single_level --long-time --axis k_in=1,-1,3 k_out=1:100:3:log"
    line += " --out a.csv --plot --store s"
    for _ in range(2):
        status, _, err = run(line)
        assert status == 0 and "3 of 9 points failed" in err and os.path.getsize("sweep.png")
        rows = table("a.csv")
        assert [row["ok"] for row in rows] == ["True"] * 3 + ["False"] * 3 + ["True"] * 3
        assert_allclose(
            [float(rows[7][name]) for name in ("k_in", "k_out", "current")], [3, 10, 30 / 13]
        )


def test_a_name_is_never_a_formula(run):
    Path("m.toml").write_text(Path("m.toml").read_text().replace('"=k"', '"+k"'))
    assert run("sweep m.toml --long-time --axis +k=1,2 --out a.csv")[0] == 0
    assert list(table("a.csv")[0])[0] == "'+k"
    outputs._write("a.xlsx", ["=1+1", "a\1"], np.array([[1.5], [np.inf]]))
    cells = [cell for row in openpyxl.load_workbook("a.xlsx").active.rows for cell in row]
    assert [cell.value for cell in cells] == ["=1+1", "a ", 1.5, "inf"]
    assert [cell.data_type for cell in cells] == list("ssns")


def test_fit(run):
    with open("d.csv", "w") as stream:
        stream.write("T;Mean;Mean_err\n1;1,2;0,1\n2;2,4;0,1\n")
    status, out, _ = run("fit m.toml d.csv --free k=0:10 --out f.json --plot f.pdf")
    assert status == 0 and "χ²" in out and os.path.getsize("f.pdf")
    assert_allclose(jc.Fit.load("f.json").params["k"], 2, 1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve pmup", "Did you mean 'pump'"),
        ("solve missing.toml", "no such file"),
        ("solve pump --set r=1", "Did you mean 'R'"),
        ("solve pump --set R=0,5", "decimal point"),
        ("solve pump --ts 1:2", "START:STOP:COUNT"),
        ("solve pump --ts -1", "negative time"),
        ("solve pump --order x", "invalid int"),
        ("solve pump --out no/a.csv", "Cannot write"),
        ("solve pump --plot a.doc", "Cannot draw"),
        ("solve m.toml --out m.toml", "already used"),
        ("solve exclusion_process --set L=99", "1 to 24"),
        ("solve m.toml --long-time --set k=-1", "negative"),
        ("sweep pump", "--axis"),
        ("solve pump --set R=1 omega=x", "not a number"),
        ("solve pump --out a.h5", "End its name in one of .csv"),
        ("solve pump --ts 0:1:2000000 --out a.xlsx", "do not fit in a workbook"),
        ("solve pump --store s", "Add --axis"),
        ("solve pump --long-time --kind moment", "cumulants or fano"),
        ("solve double_dot --set detailed=1", "Choose with --counter '01'"),
        ("spectrum pump", "--omegas"),
        ("g2 pump --taus 1 --counter x", "Unknown counter"),
        ("distribution pump --n 5:1", "LOW:HIGH"),
        ("distribution pump --axis R=0,1", "Give --n"),
        ("solve pump --kind fanno", "factorial_cumulant, fano"),
        (f"simulate pump --seed {10**30}", "too large"),
        ("simulate pump --runs 0", "positive integer"),
        ("simulate pump --runs 99999999", "past the limit"),
        ("draw gene", "limited to"),
        ("fit pump m.toml --free R --out f.xlsx", "one of .json"),
        ("fit pump nothing.csv --free R", "no such file"),
    ],
)
def test_an_error_is_one_line(run, line, message):
    status, out, err = run(line)
    assert status != 0 and not out and err.count("\n") == 1 and message in err


def test_a_missing_extra_names_its_command(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    assert 'pip install ".[plot]"' in run("solve pump --plot")[2]


@pytest.mark.slow
def test_the_second_run_loads_its_program(tmp_path):
    environment = os.environ | {"JCOUNT_CACHE": str(tmp_path), "JAX_LOG_COMPILES": "1"}
    command = [sys.executable, "-m", "jcount", "solve", "single_level", "--ts", "6"]
    runs = [
        subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        for _ in range(2)
    ]
    assert ["Compiling jit(_follow" in done.stderr for done in runs] == [True, False]
    assert np.isclose(float(runs[1].stdout.split()[4]), 0.5)


def fitted(run, line):
    status, _, err = run(f"fit {line} --out f.json")
    assert status == 0, err
    return jc.Fit.load("f.json")


def data_of(line):
    options = parser().parse_args(f"fit {line} --free k".split())
    ((found, _),) = data.read(options, inputs.model(options.model, []))
    return found if len(found) > 1 else found[0]


def test_flags_reach_the_records(run):
    Path("a.csv").write_text("who,when (ms),y\nA,0,hi\nA,500,lo\nB,0,lo\n")
    line = "m.toml a.csv a.csv --record samples --columns record=who t=2 level=y --time-unit s"
    found = data_of(f"{line} --given-first --levels hi=$a:max(k,1),$b$:0.25 lo=$b$:0.75")
    assert [record.times.tolist() for record in found] == [[0, 0.5], [0]] * 2
    assert found[0].given_first and found[0].time_unit == "s"
    assert found[0].levels.members == ((("$a", "max(k,1)"), ("$b$", 0.25)), (("$b$", 0.75),))
    Path("e.txt").write_text("10\n25\n70\n")
    for spans in ("0:3 6:9", "0:3,6:9"):
        found = data_of(
            f"pump e.txt --record events --sample-rate 10 --dead-time 1 --spans {spans}"
        )
        assert [(r.times.tolist(), r.stop, r.dead_time) for r in found] == [
            ([1, 2.5], 3, 1),
            ([1], 3, 1),
        ]
    for of, expected in (("0:2:3", (0, 1, 2)), ("0=1 1=5", ((0, 1), (1, 5))), ("count", "count")):
        assert data_of(f"double_dot e.txt --record snapshots --ts 2 --of {of}").of == expected
    Path("d.txt").write_text("0 3\n1 0.5\n0 2\n1 4\n")
    found = data_of("pump d.txt --record dwells --columns state=1 dwell=2 --resolution 1 --merge")
    assert found.times.tolist() == [5.5, 4] and found.resolution == 1
    assert data_of("pump d.txt --record dwells --columns state=1 dwell=2 --unfinished").unfinished
    Path("ms.txt").write_text("t_ms\n1\n2\n")
    Path("left.txt").write_text("t,counter\n1,left\n")
    for line, message in (
        ("ms.txt --record events", "units of time differ"),
        ("left.txt --record events", "different counters"),
        ("e.txt --windows 1 --conditions R=1", "2 values, one for each file"),
    ):
        with pytest.raises(ValueError, match=message):
            data_of(f"pump e.txt {line}")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--windows 1", "give --columns wait=1,"),
        ("--windows 1 --dead-time 1", "--dead-time belongs to an exact likelihood. Add --record"),
        ("--record waits --priors R=1", "Write R=MEAN:SD"),
        ("--record bins", "as --dt"),
        ("--record dwells --dt 1", "--dt has no meaning for dwells"),
        ("--record events --spans 1", "START:STOP"),
        ("--record samples --levels a", "--levels NAME=VALUE"),
        ("--record samples --times t.txt --out t.txt", "already used"),
    ],
)
def test_advice_names_flags(run, flags, message):
    for name in ("w.txt", "t.txt"):
        Path(name).write_text("3\n1\n2\n")
    status, _, err = run(f"fit pump w.txt --free R {flags}")
    assert status == 1 and err.count("\n") == 1 and message in err


@pytest.mark.filterwarnings("default")
def test_a_warning_is_one_line(run):
    Path("e.txt").write_text("0\n0.5\n" + "".join(f"{i}.5\n" for i in range(1, 20)))
    err = run("fit pump e.txt --windows 100 --free R")[2]
    assert err.startswith("jcount: warning: Line 1") and "or --no-header." in err.split("\n")[0]


def test_a_fit_of_dwells_in_two_files(run):
    dwells = np.random.default_rng(0).exponential([500, 1000 / 3], (2, 30, 2))
    for name, part in zip("ab", dwells, strict=True):
        rows = "".join(f"$a,{first}\n$b$,{second}\n" for first, second in part)
        Path(f"{name}.csv").write_text("state,dwell (ms)\n" + rows)
    found = fitted(run, "m.toml a.csv b.csv --record dwells --time-unit s --free k --plot f.png")
    assert_allclose(found.params["k"], 1000 / dwells[..., 0].mean(), 1e-5)


@pytest.mark.slow
@pytest.mark.skipif(not DOT.exists(), reason="the measured data are absent")
@pytest.mark.parametrize(
    "flags", ["--record samples", "--set detailed=1 --windows 0.985664 --order 1"]
)
def test_the_double_dot_from_its_file(run, flags):
    shutil.copy(DOT / "bias955_states.npy", ".")
    line = f"double_dot bias955_states.npy --dt 0.015401 --free {' '.join(LIKELIEST)} {flags}"
    found = fitted(run, line)
    rtol = 1e-3 if "--record" in flags else 3e-3  # windows leave out the last samples
    assert_allclose([found.params[k] for k in LIKELIEST], list(LIKELIEST.values()), rtol)


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--record samples", "--windows 0.15"])
def test_a_sampled_signal_gives_its_true_rates(run, flags):
    changes = np.random.default_rng(0).exponential([1 / 14, 1 / 12], (11_000, 2)).cumsum()
    states = changes.searchsorted(np.arange(100_000) * 0.015) % 2
    Path("s.txt").write_text("time (ms),state\n")
    with open("s.txt", "a") as stream:
        np.savetxt(stream, np.column_stack([np.arange(100_000) * 15, states]), "%d", ",")
    jumps = '{source = 0, target = 1, rate = "a", count = 1}, {source = 1, target = 0, rate = "b"}'
    dwells = "dwells = [{state = 1, count = {open = 1}}]"
    Path("g.toml").write_text(f"params = {{a = 5, b = 5}}\njumps = [{jumps}]\n{dwells}")
    found = fitted(run, f"g.toml s.txt --time-unit s --free a b {flags}")
    for name, true in (("a", 14), ("b", 12)):
        assert abs(found.params[name] - true) < 3 * found.stderr[name] < 0.6


@pytest.mark.parametrize(
    ("size", "terminal", "plot", "path", "lines"),
    [
        (2000, False, "a.png", None, 2001),
        (201, True, None, None, 202),
        (201, True, "a.png", None, 31),
        (2000, True, None, None, 31),
        (201, False, None, "a.csv", 31),
    ],
)
def test_how_many_rows_are_printed(
    capsys, monkeypatch, tmp_path, size, terminal, plot, path, lines
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys.stdout, "isatty", lambda: terminal)
    outputs.report(argparse.Namespace(plot=plot), ["n"], [10**9 + np.arange(size)], path)
    out, err = capsys.readouterr()
    assert len(out.split()) == lines and int(out.split()[-1]) == 10**9 + size - 1
    assert ("--out FILE" in err) == (lines == 31 and not path)


def test_the_fano_factor(printed):
    found = printed("solve m.toml --kind fano --ts 1,2,3,4 --plot")
    t = found.pop("t")
    assert_allclose(found.pop("fano"), 1 - 3 / 8 * (1 + np.expm1(-4 * t) / (4 * t)), 1e-6)
    assert not found
    found = printed("sweep single_level --long-time --kind fano --axis k_in=1 k_out=1,3")
    assert_allclose(found["fano"], [0.5, 0.625])


@pytest.mark.parametrize("ending", [*TABLES, ".txt", ""])
def test_a_table_gives_back_its_rates(run, printed, ending):
    line = f"solve m.toml --set k=2 --ts 0,1,2,3 --out a{ending}"
    assert run(line)[0] == 0
    signs = {
        ".xlsx": b"PK",
        ".npz": b"PK",
        ".npy": b"\x93N",
        ".csv.gz": b"\x1f\x8b",
        ".tsv": b"t\t",
    }
    assert Path(f"a{ending}").read_bytes()[:2] == signs.get(ending, b"t,")
    assert_allclose(fitted(run, f"m.toml a{ending} --free k").params["k"], 2, 1e-6)
    assert_allclose(printed("solve f.json --ts 1,2,3,4")["mean"][0], 1.2, 1e-6)


@pytest.mark.filterwarnings("ignore:2 rows are left out")
@pytest.mark.parametrize("ending", TABLES)
def test_a_sweep_gives_its_conditions(run, ending):
    line = f"sweep single_level --long-time --axis k_in=1,-1,3 k_out=1:2:2 --out a{ending}"
    assert run(line)[0] == 0
    options = parser().parse_args(f"fit single_level a{ending} --free k".split())
    parts = data.read(options, jc.examples.single_level())
    assert len(parts) == 4
    for part, given in parts:
        assert_allclose(part.get("current"), 1 / (1 / given["k_in"] + 1 / given["k_out"]))


def test_observations_in_different_units_are_refused(run):
    for unit in ("Hz", "kHz"):
        Path(unit).write_text(f"current [{unit}]\n1\n")
    assert "--time-unit" in run("fit m.toml Hz kHz --free k")[2]
    with pytest.raises(ValueError, match="one unit"):
        jc.fit(jc.examples.pump(), list(map(jc.Observations.from_file, ["Hz", "kHz"])), ["R"])


@pytest.mark.filterwarnings("default")
def test_a_doubtful_fit_is_used_with_a_warning(run):
    found = jc.Fit.load(Path(__file__).parents[1] / "stored/fit-1.json")
    models = [found.model, found.model.with_params(k_in=7.0)]
    dataclasses.replace(found, converged=False, models=models).save("saved")
    status, out, err = run("draw saved --set k_out=9")
    assert status == 0 and "k_out = 9" in out and os.path.getsize("draw.png")
    assert "did not converge" in err and "k_in varies" in err and "k_out varies" not in err


CURVES = {
    "spectrum --omegas": lambda k, w: 3 * k / (k + 3) * (1 - 6 * k / ((k + 3) ** 2 + w**2)),
    "g2 --taus": lambda k, tau: -np.expm1(-(k + 3) * tau),
    "waiting-times --taus": lambda k, t: 3 * k / (3 - k) * (np.exp(-k * t) - np.exp(-3 * t)),
    "rate-function --currents": lambda k, j: (
        j * np.log((r := 2 * j + np.hypot(2 * j, k - 3)) * j / (3 * k)) - (r - k - 3) / 2
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("command", CURVES)
def test_each_curve_alone_and_swept(printed, command):
    line = f"{command} 0.5,2,1 --plot a.png".replace(" ", " m.toml ", 1)
    x, y, *_ = printed(line).values()
    assert_allclose(y, CURVES[command](1, x), 1e-6)
    k, x, y, *_, ok = printed(f"{line} --axis k=1,2 --store s").values()
    assert_allclose(y, CURVES[command](k, x), 1e-6)
    assert ok.tolist() == [1] * 6


@pytest.mark.slow
def test_the_distribution_alone_and_swept(printed):
    line = "distribution blinking_emitter --set dim=2 bright=2 --ts 1,2 --plot"
    for flags in ("", "--n 0:9", "--n 0:9 --axis dim=2 bright=2 --paired --width 64"):
        found = printed(f"{line} {flags}")
        assert_allclose(
            found["p"], scipy.stats.poisson.pmf(found["n"], 2 * found["t"]), 1e-6, 1e-10
        )


@pytest.mark.slow
@pytest.mark.parametrize(("ending", "ts"), [*((x, "0,1,4") for x in TABLES), (".csv", "4")])
def test_sampled_runs_give_their_true_rates(run, ending, ts):
    for k in (1, 4):
        line = f"simulate single_level --set k_in={k} k_out=2 --ts {ts} --runs 2000 --seed {k}"
        assert run(f"{line} --out k_in={k}{ending} --plot")[0] == 0
    files = f"k_in=1{ending} k_in=4{ending}"
    found = fitted(run, f"single_level --set k_out=1 {files} --conditions k_in=1,4 --free k_out")
    assert abs(found.params["k_out"] - 2) < 3 * found.stderr["k_out"] < 0.1


@pytest.mark.slow
def test_sampled_runs_as_records_and_with_several_counters(run):
    for k in (1, 4):
        line = f"simulate single_level --set k_in={k} k_out=2 --ts 0:50:101 --runs 20 --seed {k}"
        assert run(f"{line} --out {k}.csv")[0] == 0
    line = "single_level 1.csv 4.csv --record bins --columns total=count --conditions k_in=1,4"
    found = fitted(run, f"{line} --free k_out")
    assert abs(found.params["k_out"] - 2) < 3 * found.stderr["k_out"] < 0.25
    assert run("simulate double_dot --set detailed=1 k01=5 --ts 1,2 --out a.csv")[0] == 0
    found = fitted(run, "double_dot a.csv --set detailed=1 --counter 01 --free k01")
    assert abs(found.params["k01"] - 5) < 3 * found.stderr["k01"] < 0.3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:1 rows are left out")
@pytest.mark.parametrize(
    "line",
    [
        "solve --ts 0,1,2 --kind fano",
        "solve --ts 1,2 --kind central_moment",
        "solve --ts 1,2 --kind factorial_moment",
        "solve --long-time --order 3",
        "sweep --ts 1,2 --axis k_in=1,2,4",
    ],
)
def test_other_tables_give_back_their_rates(run, line):
    assert run(line.replace(" ", " single_level --set k_out=7 --out a.xlsx ", 1))[0] == 0
    assert_allclose(fitted(run, "single_level a.xlsx --free k_out").params["k_out"], 7, 1e-5)
