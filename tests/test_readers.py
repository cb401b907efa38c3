"""Files as people save them give the clean result, or a message with the line and the cause."""

from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcount as jc
from jcount._data.observations import Observations
from jcount._data.readers import sources

DATA = Path(__file__).parents[2] / "shared/data"
CLEAN = "t,mean,mean_err\n0.5,1.25,0.02\n1,2.5,0.03\n500,1250.5,2.5\n"
EXPECTED = Observations([0.5, 1, 500], {1: [1.25, 2.5, 1250.5]}, {1: [0.02, 0.03, 2.5]})
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
TIMES = np.sort(np.random.default_rng(0).uniform(0, 100, 300)).round(4)
EVENTS = "\n".join(map(str, TIMES)) + "\n"
COUNTS = np.random.default_rng(1).poisson(3, (40, 2)).cumsum(1)
GATE = jc.Model([jc.Jump("shut", "open", 1.0, count=1), jc.Jump("open", "shut", 1.0)])
measured = pytest.mark.skipif(not DATA.exists(), reason="the measured data are absent")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Observations.from_file(path, **options)

    return read


def assert_same(data, expected):
    assert data.rows == expected.rows
    assert_allclose(data.values, expected.values, rtol=1e-13)
    assert_allclose(data.covariance, expected.covariance, rtol=1e-13)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        GERMAN,
        "sep=;\n" + GERMAN,
        GERMAN.replace(";", "   "),
        GERMAN.replace("1250,5", "1.250,5"),
        GERMAN.replace("1250,5", "1\u202f250,5"),
        CLEAN.replace(",", "\t").upper(),
        CLEAN.replace("\n", ",,\r\n,,,\r\n"),
        CLEAN.replace("\n", "\r"),
        "Mean counts against time\nExported,2024\n\n" + CLEAN + "# the end",
        "# " + CLEAN.replace(",", " "),
        CLEAN.replace("t,mean,mean_err", "Time (s) Mean [e] Mean_Err [e]").replace(",", " "),
        CLEAN.replace("_err\n", "_err\n[s],[e],[e]\n"),
        CLEAN.replace("_err\n", "_err,note\n").replace("0.03", '0.03,"two\nlines"'),
        ",t,mean,mean_err\n0,0.5,1.25,0.02\n1,1,2.5,0.03\n2,500,1250.5,2.5\n",
        *(
            CLEAN.replace("t,", "t [µs],").encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac-roman")
        ),
    ],
)
def test_spellings_of_one_table(read, content):
    assert_same(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.5,1.25", "O.5,1.25"), "Line 2, column 't': 'O.5' is not a number"),
        (CLEAN.replace("1,2.5", "#N/A,2.5"), "Line 3, column 't'"),
        (CLEAN.replace("1,2.5", "1,"), "Line 3, column 'mean': the cell is empty"),
        (CLEAN.replace("1,2.5", "1,2,5"), "Line 3 has 4 cells"),
        (CLEAN.replace("1,2.5", '1,"2.5'), "Line 3 .* not closed"),
        (CLEAN.replace("1,2.5", "0.5,2.5"), "Line 3.*repeats"),
        (CLEAN.replace("0.03", "0"), "Line 3.*positive error"),
        (CLEAN.replace("_err", "_std"), "Line 1.*'mean_std' names no statistic"),
        (CLEAN.replace("_err", "_err [%]"), "scaled"),
        (CLEAN.replace("_err", ""), "same statistic"),
        (CLEAN.replace("500", "inf"), "Line 4.*not finite"),
        (CLEAN + CLEAN, "Line 5"),
        (GERMAN.replace("2,5;", "2.5;"), "Line 3.*decimal mark"),
        ("t;mean\n1;1.250\n2;2.500\n", "Line 2.*decimals or thousands"),
        ("t,mean\n1,2\n2,1_0\n", "Line 3"),
        ("mean,variance\n1.5,2.5\n", "No column gives the time"),
        ("t,mean\n", "no rows"),
        ("", "no data"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(1, 200)), "not text"),
        (b"PK\x03\x04 cut short", "damaged workbook"),
    ],
)
def test_faults_are_named(read, content, message):
    with pytest.raises(ValueError, match=f"data.csv: .*{message}"):
        read(content)


def test_options_settle_what_the_file_does_not(read):
    assert read("t;mean\n1;1.250\n", decimal=",").values == 1250
    assert read("t;mean\n1;1.250\n", decimal=".").values == 1.25
    assert read("t,mean,bias\n1,2.5,3\n", ignore="Bias").values == 2.5
    assert read("t,ток:mean\n1,2.5\n".encode("cp1251"), encoding="cp1251").counters == ("ток",)
    with pytest.raises(ValueError, match="`order` has no meaning"):
        read(CLEAN, order=3)


