"""A cell means what a spreadsheet would show, and a file is what its name says."""

import json
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import jaxmeta as jm
from jaxmeta.cli import main
from jaxmeta.files.points import read_points
from jaxmeta.files.writing import write_table
from jaxmeta.problem.spaces import Layout

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SPACE = jm.Real(0, 9)


def read(path, space=SPACE):
    codes, values, *_ = read_points("known", path, Layout({"a": space}), ["f"])
    return np.hstack([codes, values]).tolist()


@pytest.fixture
def saved(tmp_path):
    def save(*rows, formats=None, results=(), calculated=False):
        """`results` are saved with the formulas, in turn; `calculated` is as Excel leaves it."""
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cell, number_format in (formats or {}).items():
            book.active[cell].number_format = number_format
        book.calculation.fullCalcOnLoad = None if calculated else True
        book.save(tmp_path / "draft.xlsx")
        path = tmp_path / "a.xlsx"
        with zipfile.ZipFile(tmp_path / "draft.xlsx") as old, zipfile.ZipFile(path, "w") as new:
            for name in old.namelist():
                text = old.read(name).decode()
                for result in results:
                    kind = ' t="str"' if result == "" else ""
                    cell = rf"{kind}>\1<v>{result}</v>"
                    text = re.sub(r"(?<!\"str\")>(<f>[^<]*</f>)<v ?(/>|></v>)", cell, text, count=1)
                new.writestr(name, text)
        return path

    return save


@pytest.mark.parametrize(
    ("number_format", "value", "shown"),
    [
        ("0.0%", 0.715, 71.5),
        ("0.0_%", 71.5, 71.5),
        ("0.0*%", 71.5, 71.5),
        ('0.0" %"', 71.5, 71.5),
        (r"0.0\%", 71.5, 71.5),
        (r"0.0\\%", 0.715, 71.5),
        (r"0.0\"%\"", 0.715, 71.5),
        ("0.0[$%-409]", 71.5, 71.5),
        ('0.0";"%', 0.715, 71.5),
        ("0.0%_);[Red](0.0%)", -0.715, -71.5),
        ("0.0;-0.0%", 71.5, 71.5),
        ("0.0%;-0.0", -71.5, -71.5),
        ("0.0;-0.0;0%", 71.5, 71.5),
        ("0.0%;;", -0.715, -71.5),
        ("[<=1]0.0%;0.0", 71.5, 71.5),
        ("[<=1]0.0%;0.0", 0.715, 71.5),
    ],
)
def test_a_number_is_as_large_as_its_format_shows_it(number_format, value, shown, saved):
    assert read(saved(["a", "f (%)"], [1, value], formats={"B2": number_format})) == [[1, shown]]


@pytest.mark.parametrize(
    "choices", [[0.1, 0.05], [10, 5], ["10%", "5%"], ["none", 0.05], [1.5, 0.05]]
)
def test_five_per_cent_is_found_among_choices(choices, saved, tmp_path):
    (text := tmp_path / "a.csv").write_text("a (%),f\n5%,1")
    assert read(text, jm.Choice(choices)) == [[1, 1]]
    for value, number_format in ((0.05, "0%"), (5, '0"%"')):
        path = saved(["a", "f"], [value, 1], formats={"A2": number_format})
        assert read(path, jm.Choice(choices)) == [[1, 1]]


@pytest.mark.parametrize("results", [(), (0, 0)])
@pytest.mark.parametrize("row", [[2, "=A2+9"], ["=A2+1", "=A3*2"], ["=A2+1", 4]])
def test_a_formula_that_was_never_computed_is_refused(row, results, saved):
    path = saved(["a", "f"], [1, 5], row, results=results)
    for reader in (read, jm.indicators.read_front):
        with pytest.raises(jm.InputError, match=r"row 3.*without its value; open"):
            reader(path)


def test_computed_and_unused_formulas_are_sound(saved):
    rows = ["a", "f"], [1, "=A2-1"], [2, "=A3*2"], [3, '=""']
    found = read(saved(*rows, results=(0, 4, ""), calculated=True))
    np.testing.assert_array_equal(found, [[1, 0], [2, 4], [3, np.nan]])
    with pytest.warns(UserWarning, match="row 2, f: this formula is read as 0"):
        assert read(saved(*rows[:3], results=(0, 4))) == [[1, 0], [2, 4]]
    assert read(saved(["a", "f", "cost"], [1, 5, "=A2"], [None, "=A3", "=A3"])) == [[1, 5]]


