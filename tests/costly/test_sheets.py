"""Each filled row of a sheet is read against its own point, or the sheet is refused by line."""

import io

import numpy as np
import pandas as pd
import pytest

from medsample._execution.sheet import blank_sheet, read_sheet

POINTS = np.array([[0.25, 1234.0], [0.5, 2460000.125], [0.75, 2460003.5]])
VALUES = {1: -1.5, 2: -2.5, 3: -3.5}
HEAD, ONE, TWO, THREE = (
    "id,a,b,value\n",
    "1,0.25,1234,-1.5\n",
    "2,0.5,2460000.125,-2.5\n",
    "3,0.75,2460003.5,-3.5\n",
)


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8", labels=("a", "b")):
        (file := tmp_path / "sheet.csv").write_bytes(text.encode(encoding, "replace"))
        return read_sheet(file, labels, POINTS, response=False)

    return read_text


def filled(labels):
    return blank_sheet(POINTS, np.arange(1, 4), labels).assign(value=list(VALUES.values()))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("\ufeffid,a,value\r\n1,0.25,-1.234\r\n2,0.5,\r\n", -1.234),
        ("Run 2, 1 May\n\n ID \tA\tValue\tnote\n\tkg\tnats\n1\t0.2\t−1,234.5\té\n", -1234.5),
        ("sep=;\nid;a;value;note\n1;0,25;-1,234;é\n;;;\n", -1.234),
        ("id|value\r1,0|-1.234.567,5\r", -1234567.5),
        ('id,a,b,value\n1,25.0%,"1,234",12.5 %\n', 0.125),
        ('id,value,"a\nnote"\n1,-1,"two\nlines"\n1,-1.0,again\n', -1),
        ("id,value\n1,FAILED\n1,nan\n", np.nan),
        ("id,value\n1,-Inf\n", -np.inf),
    ],
)
def test_a_value_as_spreadsheets_save_it(read, text, expected):
    np.testing.assert_equal(read(text), {1: expected})


@pytest.mark.parametrize(
    "rest",
    [
        HEAD + TWO + THREE,
        "\nSecond batch, Monday\n\ufeffValue,ID\n-2.5,2\n-3.5,3\n",
        '"id";"b";"value"\n2;2.460.000,13;-2,500\n3;2,46E+06;-3,5\n',
    ],
)
def test_parts_pasted_together_keep_their_own_headings(read, rest):
    assert read(HEAD + ONE + rest) == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id;a;value\n1;0,25;-1.234\n", "line 2 .* thousands"),
        ('id,value\n1,"-1,234"\n', "line 2 .* thousands"),
        ("id,value\n1,-1,5\n", "line 2 .* decimal comma"),
        ("id,value\n1,NA\n", "line 2 .* no number"),
        ("id,value\n1,inf\n", r"line 2 .* \+inf"),
        ("id,value\n,3\n", "line 2 .* its id"),
        ("id,value\n4,3\n", "line 2 has the id 4"),
        ("id,value\n1,3\n1,4\n", "line 3 .* than line 2"),
        ("id,value,id,value\n1,3,2,4\n", "line 1 has several"),
        ("id,value,\n1,,3\n", "line 2 .* no heading"),
        ("id,value\n1,3\nid,minutes\n2,4\n", "line 3 has headings"),
        ('id,value,note\n1,3,"open\n2,4,\n3,5,"x"\n', "line 2 opens a quotation"),
        pytest.param('id,value,note\n1,3,"open\n' + "2,4,\n" * 30_000, "line 2 opens", id="long"),
        (ONE + HEAD + TWO, "line 1 .* above the headings"),
        (HEAD + ONE + "2,0.5\n", "line 3 .* only some"),
        (HEAD + ONE + TWO.replace(",", ";"), "line 3 .* do not fit"),
        (HEAD + ONE + "2;0,5;2460000,1;-2,5\n", "line 3"),
        (HEAD + ONE + "2 failed\n", "line 3 .* do not fit"),
        (HEAD + ONE.replace("0.25", "50%"), "line 2 .* sorted together"),
        (HEAD + ONE.replace("0.25", "$0.25"), "line 2 .* Format that column"),
        (HEAD + ONE.replace("1234", '"1,432"'), "line 2 .* sorted together"),
        (HEAD + TWO.replace("2460000.125", "2460003.5"), "line 2 .* sorted together"),
        (HEAD + ONE.replace("1234", "1235"), "line 2 .* sorted together"),
    ],
)
def test_a_row_that_cannot_be_read_is_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_utf_16_is_named(read):
    with pytest.raises(ValueError, match="UTF-16"):
        read(HEAD + ONE, "utf-16")


@pytest.mark.parametrize(
    "labels", [("=1+1", "+b"), ("-a", "@b"), ("\ta", " =b"), ("=a", "'=a"), ("θ", "µ"), ("a", "A")]
)
def test_any_name_stays_text_and_its_column_is_still_checked(read, labels):
    table = filled(labels)
    assert not any(name.strip(" ").startswith(tuple("=+-@\t")) for name in table.columns)
    missorted = table.copy()
    missorted.iloc[:, 0] = POINTS[::-1, 0]
    for save in (
        lambda t: read(t.to_csv(), labels=labels),
        lambda t: read(t.to_csv(), "cp1252", labels),
        lambda t: read(t.to_csv().encode().decode("cp1252"), labels=labels),
        lambda t: read(t.rename(columns=lambda n: n.removeprefix("'")).to_csv(), labels=labels),
    ):
        assert save(table) == VALUES
        with pytest.raises(ValueError, match="sorted together"):
            save(missorted)


def test_frames_as_pandas_reads_them():
    table = filled(["a", "b"])
    unheaded = pd.read_csv(io.StringIO(table.to_csv()), header=None)
    for frame in (table.astype("float32"), table.reset_index(), unheaded):
        assert read_sheet(frame, ["a", "b"], POINTS, response=False) == VALUES


def test_a_workbook_has_no_formula_and_all_its_sheets_are_read(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    labels, file = ["=1+1", "value"], tmp_path / "sheet.xlsx"
    table = blank_sheet(POINTS, np.arange(1, 4), labels).assign(value_=[-1.234, None, "failed"])
    with pd.ExcelWriter(file) as writer:
        pd.DataFrame(POINTS).to_excel(writer, sheet_name="scratch")
        table[:2].to_excel(writer, sheet_name="first", startrow=2)
        table[2:].to_excel(writer, sheet_name="second")
    np.testing.assert_equal(read_sheet(file, labels, POINTS, False), {1: -1.234, 3: np.nan})
    book = openpyxl.load_workbook(file)
    assert book["second"]["B1"].data_type == "s"
    book["second"]["D2"] = "#DIV/0!"
    book.save(file)
    with pytest.raises(ValueError, match="row 2 of 'second'"):
        read_sheet(file, labels, POINTS, False)
