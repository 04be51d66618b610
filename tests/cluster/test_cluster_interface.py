"""Surveys as a user meets them: calls, caveats, errors, limits and plots."""

import pickle
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cluster_designs import TOY, at_least
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from medsample import MedsampleWarning, doe
from medsample.doe._cluster.frames import Region
from medsample.doe._cluster.tabu import _moves, phi

HILL = 20.0 - ((np.indices((8, 8)) - 3.5) ** 2).sum(axis=0)
KINDS = pytest.mark.parametrize(
    ("run", "region"),
    [
        (doe.adaptive_lhd, (8, 8)),
        (doe.sequential_lhd, (8, 8)),
        (doe.adaptive_plhd, np.tri(8, k=3)),
    ],
)


class Recorder:
    """The hill, with a chosen outcome on the eleventh call."""

    def __init__(self, mishap=None):
        self.calls, self.mishap = [], mishap

    def __call__(self, cell):
        self.calls.append(cell)
        if len(self.calls) != 11 or self.mishap is None:
            return HILL[cell]
        if isinstance(self.mishap, BaseException):
            raise self.mishap
        return self.mishap


@KINDS
def test_each_cell_is_evaluated_once_as_a_tuple_of_ints(run, region):
    response = Recorder()
    survey = run(response, region, condition=at_least(12), random_seed=0)
    assert response.calls == list(map(tuple, survey.cells)) == list(survey.responses)
    assert len(set(response.calls)) == len(response.calls) > 20
    assert {type(level) for cell in response.calls for level in cell} == {int}
    assert np.array_equal(survey.values, HILL[tuple(survey.cells.T)])
    assert np.array_equal(pickle.loads(pickle.dumps(survey)).cells, survey.cells)


@KINDS
@pytest.mark.parametrize(
    ("mishap", "kind", "message"),
    [
        (np.nan, ValueError, r"cell \(\d, \d\) is NaN"),
        (-np.inf, ValueError, "is -inf"),
        ("12", TypeError, "one real number"),
        ([1, 2], TypeError, "one real number"),
        (OSError("disk full"), OSError, "disk full"),
        (KeyboardInterrupt(), KeyboardInterrupt, "responses so far"),
    ],
)
def test_an_error_loses_no_evaluation(run, region, mishap, kind, message):
    response = Recorder(mishap)
    with pytest.raises(kind, match=message) as caught:
        run(response, region, condition=at_least(0))
    error = caught.value
    assert error.responses == {cell: HILL[cell] for cell in response.calls[:10]}
    assert "catch" not in "".join(error.__notes__)

    options = {"condition": at_least(0), "random_seed": error.random_seed}
    survey = run(response, region, responses=error.responses, **options)
    assert len(response.calls) == len(survey.cells) + 1
    assert np.array_equal(survey.cells, run(HILL.item, region, **options).cells)


def test_an_error_in_the_condition_loses_no_evaluation():
    with pytest.raises(ZeroDivisionError) as caught:
        doe.adaptive_lhd(HILL.item, (8, 8), condition=lambda y: y / 0)
    assert len(caught.value.responses) == 8


@KINDS
def test_a_budget_stops_the_survey_and_it_can_be_finished(run, region):
    response, options = Recorder(), {"condition": at_least(12), "random_seed": 0}
    with pytest.raises(ValueError, match="budget below the initial design"):
        run(response, region, max_evals=7, **options)
    with pytest.warns(MedsampleWarning, match="stopped early"):
        survey = run(response, region, max_evals=18, **options)
    assert not survey.complete and 0 < len(response.calls) <= 18
    with pytest.raises(ValueError, match="stopped early"):
        survey.estimate()
    survey = run(response, region, responses=survey.responses, **options)
    assert survey.complete and len(response.calls) == len(survey.cells)


def test_a_time_limit_keeps_what_finished():
    with pytest.warns(MedsampleWarning, match="max_seconds"):
        survey = doe.adaptive_lhd(
            lambda cell: time.sleep(0.05) or 1, (8, 8), condition=at_least(0), max_seconds=0.01
        )
    assert not survey.complete and survey.responses


