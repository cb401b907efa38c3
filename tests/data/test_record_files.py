"""Each kind of record, from each kind of file, is the one that its arrays give."""

import bz2
import gzip
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import jcount as jc
from jcount._data.readers.formats import sources, text

DATA = Path(__file__).parents[3] / "shared/data"
measured = pytest.mark.skipif(not DATA.exists(), reason="the measured data are absent")
RANDOM = np.random.default_rng(0)
TIMES = RANDOM.exponential(0.4, 200).cumsum().round(5)
STATES = RANDOM.integers(0, 2, 200)
DWELLS = np.diff(TIMES, prepend=0).round(5)
TURNS = np.arange(200) % 2
EVENTS = "".join(f"{t}\n" for t in TIMES)


def lines(*columns, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def read(content, kind, *columns, **options):
    content = content.encode() if isinstance(content, str) else content
    source = io.BytesIO(content) if isinstance(content, bytes) else content
    return jc.Record.from_file(source, kind, *columns, **options)


def saved(save, *arrays, **named):
    stream = io.BytesIO()
    save(stream, *arrays, **named)
    return stream.getvalue()


@pytest.mark.parametrize(
    "content",
    [
        EVENTS,
        io.StringIO(EVENTS),
        gzip.compress(EVENTS.encode()),
        gzip.compress(saved(np.save, TIMES)),
        saved(np.save, TIMES[None]),
        saved(np.savez, spikes=TIMES, rate=3.0),
        saved(savemat, {"spikes": TIMES, "fs": 3.0, "who": "me"}),
        saved(savemat, {"cell": {"times": TIMES[:, None]}}, do_compression=True),
        '"x"\n' + lines([f'"{i}"' for i in range(1, 201)], TIMES, separator=" "),
        '"","x"\n' + lines([f'"{i}"' for i in range(1, 201)], TIMES),
        '"x"\n' + lines([f'"{i}"' for i in range(5, 405, 2)], TIMES, separator=" "),
        pd.Series(TIMES).to_csv(),
        *(mark.join(map(str, TIMES)) for mark in (",", ", ", " ", "\t", ";")),
        "# one cell\n" + str(TIMES.tolist()) + "\n\n",
        "time," + ",".join(map(str, TIMES)),
        "ISI\n" + lines(DWELLS),
        lines(TIMES[::-1]),
        "PAR1\n" + EVENTS,
        pd.Series(TIMES),
        pd.DataFrame({"t": TIMES, "note": "fine"}),
        {"times": TIMES.tolist()},
        TIMES,
    ],
    ids=lambda content: type(content).__name__,
)
def test_forms_of_event_times(content):
    assert_allclose(read(content, "events").times, TIMES, rtol=1e-12)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("time (ms)\n" + EVENTS, {}),
        ("Zeit_ms\n" + EVENTS, {}),
        ("t/ms\n" + EVENTS, {}),
        ("Time in milliseconds\n" + EVENTS, {}),
        ("# times in ms\n" + EVENTS, {}),
        ("# unit: ms\n" + EVENTS, {}),
        ("ms\n" + EVENTS, {}),
        ("timeMs\n" + EVENTS, {}),
        ("TimeInMilliseconds\n" + EVENTS, {}),
        ("All times are in ms.\ntime\n" + EVENTS, {}),
        ("# time unit = ms\n# cell 3\ntime\n" + EVENTS, {}),
        ("time\nmsec\n" + EVENTS, {}),
        ("time\n[ms]\n" + EVENTS, {"header": True}),
        ("# time channel\n# ms -\n" + lines(TIMES, ["a"] * 200, separator=" "), {}),
        ("Time\tHeight\nms\tmV\n" + lines(TIMES, TIMES, separator="\t"), {"ignore": "height"}),
        (EVENTS, {"columns": {"time [ms]": 1}}),
        (saved(np.savez, t_ms=TIMES), {}),
    ],
)
def test_a_stated_unit_is_shown_or_converted(content, options):
    kept, converted = (read(content, "events", time_unit=u, **options) for u in (None, "s"))
    assert kept.time_unit in ("ms", "msec", "milliseconds") and converted.time_unit == "s"
    assert_array_equal(kept.times, TIMES)
    assert_allclose(converted.times, TIMES / 1000, rtol=1e-15)