def test_an_error_cell_is_a_failure_but_no_variable(saved):
    np.testing.assert_array_equal(read(saved(["a", "f"], [1, "#DIV/0!"])), [[1, np.nan]])
    with pytest.raises(jm.InputError, match=r"row 2, x\.a: '#REF!'"):
        read(saved(["a", "f"], ["#REF!", "#REF!"], [1, 2]))


@pytest.mark.parametrize(
    "contents",
    [
        b"a,f\n1,\x002\n",
        b"a,f\n1,2\n" + bytes(512),
        b"a,f\n" + b"1,2\n" * 400 + b"\x00,3\n",
        b"a,f\n" + "1,2\n3,4\n".encode("utf-16-le"),
        "a,f\n1,\x002\n".encode("utf-16"),
        "a,f,é\n1,2,\x00\n".encode("cp1252"),
    ],
    ids=range(6),
)
def test_a_nul_is_named(contents, tmp_path):
    (path := tmp_path / "a.csv").write_bytes(contents)
    for reader in (read, jm.indicators.read_front):
        with pytest.raises(jm.InputError, match=r"line \d+: there is a NUL.*UTF-16"):
            reader(path)


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_needs_no_mark(encoding, tmp_path):
    (path := tmp_path / "a.csv").write_bytes("温度上昇の記録\na,f\n1,2".encode(encoding))
    assert read(path) == [[1, 2]]


@pytest.mark.parametrize(
    "text",
    [
        "name,a,f\nA,1,3.5\nB,3,1\nTotal,4,4.5\n",
        "name;a;f\nA;1;3,5\nB;3;1\nSumme:;4;4,5\nMittelwert;2;2,25\nMax;3;3,5\n",
        "id,a,f\n1,1,3.5\n2,3,1\nGrand total,,9\n",
        "name,a,f\nTOTAL,4,4.5\nA,1,3.5\nB,3,1\n",
        "a,f,note\n1,3.5,ok\n3,1,ok\n2,2.25,average of all\n",
        "a,f\n1,3.5\n3,1\nTotal,4.5\n",
        "name,a,f\nAverage,1,3.5\nMax,3,1\n",
    ],
)
def test_a_summary_row_is_no_point(text, tmp_path, saved):
    (path := tmp_path / "a.csv").write_text(text)
    book = saved(*(line.split(";" if ";" in text else ",") for line in text.splitlines()))
    for table in (path, book):
        assert read(table) == jm.indicators.read_front(table).tolist() == [[1, 3.5], [3, 1]]


def test_a_total_that_does_not_add_up_is_left_out_with_a_warning(tmp_path):
    (path := tmp_path / "a.csv").write_text("name,mean,total\nA,1,3\nB,3,1\nTotal,7,7\n")
    with pytest.warns(UserWarning, match="line 4: the row 'Total'"):
        assert jm.indicators.read_front(path).tolist() == [[1, 3], [3, 1]]


def test_a_front_is_found_behind_a_sheet_of_notes_and_keeps_all_its_columns(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes", 2024])
    page = book.create_sheet()
    for row in (["１．５", "−2"], [3, 4]):
        page.append(row)
    book.save(tmp_path / "a.xlsx")
    assert jm.indicators.read_front(tmp_path / "a.xlsx").tolist() == [[1.5, -2], [3, 4]]
    (path := tmp_path / "a.csv").write_text("cost,mass,size\n$5,2,3\n$4,3,1\n")
    with pytest.raises(jm.InputError, match="a unit belongs in the column's heading"):
        jm.indicators.read_front(path)


def test_a_table_is_written_in_the_format_of_its_name(tmp_path):
    frame = pd.DataFrame({"a": [1, 2], "f": [np.inf, 0.25], "note": ["=1+1", None]})
    for name in ("a.XLSX", "a.tsv", "a.json", "a.csv"):
        write_table(frame, tmp_path / name)
    assert read(tmp_path / "a.XLSX") == read(tmp_path / "a.csv") == [[1, np.inf], [2, 0.25]]
    assert pd.read_excel(tmp_path / "a.XLSX").note[0] == "=1+1"
    assert (tmp_path / "a.tsv").read_text().startswith("a\tf\tnote\n1\tinf\t'=1+1\n")
    assert json.loads((tmp_path / "a.json").read_text())[1] == {"a": 2, "f": 0.25, "note": None}


@pytest.mark.parametrize("flags", [("--evaluated", "a.parquet"), ("--out", "a.csv")])
def test_a_misleading_name_is_refused_before_the_run(flags, tmp_path, capsys):
    assert main(["solve", "missing.py", flags[0], str(tmp_path / flags[1])]) == 1
    assert "end the name" in capsys.readouterr().err
