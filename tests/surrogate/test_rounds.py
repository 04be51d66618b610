"""The one loop, and what it promises to its strategies and to the user's function."""

import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from threadpoolctl import ThreadpoolController

import medsample as ms
from medsample import doe
from medsample._design.response import ResponseLearner
from medsample._design.smed import PaperLearner
from medsample._execution.evaluations import Evaluations
from medsample._surrogate.learn.box import search_box
from medsample._surrogate.learn.learner import Learner
from medsample._surrogate.learn.plan import Plan
from medsample._surrogate.learn.trial import Trial
from medsample._target.parameters import describe_parameters

BOX = [(-6, 6)] * 2
NONE = np.empty((0, 2))
CALLS = {
    "surrogate": lambda **call: ms.sample(max_evals=120, draws=50, **call),
    "exact": lambda **call: ms.sample(method="exact", draws=50, **call),
    "anneal": lambda **call: ms.med(n=10, max_evals=110, **call),
    "smed": lambda **call: ms.med(
        n=10, method="smed", max_evals=90, options=ms.MEDOptions(batch_size=8), **call
    ),
    "exchange": lambda **call: ms.med(n=10, method="exchange", max_evals=200, **call),
    "greedy": lambda **call: ms.med(n=10, method="greedy", **call),
    "mesa": lambda **call: ms.med(n=10, method="mesa", **call),
    "explore": lambda target, **call: ms.explore(target, max_evals=10, **call),
    "doe": lambda target, **call: doe.sequential_design(target, max_evals=10, **call),
}


def hill(x):
    return -np.square((x - [1, 3]) / [0.3, 0.5]).sum(axis=-1) / 2


@pytest.mark.parametrize("name", CALLS)
def test_the_function_keeps_its_own_threads(name):
    blas, seen = ThreadpoolController().select(user_api="blas"), set()

    def watched(x):
        seen.update(library.get_num_threads() for library in blas.lib_controllers)
        return np.logaddexp(hill(x), hill(x[:, ::-1]))  # so that swaps are tried, and confirmed

    with blas.limit(limits=2), warnings.catch_warnings(action="ignore"):
        allowed = {library.get_num_threads() for library in blas.lib_controllers}
        if 2 not in allowed:
            pytest.skip("this BLAS cannot be given two threads")
        CALLS[name](target=watched, bounds=BOX, vectorized=True, random_seed=0, progressbar=False)
    assert seen == allowed


def test_a_trial_waits_for_its_values_in_any_order():
    parameters, heard = describe_parameters(prior=[stats.uniform(0, 2)]), []

    def steps():
        heard.append((yield np.array([[0.5], [7.0], [1.5], [1.0]])))
        heard.append((yield np.array([[1.5]])))

    def done(*x):
        return Evaluations.of(np.array(x)[:, None], -np.array(x))

    trial = Trial(steps(), parameters, done(1.0))
    assert trial.propose(9, np.empty((0, 1))).tolist() == [[0.5], [1.5]]
    trial.learn(done(1.0, 1.5))
    assert not len(trial.propose(9, np.array([[0.5]]))) and not heard
    trial.learn(done(1.0, 1.5, 0.5))
    assert trial.is_over
    expected = np.array([-0.5, -np.inf, -1.5, -1.0, -1.5]) - np.log(2)
    np.testing.assert_allclose(np.concatenate(heard), expected)


@pytest.mark.parametrize("kind", [Learner, PaperLearner, ResponseLearner])
def test_pending_points_repel_the_next_ones(kind):
    parameters, rng = describe_parameters(bounds=BOX), np.random.default_rng(0)
    if kind is ResponseLearner:
        strategy = kind(parameters, 1.0, "paper", 20, 4, None, rng)
    else:
        strategy = kind(parameters, search_box(parameters, rng), Plan(30, batch_size=4), rng)
    x = rng.uniform([-0.5, 1], [2.5, 5], (20, 2))
    for _ in range(4):
        strategy.learn(Evaluations.of(x, hill(x) + np.sin(4 * x[:, 0])))
    first = strategy.propose(4, NONE)
    second = strategy.propose(4, first)
    assert first.shape == second.shape == (4, 2)
    assert cdist(first, second).min() > 0.03