DATES = pd.Timestamp("2024-03-30 23:59:30") + pd.to_timedelta(np.rint(TIMES * 1e6), "us")


@pytest.mark.parametrize(
    "content",
    [
        lines(DATES),
        "timestamp\n" + lines(t.isoformat() for t in DATES),
        pd.DataFrame({"when": DATES}).to_csv(sep="\t"),
        saved(np.save, DATES.to_numpy()),
        pd.DataFrame({"counter": "a"}, DATES),
    ],
    ids=range(5),
)
def test_dates(content):
    record = read(content, "events", start="2024-03-30T23:59:30", stop="2024-03-31 00:01:30")
    assert (record.start, record.stop, record.time_unit) == (0, 120, "s")
    assert_allclose(record.times, TIMES, rtol=1e-12)
    marked = read(content, "events", time_unit="min")
    assert_allclose(marked.times, (TIMES[1:] - TIMES[0]) / 60, rtol=1e-12)


def test_dates_across_a_change_of_the_clocks():
    stamps = "2024-03-31T01:59:00+01:00\n2024-03-31T03:01:00+02:00\n2024-03-31T01:02:00Z\n"
    assert read(stamps, "events").times.tolist() == [120, 180]
    zoned = pd.Series(pd.to_datetime(stamps.split(), utc=True).tz_convert("Europe/Berlin"))
    assert read(zoned, "events").times.tolist() == [120, 180]
    visits = "subject,date,state\na,2020-01-01,1\nb,2021-05-01,1\na,2020-01-11,2\nb,2021-05-03,1\n"
    assert [r.times.tolist() for r in read(visits, "samples", time_unit="d")] == [[0, 10], [0, 2]]


@pytest.mark.parametrize(
    "content",
    [
        lines(STATES),
        lines(STATES * 1.0),
        lines(STATES == 1),
        "open\n" + lines(STATES == 1).upper(),
        " ".join(map(str, STATES)),
        saved(np.save, STATES == 1),
        pd.DataFrame({"level": STATES == 1}),
    ],
    ids=range(7),
)
def test_forms_of_samples(content):
    record = read(content, "samples", dt=0.5, given_first=True)
    assert_array_equal(record.values, STATES)
    assert record.dt == 0.5 and record.given_first


def test_names_and_gaps_among_samples():
    for names in (["run", "wait"], ["h", "s"], ["01", "10"]):
        values = np.array(names)[STATES]
        for top in ("", "state\n"):
            assert_array_equal(read(top + lines(values), "samples", dt=1).values, values)
    levels = {"high": [1, 2], "low": [0]}
    assert read("HIGH\nlow\n", "samples", dt=1, levels=levels).values.tolist() == ["high", "low"]
    holed = pd.Series([0, 1, np.nan, 1], name="state")
    for content in (holed, holed.to_csv(index=False), "t,state\n0,0\n1,1\n2,NA\n3,1\n"):
        timing = {} if "NA" in str(content) else {"sample_rate": 1}
        assert read(content, "samples", **timing).times.tolist() == [0, 1, 3]


def test_dwells(tmp_path):
    for content, columns in (
        (lines(DWELLS, TURNS), {"duration": 1, "level": 2}),
        (lines(TURNS, DWELLS), {"dwell": 2}),
        ("state,dwell,time\n" + lines(TURNS, DWELLS, TIMES), None),
        ("time,state\n" + lines([0, *TIMES], [*TURNS, 0]), None),
    ):
        record = read(content, "dwells", columns)
        assert_array_equal(record.values, TURNS)
        assert_allclose(record.times, DWELLS, atol=1e-12)
        assert not record.unfinished
    assert read("state,dwell\n0,1\n1,2\n", "dwells", unfinished=True).unfinished
    stopped = read("time,state\n0,0\n1,1\n3,1\n", "dwells")
    assert stopped.unfinished and stopped.times.tolist() == [1, 2]
    top = "Segment: 1 Dwells: 100 Sampling(ms): 0.1 Start(ms): 0 ClassCount: 2 0 0.1 1 0.1\n"
    rows = [f"\t{state}\t{dwell}\n" for state, dwell in zip(TURNS, DWELLS, strict=True)]
    found = read("".join([top, *rows[:150], "\n", top, *rows[150:]]), "dwells", time_unit="s")
    assert [len(record) for record in found] == [150, 50]
    assert_allclose(found[1].times, DWELLS[150:] / 1000)


