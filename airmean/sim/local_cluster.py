"""A dask cluster on 127.0.0.1 whose workers live exactly as long as the sweep.

Whoever can talk to a scheduler can run code as its owner, so this one speaks TLS, with keys that
are made for one sweep. dask's own worker processes run the user's script a second time, print
tracebacks on Ctrl-C and finish their job before they stop; these are airmean's children instead.
"""


# Much of dask has no annotations.
# mypy: allow-untyped-calls

import asyncio
import logging
import pickle
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import dask.config
from distributed import LocalCluster, Security, Worker

from airmean.errors import RunError
from airmean.system.children import Child, Lifeline, end_children

_HOST = "127.0.0.1"
_SPARE_WORKERS = 4  # For each worker wanted. dask gives a job up once four workers have died of it.
_SETTINGS: dict[str, object] = {
    # A worker's silence means only that the machine sleeps: a death closes its connection.
    "distributed.scheduler.worker-ttl": None,
    "distributed.scheduler.idle-timeout": None,
    # These pages would be served to every user of the machine.
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}


class OwnCluster:
    """A scheduler in this process, and its workers.

    Attributes:
        address: The scheduler's.
        security: The keys that a client needs.
    """

    def __init__(self, address: str, security: Security, scratch: str, workers: int) -> None:
        self.address, self.security = address, security
        self._instructions = pickle.dumps((address, security, scratch))
        self._wanted, self._deaths = workers, 0
        self._workers: list[Child] = []

    def tend(self, *, progressed: bool = False) -> None:
        """Start the workers that are missing, unless they only die and no job ends."""
        if progressed:
            self._deaths = 0
        for worker in [each for each in self._workers if each.status is not None]:
            self._workers.remove(worker)
            end_children([worker], grace_s=0)
            self._deaths += 1
            if self._deaths > _SPARE_WORKERS * self._wanted:
                raise RunError(
                    f"the workers keep dying, the last with status {worker.status}; if the system "
                    "kills them for want of memory, run fewer at once with NUMBA_NUM_THREADS=1"
                )
        while len(self._workers) < self._wanted:
            self._workers.append(Child(work, self._instructions, label=["airmean-worker"]))

    def close(self) -> None:
        """End every worker."""
        end_children(self._workers, grace_s=0)


@contextmanager
def local_cluster(workers: int) -> Iterator[OwnCluster]:
    """Run a cluster of so many single-threaded workers, within a ``with`` block."""
    security = Security.temporary()
    # It notes a closed connection with a traceback, even after dask has undone silence_logs.
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
    with ExitStack() as stack:
        scratch = stack.enter_context(
            tempfile.TemporaryDirectory(prefix="airmean-", ignore_cleanup_errors=True)
        )
        with dask.config.set(_SETTINGS):
            scheduler = LocalCluster(
                n_workers=0,
                protocol="tls",
                security=security,
                host=_HOST,
                # It opens an HTTP port even with no pages; this keeps that off port 8787.
                dashboard_address=f"{_HOST}:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
            )
        address = stack.enter_context(scheduler).scheduler_address
        cluster = OwnCluster(address, security, scratch, workers)
        stack.callback(cluster.close)
        cluster.tend()
        yield cluster


def work(lifeline: Lifeline) -> None:
    """Be a worker, in a child process."""
    # The parent reports each failure and warning, once.
    for name in "airmean", "distributed", "tornado", "asyncio":
        logging.getLogger(name).handlers = [logging.NullHandler()]
    address, security, scratch = pickle.loads(lifeline.instructions)

    async def serve() -> None:
        worker = Worker(
            address,
            host=_HOST,
            security=security,
            nthreads=1,
            memory_limit=0,
            local_directory=scratch,
        )
        async with worker:
            await worker.finished()

    with dask.config.set(_SETTINGS):
        asyncio.run(serve())
