"""The verdict, the tables and the plots across problems, on results whose values are set here."""

import dataclasses
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmeta as jm
from jaxmeta.analysis.measures import Cell, Judging
from jaxmeta.reporting import facts, figures, latex, layouts
from jaxmeta.reporting.table import significant
from jaxmeta.results.history import History

TRIALS = 12
JITTER = 1 + 1e-3 * np.linspace(-1, 1, TRIALS)


@pytest.fixture(scope="module")
def made():
    """Makes a comparison from a table of medians. Each is reached at the 100th evaluation."""
    blank = jm.run(jm.suites.sphere(2), jm.DE(10), trials=TRIALS, generations=40)

    def result(median, **changes):
        f, zeros = median * JITTER, np.zeros((TRIALS, 2))
        series = {"evaluations": np.add(zeros, [10, 100]), "f": np.column_stack([f + 1e3, f])}
        history = History(series | {"violation": zeros, "generation": np.add(zeros, [0, 9])})
        return dataclasses.replace(blank, f=f, history=history, **changes)

    def comparison(medians, labels="ABCDEFGHIJKL", judging=None, **changes):
        cells = {
            f"p{i}": {a: Cell(result(m, **changes)) for a, m in zip(labels, row, strict=False)}
            for i, row in enumerate(medians)
        }
        return jm.Comparison(cells, judging)

    return comparison


def tex(comparison):
    return latex.document(layouts.tables(comparison, on_a_page=True))


def axes():
    return Figure().add_subplot()


@pytest.mark.parametrize(
    ("value", "text"),
    [(3.44763e-8, "3.45e-08"), (0.5, "0.500"), (9.996, "10.0"), (-12345.6, "-12346"), (-0.0, "0")],
)
def test_three_significant_digits(value, text):
    assert significant(value, 3) == text


def test_the_table_is_set_as_journals_do(made):
    text = tex(made([[3.44763e-8, 0.5], [2.10912, 2.10871]], ["εDE", "DE"]))
    assert text.startswith("% !TeX program = pdflatex\n") and text.isascii()
    assert r"\textbf{\boldmath $3.45{\times}10^{-8}$" in text and r"$\varepsilon$DE" in text
    assert r"& $2.1091$" in text and r"\textbf{\boldmath $2.1087$" in text
    caption = re.search(r"\\caption.*", text)[0]
    assert "12 trials of 40 generations" in caption and "rank-sum" in caption


def test_the_largest_is_bold_where_more_is_better(made):
    table = layouts.tables(made([[1, 3, 2]], maximize=(True,)), on_a_page=True)[0]
    assert re.findall("<b>(.{4})", table.as_html()) == ["3.00"]


@pytest.mark.parametrize(("problems", "algorithms"), [(70, 1), (3, 12), (32, 7)])
def test_a_table_that_is_broken_loses_no_cell(made, problems, algorithms):
    medians = 1e-9 * (100 + np.arange(problems * algorithms).reshape(problems, -1))
    text = latex.document(layouts.tables(made(medians), on_a_page=True)[:2])
    assert "(continued)" in text
    shown = re.findall(r"([\d.]+){\\times}10\^{-7}", text)
    assert sorted(map(float, shown)) == pytest.approx(medians.repeat(2) * 1e7)  # and the means


