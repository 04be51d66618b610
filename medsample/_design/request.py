"""What every design method is given, and what it hands back."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from medsample._core.checks import check_count
from medsample._core.doubts import Doubt
from medsample._core.types import Array, Seed
from medsample._execution.evaluator import Evaluator
from medsample._med.options import MEDOptions
from medsample._modes.locate import build_density
from medsample._target.density import Density, log_posterior_at
from medsample._target.parameters import Parameters

MAX_POINTS = 5_000

_FIXED_SEED = 2015


def check_size(n: Any) -> int:
    """The number of points of a design, refused at once if it is too large."""
    if (n := check_count("n", n)) > MAX_POINTS:
        raise ValueError(
            f"`n` is {n:,}, over the limit of {MAX_POINTS:,} points. For more, use the draws of "
            "`sample`."
        )
    return n


def fixed_seed(random_seed: Seed) -> Seed:
    """Designs are deterministic, so no seed means one fixed seed."""
    return _FIXED_SEED if random_seed is None else random_seed


@dataclass(frozen=True)
class Request:
    """A design to make. Points are in the function's own coordinates."""

    evaluator: Evaluator
    n: int
    options: MEDOptions
    s: float
    rng: np.random.Generator
    kept: Array  # (k, p): evaluated points that must be the first rows, when extending

    @property
    def parameters(self) -> Parameters:
        return self.evaluator.parameters

    @property
    def dim(self) -> int:
        """The number of parameters that are not fixed."""
        return int(self.parameters.free.sum())

    @property
    def n_new(self) -> int:
        return self.n - len(self.kept)

    @property
    def remaining(self) -> int:
        """The evaluations left; with no budget, more than any run could spend."""
        return int(min(self.evaluator.remaining, 10**12))

    def evaluated(self) -> tuple[Array, Array]:
        """Every evaluated point, shape (m, p), and its log posterior density."""
        points, values = self.evaluator.remembered()
        return points, values + self.parameters.log_prior(points)

    def log_density(self, points: Array) -> Array:
        """The log posterior density. Points that the prior rules out cost nothing."""
        return log_posterior_at(self.evaluator, points)

    def recall_journal(self) -> None:
        """Take in what other runs left in the checkpoint. An extension has its own record."""
        if not len(self.kept):
            self.evaluator.recall_journal(f"{self.n} {self.options}")

    def locate(self) -> Density:
        """The target on its internal space. When extending, this replays at no cost."""
        return build_density(self.evaluator, np.random.default_rng([self.evaluator.seed, 1]))

    def require(self, evals: int, method: str) -> None:
        """Refuse a budget below `evals` and the usual cost of `locate`."""
        parameters = self.parameters
        stated = parameters.prior is not None or parameters.reference is not None
        if not (len(self.kept) or stated or np.isfinite(parameters.high - parameters.low).all()):
            evals += (self.dim + 15) * (self.dim + 1)
        if self.evaluator.remaining < evals:
            needed = evals + self.evaluator.n_evals
            raise ValueError(
                f"`max_evals` is {self.evaluator.max_evals}, but method={method!r} needs at least "
                f"{needed} evaluations for {self.n_new} points of this target. Raise `max_evals`, "
                "lower `n`, or use method='smed', which is made for the smallest budgets."
            )


@dataclass(frozen=True)
class Selection:
    """Evaluated points, shape (n, p). There may be fewer if the run was cut short."""

    points: Array
    doubts: tuple[Doubt, ...] = ()
    surrogate: Any = None
