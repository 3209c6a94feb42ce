"""Labels stay text in everything that a study writes, and the report stands alone."""

import base64
import csv
import html.parser
import json
from xml.etree import ElementTree

import pytest

import jaxmeta as jm

PROBLEM = "../../二つの球 $\\frac{$"
LABELS = ["<script>alert(1)</script>", "=1+1", "a|b_c & 50% [x](y)", "差分進化", "red\x1b[31m\rx"]


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    folder = tmp_path_factory.mktemp("labels")
    text = f"title = {json.dumps(LABELS[0])}\ntrials = 12\ngenerations = 5\n"
    text += f'[[problems]]\nuse = "sphere"\ndim = 2\nlabel = {json.dumps(PROBLEM)}\n'
    for label in LABELS:
        text += f'[[algorithms]]\nuse = "DE"\npopulation = 10\nlabel = {json.dumps(label)}\n'
    (folder / "study.toml").write_text(text)
    jm.run_study(folder / "study.toml", folder / "a" / "b" / "out")
    return folder / "a" / "b" / "out"


def test_page_shows_labels_as_text_and_asks_the_network_for_nothing(out):
    page = Page((out / "report.html").read_text("utf-8"))
    assert "script" not in page.tags and {PROBLEM, *LABELS[:4]} <= set(page.texts)
    assert all(link.startswith(("data:", "#")) for link in page.links)
    figures = [link.partition(",")[2] for link in page.links if link.startswith("data:image/svg")]
    assert len(figures) == 3
    drawn = set(ElementTree.fromstring(base64.b64decode(figures[0])).itertext())
    assert {PROBLEM, *LABELS[:4]} <= drawn


def test_file_names_stay_inside_the_folder_and_distinct(out):
    written = [path for path in out.parents[2].rglob("*.*") if path.name != "study.toml"]
    assert all(path.is_relative_to(out) for path in written)
    assert all(set(path.name).isdisjoint('<>:"\\|?*$\x1b\r') for path in written)
    assert len(list((out / "cells").iterdir())) == len(LABELS)
    assert jm.load_study(out).algorithms == LABELS


@pytest.mark.parametrize("name", ["trials.csv", "summary.csv"])
def test_csv_keeps_labels_and_starts_no_formula(out, name):
    with (out / name).open(encoding="utf-8-sig", newline="") as file:
        found = {(row["problem"], row["algorithm"]) for row in csv.DictReader(file)}
    expected = [LABELS[0], "'=1+1", *LABELS[2:4], r"red\x1b[31m\rx"]
    assert found == {(PROBLEM, label) for label in expected}


def test_markdown_and_latex_are_escaped(out):
    markdown, latex = ((out / name).read_text("utf-8") for name in ("tables.md", "tables.tex"))
    assert "<script" not in markdown and r"| a\|b\_c &amp; 50% \[x\](y) | 差分進化 |" in markdown
    assert r"a\textbar{}b\_c \& 50\% {[}x](y)" in latex
    assert r"\$\textbackslash{}frac\{\$" in latex


def test_terminal_gets_no_control_characters(out):
    text = repr(jm.load_study(out))
    assert r"red\x1b[31m\rx" in text and text.replace("\n", "").isprintable()


def test_each_plot_is_a_pdf_too(out):
    drawn = sorted((out / "plots").glob("*.png"))
    assert len(drawn) == 3
    assert all(path.with_suffix(".pdf").read_bytes().startswith(b"%PDF") for path in drawn)