def test_bins_and_snapshots():
    counts, clock = STATES * 3, np.arange(200) / 100
    for content, options in (
        ("time,counts\n" + lines(clock, counts), {}),
        (lines(counts), {"dt": 0.01}),
        (pd.Series(counts, clock), {}),
        ("t,count\nsamples,\n" + lines(range(200), counts), {"sample_rate": 100}),
        (lines(range(1, 201), counts), {"sample_rate": 100, "columns": {"t": 1, "count": 2}}),
        (lines([*clock, 2], [7, *counts.cumsum() + 7]), {"columns": {"t": 1, "total": 2}}),
    ):
        record = read(content, "bins", **options)
        assert record.dt == 0.01 and record.values.tolist() == counts.tolist()
    cells = read("min,mRNA\n" + lines(TURNS * 5, counts), "snapshots", of=range(4))
    assert cells.time_unit == "min" and cells.values.tolist() == counts.tolist()
    assert read(lines(counts), "snapshots", ts=5, of=range(4)).times.tolist() == [5] * 200


def test_trials():
    content = "trial,channel,time\n" + lines(TURNS, np.array(["a", "b"])[STATES], TIMES)
    found = read(content, "events", stop=100)
    assert_array_equal(found[1].times, TIMES[1::2])
    assert_array_equal(np.array(found[1].counters)[found[1].values] == "b", STATES[1::2])
    found = read(lines(TIMES * 1000), "events", sample_rate=1000, spans=[(0, 30), (35, 95)])
    assert [record.stop for record in found] == [30, 60]
    assert_allclose(found[1].times, TIMES[TIMES > 35] - 35)


def test_what_only_looks_like_a_unit():
    assert read("# exposure 10 ms\n" + EVENTS, "events").time_unit is None
    assert read("t,state\n1,e\n12,s\n13,g\n", "samples").values.tolist() == ["e", "s", "g"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lines(TIMES + 1851), "Give its beginning as `start`"),
        ("trial,time\n" + lines(np.arange(200) // 50, TIMES), "one clock give `spans`"),
        ("trial,time\n" + lines(np.arange(200) % 40, TIMES), "cut at its last event"),
        ("trial,time\n1,0.5\n1,0.7\n4,0.2\n", "2 numbers are absent"),
    ],
    ids=range(4),
)
def test_doubtful_events_warn(content, message):
    with pytest.warns(UserWarning, match=message):
        read(content, "events")


