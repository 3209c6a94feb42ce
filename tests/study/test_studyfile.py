"""Reading study files. Nothing here runs."""

import pytest

import jaxmeta as jm
from jaxmeta.study.studyfile import read_study

STUDY = """
title = "実験"
trials = 4
evaluations = 100000

[[problems]]
use = "sphere"
grid = { dim = [2, 3], shift = [0, 1.5] }

[[problems]]
use = "zdt1"
generations = 7
algorithms = ["NSGA2"]

[[algorithms]]
use = "DE"
label = "proposed"
population = 20

[[algorithms]]
use = "NSGA2"
"""
SPHERE = '[[problems]]\nuse = "sphere"\n'
ZDT1 = 'algorithms = [{ use = "NSGA2" }]\n[[problems]]\nuse = "zdt1"\n'
DE = SPHERE + '[[algorithms]]\nuse = "DE"\n'


def contents(study):
    problems = {
        label: (repr(entry.problem), entry.options, entry.algorithms)
        for label, entry in study.problems.items()
    }
    return study.title, problems, {label: e.algorithm for label, e in study.algorithms.items()}


def test_grids_expand_and_entries_inherit(write):
    study = read_study(write(STUDY))
    labels = [f"sphere dim={dim} shift={shift}" for dim in (2, 3) for shift in (0, 1.5)]
    assert list(study.problems) == [*labels, "zdt1"]
    assert study.problems[labels[3]].problem.data["optimum"].tolist() == [1.5] * 3
    assert study.problems[labels[0]].options == {"trials": 4, "evaluations": 100_000}
    assert study.problems["zdt1"].options == {"trials": 4, "generations": 7}
    assert study.problems["zdt1"].algorithms == ["NSGA2"]
    assert study.algorithms["proposed"].algorithm == jm.DE(population=20)


