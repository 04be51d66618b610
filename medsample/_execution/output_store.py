"""Read what a simulator returns, and keep it by the simulator's own inputs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from medsample._core.types import Array, Indices
from medsample._execution.domain import PointError
from medsample._execution.evaluations import Evaluations, row_keys
from medsample._execution.outputs import Form, describe, flatten, flatten_rows
from medsample._execution.returns import Detailed


@dataclass(frozen=True)
class OutputReader:
    """It runs beside the simulator, in workers too. A run's value is 0, or NaN if it failed."""

    needed: Callable[[Form], Indices]  # the outputs that must be numbers; it refuses a wrong form
    # The form of imported runs, and where each of its entries lies in another form.
    imported: tuple[Form, Callable[[Form, Form], Indices]] | None = None

    def one(self, returned: Any, point: Array) -> tuple[Detailed | float, Form | None]:
        """A bare NaN is a failed run of any form."""
        try:
            outputs, form = flatten(returned)
            if outputs.size == 1 and np.isnan(outputs[0]):
                return np.nan, None
            outputs, form = self._as_imported(outputs, form)
            has_failed = np.isnan(outputs[self.needed(form)]).any()
        except (TypeError, ValueError) as error:
            raise _unusable(error, point) from None
        return Detailed(np.nan if has_failed else 0.0, outputs=outputs), form

    def batch(self, returned: Any, x: Array) -> tuple[Detailed, Form]:
        """An array or a dict of them, each with a row for each point."""
        try:
            returned = np.asarray(returned) if hasattr(returned, "columns") else returned
            outputs, form = self._as_imported(*flatten_rows(returned, len(x)))
            needed = self.needed(form)
        except (TypeError, ValueError) as error:
            raise _unusable(error, x[0]) from None
        values = np.where(np.isnan(outputs[:, needed]).any(axis=1), np.nan, 0.0)
        return Detailed(values, outputs=outputs), form

    def _as_imported(self, outputs: Array, form: Form) -> tuple[Array, Form]:
        if self.imported is None:
            return outputs, form
        earlier, order = self.imported
        return outputs[..., order(form, earlier)], earlier


class OutputStore:
    """The outputs of every run that succeeded. They all have one `form`."""

    def __init__(self) -> None:
        self.form: Form = ()
        self._rows: dict[bytes, Array] = {}

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def size(self) -> int:
        return sum(part.size for part in self.form)

    def adopt(self, form: Form | None, point: Array) -> bool:
        """Take the first form, and refuse another. Returns whether this is the first."""
        if form and self.form:
            check_same_form(form, self.form, point)
        is_first, self.form = bool(form) and not self.form, self.form or form or ()
        return is_first

    def add(self, part: Evaluations) -> None:
        if part.outputs is not None:
            rows = zip(row_keys(part.points), part.outputs, part.status, strict=True)
            self._rows.update((key, outputs) for key, outputs, status in rows if not status)

    def at(self, x: Array) -> list[Array]:
        """A vector for each row of `x`, which is NaN where no run succeeded. None is a copy."""
        failed = np.full(self.size, np.nan)
        return [self._rows.get(key, failed) for key in row_keys(x)]


def check_same_form(form: Form, earlier: Form, point: Array) -> None:
    """Labels that only one of the two has are no difference."""
    if [(p.name, p.shape) for p in form] != [(p.name, p.shape) for p in earlier]:
        problem = f"the outputs have {describe(form)}, but earlier runs had {describe(earlier)}"
    elif any(
        a.labels and b.labels and a.labels != b.labels for a, b in zip(form, earlier, strict=True)
    ):
        problem = "the outputs have other labels than those of earlier runs"
    else:
        return
    raise _unusable(ValueError(problem), point)


def _unusable(error: Exception, point: Array) -> PointError:
    return PointError(
        type(error),
        f"`simulate` cannot be used at {{point}}: {error}. It must return the same array, pandas "
        "or xarray object, or dict of them at every point, with an entry for each observation, or "
        "NaN if the run fails.",
        point,
    )