@pytest.mark.parametrize(
    ("content", "kind", "options", "message"),
    [
        (b"\x89HDF\r\n\x1a\n", "events", {}, "HDF5.*h5py.*arrays"),
        (b"MATLAB 7.3 MAT-file\0", "events", {}, "HDF5"),
        (b"PAR1\x15", "events", {}, "Parquet.*DataFrame"),
        (bz2.compress(EVENTS.encode()), "events", {}, "bzip2"),
        ([TIMES, TIMES], "events", {}, "one by one"),
        (gzip.compress(EVENTS.encode())[:-20], "events", {}, "cannot be unpacked"),
        (saved(savemat, {"a": TIMES})[:-20], "events", {}, "not a whole"),
        (saved(np.savez, a=TIMES, b=TIMES[:5]), "events", {}, r"a \(200,\), b \(5,\).*`sheet`"),
        (EVENTS, "trace", {}, "one of: samples"),
        (EVENTS, "events", {"dt": 1}, "`dt` has no meaning for events"),
        (EVENTS, "events", {"columns": {"tim": 1}}, "unknown role 'tim'"),
        (EVENTS, "events", {"columns": {"time": 0}}, "position from 1"),
        (EVENTS, "events", {"spans": [(0, 30), (20, 40)]}, "overlap"),
        (EVENTS, "events", {"spans": (0, 30)}, r"list of \(start, stop\)"),
        (EVENTS, "events", {"spans": [(900, 930)]}, "No event lies"),
        (EVENTS, "events", {"start": "2024-01-01"}, "Give a number"),
        ("t [ticks]\n" + EVENTS, "events", {"time_unit": "s"}, "'ticks'.*cannot be converted"),
        ("t [ms]\n" + EVENTS, "events", {"sample_rate": 10}, "not samples"),
        ("t [ms]\n" + EVENTS, "events", {"columns": {"t [s]": 1}}, "in ms, not s"),
        ("time,weight\n" + lines(TIMES, STATES), "events", {}, "has no weights"),
        ("2024-01-01\n2024-02-30\n", "events", {}, "Line 2.*not a date"),
        ("2024-01-01T01:00Z\n2024-01-01T02:00\n", "events", {}, "Line 2.*written like"),
        ("date\n01/02/2024\n01/03/2024\n", "events", {}, "like 2024-01-31"),
        (lines(TURNS, DWELLS), "dwells", {}, "Which column"),
        (lines(TURNS, DWELLS), "samples", {"column": 1, "dt": 1}, "stays and not samples"),
        ("state,dwell\n" + lines(TURNS, DWELLS), "samples", {}, "holds dwells"),
        ("t,state\n" + lines(TIMES, TURNS * 0), "dwells", {}, "holds samples"),
        ("state,dwell,t\n" + lines(TURNS, DWELLS, TIMES * 9), "dwells", {}, "not one dwell"),
        ("t,state\n" + lines(TIMES, TURNS), "samples", {}, "times of changes"),
        (saved(savemat, {"a": np.array([TIMES, TIMES[:5]], object)}), "events", {}, "nested"),
        ("run,state\nAnn,1\nAnn,0\nann,1\n", "samples", {"dt": 1}, "Line 4.*looks like 'Ann'"),
        ("t,state\n0,1\n1,2\n0,1\n", "samples", {}, "Line 4.*role record"),
        (lines(STATES), "samples", {"times": TIMES[:5]}, "5 entries for 200"),
        ("0\n" + lines(STATES == 1), "samples", {"dt": 1}, "header=True"),
        ("t,count\n0,1\n1,2\n2,0\n4,1\n", "bins", {}, "Line 5.*off the grid"),
        ("t,count\n0,1\n1,2\n2,0\n", "bins", {"dt": 1000}, "1 apart"),
        ("t,counts/s\n0,1\n1,2\n2,0\n", "bins", {}, "holds rates"),
        (lines(STATES.cumsum() + 1), "bins", {"dt": 1}, "running total"),
        ("t,count\n0,1\n", "snapshots", {}, "need `of`"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_refusals(content, kind, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, kind, **options)


def test_unpacking_stops_at_the_limit(monkeypatch):
    monkeypatch.setattr(sources, "MAX_BYTES", 1_000_000)
    with pytest.raises(ValueError, match="limit of 1 MB"):
        read(gzip.compress(b"0\n" * 1_000_000), "samples", dt=1)
    zeros = np.zeros(200_000)
    for variables in ({"x": zeros}, {"s": {"x": zeros}}, {"c": np.array([zeros, TIMES], object)}):
        with pytest.raises(ValueError, match="limit of 1 MB"):
            read(saved(savemat, variables, do_compression=True), "samples", dt=1)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(text, "HEAD_LINES", 30)
    monkeypatch.setattr(text, "BLOCK_BYTES", 700)


@pytest.mark.parametrize("seed", range(24))
def test_blocks_read_as_the_first_lines_do(small_blocks, seed):
    """Whatever the style, every digit and name comes back, and a fault is named by its line."""
    random = np.random.default_rng(seed)
    separator, mark = [",.", ";,", ";.", "\t.", "\t,", " .", " ,", "|."][seed % 8]
    times = random.exponential(10.0 ** random.integers(-8, 6), 200).cumsum()
    names = np.array(random.choice([["01", "10"], ["open", "shut"]]))[STATES]
    ending, quote = random.choice(["\n", "\r\n", "\r"]), random.choice(["", '"'])
    rows = [
        f"{repr(t).replace('.', mark)}{separator}{quote}{name}{quote}"
        + random.choice(["", " ", separator, " # checked" * (not quote)], p=[0.97, *[0.01] * 3])
        for t, name in zip(times.tolist(), names, strict=True)
    ]
    bad, decimal = rows[150], mark if separator == " " else None
    for remark in ("", "# pause", separator * 2, "% x,y"):
        rows.insert(random.integers(200), remark)
    rows.insert(0, f"time{separator}state")
    record = read(ending.join(rows), "samples", decimal=decimal)
    assert_array_equal(record.times, times)
    assert_array_equal(record.values, names)
    for fault, cause in (("x" + bad, "not a number"), (bad + separator + "7", "3 cells")):
        fault = fault.replace(" # checked", "")
        with pytest.raises(ValueError, match=f"Line {rows.index(bad) + 1}\\b.*{cause}"):
            read(
                ending.join(fault if row is bad else row for row in rows),
                "samples",
                decimal=decimal,
            )


@pytest.mark.parametrize("style", ["{:.18e}", "{:04d}", "{}.50", "cell {}"])
def test_a_label_is_the_same_in_every_block(small_blocks, monkeypatch, style):
    monkeypatch.setattr(text, "FEW", 3)
    content = "record,state\n" + lines([style.format(i // 7) for i in range(196)], STATES[:196])
    assert [len(record) for record in read(content, "samples", dt=1)] == [7] * 28


@pytest.mark.parametrize("separator", ";\t")
def test_a_decimal_mark_that_comes_late(small_blocks, separator):
    early = lines(["t", *range(100)], ["state", *STATES[:100]], separator=separator)
    for late in ("100,5", "100.5"):
        assert read(f"{early}{late}{separator}1\n", "samples").times[-1] == 100.5
    with pytest.raises(ValueError, match="Line 102.*decimals or thousands"):
        read(f"{early}1.250{separator}1\n", "samples")


@measured
def test_transplant_visits():
    found = jc.Record.from_file(DATA / "transplants/cav.csv", "samples", {"record": "PTNUM"})
    assert (len(found), sum(map(len, found)), found[0].time_unit) == (622, 2846, "years")
    assert all(record.times[0] == 0 and record.values[0] == 1 for record in found)


@measured
def test_ageing_dot():
    path, columns = DATA / "ageing_dot/V_qpc.npy", {"level": 1, "dwell": 2, "time": 3}
    record = jc.Record.from_file(path, "dwells", columns, sample_rate=4e5, resolution=5e-6)
    assert len(record) == 2376 and round(record.times.sum()) == 499


@measured
def test_yeast():
    path = DATA / "yeast/filtered_data_2M_NaCl_Step.csv"
    how = {"columns": {"value": "RNA_STL1_total_TS3Full"}, "of": np.arange(300)}
    cells = jc.Record.from_file(path, "snapshots", **how)
    assert (len(cells), (cells.times == 10).sum()) == (24_829, 1352)
    data = jc.Observations.from_file(path, ts=[0, 10], **how)
    assert_allclose([*data.get("mean"), data.get("variance")[1]], [0.5803, 21.745, 590.28], 1e-4)


@measured
def test_locust():
    path = DATA / "locust/locust20010214_Spontaneous_1_tetB_u1.txt"
    spans = [(30 * i, 30 * i + 28.75) for i in range(30) if i not in (10, 20)]
    trials = jc.Record.from_file(path, "events", sample_rate=15e3, spans=spans)
    assert_allclose(sum(map(len, trials)) / sum(t.stop for t in trials), 4.138, atol=5e-4)
    data = jc.Observations.from_file(path, windows=0.25, sample_rate=15e3, spans=spans)
    assert_allclose(data.get("mean") / 0.25, 4.138, atol=5e-4)


@measured
def test_double_dot_coal_and_grasshopper():
    states, times = (DATA / f"double_dot/bias955_{name}.npy" for name in ("states", "time"))
    record = jc.Record.from_file(states, "samples", times=times)
    assert_array_equal([record.values, record.times], [np.load(states), np.load(times)])
    coal = jc.Record.from_file(DATA / "coal/coal.csv", "events", spans=[(1851, 1891), (1891, 1963)])
    assert_allclose([len(part) / part.stop for part in coal], [3.125, 0.917], atol=5e-4)
    path = DATA / "grasshopper/grasshopper_spike_times1.txt"
    spikes = jc.Record.from_file(path, "events", {"time [us]": 1}, time_unit="s", stop=10)
    assert len(spikes) == 929 and spikes.times[0] == 0.0067