@pytest.mark.parametrize(
    "saved",
    [
        STUDY.encode("utf-8-sig"),
        STUDY.encode("utf-16"),
        STUDY.replace("\n", "\r\n").encode("utf-16-le"),
        STUDY.replace("\n", " \r\n\r\n").encode(),
        STUDY.replace("100000", "1e5").replace("= 20", "= 20.0").encode(),
        STUDY.replace("use", "Use").replace("sphere", "SPHERE").replace("NSGA", "nsga").encode(),
        STUDY.replace("trials", "Trials")
        .replace("popul", "POPUL")
        .replace("label", "Label")
        .encode(),
        STUDY.replace("problems", "Problems").replace("grid", "Grid").encode(),
    ],
    ids=["mark", "utf-16", "unmarked utf-16", "crlf", "floats", "names", "keys", "tables"],
)
def test_other_spellings_read_the_same(write, saved):
    path = write(STUDY)
    clean = contents(read_study(path))
    path.write_bytes(saved)
    assert contents(read_study(path)) == clean


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("trails = 3\n" + SPHERE, "unknown key 'trails'; did you mean 'trials'"),
        ('[[problems]]\nuse = "spere"', "did you mean 'sphere'"),
        (SPHERE + "dims = 3", "did you mean 'dim'"),
        (SPHERE + "generation = 3", "own key 'generations'"),
        (SPHERE + 'lable = "a"', "own key 'label'"),
        (SPHERE + '[[algorithms]]\nuse = "PS0"', "did you mean 'PSO'"),
        (DE + "populaton = 9", "algorithm 'DE'.*did you mean 'population'"),
        (DE + 'lable = "a"', "own key 'label'"),
        (DE + "trials = 3", "trials belongs at the top of the file"),
        (DE + "tune = { candidate = 3 }", "did you mean 'candidates'"),
        (DE + 'tune = { on = ["spere"] }', "did you mean 'sphere'"),
        (DE + 'tune = { settings = ["scael"] }', "did you mean 'scale'"),
        ('baseline = "ED"\n' + DE, "unknown baseline"),
        ("trials = 2.5\n" + DE, "trials must be a whole number"),
        ("trials = 1\nTrials = 2\n" + DE, "given twice"),
        ("trials = = 3", "not valid TOML.*line 1"),
        ("format = 2\n" + DE, "newer"),
        ("", r"at least one \[\[problems\]\]"),
        ('[problems]\nuse = "sphere"', r"at least one \[\[problems\]\]"),
        ("[[problems]]\ndim = 2", "needs a key use"),
        (SPHERE + "grid = { dim = 2 }", "list of values"),
        (SPHERE + "dim = 2\ngrid = { dim = [2] }", "both in the grid and beside it"),
        (SPHERE + f"grid = {{ dim = {[2] * 101}, seed = {[0] * 100} }}", "limit is 10,000"),
        (
            f"{SPHERE}grid.dim = {[*range(1, 101)]}\n{DE}grid.scale = {[*range(100)]}",
            "10,100 cells",
        ),
        ('[[problems]]\nuse = "absent.py:problem"', "there is no file"),
        ('measures = { mine = "median" }\n' + DE, "must be a function"),
        ('rank_by = "eror"\n' + DE, "did you mean 'error'"),
        (DE.replace("[[alg", "published.medain = { DE = 1 }\n[[alg"), "did you mean 'median'"),
        (DE.replace("[[alg", "settings = { scael = 1 }\n[[alg"), "did you mean 'scale'"),
        (ZDT1 + "reference_point = [1, 2, 3]", "each of 2 objectives"),
        (ZDT1 + "reference_front = [[1, 2], [3]]", "each of 2 objectives"),
        (DE.replace("sphere", "zdt1"), "'DE' on 'zdt1': DE cannot take"),
    ],
    ids=lambda text: text[-30:],
)
def test_mistakes_are_named_before_anything_is_written(write, tmp_path, text, message):
    with pytest.raises(jm.InputError, match=rf"study\.toml: .*{message}"):
        jm.run_study(write(text), tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_overrides_replace_what_the_file_says(write):
    overrides = {"Trials": 9, "generations": 3, "proposed.Population": 8, "sphere.dim": 5}
    study = read_study(write(STUDY), overrides)
    assert list(study.problems) == ["sphere shift=0", "sphere shift=1.5", "zdt1"]
    entry = study.problems["sphere shift=0"]
    assert entry.options == {"trials": 9, "generations": 3} and entry.problem.space.shape == (5,)
    assert study.algorithms["proposed"].algorithm.population == 8
    with pytest.raises(jm.InputError, match="did you mean 'proposed'"):
        read_study(write(STUDY), {"propose.scale": 1})


def test_paths_are_relative_to_the_study_file(write):
    write("1 2\n", "inner/front.txt")
    study = read_study(write(ZDT1 + 'reference_front = "front.txt"', "inner/study.toml"))
    assert study.problems["zdt1"].judging.reference_front.read_text().split() == ["1", "2"]


def test_a_preset_takes_further_settings(write):
    text = SPHERE + '[[algorithms]]\nuse = "PlasticEA"\npreset = "schwefel"\npopulation = 12'
    found = read_study(write(text)).algorithms["PlasticEA"].algorithm
    assert found == jm.PlasticEA.preset("schwefel").replace(population=12)


@pytest.mark.parametrize(
    ("entry", "labels"),
    [
        ('use = "BBOB"\ndim = 2', [f"f{number}" for number in range(1, 25)]),
        ('use = "bbob"\nnumber = 3', ["bbob"]),
        ('use = "bbob"\ngrid = { number = [3] }', ["bbob number=3"]),
        ('use = "bbob"\nNumber = [3]\ngrid = { dim = [2, 5] }', ["f3 dim=2", "f3 dim=5"]),
        ('use = "cec2006"\nnumber = [1, 24]\nlabel = "CEC"', ["CEC g01", "CEC g24"]),
        ('use = "cec2006"\nnumber = [6]', ["CEC2006 g06 dim=2"]),
        ('use = "cec2022"\nnumber = [2]\nDim = 20', ["CEC2022 F2 dim=20"]),
        ('use = "cec2022"\nnumber = [2]\ngrid = { dim = [10] }', ["CEC2022 F2 dim=10"]),
        ('use = "cec2022"\nnumber = 2\nlabel = "F2"', ["F2"]),
        ('use = "zdt"', ["zdt1", "zdt2", "zdt3", "zdt4", "zdt6"]),
    ],
)
def test_one_entry_names_a_whole_suite(entry, labels, write):
    assert list(read_study(write(f"[[problems]]\n{entry}")).problems) == labels


def test_an_override_reaches_every_problem_of_a_suite(write):
    study = read_study(write('[[problems]]\nuse = "bbob"\nnumber = [1, 8]'), {"bbob.dim": 3})
    found = [
        (entry.problem.space.shape, entry.problem.optimum) for entry in study.problems.values()
    ]
    assert found == [((3,), 79.48), ((3,), 149.15)]


@pytest.mark.parametrize("numbers", ["[]", "[0]", '["f1"]'])
def test_bad_numbers_of_a_suite_are_named(numbers, write):
    with pytest.raises(jm.InputError, match="number"):
        read_study(write(f'[[problems]]\nuse = "bbob"\nnumber = {numbers}'))