def test_pool_and_checkpoint(tmp_path):
    response = Recorder(OSError("lost"))
    options = {"condition": at_least(0), "checkpoint": tmp_path / "survey.sqlite"}
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(OSError) as caught:
            doe.adaptive_lhd(response, (8, 8), **options)
        survey = doe.adaptive_lhd(response, (8, 8), pool=pool, **options)
    assert survey.random_seed == caught.value.random_seed
    assert len(response.calls) == len(survey.cells) + 4  # the failure, and three checks
    serial = doe.adaptive_lhd(HILL.item, (8, 8), condition=at_least(0), initial=survey.initial)
    assert np.array_equal(survey.cells, serial.cells)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": [(0, 0), (1, 0), (2, 2)]}, "not a Latin hypercube.*level 0 of factor 1"),
        ({"initial": [(0, 0), (1, 1)]}, "not a Latin hypercube.*needs 3"),
        ({"initial": [(1, 1), (2, 2), (3, 3)]}, "not a Latin hypercube.*outside"),
        ({"initial": [(-1, 0), (1, 1), (0, 2)]}, "outside"),
        ({"initial": [(0.5, 0), (1, 1), (2, 2)]}, "whole"),
        ({"initial": [0, 1, 2]}, "each as 2 levels"),
        ({"initial": []}, "each as 2 levels"),
        ({"shape": (3, 4)}, "same number of levels"),
        ({"shape": (0, 0)}, "region is empty"),
        ({"shape": 3}, "`shape`"),
        ({"shape": np.ones((3, 3))}, "adaptive_plhd"),
        ({"response": TOY}, "`response` must be a function"),
        ({"condition": 8}, "`condition` must be a function"),
        ({"responses": [1]}, "`responses` must be a dict"),
        ({"responses": {(0,): 1}}, "2 levels"),
        ({"responses": {(0, 0): np.nan}}, "NaN"),
    ],
)
def test_bad_arguments_cost_nothing(changes, message):
    response = Recorder()
    arguments = {"response": response, "shape": (3, 3), "condition": at_least(8), **changes}
    with pytest.raises((TypeError, ValueError), match=message):
        doe.adaptive_lhd(**arguments)
    assert not response.calls


@pytest.mark.parametrize(
    ("mask", "initial", "message"),
    [
        (np.zeros((3, 3), bool), None, "region is empty"),
        (np.zeros((0, 3), bool), None, "region is empty"),
        (TOY, None, "Boolean"),
        ((4, 4), None, "Boolean"),
        ([[1, 1], [1]], None, "rectangular"),
        (np.tri(2), [(0, 1), (1, 1)], "outside"),
        (np.tri(2), [(1, 0), (1, 1)], "not a Latin hypercube"),
        (np.tri(2), [(1, 0)], "no cell at level 0"),
        (np.tri(2), "best", "maximin"),
    ],
)
def test_bad_regions(mask, initial, message):
    with pytest.raises(ValueError, match=message):
        doe.adaptive_plhd(sum, mask, condition=at_least(8), initial=initial)


def test_bad_sequential_arguments():
    with pytest.raises(ValueError, match="only 3 levels"):
        doe.sequential_lhd(TOY.item, (3, 3), 4, condition=at_least(8))
    with pytest.raises(ValueError, match="`initial` has 2"):
        doe.sequential_lhd(TOY.item, (3, 3), 1, condition=at_least(8), initial=[(0, 0), (1, 1)])
    with pytest.raises(ValueError, match="drawn twice") as caught:
        doe.sequential_lhd(TOY.item, (3, 3), condition=at_least(8), initial=[(0, 1), (1, 0)])
    assert len(caught.value.responses) == 6
    with pytest.raises(ValueError, match="'murthy'"):
        doe.sequential_lhd(TOY.item, (3, 3), condition=at_least(8)).estimate("ht")