def test_rates_kinds_and_counters(read):
    rates = Observations.from_rates({1: 2.5, "fano": 0.5, 3: -1})
    assert read("Current [1/s],Fano factor,C3\n2.5,0.5,−1\n").rows == rates.rows
    data = read("t,L:mean,R:m2\n1,2.5,7\n")
    assert data.rows == (("cumulant", "L", 1, 1.0), ("moment", "R", 2, 1.0))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (EVENTS, {}),
        ("Run 3\nSpike time (s)\n" + EVENTS, {}),
        ("Zeit\n" + EVENTS, {}),
        ("time\n" + EVENTS.replace(".", ","), {}),
        (EVENTS.replace(".", ","), {"decimal": ","}),
        ("height,time\n" + "".join(f"7,{t}\n" for t in TIMES), {"column": "TIME"}),
        ("".join(f"7 {t}\n" for t in TIMES), {"column": "2"}),
    ],
)
def test_spellings_of_event_times(read, content, options):
    assert_same(read(content, windows=2, **options), Observations.from_events(TIMES, 2))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *(
            (f"{first}\n{EVENTS}", "Line 1")
            for first in ("O.01", "NaN", "0.01 s", "about 0", "#DIV/0!")
        ),
        (EVENTS.replace(".", ","), "decimal comma"),
        ("time, s\n" + EVENTS.replace(".", ","), "decimal comma"),
        (EVENTS + EVENTS, "Line 301.*earlier"),
        ("id,time\n1,0.5\n2,0.7\nTotal,1.2\n", "Line 4.*row number"),
        ("time,direction\n0.5,in\n0.7,out\n", "only 'time' is understood"),
        ("time,channel\n0.5,in\n0.6,in\n0.7,IN\n", "Line 4.*looks like 'in'"),
        ("time,channel\n0.5,ток\n".encode("cp1251"), "Give its `encoding`"),
        ("dwell\n" + EVENTS, "Which column"),
    ],
)
def test_faults_in_event_times(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content, windows=2)


def test_events_with_counters_and_weights(read):
    rows = "".join(f"{t},{'ab'[i % 2]},{i % 3}\n" for i, t in enumerate(TIMES))
    times, weights = ({"a": x[::2], "b": x[1::2]} for x in (TIMES, np.arange(300) % 3))
    expected = Observations.from_events(times, 2, weights=weights)
    assert_same(read("time,channel,weight\n" + rows, windows=2), expected)


def test_counts_per_run(read):
    rows, expected = (
        "".join(f"{a}\t{b}\n" for a, b in COUNTS),
        Observations.from_counts([1, 2], COUNTS),
    )
    for top in ("", "t=1\tt=2\n", "early\tlate\n", "n1\tn2\n"):
        assert_same(read(top + rows, ts=[1, 2]), expected)
    assert_same(read("1\t2\n" + rows, ts=[1, 2], header=True), expected)
    with pytest.raises(ValueError, match="header=True"):
        read("1\t2\n" + rows, ts=[1, 2])
    with pytest.raises(ValueError, match="fall with time"):
        read("5\t2\n" * 20, ts=[1, 2])
    with pytest.raises(ValueError, match="would be read as t = 2"):
        read("t=1\tt=2\n" + rows, ts=[2, 1])


def test_traces(read):
    states, dwells = ["shut", "open"] * 150, np.diff(TIMES, prepend=0)
    text = "State,Dwell\n" + "".join(
        f"{s.upper()},{d}\n" for s, d in zip(states, dwells, strict=True)
    )
    expected = Observations.from_trace(GATE, states, 2, dwells=dwells)
    assert_same(read(text, model=GATE, windows=2), expected)
    sampled = Observations.from_trace(GATE, states, 3, dt=1)
    for top in ("", "state\n"):
        assert_same(read(top + "\n".join(states), model=GATE, windows=3, dt=1), sampled)
    with pytest.raises(ValueError, match="Line 1.*'shot' is not a state"):
        read("\n".join(["shot", *states]), model=GATE, windows=3, dt=1)


def test_arrays(tmp_path):
    path = tmp_path / "data.npy"
    np.save(path, COUNTS)
    assert_same(Observations.from_file(path, ts=[1, 2]), Observations.from_counts([1, 2], COUNTS))
    np.save(path, np.genfromtxt(CLEAN.splitlines(), delimiter=",", names=True))
    assert_same(Observations.from_file(path), EXPECTED)
    np.save(path, np.array([{}, {}]))
    with pytest.raises(ValueError, match="not a whole .npy array"):
        Observations.from_file(path, windows=1)


def test_workbooks(tmp_path):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "data.xlsx"
    for row in (["Results"], [], ["T", "Mean"], [1, 1.125], [2, 2.375]):
        book.active.append([None, *row])
    book.create_sheet("Read me").append(["Measured on Monday"])
    book.save(path)
    assert_array_equal(Observations.from_file(path).values, [1.125, 2.375])
    other = book.create_sheet("Events")
    for value in ("time", 1.5, "=A2+1", 3.5):
        other.append([value])
    book.save(path)
    with pytest.raises(ValueError, match="Several sheets"):
        Observations.from_file(path)
    with pytest.raises(ValueError, match="Row 3.*=A2"):
        Observations.from_file(path, sheet="events", windows=1)


def test_a_file_past_the_limit_is_not_read(tmp_path):
    with (tmp_path / "large.csv").open("wb") as stream:
        stream.truncate(sources.MAX_TEXT + 1)
    with pytest.raises(ValueError, match="limit of 20 MB"):
        Observations.from_file(tmp_path / "large.csv")


@measured
def test_grasshopper():
    path = DATA / "grasshopper/grasshopper_spike_times1.txt"
    data = Observations.from_file(path, windows=[10_000, 50_000, 100_000])
    assert_allclose(data.fano, [0.42, 0.36, 0.44], atol=0.005)


@measured
def test_coal():
    path = DATA / "coal/coal.csv"
    for start, stop, rate in ((1851, 1891, 3.125), (1891, 1963, 0.917)):
        data = Observations.from_file(path, windows=1, start=start, stop=stop)
        assert_allclose(data.get("mean"), rate, atol=5e-4)
    with pytest.warns(UserWarning, match="drifts"):
        Observations.from_file(path, windows=1)


def test_columns_of_counts_in_the_wrong_order(tmp_path):
    early = np.arange(40) % 5
    np.savetxt(tmp_path / "runs.txt", np.column_stack([early + np.arange(40) % 3, early]))
    with pytest.raises(ValueError, match="only fall with time"):
        Observations.from_file(tmp_path / "runs.txt", ts=[1, 2])
