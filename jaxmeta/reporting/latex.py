"""`tables.tex`: tables as journals print them, in a file that compiles alone or under `\\input`."""

import re
import textwrap
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from rich.cells import cell_len

from ..analysis.wrapping import lines_of
from ..results.tables import printable
from .table import Best, Table

# The page, in characters and lines of \footnotesize, within margins of an inch.
_WIDTH = 112
_LINES = 66
_GAP = 3
_LONGEST_LABEL = 26
_LONGEST_HEADING = 20
_CAPTION_WIDTH = 95
_FLOATS_BEFORE_A_BREAK = 12
_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "[": "{[}",
    "*": "{*}",
} | {character: "\\" + character for character in "&%$#_{}"}
_SYMBOLS = (
    {c: "\\" + unicodedata.name(c).split()[-1].lower() for c in "αβγδζηθικμνξπρστυχψω"}
    | {c: "\\" + unicodedata.name(c).split()[-1].title() for c in "ΓΔΘΞΠΣΥΦΨΩ"}
    | {c: rf"\mathrm{{{latin}}}" for c, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)}
    | {"ε": r"\varepsilon", "ϵ": r"\epsilon", "λ": r"\lambda", "Λ": r"\Lambda", "ο": "o"}
    | {"φ": r"\varphi", "ϕ": r"\phi", "ς": r"\varsigma", "µ": r"\mu", "×": r"\times", "−": "-"}
    | {"≤": r"\le", "≥": r"\ge", "±": r"\pm", "→": r"\to", "∞": r"\infty", "≈": r"\approx"}
)
_KNOWN_TO_PDFLATEX = "ÀÁÂÃÄÅÇÈÉÊËÌÍÎÏÑÒÓÔÕÖÙÚÛÜÝàáâãäåçèéêëìíîïñòóôõöùúûüýÿßæÆøØœŒłŁ–—‘’“”…°§"
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030c\u030b\u0323\u0327\u0331",
        "`'^~=u.\"rvHdcb",
        strict=True,
    )
)
_ABOVE = 230
_LETTER = re.compile(".[\u0300-\u036f]*", re.DOTALL)
_FIGURE = re.compile(r"(?<![\w.])(-?\d+(?:\.\d+)?|-?inf)(?:e([+-]\d+))?(?!\w)")
_OPENING = r"""% !TeX program = ENGINE
% This file compiles as it is. A paper can also \input it, or copy a table and \jaxmetafit from it;
% that paper should load PACKAGES.
\expandafter\ifx\csname @nodocument\endcsname\relax\def\jaxmetaend{}\else
\documentclass{article}
\usepackage[a4paper,margin=1in]{geometry}
FONTS
\usepackage{booktabs,graphicx}
\pagestyle{empty}
\def\jaxmetaend{\end{document}}
\begin{document}
\fi
\providecommand{\toprule}{\hline}\providecommand{\midrule}{\hline}
\providecommand{\bottomrule}{\hline}\providecommand{\addlinespace}[1][]{}
\providecommand{\jaxmetafit}[1]{\sbox0{#1}\ifdefined\resizebox\ifdim\wd0>\linewidth
  \sbox0{\resizebox{\linewidth}{!}{#1}}\fi\fi\usebox0}
"""


class _Cell(NamedTuple):
    lines: list[str]
    """In LaTeX."""
    width: int


def document(tables: list[Table]) -> str:
    """The whole file. Its first line names the engine that its labels need."""
    floats = [made for table in tables for made in _floats(table)]
    for place in range(_FLOATS_BEFORE_A_BREAK, len(floats), _FLOATS_BEFORE_A_BREAK):
        floats[place] = "\\clearpage\n" + floats[place]  # LaTeX holds back only so many floats
    body = "\n".join(floats)
    plain = all(c.isascii() or c in _KNOWN_TO_PDFLATEX for c in set(body))
    opening = (
        _OPENING.replace("ENGINE", "pdflatex" if plain else "lualatex")
        .replace(
            "PACKAGES", "booktabs and graphicx" if plain else "booktabs, graphicx and luatexja"
        )
        .replace("FONTS\n", "" if plain else "\\usepackage{luatexja}\n")
    )
    return f"{opening}\n{body}\n\\jaxmetaend\n"


def _letter(text: str) -> str:
    """A character with its accents. Fonts have few such as ẍ, but any engine can build them."""
    base = (parts := unicodedata.normalize("NFD", text))[0]
    accent = parts[1:]
    buildable = accent in _ACCENTS and (base.isascii() or base in _SYMBOLS)
    if buildable and text not in _KNOWN_TO_PDFLATEX:
        dotless = base in "ij" and unicodedata.combining(accent) == _ABOVE
        return f"\\{_ACCENTS[accent]}{{" + ("\\" + base if dotless else _letter(base)) + "}"
    return "".join(f"${_SYMBOLS[c]}$" if c in _SYMBOLS else _ESCAPES.get(c, c) for c in text)


def _text(text: str) -> str:
    escaped = map(_letter, _LETTER.findall(unicodedata.normalize("NFC", text)))
    return re.sub("-(?=-)", "-{}", "".join(escaped)).replace("$$", "${}$")


def _note(text: str) -> str:
    """A caption's words. Its only figures in e-notation are p-values and tolerances."""
    power = re.compile(r"(?:(?<=p = )|(?<=Errors up to ))[\d.]+e[+-]\d+")
    return power.sub(lambda found: _mathematics(found[0]), _text(printable(text)))


