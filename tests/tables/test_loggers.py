"""Files as loggers write them, through a case file: each gives the right readings, or says what is odd."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from small_cases import write_case

import dbfe_fem
from dbfe_fem.errors import InputError

START = {"start": "2024-06-02 09:00:00"}
ONE = {"sensors": {"a": [0.5]}}


def load(folder, text, end=1e6, table="observations", **keys):
    (folder / "log.csv").write_text(text.replace("|", "\n"))
    entry = {"file": "log.csv"} | keys
    tables = {"observations": entry | {"noise": 0.1}} if table == "observations" else {"series": {"s": entry}}
    return dbfe_fem.load(write_case(folder, time={"end": end}, equation={"diffusivity": 1}, **tables))


def codes(problem):
    return [notice.code for notice in problem.notices]


@pytest.mark.parametrize(
    ("text", "keys", "times"),
    [
        ("t,a|-5,9|0,1|10,2|20,ERR", {"window": [0, 10]}, [0, 10]),
        ("t,a|1,1|2,2|3,3", {"window": [0, 120], "time_scale": 60}, [60, 120]),
        ("t,a|6/2/2024 09:00:00:050,1|6/2/2024 09:00:01:500,2", START | {"date_order": "mdy"}, [0.05, 1.5]),
        (
            "d,c,ms,a|2024/06/02,09:00:00,50,1|2024/06/02,09:00:00,500,2",
            START | {"time": ["d", "c", "ms"]},
            [0.05, 0.5],
        ),
        (
            "d c h a|2024-06-02 11:00:00 AM 1|2024-06-02 1:00:00 PM 2",
            START | {"time": ["d", "c"]},
            [7200, 14400],
        ),
        (
            "y,j,hm,a|2024,154,2400,1|2024,155,30,2",
            START | {"time": ["y", "j", "hm"], "time_format": "%Y %j %H%M"},
            [54000, 55800],
        ),
        (
            "j,hm,a|154,930,1|155,130,2",
            START | {"time": ["j", "hm"], "time_format": "%j %H%M"},
            [1800, 59400],
        ),
        ("t,a|00:30,1|01:10,2", {"time_format": "%M:%S"}, [30, 70]),
        ("t,a|09:30,1|10:00,2", START | {"time_format": "%H:%M"}, [1800, 3600]),
        (
            "t,a|1717311600,1|1717311660.5,2",
            START | {"time_format": "unix", "zone": "Europe/Berlin"},
            [0, 60.5],
        ),
        ("t;a|45445,5;1|45446,375;2", START | {"time_format": "serial"}, [10800, 86400]),
        ("n\ta|\t1|\t2", {"interval": 0.5}, [0, 0.5]),
        ("a|1|2", {"interval": 2}, [0, 2]),
        ("% Model: m|% Time (s)     a     b c|0   1   5|3   2   6", {"time": "Time (s)"}, [0, 3]),
        ("t\ta|20d\t14n|2024-06-03\t1|2024-06-04\t2", START, [54000, 140400]),
        ("t,a|0,1|5,2|mean,1.5", {}, [0, 5]),
        ("Serial,71|t,a|0,1|5,2|Serial,71|t,a|5,2", {}, [0, 5]),
        ("t,b,c|0,0,2|5,1,3", {"sensors": {"a": {"at": [0.5], "columns": ["b", "c"]}}}, [0, 5]),
        ("t,id,value|0,a,1|0,z,7|5,a,2", {"sensor": "id"}, [0, 5]),
    ],
)
def test_the_times_and_values_are_read(tmp_path, text, keys, times):
    (readings,) = load(tmp_path, text, **ONE | keys).readings
    assert readings.times == pytest.approx(times)
    assert readings.values.tolist() == [1, 2]


@settings(derandomize=True, max_examples=12, deadline=None)
@given(st.sampled_from([(3, 31), (10, 27)]), st.sampled_from([7, 20, 30, 60]), st.booleans())
def test_a_zone_undoes_any_change_of_the_clocks(tmp_path_factory, day, minutes, is_reversed):
    start, zone = datetime(2024, *day, tzinfo=UTC) - timedelta(hours=2), ZoneInfo("Europe/Berlin")
    seconds = np.arange(0, 6 * 3600, 60 * minutes)[:: -1 if is_reversed else 1]
    rows = (f"{(start + timedelta(seconds=int(s))).astimezone(zone):%Y-%m-%d %H:%M},1" for s in seconds)
    folder, keys = (
        tmp_path_factory.mktemp("zone"),
        ONE | {"start": f"{start.astimezone(zone):%Y-%m-%d %H:%M}"},
    )
    text = "|".join(["t,a", *rows])
    assert load(folder, text, **keys, zone=zone.key).readings[0].times.tolist() == seconds.tolist()
    assert "clock_change" in codes(load(folder, text, **keys))


def test_positions_come_from_a_second_file(tmp_path):
    (tmp_path / "wells.csv").write_text("well;x\nb;0,25\na;0,5\nc;0,75\n")
    for text, keys in (("t,a,b|1,10,20", {}), ("t,id,value|1,a,10|1,b,20", {"sensor": "id"})):
        problem = load(tmp_path, text, positions={"file": "wells.csv", "sensor": "well"}, **keys)
        (readings,) = problem.readings
        assert dict(zip(readings.points[:, 0], readings.values, strict=True)) == {0.5: 10, 0.25: 20}
        assert codes(problem) == ["unused_sensor"]


def test_a_workbooks_header_may_open_with_a_number_sign(tmp_path):
    book = openpyxl.Workbook()
    for row in (["#", "t", "a"], [1, 0, 4], [2, 5, 6]):
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    assert load(tmp_path, "", file="log.xlsx", **ONE).readings[0].values.tolist() == [4, 6]


def test_notes_above_the_readings_are_passed_over(tmp_path):
    text = "When;Note|2024-06-02 08:00;started|When;p;T|2024-06-02 09:00;5;1|2024-06-02 09:01;5;2"
    assert load(tmp_path, text, time="When", sensors={"3": [0.5]}, **START).readings[0].values.tolist() == [
        1,
        2,
    ]


@pytest.mark.parametrize(
    ("text", "keys", "code", "row"),
    [
        ("t,a|0,20.1|1,-9.9E+37|2,20.3|3,20.4", {}, "gap_code", 3),
        ("t,a|0,20.1|1,20.2|2,20.3|3,850", {}, "gap_code", 5),
        ("t,a|0,20.1|1,20.2|2,9E37|3,9E37|4,9E37", {}, "gap_code", 4),
        ("t,a|0,3|1,-9999", {}, "gap_code", 3),
        ("t,a|00:00:00,1|11:00:00,2|23:00:00,3|01:00:00,4", {}, "time_backwards", 5),
        ("n,t,a|p,0,1|q,3,2|r,9,9|Mean,4,4", {}, "summary_row", 5),
        ("n,t,a|p,0,1|q,3,2|r,9,9|Ø,4,4", {}, "summary_row", 5),
        ("s,T,a|0,21.5,1|10,21.6,2", {}, "time_column", None),
    ],
)
def test_what_is_odd_is_named(tmp_path, text, keys, code, row):
    (notice,) = (notice for notice in load(tmp_path, text, **ONE | keys).notices if notice.code == code)
    assert row is None or f"row {row}" in notice.message


@pytest.mark.parametrize(
    "values", [[20, 99.9, 100, 100.1, 100], [1e-9, 1e-7, 1e-4, 1, 1e-3], [0, 0, 0, 5, 0], [9, 7, 4, 2, 1]]
)
def test_honest_records_raise_no_warning(tmp_path, values):
    text = "|".join(["t,a", *(f"{50 - 10 * i},{value}" for i, value in enumerate(values))])
    assert codes(load(tmp_path, text, **ONE)) == []


def test_a_long_hole_in_a_series_is_named(tmp_path):
    rows = [f"{t},{t},{t + 2}" for t in (*range(15), *range(85, 101))]
    problem = load(tmp_path, "|".join(["t,p,q", *rows]), 100, "series", value=["p", "q"])
    assert codes(problem) == ["series_hole"] and "row 16" in problem.notices[0].message


@pytest.mark.parametrize(
    ("text", "keys", "words"),
    [
        ("t,a|-5,1|0,2", ONE, "window"),
        ("t,a|5,1|6,2", ONE | {"window": [0, 1]}, "holds no row"),
        ("t,1,2,5|0,7,8,9", {"sensors": {"2": [0.2], "4": [0.4]}}, "no column '4'"),
        ("When,Value|0,18,562|60,19,125", {"time": 1, "sensors": {"2": [0.5]}}, "row 2 has 3 cells"),
        ("t,a,b|0,1,2|t,b,a|5,2,1", ONE, "row 3 .* another order"),
        ("n,a|,1|,2|,|,4", ONE | {"interval": 1}, "row 4 holds no reading"),
        ("t,a|2024-03-31 02:30,1", ONE | START | {"zone": "Europe/Berlin"}, "does not exist"),
        ("t,a|0,1", ONE | {"zone": "Europe/Berln"}, "Europe/Berlin"),
        ("t,a|9.30,1", ONE | {"time_format": "%H:%M"}, "row 2.*does not fit"),
        ("t,id,value|0,b,1", ONE | {"sensor": "id"}, "no reading of the sensor 'a'"),
        ("t,a|0,1", ONE | {"interval": 1, "time": "t"}, "in place of"),
    ],
)
def test_what_cannot_be_read_is_refused(tmp_path, text, keys, words):
    with pytest.raises(InputError, match=words):
        load(tmp_path, text, **keys)
