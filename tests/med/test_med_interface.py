"""What holds for every method: budgets, seeds, extension, the result, and bad input."""

import pickle
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import pdist

import medsample as ms

METHODS = ["anneal", "greedy", "mesa", "exchange"]
BOX = {"bounds": [(-10, 10)] * 2, "progressbar": False}


def normal(x):
    return -x @ x / 2


class Recorded:
    def __init__(self, function=normal):
        self.function, self.calls = function, []

    def __call__(self, x):
        self.calls.append(tuple(x))
        return self.function(x)


@pytest.fixture(scope="module")
def design():
    return ms.med(lambda x: (normal(x), {"sum": x.sum()}), 20, names=["a", "b"], **BOX)


@pytest.mark.parametrize("method", METHODS)
def test_no_seed_repeats_and_a_seed_gives_a_replicate(method):
    def points(seed):
        return ms.med(normal, 10, method=method, max_evals=150, random_seed=seed, **BOX).points

    np.testing.assert_array_equal(points(None), points(None))
    assert not np.array_equal(points(None), points(1))


@settings(max_examples=40)
@given(
    st.sampled_from(METHODS),
    st.integers(1, 25),
    st.integers(1, 3),
    st.integers(1, 160),
    st.booleans(),
)
def test_any_budget_is_kept_or_refused_before_it_is_spent(method, n, p, budget, bounded):
    function = Recorded(lambda x: -np.abs(x - 1).sum() - x @ x / 4)
    where = {"bounds": [(-9, 9)] * p} if bounded else {"prior": [stats.norm(0, 5)] * p}
    keywords = {"method": method, "progressbar": False, **where}
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("ignore", ms.MedsampleWarning)
        try:
            design = ms.med(function, n, max_evals=budget, **keywords)
        except ValueError as error:
            assert not function.calls
            budget = int(str(error).split("needs at least ")[1].split()[0])
            design = ms.med(function, n, max_evals=budget, **keywords)
    assert design.n_evals == len(function.calls) == len(set(function.calls)) <= budget
    assert design.points.shape == (n, p)
    assert len(set(map(tuple, design.points)) & set(function.calls)) == n
    np.testing.assert_array_equal(design.evaluated_points, function.calls)


@pytest.mark.parametrize("method", [*METHODS, "smed"])
@pytest.mark.filterwarnings("ignore::medsample.MedsampleWarning")
def test_extension_keeps_the_points_and_pays_for_nothing_twice(method):
    function = Recorded(lambda x: (normal(x), {"sum": x.sum()}))
    budget = {"max_evals": 40} if method == "smed" else {}
    first = ms.med(function, 12, method=method, **budget, **BOX)
    second = first.extend(24)
    np.testing.assert_array_equal(second.points[:12], first.points)
    assert len(set(map(tuple, second.points))) == 24
    assert second.n_evals == len(function.calls) == len(set(function.calls))
    assert len(second.evaluated_points) == second.n_evals
    np.testing.assert_allclose(second.blobs["sum"], second.points.sum(axis=1))
    assert second.points.std() == pytest.approx(1.15, abs=0.4)


def test_extension_of_an_unbounded_target_keeps_to_its_budget():
    function = Recorded()
    first = ms.med(function, 20, x0=[1.0, 2.0])
    second = first.extend(40, max_evals=20)
    assert second.n_evals == len(set(function.calls)) <= first.n_evals + 20
    assert second.points.std(axis=0) == pytest.approx(1, abs=0.08)
    with pytest.raises(ValueError, match="at least 40"):
        second.extend(30)
    with pytest.raises(ValueError, match="needs at least 60"):
        second.extend(100, max_evals=5)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "where",
    [{"x0": [3.0, 1.0]}, {"bounds": [(None, None), (-5, np.inf)]}, {"bounds": [(-9, 9), (1, 1)]}],
)
def test_every_method_takes_every_kind_of_range(method, where):
    design = ms.med(normal, 20, method=method, progressbar=False, **where)
    assert design.points[:, 0].mean() == pytest.approx(0, abs=0.35)
    assert design.points[:, 0].std() == pytest.approx(1.1, abs=0.35)
    if (1, 1) in where.get("bounds", []):
        assert (design.points[:, 1] == 1).all()


@pytest.mark.parametrize("method", METHODS)
def test_nan_is_zero_density_and_is_avoided(method):
    with pytest.warns(ms.MedsampleWarning, match="NaN"):
        design = ms.med(lambda x: np.nan if x[0] < 0 else normal(x), 15, method=method, **BOX)
    assert len(design) == 15
    assert (design.points[:, 0] >= 0).all()


@pytest.mark.parametrize("method", METHODS)
def test_one_point_in_one_dimension(method):
    design = ms.med(lambda x: -((x[0] - 2) ** 2), 1, bounds=[(-5, 5)], method=method)
    assert design.points == pytest.approx(np.array([[2.0]]), abs=0.1)
    assert design.criterion == np.inf