def test_caveats_are_stated():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        survey = doe.adaptive_lhd(TOY.item, (3, 3), condition=at_least(8), random_seed=0)
        fixed = doe.adaptive_lhd(TOY.item, (3, 3), condition=at_least(8), initial=survey.initial)
        random, given = survey.estimate(), fixed.estimate()
    assert random.unbiased and random.exact and "variance errs high" in str(random)
    assert given.unbiased is None and "voids unbiasedness" in str(given)

    survey = doe.adaptive_plhd(sum, np.tri(3), condition=at_least(9), initial="maximin")
    with pytest.warns(MedsampleWarning, match="optimised start voids"):
        assert survey.estimate().unbiased is False

    survey = doe.sequential_lhd(TOY.item, (3, 3), condition=at_least(8), initial=[(0, 2), (1, 1)])
    assert survey.estimate("murthy").thesis_variance < 0 < survey.estimate("murthy").variance
    assert np.isnan(doe.sequential_lhd(sum, (3, 3), 1, condition=at_least(8)).estimate().variance)


def test_a_network_past_the_cap_falls_back_to_its_mean_and_says_so():
    y = 150.0 - ((np.indices((30, 30)) - 14.5) ** 2).sum(axis=0)
    survey = doe.adaptive_lhd(y.item, y.shape, condition=at_least(0), random_seed=0)
    with pytest.warns(MedsampleWarning, match="max_states=131072.*fallback"):
        estimate = survey.estimate("ht")
    network_means = np.where(y >= 0, y[y >= 0].mean(), y)
    assert estimate.mean == approx(network_means[tuple(survey.initial.T)].mean())
    assert estimate.unbiased and not estimate.exact


def test_a_census_has_no_variance():
    y = np.arange(900.0).reshape(30, 30)
    with pytest.warns(MedsampleWarning, match="Averaging over the starts"):
        survey = doe.adaptive_lhd(y.item, y.shape, condition=at_least(0))
        estimate = survey.estimate(max_states=1000)
    assert (estimate.mean, estimate.variance) == approx((y.mean(), 0))


def test_a_grid_too_large_to_list():
    survey = doe.adaptive_lhd(sum, (10,) * 25, condition=at_least(999), random_seed=0)
    assert survey.estimate().mean == approx(25 * 4.5)
    survey = doe.sequential_lhd(sum, (10,) * 25, condition=at_least(999), random_seed=0)
    with warnings.catch_warnings(action="ignore"):
        assert survey.estimate().mean == approx(25 * 4.5)


@given(st.integers(0, 999), st.sampled_from([(6, 5), (5, 3, 3)]))
def test_tabu_moves_are_feasible_and_ranked_by_phi(seed, shape):
    rng = np.random.default_rng(seed)
    region = Region(rng.random(shape) < 0.7)
    cells, row = np.array(region.draw(rng)), seed % region.n
    values = []
    for new, partner, other in zip(*_moves(region, cells, row, 3), strict=True):
        trial = cells.copy()
        trial[row], trial[partner] = new, other
        values.append(phi(np.array(region.check_start(trial)), 3))
    assert (np.diff([*values, phi(cells, 3)]) > -1e-12).all()


@pytest.mark.parametrize("option", [{"power": 0}, {"memory": -1}, {"iterations": 0.5}])
def test_bad_search_options(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        doe.maximin_plhd(np.tri(3), **option)


def test_plot_shows_every_cell():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    survey = doe.adaptive_plhd(HILL.item, np.tri(8, k=3), condition=at_least(12), random_seed=0)
    ax = survey.plot(factors=(1, 0))
    added, initial = (dots.get_offsets() for dots in ax.collections)
    assert np.array_equal(initial, survey.initial[:, ::-1])
    assert len(added) + len(initial) == len(survey.cells)
    pyplot.close(ax.figure)
    with pytest.raises(ValueError, match="`factors`"):
        survey.plot(factors=(0, 2))
