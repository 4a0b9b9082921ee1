from datetime import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dbfe_fem.case.schema import TableFile
from dbfe_fem.errors import InputError
from dbfe_fem.problem.scope import Scope
from dbfe_fem.tables.reader import read_table

seeded = settings(derandomize=True, deadline=None, max_examples=200, database=None)
START = datetime(2024, 3, 2)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "log.csv"

    def read(content, column="value", **keys):
        if isinstance(content, openpyxl.Workbook):
            content.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        options = TableFile.model_validate({"file": path.name, **keys}, context=Scope({}, {}))
        table = read_table(path, options, [column])
        return np.column_stack([table.times, table.columns[column]]).tolist(), table

    return read


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("\ufefft;value\r\n0,5;\u22121,25\r\n2;1.500,0\r\n", {}),
        ("Rod 3, run 2\n\n Value , note, T \nK,,s\n-1.25,Sensor 1,0.5\n# pause\n1500,,2\n,,\n", {}),
        ("t\tvalue\n0.5\t-1.25\n2\t1.5D3\n".encode("utf-16"), {}),
        ("t\tvalue\r0.5\t-1.25\r2\t1500\r".encode("utf-16-be"), {}),
        ('Time (s),value [K]\n"0,5","-1,25"\n2,1500\n', {}),
        ("t (s) value (K)\n0,5 -1,25\n2 1500\n", {}),
        ("run time   air temp\n0.5   -1.25\n2   1500\n", {"time": "run time", "column": "air temp"}),
        ("# time (min), head (m)\n0.5 -1.25\n2 1500", {"time": "time (min)", "column": "head (m)"}),
        ("A title of many words\n0.5 -1.25\n2 1500", {"time": 1, "column": "2"}),
        ("t,1,2\n0.5,9,-1.25\n2,9,1500", {"column": "2"}),
        ("t;Темп\n0,5;-1,25\n2;1500".encode("cp1251"), {"column": "Темп"}),
        ("t\tvalue\n0,500\t-1,250\n2\t1500", {}),
        ("t;value\n0,5;-1,25\n2;1.500", {"decimal": ","}),
        ("t,value\n30,-1.25\n120,1500", {"time_scale": "1/60"}),
        ("t,value\n0:00:00.5,-1.25\n0:00:02,1500", {}),
    ],
)
def test_spellings_of_one_table(read, content, keys):
    assert read(content, **keys)[0] == [[0.5, -1.25], [2, 1500]]


@pytest.mark.parametrize(
    ("first", "second", "keys"),
    [
        ("2024-03-02 06:00", "2024-03-13T13:00:00", {}),
        ("02.03.2024 06:00", "13.03.2024 13:00", {}),
        ("3/2/2024 6:00 AM", "3/13/2024 1:00:00 PM", {}),
        ("02/03/24 06:00", "13/03/24 13:00", {"date_order": "dmy"}),
        ("2-Mar-2024 06:00", "13 March 2024 13:00", {}),
        ("2024-03-02T07:00+01:00", "2024-03-13T13:00Z", {"start": "2024-03-02T00:00Z"}),
    ],
)
def test_stamps(read, first, second, keys):
    rows, _ = read(f"t,value\n{first},1\n{second},2", **{"start": START, "time_scale": "1/3600", **keys})
    assert np.allclose(rows, [[6, 1], [11 * 24 + 13, 2]])


def test_date_and_time_columns(read):
    rows, _ = read("Date Time value\n2024-03-02 00:01:00 5", time=["Date", "Time"], start=START)
    assert rows == [[60, 5]]


