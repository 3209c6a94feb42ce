import numpy as np
import pandas as pd
import pytest

import jaxmeta as jm
from jaxmeta.files.points import read_points, stack_of
from jaxmeta.problem.spaces import Layout

LAYOUT = Layout(
    {"wood": jm.Choice(["NA", "chêne", "a;b"]), "n": jm.Choice([8, 16]), "t": jm.Real(0, 2000, 2)}
)
FRAME = pd.DataFrame(
    {"Wood": ["chêne", "NA", "a;b"], "n": [16, 8, 8], "t[0]": [0.25, 1500.5, 2000]}
    | {"t[1]": [1.0, 2, 3], "note": ["x", "y\nz", ""], "f": [-1.5e-7, np.nan, 2]}
)
CODES = [[1, 0.25, 1, 1], [0, 1500.5, 2, 0], [0, 2000, 3, 2]]


def read(table):
    return read_points("known", table, LAYOUT, ["f"])[:2]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"index": False, "sep": ";", "decimal": ",", "encoding": "cp1252"},
        {"sep": "\t", "encoding": "utf-16", "na_rep": "#N/A"},
        {"index": False, "encoding": "utf-8-sig", "lineterminator": "\r\n", "quoting": 1},
    ],
)
def test_a_file_reads_as_its_frame(options, tmp_path):
    FRAME.to_csv(tmp_path / "a.csv", **options)
    for table in (tmp_path / "a.csv", FRAME, FRAME.to_dict("records")):
        codes, values = read(table)
        np.testing.assert_array_equal(codes, CODES)
        np.testing.assert_array_equal(values[:, 0], FRAME.f)


def test_a_title_and_an_ambiguous_comma(tmp_path):
    (path := tmp_path / "a.csv").write_text("Runs, May\n\nn;t_0;t_1;wood;F\n8;1,500;2;NA;3\n")
    with pytest.raises(jm.InputError, match=r"line 4: the comma in '1,500'"):
        read(path)
    assert read({"path": path, "decimal": ","})[0][0, 1] == 1.5


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (FRAME.drop(columns="n"), "known has no column n, only Wood"),
        (FRAME.drop(columns="f"), "known has no column f"),
        (FRAME.assign(f="cheap"), "row 0, f: 'cheap' is not a finite number"),
        (FRAME.assign(n=np.nan), r"row 0, x\.n: nan is not"),
        (FRAME.assign(Wood="pine"), "'pine' is not in Choice"),
        (3, "must be a DataFrame"),
    ],
)
def test_a_bad_table_is_explained(table, message):
    with pytest.raises(jm.InputError, match=message):
        read(table)


def test_known_rows_outside_the_space_are_left_out_but_a_start_is_refused():
    table = FRAME.assign(n=[16, 9, 8])
    with pytest.warns(UserWarning, match="1 of 3 rows lie outside.*row 1"):
        assert len(read(table)[0]) == 2
    with pytest.raises(jm.InputError, match="x0, row 1"):
        stack_of("x0", table, LAYOUT)


def test_a_start_may_be_a_table_or_a_list_of_dicts():
    points = [{"wood": "chêne", "n": 16, "t": [0.25, 1]}, {"wood": "NA", "n": 8, "t": [1500.5, 2]}]
    for start in (FRAME[:2], points):
        stack = stack_of("x0", start, LAYOUT)
        assert [stack[name].tolist() for name in ("wood", "n")] == [[1, 0], [16, 8]]
        assert stack["t"].tolist() == [[0.25, 1], [1500.5, 2]]


@pytest.mark.parametrize(
    "text",
    [
        "grade,t,f\n# 1,0.1,1\n# a note\n# plain,0.9,9\n#,0.2,2\n#,,\nplain,0.3,3\n",
        "run,grade,t,f\n# 1,#,0.1,1\n# a note,,,\n# 2,plain,0.2,2\nlast,# 1,0.3,3\n",
        "t,grade,f\n0.1,#,1\n# 0.9,plain,9\n0.2,# 1,2\n#\n0.3,plain,3\n",
        ",t,grade,f\n0,0.1,#,1\n# 1,0.9,plain,9\n2,0.2,# 1,2\n3,0.3,plain,3\n",
    ],
)
def test_a_label_with_a_hash_is_no_comment(text, tmp_path):
    (path := tmp_path / "a.csv").write_text(text)
    layout = Layout({"grade": jm.Choice(["# 1", "#", "plain"]), "t": jm.Real(0, 1)})
    assert read_points("known", path, layout, ["f"])[1].ravel().tolist() == [1, 2, 3]
