"""Independent jobs in this process, in local processes or on a Dask cluster."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from importlib.util import find_spec
from typing import Any, TypeVar

import structlog

from streamproc.errors import InputError
from streamproc.jit import thread_count
from streamproc.logs import configure_logging
from streamproc.version import __version__

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

log = structlog.get_logger()

_INSTALL = 'pip install ".[cluster]"'
_CONNECT_TIMEOUT_S = 15


def run_jobs(
    function: Callable[[Job], Outcome],
    jobs: Sequence[Job],
    scheduler: str | None = None,
    workers: int | None = None,
) -> Iterator[tuple[int, Outcome]]:
    """Each job's number and outcome, as they finish. The jobs of a worker that dies are run again.

    Without a scheduler there is one local process a core, or `workers` of them. One means this process.
    """
    count = min(workers or thread_count(), len(jobs))
    if (scheduler or count > 1) and find_spec("distributed") is None:
        if scheduler or workers:
            raise InputError(f"--scheduler and --workers need Dask: {_INSTALL}")
        log.warning("running in one process", to_use_more=_INSTALL)
        count = 1
    if jobs and (scheduler or count > 1):
        yield from _on_dask(function, jobs, scheduler, count)
    else:
        yield from enumerate(map(function, jobs))


def _on_dask(
    function: Callable[[Job], Outcome], jobs: Sequence[Job], scheduler: str | None, count: int
) -> Iterator[tuple[int, Outcome]]:
    import distributed

    with ExitStack() as stack:
        cluster = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=count,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                env={"STREAMPROC_THREADS": str(max(thread_count() // count, 1))},
            )
        )
        try:
            client = stack.enter_context(distributed.Client(cluster, timeout=_CONNECT_TIMEOUT_S))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from error
        if scheduler and not client.nthreads():
            log.warning("the cluster has no workers yet; waiting", scheduler=scheduler)
        work = partial(_on_worker, function, __version__)
        # Jobs go in order, because neighbours often share what a worker has cached.
        numbers = {client.submit(work, job, pure=False, priority=-n): n for n, job in enumerate(jobs)}
        waiting = distributed.as_completed(numbers)
        for future in waiting:
            yield numbers.pop(future), future.result()
            future.release()


def _on_worker(function: Callable[[Any], Outcome], version: str, job: Any) -> Outcome:
    if version != __version__:
        raise InputError(f"a worker has streamproc {__version__}, and this is {version}")
    configure_logging(logging.WARNING)
    return function(job)
