import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gyral.dataset.tables import label_key, read_table, write_table, write_workbook
from gyral.errors import InputError

CLEAN = "id\tage\tsite\nsub-01\t25.5\tZürich\nsub-02\tn/a\tGenève\nsub-03\t1.125\tZürich\n"
GERMAN = CLEAN.replace(".", ",").replace("\t", ";")


def read(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path)


def assert_is_clean(table):
    assert list(map(label_key, table.text("id"))) == ["1", "2", "3"]
    np.testing.assert_array_equal(table.numbers("age"), [25.5, np.nan, 1.125])
    assert table.text("site") == ["Zürich", "Genève", "Zürich"]


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", "\t\t\n\t\t\n")),
        *(CLEAN.replace("\t", separator) for separator in (",", ";", " , ", "|", "   ")),
        *(CLEAN.replace("n/a", gap) for gap in ("", "NA", "NaN", "#N/A", " N/A ")),
        CLEAN.replace(".", ","),
        GERMAN,
        "sep=;\n" + GERMAN,
        "Our study, 2024;;\n;;\n" + GERMAN,
        "# exported\n" + CLEAN,
        CLEAN.replace("\t", ",").replace("25.5", '"25,5"').replace("1.125", '"1,125"'),
        CLEAN.replace("id\tage\tsite", " ID \tAge\xa0\tSITE"),
        CLEAN.replace("sub-01", "1").replace("sub-02", "SUB-002").replace("sub-03", "3.0"),
    ],
)
def test_a_table_as_saved_equals_the_clean_one(tmp_path, content):
    assert_is_clean(read(tmp_path, content))


def test_a_workbook_with_a_title(tmp_path):
    book = openpyxl.Workbook()
    rows = [["Study"], [], ["id", "age", "site"], [1, 25.5, "Zürich"], [2, None, "Genève"]]
    for row in [*rows, [3, 1.125, "Zürich"]]:
        book.active.append(row)
    book.save(tmp_path / "table.xlsx")
    assert_is_clean(read_table(tmp_path / "table.xlsx"))


def test_a_guessed_code_page_is_noted(tmp_path):
    assert "Windows-1252" in read(tmp_path, CLEAN.encode("cp1252")).notes[0]


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("1.234,5\n2;1.300", [1234.5, 1300]),
        ("1,234.5\n2;1,300", [1234.5, 1300]),
        ("1 234,5\n2;\u22122e-3", [1234.5, -0.002]),
    ],
)
def test_thousands_are_read_once_a_neighbour_settles_them(tmp_path, cells, values):
    assert read(tmp_path, f"id;tiv\n1;{cells}\n").numbers("tiv").tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id;x\n1;1,234\n2;1,456\n", "line 2, column 'x': '1,234' could mean 1234 or 1.234"),
        ("id;x\n1;987\n2;1.456\n", "line 3, column 'x': '1.456' could mean 1456"),
        ("id,x\n1,20\n2,21\n3,2O\n", "line 4, column 'x': '2O' is not a number"),
        ("id,x\n1,20\n2,21\n3,22,5\n", "line 4: '5' stands in a column without a name"),
        ("id,x\nsub-1,20,5\nsub-2,21,5\n", "decimal commas"),
        ("sub-1,20\nsub-2,21\n", "Add a header row"),
        ("id,x,x\n1,2,3\n", "2 columns named 'x'"),
        ('id,x,y\n1,2,"a\n2,3,b\n3,4,c\n', "line 2: a quotation mark is not closed"),
        ("id,xx\n1,2\n", "Did you mean 'xx'"),
        ("", "is empty"),
        (b"\xd0\xcf\x11\xe0 old workbook", "old-style Excel"),
    ],
)
def test_what_is_in_doubt_is_refused_with_its_place(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content).numbers("x")


def test_minus_is_a_level_beside_plus(tmp_path):
    table = read(tmp_path, "id,amyloid,age\n1,+,70\n2,-,-\n")
    assert (table.text("amyloid"), table.text("age")) == (["+", "-"], ["70", None])


@given(st.lists(st.floats(-1e12, 1e12, allow_subnormal=False), min_size=1, max_size=6))
def test_written_numbers_come_back(tmp_path_factory, values):
    path = tmp_path_factory.mktemp("table") / "numbers.tsv"
    write_table(path, [{"id": f"p{row}", "x": value} for row, value in enumerate(values)])
    np.testing.assert_allclose(read_table(path).numbers("x"), values, rtol=1e-9)


def test_text_stays_text_in_spreadsheets(tmp_path):
    rows = [{"name": "=1+1", "value": -2.5}, {"name": "@SUM(A1)", "value": np.nan}]
    write_table(tmp_path / "out.tsv", rows)
    assert (tmp_path / "out.tsv").read_text() == "name\tvalue\n'=1+1\t-2.5\n'@SUM(A1)\tn/a\n"
    assert read_table(tmp_path / "out.tsv").text("name") == ["=1+1", "@SUM(A1)"]
    write_workbook(tmp_path / "out.xlsx", {"results": rows})
    sheet = openpyxl.load_workbook(tmp_path / "out.xlsx").active
    assert (sheet["A2"].value, sheet["A2"].data_type, sheet["B2"].value) == ("=1+1", "s", -2.5)
