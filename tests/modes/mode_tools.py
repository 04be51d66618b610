"""Run the stages of the search on their own."""

from contextlib import contextmanager

import numpy as np

from medsample._execution.evaluator import Evaluator
from medsample._execution.settings import Execution
from medsample._modes.initial_sample import draw_initial_sample
from medsample._modes.locate import build_density
from medsample._modes.search import find_modes
from medsample._target.budget import Budget
from medsample._target.parameters import describe_parameters

QUIET = {"vectorized": True, "progressbar": False}


@contextmanager
def opened(function, seed=0, max_evals=None, **where):
    """A budget on the function, with a Generator."""
    execution = Execution(max_evals=max_evals, **QUIET)
    with Evaluator(function, describe_parameters(**where), execution) as evaluator:
        rng = np.random.default_rng(seed)
        yield Budget.of(build_density(evaluator, rng)), rng


def searched(function, seed=0, effort=1.0, **where):
    """The search, and its modes in the user's coordinates."""
    with opened(function, seed, **where) as (budget, rng):
        search = find_modes(budget, draw_initial_sample(budget, 1024, rng), effort, rng)
        return search, budget.density.space.to_user(search.modes.peaks.points)


def normals(centres, widths, weights=None):
    """The log-density of a mixture of round normals."""
    centres = np.array(centres, dtype=float)
    widths = np.broadcast_to(widths, len(centres))
    weights = np.full(len(centres), 1 / len(centres)) if weights is None else weights
    heights = np.log(weights) - centres.shape[1] * np.log(widths * np.sqrt(2 * np.pi))

    def log_density(x):
        squares = np.square(x[:, None] - centres).sum(axis=2) / widths**2
        return np.logaddexp.reduce(heights - squares / 2, axis=1)

    return log_density
