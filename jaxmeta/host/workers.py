"""Worker processes, each of which can be killed alone, with its child processes.

The usual pools cannot end one hung call, and give up all their workers when one dies.
"""

import contextlib
import json
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError
from concurrent.futures.process import BrokenProcessPool
from typing import Any, NoReturn

from .call import Reply, users_precision
from .guard import Guard, kill_tree

_READY = b"\0jaxmeta worker\n"
_POSIX = os.name == "posix"
_START = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]); "
    f"from {__name__} import serve; serve(int(sys.argv[2]))"
)


class WorkerDiedError(BrokenProcessPool):
    """The process that made a call ended without an answer."""

    returncode = 0


class Workers:
    """Up to `count` processes, each started when it is first needed. Threads may share them."""

    def __init__(self, count: int) -> None:
        self._guard = Guard()
        self._all = [_Worker(self._guard) for _ in range(count)]
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in self._all:
            self._idle.put(worker)

    def call(self, pickled: bytes, x64: bool, arguments: bytes, timeout: float | None) -> Reply:
        """Run a pickled `Call` on an idle worker. The worker's start is not timed."""
        worker = self._idle.get()
        try:
            return worker.call(pickled, x64, arguments, timeout)
        finally:
            self._idle.put(worker)

    def close(self) -> None:
        """End every process. Calls under way raise `CancelledError`."""
        for worker in self._all:
            worker.close()
        self._guard.close()


class _Worker:
    def __init__(self, guard: Guard) -> None:
        self._guard = guard
        self._process: Any = None
        self._pickled: bytes | None = None
        self._closed = False
        self._lock = threading.RLock()

    def call(self, pickled: bytes, x64: bool, arguments: bytes, timeout: float | None) -> Reply:
        process = self._running()
        if self._pickled is None:
            _pass_on_banner(process)
            self._pickled = b""
        if pickled != self._pickled:
            if (loaded := self._exchange(process, (pickled, x64, None), None)).error is not None:
                return loaded
            self._pickled = pickled
        return self._exchange(process, (None, x64, arguments), timeout)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._end(self._process)

    def _running(self) -> Any:
        with self._lock:
            if self._closed:
                raise CancelledError
            if self._process is None or self._process.poll() is not None:
                self._end(self._process)
                self._process = _start_process()
                self._pickled = None
                self._guard.watch(self._process.pid)
            return self._process

    def _exchange(self, process: Any, request: Any, timeout: float | None) -> Reply:
        began = time.perf_counter()
        alarm = threading.Timer(timeout or 0, self._end, [process])
        if timeout:
            alarm.start()
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            seconds = time.perf_counter() - began
            self._end(process)
        except BaseException:  # after Ctrl-C, its late answer must not pass for the next one
            self._end(process)
            raise
        finally:
            alarm.cancel()
        if self._closed:
            raise CancelledError
        if timeout and seconds >= timeout:
            return Reply(None, seconds, TimeoutError(f"no answer in {timeout:g} s"))
        code = process.returncode
        how = f"signal {-code}" if code < 0 else f"exit code {code}"
        error = WorkerDiedError(f"the worker ended with {how}")
        error.returncode = code
        return Reply(None, seconds, error)

    def _end(self, process: Any) -> None:
        with self._lock:
            if process is None or process is not self._process:
                return
            self._process = None
            kill_tree(process.pid)
            self._guard.forget(process.pid)
            process.wait()
            for pipe in (process.stdin, process.stdout):
                with contextlib.suppress(OSError):
                    pipe.close()


def _start_process() -> subprocess.Popen[bytes]:
    """Start a worker. A fork is unsafe under JAX, and `multiprocessing` reruns the script."""
    printing = os.dup(1) if _POSIX else 2
    try:
        return subprocess.Popen(
            [sys.executable, "-u", "-c", _START, json.dumps([*map(str, sys.path)]), str(printing)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            pass_fds=[printing] * _POSIX,
            start_new_session=True,
        )
    finally:
        if _POSIX:
            os.close(printing)


def _pass_on_banner(process: Any) -> None:
    """What Python prints as it starts, such as a site's notice, comes before the first reply."""
    with contextlib.suppress(OSError, ValueError):
        for line in process.stdout:
            print(line.removesuffix(_READY).decode(errors="replace"), end="", flush=True)
            if line.endswith(_READY):
                return


def serve(printing: int) -> NoReturn:
    """A worker's main loop: answer requests until the run ends or is killed."""
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(printing, 1)
    if _POSIX:  # a fork that held the pipe would hide this process's death
        os.register_at_fork(after_in_child=replies.close)
    replies.write(_READY)
    replies.flush()
    call: Any = None
    while True:
        try:
            pickled, x64, arguments = pickle.load(requests)
        except (EOFError, pickle.UnpicklingError):
            _end_with_programs()
        try:
            with users_precision(x64):
                call = pickle.loads(pickled) if pickled else call
                reply = call(*pickle.loads(arguments)) if arguments else Reply(None, 0)
        except Exception as error:
            reply = Reply(None, 0, error)
        try:
            replies.write(pickle.dumps(reply))
            replies.flush()
        except OSError:
            _end_with_programs()


def _end_with_programs() -> NoReturn:
    kill_tree(os.getpid())
    os._exit(1)


def call_elsewhere(
    pickled: bytes, x64: bool, arguments: bytes, timeout: float | None, ticket: str
) -> Reply:
    """Make a call on a user's executor. That cannot kill it, so a timed one gets a process.

    `ticket` is unique to the call, since an executor such as Dask's merges equal submissions.
    """
    if timeout is None:
        with users_precision(x64):
            return pickle.loads(pickled)(*pickle.loads(arguments))
    with contextlib.closing(Workers(1)) as worker:
        return worker.call(pickled, x64, arguments, timeout)
