"""Tables as loggers, archives and other programs write them."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from test_readers import data_of

import distenkbf as dk

NAN = np.nan
# Each holds the flows 7.5, 6.5 and 8.5 at 0, 3 and 12 hours.
LAYOUTS = {
    "counter before dates": '"#","Logged, GMT+02:00","flow"\n'
    "17,2021-06-01 00:00,7.5\n18,2021-06-01 03:00,6.5\n19,2021-06-01 12:00,8.5",
    "counter before hours": "Scan,Elapsed [h],flow\n1,0,7.5\n2,3,6.5\n3,12,8.5",
    "counter after the time": "t,RECORD,flow\n0,90,7.5\n3,91,6.5\n12,92,8.5",
    "row names of a subset": '"","t","flow"\n"4",0,7.5\n"9",3,6.5\n"31",12,8.5',
    "row names with no name": '"hour" "flow"\n"a" 0 7.5\n"b" 3 6.5\n"c" 12 8.5',
    "unquoted row names": "hour\tflow\n1\t0\t7.5\n2\t3\t6.5\n3\t12\t8.5",
    "station first": "STATION;DATUM;flow\n5;2021060100;7.5\n5;2021060103;6.5\n5;2021060112;8.5",
    "commented names and units": "#YY MM DD hh mm flow\n#yr mo dy hr mn m3/s\n"
    "2021 06 01 00 30 7.5\n2021 06 01 03 30 6.5\n2021 06 01 12 30 8.5",
    "bare units": "time,flow\nUTC,1\n"
    "2021-06-01T00:00Z,7.5\n2021-06-01T03:00Z,6.5\n2021-06-01T12:00Z,8.5",
    "units that are words": "age,flow\nhours,m/s\n0,7.5\n3,6.5\n12,8.5",
    "field widths": "who\tsite_no\tdatetime\tflow\n4s\t9s\t16d\t8n\n"
    "ab\t031\t2021-06-01 00:00\t7.5\n"
    "ab\t031\t2021-06-01 03:00\t6.5\nab\t031\t2021-06-01 12:00\t8.5",
    "logger's four lines": '"Box","3"\n"TIMESTAMP","flow"\n"TS","m/s"\n"","Avg"\n'
    '"2021-06-01 00:00:00",7.5\n"2021-06-01 03:00:00",6.5\n"2021-06-01 12:00:00",8.5',
    "unused comment column": "Rig\t2\nX0\t0.0\n***End***\t\t\n"
    "X\tflow\tComment\n0\t7.5\n3\t6.5\n12\t8.5",
    "LabVIEW's facts": "LabVIEW Measurement\t\n***End_of_Header***\t\n\nSamples\t3\t\t3\t\n"
    + "X0\t0.0\t\t0.0\t\n" * 9
    + "***End_of_Header***\t\nX_Value\tflow\tX_Value\tComment\n0\t7.5\t0\n3\t6.5\t3\n12\t8.5\t12",
    "a legend below": "t,flow\n0,7.5\n3,6.5\n12,8.5\n\nflow: in m3/s\nGauged in 2021\n",
    "prose below": "t flow\n0 7.5\n3 6.5\n12 8.5\n=======\nProvisional data\n",
    "events end some rows": "t,flow,Door\n0,7.5\n3,6.5,opened\n12,8.5",
    "facts above": "River,Aare\nWidth,40\n\nage,flow\n0,7.5\n3,6.5\n12,8.5",
    "a table of facts above": "lat,lon\n46.9,7.4\n\ndate,flow\n"
    "2021-06-01 00:00,7.5\n2021-06-01 03:00,6.5\n2021-06-01 12:00,8.5",
    "single quotes": "'date' 'flow'\n"
    "'2021-06-01 00:00' 7.5\n'2021-06-01 03:00' 6.5\n'2021-06-01 12:00' 8.5",
    "a remark of two lines": 't,flow,note\n0,7.5,"new\nbattery"\n3,6.5,\n12,8.5,' + "long " * 20,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_time_and_the_header_are_found(layout, saved):
    data = data_of(saved(LAYOUTS[layout]), time_unit="hours")
    assert data.names == ["flow"] and data.times.tolist() == [0, 3, 12]
    assert data.values[:, 0].tolist() == [7.5, 6.5, 8.5]
    assert data.notes[0].startswith("Time: '") and data.notes[0].endswith("; readings: 'flow'.")


@pytest.mark.parametrize("header", ["Sample,depth,y", "depth,Age [ka],y", "prey,day,y", "x,t,y"])
def test_two_columns_that_may_be_the_time_are_not_guessed_at(header, saved):
    first, second, _ = header.split(",")
    path = saved(header + "\n1,0.5,3\n2,0.9,1\n3,2,2\n")
    with pytest.raises(dk.InputError, match=re.escape(f'time = "{first}" or "{second}"')):
        data_of(path)
    assert data_of(path, time=first).names == [second, "y"]
    assert data_of(path, time=second).times.tolist() == [0.5, 0.9, 2]


@pytest.mark.parametrize(
    "content",
    [
        "sample,S,I\n0,50,1\n1,46,2\n2,37,4\n3,29,3",
        "x,T,y\n0,20,1\n1,21,2\n2,25,4\n3,26,3",
        "t,Id,Vg\n0,0.5,1\n1,0.5,2\n2,0.7,4\n3,0.7,3",
        "t,series\n0,1\n1,1\n2,2\n3,2",
        "t,index,NO\n0,7,1\n1,8,2\n2,7,3\n3,8,3",
    ],
)
def test_readings_are_not_taken_for_times_labels_or_counters(content, saved):
    data = data_of(saved(content))
    assert data.times.tolist() == [0, 1, 2, 3]
    assert data.names == content.split()[0].split(",")[1:]


def test_a_column_named_like_a_label_can_be_read(saved):
    path = saved("t,plant,animal\n0,9,3\n1,8,3\n2,7,4\n3,9,4\n")
    with pytest.raises(dk.InputError, match="observations.series.*observations.columns"):
        data_of(path)
    assert data_of(path, columns=["plant", "animal"]).values[2].tolist() == [7, 4]


def test_a_first_column_that_hardly_changes_is_no_time(saved):
    rows = "".join(f"3 {k % 5} 0.5\n" for k in range(30))
    with pytest.raises(dk.InputError, match="repeats.*as most do"):
        data_of(saved("4711 2020 7\n" + rows))


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("t,Probe # 1,Probe # 2", ["Probe # 1", "Probe # 2"]),
        ("t,Cell # A,Cell # B", ["Cell # A", "Cell # B"]),
        ('t,"depth\n[cm]",v', ["depth [cm]", "v"]),
        ("t,u,v  # raw", ["u", "v"]),
        ("t,index,NO", ["index", "NO"]),
    ],
)
def test_names_are_kept(header, names, saved):
    data = data_of(saved(header + "\n0,100,12\n1,104,19\n2,109,23\n"))
    assert data.names == names and data.source_rows[0] == 2 + header.count("\n")


def test_the_note_on_a_wide_table_is_short():
    note = data_of(np.arange(900.0).reshape(3, 300)).notes[0]
    assert note == "Time: 'column 0'; readings: 'column 1', 'column 2' and 297 more."


def test_rows_keep_their_numbers_through_a_long_file(saved):
    lines = [f"{k},{k % 7}" if k % 9001 else "# checked" for k in range(40_000)]
    assert data_of(saved("\n".join(lines))).source_rows[-1] == 40_000
    lines[33_333] += ",1"
    with pytest.raises(dk.InputError, match="row 33334.*3 cells"):
        data_of(saved("\n".join(lines)))


@pytest.mark.parametrize(
    ("values", "mark"),
    [
        ([21.5, 999, 22, 20], "999"),
        ([-3, -99.9, 2, 1], "-99.9"),
        ([40, -9999, 25000, 700], "-9999"),
        ([0.8, 99, 1.9, 2.4], "99"),
        ([10, 999, 350, 180], "999"),
        ([99, 99, 99, 99], "99"),
        ([5, -32768, 6, 7], "-32768"),
        ([-300, -7999, 20, 7], "-7999"),
        ([5, -8888, 6, 7], "-8888"),
    ],
)
def test_an_undeclared_mark_is_refused_until_it_is_settled(values, mark):
    source = (np.arange(98, 102), np.float32(values))
    with pytest.raises(dk.InputError, match=rf"observations.missing = \[{mark}\]"):
        data_of(source)
    assert_allclose(data_of(source, missing=[]).values[:, 0], values, rtol=1e-6)
    if len(set(values)) > 1:
        data = data_of(source, missing=float(mark))
        assert np.isnan(data.values[:, 0]).tolist() == [False, True, False, False]
        assert data.times.tolist() == [98, 99, 100, 101]


@pytest.mark.parametrize(
    "values",
    [
        [97, 99, 96, 97],
        [1001, 999, 1000.5, 1001],
        [2, 40, 99, 35, 8],
        [99, 45, 20, 9],
        [9, 80, 300, 999],
    ],
)
def test_nines_close_to_the_rest_or_on_a_peak_are_readings(values):
    assert data_of(values, dt=1).values[:, 0].tolist() == values


@pytest.mark.parametrize(
    "values", [[400, 404, 409, 999.99], [26, 28, 99.9, 27.5, 26], [920, 999.9, 921, 919]]
)
def test_a_leap_to_nines_is_no_peak(values):
    with pytest.raises(dk.InputError, match="looks like a mark"):
        data_of(values, dt=1)


@pytest.mark.parametrize("value", [1e4, 1e5, 1e6, 1e7, 1e9])
def test_a_round_number_is_no_mark(value):
    assert data_of([3, value, 1, 2, 4], dt=1).values[1] == value


@pytest.mark.parametrize("mark", [999999999, 99999.999, -3.4028235e38, np.finfo("f4").max, 9.91e37])
def test_the_mark_that_a_message_offers_works(mark):
    values = [3, float(mark), 1, 2, 4]
    with pytest.raises(dk.InputError) as refusal:
        data_of(values, dt=1)
    offered = re.search(r"missing = \[(.*?)\]", str(refusal.value))[1]
    assert np.isnan(data_of(values, dt=1, missing=float(offered)).values[1])


def test_nines_among_their_like_are_readings_and_a_second_mark_is_pointed_out():
    assert data_of(([0, 1, 2, 3], [71, 99, 88, 99.9])).values[1] == 99
    two = ([0, 1, 2, 3], [[1, 99], [999, 2], [3, 3], [2, 1]])
    with pytest.raises(dk.InputError, match=r"missing = \[999, 99\]"):
        data_of(two)
    assert "99 looks like a mark" in data_of(two, missing=999).notes[1]


@pytest.mark.parametrize(
    "header",
    ["Buoy Latitude,Buoy Longitude", "gps_lat,gps_lng", "decimalLatitude,decimalLongitude"],
)
@pytest.mark.parametrize("columns", [None, [1, 2]])
def test_latitude_is_known_anywhere_in_a_name(header, columns, saved):
    data = data_of(saved(f"t,{header}\n0,45,7\n1,47,7\n"), geographic=True, columns=columns)
    assert_allclose(data.values[1], [0, 222.39], atol=0.01)


def test_the_numbers_that_pandas_gives_for_names_are_no_readings(saved):
    series = pd.Series([4.25, 3.0, 5.5])
    assert data_of(saved(series.to_csv(index=False)), dt=2).values[:, 0].tolist() == [4.25, 3, 5.5]
    assert data_of(saved(series.to_csv())).values[:, 0].tolist() == [4.25, 3, 5.5]
    frame = pd.DataFrame([[0, 1.5], [0.5, 2.5], [1, 3.5]])
    assert data_of(saved(frame.to_csv(index=False))).times.tolist() == [0, 0.5, 1]
    assert len(data_of(saved("0\n4.25\n3.5\n"), "increments", dt=2).times) == 3
    assert len(data_of(saved("0,1\n0.5,2.5\n1.0,3.5\n")).times) == 3


def test_a_column_for_each_month_is_one_series(saved):
    header = "Year Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec\n"
    body = "".join(f"{1990 + k} {' '.join(map(str, 12 * k + np.arange(12)))}\n" for k in range(3))
    data = data_of(saved(header + body), time_unit="months")
    assert data.times.tolist() == data.values[:, 0].tolist() == list(range(36))
    assert data_of(saved(header + body), columns="Feb").values[:, 0].tolist() == [1, 13, 25]
    with pytest.raises(dk.InputError, match="a column for each month"):
        data_of(saved(body))


@pytest.mark.parametrize(
    "values",
    [
        np.ma.array([[1, 2], [3, 4]], mask=[[0, 1], [0, 0]]),
        [np.ma.array([1, 2], mask=[0, 1]), np.ma.array([3, 4])],
        [[1, np.ma.masked], [3, 4]],
        [[1, pd.NA], [3, 4]],
        [[1, None], [3, 4]],
        pd.DataFrame([[1, None], [3, 4]], dtype="Int64"),
    ],
)
def test_masked_and_absent_values_are_missing(values):
    assert_array_equal(data_of(([0, 1], values)).values, [[1, NAN], [3, 4]])
    assert_array_equal(data_of(values, dt=1).values, [[1, NAN], [3, 4]])


@pytest.mark.parametrize("columns", [None, "prey", "hunters"])
def test_a_frame_with_no_time_is_told_so(columns):
    frame = pd.DataFrame({"prey": [30, 47, 21, 25], "hunters": [4, 6, 9, 7]})
    with pytest.raises(dk.InputError, match="observations.time.*observations.dt"):
        data_of(frame, columns=columns)


def test_an_ordinary_table_is_read_without_pandas(saved):
    path = saved("date,y\n2020-02-01 10:00,1\n2020-02-02 10:00,NA\n")
    code = (
        f"import sys, distenkbf as dk; dk.Observations('discrete', r'{path}', R=1, time_unit='d');"
        "print('pandas' in sys.modules)"
    )
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert found.stdout == "False\n", found.stderr


def test_a_run_file_nested_without_end_is_refused(saved):
    with pytest.raises(dk.InputError, match="too deeply"):
        dk.load(saved("x = " + "[" * 3000 + "]" * 3000, "run.toml"))


def test_a_footer_is_reported_and_a_broken_last_row_is_none(saved):
    body = "t,u,v\n0,1,2\n1,3,4\n2,5,6\n"
    assert "from 'End of log' on" in data_of(saved(body + "End of log\n")).notes[1]
    for ending in ("3,7", "3x,7", ",7", "Pause\n3,7,8"):
        with pytest.raises(dk.InputError, match="row 5"):
            data_of(saved(body + ending))
    with pytest.raises(dk.InputError, match="row 4.*1 cells"):
        data_of(saved("date,y\nMay 1 2020,1\nMay 2 2020,2\nMay 3 2020\n"), time_unit="days")


def test_a_header_that_names_the_time_may_leave_several_columns_unnamed(saved):
    rows = "".join(f"{day},7,1990,5,1,2,3\n" for day in (4, 5, 6))
    data = data_of(saved("day,month,year,rain,,,\n" + rows), time_unit="days")
    assert data.times.tolist() == [0, 1, 2] and data.names[0] == "rain"
