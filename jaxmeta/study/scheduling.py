"""Running many jobs: here, each compiled while those before it run, or on a Dask cluster."""

import itertools
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import cloudpickle
import jax

from ..base.kernels import backend
from ..results.doubts import warn_of_doubts
from ..results.result import Result
from ..runner.capacity import devices_for
from ..runner.engines.compiling import in_this_context
from ..runner.job import Job
from ..runner.spec import Spec

Key = TypeVar("Key")
_PREPARED_AHEAD = 4
"""So that no core idles when a quick job is followed by one that is slow to compile."""


def run_all(
    jobs: dict[Key, Job], *, client: Any = None, progress: bool | None = None
) -> Iterator[tuple[Key, Result]]:
    """Each job's result as it finishes. `jobs` is emptied, to free the memory that each held."""
    if client is not None:
        yield from _on_cluster(jobs, client)
        return
    compiler = ThreadPoolExecutor(1)
    preparing: dict[Key, Future[Any]] = {}
    try:
        while jobs:
            job = jobs.pop(key := next(iter(jobs)))
            if key in preparing:
                preparing.pop(key).result()
            job.prepare()
            for later in itertools.islice(jobs, _PREPARED_AHEAD):
                if later not in preparing:
                    preparing[later] = compiler.submit(in_this_context(jobs[later].prepare))
            yield key, whole(job.execute(progress=progress))[0]
    finally:
        compiler.shutdown(cancel_futures=True)


def whole(results: list[Result]) -> list[Result]:
    """The results, unless Ctrl-C cut them short: half a run must not be compared.

    A result whose best points are no answers gets its warning here.
    """
    if any((result.stop == "interrupted").any() for result in results):
        raise KeyboardInterrupt
    for result in results:
        warn_of_doubts(result)
    return results


def _on_cluster(jobs: dict[Key, Job], client: Any) -> Iterator[tuple[Key, Result]]:
    from distributed import as_completed

    keys = {}
    for key, job in jobs.items():
        size = job.batch_size if _has_one_cpu(job.spec.trials) else None
        parcel = cloudpickle.dumps((job.spec.trials, job.spec.recording, size))
        keys[client.submit(_run_parcel, parcel, job.spec.x64, job.spec.users_x64, pure=False)] = key
    jobs.clear()
    try:
        for future in as_completed(keys, loop=client.loop):
            yield keys[future], whole([future.result()])[0]
    finally:
        client.cancel(list(keys))


def _has_one_cpu(trials: Any) -> bool:
    return backend() == "cpu" and len(devices_for(len(trials), hosted=False)) == 1


def _run_parcel(parcel: bytes, x64: bool, users_x64: bool) -> Result:
    with jax.enable_x64(x64):  # before unpickling, which would otherwise round arrays
        trials, recording, size = cloudpickle.loads(parcel)
    with jax.enable_x64(users_x64):
        # A CPU takes the sender's batch size, since with other cores it would round differently.
        size = size if _has_one_cpu(trials) else None
        return Job(Spec(trials, recording), size).execute(progress=False)[0]