@pytest.mark.parametrize("last", ["é ẍ θ̇ ī ~^\\<|>_&%#$", "差分進化"])
@pytest.mark.parametrize("alone", [True, False])
@pytest.mark.slow
def test_the_file_compiles_alone_and_inside_a_paper(made, last, alone, tmp_path):
    labels = ["εDE", "(μ/μ, λ)-ES", "[p]*", 'a--b "c"', "a label of very many words " * 3, last]
    text = tex(made(np.logspace(-12, 12, 72).reshape(12, 6), labels))
    engine = text.splitlines()[0].split()[-1]
    assert engine == ("lualatex" if "差" in last else "pdflatex")
    if not shutil.which(engine):
        pytest.skip(f"{engine} is not installed")
    (tmp_path / "tables.tex").write_text(text, "utf-8")
    packages = re.search(r"should load (.*)\.", text)[1].replace(" and", ",")
    paper = rf"\documentclass[twocolumn]{{article}}\usepackage{{{packages}}}"
    (tmp_path / "paper.tex").write_text(paper + r"\begin{document}\input{tables}\end{document}")
    command = [engine, "-interaction=nonstopmode", "tables" if alone else "paper"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stdout[-2000:]
    log = (tmp_path / f"{command[-1]}.log").read_bytes()
    assert not re.search(rb"Overfull|Float too large|Missing character", log)


@pytest.mark.parametrize(
    ("medians", "words"),
    [
        ([[2, 1, 3]], "B won: a rank-sum test finds it better than the runner-up, A."),
        ([[1, 1.0001]], "A ranks first, but a rank-sum test does not tell it apart from B."),
        ([[2, 1], [2, 1], [3, 2, 1]], "this is of A and B on 3 problems. The winner is B"),
        ([[2, 1, 3]] * 3, "is 1.91, cannot show that the lead extends"),
        ([[1, 2], [2, 1]], "There is no winner: A and B share the best rank."),
        ([[2, 1, 3]] * 12, "The winner is B, with a mean rank of 1.00 over the 12 problems"),
        (
            [[2, 1, 3]] * 2 + [[1, 2, 3]],
            "B better than A on 2 of them and worse on 1. Nemenyi",
        ),
    ],
)
def test_the_verdict_claims_no_more_than_the_tests_do(made, medians, words):
    assert words in facts.verdict(made(medians))


def test_errors_within_the_tolerance_are_equal(made):
    found = made([[1e-9, 1e-12, 1e-7]], judging={"p0": Judging(optimum_tol=1e-8)})
    assert found.significance().outcome.tolist() == ["tie", "loss"]
    assert found.summary().success_rate.tolist() == [1, 1, 0]
    with pytest.raises(jm.InputError, match="optimum_tol needs the optimum"):
        jm.Problem(sum, jm.Real(0, 1, 2), optimum_tol=1e-8)


@pytest.mark.parametrize(("k", "q"), [(2, 1.960), (4, 2.569), (10, 3.164)])
def test_the_critical_difference_follows_demsars_table(k, q):
    expected = q * (k * (k + 1) / (6 * 14)) ** 0.5
    assert jm.stats.critical_difference(k, 14) == pytest.approx(expected, rel=1e-3)


def test_bars_join_the_ranks_within_the_critical_difference(made):
    def bars(medians):
        lines = jm.plot.critical_difference(made(medians), ax=axes()).lines
        return [tuple(line.get_xdata().round()) for line in lines if line.get_gid() == "bar"]

    assert bars([[1, 2, 3, 4]] * 10) == [(1, 2), (2, 3), (3, 4)]  # the difference is 1.48
    assert bars([[1, 2, 3, 4]] * 4) == [(1, 3), (2, 4)]  # 2.35
    assert bars([[1, 2, 3, 4]] * 30) == []  # 0.86
    with pytest.raises(jm.InputError, match="two or more problems"):
        bars([[1, 2]])


def test_run_times_are_pooled_by_group_and_counted_for_each_variable(made, tmp_path):
    judging = {f"p{i}": Judging(group=group) for i, group in enumerate("xxy")}
    found = made([[1.1], [1e-9], [1e3]], judging=judging)
    # Of the 51 targets from 1e2 down, 10 lie above 1.1.
    for group, share in (("x", (10 + 51) / 102), (None, (10 + 51 + 0) / 153)):
        x, y = jm.plot.ecdf(found, group=group, ax=axes()).lines[0].get_data()
        assert y[x < 100 / 2].max() == 0 and y[x >= 100 / 2] == pytest.approx(share)
    with pytest.raises(jm.InputError, match="unknown group 'z'"):
        jm.plot.ecdf(found, group="z")
    names = [picture.name for picture in figures.across_problems(found, tmp_path)]
    assert names == ["run times, all in 2 variables", "run times, x in 2 variables"]


def test_the_report_states_the_references_that_reproduce_its_figures(tmp_path, without_plots):
    problems = {"known": jm.suites.zdt1(3), "unknown": jm.suites.kur()}
    found = jm.compare(problems, jm.NSGA2(20), trials=2, generations=20)
    found.report(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "(1.1, 1.1)" in page and "all runs pooled" in page and "moocore" in page
    assert "ran NSGA2 on 2 problems, with 2 trials of 20 generations" in page
    for label in problems:
        stated = re.search(rf"<th>{label}</th><td>\((.*?)\)", page)[1].split(",")
        (front,) = (tmp_path / "fronts").glob(f"{label}-*.csv")
        result, row = found[label, "NSGA2"], found.to_pandas().query("problem == @label")
        volumes = jm.indicators.hypervolume(result, [float(value) for value in stated])
        np.testing.assert_allclose(volumes, row.hypervolume, rtol=1e-4)
        np.testing.assert_allclose(jm.indicators.igd(result, front), row.igd, rtol=1e-6)


def test_a_letter_that_fonts_lack_is_built_from_its_accent(made):
    text = tex(made(np.ones((1, 2)), ["ẍ x̄ é", "θ̇ ī"]))
    assert text.startswith("% !TeX program = pdflatex")
    assert r"\"{x} \={x} é" in text and r"\.{$\theta$} \={\i}" in text


def test_errors_that_differ_far_below_the_tolerance_tie(made):
    medians = [[4e-8, 4.1e-8, 6e-8]]
    found = made(medians, judging={"p0": Judging(optimum_tol=1e-8)})
    assert found.significance()["outcome"].tolist() == ["tie", "loss"]
    assert found.ranks()["r_minus"].tolist()[1:] == [0, 1]
    assert made(medians).significance()["outcome"].tolist() == ["loss", "loss"]
