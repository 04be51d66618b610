"""Drive a run whose function is evaluated elsewhere, by replaying it against its journal."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from medsample._api.stored_call import Call
from medsample._core.errors import MedsampleWarning, warn
from medsample._core.types import Array
from medsample._execution.blobs import BlobStore
from medsample._execution.evaluations import Evaluations, PointIndex, join
from medsample._execution.journal_file import JournalFile, is_blank
from medsample._execution.outside import ValuesNeeded
from medsample._execution.settings import check_path
from medsample._execution.told_points import read_told, restore_points
from medsample._execution.writer_lock import WriterLock


class AskTell:
    """Ask for points, evaluate them anywhere, and tell the values later.

    All state is in the journal at `path`, so every step can be taken by another process. The
    result is exactly what `run` gives when it calls the function itself.

    Parameters
    ----------
    path : str or path
        The journal, which is made if it does not exist.
    run : function, optional
        `medsample.sample`, `med`, `bridge_sampling`, `explore` or `doe.sequential_design`. Leave
        it out to carry on with the call that the journal holds.
    *args, **keywords
        The arguments of `run`, without the function to evaluate.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import medsample as ms
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "run.sqlite")
    >>> run = ms.AskTell(path, ms.med, 10, bounds=[(-3, 3)] * 2)
    >>> while len(points := run.ask()):
    ...     ms.AskTell(path).tell(points, -(points**2).sum(axis=1))  # from any process
    >>> run.result().points.shape
    (10, 2)
    >>> folder.cleanup()
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        run: Callable[..., Any] | None = None,
        /,
        *args: Any,
        **keywords: Any,
    ) -> None:
        self._path = check_path("path", path)
        self._call = None if run is None else Call.of(run, args, keywords)
        if self._call is None:
            if args or keywords:
                raise TypeError("Name the function to drive too: `AskTell(path, ms.sample, ...)`.")
            if is_blank(self._path):
                raise FileNotFoundError(
                    f"There is no journal at {self._path}. Start one with "
                    "`AskTell(path, ms.sample, bounds=...)`."
                )
            self._stored_call()
        elif is_blank(self._path) or "not_stored" in self._call.stored or self._is_new_call():
            self._advance()

    def __repr__(self) -> str:
        return f"AskTell({self._path!r})"

    def ask(self) -> Array:
        """The points that wait for values, shape (k, p). There are none when the run is complete.

        Asking again gives those of the same batch that have not been told yet. Once all have,
        the run is replayed to find the next batch.
        """
        if not self._is_new_call():
            with self._open() as file:
                batch = file.read_asked()[-1]
                waiting = batch[PointIndex(file.read_evaluations().points).find(batch) < 0]
            if len(waiting):
                return waiting
        return self._advance()

    def tell(
        self, points: ArrayLike, values: ArrayLike, *, blobs: Mapping[str, Any] | None = None
    ) -> None:
        """Store the function's values at some or all of the asked points, in any order.

        Parameters
        ----------
        points : array, shape (k, p) or (p,)
            Points from `ask`. They may have been rounded a little, as by a text file.
        values : array, shape (k,), or a number
            The function's values. NaN marks a failed run.
        blobs : dict of arrays, each of shape (k, ...), optional
            Named extra values. With one point of shape (p,), they have no first axis.
        """
        with self._open(to_write=True) as file:
            told = read_told(points, values, blobs or {}, file.settings["target"])
            stored = file.read_evaluations()
            told.points = restore_points(told.points, stored.points, np.vstack(file.read_asked()))
            kinds = BlobStore()
            kinds.check(stored)
            kinds.check(told)
            # The first value stands, since the run may already have built on it.
            everything = join([Evaluations.of(e.points, e.values) for e in (stored, told)])
            standing = PointIndex(everything.points).find(told.points)
            is_new = standing == len(stored) + np.arange(len(told))
            file.write_evaluations(told[is_new], file.next_id())
        earlier = everything.values[standing]
        differs = ~np.isclose(told.values, earlier, rtol=1e-5, atol=0, equal_nan=True)
        if differs.any():
            warn(
                f"{differs.sum()} points, such as {told.points[differs][0].tolist()}, had already "
                "been told with other values. The first values were kept."
            )

    def result(self) -> Any:
        """What `run` returns, with its warnings. Every point must have been told."""
        try:
            return self._replay()
        except ValuesNeeded as need:
            raise RuntimeError(
                f"The run is not complete: {len(need.points)} points wait for values. Go on with "
                "`ask` and `tell` until `ask` returns no points."
            ) from None

    def _replay(self) -> Any:
        return (self._call or Call.read(self._stored_call())).replay(self._path)

    def _advance(self) -> Array:
        points = None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", MedsampleWarning)  # `result` gives them, once
                self._replay()
        except ValuesNeeded as need:
            points = np.array(need.points)
        with self._open(to_write=True) as file:
            if points is None:
                points = np.empty((0, file.n_parameters))
            call = self._call.stored if self._call else file.settings["call"]
            if len(points) or call != file.settings.get("call"):
                file.write_question(call, points)
        return points

    def _is_new_call(self) -> bool:
        if self._call is None:
            return False
        with self._open() as file:
            return file.settings.get("call") != self._call.stored

    def _stored_call(self) -> dict[str, Any]:
        with self._open() as file:
            if "call" not in file.settings:
                raise ValueError(
                    f"The journal {self._path} was not started by `AskTell`, so it holds no call. "
                    "Give one: `AskTell(path, ms.sample, bounds=...)`."
                )
            return file.settings["call"]

    @contextlib.contextmanager
    def _open(self, to_write: bool = False) -> Iterator[JournalFile]:
        with contextlib.ExitStack() as stack:
            if to_write:
                stack.callback(WriterLock(self._path, patient=True).close)
            yield stack.enter_context(contextlib.closing(JournalFile(self._path)))
