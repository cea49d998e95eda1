"""A dask cluster on 127.0.0.1 whose workers live exactly as long as the sweep.

dask's own worker processes run the user's script a second time, print tracebacks on Ctrl-C and
finish their job before they stop. These are plain subprocesses, which run this module.
"""

# Much of dask has no annotations.
# mypy: allow-untyped-calls

import asyncio
import logging
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from distributed import LocalCluster, Worker

from airmean.errors import RunError

_HOST = "127.0.0.1"


@contextmanager
def local_cluster(workers: int) -> Iterator[tuple[str, Callable[[], None]]]:
    """Give the scheduler's address, and a check that raises once no worker is left."""
    with ExitStack() as stack:
        scratch = stack.enter_context(tempfile.TemporaryDirectory(prefix="airmean-"))
        cluster = LocalCluster(
            n_workers=0,
            protocol="tcp",
            host=_HOST,
            # Even with no dashboard it serves a health page; this keeps that off port 8787.
            dashboard_address=f"{_HOST}:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,
        )
        address = stack.enter_context(cluster).scheduler_address
        processes = []
        for _ in range(workers):
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, address, scratch],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                start_new_session=True,  # Out of the reach of Ctrl-C, which is for this process.
            )
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)

        def check() -> None:
            if all(process.poll() is not None for process in processes):
                raise RunError(
                    f"every worker has died, the last with status {processes[-1].returncode}; "
                    "if memory ran out, run fewer at once with NUMBA_NUM_THREADS=1"
                )

        yield address, check


async def _work(address: str, scratch: str) -> None:
    worker = Worker(
        address,
        host=_HOST,
        nthreads=1,
        memory_limit=0,
        local_directory=scratch,
    )
    async with worker:
        await worker.finished()


def _exit_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # Returns when the parent is gone, however it went.
    os._exit(0)


if __name__ == "__main__":
    logging.disable(logging.CRITICAL)  # The parent reports each failure, once.
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    asyncio.run(_work(*sys.argv[1:]))
