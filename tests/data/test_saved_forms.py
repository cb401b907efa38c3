"""Data as instruments, spreadsheets and studies save them mean what the clean data mean."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat
from scipy.linalg import expm
from scipy.sparse import csc_array

import jcount as jc
from jcount._data.readers.formats import text

R = jc.Record
EPOCH = 1_700_000_000_123_456_789
TICKS = np.array([7, 1_001, 2_503, 4_009, 9_011])
VISITS = pd.to_datetime(["2024-01-13 00:00", "2024-03-02 18:00", "2024-07-25 06:00"])
STAYS = "state,duration\nopen,1.5\nshut,0.25\nopen,2\n"
RISKS = jc.Model([jc.Jump(0, 1, 0.8), jc.Jump(0, 2, 0.2)], initial=0)


def read(content, kind, *columns, **options):
    content = content.encode() if isinstance(content, str) else content
    source = io.BytesIO(content) if isinstance(content, bytes) else content
    return R.from_file(source, kind, *columns, **options)


def mat(**variables):
    savemat(stream := io.BytesIO(), variables)
    return stream.getvalue()


def visits(cells, heading="date", separator=";"):
    rows = zip([heading, *cells], ["state", "well", "ill", "well"], strict=True)
    return "".join(f"{date}{separator}{state}\n" for date, state in rows)


@pytest.mark.parametrize("kind", [">i2", ">f4", ">U1"])
def test_big_endian_arrays(kind):
    states = np.array([0, 1, 1, 0]).astype(kind)
    for source in (states, {"state": states}, np.rec.fromarrays([states], names="state")):
        assert read(source, "samples", dt=1).values.tolist() == [0, 1, 1, 0]
    assert R.from_samples(states, dt=1).values.dtype.isnative


@pytest.mark.parametrize("encoding", ["shift_jis", "gbk", "euc_kr", "big5", "cp1253", "cp437"])
@pytest.mark.parametrize("top", ["time/μs", "time\nμs", "# times in μs"])
def test_microseconds_in_any_code_page(encoding, top):
    top = top.replace("μ", "µ") if encoding == "cp437" else top
    assert read(f"{top}\n100\n700\n".encode(encoding), "events", time_unit="s").stop == 7e-4


def test_a_unit_that_is_not_understood_is_not_dropped():
    with pytest.raises(ValueError, match="`encoding`"):
        read("时间（ms）\n100\n700\n".encode("gbk"), "events", time_unit="s")
    with pytest.raises(ValueError, match="'months', which cannot be converted"):
        read("time/months\n100\n700\n", "events", time_unit="s")


def test_an_accent_is_one_letter_however_it_is_stored():
    assert len(set(read("state\ncafé\ncafe\u0301\n", "samples", dt=1).values)) == 1


@pytest.mark.parametrize("kind", [np.int64, np.uint64, ">i8"])
def test_nanosecond_stamps_keep_their_digits(kind):
    stamps, ends = (EPOCH + TICKS).astype(kind), {"start": EPOCH, "stop": EPOCH + 10_000}
    for options, tick in (({}, 1), ({"time_unit": "s"}, 1e-9), ({"time_unit": "ps"}, 1e3)):
        record = read({"t_ns": stamps}, "events", dead_time=994 * tick, **ends, **options)
        assert_allclose([*record.times, record.stop], np.append(TICKS, 10_000) * tick, rtol=1e-15)
    spans = [(EPOCH, EPOCH + 2_000), (EPOCH + 2_001, EPOCH + 5_000)]
    assert_allclose(
        read(stamps, "events", sample_rate=1e9, spans=spans)[1].times, [502e-9, 2008e-9]
    )
    assert_array_equal(read({"state": TICKS % 3}, "samples", times=stamps).times, TICKS - 7)
    with pytest.raises(ValueError, match=r"time \[ns\]"):
        read(stamps, "events", time_unit="s")


def test_a_start_in_seconds_beside_stamps_in_nanoseconds():
    content = "t_ns\n" + "\n".join(map(str, 1_700_000_000 * 10**9 + TICKS))
    record = read(content, "events", time_unit="s", start=1.7e9, stop=1.7e9 + 1)
    assert_allclose([*record.times, record.stop], [*TICKS / 1e9, 1], rtol=1e-15)


def test_a_trace_with_nanosecond_stamps():
    gate = jc.Model([jc.Jump(0, 1, 1.0, count=1), jc.Jump(1, 0, 1.0)])
    states, ticks = np.random.default_rng(0).integers(0, 2, 600), np.arange(600) * 100
    found, clean = (
        jc.Observations.from_trace(gate, states, 500, times=t) for t in (EPOCH + ticks, ticks)
    )
    assert found.rows == clean.rows and (found.values == clean.values).all()


def test_a_date_stops_all_trials_at_once():
    content = "trial,date\na,2024-01-01\na,2024-01-09\nb,2024-01-05\nb,2024-01-06\n"
    assert [r.stop for r in read(content, "events", stop="2024-01-11", time_unit="d")] == [10, 6]


@pytest.mark.parametrize("separator", ";\t ")
@pytest.mark.parametrize(
    "form",
    [
        "%d/%m/%Y %H:%M",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%y %H:%M:%S",
        "%Y/%m/%d %H:%M",
        "%d-%b-%y %H:%M",
        "%d %B %Y %H:%M",
        "%a, %b %d, %Y %H:%M",
        "%Y年%m月%d日 %H:%M",
    ],
)
def test_dates_as_people_spell_them(form, separator):
    content = visits([date.strftime(form) for date in VISITS], separator=separator)
    assert read(content, "samples", time_unit="d").times.tolist() == [0, 49.75, 194.25]


def test_the_order_of_day_and_month_is_stated_or_asked_for():
    cells = ["01/02/2024", "02/02/2024", "03/02/2024"]
    with pytest.raises(ValueError, match=r"Line 2.*order of day.*date \[dmy\]"):
        read(visits(cells), "samples")
    assert read(visits(cells, "date (dd/mm/yyyy)"), "samples", time_unit="d").times[-1] == 2
    assert read(visits(cells), "samples", {"date [mdy]": 1}, time_unit="d").times[-1] == 60
    with pytest.raises(ValueError, match="not a date"):
        read(visits(["13/01/2024", "02/14/2024", "15/03/2024"]), "samples")


def test_dates_as_numbers():
    serial = ["45304", "45353.75", "45498.25"]
    assert read(visits(serial), "samples", time_unit="d").times.tolist() == [0, 49.75, 194.25]
    assert read(visits([20240113, 20240302, 20240725]), "samples", time_unit="d").times[-1] == 194
    with pytest.warns(UserWarning, match="read as dates"):
        assert read(visits(serial), "samples").time_unit == "s"
    with pytest.warns(UserWarning, match="spreadsheet's dates"):
        assert read(visits(serial, "timestamp"), "samples").times[0] == 45304
    assert read(visits(serial), "samples", {"time [days]": 1}).times[0] == 45304
    with pytest.raises(ValueError, match="Give a date like"):
        read("date\n" + "\n".join(serial), "events", stop=45500, time_unit="d")


@pytest.mark.parametrize("rows", ["Total,3.75\n", "SUM:,3.75\n", "Grand total,3.75\nMean,1.25\n"])
@pytest.mark.parametrize("head", [4, 1000])
def test_a_row_of_totals_is_left_out(rows, head, monkeypatch):
    monkeypatch.setattr(text, "HEAD_LINES", head)
    with pytest.warns(UserWarning, match="is labelled .* and left out"):
        assert read(STAYS + rows, "dwells").times.tolist() == [1.5, 0.25, 2]
    assert len(read("state\nsum\nnone\nsum\n", "samples", dt=1)) == 3


def test_a_row_of_totals_in_the_index_of_a_frame():
    frame = pd.DataFrame({"count": [3, 4, 1]})
    frame.loc["Total"] = frame.sum()
    with pytest.warns(UserWarning, match="labelled 'Total'"):
        assert read(frame, "bins", dt=1).values.tolist() == [3, 4, 1]


def test_a_total_without_a_label_is_pointed_out():
    with pytest.warns(UserWarning, match="Line 8.*sum of those above"):
        read("count\n3\n4\n2\n5\n3\n4\n21\n", "bins", dt=1)


def test_no_variable_hides_another():
    early, late = np.array([0.5, 1.7, 2.1]), np.array([0.1, 0.2, 0.6])
    structs = mat(control={"time": early}, drug={"time": late})
    trials = mat(trial=np.array([(early,), (late,)], [("time", object)]), lamp=early[:2])
    for content, message in (
        (structs, "control.time.*drug.time"),
        (trials, r"trial\(1\).time.*lamp"),
        (mat(control={"time": 0.5}, drug={"time": late}), "control.time.*drug.time"),
        (mat(cell={"inner": {"spikes": early}}, lamp=late[:2]), "spikes.*lamp"),
        (mat(raster=csc_array(np.eye(3)), lamp=late), "raster.*lamp"),
    ):
        with pytest.raises(ValueError, match=message):
            read(content, "events")
    for content, sheet in ((structs, "drug"), (structs, "drug.time"), (trials, "trial(2)")):
        assert_array_equal(read(content, "events", sheet=sheet).times, late)
    assert_array_equal(read(mat(t=late, lamp=early[:2]), "events", ignore="lamp").times, late)
    rows = mat(spike=np.array([(t,) for t in late], [("time", object)]))
    assert_array_equal(read(rows, "events").times, late)


def test_the_variables_in_octaves_text_are_not_joined():
    block = "# name: {}\n# type: matrix\n# rows: 2\n# columns: 1\n 3\n 1\n\n\n"
    one = "# Created by Octave 8.4.0\n" + block.format("counts")
    assert read(one, "bins", dt=1).values.tolist() == [3, 1]
    with pytest.raises(ValueError, match="save -v7"):
        read(one + block.format("t"), "bins", dt=1)


def test_the_last_dwell_of_a_segment_is_cut_short():
    content = "Segment: 1 Dwells: 3\n0\t2\n1\t3\n0\t0.25\n\nSegment: 2 Dwells: 1\n1\t4\n"
    assert all(record.unfinished for record in read(content, "dwells"))
    assert not read(content, "dwells", unfinished=False)[0].unfinished
    found = read(content, "dwells", resolution=0.5)
    assert [record.times.tolist() for record in found] == [[2, 3.25], [4]]


@pytest.mark.parametrize("resolution", [0, 0.1])
def test_the_last_row_says_where_the_last_jump_went(resolution):
    content = "subject,time,state\na,0,0\na,1.5,1\nb,0,0\nb,2,2\nc,0,0\nc,3,0\n"
    records = read(content, "dwells", resolution=resolution)
    expected = np.log(0.8 * 0.2) - 6.5 + resolution  # c may have left just before the end
    for found in (records, [R._from_plain(record._to_plain()) for record in records]):
        assert jc.log_likelihood(RISKS, found) == pytest.approx(expected)


def test_subjects_who_enter_late_are_pointed_out():
    rows = {"subject": [1, 1, 2, 2], "time": [3, 4, 7, 8], "state": [0, 0, 0, 1]}
    with pytest.warns(UserWarning, match="given_first"):
        jc.log_likelihood(RISKS, read(rows, "samples"))


def test_first_stays_that_were_too_short_to_be_recorded():
    jumps = [jc.Jump(0, 1, 2.0), jc.Jump(0, 2, 1.0), jc.Jump(1, 2, 0.3)]
    model, levels = jc.Model(jumps, initial=0), {"bound": [0, 1], "free": [2]}
    stays = np.linspace(0.5, 0.95, 12)
    with pytest.raises(ValueError, match="given_first=True"):
        jc.log_likelihood(model, [R.from_dwells(["bound"], [t], levels, 0.5) for t in stays])
    records = [R.from_dwells(["bound"], [t], levels, 0.5, given_first=True) for t in stays]
    Q = np.array([[-3, 2], [0, -0.3]])
    density = [expm(Q * t)[0] @ [1, 0.3] / expm(Q * 0.5)[0].sum() for t in stays]
    assert jc.log_likelihood(model, records) == pytest.approx(np.log(density).sum())
