"""Independent jobs on dask.distributed: on this machine, or on an existing cluster."""

# Much of dask has no annotations.
# mypy: allow-untyped-calls

import importlib.util
import itertools
import logging
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from airmean.errors import InputError, RunError

log = logging.getLogger(__name__)

Job = TypeVar("Job")
Result = TypeVar("Result")

CONNECT_TIMEOUT_S = 10.0
_POLL_S = 0.5
_JOBS_PER_THREAD = 3


def check_cluster(scheduler: str | None) -> None:
    """Refuse to go on without dask, or with an address that cannot be a scheduler's."""
    if importlib.util.find_spec("distributed") is None:
        raise InputError(
            'sweeps run on dask, which is not installed: pip install "dask[distributed]"'
        )
    if scheduler is None:
        return
    from distributed.comm.addressing import get_address_host_port

    try:
        host, port = get_address_host_port(scheduler)
    except (ValueError, NotImplementedError):
        host, port = "", 0
    if not (host and 0 < port < 65536):
        raise InputError(f"scheduler is {scheduler!r}; give an address such as tcp://HOST:8786")


def run_jobs(
    function: Callable[[Job], Result],
    jobs: Iterable[tuple[int, Job]],
    *,
    scheduler: str | None,
    local_workers: int,
) -> Generator[tuple[int, Result | Exception], None, None]:
    """Give each numbered job's result, or its failure, as it ends.

    Jobs are taken only a little ahead of the workers, since each carries all of its data. If a
    worker dies, dask gives its jobs to another.

    Args:
        function: What a worker does with a job.
        jobs: Each job after its number.
        scheduler: The address of a cluster, or None to start one here.
        local_workers: How many processes that one has.
    """
    from airmean.sim.cluster.local import local_cluster

    with ExitStack() as stack:
        if scheduler is None:
            address, without_workers = stack.enter_context(local_cluster(local_workers))
        else:
            address, without_workers = scheduler, cache(_warn_of_no_workers)
        client = stack.enter_context(closing(_connect(address)))
        waiting = iter(jobs)
        running: dict[Any, int] = {}
        ended: SimpleQueue[Any] = SimpleQueue()
        while True:
            with _as_run_error():
                threads = sum(client.nthreads().values())
            room = max(_JOBS_PER_THREAD * max(threads, 1) - len(running), 0)
            for number, job in itertools.islice(waiting, room):
                with _as_run_error():
                    future = client.submit(function, job, pure=False)
                running[future] = number
                future.add_done_callback(ended.put)
            if not running:
                return
            try:
                future = ended.get(timeout=_POLL_S)
            except Empty:
                if not threads:
                    without_workers()
                continue
            with _as_run_error():
                outcome = future.exception() or future.result()
            yield running.pop(future), outcome


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        return Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except OSError:
        raise RunError(
            f"no dask scheduler answers at {address}; start one with `dask scheduler`, "
            "or leave --scheduler out to use this machine"
        ) from None


def _warn_of_no_workers() -> None:
    log.warning("the scheduler has no workers; waiting for `dask worker` to join it")


@contextmanager
def _as_run_error() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # dask has many kinds for these two causes.
        cause = str(error).strip().partition("\n")[0]
        raise RunError(
            f"the dask scheduler failed ({type(error).__name__}: {cause}); "
            "check that it still runs, and that it has airmean installed"
        ) from error
