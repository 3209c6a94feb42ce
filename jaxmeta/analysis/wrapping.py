"""Breaking a label into lines, for plots and tables."""

import textwrap
from typing import Any

from rich.cells import cell_len

from ..results.tables import printable


def lines_of(label: str, width: int, **options: Any) -> list[str]:
    """Lines of `width` columns, of which a Japanese character takes two. See `textwrap.wrap`."""
    padded = "".join(c + "\0" * (cell_len(c) - 1) for c in printable(label))
    return [line.replace("\0", "") for line in textwrap.wrap(padded, width, **options)]
