"""Independent jobs on dask.distributed: on this machine, or on an existing cluster."""


# Much of dask has no annotations.
# mypy: allow-untyped-calls

import importlib.util
import itertools
import logging
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache
from queue import Empty, SimpleQueue
from typing import Any, Generic, TypeVar

from airmean.errors import InputError, RunError

log = logging.getLogger(__name__)

Job = TypeVar("Job")
Answer = TypeVar("Answer")

CONNECT_TIMEOUT_S = 10.0
_POLL_S = 0.5
_FETCH_S = 5.0
_JOBS_PER_THREAD = 3
_RECONNECTIONS = 2  # In a row, with no job ending in between.


def check_cluster(scheduler: str | None) -> None:
    """Refuse to go on without dask, or with an address that cannot be a scheduler's."""
    for package in ["distributed"] if scheduler else ["distributed", "cryptography"]:
        if importlib.util.find_spec(package) is None:
            raise InputError(
                f"sweeps need {package}, which is not installed: "
                'pip install "dask[distributed]" cryptography'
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
    function: Callable[[Job], Answer],
    jobs: Iterable[tuple[int, Job]],
    *,
    scheduler: str | None,
    local_workers: int,
) -> Generator[tuple[int, Answer | Exception], None, None]:
    """Give each numbered job's result, or its failure, as it ends.

    Jobs are taken only a little ahead of the workers, since each carries all of its data. If a
    worker dies, dask gives its jobs to another.

    Args:
        function: What a worker does with a job.
        jobs: Each job after its number.
        scheduler: The address of a cluster, or None to start one here.
        local_workers: How many processes that one has.
    """
    from airmean.sim.local_cluster import local_cluster

    waiting = iter(jobs)
    with ExitStack() as stack:
        own = None if scheduler else stack.enter_context(local_cluster(local_workers))
        address, security = (own.address, own.security) if own else (str(scheduler), None)
        batch = stack.enter_context(closing(_Submitted(function, address, security)))
        warn_once = cache(_warn_of_no_workers)
        while True:
            threads = batch.threads()
            room = max(_JOBS_PER_THREAD * max(threads, 1) - len(batch.running), 0)
            for number, job in itertools.islice(waiting, room):
                batch.submit(number, job)
            if not batch.running:
                return
            ended = batch.next_ended()
            if own:
                own.tend(progressed=ended is not None)
            elif not (threads or ended):
                warn_once()
            if ended:
                yield ended


class _Submitted(Generic[Job, Answer]):
    """The jobs that a scheduler holds for this process.

    A scheduler forgets a client that sleeps. This one then connects anew and submits them again.
    """

    def __init__(self, function: Callable[[Job], Answer], address: str, security: Any) -> None:
        self.running: dict[int, Job] = {}
        self._function, self._address, self._security = function, address, security
        self._ended: SimpleQueue[tuple[int, Any]] = SimpleQueue()
        self._futures: dict[int, Any] = {}
        self._failures = 0
        try:
            self._client = self._connect()
        except OSError:
            raise RunError(
                f"no dask scheduler answers at {address}; start one with `dask scheduler`, "
                "or leave --scheduler out to use this machine"
            ) from None

    def threads(self) -> int:
        """Count the workers' threads."""
        while True:
            with self._mending():
                return int(sum(self._client.nthreads().values()))

    def submit(self, number: int, job: Job) -> None:
        """Hand over one more job."""
        self.running[number] = job
        with self._mending():
            self._send(number)

    def next_ended(self) -> tuple[int, Answer | Exception] | None:
        """Wait a moment for a job to end, and give its number and outcome."""
        with suppress(Empty):
            number, future = self._ended.get(timeout=_POLL_S)
            if number in self._futures and self._futures[number] is future:
                with self._mending():
                    try:
                        outcome = future.exception(_FETCH_S) or future.result(_FETCH_S)
                    except TimeoutError:
                        # The result died with its worker, which the caller may have to replace.
                        self._ended.put((number, future))
                        return None
                    del self.running[number], self._futures[number]
                    self._failures = 0
                    return number, outcome
        return None

    def close(self) -> None:
        """Disconnect, which cancels the jobs."""
        self._client.close()

    def _connect(self) -> Any:
        from distributed import Client

        return Client(
            self._address, timeout=CONNECT_TIMEOUT_S, set_as_default=False, security=self._security
        )

    def _send(self, number: int) -> None:
        future = self._client.submit(self._function, self.running[number], pure=False)
        self._futures[number] = future
        future.add_done_callback(lambda ended: self._ended.put((number, ended)))

    @contextmanager
    def _mending(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # dask has many kinds for a scheduler that is lost or unfit.
            self._failures += 1
            if self._failures > _RECONNECTIONS or not self._start_over():
                cause = str(error).strip().partition("\n")[0]
                raise RunError(
                    f"the dask scheduler failed ({type(error).__name__}: {cause}); "
                    "check that it still runs, and that it has airmean installed"
                ) from error

    def _start_over(self) -> bool:
        log.info("lost touch with the dask scheduler; connecting again")
        with suppress(Exception):
            self._client.close()
        try:
            self._client = self._connect()
            for number in self.running:
                self._send(number)
        except Exception:
            return False
        return True


def _warn_of_no_workers() -> None:
    log.warning("the scheduler has no workers; waiting for `dask worker` to join it")
