"""SIGTERM, with which a scheduler ends a job: the run is saved, and then the signal has its way."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any

_received = _held = False


@contextlib.contextmanager
def deferred(wanted: bool) -> Iterator[None]:
    """Inside, SIGTERM acts as Ctrl-C. Afterwards it goes to the handler that there was before."""
    global _received, _held
    is_main = threading.current_thread() is threading.main_thread()
    if not (wanted and is_main) or signal.getsignal(signal.SIGTERM) in (
        None,
        signal.SIG_IGN,
        _stop,
    ):
        yield
        return
    earlier = _descendants()
    _received = _held = False
    before = signal.signal(signal.SIGTERM, _stop)
    try:
        yield
    finally:
        _held = True
        signal.signal(signal.SIGTERM, before)
        if _received:
            _received = False
            _pass_on(before, _descendants() - earlier)


def reason() -> str | None:
    """Why to stop, in case the user's function has caught the interrupt."""
    return "interrupted" if _received else None


def hold() -> None:
    """From now on the run is being saved, which the signal must not interrupt."""
    global _held
    _held |= threading.current_thread() is threading.main_thread()


def _stop(number: int, frame: Any) -> None:
    global _received
    is_first = not _received
    _received = True
    if is_first and not _held:
        raise KeyboardInterrupt


def _descendants() -> set[Any]:
    import psutil

    return set(psutil.Process().children(recursive=True))


def _pass_on(handler: Any, begun: set[Any]) -> None:
    """The programs that the run has `begun` end with it, unless the user's handler goes on."""
    try:
        if callable(handler):
            handler(signal.SIGTERM, None)
            begun = set()
    finally:
        for process in begun:
            with contextlib.suppress(Exception):
                process.kill()
    if not callable(handler):
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(Exception):
                stream.flush()
        signal.raise_signal(signal.SIGTERM)
        raise SystemExit(128 + signal.SIGTERM)  # a container's first process ignores the signal
