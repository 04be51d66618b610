"""Spread a batch over a pool, in chunks sized from the measured cost."""

import contextlib
import math
import multiprocessing
import queue
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np

from medsample._core.errors import warn
from medsample._core.types import Array
from medsample._execution.calling import Caller
from medsample._execution.domain import show_all
from medsample._execution.failures import Failures
from medsample._execution.interrupts import deferred_interrupt
from medsample._execution.outside import Outside, OutsideRunner
from medsample._execution.pools import MapPool, MultiprocessingPool, OwnPool, Pool
from medsample._execution.runner import CHUNK_SECONDS, MAX_ROWS, Deliver, Runner
from medsample._execution.worker import Reply, Task

_SHORTEST_CHUNK_SECONDS = 0.005  # below this, sending a chunk costs about as much as doing it
_QUEUE_BELOW_SECONDS = 0.5  # slower evaluations gain nothing from waiting in the pool's queue
_GRACE_SECONDS = 2.0  # for chunks in flight to come home after an error or Ctrl-C
_POLL_SECONDS = 0.1  # between looks at the clock and at the workers' health
_GUESSED_WORKERS = 16  # of a pool that does not say; too many costs only smaller chunks
_CHUNKS_A_WAVE = 8  # for each worker, which keeps the wait for a wave's last chunk near a tenth
_LATEST_COST_WEIGHT = 0.25  # follows a change of cost in a few chunks, but not one outlier
_MIN_COST_SECONDS = 1e-9  # as a coarse clock can read zero
_OVERRUN = 1.5  # of `CHUNK_SECONDS`, so that a chunk sized for that is seldom cut short


def make_runner(caller: Caller, failures: Failures, pool: Any, journalled: bool) -> Runner:
    """The runner for a checked `pool`. `journalled` makes part of a batch worth waiting for."""
    if isinstance(pool, int) and multiprocessing.current_process().daemon:
        warn(
            f"`pool={pool}` was ignored: this process is itself a pool's worker, and may not start "
            "others. The result is the same. Leave `pool` out here, or start the outer workers "
            "with concurrent.futures.ProcessPoolExecutor."
        )
        pool = None
    if pool is None:
        return Runner(caller, failures)
    if isinstance(pool, Outside):
        return OutsideRunner(caller, failures)
    return PoolRunner(caller, failures, journalled, _adapt(pool, caller))


def _adapt(pool: Any, caller: Caller) -> Pool:
    if isinstance(pool, int):
        return OwnPool(pool, caller)
    if "distributed" in sys.modules and isinstance(pool, sys.modules["distributed"].Client):
        from medsample._execution.dask_pool import DaskPool

        return DaskPool(pool, caller)
    if hasattr(pool, "apply_async") and hasattr(pool, "_maxtasksperchild"):  # its forks too
        return MultiprocessingPool(pool, caller)
    is_executor = isinstance(pool, Executor) or not hasattr(pool, "map")
    return Pool(pool, caller) if is_executor else MapPool(pool, caller)


