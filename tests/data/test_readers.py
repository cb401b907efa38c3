"""Files as people save them give the clean result, or a message with the line and the cause."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcount as jc
from jcount._data.observations import Observations
from jcount._data.readers.formats import sources

DATA = Path(__file__).parents[3] / "shared/data"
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


def rows_of(*columns):
    return "".join(",".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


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
        CLEAN.replace("t,", "t（s）,"),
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
        ("time,channel\n0.5,in.\n0.6,out\n0.7,in\n", "looks like 'in"),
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
    for top in ("", "t=1\tt=2\n", "early\tlate\n", "Values\nearly\tlate\n", "n1\tn2\n"):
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
        stream.truncate(sources.MAX_BYTES + 1)
    with pytest.raises(ValueError, match="limit of 2,000 MB"):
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


def test_noise_is_not_an_error(read):
    data = read("current,current_err,noise,noise_se\n0.75,0.01,0.47,0.02\n")
    assert data.values.tolist() == [0.75, 0.47] and data.errors.tolist() == [0.01, 0.02]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("# t, mean, variance\n1 0.5 0.4\n2 1.0 0.7\n", {}),
        ("Time\tMean\tVariance\ns\tcounts\tcounts^2\n1\t0.5\t0.4\n2\t1.0\t0.7\n", {}),
        ('"t" "mean" "var"\n"1" 1 0.5 0.4\n"2" 2 1 0.7\n', {}),
        ("0.4,1,0.5\n0.7,2,1.0\n", {"columns": {"variance": 1, "t": 2, "mean": 3}}),
        ("Zeit,Mittel,var\n1,0.5,0.4\n2,1,0.7\n", {"columns": {"t": "Zeit", "mean": "Mittel"}}),
    ],
)
def test_headers_of_other_programs(read, content, options):
    data = read(content, **options)
    assert_array_equal([data.ts, data.get(1), data.get(2)], [[1, 2], [0.5, 1], [0.4, 0.7]])


def test_units_are_shown_or_converted(read):
    timed = "time (ms),mean,mean_err\n500,0.41,0.01\n1500,1.25,0.02\n"
    assert read(timed).ts.tolist() == [500, 1500] and "1500 ms" in repr(read(timed))
    assert read(timed, time_unit="s").ts.tolist() == [0.5, 1.5]
    rates = "current (kHz),current_err,noise [1/ms],noise_err,fano,fano_err\n.75,.01,.45,.02,.6,.1"
    assert read(rates).values[0] == 0.75 and "current [kHz]" in repr(read(rates))
    converted = read(rates, time_unit="s")
    assert_allclose([converted.values, converted.errors], [[750, 450, 0.6], [10, 20, 0.1]])
    assert "current [1/s]" in repr(converted)
    assert read("Time,Mean\nms,-\n1,2.5\n").units == {"time": "ms"}
    assert read("time_us\n" + EVENTS, windows=2).units == {"time": "us"}
    runs = "t=1 ms,t=2 ms\n" + rows_of(*COUNTS.T)
    assert read(runs, ts=[1, 2]).units == {"time": "ms"}
    assert read(runs, ts=[0.001, 0.002], time_unit="s").units == {"time": "s"}
    for content, unit, message in (
        (rates.replace("1/ms", "Hz"), None, "different units"),
        (rates.replace("kHz", "pA"), "s", "'pA', which cannot be converted"),
        (rates.replace(" [1/ms]", ""), "s", "'noise' .* cannot be converted"),
        ("t,mean [Hz]\n1,2.5\n", None, "that of a count"),
    ):
        with pytest.raises(ValueError, match=message):
            read(content, time_unit=unit)
    with pytest.warns(UserWarning, match="in 'keV'"):
        read("time,weight (keV)\n" + rows_of(TIMES, TIMES % 1), windows=2)


def test_the_header_of_a_pandas_series(read):
    counts = np.random.default_rng(0).poisson(100, 40)
    for values, options in ((counts, {"ts": 1}), (TIMES + 100, {"windows": 2})):
        with pytest.raises(ValueError, match="header=True"):
            read("0\n" + rows_of(values), **options)
        found = read("0\n" + rows_of(values), header=True, **options)
        assert_same(found, read(rows_of(values), **options))
    assert read("0\n" + rows_of(COUNTS[:, 0]), ts=1).samples == 41
    with pytest.warns(UserWarning, match="may name the columns"):
        read("0\n" + EVENTS, windows=2)


def test_long_tables(read):
    expected = Observations.from_counts([1, 4], COUNTS)
    columns = np.repeat(np.arange(40), 2), np.tile([1, 4], 40), COUNTS.ravel()
    rows, named = rows_of(*columns), {"run": 1, "time": 2, "count": 3}
    assert_same(read("replicate,hours,count\n" + rows, ts=[1, 4]), expected)
    assert_same(read(rows, columns=named), expected)
    assert_same(read(rows, columns=named, ts=4), Observations.from_counts(4, COUNTS[:, 1]))
    shuffled = pd.DataFrame(dict(zip(named, columns, strict=True))).sample(frac=1, random_state=0)
    assert_same(Observations.from_file(shuffled, ts=[1, 4]), expected)
    cells = "time,copies\n" + rows_of(*columns[1:])
    assert read(cells, ts=4, column="copies").get("mean") == pytest.approx(COUNTS[:, 1].mean())
    assert_allclose(read(cells, of=np.arange(30)).get("mean"), COUNTS.mean(0))
    for content, options, message in (
        ("a,b\n" + rows_of(*columns[1:]), {"ts": [1, 4]}, "runs through `ts`"),
        (rows, {"ts": 4, "column": 3}, "runs through `ts`"),
        (cells, {"ts": [1, 4]}, "which rows belong to one run"),
        (cells, {"ts": 2}, "No row is at t = 2"),
        (rows + "40,1,3\n", {"columns": named}, "'40' has 0 rows at t = 4"),
        (rows + "7,1,3\n", {"columns": named}, "'7' has 2 rows at t = 1"),
    ):
        with pytest.raises(ValueError, match=message):
            read(content, **options)


def test_counts_in_bins(read):
    counts = np.random.default_rng(0).poisson(40, 2000)
    rows, expected = (
        rows_of(np.arange(2000) / 100, counts),
        Observations.from_bins(counts, 0.01, 0.1),
    )
    for top, options in (
        ("time,counts\n", {}),
        ("time,counts\n", {"column": "time"}),
        ("time,photons\n", {"columns": {"count": "photons"}}),
        ("", {"columns": {"t": 1, "count": 2}}),
    ):
        assert_same(read(top + rows, windows=0.1, model=GATE, **options), expected)
    for top, options, message in (
        ("time,photons\n", {}, "columns="),
        ("time,photons\n", {"column": "time"}, "evenly spaced"),
        ("", {"column": 1}, "evenly spaced"),
        ("time,weight\n", {}, "whole bins"),
    ):
        with pytest.raises(ValueError, match=message):
            read(top + rows, windows=0.025, **options)


def test_waiting_times_are_not_taken_for_event_times(read):
    waits = np.random.default_rng(0).exponential(0.02, 2000)
    with pytest.raises(ValueError, match="For waiting times give columns={'wait': 1}"):
        read(rows_of(waits), windows=0.1)
    expected = Observations.from_events(waits.cumsum(), 0.1)
    assert_same(read(rows_of(waits), windows=0.1, columns={"wait": 1}), expected)
    with pytest.warns(UserWarning, match="role wait"):
        read(rows_of(np.sort(waits)), windows=0.002, blocks=20)


def test_dwells_without_a_header(read, tmp_path):
    gate = jc.Model([jc.Jump(0, 1, 1.0, count=1), jc.Jump(1, 0, 1.0)])
    states, dwells = np.arange(300) % 2, np.diff(TIMES, prepend=0)
    rows, how = rows_of(states, dwells), {"windows": 2, "model": gate}
    expected = Observations.from_trace(gate, states, 2, dwells=dwells)
    assert_same(read(rows, columns={"state": 1, "dwell": 2}, **how), expected)
    for options in ({}, {"column": 1}, {"column": 1, "dt": 0.1}):
        with pytest.raises(ValueError, match="columns"):
            read(rows, **options, **how)
    (tmp_path / "a.dwt").write_text(rows.replace(",", "\t"))
    assert_same(Observations.from_file(tmp_path / "a.dwt", **how), expected)


def test_records_are_pooled(read):
    parts = [TIMES[::2], TIMES[1::2]]
    expected = Observations.from_events(parts, 2, start=0, stop=100)
    content = "trial,time\n" + rows_of(np.arange(300) % 2, TIMES)
    assert_same(read(content, windows=2, start=0, stop=100), expected)
    expected = Observations.from_events(TIMES, 2, start=[0, 50], stop=[40, 100])
    assert_same(read(EVENTS, windows=2, spans=[(0, 40), (50, 100)]), expected)


@pytest.mark.parametrize("heading", ["counts", "total", "interval", "sweep", "channels"])
def test_a_lone_column_under_a_misleading_heading(read, heading):
    expected = Observations.from_events(TIMES, 2)
    for options in ({}, {"column": heading}):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert_same(read(f"{heading}\n{EVENTS}", windows=2, **options), expected)
        assert options or "columns={'time': 1}" in str(caught[0].message)
    assert_same(read(f"{heading}\n{EVENTS}", windows=2, columns={"time": 1}), expected)
    gate = jc.Model([jc.Jump(0, 1, 1.0, count=1), jc.Jump(1, 0, 1.0)])
    states = np.random.default_rng(0).integers(0, 2, 300)
    with pytest.warns(UserWarning, match="is read as states"):
        found = read(f"{heading}\n{rows_of(states)}", windows=3, dt=1, model=gate)
    assert_same(found, Observations.from_trace(gate, states, 3, dt=1))


def test_a_rare_state_in_a_long_trace(read):
    jumps = [jc.Jump(a, b, 1.0, count=int(b == "z")) for a in "amz" for b in "amz" if a != b]
    states = np.array(["m"] * 6001)
    states[[1, 2, 3001]] = "z", "a", "z"
    found = read(rows_of(states), windows=100, dt=1, order=1, model=jc.Model(jumps))
    assert_allclose(found.values, 2 / 60)
