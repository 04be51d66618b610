"""What every route is given, and what it must offer."""

from dataclasses import dataclass, field
from typing import Literal, Protocol

from medsample._core.types import Array
from medsample._evidence.run import Run
from medsample._execution.evaluator import Evaluator
from medsample._routes.options import SampleOptions


@dataclass(frozen=True)
class Facts:
    """What is known of a target before its first evaluation."""

    dim: int  # free parameters
    gradient: Literal["none", "user", "model"] = "none"  # a model's must yet be compiled
    max_evals: int | None = None


@dataclass(frozen=True)
class Wanted:
    """What the caller asked for. Another library's chains ask for no draws."""

    draws: int = 0
    chains: int = 0
    options: SampleOptions = field(default_factory=SampleOptions)
    guide: Array | None = None  # draws of an earlier run, in the function's coordinates


class Route(Protocol):
    """One way from an evaluator to draws and an evidence."""

    name: str  # as in `method=`

    def refusal(self, facts: Facts, wanted: Wanted) -> str | None:
        """Why it cannot serve, with the remedy, or None if it can."""

    def usual_evals(self, facts: Facts, wanted: Wanted) -> int:
        """What it spends on a well-behaved target."""

    def uses_gradient(self, facts: Facts) -> bool:
        """Whether its evaluator should give the gradient."""

    def uses_guide(self, facts: Facts, wanted: Wanted) -> bool:
        """Whether it learns from the whole guide. If not, a few of its points become starts."""

    def run(self, evaluator: Evaluator, wanted: Wanted) -> Run:
        """Sample. It may raise `BudgetExhausted` while it has nothing better than a few points."""


def thesis_refusal(name: str, wanted: Wanted) -> str | None:
    """The thesis's recipe and a ladder of temperatures belong to the exact route."""
    if wanted.options.recipe != "thesis" and wanted.options.temperatures is None:
        return None
    return (
        f"`options.recipe` and `options.temperatures` do not apply to method={name!r}. Leave them "
        "out, or use method='exact'."
    )
