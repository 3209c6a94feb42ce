"""The reader of front files."""

import hypothesis.strategies as st
import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import arrays

import jaxmeta as jm
from jaxmeta.suites.fronts import read_front


@given(
    points=arrays(
        float,
        st.tuples(st.integers(1, 5), st.integers(2, 4)),
        elements=st.floats(allow_nan=False, allow_infinity=False),
    ),
    separator=st.sampled_from([" ", "\t", ",", ", ", ";", "   "]),
    line_end=st.sampled_from(["\n", "\r\n", "\n\n", " # note\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    header=st.booleans(),
)
def test_front_round_trips(tmp_path_factory, points, separator, line_end, encoding, header):
    rows = [[f"f{m}" for m in range(points.shape[1])]] * header + points.tolist()
    path = tmp_path_factory.mktemp("front") / "front"
    path.write_bytes(line_end.join(separator.join(map(str, row)) for row in rows).encode(encoding))
    np.testing.assert_array_equal(read_front(path), points)


@pytest.mark.parametrize(
    "text",
    [
        '"1.5","-2"\n"3","4"\n,\n',
        "１.５　−２\n3 4",
        "Front of run 7\n\ncost,mass\n1.5,-2\n3,4\n",
        "sep=;\nf1;f2\n1.5;-2\n3;4\n",
        "objective 1\tobjective 2\n1.5\t-2\n3\t4\n",
        ",f1,f2\n0,1.5,-2\n1,3,4\n",
        '"","f1","f2"\n"1",1.5,-2\n"2",3,4\n',
        "f2,f1\n-2,1.5\n4,3\n",
        ",f1,f2\n,1.5,-2\n,3,4\n",
        ",0,1\n0,1.5,-2.0\n1,3.0,4.0\n",
        "id,cost,mass\n7,1.5,-2\n9,3,4\n",
        "Unnamed: 0,0,1\n0,1.5,-2\n1,3,4\n",
        ",Unnamed: 0,a,b\n0,0,1.5,-2\n1,1,3,4\n",
        '"V1" "V2"\n"1" 1.5 -2\n"2" 3 4\n',
        '"";"V1";"V2"\n"1";1,5;-2\n"2";3;4\n',
        "design,cost,mass,note\nwing #2,1.5,-2,ok\nB7,3,4,ok\n",
        "A,1.5,-2\nB,3,4\n",
        "design,f1,f2\n#1,1.5,-2\n#2,3,4\n",
        "#1,1.5,-2\n# 2,3,4 # best\n",
        '"#1",1.5,-2\n"#ff0000",3,4\n',
        "# name,a,b\n#ff0000,1.5,-2\n# of May 3, 2024, by me\nB,3,4\n",
        "# run 7\n#1 1.5 -2\nB 3 4\n",
        "wing # 2,1.5,-2\nB,3,4\n",
        "A7 #2\t1.5\t-2\nB\t3\t4\n",
        "a,b,colour\n1.5,-2,#ff0000\n3,4,#00ff00\n",
        "# a,b\n1.5,-2\n#7,8\n# 7,8\n#####\n3,4 # 5,6\n",
        "# 2\n#seed 7\n1.5 -2 # 9\n# 7 8\n3 4\n",
        "x1,f1,f2,feasible\n0.3,1.5,-2,True\n0.4,3,4,True\n",
        "1,5 -2\n3,0 4\n",
        '"1,5","-2"\n3,4\n',
        "a\tb\n1,5\t-2\n3\t4\n",
    ],
)
def test_forms_that_spreadsheets_and_people_write(tmp_path, text):
    (tmp_path / "front").write_text(text, "utf-8")
    assert read_front(tmp_path / "front").tolist() == [[1.5, -2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,500;2,500\n", "line 1: the comma in '1,500' could be .*decimal="),
        ("1,5;2.5\n", "line 1: '2.5' is not a finite number among decimal commas"),
        ("0,1\n0.25,0.5\n1.0,0.0\n", "line 1: 0, 1 could be a point .*header="),
        ("0,0.5,9\n1,1.5,7\n2,2.5,4\n", r"line 1: the first column counts up.*columns=\[1, 2\]"),
        ("a,b\n1,2\nNA,3\n", "line 3: 'NA' is not"),
        ("a,b\noops,2\n1,3\n", "line 2: 'oops' is not"),
        ("1 2\n3\n", "line 2: 1 values, expected 2"),
        ("1 2\n3 nan\n", "line 2: 'nan' is not a finite number"),
        ("1.5 2x\n3 4\n", "line 1: '2x' is not"),
        ("1.5x 2x\n3 4\n", "line 1: '1.5x' is not"),
        ("f1,f2\n#DIV/0!,2\n3,4\n", "line 2: '#DIV/0!' is not"),
        ("f1,f2\n#####,2\n3,4\n", "line 2: '#####' is not"),
        ("A,1,2\n#2,oops,2\nB,3,4\n", "line 2: 'oops' is not"),
        ("1,,2\n3,4,5\n", "line 1: '' is not"),
        ("1 2\nf1 f2\n", "line 2: 'f1' is not"),
        ("f1 f2\n", "holds no points"),
    ],
)
def test_ambiguous_or_damaged_front_names_the_line(tmp_path, text, message):
    (tmp_path / "front").write_text(text, "utf-8")
    with pytest.raises(jm.InputError, match=message):
        read_front(tmp_path / "front")


@pytest.mark.parametrize(
    ("text", "arguments", "expected"),
    [
        ('"1,246.5","4,037"\n', {}, [[1246.5, 4037]]),
        ("1.246,5;4.037\n", {}, [[1246.5, 4037]]),
        ("1\u00a0246.5 4\u00a0037\n", {}, [[1246.5, 4037]]),
        ("1,500;2,250\n", {"decimal": ","}, [[1.5, 2.25]]),
        ("1,500;2,250\n", {"decimal": "."}, [[1500, 2250]]),
        ("0,1\n0.5,9.25\n1.5,7.5\n", {}, [[0.5, 9.25], [1.5, 7.5]]),
        ("0,1\n100,200\n200,100\n", {}, [[100, 200], [200, 100]]),
        ("0,1\n0.25,0.5\n1,0\n", {}, [[0, 1], [0.25, 0.5], [1, 0]]),
        ("0,1\n0.25,0.5\n", {"header": True}, [[0.25, 0.5]]),
        ("0,1\n0.25,0.5\n", {"header": False}, [[0, 1], [0.25, 0.5]]),
        ("1,0.5,9\n2,1.5,7\n", {"objectives": 2}, [[0.5, 9], [1.5, 7]]),
        ("1,0.5,9\n2,1.5,7\n", {"objectives": 3}, [[1, 0.5, 9], [2, 1.5, 7]]),
        ("name,a,b\nA,0,1\nB,1,0\n", {}, [[0, 1], [1, 0]]),
        ("#1,0,1\n#2,1,0\n", {}, [[0, 1], [1, 0]]),
        ("a,b,c\n1,2,3\n", {"columns": ["c", 0]}, [[3, 1]]),
    ],
)
def test_what_settles_a_doubtful_file(tmp_path, text, arguments, expected):
    (tmp_path / "front").write_text(text, "utf-8")
    assert read_front(tmp_path / "front", **arguments).tolist() == expected


def test_a_front_of_another_width_is_refused(tmp_path):
    (tmp_path / "front").write_text("5 2 3\n")
    with pytest.raises(jm.InputError, match="3 values, expected 2"):
        jm.indicators.igd(np.ones((1, 2)), tmp_path / "front")
    with pytest.raises(jm.InputError, match=r"front must have shape \(points, 2\)"):
        jm.run(jm.Problem(lambda x: x, jm.Real(0, 1, 2), front=np.ones((4, 3))))
