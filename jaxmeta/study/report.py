"""All that is made from a study's results: tables, plots and the web page."""

import os
from pathlib import Path

import pandas as pd

from ..analysis.findings import Findings
from ..files.durable import file_stem, write_text
from ..reporting import exports, facts, latex, layouts


def write(comparison: Findings, directory: str | os.PathLike[str]) -> None:
    """Write the CSV, Markdown and LaTeX tables, the plots and `report.html`."""
    from ..reporting import page  # matplotlib is slow to load

    out = Path(directory)
    tables = layouts.tables(comparison, on_a_page=True)
    exports.write_csv(comparison.to_pandas(), out / "trials.csv")
    exports.write_csv(comparison.summary(), out / "summary.csv")
    exports.write_csv(comparison.significance(), out / "significance.csv")
    printed = [*tables, *facts.unequal_efforts(comparison)]
    write_text(out / "tables.md", "\n".join(table.as_markdown() for table in printed))
    write_text(out / "tables.tex", latex.document(printed))
    for problem in facts.with_fronts(comparison):
        front = comparison.references(problem).front
        points = pd.DataFrame(front, columns=[f"f{m + 1}" for m in range(front.shape[1])])
        exports.write_csv(points, out / "fronts" / f"{file_stem(problem)}.csv")
    page.write(comparison, tables, out)
