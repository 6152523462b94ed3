import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pytest

import jsmjls as sm
from jsmjls.errors import InputError, JsmjlsWarning
from jsmjls.io.tables import sheets
from jsmjls.io.tables.reading import read_columns, read_durations, read_matrix
from jsmjls.io.tables.text import read_text


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def workbook(tmp_path):
    def save(**tables):
        book = openpyxl.Workbook()
        for title, rows in tables.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "table.xlsx")
        return tmp_path / "table.xlsx"

    return save


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(saved, encoding, ending):
    text = "mode\nréduit €\nGröße\n"
    assert read_text(saved(text.replace("\n", ending).encode(encoding))) == text


def test_one_windows_letter_in_a_utf8_file(saved):
    assert read_text(saved("é,".encode() + "é".encode("cp1252"))) == "é,é"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"a\n\xf0\xe0\xe1\xee\xf2\xe0", "line 2 is not in UTF-8"),
        ("设备故障".encode("gbk"), "line 1 is not in UTF-8"),
        ("エラー".encode("cp932"), "line 1 is not in UTF-8"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR", "not a text file"),
        ("abc".encode("utf-16")[:-1], "cut short"),
    ],
)
def test_unreadable_text_is_refused(saved, content, cause):
    with pytest.raises(InputError, match=cause):
        read_text(saved(content))


def test_missing_files_folders_and_large_files_are_refused(saved, tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read_text(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="cannot be read"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="past the limit of 3 bytes"):
        read_text(saved("1234"), limit=3)


@pytest.mark.parametrize("column", [None, "hours"])
@pytest.mark.parametrize(
    "text",
    [
        "hours\n1.5\n1234.25\n3",
        "hours\n1,5\n1234,25\n3\n",
        "hours,\n1.5,\n1234.25,\n3,\n,\n",
        'hours\n1.5\n"1,234.25"\n3e0\n',
        "pump;Hours \na;1,5\nb;1.234,25\nc;3\n",
        "pump\thours\na\t1,5\nb\t1\xa0234,25\nc\t3\n",
        "sep=;\npump;hours\na;1.5\nb;1234.25\nc;3\n",
        "Repairs, 2024\n\npump, hours\na, 1.5\n\n  \nb, 1234.25\nc, 3\n",
        "Rows,3\nBy,me\n\npump,hours\n,(h)\na,1.5\nb,1234.25\nc,3\n",
        "Hours\npump,hours\na,1.5\npump,hours\nb,1234.25\nc,3\n",
        'note,hours\n"two\nlines",1.5\n"a;b",1234.25\n5" pipe,3\nd,\n',
    ],
)
def test_saved_forms_of_durations(saved, text, column):
    durations, censored = read_durations(saved(text), column)
    assert durations.tolist() == [1.5, 1234.25, 3]
    assert censored is None


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("hours\n", "row 1|no rows"),
        ("hours\n1\nn/a\n", "row 3, column 'hours': 'n/a' is not a finite number"),
        ("hours\nn/a\n1\n", "row 2.*'n/a'"),
        ("hours\nabout 1.5\n1\n", "row 2.*'about 1.5'"),
        ("hours\n1\n1e999\n", "row 3.*not a finite number"),
        ("hours\n1\n-2\n", "row 3.*not a positive duration"),
        ("a;hours\nx;1,5\nx;2.5\n", "row 3.*with the decimal mark ','"),
        ("a;hours\nx;1.234\nx;12\n", "row 2.*'1.234' is ambiguous.*`decimal`"),
        ('a,hours\nx,"1,234"\n', "'1,234' is ambiguous"),
        ("a,hours\nx,1,5\n", "row 2: has 3 cells under 2 headings"),
        ('a,hours\nx,1\n"x,2\nx,3\n', "row 3: a quote is not closed"),
        ("a,b\n1,2\n", "one of 'a', 'b' with the option `column`"),
        ("1,5\n2,5\n", "option `decimal`"),
    ],
)
def test_doubtful_durations_are_refused(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_durations(saved(text))


def test_the_decimal_option_settles_a_doubt(saved):
    path = saved("a;hours\nx;1.234\n")
    assert read_durations(path, decimal=".")[0] == 1.234
    assert read_durations(path, decimal=",")[0] == 1234
    assert read_durations(saved("1,5\n2,5\n"), decimal=",")[0].tolist() == [1.5, 2.5]


def test_a_wrong_column_lists_the_right_ones(saved):
    with pytest.raises(InputError, match="no column 'days'; its columns are 'pump', 'hours'"):
        read_durations(saved("Title\npump,hours\na,1\n"), "days")
    with pytest.raises(InputError, match="2 columns named 'hours'"):
        read_durations(saved("hours,hours\n1,2\n"), "hours")


def test_a_row_of_totals_is_left_out(saved):
    with pytest.warns(JsmjlsWarning, match="row 4: left out"):
        assert read_durations(saved("pump,hours\na,1\nb,2\nTotal,3\n"))[0].tolist() == [1, 2]


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n0,4e3\n",
        "1,5;-2\n0;4000\n",
        "1.5\t\u22122\n0\t4000\n",
        "   1.5000e+00  -2.0000e+00\n   0.0000e+00   4.0000e+03\n",
        "Plant A\n\nx1,x2\n1.5, -2,\n\n0, 4000,\n",
        ",x1,x2\nx1,1.5,-2\nx2,0,4000\n",
        ",0,1\n0,1.5,-2\n1,0,4000\n",
    ],
)
def test_saved_forms_of_a_matrix(saved, text):
    assert read_matrix(saved(text)).tolist() == [[1.5, -2], [0, 4000]]


