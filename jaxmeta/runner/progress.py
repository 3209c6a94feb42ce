"""A progress bar that appears only when a run turns out to be long."""

import sys
import threading
import time
from typing import Any

from ..results.tables import printable

_QUIET_SECONDS = 2.0
_REFRESH_SECONDS = 0.1


class ProgressBar:
    """`show` is true, false, or `None` for a bar after two seconds in a terminal or notebook."""

    def __init__(self, title: str, show: bool | None) -> None:
        self._in_notebook = "ipykernel" in sys.modules
        self._wanted = (sys.stderr.isatty() or self._in_notebook) if show is None else show
        self._due = time.monotonic() + (0 if show else _QUIET_SECONDS)
        self._title = printable(title)
        self._bar: Any = None
        self._lock = threading.Lock()

    @property
    def is_due(self) -> bool:
        """Whether an update would be shown."""
        return self._wanted and time.monotonic() >= self._due

    def update(self, share: float, note: str = "") -> None:
        """Show that `share` of the work is done. Any thread may call this."""
        with self._lock:
            if self.is_due or (self._bar and share >= 1):
                self._due = time.monotonic() + _REFRESH_SECONDS
                self._draw(share, f"{self._title}{note}")

    def _draw(self, share: float, title: str) -> None:
        self._shown = title
        if self._in_notebook:  # rich would need ipywidgets there
            filled = round(30 * share)
            print(f"\r{title} {'━' * filled:<30} {share:4.0%}", end="", flush=True)
            self._bar = True
            return
        from rich.markup import escape

        if self._bar is None:
            from rich.console import Console
            from rich.progress import Progress

            console = Console(stderr=True)
            self._bar = Progress(console=console, transient=console.is_terminal, auto_refresh=False)
            self._task = self._bar.add_task(escape(title), total=1)
            self._bar.start()
        self._bar.update(self._task, description=escape(title), completed=share, refresh=True)

    def close(self) -> None:
        if self._bar is True:
            print("\r" + " " * (len(self._shown) + 36) + "\r", end="", flush=True)
        elif self._bar is not None:
            self._bar.stop()