@pytest.mark.parametrize(
    ("content", "keys", "says"),
    [
        ("t,value\n1,5.3l", {}, "row 2.*5.3l"),
        ("t,value\n1,inf", {}, "row 2.*inf"),
        ("t,value\n0,5,1,25", {}, "row 2 has 4 cells"),
        ("t other value\n1 2 3\n2 3", {}, "row 3 has 2 cells"),
        ("t\t\tvalue\n1\t\t2\n3\t4", {}, "row 3 is out of line"),
        ("t\tvalue\n1\t1,250", {}, "1,250.*ambiguous.*decimal"),
        ("t;value\n0,5;1.500", {}, "1.500.*ambiguous"),
        ("t;value\n0,5;1.5", {}, "decimal point.*decimal comma"),
        ("t,value,value\n1,2,3", {}, "columns 2.*and 3"),
        ("time,T,value\n1,2,3", {}, "could each be 't'"),
        ("t,valeu\n1,2", {}, "Did you mean 'valeu'"),
        ('t,value,note\n1,2,"open\n3,4,\n5,6,', {}, "row 2.*quote"),
        ("t,value\n01/02/2024,1", {"start": START}, "date_order"),
        ("t,value\n2024-02-30,1", {"start": START}, "not a valid date"),
        ("t,value\n2024-03-02,1", {}, "start"),
        ("t,value\n45353.5,1", {"start": START}, "not a date"),
        ("t,value\n2024-03-02T00:00Z,1", {"start": START}, "time zone"),
        ("t,clock,value\n2024-03-02,10:00,1", {"start": START}, "another column"),
        ("t,value\n10:30,1", {}, "hours:minutes:seconds"),
        ("about 1,2\n3,4", {"time": 1, "column": "2"}, "row 1.*about 1"),
        ("time,1,2\n0,3,4", {"time": 1, "column": "2"}, "number or its name"),
        ("t,value\n", {}, "no rows"),
        (b"PK\x03\x04 cut short", {}, "xlsx"),
    ],
)
def test_doubtful_tables_are_refused(read, content, keys, says):
    with pytest.raises(InputError, match=f"log.csv: .*{says}"):
        read(content, **keys)


def test_gaps_and_text_rows_are_reported(read):
    rows, table = read("t,value\n1,\n2,NaN\nrestarted\n3,-9999\n4,ERR\n5,7", missing=[-9999, "ERR"])
    assert np.isnan(rows).sum() == 4
    assert table.rows.tolist() == [2, 3, 5, 6, 7]
    assert [notice.code for notice in table.notices] == ["text_rows"]
    assert read("NaN,2\n3,4", "2", time=1)[1].rows.tolist() == [1, 2]


def test_workbook(read):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Run 1")
    for row in (["Title"], [], ["t", "value"], [datetime(2024, 3, 2, 0, 1), 1.234], [START, "2,5"]):
        sheet.append(row)
    assert read(book, start=START)[0] == [[60, 1.234], [0, 2.5]]
    book.copy_worksheet(sheet)["B4"] = 8
    with pytest.raises(InputError, match="sheet = 'Run 1'"):
        read(book, start=START)
    assert read(book, start=START, sheet=3)[0][0] == [60, 8]


@seeded
@given(
    rows=st.lists(st.tuples(st.floats(0, 1e6), st.floats(-1e20, 1e20)), min_size=1, max_size=5),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Essai n° 3", "# 1, 2, 3"]),
    by_number=st.booleans(),
)
def test_a_saved_table_is_read_exactly_or_called_ambiguous(
    read, rows, marks, encoding, newline, title, by_number
):
    delimiter, decimal = marks
    lines = [delimiter.join(repr(value).replace(".", decimal) for value in row) for row in rows]
    content = newline.join([title, f"t{delimiter}value", *lines]).encode(encoding)
    keys = {"time": 1, "column": "2"} if by_number else {}
    try:
        found = read(content, **keys)[0]
    except InputError as error:
        assert "ambiguous" in str(error)
        found = read(content, decimal=decimal, **keys)[0]
    assert found == [list(row) for row in rows]


PIECES = [*'019.,;\t "\n\n-e#:', "t", "value", "NaN", "2024-03-02", "1/2/03", " 10:00", "Mar", "1e999"]


@seeded
@given(
    head=st.sampled_from([b"", b"t,value\n", b"t value\n", b"t;value\n1;"]),
    body=st.binary()
    | st.lists(st.sampled_from(PIECES), max_size=30).map(lambda parts: "".join(parts).encode()),
    keys=st.sampled_from([{}, {"start": START}, {"time": 1, "column": "2"}, {"time": [1, 2], "column": "3"}]),
)
def test_any_bytes_are_read_or_refused(read, head, body, keys):
    try:
        rows, _ = read(head + body, **keys)
    except InputError as error:
        assert str(error).startswith("log.csv: ")
    else:
        assert not np.isinf(rows).any()
