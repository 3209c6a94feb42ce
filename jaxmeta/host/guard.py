"""A process that ends the workers, and the programs that they started, once the run is gone.

A worker cannot do that itself while its function holds the interpreter's lock. The guard runs this
file as a script, and so imports nothing of the package.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import threading
import time
from typing import Any

import psutil

_START = (
    "import json, runpy, sys; sys.path[:] = json.loads(sys.argv[1]); runpy.run_path(sys.argv[2])"
)


class Guard:
    """The run's side. The process starts with the first worker. Threads may share it."""

    def __init__(self) -> None:
        self._process: Any = None
        self._lock = threading.Lock()

    def watch(self, pid: int) -> None:
        """End this process too."""
        with self._lock:
            paths = json.dumps([*map(str, sys.path)])
            start = f"{_START}['serve']({os.getpid()})"
            self._process = self._process or subprocess.Popen(
                [sys.executable, "-S", "-c", start, paths, __file__],
                stdin=subprocess.PIPE,
                bufsize=0,
                start_new_session=True,
            )
            self._send(pid)

    def forget(self, pid: int) -> None:
        """It has ended, and another process may get its number."""
        with self._lock:
            self._send(-pid)

    def close(self) -> None:
        with self._lock:
            process = self._process
            self._process = None
        if process is not None:
            process.kill()
            process.stdin.close()
            process.wait()

    def _send(self, number: int) -> None:
        with contextlib.suppress(OSError, AttributeError):
            self._process.stdin.write(b"%d\n" % number)


def kill_tree(pid: int) -> None:
    """Kill a process, its descendants, and the orphans in its process group."""
    with contextlib.suppress(psutil.Error):
        head = psutil.Process(pid)
        # The head goes first, or it would report on a child that it sees die.
        for member in [head] * (pid != os.getpid()) + head.children(recursive=True):
            with contextlib.suppress(psutil.Error):
                member.kill()
    if os.name == "posix":
        with contextlib.suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


def serve(run: int) -> None:
    """The guard's main loop."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a scheduler sends it to every process
    watched: set[int] = set()

    def listen() -> None:
        for number in map(int, sys.stdin.buffer):
            watched.add(number) if number > 0 else watched.discard(-number)

    listener = threading.Thread(target=listen, daemon=True)
    listener.start()
    while listener.is_alive() and (os.name != "posix" or os.getppid() == run):
        listener.join(0.5)  # a fork of the run may hold the pipe open
    time.sleep(0.05)  # for a call that has just ended to be entered in the journal
    for pid in [*watched]:
        kill_tree(pid)
    os._exit(0)