class PoolRunner(Runner):
    """Keeps every worker busy, and hands on each chunk as soon as it is back."""

    def __init__(self, caller: Caller, failures: Failures, journalled: bool, pool: Pool) -> None:
        super().__init__(caller, failures)
        self._pool, self._journalled = pool, journalled
        self._is_started = self._left_busy = False
        self._wave: Iterator[None] = iter(())
        self._cost: float | None = None  # seconds an evaluation
        self._workers_seen: set[tuple[int, int]] = set()

    def run(self, x: Array, deliver: Deliver, out_of_time: Callable[[], bool]) -> None:
        if not self._is_started:
            self._pool.start()
            self._is_started = True
        self._x, self._deliver = x, deliver
        self._waiting = deque([(0, len(x), False)])  # start, stop, and whether to send the function
        self._n_waiting = len(x)
        self._flying: dict[Future[Reply], tuple[int, int]] = {}
        self._landed: queue.SimpleQueue[Future[Reply]] = queue.SimpleQueue()
        try:
            while (self._waiting or self._flying) and not out_of_time():
                self._launch()
                self._collect()
            while self._flying and self._journalled:  # out of time, but these are paid for
                self._collect()
        except BaseException:
            self._salvage()
            raise
        finally:
            self._left_busy |= bool(self._flying)
            self._pool.abandon(list(self._flying))

    def close(self) -> None:
        if self._is_started:
            self._is_started = False
            self._pool.close(self._left_busy)

    def _launch(self) -> None:
        n_workers = self._pool.size() or self._guess_size()
        self.n_workers = self._pool.size() or len(self._workers_seen) or 1
        while self._waiting and len(self._flying) < self._window(n_workers):
            start, stop, with_payload = self._waiting.popleft()
            size = min(self._chunk_size(n_workers), stop - start)
            end = start + self._unambiguous(size, self._x.shape[1])
            if end < stop:
                self._waiting.appendleft((end, stop, False))
            self._n_waiting -= end - start
            payload = self._pool.payload if with_payload else None
            task = Task(self._pool.token, self._x[start:end], _OVERRUN * CHUNK_SECONDS, payload)
            with deferred_interrupt():  # or a chunk could be paid for and never collected
                future = self._pool.submit(task)
                self._flying[future] = start, end
            future.add_done_callback(self._landed.put)

    def _guess_size(self) -> int:
        """Twice the workers seen, so that it grows. A kill loses a wave, so those start small."""
        least = 2 if self._pool.blocks and self._journalled else _GUESSED_WORKERS
        return max(2 * len(self._workers_seen), least)

    def _window(self, n_workers: int) -> int:
        """How many chunks may be out at once."""
        if self._pool.blocks:
            # A wave ends with its slowest chunk, so long waves waste less, but a kill loses more.
            is_short = self._journalled or self._cost is None
            return n_workers if is_short else _CHUNKS_A_WAVE * n_workers
        is_quick = self._cost is not None and self._cost < _QUEUE_BELOW_SECONDS
        return 2 * n_workers if is_quick or self._pool.may_grow else n_workers

    def _chunk_size(self, n_workers: int) -> int:
        even = min(math.ceil(len(self._x) / n_workers), MAX_ROWS)
        if self._caller.vectorized:  # its cost may be mostly for the call, whatever the rows
            return even
        if self._cost is None:
            return 1
        # Chunks shrink toward the end of the batch, so that workers finish together.
        seconds = self._cost * self._n_waiting / (2 * n_workers)
        seconds = min(max(seconds, _SHORTEST_CHUNK_SECONDS), CHUNK_SECONDS)
        return max(min(round(seconds / self._cost), even), 1)

    def _collect(self) -> None:
        """Take in the chunks that are back, waiting a moment for the first."""
        self._wave = self._pool.flush()
        for _ in self._wave:
            if self._journalled:
                self._receive_landed()
        try:
            self._receive(self._landed.get(timeout=_POLL_SECONDS if self._flying else 0))
        except queue.Empty:
            with self._naming_points_in_flight():
                self._pool.check_health()
        self._receive_landed()

    def _receive_landed(self) -> None:
        while not self._landed.empty():
            self._receive(self._landed.get())

    def _receive(self, future: Future[Reply]) -> None:
        if future not in self._flying:
            return
        with self._naming_points_in_flight():
            reply = future.result()
        (start, stop), outcome = self._flying[future], reply.outcome
        self._workers_seen.add(reply.worker)
        if outcome is not None:
            self._deliver(start, outcome)
        del self._flying[future]
        if outcome is not None:
            self._failures.raise_any(outcome)
            self._shape_proven = True
            cost = max(outcome.seconds / len(outcome.done), _MIN_COST_SECONDS)
            before = self._cost or cost
            self._cost = before + _LATEST_COST_WEIGHT * (cost - before)
            start += len(outcome.done)
        if start < stop:  # the worker lacked the function, or the chunk was slower than expected
            self._waiting.appendleft((start, stop, outcome is None))
            self._n_waiting += stop - start

    def _salvage(self) -> None:
        """Journal the chunks that are back or nearly so. The first error is the one to report."""
        until = time.monotonic() + (_GRACE_SECONDS if self._journalled else 0)
        with contextlib.suppress(Exception):
            while time.monotonic() < until:
                next(self._wave)
        while self._flying:
            for future in [future for future in self._flying if future.done()]:
                with contextlib.suppress(BaseException):
                    self._receive(future)
                self._flying.pop(future, None)
            if self._pool.blocks or time.monotonic() >= until:
                break
            time.sleep(_SHORTEST_CHUNK_SECONDS)

    @contextlib.contextmanager
    def _naming_points_in_flight(self) -> Iterator[None]:
        """A worker that crashes cannot say at which point it did."""
        try:
            yield
        except Exception as error:
            if self._flying:
                x = np.vstack([self._x[start:stop] for start, stop in self._flying.values()])
                shown = show_all(self._failures.domain, x)
                error.add_note(
                    f"`pool` failed with these points in flight:\n{shown}\nIf the function crashes "
                    "its process or runs out of memory, try them without `pool`."
                )
            raise