def _label(text: str, width: int) -> _Cell:
    lines = lines_of(text, width) or [""]
    return _Cell([_text(line) for line in lines], max(map(cell_len, lines)))


def _figures(text: str, stacked: bool) -> _Cell:
    """Our own text, with its numbers set as mathematics. `stacked` puts a spread on a new line."""
    value = text
    spread = ""
    mark = ""
    failed = ""
    if parts := re.fullmatch(r"(n/a|[-\w.+]+)( \(\S+\)| ± \S+)?( [-+=])?( \[.*\])?", text):
        value, spread, mark, failed = (part or "" for part in parts.groups())
    lines = [(value, mark), (spread.strip(), "")] if stacked else [(value + spread, mark)]
    lines = [line for line in [*lines, (failed.strip(), "")] if line[0]] or [("", "")]
    made = [_mathematics(words) for words, _ in lines]
    if isinstance(text, Best):
        made[0] = rf"\textbf{{\boldmath {made[0]}}}"
    if mark:
        made[0] += rf"\rlap{{$^{{\,{mark.strip()}}}$}}"
    return _Cell(made, max(len(words) + words.count("e") + len(mark) // 2 for words, _ in lines))


def _mathematics(text: str) -> str:
    def figure(found: re.Match[str]) -> str:
        power = rf"{{\times}}10^{{{int(found[2])}}}" if found[2] else ""
        return "$" + found[1].replace("inf", r"\infty") + power + "$"

    return _FIGURE.sub(figure, _text(text))


def _cells(table: Table, stacked: bool) -> list[list[_Cell]]:
    header, *body = table.rows
    return [[_label(text, _LONGEST_HEADING) for text in header]] + [
        [_label(text, _LONGEST_LABEL) for text in row[: table.labels]]
        + [
            _figures(text, stacked) if len(text) < 50 else _long_figures(text)
            for text in row[table.labels :]
        ]
        for row in body
    ]


def _long_figures(text: str) -> _Cell:
    lines = textwrap.wrap(text, 40)
    return _Cell([_mathematics(line) for line in lines], max(map(len, lines)))


def _parts(sizes: list[int], room: int) -> list[range]:
    """Runs of neighbours that fit in `room`: as few as may be, and of about equal size."""

    def filled(limit: int) -> list[range]:
        starts = [0]
        used = 0
        for place, size in enumerate(sizes):
            if used and used + size > limit:
                starts = [*starts, place]
                used = 0
            used += size
        return [range(a, b) for a, b in zip(starts, [*starts[1:], len(sizes)], strict=True)]

    fewest = len(filled(room))
    even = (filled(limit) for limit in range(min(room, sum(sizes) // fewest), room + 1))
    return next(parts for parts in even if len(parts) == fewest)


def _column_parts(cells: list[list[_Cell]], labels: int) -> list[range]:
    widths = [max(cell.width for cell in column) + _GAP for column in zip(*cells, strict=True)]
    return _parts(widths[labels:], _WIDTH - sum(widths[:labels]))


def _floats(table: Table) -> Iterator[str]:
    """Floats, not a longtable, which a journal's two columns do not allow."""
    # A spread goes on a line of its own only if that saves a break between columns.
    forms = [_cells(table, stacked) for stacked in (False, True)]
    cells = min(forms, key=lambda form: len(_column_parts(form, table.labels)))
    labels = table.labels
    title = _text(printable(table.title))
    caption = f"{title}{'.' * (title[-1:] not in '.?!')} {_note(table.note)}".rstrip()
    caption = rf"\caption{{{caption}}}"
    room = _LINES - 2 * len(caption) // _CAPTION_WIDTH
    for columns in _column_parts(cells, labels):
        header, *body = ([*row[:labels], *(row[labels + c] for c in columns)] for row in cells)
        body = [row for row in body if any(cell.width for cell in row[labels:])] or body
        heights = [max(len(cell.lines) for cell in row) for row in (header, *body)]
        spacing = 0.3 * (max(heights[1:], default=1) > 1)
        for rows in _parts(
            [int(10 * (h + spacing)) for h in heights[1:]], 10 * (room - heights[0])
        ):
            yield _float(caption, header, [body[row] for row in rows], labels, bool(spacing))
            caption = rf"\addtocounter{{table}}{{-1}}\caption{{{title} (continued).}}"


def _float(
    caption: str, header: list[_Cell], body: list[list[_Cell]], labels: int, spaced: bool
) -> str:
    aligns = "l" * labels + "r" * (len(header) - labels)

    def row(cells: list[_Cell], anchor: str) -> str:
        texts = (
            rf"\begin{{tabular}}[{anchor}]{{@{{}}{align}@{{}}}}"
            + r"\\{}".join(lines)
            + r"\end{tabular}"
            if len(lines) > 1
            else lines[0]
            for (lines, _), align in zip(cells, aligns, strict=True)
        )
        return " & ".join(texts) + r" \\"

    lines = [
        r"\begin{table}[htbp]",
        caption,
        r"\centering\footnotesize\setlength{\tabcolsep}{8pt}\smallskip",
        rf"\jaxmetafit{{\begin{{tabular}}{{{aligns}}}",
        *(r"\toprule", row(header, "b"), r"\midrule"),
        ("\n\\addlinespace[3pt]\n" if spaced else "\n").join(row(cells, "t") for cells in body),
        *(r"\bottomrule", r"\end{tabular}}", r"\end{table}", ""),
    ]
    return "\n".join(lines)
