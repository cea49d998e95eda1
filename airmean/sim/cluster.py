"""Independent jobs on dask.distributed: on this machine, or on an existing cluster."""

import importlib.util
import itertools
import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from queue import Empty, SimpleQueue
from types import ModuleType
from typing import Any, TypeVar

from airmean.errors import InputError, RunError

log = logging.getLogger(__name__)

Job = TypeVar("Job")
Result = TypeVar("Result")

CONNECT_TIMEOUT_S = 10.0
_POLL_S = 1.0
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


@contextmanager
def connect(scheduler: str | None, *, local_workers: int) -> Iterator[Any]:
    """Give a dask client of the scheduler, or else of so many new processes on 127.0.0.1."""
    import distributed

    dask: Any = distributed
    with ExitStack() as stack:
        address = scheduler
        if address is None:
            stack.enter_context(_without_main_script())
            cluster = dask.LocalCluster(
                n_workers=local_workers,
                threads_per_worker=1,
                host="127.0.0.1",
                memory_limit=0,
                # The scheduler serves a health page in any case; this keeps it off port 8787.
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(cluster).scheduler_address
        try:
            client = dask.Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
        except OSError:
            raise RunError(
                f"no dask scheduler answers at {address}; start one with `dask scheduler`, "
                "or leave --scheduler out to use this machine"
            ) from None
        stack.callback(client.close)
        yield client


def run_jobs(
    client: Any, function: Callable[[Job], Result], jobs: Iterable[tuple[int, Job]]
) -> Iterator[tuple[int, Result | Exception]]:
    """Give each numbered job's result, or its failure, as it ends.

    Jobs are taken only a little ahead of the workers, since each carries all of its data. If a
    worker dies, dask gives its jobs to another.
    """
    waiting, threads = iter(jobs), -1
    running: dict[Any, int] = {}
    ended: SimpleQueue[Any] = SimpleQueue()
    while True:
        with _as_run_error():
            before, threads = threads, sum(client.nthreads().values())
        if before and not threads:
            log.warning("the scheduler has no workers; waiting for `dask worker` to join it")
        room = max(_JOBS_PER_THREAD * max(threads, 1) - len(running), 0)
        for number, job in itertools.islice(waiting, room):
            with _as_run_error():
                future = client.submit(function, job, pure=False)
            running[future] = number
            future.add_done_callback(ended.put)
        if not running:
            return
        with suppress(Empty):
            future = ended.get(timeout=_POLL_S)
            with _as_run_error():
                outcome = future.exception() or future.result()
            yield running.pop(future), outcome


@contextmanager
def _as_run_error() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # dask raises many kinds when its scheduler goes.
        raise RunError(f"lost the dask scheduler ({error!r}); start it again") from error


@contextmanager
def _without_main_script() -> Iterator[None]:
    """Keep new workers from running the user's script again, as multiprocessing would."""
    script = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = script
