"""A progress bar that appears only when a run turns out to be long."""

import sys
import time
from typing import Any

from ..results.tables import printable

_QUIET_SECONDS = 2.0


class ProgressBar:
    """`show` is true, false, or `None` for a bar after two seconds in a terminal or notebook."""

    def __init__(self, title: str, show: bool | None) -> None:
        watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        self._wanted = watched if show is None else show
        self._due = time.monotonic() + (0 if show else _QUIET_SECONDS)
        self._title = printable(title)
        self._bar: Any = None
        self._in_notebook = "ipykernel" in sys.modules

    def update(self, share: float) -> None:
        """Show that `share` of the work is done."""
        if not self._wanted or time.monotonic() < self._due:
            return
        if self._in_notebook:  # rich would need ipywidgets there
            filled = round(30 * share)
            print(f"\r{self._title} {'━' * filled:<30} {share:4.0%}", end="", flush=True)
            self._bar = True
            return
        if self._bar is None:
            from rich.console import Console
            from rich.markup import escape
            from rich.progress import Progress

            console = Console(stderr=True)
            self._bar = Progress(console=console, transient=console.is_terminal, auto_refresh=False)
            self._task = self._bar.add_task(escape(self._title), total=1)
            self._bar.start()
        self._bar.update(self._task, completed=share, refresh=True)

    def close(self) -> None:
        """Take the bar away."""
        if self._bar is True:
            print("\r" + " " * (len(self._title) + 36) + "\r", end="", flush=True)
        elif self._bar is not None:
            self._bar.stop()