def test_a_larger_budget_reuses_most_of_a_journal(tmp_path):
    def skewed(x):
        return -np.abs(x).sum() - np.logaddexp(0, -3 * x[0])

    first = ms.med(skewed, 30, max_evals=480, checkpoint=tmp_path / "run.db", **BOX)
    function = Recorded(skewed)
    second = ms.med(function, 30, max_evals=610, checkpoint=tmp_path / "run.db", **BOX)
    assert second.n_evals - len(function.calls) > 0.75 * first.n_evals


@pytest.mark.parametrize("method", METHODS)
def test_a_time_limit_returns_what_there_is(method):
    def slow(x):
        time.sleep(0.002)
        return normal(x)

    with pytest.warns(ms.MedsampleWarning, match="max_seconds"):
        design = ms.med(slow, 200, method=method, max_seconds=0.1, **BOX)
    assert not design.reliable
    assert 1 <= len(design) <= 200


def test_the_result_is_consistent(design):
    np.testing.assert_allclose(design.log_density, [normal(x) for x in design.points])
    assert design.evaluated_log_density.shape == (design.n_evals,)
    first, second = np.triu_indices(20, 1)
    charges = (design.log_density[first] + design.log_density[second]) / 4
    assert design.criterion == pytest.approx(
        (charges + np.log(pdist(design.points) / 2**0.5)).min()
    )
    assert np.asarray(design).shape == (len(design), 2)
    assert design.surrogate is None


def test_to_arviz_has_names_log_density_and_blobs(design, tmp_path):
    result = design.to_arviz()
    np.testing.assert_array_equal(result["posterior"]["b"], design.points[None, :, 1])
    np.testing.assert_array_equal(result["sample_stats"]["lp"], design.log_density[None])
    np.testing.assert_array_equal(result["blobs"]["sum"], design.blobs["sum"][None])
    result.to_netcdf(tmp_path / "design.nc")


def test_pickling_keeps_all_that_it_can(design):
    copy = pickle.loads(pickle.dumps(design))
    np.testing.assert_array_equal(copy.to_arviz()["posterior"]["a"][0], design.points[:, 0])
    with pytest.raises(ValueError, match="cannot be extended"):
        copy.extend(30)
    named_function = ms.med(normal, 5, method="mesa", **BOX)
    assert len(pickle.loads(pickle.dumps(named_function)).extend(8)) == 8


def test_plot_shows_the_design_over_the_evaluations(design):
    (axes,) = design.plot().axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("a", "b")
    np.testing.assert_array_equal(axes.collections[1].get_offsets(), design.points)
    assert len(axes.collections[0].get_offsets()) > 2 * len(design.points)
    assert design.plot("b").axes[0].get_ylabel() == "log-density"
    with pytest.raises(ValueError, match="`parameters`"):
        design.plot(["c"])
    plt.close("all")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("where", [BOX, {"x0": [0.0]}])
def test_no_support_is_an_error(method, where):
    with pytest.raises(ValueError, match=r"no support.*`x0`"):
        ms.med(lambda x: -np.inf, 10, method=method, **where)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"n": 0}, "`n`.*at least 1"),
        ({"n": 2.5}, "`n`"),
        ({"n": "ten"}, "`n`"),
        ({"n": 10**7}, "limit of 5,000"),
        ({"method": "best"}, "`method`"),
        ({"options": {"s": 0}}, "MEDOptions"),
        ({"options": ms.MEDOptions(shrink=True)}, "does not apply.*'greedy'"),
        ({"max_evals": 10}, "needs at least 34"),
        ({"method": "smed", "max_evals": 5}, "at least 10"),
        ({"bounds": [(0, 1)] * 101}, "limit for `med` is 100"),
        ({"method": "greedy", "options": ms.MEDOptions(candidates=5)}, "only 5 distinct"),
        ({"method": "exchange", "options": ms.MEDOptions(candidates=[[0, 0]] * 20)}, "only 1"),
        ({"method": "exchange", "options": ms.MEDOptions(candidates=[[0, 11]])}, "outside"),
        ({"method": "greedy", "options": ms.MEDOptions(candidates=np.ones((20, 3)))}, "columns"),
        ({"method": "greedy", "options": ms.MEDOptions(candidates=50), "max_evals": 20}, "need 50"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(keywords, message):
    function = Recorded()
    with pytest.raises((ValueError, TypeError), match=message):
        ms.med(function, **({"n": 10} | BOX | keywords))
    assert not function.calls


@pytest.mark.parametrize(
    "option",
    [
        {"s": 3},
        {"s": np.nan},
        {"k": 0},
        {"local_after": 2},
        {"batch_size": 0},
        {"shrink": "yes"},
        {"rule": "other"},
        {"candidates": [[np.nan]]},
    ],
)
def test_bad_options_name_themselves(option):
    with pytest.raises((ValueError, TypeError), match=f"`{next(iter(option))}`"):
        ms.MEDOptions(**option)
