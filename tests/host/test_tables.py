"""Tables as laboratories keep them: the result of a clean file, or a message with the cause."""

import openpyxl
import pytest

import jaxmeta as jm

LAB = jm.Problem(jm.external(None), {"rpm": jm.Real(0, 5000), "share": jm.Real(0, 1)})
CLEAN = [[1250, 0.35, 71.5], [800, 0.5, 1100]]

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def read(path, **options):
    campaign = jm.Campaign(LAB, known={"path": path, **options})
    return campaign.evaluated()[["x.rpm", "x.share", "f"]].to_numpy().tolist()


@pytest.fixture
def written(tmp_path):
    def write(text):
        (path := tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return path

    return write


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Stirring, May\n\nrpm,share,f\n1/min,-,g/l\n1250,0.35,71.5\n800,0.5,1100", {}),
        ("rpm,share,f\n-,-,-\n1250,0.35,71.5\n800,0.5,1100", {}),
        ("RPM (1/min),Share [g/g],f / mg\n1250,0.35,71.5\n800,0.5,1100", {}),
        ("rpm;share;f\n1.250;0,35;71,5\n800;0,5;1.100", {}),
        ("rpm\tshare\tf\n1 250\t35 %\t71,5\n800\t50 %\t1 100", {}),
        ('rpm,share,f (%)\n"1,250",35%,71.5%\n800,50%,"1,100%"', {}),
        ("rpm,share,f\n,,%\n1250,0.35,71.5%\n800,0.5,1100", {}),
        (
            "Speed of stirrer,share,f,Yield (%)\n1250,0.35,1,71.5%\n800,0.5,2,1100%",
            {"columns": {"speed of stirrer": "rpm", "Yield (%)": "f"}},
        ),
    ],
)
def test_a_text_file_reads_as_the_clean_one(text, options, written):
    assert read(written(text), **options) == CLEAN


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("rpm;share;f\n1.250;1;980", {}, "point in '1.250' could be a decimal mark or a thousands"),
        ("rpm,share,f\n1,1,71.5%\n2,1,0.8", {}, "line 3: '0.8' has no per cent sign"),
        ("rpm,share,f\n1250 rpm,1,1", {}, "a unit belongs in the column's heading"),
        ("Stirrer rpm,share,f\n1,1,1", {}, 'no column rpm, only Stirrer rpm.*"columns"'),
        ("rpm,share,f\n1,1,1", {"columns": {"Yield": "f"}}, "no columns 'Yield'"),
        ("rpm,share,f\n1,1,1", {"sheet": "May"}, "text file, which has no sheet"),
        ("rpm,share,f\n1,1,1", {"colums": {}}, "did you mean 'columns'"),
        ("PK\3\4", {}, "not an .xlsx workbook"),
    ],
)
def test_a_doubtful_file_is_refused_with_the_cause(text, options, message, written):
    with pytest.raises(jm.InputError, match=message):
        read(written(text), **options)


def test_bounds_settle_a_mark_and_per_cent_in_values_is_warned_of(written):
    assert read(written("rpm;share;f\n7.250;1;3.500")) == [[7.25, 1, 3.5]]
    with pytest.warns(UserWarning, match="50% is read as 50"):
        assert read(written("rpm,share,f\n1,1,71.5%")) == [[1, 1, 71.5]]


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on rpm"])
    for title, first in (("May", 1250), ("June", "1,300.5")):
        page = book.create_sheet(title)
        page.append(["Stirring trials"])
        page.merge_cells("A1:D1")
        page.append([None, "rpm", "share", "Yield", "remark"])
        page.append([None, "1/min", None, "%"])
        page.append([None, first, 0.35, 0.715, "cloudy"])
        page.append([])
        page.append([None, 800, 0.5, 11])
        for cell in ("C4", "C6", "D4", "D6"):
            page[cell].number_format = "0.0%"
    book.save(path := tmp_path / "a.xlsx")
    return path


def test_a_workbook_reads_as_it_shows(workbook):
    names = {"columns": {"Yield": "f"}}
    assert read(workbook, **names) == CLEAN
    assert read(workbook, sheet="june", **names)[0] == [1300.5, 0.35, 71.5]
    with pytest.raises(jm.InputError, match="unknown sheet 'July'"):
        read(workbook, sheet="July")
    problem = jm.Problem(lambda x: x["rpm"], LAB.space)
    assert jm.run(problem, jm.DE(4), x0={"path": workbook, "sheet": 1}, evaluations=2).f == 800


def test_a_front_is_read_from_such_tables_too(written, tmp_path):
    rows = [["Designs"], ["Mass", "Cost", "note"], ["kg", "EUR"], [1.5, 3000, "a"], [3, 1000, "b"]]
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    text = written("Mass;Cost\nkg;EUR\n1,5;3.000\n3;1.000")
    for path in (tmp_path / "a.xlsx", text):
        front = jm.indicators.read_front(path, columns={"Mass": "f2", "Cost": "f1"})
        assert front.tolist() == [[3000, 1.5], [1000, 3]]