def test_a_column_vector_with_decimal_commas(saved):
    assert read_matrix(saved("0,05\n1\n")).tolist() == [[0.05], [1]]
    assert read_matrix(saved("0,5\n1,5\n"), decimal=",").tolist() == [[0.5], [1.5]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3\n", "row 2: has 1 cells, but row 1 has 2"),
        ("1,x\n3,4\n", "row 1, column '2': 'x'"),
        ("NaN,NaN\n3,4\n", "row 1.*not a finite number"),
        (",0,1\n0,1,2\n2,3,4\n", "row 1, column '1': an empty cell"),
    ],
)
def test_a_broken_matrix_is_refused(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_matrix(saved(text))


def test_names_stay_text(saved, workbook):
    names = ["01", "1", "<script>", "=1+1", "NA", "None"]
    for path in saved("\n".join(["mode", *names])), workbook(log=[[n] for n in ["mode", *names]]):
        codes, found = read_columns(path, ["mode"])[0].labels()
        assert [found[code] for code in codes] == names


def test_typing_slips_are_one_name_with_a_warning(saved):
    (column,) = read_columns(saved("mode\nup\nup\nUp.\né\ne\u0301\na\nA\n"), ["mode"])
    with pytest.warns(JsmjlsWarning, match="read 'Up.' as 'up'$"):
        assert column.labels()[1] == ["A", "a", "up", "é"]


def test_workbooks(workbook):
    path = workbook(A=[["Plant"], [], [None, 1.234, 2], [None, 3, 4]], stays=[["hours"], [1.234]])
    assert read_matrix(path, sheet="a").tolist() == [[1.234, 2], [3, 4]]
    assert (
        read_durations(path, "hours")[0] == read_durations(path, "hours", decimal=",")[0] == 1.234
    )
    with pytest.raises(InputError, match="option `sheet`"):
        read_matrix(path)
    with pytest.raises(InputError, match="no sheet 'B'"):
        read_matrix(path, sheet="B")


def test_a_formula_gives_its_saved_value(workbook, tmp_path):
    plain = zipfile.ZipFile(workbook(A=[[1], ["=1+1"]]))
    with plain, zipfile.ZipFile(tmp_path / "computed.xlsx", "w") as computed:
        for name in plain.namelist():
            part = plain.read(name).replace(b"<v />", b"<v></v>")
            computed.writestr(name, part.replace(b"<v></v>", b"<v>2</v>"))
    assert read_matrix(tmp_path / "computed.xlsx").tolist() == [[1], [2]]


def test_damaged_and_oversized_workbooks_are_refused(workbook, saved, monkeypatch):
    path = workbook(A=[[1]])
    with pytest.raises(InputError, match="not a readable"):
        read_matrix(saved(path.read_bytes()[:200]))
    monkeypatch.setattr(sheets, "MAX_WORKBOOK_BYTES", 100)
    with pytest.raises(InputError, match=r"unpacked size.*past the limit"):
        read_matrix(path)


def test_samples_from_a_file_or_an_array(saved):
    path = saved("hours,running\n1,no\n2,YES\n3,0\n4,false\n")
    for samples in (
        sm.Samples(file=path, censored="running"),
        sm.Samples([1, 2, 3, 4], censored=[0, 1, 0, 0]),
    ):
        np.testing.assert_allclose(samples.masses, [1 / 4, 0, 3 / 8, 3 / 8])
    with pytest.raises(InputError, match="either durations or a file"):
        sm.Samples([1.0], file=path)


def test_reading_imports_neither_jax_nor_pandas(saved):
    code = (
        "import sys; from jsmjls.io.tables.reading import read_matrix; read_matrix(sys.argv[1]);"
        "sys.exit('jax' in sys.modules or 'pandas' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, saved("1")], check=True)
