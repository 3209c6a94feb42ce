"""All that is made from a study's results: tables, plots and the web page."""

import os
from pathlib import Path

from ..analysis.findings import Findings
from ..reporting import exports, layouts
from ..results.storage import write_text


def write(comparison: Findings, directory: str | os.PathLike[str]) -> None:
    """Write the CSV, Markdown and LaTeX tables, the plots and `report.html`."""
    from ..reporting import page  # matplotlib is slow to load

    out, tables = Path(directory), layouts.tables(comparison)
    exports.write_csv(comparison.to_pandas(), out / "trials.csv")
    exports.write_csv(comparison.summary(), out / "summary.csv")
    exports.write_csv(comparison.significance(), out / "significance.csv")
    write_text(out / "tables.md", "\n".join(table.as_markdown() for table in tables))
    write_text(out / "tables.tex", "\n".join(table.as_latex() for table in tables))
    page.write(comparison, tables, out)
