"""A Dask client as a pool. Dask itself reruns the tasks of a worker that dies."""

import contextlib
import time
from concurrent.futures import Future
from typing import Any

from distributed import WorkerPlugin

from medsample._execution import worker
from medsample._execution.pools import Pool
from medsample._execution.worker import Reply, Task, run_task

_RESIZE_SECONDS = 1.0  # between asking for the number of workers, which is a round trip


class _Installer(WorkerPlugin):
    """Gives the function to every worker once, also to those that join or restart later."""

    def __init__(self, token: str, payload: bytes) -> None:
        self.name = f"medsample-{token}"
        self._token, self._payload = token, payload

    def setup(self, *arguments: Any, **keywords: Any) -> None:
        worker.installed[self._token] = self._payload

    def teardown(self, *arguments: Any, **keywords: Any) -> None:
        worker.installed.pop(self._token, None)


class DaskPool(Pool):
    may_grow = starts_bare = True

    def start(self) -> None:
        self._check_running()
        self._installer = _Installer(self.token, self.payload)
        self._pool.register_plugin(self._installer)
        self._executor = self._pool.get_executor(pure=False)
        self._size, self._sized_at = 1, -float("inf")

    def size(self) -> int:
        if time.monotonic() - self._sized_at > _RESIZE_SECONDS:
            self._size = max(sum(self._pool.nthreads().values()), 1)
            self._sized_at = time.monotonic()
        return self._size

    def submit(self, task: Task) -> Future[Reply]:
        return self._executor.submit(run_task, task)

    def check_health(self) -> None:
        self._check_running()

    def close(self, busy: bool) -> None:
        if self._pool.status == "running":
            with contextlib.suppress(OSError, KeyError, ValueError):  # a worker is just leaving
                self._pool.unregister_worker_plugin(self._installer.name)

    def _check_running(self) -> None:
        if self._pool.status in ("closing", "closed"):
            raise RuntimeError("The Dask Client given as `pool` is closed. Pass a running one.")
